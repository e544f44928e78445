"""The posterior's log density in the whitened coordinates u."""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Generator, Tensor

from mlmc_torch.bayes.coordinates.affine import LowRankReference, Reference
from mlmc_torch.bayes.density.base import LogDensity, defined
from mlmc_torch.bayes.hierarchical.likelihood import Likelihood, Slopes
from mlmc_torch.bayes.hierarchical.matrices import from_host
from mlmc_torch.bayes.hierarchical.minibatch import Centre, Minibatches
from mlmc_torch.bayes.hierarchical.priors import Priors
from mlmc_torch.bayes.hierarchical.whitening import WhitenedSpace, Whitening
from mlmc_torch.bayes.model.spec import ModelSpec

# The most chains × parameters in one call of the whitening.
_ROOM = {"cpu": 2**18}
_ROOM_ON_ACCELERATOR = 2**24
_MOST_PADDING = 4
# The step of a central difference, in standard deviations.
_NUDGE = 0.05


class HierarchicalDensity(LogDensity):
    """The likelihood's gradient is in closed form, and autograd pulls it back to u."""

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

    @property
    def sweep_cost(self) -> float:
        return 1.0

    @property
    def sweep_rows(self) -> int:
        return self.likelihood.rows_read

    def own_reference(self, generator: Generator) -> Reference:
        return LowRankReference.unit(self.model.start)

    def subset(self, rows: int, generator: Generator) -> LogDensity:
        return self

    def value(self, x: Tensor) -> Tensor:
        return self.value_and_gradient(x)[0]

    def gradient(self, x: Tensor) -> Tensor:
        return self._sweep(x, with_value=False)[1]

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        value, slope = self._sweep(x, with_value=True)
        return defined(value), slope

    def batch_gradient(self, x: Tensor, rows: Tensor, weights: Tensor) -> Tensor:
        """Return an estimate of the whole gradient that has its own control variate."""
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

    @property
    def _has_minibatches(self) -> bool:
        """Whether there are rows to read, and their sparse entries can be padded to one length."""
        front = self.whitening.design.front
        padded = self.rows * int(np.diff(front.indptr).max())
        return self.sweep_rows > 0 and padded <= _MOST_PADDING * front.nnz

    @functools.cached_property
    def _minibatches(self) -> Minibatches | None:
        design = self.whitening.design
        return Minibatches(design, self.centre, self.model.start) if self._has_minibatches else None

    def _sweep(self, x: Tensor, with_value: bool) -> tuple[Tensor, Tensor]:
        self.meter.rows += len(x) * self.sweep_rows

        def kernels(w: Tensor, params: list[Tensor]) -> Slopes:
            return self.likelihood(w, params, with_value)

        values, slopes = zip(*(self._pull(u, kernels) for u in x.split(self._chains)), strict=True)
        return torch.cat(values), torch.cat(slopes)

    def _pull(
        self, u: Tensor, kernels: Callable[[Tensor, list[Tensor]], Slopes]
    ) -> tuple[Tensor, Tensor]:
        """Return the value and gradient, given those of the sum of the ``kernels``."""
        with torch.enable_grad():
            u = u.detach().requires_grad_()
            point = self.whitening(u)
            params = self.whitening.scales.of_family(point.scales)
            rest = self.whitening.log_prior(point, self.priors) + self.likelihood.normaliser(params)
        with torch.no_grad():
            found = kernels(torch.cat(point.values), [x.detach() for x in params])
        changes = [*found.w.split([len(x) for x in point.values]), *found.params]
        outputs = [rest, *point.values, *params]
        (slope,) = torch.autograd.grad(outputs, u, [torch.ones_like(rest), *changes])
        return rest.detach() + found.value, slope
