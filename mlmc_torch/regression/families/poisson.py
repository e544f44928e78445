"""Counts whose variance is their mean."""

import numpy as np
from torch import Tensor

from mlmc_torch.regression.families.base import COUNTS, Array, Canonical, Size
from mlmc_torch.regression.parameters import Link

# NumPy's Poisson generator takes rates up to about 9e18.
_LARGEST_RATE = 1e18


class Poisson(Canonical):
    """Counts of mean exp η."""

    name, support, link = "poisson", COUNTS, Link.LOG
    effect, remedy = "the log of the expected count", "Consider the negative_binomial family."

    def kernel(self, eta: Tensor, y: Tensor, *params: Tensor) -> Tensor:
        """Return y η − exp η less its `peak`, so that large counts do not cancel."""
        size = y.clamp_min(1)
        excess = eta - size.log()
        return y * excess - size * excess.expm1()

    def constant(self, y: Tensor, *trials: Tensor) -> Tensor | float:
        return self.peak(y) - (y + 1).lgamma()

    @staticmethod
    def peak(y: Tensor) -> Tensor:
        """Return y η − exp η where exp η is y, or 1 if that is more."""
        size = y.clamp_min(1)
        return y * size.log() - size

    def mean(self, eta: Tensor, *params: Tensor) -> Tensor:
        return eta.exp()

    def variance(self, mean: Tensor) -> Tensor:
        return mean

    def simulate(self, random: np.random.Generator, size: Size, eta: Array, *given: Array) -> Array:
        return counts(random, np.exp(eta))

    def guess(self, y: Tensor) -> Tensor:
        return (y + 0.5).log()

    def absorbed(self, y: Array, weights: Array, offset: Array) -> tuple[Array, Array]:
        """A count with an exposure has the likelihood of its rate, weighted by the exposure."""
        return y * np.exp(-offset), weights * np.exp(offset)


def counts(random: np.random.Generator, rates: Array) -> Array:
    """Return a Poisson count at each rate."""
    return 1.0 * random.poisson(rates.clip(max=_LARGEST_RATE))


FAMILY = Poisson()
