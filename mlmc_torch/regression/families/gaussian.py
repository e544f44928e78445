"""Normal noise."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from mlmc_torch.regression import priors
from mlmc_torch.regression.families.base import REAL, Array, Family, Information, Size
from mlmc_torch.regression.parameters import Link, Parameter, Params

SIGMA = Parameter(
    "noise_scale", Link.LOG, priors.Exponential(), "sigma", has_units=True, quieter=-3
)
# A spread below this share of the size of y is rounding.
FLOOR = 1e-9


class Gaussian(Family):
    """y = η + noise_scale × a standard normal."""

    name, support, link = "gaussian", REAL, Link.IDENTITY
    parameters: ClassVar[tuple[Parameter, ...]] = (SIGMA,)
    noise = SIGMA
    effect, legend = "the target", "sigma is the sd of the noise."
    is_quadratic = is_concave = True

    def kernel(self, eta: Tensor, y: Tensor, *params: Tensor) -> Tensor:
        return -0.5 * ((y - eta) / params[0]).square()

    def normaliser(self, y: Tensor, *params: Tensor) -> Tensor:
        return -params[0].log()

    def constant(self, y: Tensor, *trials: Tensor) -> Tensor | float:
        return -math.log(2 * math.pi) / 2

    def slope(self, eta: Tensor, y: Tensor, *params: Tensor) -> Tensor:
        return (y - eta) * self.precision(*params)

    def information(self, eta: Tensor, y: Tensor, *params: Tensor) -> Information:
        return Information(torch.ones_like(eta) * self.precision(*params))

    def precision(self, *params: Tensor) -> Tensor | float:
        return params[0] ** -2

    def mean(self, eta: Tensor, *params: Tensor) -> Tensor:
        return eta

    def simulate(self, random: np.random.Generator, size: Size, eta: Array, *given: Array) -> Array:
        return eta + given[0] * random.standard_normal(size)

    def guess(self, y: Tensor) -> Tensor:
        return y

    def start(self, y: Tensor, shares: Tensor) -> tuple[Tensor, ...]:
        return (self.prior_scales(y, shares)[SIGMA.name],)

    def prior_scales(self, y: Tensor, shares: Tensor) -> Params:
        return {SIGMA.name: y.new_tensor(size_and_spread(y, shares)[1])}


@dataclass(frozen=True)
class KnownNoise(Gaussian):
    """`Gaussian` with the noise's sd given as ``scale``."""

    scale: float
    parameters = ()

    def kernel(self, eta: Tensor, y: Tensor, *params: Tensor) -> Tensor:
        return super().kernel(eta, y, eta.new_full((), self.scale))

    def normaliser(self, y: Tensor, *params: Tensor) -> Tensor:
        return torch.zeros_like(y)

    def constant(self, y: Tensor, *trials: Tensor) -> Tensor | float:
        return super().constant(y) - math.log(self.scale)

    def precision(self, *params: Tensor) -> float:
        return self.scale**-2

    def simulate(self, random: np.random.Generator, size: Size, eta: Array, *given: Array) -> Array:
        return super().simulate(random, size, eta, np.array(self.scale))


def size_and_spread(y: Tensor, shares: Tensor) -> tuple[float, float]:
    """Return the root mean square and the sd of y, with stand-ins where those are 0."""
    size = math.sqrt(shares @ y.square()) or 1.0
    spread = math.sqrt(shares @ (y - shares @ y).square())
    return size, spread if spread > FLOOR * size else size


FAMILY = Gaussian()
