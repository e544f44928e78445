"""The posterior's log density in the whitened coordinates u."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Generator, Tensor

from mlmc_torch.bayes.density.base import LogDensity, defined
from mlmc_torch.bayes.hierarchical.likelihood import Likelihood, RowLikelihood, Slopes
from mlmc_torch.bayes.hierarchical.matrices import from_host
from mlmc_torch.bayes.hierarchical.minibatch import Centre, Minibatches
from mlmc_torch.bayes.hierarchical.priors import Priors
from mlmc_torch.bayes.hierarchical.whitening import WhitenedSpace, Whitening
from mlmc_torch.bayes.model.spec import ModelSpec
from mlmc_torch.bayes.transforms.affine import LowRankReference, Reference
from mlmc_torch.runtime.deadline import check_deadline
from mlmc_torch.runtime.tape import Function

# The most chains × parameters in one call of the whitening.
_ROOM = {"cpu": 2**18}
_ROOM_ON_ACCELERATOR = 2**24
# A tape saves the interpreter's time, but recording one keeps all its chains × rows in memory.
_TAPED_VALUES = 2**21
_MOST_PADDING = 4
# Costs in minibatch rows: the whitening's for each parameter, and the matrix entries for one row.
_PARAMETER_COST, _ENTRIES = 1.5, 30
# The step of a central difference, in standard deviations.
_NUDGE = 0.05


class HierarchicalDensity(LogDensity):
    """The likelihood's gradient is in closed form, and autograd pulls it back to u."""

    controls_batches = True
    least_batch = 32

    def __init__(
        self,
        model: ModelSpec,
        whitening: Whitening,
        priors: Priors,
        likelihood: Likelihood,
        centre: Centre,
    ) -> None:
        space = WhitenedSpace(whitening, model.space.layout)
        super().__init__(replace(model, space=space, start=torch.zeros_like(model.start)))
        self.whitening, self.priors, self.likelihood = whitening, priors, likelihood
        self.centre = centre
        room = _ROOM.get(model.start.device.type, _ROOM_ON_ACCELERATOR)
        self._chains = 16 * max(room // (16 * self.dimension), 1)

    def whitened_by(self, whitening: Whitening) -> "HierarchicalDensity":
        """Return the same posterior's density in other coordinates."""
        return HierarchicalDensity(self.model, whitening, self.priors, self.likelihood, self.centre)

    @property
    def step_cost(self) -> float:
        """The whitening, and the product that stands for the rows that are not read."""
        cost = super().step_cost + _PARAMETER_COST * self.dimension + self.centre.entries / _ENTRIES
        return cost if self._has_minibatches else cost + self.sweep_rows / _ENTRIES

    @property
    def sweep_cost(self) -> float:
        return super().sweep_cost if self.sweep_rows else 1.0

    @property
    def sweep_rows(self) -> int:
        return self.likelihood.rows_read

    def own_reference(self, generator: Generator) -> Reference:
        return LowRankReference.unit(self.model.start)

    def in_float64(self) -> LogDensity:
        wide, like = super().in_float64(), self.model.start.double()
        likelihood = self.likelihood
        if isinstance(likelihood, RowLikelihood):
            likelihood = RowLikelihood(self.whitening.design, like)
        whitening = self.whitening.like(like)
        wide = HierarchicalDensity(wide.model, whitening, self.priors, likelihood, self.centre)
        wide.meter = self.meter
        return wide

    def subset(self, rows: int, generator: Generator) -> LogDensity:
        return self

    def value(self, x: Tensor) -> Tensor:
        self.meter.rows += len(x) * self.sweep_rows
        values = []
        for u in self._chunks(x):
            rest, terms, params = self._forward(u)
            values.append(rest + self.likelihood.value(torch.cat(terms), params))
        return defined(torch.cat(values))

    def gradient(self, x: Tensor) -> Tensor:
        return self._sweep(x, with_value=False)[1]

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        value, slope = self._sweep(x, with_value=True)
        return defined(value), slope

    def batch_gradient(self, x: Tensor, rows: Tensor, weights: Tensor) -> Tensor:
        if (minibatches := self._minibatches) is None:
            return self.gradient(x)
        return self._pull(x, lambda w, params: minibatches(w, params, rows, weights))[1]

    def influence(self, reference: Reference, generator: Generator) -> Tensor:
        return from_host(self.centre.influence, self.model.start)

    def curvature(self, point: Tensor, directions: Tensor) -> tuple[float, Tensor, Tensor]:
        steps = _NUDGE / directions.abs().amax(1, keepdim=True).clamp_min(1e-30)
        x = torch.cat([point[None], point + steps * directions, point - steps * directions])
        values, slopes = self.value_and_gradient(x)
        ahead, behind = slopes[1:].double().chunk(2)
        return float(values[0]), slopes[0].double(), (ahead - behind) / (2 * steps)

    @functools.cached_property
    def _has_minibatches(self) -> bool:
        """Whether there are rows to read, and their sparse entries can be padded to one length."""
        front = self.whitening.design.front
        padded = self.rows * int(np.diff(front.indptr).max())
        return self.sweep_rows > 0 and padded <= _MOST_PADDING * front.nnz

    @functools.cached_property
    def _minibatches(self) -> Minibatches | None:
        design, like = self.whitening.design, self.model.start.to(self.whitening.conditional.dtype)
        return Minibatches(design, self.centre, like) if self._has_minibatches else None

    def _chunks(self, x: Tensor) -> Iterator[Tensor]:
        for index, chunk in enumerate(x.split(self._chains)):
            if index:
                check_deadline()
            yield chunk

    def _sweep(self, x: Tensor, with_value: bool) -> tuple[Tensor, Tensor]:
        self.meter.rows += len(x) * self.sweep_rows
        exact: Function = functools.partial(self._exact, with_value)
        values = min(len(x), self._chains) * (self.sweep_rows + 8 * self.dimension)
        # Without a warp the coordinates are still being fitted, and change too soon for a tape.
        if self.whitening.warp and values <= _TAPED_VALUES:
            exact = self._taped(self._exact, with_value)
        totals, slopes = zip(*map(exact, self._chunks(x)), strict=True)
        return torch.cat(totals), torch.cat(slopes)

    def _exact(self, with_value: bool, u: Tensor) -> tuple[Tensor, Tensor]:
        value, slope = self._pull(u, lambda w, params: self.likelihood(w, params, with_value))
        return value if with_value else slope.new_zeros(len(u)), slope

    def _forward(self, u: Tensor) -> tuple[Tensor, list[Tensor], list[Tensor]]:
        """Return all of the value but the kernels, the terms of w, and the family's parameters."""
        point = self.whitening(u)
        params = self.whitening.scales.of_family(point.scales)
        rest = self.whitening.log_prior(point, self.priors) + self.likelihood.normaliser(params)
        return rest, point.values, params

    def _pull(
        self, u: Tensor, kernels: Callable[[Tensor, list[Tensor]], Slopes]
    ) -> tuple[Tensor, Tensor]:
        """Return the value and gradient, given those of the sum of the ``kernels``."""
        with torch.enable_grad():
            rest, terms, params = self._forward(u := u.detach().requires_grad_())
        with torch.no_grad():
            found = kernels(torch.cat(terms), [x.detach() for x in params])
        changes = [*found.w.split([len(x) for x in terms]), *found.params]
        # Given the changes as grad_outputs, torch would import SymPy, which takes half a second.
        with torch.enable_grad():
            pairs = zip([*terms, *params], changes, strict=True)
            total = sum(((x * change).sum() for x, change in pairs), rest.sum())
        (slope,) = torch.autograd.grad(total, u)
        return rest.detach() + found.value, slope
