"""A posterior's log density and its derivatives, for batches of unconstrained parameters."""

import copy
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import torch
from torch import Generator, Tensor

from mlmc_torch.bayes.density.autograd import Autograd, terms
from mlmc_torch.bayes.density.influence import stencil_points
from mlmc_torch.bayes.model.batching.vectorise import Batching
from mlmc_torch.bayes.model.rows.data import RowData, fill_rows
from mlmc_torch.bayes.model.spec import ModelSpec, no_likelihood
from mlmc_torch.bayes.native.passes import Passes
from mlmc_torch.bayes.transforms.affine import DenseReference, Reference
from mlmc_torch.runtime.deadline import check_deadline
from mlmc_torch.runtime.streams import integers
from mlmc_torch.runtime.tape import Function, Taped

# (offset (n, d), rows (n, s), weights (n, s)) -> (n, d)
Remainder: TypeAlias = Callable[[Tensor, Tensor, Tensor], Tensor]

# One matrix product over all rows is this many times cheaper, row for row, than gathering them.
_SWEEP_ADVANTAGE = 20
# In chains × rows × parameters.
_FREE_PADDING = 2**17
# The most points × rows in one call, when the rows cannot be cut into blocks.
_WHOLE_VALUES = 2**23
# The step of a central difference, in standard deviations.
_NUDGE = 0.02


@dataclass(frozen=True)
class Expansion:
    """The log density at a reference's mean, with its derivatives in z, in float64.

    ``exact`` is false when the Hessian comes from differences, which no control variate may use.
    """

    value: float
    gradient: Tensor
    hessian: Tensor
    exact: bool = True


@dataclass
class Meter:
    """Counts row evaluations: one row's likelihood at one parameter value."""

    rows: float = 0.0


class LogDensity:
    """log prior + log Jacobian + Σ log likelihood, differentiated by autograd.

    Points x are ``(n, d)``. Built-in models override what they know in closed form. Work on
    several points that takes more than one block of rows raises `OutOfTimeError` once time is up.

    Attributes:
        concave: Whether the density is known to be smooth and log-concave, with one mode.
        controls_batches: Whether `batch_gradient` has a control variate of its own.
        least_batch: With fewer points than this in a call, each costs much more.
        suits_levels: False where Langevin levels are known to cost more than exact chains.
        suits_kronecker: False where a wide linear layer must not get coordinates of its own.
        may_have_funnels: False where no parameter is the scale of many others.
        scale: The factor on the likelihood, above 1 for a `subset` that stands for all rows.
    """

    concave = controls_batches = False
    least_batch = 8
    suits_levels = suits_kronecker = may_have_funnels = True

    def __init__(self, model: ModelSpec) -> None:
        self.model, self.scale, self.meter = model, 1.0, Meter()
        self._tapes: dict[tuple[object, ...], Function] = {}

    @property
    def rows(self) -> int:
        """The number of observations."""
        return self.model.data.size

    @property
    def dimension(self) -> int:
        """The number of unconstrained parameters."""
        return len(self.model.start)

    @property
    def notes(self) -> tuple[str, ...]:
        """What the user should know of how the model is evaluated."""
        return self.model.notes

    @property
    def epsilon(self) -> float:
        """The relative rounding of the type in which the log density is computed."""
        return torch.finfo(torch.float64 if self.model.in_float64 else self.model.start.dtype).eps

    @property
    def has_linear_coordinates(self) -> bool:
        """Whether the parameters are known to be linear in x, as in the built-in regressions."""
        return self.concave

    @property
    def step_cost(self) -> float:
        """What a chain's step costs besides the rows that it reads, in minibatch rows."""
        return 8.0

    @property
    def sweep_cost(self) -> float:
        """The cost of an exact gradient, in minibatch rows."""
        return self.rows / _SWEEP_ADVANTAGE

    @property
    def sweep_rows(self) -> int:
        """The rows that an exact gradient reads."""
        return self.rows

    @property
    def passes(self) -> Passes | None:
        """The compiled passes over the rows, if the run has them."""
        return None

    @property
    def runs_on_threads(self) -> bool:
        """Whether a gradient spends so little time in Python that threads can share the chains."""
        return False

    @property
    def sums(self) -> Tensor | None:
        """A sum over the rows, if the density reads them through nothing else."""
        return None

    def subset(self, rows: int, generator: Generator) -> "LogDensity":
        """Return the density of about ``rows`` random rows, scaled up to stand for all."""
        if not self.model.divisible or self.sweep_rows <= 2 * rows:
            return self
        return self.standing_for(self._draw_subset(rows, generator), rows)

    def standing_for(self, arrays: tuple[Tensor, ...], rows: int) -> "LogDensity":
        """Return the density of ``arrays``, which count as ``rows`` of all the rows."""
        start = self.model.start
        part = self.on(RowData(arrays, allow_nan=True).to(start.device, start.dtype))
        part.scale = self.scale * self.rows / rows
        return part

    def on(self, data: RowData) -> "LogDensity":
        """Return the same density of other rows."""
        other = copy.copy(self)
        other.model, other._tapes = replace(self.model, data=data), {}
        return other

    def in_float64(self) -> "LogDensity":
        """Return the density computed in float64. Points and gradients keep their type."""
        note = "the model rounds too coarsely in float32, so it was computed in float64"
        wide, notes = copy.copy(self), (*self.notes, note)
        wide.model, wide._tapes = replace(self.model, in_float64=True, notes=notes), {}
        return wide

    def prior_alone(self) -> "LogDensity":
        """Return the density without its likelihood."""
        no_data = RowData(self.model.start.new_zeros(1))
        return LogDensity(replace(self.model, log_likelihood=no_likelihood, data=no_data))

    def own_reference(self, generator: Generator) -> Reference | None:
        """Return a Gaussian near the mass, if the model knows one. No mode is then sought."""
        return None

    def value(self, x: Tensor) -> Tensor:
        """Return the log density ``(n,)`` in float64, with −∞ wherever it is undefined."""
        if len(parts := self._groups(x)) > 1:
            return torch.cat(list(map(self.value, _in_time(parts))))
        try:
            return defined(self._total(x))
        except torch.linalg.LinAlgError:
            if len(x) == 1:
                return x.new_full((1,), -torch.inf, dtype=torch.float64)
            return torch.cat([self.value(half) for half in x.chunk(2)])

    def gradient(self, x: Tensor) -> Tensor:
        """Return the exact gradient. It holds NaN for a point at which a factorisation fails."""
        if len(parts := self._groups(x)) > 1:
            return torch.cat(list(map(self.gradient, _in_time(parts))))
        total = torch.zeros_like(x)
        try:
            for batch, with_prior in self._blocks(len(x)):
                total += self._taped(self._autograd.gradient, False, with_prior)(x, *batch)[0]
        except torch.linalg.LinAlgError:
            return self._by_halves(x)[1]
        return total

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return `value` and `gradient` from one pass over the data."""
        if len(parts := self._groups(x)) > 1:
            return self._joined(parts)
        value, total = x.new_zeros(len(x), dtype=torch.float64), torch.zeros_like(x)
        try:
            for batch, with_prior in self._blocks(len(x)):
                part, slope = self._taped(self._autograd.gradient, True, with_prior)(x, *batch)
                value += part
                total += slope
        except torch.linalg.LinAlgError:
            return self._by_halves(x)
        return defined(value), total

    def row_values(self, x: Tensor, rows: Tensor) -> Tensor:
        """Return the log likelihood of each of ``rows`` at each point, differentiably."""
        return terms(self.model, x, self.model.data.take(rows), with_prior=False)[0]

    def batch_gradient(self, x: Tensor, rows: Tensor, weights: Tensor) -> Tensor:
        """Return the gradient of the prior plus each point's own weighted ``rows``, ``(n, s)``."""
        batch = self.model.data.take(rows)
        return self._taped(self._autograd.batch_gradient)(x, weights, *batch)[0]

    def expand(self, reference: DenseReference) -> Expansion:
        """Differentiate twice at the reference's mean.

        Working in z keeps the Hessian accurate in float32 however the parameters are scaled.
        """
        scale = reference.scale
        value, gradient, products, exact = self.second_order(reference.mean, scale.T)
        hessian = products @ scale.double()
        return Expansion(value, gradient @ scale.double(), (hessian + hessian.T) / 2, exact)

    def second_order(self, point: Tensor, directions: Tensor) -> tuple[float, Tensor, Tensor, bool]:
        """Return `curvature` and true, or the same from differences of gradients and false.

        Some of torch's functions have no second derivative, or one that overflows.
        """
        try:
            value, gradient, products = self.curvature(point, directions)
            if products.isfinite().all():
                return value, gradient, products, True
        except (torch.OutOfMemoryError, torch.linalg.LinAlgError):
            raise
        except RuntimeError:
            pass
        return self.by_differences(point, directions)

    def by_differences(
        self, point: Tensor, directions: Tensor
    ) -> tuple[float, Tensor, Tensor, bool]:
        """Return `second_order` from one batch of gradients."""
        steps = _NUDGE * directions
        values, slopes = self.value_and_gradient(
            torch.cat([point[None], point + steps, point - steps])
        )
        ahead, behind = slopes[1:].double().chunk(2)
        return float(values[0]), slopes[0].double(), (ahead - behind) / (2 * _NUDGE), False

    def curvature(self, point: Tensor, directions: Tensor) -> tuple[float, Tensor, Tensor]:
        """Return the value and gradient at ``point``, and the Hessian times each direction.

        ``directions`` is ``(k, d)``. The results are in float64.
        """
        if len(groups := self._groups(directions)) > 1:
            found = [self.curvature(point, group) for group in _in_time(groups)]
            return *found[0][:2], torch.cat([products for _, _, products in found])
        sums = [
            point.new_zeros(shape, dtype=torch.float64)
            for shape in ((), point.shape, directions.shape)
        ]
        for batch, with_prior in self._blocks(len(directions)):
            parts = self._taped(self._autograd.curvature, with_prior)(point, directions, *batch)
            for total, part in zip(sums, parts, strict=True):
                total += part
        return float(sums[0]), sums[1], sums[2]

    def remainder(self, reference: Reference) -> Remainder:
        """Return a minibatch's gradient at mean + offset, less its first-order expansion."""

        def evaluate(offset: Tensor, rows: Tensor, weights: Tensor) -> Tensor:
            chains = len(offset)
            offset, rows, weights = self._padded(offset, rows, weights)
            batch, tape = self.model.data.take(rows), self._taped(self._autograd.remainder)
            return tape(offset, reference.mean, weights, *batch)[0][:chains]

        return evaluate

    def influence(self, reference: Reference, generator: Generator) -> Tensor:
        """Return how far each row's likelihood is from quadratic over the reference."""
        x, score = stencil_points(reference, generator), self._taped(self._autograd.influence)
        return fill_rows(self.rows, (score(x, *batch)[0] for batch, _ in self._blocks(len(x))))

    def _by_halves(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Isolate the points that make a factorisation raise, when it has no forgiving form."""
        if len(x) == 1:
            return x.new_full((1,), -torch.inf, dtype=torch.float64), torch.full_like(x, torch.nan)
        return self._joined(x.chunk(2))

    def _joined(self, parts: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        values, slopes = zip(*map(self.value_and_gradient, _in_time(parts)), strict=True)
        return torch.cat(values), torch.cat(slopes)

    def _groups(self, x: Tensor) -> Sequence[Tensor]:
        """Cut the points into groups that fit in memory beside rows that must stay together."""
        most = max(_WHOLE_VALUES // (self.rows * self.model.row_width), 1)
        return (x,) if self.model.divisible or len(x) <= most else x.split(most)

    def _draw_subset(self, rows: int, generator: Generator) -> tuple[Tensor, ...]:
        chosen = integers(self.rows, (rows,), self.model.start.device, generator)
        return self.model.data.take(chosen.sort().values)

    def _blocks(self, points: int, width: int = 1) -> Iterator[tuple[tuple[Tensor, ...], bool]]:
        """Cut the data into blocks that suit the cache; the first one carries the prior.

        The caller makes ``width`` numbers for each of ``points`` parameter values and each row.
        """
        self.meter.rows += points * self.rows
        values = 2**18 if self.model.start.device.type == "cpu" else 2**24
        longest = values // 8
        if points == 1 and not self.concave:
            # One point's sweeps are too few to repay a tape, and each call of autograd is slow.
            values *= 4
            longest = max(longest, 4 * values // self.model.data.width)
        stride = values // (points * width * self.model.row_width)
        stride = min(max(stride, 64), longest) if self.model.divisible else self.rows
        # Blocks of one size can share a tape.
        stride = math.ceil(self.rows / math.ceil(self.rows / stride))
        for start in range(0, self.rows, stride):
            if start and points * width > 1:
                check_deadline()
            yield self.model.data.take(slice(start, start + stride)), start == 0

    def _padded(self, offset: Tensor, rows: Tensor, weights: Tensor) -> tuple[Tensor, ...]:
        """Repeat chains up to a power of two, where that costs less than a tape of their own."""
        chains = len(offset)
        padded = 1 << (chains - 1).bit_length()
        work = padded * rows.shape[1] * (self.dimension + self.model.row_width)
        if chains == padded or work > _FREE_PADDING:
            return offset, rows, weights
        return tuple(torch.cat([x, x[: padded - chains]]) for x in (offset, rows, weights))

    def _total(self, x: Tensor) -> Tensor:
        total = x.new_zeros(len(x), dtype=torch.float64)
        for batch, with_prior in self._blocks(len(x)):
            total += self._autograd.total(*terms(self.model, x, batch, with_prior))
        return total

    def _taped(self, method: Callable[..., tuple[Tensor, ...]], *options: bool) -> Function:
        """Return ``method`` with its leading ``options`` fixed, differentiable and on tape."""
        key = (method.__qualname__, *options)
        if key not in self._tapes:
            function = torch.enable_grad()(functools.partial(method, *options))
            looped = Batching.LOOP in self.model.batching
            self._tapes[key] = function if looped else Taped(function)
        return self._tapes[key]

    @property
    def _autograd(self) -> Autograd:
        return Autograd(self.model, self.scale)


def _in_time(parts: Sequence[Tensor]) -> Iterator[Tensor]:
    for index, part in enumerate(parts):
        if index:
            check_deadline()
        yield part


def defined(values: Tensor) -> Tensor:
    """Return log densities with −∞ in place of NaN."""
    return values.nan_to_num(-torch.inf, torch.inf, -torch.inf)
