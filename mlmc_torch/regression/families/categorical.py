"""Classes in no order."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from mlmc_torch.regression.families.base import Array, Family, Information, Size, class_numbers
from mlmc_torch.regression.parameters import Link


class Softmax(Family):
    """P(y = k) is in proportion to exp ηₖ. The likelihood does not see a shift of all the ηₖ."""

    name, support, link = "categorical", class_numbers(math.inf, is_ordered=False), Link.LOGIT
    effect, is_concave = "log odds", True

    def outputs(self, classes: int) -> tuple[int, ...]:
        return (classes,)

    def kernel(self, eta: Tensor, y: Tensor, *params: Tensor) -> Tensor:
        eta = _from_top(eta)
        own = eta.gather(1, y.long().expand(-1, 1, eta.shape[2]))
        return own - eta.exp().sum(1, keepdim=True).log()

    def slope(self, eta: Tensor, y: Tensor, *params: Tensor) -> Tensor:
        return self.kernel_and_slope_(eta.clone(), y, with_kernel=False)[0]

    def kernel_and_slope_(self, eta: Tensor, y: Tensor, with_kernel: bool) -> list[Tensor]:
        # torch's softmax is several times slower along a short middle axis.
        index, eta = y.long(), eta.sub_(eta.amax(1, keepdim=True))
        own = [eta.gather(1, index.expand(-1, 1, eta.shape[2]))] if with_kernel else []
        sums = eta.exp_().sum(1, keepdim=True)
        kernel = [x.sub_(sums.log()) for x in own]
        chosen = torch.zeros_like(eta[..., : y.shape[2]]).scatter_(1, index, 1.0)
        return [*kernel, eta.mul_(sums.reciprocal_().neg_()).add_(chosen)]

    def information(self, eta: Tensor, y: Tensor, *params: Tensor) -> Information:
        chances = self.mean(eta)[:, -eta.shape[1] :]
        return Information(chances, chances)

    def mean(self, eta: Tensor, *params: Tensor) -> Tensor:
        odds = _from_top(eta).exp()
        return odds / odds.sum(1, keepdim=True)

    def simulate(self, random: np.random.Generator, size: Size, eta: Array, *given: Array) -> Array:
        below = self.mean(torch.from_numpy(eta)).numpy().cumsum(1)[:, :-1]
        return 1.0 * (below < random.random(size)).sum(1, keepdims=True)


class Categorical(Softmax):
    """Each class but the first has an η, which is its log odds against the first."""

    def outputs(self, classes: int) -> tuple[int, ...]:
        return (classes - 1,)

    def kernel(self, eta: Tensor, y: Tensor, *params: Tensor) -> Tensor:
        return super().kernel(_with_first(eta), y)

    def kernel_and_slope_(self, eta: Tensor, y: Tensor, with_kernel: bool) -> list[Tensor]:
        *kernel, slope = super().kernel_and_slope_(_with_first(eta), y, with_kernel)
        return [*kernel, slope[:, 1:]]

    def mean(self, eta: Tensor, *params: Tensor) -> Tensor:
        return super().mean(_with_first(eta))


def _from_top(eta: Tensor) -> Tensor:
    return eta - eta.detach().amax(1, keepdim=True)


def _with_first(eta: Tensor) -> Tensor:
    return pad(eta, (0, 0, 1, 0))


FAMILY = Categorical()
