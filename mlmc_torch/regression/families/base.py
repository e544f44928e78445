"""What a response family is.

Rows are on the first axis, and chains or draws on the last. So η is ``(rows, outputs, n)``, y
broadcasts against ``(rows, 1, n)``, and each of a family's own parameters is ``(n,)``, or
``(k, n)`` for a vector. There is one output unless the family says otherwise.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mlmc_torch.bayes.model.batching.vectorise import derivative
from mlmc_torch.regression.parameters import Link, Parameter, Params

Array: TypeAlias = NDArray[np.floating]
Size: TypeAlias = tuple[int, ...]


@dataclass(frozen=True)
class Support:
    """The values of y.

    Attributes:
        allows: Which finite numbers the density takes. Counts may be rates, with weights.
        rule: The same in words, to follow "y must".
        values: What a table's column must hold, in words.
        is_discrete: Whether y is made of whole numbers.
        classes: If they number classes, the most that there may be.
        is_ordered: Whether those classes have an order.
    """

    allows: Callable[[Any], Any]
    rule: str
    values: str
    is_discrete: bool = False
    classes: float = 0
    is_ordered: bool = True


REAL = Support(lambda y: y == y, "be finite", "numbers")
POSITIVE = Support(lambda y: y > 0, "be positive", "positive numbers")
COUNTS = Support(lambda y: y >= 0, "not be negative", "whole numbers, 0 or more", is_discrete=True)


def class_numbers(most: float, is_ordered: bool) -> Support:
    """Return the support 0, 1, 2, ..."""
    rule = "be a class number 0, 1, 2, ..."
    return Support(lambda y: (y >= 0) & (y % 1 == 0), rule, "classes", True, most, is_ordered)


class Information(NamedTuple):
    """Minus each row's Hessian in η, as diag(``diagonal``) − ``coupling`` ``coupling``ᵀ."""

    diagonal: Tensor
    coupling: Tensor | None = None

    def times(self, move: Tensor) -> Tensor:
        """Return its product with a change in η."""
        if self.coupling is None:
            return self.diagonal * move
        return self.diagonal * move - self.coupling * (self.coupling * move).sum(1, keepdim=True)


@dataclass(frozen=True)
class Family(ABC):
    """The law of one row's y, given η.

    Its log density is `kernel` + `normaliser` + `constant`. All of it may stand in the kernel, but
    the other two are computed far less often. Derivatives come from autograd, unless a family
    gives them in closed form.

    Attributes:
        name: As in `FAMILIES`.
        link: From η to the mean of y, or to a multiple of it.
        parameters: Its own, in the order in which methods take them.
        effect: What a coefficient changes, in words.
        legend: What its own parameters mean.
        remedy: If η fixes the variance of y, the advice for data that vary more.
        noise: If `working` y is η plus noise, the noise's scale, which is the first parameter.
        has_trials: Whether y counts the successes among known trials.
        is_quadratic: Whether the kernel is −`precision` (y − η)² / 2.
        is_concave: Whether the kernel is smooth, and concave in η.
    """

    name: ClassVar[str]
    support: ClassVar[Support]
    link: ClassVar[Link]
    parameters: ClassVar[tuple[Parameter, ...]] = ()
    effect: ClassVar[str]
    legend: ClassVar[str] = ""
    remedy: ClassVar[str] = ""
    noise: ClassVar[Parameter | None] = None
    has_trials: ClassVar[bool] = False
    is_quadratic: ClassVar[bool] = False
    is_concave: ClassVar[bool] = False

    def working(self, y: Tensor, *trials: Tensor) -> Tensor:
        """Return y as the other methods take it. Any trials multiply the row's weight."""
        return y

    @abstractmethod
    def kernel(self, eta: Tensor, y: Tensor, *params: Tensor) -> Tensor:
        """Return the terms of the log density that depend on η, ``(rows, 1, n)``."""

    def normaliser(self, y: Tensor, *params: Tensor) -> Tensor:
        """Return terms that depend on the parameters but not on η, nor on a continuous y."""
        return torch.zeros_like(y)

    def constant(self, y: Tensor, *trials: Tensor) -> Tensor | float:
        """Return the terms in y alone, for y as it was observed."""
        return 0.0

    def slope(self, eta: Tensor, y: Tensor, *params: Tensor) -> Tensor:
        """Return the kernel's derivative in η."""
        with torch.enable_grad():
            eta = eta.detach().requires_grad_()
            return derivative(self.kernel(eta, y, *params).sum(), eta)

    def kernel_and_slope_(self, eta: Tensor, y: Tensor, with_kernel: bool) -> list[Tensor]:
        """Return the kernel if it is wanted, and the slope. This may overwrite η.

        It is the inner loop of a family that has no parameters.
        """
        return [*([self.kernel(eta, y)] if with_kernel else []), self.slope(eta, y)]

    def information(self, eta: Tensor, y: Tensor, *params: Tensor) -> Information:
        """Return minus its second derivative, or something positive like it where that is not."""
        with torch.enable_grad():
            eta = eta.detach().requires_grad_()
            slope = derivative(self.kernel(eta, y, *params).sum(), eta, create_graph=True)
            return Information(derivative(slope.sum(), eta).abs())

    def precision(self, *params: Tensor) -> Tensor | float:
        """Return the factor in `information` that comes from the parameters."""
        return 1.0

    @abstractmethod
    def mean(self, eta: Tensor, *params: Tensor) -> Tensor:
        """Return the mean of y for one trial, or for more than two classes the chance of each."""

    @abstractmethod
    def simulate(self, random: np.random.Generator, size: Size, eta: Array, *given: Array) -> Array:
        """Return new observations, ``(rows, 1, n)``.

        ``given`` holds the parameters, and then any trials. ``size`` is that of the noise, and
        its first axis may be 1 if rows are to share what noise they can.
        """

    def guess(self, y: Tensor) -> Tensor:
        """Return a finite η that suits each y, for a fit to start from."""
        return torch.zeros_like(y)

    def start(self, y: Tensor, shares: Tensor) -> tuple[Tensor, ...]:
        """Return starting parameters, for y ``(rows,)`` with weights ``shares`` that sum to 1."""
        return tuple(own.link.transform(y.new_zeros(())) for own in self.parameters)

    def prior_scales(self, y: Tensor, shares: Tensor) -> Params:
        """Return the scale of each default prior that follows the data, by parameter."""
        return {}

    def outputs(self, classes: int) -> tuple[int, ...]:
        """Return the number of linear predictors as a shape, which is empty if it is always 1."""
        return ()

    def absorbed(self, y: Array, weights: Array, offset: Array) -> tuple[Array, Array] | None:
        """Return `working` y and weights that make up for an offset, if there are such."""
        return (y - offset, weights) if self.noise else None

    @property
    def takes_exposure(self) -> bool:
        """Whether an offset multiplies the mean by its exponential."""
        return self.link is Link.LOG

    @property
    def has_intercept(self) -> bool:
        """Whether η may have one."""
        return all(own.link is not Link.CUTPOINTS for own in self.parameters)


class Canonical(Family):
    """A family whose kernel is ``y η − b(η)``, so that its slope is ``y − b′(η)``."""

    is_concave = True

    @abstractmethod
    def variance(self, mean: Tensor) -> Tensor:
        """Return b″(η), from the mean b′(η)."""

    def slope(self, eta: Tensor, y: Tensor, *params: Tensor) -> Tensor:
        return y - self.mean(eta)

    def information(self, eta: Tensor, y: Tensor, *params: Tensor) -> Information:
        return Information(self.variance(self.mean(eta)))


def logistic_density(x: Tensor) -> Tensor:
    """Return the derivative of the sigmoid, which keeps its digits in both tails."""
    return x.sigmoid() * (-x).sigmoid()
