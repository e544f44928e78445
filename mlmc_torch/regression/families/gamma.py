"""Positive values whose sd is in proportion to their mean."""

import numpy as np
from torch import Tensor

from mlmc_torch.regression import priors
from mlmc_torch.regression.families.base import POSITIVE, Array, Family, Information, Size
from mlmc_torch.regression.parameters import Link, Parameter


class Gamma(Family):
    """Positive values of mean μ = exp η and variance μ² / shape."""

    name, support, link = "gamma", POSITIVE, Link.LOG
    parameters = (Parameter("shape", Link.LOG, priors.LogNormal(scale=3.0), quieter=3),)
    effect = "the log of the expected target"
    legend = "A value of mean m has the variance m^2 / shape."

    def kernel(self, eta: Tensor, y: Tensor, *params: Tensor) -> Tensor:
        excess = y.log() - eta
        return params[0] * (excess - excess.expm1())

    def normaliser(self, y: Tensor, *params: Tensor) -> Tensor:
        (shape,) = params
        return shape * (shape.log() - 1) - shape.lgamma()

    def constant(self, y: Tensor, *trials: Tensor) -> Tensor | float:
        return -y.log()

    def slope(self, eta: Tensor, y: Tensor, *params: Tensor) -> Tensor:
        return params[0] * (y.log() - eta).expm1()

    def information(self, eta: Tensor, y: Tensor, *params: Tensor) -> Information:
        return Information(params[0] * (y.log() - eta).exp())

    def precision(self, *params: Tensor) -> Tensor:
        return params[0]

    def mean(self, eta: Tensor, *params: Tensor) -> Tensor:
        return eta.exp()

    def simulate(self, random: np.random.Generator, size: Size, eta: Array, *given: Array) -> Array:
        (shape,) = given
        return np.exp(eta) * random.gamma(shape, 1 / shape, size)

    def guess(self, y: Tensor) -> Tensor:
        # The logs of the smallest values lie far below the log of their mean.
        return ((y + y.median()) / 2).log()

    def start(self, y: Tensor, shares: Tensor) -> tuple[Tensor, ...]:
        return (y.new_tensor(2.0),)


FAMILY = Gamma()
