"""Response families: each one's row density and its derivatives in the linear predictor η.

Rows are on the first axis and chains on the last. So η is ``(rows, n)``, y broadcasts against it,
and each of a family's own parameters is ``(n,)``, or ``(k, n)`` for a vector.
"""

import math
from abc import ABC, abstractmethod
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import softplus

# Stands for the cutpoints at ±∞, whose derivatives would be NaN.
_FAR = 1e30


class Family(ABC):
    """The law of one row's y, given η.

    Its log density is `kernel` + `normaliser`, up to terms that depend on y alone. Kernels are
    written so that large counts do not cancel.

    Attributes:
        parameters: The names of its own parameters, in the order in which methods take them.
        rule: What `allows` asks of y, in words.
        discrete: Whether y is. If not, the `normaliser` does not depend on y.
    """

    parameters: ClassVar[tuple[str, ...]] = ()
    rule = "y must be finite"
    discrete = True

    def allows(self, y: Tensor) -> Tensor:
        """Return which values y may take."""
        return y.isfinite()

    @abstractmethod
    def kernel(self, eta: Tensor, y: Tensor, *params: Tensor) -> Tensor:
        """Return the terms of the log density that depend on η."""

    def normaliser(self, y: Tensor, *params: Tensor) -> Tensor:
        """Return the terms that depend on the family's parameters and not on η."""
        return torch.zeros_like(y)

    @abstractmethod
    def slope(self, eta: Tensor, y: Tensor, *params: Tensor) -> Tensor:
        """Return the log density's derivative in η."""

    @abstractmethod
    def information(self, eta: Tensor, y: Tensor, *params: Tensor) -> Tensor:
        """Return minus its second derivative, or the mean of that where it can be negative."""

    @abstractmethod
    def mean(self, eta: Tensor, *params: Tensor) -> Tensor:
        """Return the mean of y."""

    @abstractmethod
    def guess(self, y: Tensor) -> Tensor:
        """Return a finite η that suits each y, for a fit to start from."""

    def start(self, y: Tensor, shares: Tensor) -> tuple[Tensor, ...]:
        """Return starting parameters, for y ``(rows,)`` with weights ``shares`` that sum to 1."""
        return ()

    def precision(self, *params: Tensor) -> Tensor | None:
        """Return the factor in `information` that comes from the parameters, if there is one."""
        return None


class Canonical(Family):
    """A family with log density ``y η − b(η)``, whose slope is ``y − b′(η)``."""

    @staticmethod
    @abstractmethod
    def cumulant(eta: Tensor) -> Tensor:
        """Return b(η)."""

    @staticmethod
    @abstractmethod
    def mean_(eta: Tensor) -> Tensor:
        """Overwrite η with the mean b′(η)."""

    @staticmethod
    @abstractmethod
    def variance(mean: Tensor) -> Tensor:
        """Return b″(η) from the mean."""

    def kernel(self, eta: Tensor, y: Tensor, *params: Tensor) -> Tensor:
        return y * eta - self.cumulant(eta)

    def slope(self, eta: Tensor, y: Tensor, *params: Tensor) -> Tensor:
        return y - self.mean(eta)

    def information(self, eta: Tensor, y: Tensor, *params: Tensor) -> Tensor:
        return self.variance(self.mean(eta))


class Bernoulli(Canonical):
    """P(y = 1) = sigmoid(η)."""

    rule = "y must be 0 or 1"

    def allows(self, y: Tensor) -> Tensor:
        return (y == 0) | (y == 1)

    @staticmethod
    def cumulant(eta: Tensor) -> Tensor:
        return softplus(eta)

    @staticmethod
    def mean_(eta: Tensor) -> Tensor:
        return eta.sigmoid_()

    @staticmethod
    def variance(mean: Tensor) -> Tensor:
        return torch.addcmul(mean, mean, mean, value=-1)

    def mean(self, eta: Tensor, *params: Tensor) -> Tensor:
        return eta.sigmoid()

    def guess(self, y: Tensor) -> Tensor:
        return (0.25 + y / 2).logit()


class Binomial(Bernoulli):
    """`Bernoulli` for the share of successes y. A row's trials multiply its weight."""

    rule = "y must lie between 0 and trials"

    def allows(self, y: Tensor) -> Tensor:
        return (y >= 0) & (y <= 1)


class Poisson(Canonical):
    """Counts of mean exp η."""

    rule = "y must not be negative"

    def allows(self, y: Tensor) -> Tensor:
        return y >= 0

    @staticmethod
    def cumulant(eta: Tensor) -> Tensor:
        return eta.exp()

    @staticmethod
    def mean_(eta: Tensor) -> Tensor:
        return eta.exp_()

    @staticmethod
    def variance(mean: Tensor) -> Tensor:
        return mean.clone()

    def kernel(self, eta: Tensor, y: Tensor, *params: Tensor) -> Tensor:
        size = y.clamp_min(1)
        excess = eta - size.log()
        return y * excess - size * excess.expm1()

    def mean(self, eta: Tensor, *params: Tensor) -> Tensor:
        return eta.exp()

    def guess(self, y: Tensor) -> Tensor:
        return (y + 0.5).log()


class NegativeBinomial(Family):
    """Counts of mean μ = exp η and variance μ + μ² / shape."""

    parameters = ("shape",)
    rule = Poisson.rule

    def allows(self, y: Tensor) -> Tensor:
        return y >= 0

    def kernel(self, eta: Tensor, y: Tensor, *params: Tensor) -> Tensor:
        (shape,) = params
        odds = eta - shape.log()
        return y * softplus(odds, beta=-1) - shape * softplus(odds)

    def normaliser(self, y: Tensor, *params: Tensor) -> Tensor:
        (shape,) = params
        return (y + shape).lgamma() - shape.lgamma() - (y + 1).lgamma()

    def slope(self, eta: Tensor, y: Tensor, *params: Tensor) -> Tensor:
        (shape,) = params
        odds = eta - shape.log()
        return y * (-odds).sigmoid() - shape * odds.sigmoid()

    def information(self, eta: Tensor, y: Tensor, *params: Tensor) -> Tensor:
        (shape,) = params
        return (y + shape) * _logistic_density(eta - shape.log())

    def mean(self, eta: Tensor, *params: Tensor) -> Tensor:
        return eta.exp()

    def guess(self, y: Tensor) -> Tensor:
        return (y + 0.5).log()

    def start(self, y: Tensor, shares: Tensor) -> tuple[Tensor, ...]:
        return (y.new_tensor(2.0),)


class Gamma(Family):
    """Positive values of mean μ = exp η and variance μ² / shape."""

    parameters = ("shape",)
    rule = "y must be positive"
    discrete = False

    def allows(self, y: Tensor) -> Tensor:
        return y > 0

    def kernel(self, eta: Tensor, y: Tensor, *params: Tensor) -> Tensor:
        excess = y.log() - eta
        return params[0] * (excess - excess.expm1())

    def normaliser(self, y: Tensor, *params: Tensor) -> Tensor:
        (shape,) = params
        return shape * (shape.log() - 1) - shape.lgamma()

    def slope(self, eta: Tensor, y: Tensor, *params: Tensor) -> Tensor:
        return params[0] * (y.log() - eta).expm1()

    def information(self, eta: Tensor, y: Tensor, *params: Tensor) -> Tensor:
        return params[0] * (y.log() - eta).exp()

    def mean(self, eta: Tensor, *params: Tensor) -> Tensor:
        return eta.exp()

    def guess(self, y: Tensor) -> Tensor:
        # The logs of the smallest values lie far below the log of their mean.
        return ((y + y.median()) / 2).log()

    def start(self, y: Tensor, shares: Tensor) -> tuple[Tensor, ...]:
        return (y.new_tensor(2.0),)

    def precision(self, *params: Tensor) -> Tensor:
        return params[0]


class Gaussian(Family):
    """y = η + noise_scale × a standard normal."""

    parameters: ClassVar[tuple[str, ...]] = ("noise_scale",)
    discrete = False

    def kernel(self, eta: Tensor, y: Tensor, *params: Tensor) -> Tensor:
        return -0.5 * ((y - eta) / params[0]).square()

    def normaliser(self, y: Tensor, *params: Tensor) -> Tensor:
        return -params[0].log()

    def slope(self, eta: Tensor, y: Tensor, *params: Tensor) -> Tensor:
        return (y - eta) * self.precision(*params)

    def information(self, eta: Tensor, y: Tensor, *params: Tensor) -> Tensor:
        return self.precision(*params).expand_as(eta)

    def mean(self, eta: Tensor, *params: Tensor) -> Tensor:
        return eta

    def guess(self, y: Tensor) -> Tensor:
        return y

    def start(self, y: Tensor, shares: Tensor) -> tuple[Tensor, ...]:
        return ((shares @ (y - shares @ y).square()).sqrt(),)

    def precision(self, *params: Tensor) -> Tensor:
        return params[0] ** -2


class Student(Gaussian):
    """y = η + noise_scale × Student's t with ``df`` degrees of freedom."""

    parameters = ("noise_scale", "df")

    def kernel(self, eta: Tensor, y: Tensor, *params: Tensor) -> Tensor:
        scale, df = params
        return -(df + 1) / 2 * ((y - eta).square() / (df * scale**2)).log1p()

    def normaliser(self, y: Tensor, *params: Tensor) -> Tensor:
        scale, df = params
        return ((df + 1) / 2).lgamma() - (df / 2).lgamma() - (df * math.pi).log() / 2 - scale.log()

    def slope(self, eta: Tensor, y: Tensor, *params: Tensor) -> Tensor:
        scale, df = params
        return (df + 1) * (y - eta) / (df * scale**2 + (y - eta).square())

    def start(self, y: Tensor, shares: Tensor) -> tuple[Tensor, ...]:
        return (*super().start(y, shares), y.new_tensor(8.0))

    def precision(self, *params: Tensor) -> Tensor:
        scale, df = params
        return (df + 1) / (df + 3) / scale**2


class Ordinal(Family):
    """Classes 0, 1, 2, ..., with P(y ≤ k) = sigmoid(cutpoints[k] − η)."""

    parameters = ("cutpoints",)
    rule = "y must be a class number 0, 1, 2, ..."

    def allows(self, y: Tensor) -> Tensor:
        return (y >= 0) & (y % 1 == 0)

    def kernel(self, eta: Tensor, y: Tensor, *params: Tensor) -> Tensor:
        below, above = self._ends(y, *params)
        return -softplus(below - eta) - softplus(eta - above)

    def normaliser(self, y: Tensor, *params: Tensor) -> Tensor:
        below, above = self._ends(y, *params)
        return (-(below - above).expm1()).log()

    def slope(self, eta: Tensor, y: Tensor, *params: Tensor) -> Tensor:
        below, above = self._ends(y, *params)
        return (below - eta).sigmoid() - (eta - above).sigmoid()

    def information(self, eta: Tensor, y: Tensor, *params: Tensor) -> Tensor:
        below, above = self._ends(y, *params)
        return _logistic_density(below - eta) + _logistic_density(eta - above)

    def mean(self, eta: Tensor, *params: Tensor) -> Tensor:
        """Return the probability of each class, ``(rows, classes, n)``."""
        return (self._padded(*params) - eta[:, None]).sigmoid().diff(dim=1)

    def guess(self, y: Tensor) -> Tensor:
        return torch.zeros_like(y)

    def start(self, y: Tensor, shares: Tensor) -> tuple[Tensor, ...]:
        classes = max(int(y.max()) + 1, 2)
        seen = y.new_full((classes,), 0.5 / len(y)).index_add(0, y.long(), shares)
        return ((seen.cumsum(0)[:-1] / seen.sum()).logit(),)

    def _ends(self, y: Tensor, cutpoints: Tensor) -> tuple[Tensor, Tensor]:
        padded, index = self._padded(cutpoints), y.long().expand(-1, cutpoints.shape[1])
        return padded[:-1].gather(0, index), padded[1:].gather(0, index)

    @staticmethod
    def _padded(cutpoints: Tensor) -> Tensor:
        far = torch.full_like(cutpoints[:1], _FAR)
        return torch.cat([-far, cutpoints, far])


FAMILIES: dict[str, Family] = {
    "gaussian": Gaussian(),
    "bernoulli": Bernoulli(),
    "binomial": Binomial(),
    "poisson": Poisson(),
    "negative_binomial": NegativeBinomial(),
    "student": Student(),
    "gamma": Gamma(),
    "ordinal": Ordinal(),
}


def _logistic_density(x: Tensor) -> Tensor:
    return x.sigmoid() * (-x).sigmoid()
