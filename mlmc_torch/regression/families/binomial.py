"""Successes among trials."""

import numpy as np
import torch
from scipy import special
from torch import Tensor

from mlmc_torch.regression.families.base import COUNTS, Array, Size
from mlmc_torch.regression.families.bernoulli import Bernoulli


class Binomial(Bernoulli):
    """Each trial is `Bernoulli`, and so a row counts as its trials at their share of successes."""

    name, support, has_trials = "binomial", COUNTS, True
    remedy = "Consider a group term with a group for each row."

    def working(self, y: Tensor, *trials: Tensor) -> Tensor:
        return torch.where(y == 0, 0, y / trials[0])

    def constant(self, y: Tensor, *trials: Tensor) -> Tensor | float:
        (n,) = trials
        return (n + 1).lgamma() - (y + 1).lgamma() - (n - y + 1).lgamma()

    def simulate(self, random: np.random.Generator, size: Size, eta: Array, *given: Array) -> Array:
        return 1.0 * random.binomial(given[0].astype(np.int64), special.expit(eta))


FAMILY = Binomial()
