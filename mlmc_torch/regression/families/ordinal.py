"""Classes in order."""

import numpy as np
import torch
from scipy import special
from torch import Tensor
from torch.nn.functional import softplus

from mlmc_torch.regression import priors
from mlmc_torch.regression.families.base import (
    Array,
    Family,
    Information,
    Size,
    class_numbers,
    logistic_density,
)
from mlmc_torch.regression.parameters import Link, Parameter

# Stands for the cutpoints at ±∞, whose derivatives would be NaN.
_FAR = 1e30


class Ordinal(Family):
    """Classes 0, 1, 2, ..., with P(y ≤ k) = sigmoid(cutpoints[k] − η)."""

    name, support, link = "ordinal", class_numbers(100, is_ordered=True), Link.LOGIT
    parameters = (Parameter("cutpoints", Link.CUTPOINTS, priors.Normal(scale=5.0), has_units=True),)
    effect = "the log odds of a higher class"
    legend = "A cutpoint, minus the sum of the effects, is the log odds of the classes below it."

    def kernel(self, eta: Tensor, y: Tensor, *params: Tensor) -> Tensor:
        below, above = _ends(y, *params)
        return -softplus(below - eta) - softplus(eta - above)

    def normaliser(self, y: Tensor, *params: Tensor) -> Tensor:
        below, above = _ends(y, *params)
        return (-(below - above).expm1()).log()

    def slope(self, eta: Tensor, y: Tensor, *params: Tensor) -> Tensor:
        below, above = _ends(y, *params)
        return (below - eta).sigmoid() - (eta - above).sigmoid()

    def information(self, eta: Tensor, y: Tensor, *params: Tensor) -> Information:
        below, above = _ends(y, *params)
        return Information(logistic_density(below - eta) + logistic_density(eta - above))

    def mean(self, eta: Tensor, *params: Tensor) -> Tensor:
        return (_padded(*params) - eta).sigmoid().diff(dim=1)

    def simulate(self, random: np.random.Generator, size: Size, eta: Array, *given: Array) -> Array:
        return 1.0 * (special.expit(given[0] - eta) < random.random(size)).sum(1, keepdims=True)

    def start(self, y: Tensor, shares: Tensor) -> tuple[Tensor, ...]:
        classes = max(int(y.max()) + 1, 2)
        seen = y.new_full((classes,), 0.5 / len(y)).index_add(0, y.long(), shares)
        return ((seen.cumsum(0)[:-1] / seen.sum()).logit(),)


def _ends(y: Tensor, cutpoints: Tensor) -> tuple[Tensor, Tensor]:
    """Return the cutpoints on either side of each row's class."""
    padded, index = _padded(cutpoints)[:, None], y.long().expand(-1, 1, cutpoints.shape[1])
    return padded[:-1].gather(0, index), padded[1:].gather(0, index)


def _padded(cutpoints: Tensor) -> Tensor:
    far = torch.full_like(cutpoints[:1], _FAR)
    return torch.cat([-far, cutpoints, far])


FAMILY = Ordinal()
