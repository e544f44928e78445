"""What a path does between two steps, where it is taken for a Brownian bridge."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mlmc_torch.sde.paths.functionals import Functional, Maximum, Minimum, Survival


class Bridge(NamedTuple):
    """One number's course over a step: its ends, and the variance that its noise adds, ``(B,)``."""

    start: Tensor
    end: Tensor
    variance: Tensor

    def halves(self, bulge: Tensor) -> tuple["Bridge", "Bridge"]:
        """Cut the bridge at a midpoint that lies ``bulge`` above the straight line."""
        middle, variance = torch.lerp(self.start, self.end, 0.5).add_(bulge), self.variance / 2
        return Bridge(self.start, middle, variance), Bridge(middle, self.end, variance)

    def clearance(self, below: Tensor, above: Tensor) -> Tensor:
        """Return −½ log of the chance to touch a level that the ends clear by these distances."""
        tiny = torch.finfo(self.variance.dtype).tiny
        return below.relu().mul_(above.relu()).div_(self.variance.clamp(min=tiny))


class Extreme(NamedTuple):
    """Keeps the lowest (``sign`` 1) or highest (−1) value, drawing each bridge's from its law."""

    name: str
    functional: Functional
    sign: int

    def start(self, value: Tensor) -> Tensor:
        """Return the first record."""
        return value

    def update(self, running: Tensor, bridge: Bridge, normal: Tensor | None) -> Tensor:
        """Invert the extreme's distribution function at the uniform that ``normal`` stands for."""
        assert normal is not None
        log_uniform = (normal * math.sqrt(0.5)).erfc_().mul_(0.5).log_()
        rise = bridge.end - bridge.start
        reach = rise.square().addcmul_(bridge.variance, log_uniform, value=-2).sqrt_()
        extreme = torch.add(bridge.start, rise.sub_(reach, alpha=self.sign), alpha=0.5)
        return torch.minimum(running, extreme) if self.sign > 0 else torch.maximum(running, extreme)

    def indifference(self, running: Tensor, bridge: Bridge) -> Tensor:
        """Return how little the inside of ``bridge`` matters: its clearance of the record."""
        return bridge.clearance(*(self.sign * (end - running) for end in bridge[:2]))


class Barrier(NamedTuple):
    """Keeps the chance that no bridge has fallen (``sign`` 1) or risen (−1) to ``level``."""

    name: str
    functional: Functional
    sign: int
    level: float

    def start(self, value: Tensor) -> Tensor:
        """Return certainty. The first bridge sees a start beyond the barrier."""
        return torch.ones_like(value)

    def update(self, running: Tensor, bridge: Bridge, normal: Tensor | None) -> Tensor:
        """Multiply by the probability that this bridge stays clear."""
        return self._clearance(bridge).mul_(-2).expm1_().mul_(running).neg_()

    def indifference(self, running: Tensor, bridge: Bridge) -> Tensor:
        """Return the clearance of the barrier, or infinity for a path that is surely out."""
        clearance = self._clearance(bridge)
        return clearance.masked_fill_(clearance * running == 0, math.inf)

    def _clearance(self, bridge: Bridge) -> Tensor:
        level = self.level
        return bridge.clearance(*(x - level if self.sign > 0 else level - x for x in bridge[:2]))


def watches_of(name: str, functional: Functional) -> list[Extreme | Barrier]:
    """Return what follows a functional over bridges: none for an average, two for a corridor."""
    if isinstance(functional, Survival):
        sides = ((1, float(functional.lower)), (-1, float(functional.upper)))
        return [Barrier(name, functional, *side) for side in sides if math.isfinite(side[1])]
    if isinstance(functional, Minimum | Maximum):
        return [Extreme(name, functional, 1 if isinstance(functional, Minimum) else -1)]
    return []
