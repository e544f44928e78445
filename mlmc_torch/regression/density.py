"""The log density of every regression: a likelihood on a design, in some coordinates."""

import copy
import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import torch
from torch import Generator, Tensor

from mlmc_torch.bayes.density.autograd import curvature_of
from mlmc_torch.bayes.density.base import LogDensity, Remainder, defined
from mlmc_torch.bayes.density.influence import beyond_quadratic, stencil_points
from mlmc_torch.bayes.model.rows.data import RowData, fill_rows
from mlmc_torch.bayes.model.spec import ModelSpec
from mlmc_torch.bayes.transforms.affine import Reference
from mlmc_torch.bayes.transforms.coordinates import MappedSpace
from mlmc_torch.regression.control import Control
from mlmc_torch.regression.coordinates import Plain, RegressionCoordinates
from mlmc_torch.regression.design.base import values_per_block
from mlmc_torch.regression.design.dense import DenseDesign
from mlmc_torch.regression.design.sparse import SparseDesign
from mlmc_torch.regression.likelihood import GramLikelihood, Likelihood, Slopes, remainder
from mlmc_torch.regression.matrices import from_host
from mlmc_torch.runtime.deadline import check_deadline
from mlmc_torch.runtime.tape import Function

# A tape saves the interpreter's time, but recording one keeps all its chains × rows in memory.
_TAPED_VALUES = 2**21
# A uniform subset will do if every feature is spread over at least this many of its rows.
_WELL_SEEN = 50
# From this many parameters on, products take most of a gradient's time. While η, y and the weights
# are below the second number, float32 rounds a row's slope by far less than its sd.
_WIDE, _MODERATE = 256, 1e3


class RegressionDensity(LogDensity):
    """The likelihood's derivatives are in closed form, and the coordinates pull them back.

    Args:
        model: Its space and its start are in these coordinates.
        reference: Makes a Gaussian near the mass, if no mode is to be sought.
        control: Takes the noise out of minibatches, where no whole Hessian is at hand.
    """

    def __init__(
        self,
        model: ModelSpec,
        likelihood: Likelihood,
        coordinates: RegressionCoordinates,
        reference: Callable[[], Reference] | None = None,
        control: Control | None = None,
    ) -> None:
        super().__init__(model)
        self.likelihood, self.coordinates = likelihood, coordinates
        self._reference, self._control = reference, control
        self.concave = isinstance(coordinates, Plain) and not likelihood.family.parameters
        self.least_batch = likelihood.design.least_batch
        self.controls_batches = control is not None
        self.suits_levels = self.controls_batches or reference is None
        self.suits_kronecker = self.runs_on_threads

    @property
    def step_cost(self) -> float:
        own = self._control.cost if self._control else 0.0
        return super().step_cost + self.coordinates.cost * self.dimension + own

    @property
    def sweep_cost(self) -> float:
        cost = super().sweep_cost * self.likelihood.design.relative_cost
        return max(cost, 1.0) if self.sweep_rows else 1.0

    @property
    def sweep_rows(self) -> int:
        return self.likelihood.rows_read

    @property
    def runs_on_threads(self) -> bool:
        return self.concave and self._is_dense and self.sweep_rows > 0

    @property
    def sums(self) -> Tensor | None:
        return self.likelihood.sums if isinstance(self.likelihood, GramLikelihood) else None

    def own_reference(self, generator: Generator) -> Reference | None:
        return self._reference() if self._reference else None

    def subset(self, rows: int, generator: Generator) -> LogDensity:
        return super().subset(rows, generator) if self._is_dense else self

    def on(self, data: RowData) -> "RegressionDensity":
        other = self._with(replace(self.model, data=data), self.coordinates)
        design = DenseDesign(data, self.likelihood.design.outputs)
        other.likelihood = replace(self.likelihood, design=design)
        return other

    def in_coordinates(self, coordinates: RegressionCoordinates) -> "RegressionDensity":
        """Return the same posterior's density in other coordinates of the same kind."""
        space = self.model.space
        space = MappedSpace(space.space, coordinates) if isinstance(space, MappedSpace) else space
        return self._with(replace(self.model, space=space), coordinates)

    def in_float64(self) -> "RegressionDensity":
        wide = self.in_coordinates(self.coordinates.in_float64())
        wide.model = LogDensity.in_float64(wide).model
        return wide

    def value(self, x: Tensor) -> Tensor:
        return defined(torch.cat(list(map(self._value, self._chunks(x)))))

    def gradient(self, x: Tensor) -> Tensor:
        is_narrow = len(x) >= DenseDesign.least_batch and self._steers_in_float32
        return self._sweep(x.float() if is_narrow else x, with_value=False)[0].to(x.dtype)

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        value, slope = self._sweep(x, with_value=True)
        return defined(value), slope

    def batch_gradient(self, x: Tensor, rows: Tensor, weights: Tensor) -> Tensor:
        if not (self.concave or self._control):
            return super().batch_gradient(x, rows, weights)
        estimate = functools.partial((self._control or self.likelihood).estimate, rows, weights)
        return self.coordinates.pull(x, estimate, self.likelihood.normaliser, with_value=False)[1]

    def curvature(self, point: Tensor, directions: Tensor) -> tuple[float, Tensor, Tensor]:
        if not self.concave:
            if self.sums is None:
                raise NotImplementedError("sparse products have no second derivative")
            total, slope, products = curvature_of(self._value, point.double(), directions.double())
            return float(total), slope, products
        self.meter.rows += self.sweep_rows
        (prior, w, _), moves = map(self.coordinates.evaluate, (point[None], directions))
        (value, slope, _), products = self.likelihood.expansion(w, moves.w)
        both = self.scale * torch.cat([slope, -products], 2).flatten(0, 1).T
        both -= self._precision * torch.cat([point[None], directions]).double()
        return float(prior + self.scale * value), both[0], both[1:]

    def remainder(self, reference: Reference) -> Remainder:
        if not self.concave:
            return super().remainder(reference)
        centre = self.coordinates.evaluate(reference.mean[None]).w

        def evaluate(offset: Tensor, rows: Tensor, weights: Tensor) -> Tensor:
            block = self.likelihood.batch(rows, weights, centre)
            move = offset.to(centre.dtype).T.unflatten(0, centre.shape[:2])
            at, moves = ([block.predictor(w)] for w in (centre, move))
            (left,) = remainder(self.likelihood.family, block, at, moves)
            return left.flatten(0, 1).T.to(offset.dtype)

        return evaluate

    def influence(self, reference: Reference, generator: Generator) -> Tensor:
        if self._control:
            return from_host(self._control.influence, self.model.start)
        _, w, params = self.coordinates.evaluate(stencil_points(reference, generator))
        self.meter.rows += w.shape[2] * self.rows
        scores = (beyond_quadratic(x[:, 0].T) for x in self.likelihood.kernels(w, params))
        return fill_rows(self.rows, scores).to(reference.mean.dtype)

    def _draw_subset(self, rows: int, generator: Generator) -> tuple[Tensor, ...]:
        """Favour outlying rows, and weight them down, so that rare categories are all there."""
        uniform = super()._draw_subset(rows, generator)
        self.meter.rows += rows
        squares = uniform[0].square()
        if (_WELL_SEEN * squares.amax(0) < squares.sum(0)).all():
            return uniform
        # Every row with a feature that those rows never showed is kept.
        units = (squares.mean(0) * self.rows * squares.shape[1]).reciprocal().nan_to_num()
        self.meter.rows += self.rows
        chances = self._squares_times(units).add_(1 / self.rows).mul_(rows / 2).clamp_max_(1)
        kept = (torch.empty_like(chances).uniform_(generator=generator) < chances).nonzero()[:, 0]
        X, y, *weights = self.model.data.take(kept)
        return X, y, functools.reduce(torch.mul, weights, rows / self.rows / chances[kept])

    def _value(self, u: Tensor) -> Tensor:
        prior, w, params = self.coordinates.evaluate(u)
        kernels = self.scale * self.likelihood.value(w, params)
        return prior + self.likelihood.normaliser(params) + kernels

    def _squares_times(self, values: Tensor) -> Tensor:
        design = self.likelihood.design
        assert isinstance(design, DenseDesign | SparseDesign)
        return design.squares_times(values)

    @property
    def _is_dense(self) -> bool:
        return isinstance(self.likelihood.design, DenseDesign)

    @property
    def _precision(self) -> Tensor:
        assert isinstance(self.coordinates, Plain)
        return self.coordinates.precision

    @functools.cached_property
    def _steers_in_float32(self) -> bool:
        """Whether a lone gradient may use float32's far quicker products. Values never do."""
        data, is_double = self.model.data, self.model.start.dtype == torch.float64
        is_wide = self.dimension >= _WIDE and not self.likelihood.family.is_quadratic
        if not (self.concave and is_double and is_wide):
            return False
        reach = self._squares_times(1 / self._precision[:: self.likelihood.design.outputs]).sqrt()
        arrays = reach, *(data.take_one(index, slice(None)) for index in range(1, data.arrays))
        return all(x.max() < _MODERATE for x in arrays)

    def _with(self, model: ModelSpec, coordinates: RegressionCoordinates) -> "RegressionDensity":
        other = copy.copy(self)
        other.model, other.coordinates, other._tapes = model, coordinates, {}
        return other

    def _chunks(self, x: Tensor) -> Iterator[Tensor]:
        """Count a pass of these points, and yield those that are best evaluated together."""
        self.meter.rows += len(x) * self.sweep_rows
        if self.concave and self.sweep_rows:
            chains = self.likelihood.design.chains(x)
        else:
            chains = 16 * max(values_per_block(x) // (16 * self.dimension), 1)
        for index, chunk in enumerate(x.split(chains) if len(x) > chains else [x]):
            if index:
                check_deadline()
            yield chunk

    def _sweep(self, x: Tensor, with_value: bool) -> Sequence[Tensor]:
        """Return the value if it is wanted, and the gradient."""
        found = []
        for u in self._chunks(x):
            exact: Function = functools.partial(self._exact, with_value)
            numbers = len(u) * (self.sweep_rows + 8 * self.dimension)
            if self.coordinates.repays_tape and numbers <= _TAPED_VALUES:
                exact = self._taped(self._exact, with_value)
            found.append(exact(u))
        if len(found) == 1 and not self.coordinates.repays_tape:
            return found[0]
        return list(map(torch.cat, zip(*found, strict=True)))

    def _exact(self, with_value: bool, u: Tensor) -> tuple[Tensor, ...]:
        def kernels(w: Tensor, params: list[Tensor]) -> Slopes:
            found = self.likelihood(w, params, with_value)
            # Only a part of dense rows stands for more, and their families have no parameters.
            if self.scale != 1:
                return Slopes(self.scale * found.value, self.scale * found.w, [])
            return found

        value, slope = self.coordinates.pull(u, kernels, self.likelihood.normaliser, with_value)
        # A tape drops all the work that only the value needs.
        return (value, slope) if with_value else (slope,)
