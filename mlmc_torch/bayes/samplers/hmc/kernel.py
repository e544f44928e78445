"""One transition of Hamiltonian Monte Carlo, for a batch of chains in whitened coordinates z.

With a fresh momentum p ~ N(0, I), each step is

    p ← p + tan(ε / 2) ∇ log π(z),   z ← z + sin(ε) p,   p ← p + tan(ε / 2) ∇ log π(z).

This is a leapfrog step, adjusted so that it turns a standard normal by the angle ε with no error.
The step is then limited by the distance from that Gaussian, and far less by the dimension.

The end is accepted with probability min(1, exp(−ΔH)), where H = ‖p‖² / 2 − log π(z). That is
exact for any force in place of the gradient, so one that is NaN is taken as 0.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import torch
from torch import Generator, Tensor

from mlmc_torch.bayes.density.base import LogDensity
from mlmc_torch.bayes.transforms.affine import Reference
from mlmc_torch.runtime.deadline import check_deadline
from mlmc_torch.runtime.streams import normal

MAX_STEPS = 256
# This share of transitions takes a step of down to 2^−deepest, which enters narrow regions.
_SHORTENED, _DEEPEST = 0.125, 4.0
# A step this much shorter than the tuned one should be stable everywhere.
_SHORT = 0.25
_DIVERGENT_ENERGY = 1000.0
_GOLDEN = (math.sqrt(5) - 1) / 2
_HUGE_FORCE = 1e15


class State(NamedTuple):
    """Positions ``(n, d)``, their log density ``(n,)`` in float64, and its gradient in z."""

    z: Tensor
    value: Tensor
    gradient: Tensor

    def take(self, chains: Tensor | slice) -> "State":
        """Return the state of these chains."""
        return State(*(part[chains] for part in self))


class Facts(NamedTuple):
    """What happened to each chain in one transition, all ``(n,)``.

    Attributes:
        energy_error: ΔH, infinite where the density is undefined.
        diverged: Whether the integrator became unstable.
        walled: Whether a stable trajectory ended where the density is 0 or undefined.
        short: Whether the step was much shorter than the tuned one.
    """

    energy_error: Tensor
    accepted: Tensor
    diverged: Tensor
    walled: Tensor
    short: Tensor


Batch = TypeVar("Batch", State, Facts)


def joined(parts: Sequence[Batch]) -> Batch:
    """Return the states or facts as one batch."""
    return type(parts[0])(*map(torch.cat, zip(*parts, strict=True)))


@dataclass(frozen=True)
class Kernel:
    """Trajectories of about ``steps`` steps of ``step_size``, whitened by ``reference``."""

    density: LogDensity
    reference: Reference
    step_size: float = 1.0
    steps: int = 1

    def at(self, z: Tensor) -> State:
        """Return the state at positions ``z``."""
        check_deadline()
        value, slope = self.density.value_and_gradient(self.reference(z))
        return State(z, value, self._force(slope))

    def with_step(self, step_size: float) -> "Kernel":
        """Change the step, and keep the trajectories' time."""
        steps = round(self.steps * self.step_size / step_size)
        return replace(self, step_size=step_size, steps=min(max(steps, 1), MAX_STEPS))

    def length(self, number: int) -> int:
        """Return the steps of transition ``number``. They vary, so that no orbit can resonate."""
        return max(1, int(self.steps * (0.5 + number * _GOLDEN % 1) + 0.5))

    def step_sizes(self, like: Tensor, generator: Generator) -> Tensor:
        """Draw a step for each chain of ``like``, ``(n, 1)``: near `step_size`, or far shorter."""
        u = torch.rand(len(like), 1, dtype=like.dtype, device=like.device, generator=generator)
        rare = torch.exp2((u / _SHORTENED - 1) * _DEEPEST)
        return self.step_size * torch.minimum(rare, 0.8 + 0.2 * u)

    def transition(
        self, state: State, steps: int, generator: Generator, sizes: Tensor | None = None
    ) -> tuple[State, Facts]:
        """Move every chain once.

        Given ``sizes``, the steps are plain leapfrog ones, which suit chains far from the mass.
        """
        if sizes is None:
            drift, kick = _turning(sizes := self.step_sizes(state.z, generator))
        else:
            drift, kick = sizes, sizes / 2
        momentum = normal(state.z.shape, state.z, generator)
        z, p = state.z, momentum.addcmul(state.gradient, kick)
        for _ in range(steps - 1):
            check_deadline()
            z = z.addcmul(p, drift)
            p.addcmul_(self._force(self.density.gradient(self.reference(z))), kick, value=2)
        end = self.at(z.addcmul(p, drift))
        p.addcmul_(end.gradient, kick)
        return self.decide(state, end, kinetic_gain(momentum, p), sizes, generator)

    def run(
        self, state: State, numbers: range, generator: Generator
    ) -> tuple[list[State], list[Facts]]:
        """Take the transitions of these ``numbers``, and return the outcome of each."""
        states, records = [], []
        for number in numbers:
            state, facts = self.transition(state, self.length(number), generator)
            states.append(state)
            records.append(facts)
        return states, records

    def trajectory(
        self, state: State, sizes: Tensor, generator: Generator
    ) -> Iterator[tuple[State, Tensor]]:
        """Yield each point of one endless trajectory, and the kinetic energy gained up to it."""
        p = momentum = normal(state.z.shape, state.z, generator)
        drift, kick = _turning(sizes)
        while True:
            p = p.addcmul(state.gradient, kick)
            state = self.at(state.z.addcmul(p, drift))
            p = p.addcmul(state.gradient, kick)
            yield state, kinetic_gain(momentum, p)

    def decide(
        self, start: State, end: State, gain: Tensor, sizes: Tensor, generator: Generator
    ) -> tuple[State, Facts]:
        """Accept or reject ``end``, where the kinetic energy had risen by ``gain``."""
        error = energy_error(start, end, gain)
        u = torch.rand(len(error), dtype=error.dtype, device=error.device, generator=generator)
        accepted = u.log_() < -error
        walled = end.value.isinf() & (gain < _DIVERGENT_ENERGY)
        diverged = (error > _DIVERGENT_ENERGY) & ~walled
        state = State(
            torch.where(accepted[:, None], end.z, start.z),
            torch.where(accepted, end.value, start.value),
            torch.where(accepted[:, None], end.gradient, start.gradient),
        )
        short = sizes[:, 0] <= _SHORT * self.step_size
        return state, Facts(error, accepted, diverged, walled, short)

    def _force(self, slope: Tensor) -> Tensor:
        return self.reference.pull(slope.nan_to_num(0.0, _HUGE_FORCE, -_HUGE_FORCE))


def _turning(sizes: Tensor) -> tuple[Tensor, Tensor]:
    """Return a step's factors on p and on the gradient. Past a quarter turn, they just grow."""
    angles = sizes.clamp_max(math.pi / 2)
    return angles.sin() * (sizes / angles), (angles / 2).tan() * (sizes / angles)


def kinetic_gain(before: Tensor, after: Tensor) -> Tensor:
    """Return the rise in ‖p‖² / 2, in float64."""
    return ((after - before) * (after + before)).sum(1, dtype=torch.float64) / 2


def energy_error(start: State, end: State, gain: Tensor) -> Tensor:
    """Return ΔH, or +∞ where it is not finite. A pole of the density is as bad as a wall."""
    return (gain + start.value - end.value).nan_to_num_(math.inf, math.inf, math.inf)
