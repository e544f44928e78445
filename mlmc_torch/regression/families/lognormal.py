"""Positive values whose logarithm is normal."""

import numpy as np
from torch import Tensor

from mlmc_torch.regression.families.base import POSITIVE, Array, Size
from mlmc_torch.regression.families.gaussian import Gaussian
from mlmc_torch.regression.parameters import Link


class LogNormal(Gaussian):
    """log y = η + noise_scale × a standard normal, so exp η is the median of y."""

    name, support, link = "lognormal", POSITIVE, Link.LOG
    effect, legend = "the log of the target", "sigma is the sd of the noise in that log."

    def working(self, y: Tensor, *trials: Tensor) -> Tensor:
        return y.log()

    def constant(self, y: Tensor, *trials: Tensor) -> Tensor | float:
        return super().constant(y) - y.log()

    def mean(self, eta: Tensor, *params: Tensor) -> Tensor:
        return (eta + params[0] ** 2 / 2).exp()

    def simulate(self, random: np.random.Generator, size: Size, eta: Array, *given: Array) -> Array:
        return np.exp(super().simulate(random, size, eta, *given))


FAMILY = LogNormal()
