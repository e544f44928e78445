"""The default priors, which families and terms name, and the checks of a user's own."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import torch
from torch import Tensor, distributions
from torch.distributions import Distribution

# A user's prior: a torch distribution, or a function from a value to its log density.
Prior: TypeAlias = Distribution | Callable[[Tensor], Tensor]


@dataclass(frozen=True, kw_only=True)
class Law(ABC):
    """The law of each entry of a parameter. A model may set its ``scale`` from the data."""

    scale: float = 1.0

    @abstractmethod
    def log_density(self, value: Tensor, scale: Tensor | float) -> Tensor:
        """Return each entry's log density, up to a constant."""

    @abstractmethod
    def distribution(self, centre: Tensor, scale: Tensor) -> Distribution:
        """Return the same law as torch's. Only one on the whole line has a ``centre``."""


class Normal(Law):
    """With the sd ``scale``."""

    def log_density(self, value: Tensor, scale: Tensor | float) -> Tensor:
        return -0.5 * (value / scale).square()

    def distribution(self, centre: Tensor, scale: Tensor) -> Distribution:
        return distributions.Normal(centre, scale, validate_args=False)


class HalfNormal(Normal):
    """The positive half of `Normal`."""

    def distribution(self, centre: Tensor, scale: Tensor) -> Distribution:
        return distributions.HalfNormal(scale, validate_args=False)


class Exponential(Law):
    """With the mean ``scale``."""

    def log_density(self, value: Tensor, scale: Tensor | float) -> Tensor:
        return -value / scale

    def distribution(self, centre: Tensor, scale: Tensor) -> Distribution:
        return distributions.Exponential(1 / scale, validate_args=False)


@dataclass(frozen=True)
class Gamma(Law):
    """With the mean ``scale``."""

    shape: float

    def log_density(self, value: Tensor, scale: Tensor | float) -> Tensor:
        return (self.shape - 1) * value.log() - self.shape * (value / scale)

    def distribution(self, centre: Tensor, scale: Tensor) -> Distribution:
        return distributions.Gamma(self.shape, self.shape / scale, validate_args=False)


class LogNormal(Law):
    """Its logarithm has the mean 0 and the sd ``scale``."""

    def log_density(self, value: Tensor, scale: Tensor | float) -> Tensor:
        return -0.5 * (value.log() / scale).square() - value.log()

    def distribution(self, centre: Tensor, scale: Tensor) -> Distribution:
        return distributions.LogNormal(0.0, scale, validate_args=False)


@dataclass(frozen=True)
class HalfStudent(Law):
    """The positive half of ``scale`` × Student's t."""

    df: float

    def log_density(self, value: Tensor, scale: Tensor | float) -> Tensor:
        return -(self.df + 1) / 2 * ((value / scale).square() / self.df).log1p()

    def distribution(self, centre: Tensor, scale: Tensor) -> Distribution:
        return distributions.StudentT(self.df, 0.0, scale, validate_args=False)


class OneResidual(Law):
    """For a noise's sd: the prior 1 / σ, after one more row whose residual is ``scale``."""

    def log_density(self, value: Tensor, scale: Tensor | float) -> Tensor:
        return -2 * value.log() - 0.5 * (scale / value).square()

    def distribution(self, centre: Tensor, scale: Tensor) -> Distribution:
        root = distributions.PowerTransform(-torch.ones_like(scale))
        return distributions.TransformedDistribution(distributions.HalfNormal(1 / scale), root)


class UniformCorrelations(Law):
    """LKJ(1)."""

    def log_density(self, value: Tensor, scale: Tensor | float) -> Tensor:
        return 0 * value

    def distribution(self, centre: Tensor, scale: Tensor) -> Distribution:
        return distributions.LKJCholesky(2, torch.ones_like(scale))


def bounds_of(prior: Distribution) -> tuple[float, float]:
    """Return the ends of the interval on which all of a prior's entries have a density."""
    support = getattr(prior.support, "base_constraint", prior.support)
    if getattr(support, "is_discrete", False):
        return math.inf, -math.inf
    lower = torch.as_tensor(getattr(support, "lower_bound", -math.inf)).max()
    return float(lower), float(torch.as_tensor(getattr(support, "upper_bound", math.inf)).min())
