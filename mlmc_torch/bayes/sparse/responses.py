"""The rows' log likelihood as a function of η ``(rows, outputs, n)``, with y ``(rows, 1, 1)``."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from mlmc_torch.bayes.families import Family, Gaussian
from mlmc_torch.bayes.model.parameters import ParameterSpace
from mlmc_torch.runtime.layout import Tree


class Information(NamedTuple):
    """Minus each row's Hessian in η: its diagonal ``(rows, outputs, 1)``, and its product."""

    diagonal: Tensor
    times: Callable[[Tensor], Tensor]


class Response(ABC):
    """A log-concave law of y given η.

    Attributes:
        cancels: Whether sums over rows need float64, whatever the type of the parameters.
    """

    outputs = 1
    cancels = False

    @abstractmethod
    def kernel(self, eta: Tensor, y: Tensor) -> Tensor:
        """Return the log likelihood, ``(rows, 1, n)``."""

    @abstractmethod
    def slope(self, eta: Tensor, y: Tensor) -> Tensor:
        """Return its derivative in η."""

    @abstractmethod
    def information(self, eta: Tensor, y: Tensor) -> Information:
        """Return the mean over the last axis of η."""

    def space(self, plain: ParameterSpace) -> ParameterSpace:
        """Return the map from the coordinates that η is linear in to the model's parameters."""
        return plain


class Scalar(Response):
    """A family with one linear predictor, at fixed values of its own parameters."""

    def __init__(self, family: Family, *params: float) -> None:
        self.family, self.params = family, params

    def kernel(self, eta: Tensor, y: Tensor) -> Tensor:
        return self.family.kernel(eta, y, *self._params(eta))

    def slope(self, eta: Tensor, y: Tensor) -> Tensor:
        return self.family.slope(eta, y, *self._params(eta))

    def information(self, eta: Tensor, y: Tensor) -> Information:
        diagonal = self.family.information(eta, y, *self._params(eta)).mean(2, keepdim=True)
        return Information(diagonal, diagonal.mul)

    def _params(self, like: Tensor) -> list[Tensor]:
        return [like.new_full((), value) for value in self.params]


class Normal(Scalar):
    """Normal noise of a known scale."""

    cancels = True

    def __init__(self, scale: float) -> None:
        super().__init__(Gaussian(), scale)


class Softmax(Response):
    """Classes, with logits that are η reflected so that its first output is their common shift.

    The likelihood does not see that shift. Having its own coordinates, it gets the prior's width
    from a diagonal map, however well the data fix the differences between classes.
    """

    def __init__(self, classes: int) -> None:
        self.outputs = classes

    def kernel(self, eta: Tensor, y: Tensor) -> Tensor:
        return _reflect(eta, 1).log_softmax(1).gather(1, y.long().expand(-1, 1, eta.shape[2]))

    def slope(self, eta: Tensor, y: Tensor) -> Tensor:
        chosen = y == torch.arange(self.outputs, device=y.device)[:, None]
        return _reflect(chosen.to(eta.dtype) - _reflect(eta, 1).softmax(1), 1)

    def information(self, eta: Tensor, y: Tensor) -> Information:
        chances = _reflect(eta, 1).softmax(1)
        mean, turned = chances.mean(2, keepdim=True), _reflect(chances, 1)
        mirror = _reflect(eta.new_ones(self.outputs).diag(), 1)
        squares = (mean[..., 0] @ mirror.square())[..., None]

        def times(change: Tensor) -> Tensor:
            shared = turned @ (turned.mT @ change) / eta.shape[2]
            return _reflect(mean * _reflect(change, 1), 1) - shared

        return Information((squares - turned.square().mean(2, keepdim=True)).clamp_min(0), times)

    def space(self, plain: ParameterSpace) -> ParameterSpace:
        return _ReflectedSpace(plain)


class _ReflectedSpace(ParameterSpace):
    """Coefficients ``(features, classes)``, each feature's being reflected."""

    def __init__(self, plain: ParameterSpace) -> None:
        self.layout, self._transforms = plain.layout, {}

    def constrain(self, x: Tensor) -> Tree:
        return _reflect(self.layout.split(x)[None], -1)

    def constrain_with_jacobian(self, x: Tensor) -> tuple[Tree, Tensor | float]:
        return self.constrain(x), 0.0


def _reflect(x: Tensor, dim: int) -> Tensor:
    """Swap the first unit vector along ``dim`` with the constant one, by Householder's mirror."""
    root, first = math.sqrt(x.shape[dim]), x.narrow(dim, 0, 1)
    level = x.sum(dim, keepdim=True) / root
    rest = x.narrow(dim, 1, x.shape[dim] - 1) + (first - level) / (root - 1)
    return torch.cat([level, rest], dim)
