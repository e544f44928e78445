"""Counts that vary more than Poisson's."""

import numpy as np
from torch import Tensor
from torch.nn.functional import softplus

from mlmc_torch.regression import priors
from mlmc_torch.regression.families.base import (
    COUNTS,
    Array,
    Family,
    Information,
    Size,
    logistic_density,
)
from mlmc_torch.regression.families.poisson import Poisson, counts
from mlmc_torch.regression.parameters import Link, Parameter, Params

# Nearly Poisson counts need a prior with a light tail. Its mean follows that of y, with a floor.
_SHAPE = Parameter("shape", Link.LOG, priors.Gamma(0.5), quieter=3)
_MULTIPLE, _FLOOR = 10.0, 100.0


class NegativeBinomial(Family):
    """Counts of mean μ = exp η and variance μ + μ² / shape."""

    name, support, link, parameters = "negative_binomial", COUNTS, Link.LOG, (_SHAPE,)
    effect, legend = Poisson.effect, "A count of mean m has the variance m + m^2 / shape."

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

    def information(self, eta: Tensor, y: Tensor, *params: Tensor) -> Information:
        (shape,) = params
        return Information((y + shape) * logistic_density(eta - shape.log()))

    def mean(self, eta: Tensor, *params: Tensor) -> Tensor:
        return eta.exp()

    def simulate(self, random: np.random.Generator, size: Size, eta: Array, *given: Array) -> Array:
        (shape,) = given
        return counts(random, np.exp(eta) * random.gamma(shape, 1 / shape, size))

    def guess(self, y: Tensor) -> Tensor:
        return (y + 0.5).log()

    def start(self, y: Tensor, shares: Tensor) -> tuple[Tensor, ...]:
        return (y.new_tensor(2.0),)

    def prior_scales(self, y: Tensor, shares: Tensor) -> Params:
        return {_SHAPE.name: (_MULTIPLE * shares @ y).clamp_min(_FLOOR)}


FAMILY = NegativeBinomial()
