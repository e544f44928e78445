"""Two classes."""

import numpy as np
import torch
from scipy import special
from torch import Tensor
from torch.nn.functional import softplus

from mlmc_torch.regression.families.base import Array, Canonical, Size, Support
from mlmc_torch.regression.parameters import Link


class Bernoulli(Canonical):
    """P(y = 1) = sigmoid η."""

    name, link, effect = "bernoulli", Link.LOGIT, "log odds"
    support = Support(lambda y: (y == 0) | (y == 1), "be 0 or 1", "two classes", True, classes=2)

    def kernel(self, eta: Tensor, y: Tensor, *params: Tensor) -> Tensor:
        return y * eta - softplus(eta)

    def mean(self, eta: Tensor, *params: Tensor) -> Tensor:
        return eta.sigmoid()

    def variance(self, mean: Tensor) -> Tensor:
        return torch.addcmul(mean, mean, mean, value=-1)

    def simulate(self, random: np.random.Generator, size: Size, eta: Array, *given: Array) -> Array:
        return 1.0 * (random.random(size) < special.expit(eta))

    def guess(self, y: Tensor) -> Tensor:
        return (0.25 + y / 2).logit()


FAMILY = Bernoulli()
