"""A density in other coordinates. Everything that takes a density takes this one unchanged."""

from dataclasses import replace

import torch
from torch import Generator, Tensor

from mlmc_torch.bayes.density.base import LogDensity, defined
from mlmc_torch.bayes.model.batching.vectorise import derivative
from mlmc_torch.bayes.transforms.coordinates import Coordinates, MappedSpace


class TransformedDensity(LogDensity):
    """log q(u) = log p(x(u)) + log det ∂x/∂u.

    Values and gradients on all rows go through ``base``, and so keep its closed forms. The other
    derivatives come from autograd, through the model's parameter space.
    """

    def __init__(self, base: LogDensity, coordinates: Coordinates) -> None:
        model = base.model
        space, start = MappedSpace(model.space, coordinates), coordinates.inverse(model.start)
        super().__init__(replace(model, space=space, start=start))
        self.base, self.coordinates = base, coordinates
        self.scale, self.meter = base.scale, base.meter

    @property
    def step_cost(self) -> float:
        return self.base.step_cost

    @property
    def sweep_cost(self) -> float:
        return self.base.sweep_cost

    @property
    def sweep_rows(self) -> int:
        return self.base.sweep_rows

    def subset(self, rows: int, generator: Generator) -> LogDensity:
        part = self.base.subset(rows, generator)
        return self if part is self.base else TransformedDensity(part, self.coordinates)

    def in_float64(self) -> LogDensity:
        return TransformedDensity(self.base.in_float64(), self.coordinates)

    def value(self, x: Tensor) -> Tensor:
        inner, log_determinant = self.coordinates.forward(x)
        return defined(self.base.value(inner) + log_determinant)

    def gradient(self, x: Tensor) -> Tensor:
        inner, _ = self._taped(self._forward)(x)
        return self.pull(x, self.base.gradient(inner))

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        inner, log_determinant = self._taped(self._forward)(x)
        value, slope = self.base.value_and_gradient(inner)
        return defined(value + log_determinant), self.pull(x, slope)

    def pull(self, u: Tensor, slope: Tensor) -> Tensor:
        """Return the gradient at ``u``, given that of ``base`` at x(u)."""
        return self._taped(self._pull)(u, slope)[0].clone()

    def _forward(self, u: Tensor) -> tuple[Tensor, Tensor]:
        with torch.no_grad():
            return self.coordinates.forward(u)

    def _pull(self, u: Tensor, slope: Tensor) -> tuple[Tensor]:
        u = u.detach().requires_grad_()
        inner, log_determinant = self.coordinates.forward(u)
        return (derivative((inner * slope).sum() + log_determinant.sum(), u),)
