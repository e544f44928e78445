"""The coordinates that chains move in: a smooth bijection onto the unconstrained parameters."""

from abc import ABC, abstractmethod

from torch import Tensor

from mlmc_torch.bayes.model.parameters import ParameterSpace
from mlmc_torch.runtime.layout import Tree


class Coordinates(ABC):
    """A bijection from u to x, both ``(..., d)``, written in differentiable torch operations."""

    @abstractmethod
    def forward(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Return x, and the log determinant of ∂x/∂u, ``u.shape[:-1]``."""

    @abstractmethod
    def inverse(self, x: Tensor) -> Tensor:
        """Return the u of ``x``."""


class MappedSpace(ParameterSpace):
    """The parameters of ``space``, reached through ``coordinates``."""

    def __init__(self, space: ParameterSpace, coordinates: Coordinates) -> None:
        self.space, self.coordinates, self.layout = space, coordinates, space.layout

    def unconstrain(self, named: dict[str | None, Tensor]) -> Tensor:
        return self.coordinates.inverse(self.space.unconstrain(named))

    def constrain(self, x: Tensor) -> Tree:
        return self.space.constrain(self.coordinates.forward(x)[0])

    def constrain_with_jacobian(self, x: Tensor) -> tuple[Tree, Tensor | float]:
        inner, log_determinant = self.coordinates.forward(x)
        params, log_jacobian = self.space.constrain_with_jacobian(inner)
        return params, log_determinant + log_jacobian
