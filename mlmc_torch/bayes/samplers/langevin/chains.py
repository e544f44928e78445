"""Langevin chains, as steppers for the coupled time loop.

A state is ``(order, n, d)``: the position z, and for the kinetic chain its velocity. The fast
chains split the drift into −z, which they integrate exactly, and the remainder r(z) = ∇ log p + z.
Given no gradient they have r = 0, and keep the standard normal exactly.
"""

import functools
import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from mlmc_torch.bayes.samplers.langevin.couplings import Coupling
from mlmc_torch.bayes.samplers.langevin.gradients import Gradient
from mlmc_torch.runtime.streams import normal

# One step's gradient moves a coordinate by at most this many standard deviations. That keeps a
# coarse chain from exploding where the density is steep, and the limit recedes as the step shrinks.
_MAX_KICK = 6.0


class StepNoise(NamedTuple):
    """The Gaussian part of a step, with chains on its second-last axis, and the minibatches."""

    gaussian: Tensor
    rows: Tensor | None


class Chain(ABC):
    """One scheme with one step size, for a batch of chains."""

    order = 1

    def __init__(self, gradient: Gradient | None, coupling: Coupling, step_size: float) -> None:
        self.gradient, self.coupling, self.step_size = gradient, coupling, step_size
        self.kick_limit = _MAX_KICK / step_size

    @property
    def members(self) -> int:
        """How many coarse chains follow each chain of this one."""
        return self.coupling.members if self.gradient and self.gradient.batch_size else 1

    def start(self, z: Tensor, generator: Generator) -> Tensor:
        """Return the state at positions ``z``."""
        return torch.cat([z[None], normal((self.order - 1, *z.shape), z, generator)])

    def noise(self, state: Tensor, generator: Generator) -> StepNoise:
        rows = self.gradient.draw(state.shape[1], generator) if self.gradient else None
        return StepNoise(self._gaussian(state, generator), rows)

    def coarsen(self, first: StepNoise, second: StepNoise, generator: Generator) -> StepNoise:
        gaussian, gradient = self._merge(first.gaussian, second.gaussian), self.gradient
        if gradient is None or first.rows is None or second.rows is None:
            return StepNoise(gaussian, None)
        n = len(first.rows)
        rows = self.coupling(
            first.rows, second.rows, lambda: gradient.draw(n, generator), generator
        )
        return StepNoise(self.replicate(gaussian), rows)

    def replicate(self, values: Tensor) -> Tensor:
        """Copy a state or a Gaussian noise for each coarse member."""
        return values if self.members == 1 else torch.cat([values] * self.members, dim=-2)

    def step(self, time: float, state: Tensor, noise: StepNoise) -> Tensor:
        """Return the state one step on."""
        middle = self.begin_step(state, noise)
        slope = self.gradient(middle[0], noise.rows) if self.gradient else None
        return self.end_step(middle, noise, slope)

    def begin_step(self, state: Tensor, noise: StepNoise) -> Tensor:
        """Return the state at which a step needs its gradient."""
        return state

    @abstractmethod
    def end_step(self, middle: Tensor, noise: StepNoise, slope: Tensor | None) -> Tensor:
        """Finish a step, given that gradient, which is overwritten."""

    def _gaussian(self, state: Tensor, generator: Generator) -> Tensor:
        return normal(state.shape, state, generator)

    @abstractmethod
    def _merge(self, first: Tensor, second: Tensor) -> Tensor:
        """Return the Gaussian noise of one step that covers two."""

    def _remainder(self, z: Tensor, slope: Tensor) -> Tensor:
        return slope.clamp_(-self.kick_limit, self.kick_limit).add_(z)


class EulerChain(Chain):
    """z′ = z + h ∇ log p(z) + √(2h) ξ."""

    def end_step(self, middle: Tensor, noise: StepNoise, slope: Tensor | None) -> Tensor:
        assert slope is not None
        moved = middle.add(slope, alpha=self.step_size)
        return moved.add_(noise.gaussian, alpha=math.sqrt(2 * self.step_size))

    def _merge(self, first: Tensor, second: Tensor) -> Tensor:
        return (first + second) / math.sqrt(2)


class ExponentialChain(Chain):
    """z′ = a z + (1 − a) r(z) + √(1 − a²) ξ, with a = exp(−h)."""

    def end_step(self, middle: Tensor, noise: StepNoise, slope: Tensor | None) -> Tensor:
        a = math.exp(-self.step_size)
        moved = (a * middle).add_(noise.gaussian, alpha=math.sqrt(1 - a * a))
        if slope is not None:
            moved.add_(self._remainder(middle[0], slope), alpha=1 - a)
        return moved

    def _merge(self, first: Tensor, second: Tensor) -> Tensor:
        a = math.exp(-self.step_size)
        return second.add(first, alpha=a) / math.sqrt(1 + a * a)


class KineticChain(Chain):
    """dz = v dt, dv = (−z − γ v + r(z)) dt + √(2γ) dW, split as in UBU.

    Half a step of the exact linear flow, the kick v += h r(z), and the other half. The Gaussian
    noise is ``(2, 2, n, d)``: for each half step, what it adds to z and to v.
    """

    order = 2

    def __init__(
        self,
        gradient: Gradient | None,
        coupling: Coupling,
        step_size: float,
        friction: float,
        like: Tensor,
    ) -> None:
        super().__init__(gradient, coupling, step_size)
        self.half_step = _linear_flow(friction, step_size / 2)
        self._flow, self._root = like.new_tensor(self.half_step)

    def begin_step(self, state: Tensor, noise: StepNoise) -> Tensor:
        return self._drift(state, noise.gaussian[0])

    def end_step(self, middle: Tensor, noise: StepNoise, slope: Tensor | None) -> Tensor:
        if slope is not None:
            middle[1].add_(self._remainder(middle[0], slope), alpha=self.step_size)
        return self._drift(middle, noise.gaussian[1])

    def _drift(self, state: Tensor, added: Tensor) -> Tensor:
        return torch.addmm(added.flatten(1), self._flow, state.flatten(1)).view(state.shape)

    def _gaussian(self, state: Tensor, generator: Generator) -> Tensor:
        white = normal((2, *state.shape), state, generator)
        return torch.bmm(self._root.expand(2, 2, 2), white.flatten(2)).view(white.shape)

    def _merge(self, first: Tensor, second: Tensor) -> Tensor:
        return torch.stack([self._drift(*first), self._drift(*second)])


@functools.lru_cache(maxsize=256)
def _linear_flow(friction: float, time: float) -> tuple[list[list[float]], list[list[float]]]:
    """Return what ``time`` does to (z, v), and a root of the covariance that it adds."""
    drift = torch.tensor([[0, 1], [-1, -friction]], dtype=torch.float64, device="cpu")
    flow = torch.linalg.matrix_exp(drift * time)
    # The standard normal is stationary, which fixes the noise's covariance.
    root = torch.linalg.cholesky(torch.eye(2, device="cpu") - flow @ flow.T)
    return flow.tolist(), root.tolist()
