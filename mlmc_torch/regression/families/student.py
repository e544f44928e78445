"""Noise with heavy tails."""

import math

import numpy as np
from torch import Tensor

from mlmc_torch.regression import priors
from mlmc_torch.regression.families.base import Array, Size
from mlmc_torch.regression.families.gaussian import SIGMA, Gaussian
from mlmc_torch.regression.parameters import Link, Parameter


class Student(Gaussian):
    """y = η + noise_scale × Student's t with ``df`` degrees of freedom."""

    name = "student"
    parameters = SIGMA, Parameter("df", Link.LOG, priors.Gamma(2.0, scale=20.0))
    legend = "sigma is the scale of the noise, and df its degrees of freedom."
    is_quadratic = is_concave = False

    def kernel(self, eta: Tensor, y: Tensor, *params: Tensor) -> Tensor:
        scale, df = params
        return -(df + 1) / 2 * ((y - eta).square() / (df * scale**2)).log1p()

    def normaliser(self, y: Tensor, *params: Tensor) -> Tensor:
        scale, df = params
        return ((df + 1) / 2).lgamma() - (df / 2).lgamma() - (df * math.pi).log() / 2 - scale.log()

    def constant(self, y: Tensor, *trials: Tensor) -> Tensor | float:
        return 0.0

    def slope(self, eta: Tensor, y: Tensor, *params: Tensor) -> Tensor:
        scale, df = params
        return (df + 1) * (y - eta) / (df * scale**2 + (y - eta).square())

    def precision(self, *params: Tensor) -> Tensor:
        """The mean of minus the second derivative, which is itself negative at an outlier."""
        scale, df = params
        return (df + 1) / (df + 3) / scale**2

    def simulate(self, random: np.random.Generator, size: Size, eta: Array, *given: Array) -> Array:
        scale, df = given
        return eta + scale * random.standard_t(df, size)

    def start(self, y: Tensor, shares: Tensor) -> tuple[Tensor, ...]:
        return (*super().start(y, shares), y.new_tensor(8.0))


FAMILY = Student()
