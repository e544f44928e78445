"""How fast coupled paths forget their start, which bounds the bias of a finite horizon.

If X starts where a level's paths start and Y starts in equilibrium, both on the same noise, then
``|E f(X_t) − E f(Y_t)| ≤ E |f(X_t) − f(Y_t)|``. A pilot measures that distance as it shrinks.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mlmc_torch.stepping.coupled import State

# In standard deviations. Beyond this distance the decay is extrapolated.
MERGED = 2e-3
# Pairs that stay further apart than this on average have not contracted.
_APART = 5e-2
_STALLED = 0.7
# Pairs that stall are raced again with the step halved so often.
JITTER_HALVINGS = 3


@dataclass(frozen=True)
class Contraction:
    """The mean distance of coupled pairs, in standard deviations, at increasing times from 0."""

    times: tuple[float, ...]
    distances: tuple[float, ...]

    @property
    def rate(self) -> float:
        """The exponential rate of decay over the later half of the record."""
        half = (len(self.times) - 1) // 2
        logs = np.log(np.maximum(self._envelope[half:], 1e-30))
        return max(-float(np.polyfit(self.times[half:], logs, 1)[0]), 0.0)

    @property
    def contracts(self) -> bool:
        """Whether the pairs came together."""
        last = self.distances[-1]
        return last <= MERGED or (last <= _APART and self.rate * self.times[-1] > 1)

    def distance(self, time: float) -> float:
        """Bound the bias of the horizon ``time``, in standard deviations."""
        if time >= self.times[-1]:
            return self.distances[-1] * math.exp(-self.rate * (time - self.times[-1]))
        logs = np.log(np.maximum(self._envelope, 1e-30))
        return math.exp(np.interp(time, self.times, logs))

    def time_to(self, distance: float) -> float:
        """Return the first recorded time from which pairs stay within ``distance``, or the last."""
        near = np.flatnonzero(self._envelope <= distance)
        return self.times[near[0] if len(near) else -1]

    def above_plateau(self) -> "Contraction":
        """Cut off a final plateau that is known to come from the step size."""
        end = max(self.times.index(self.time_to(3 * self.distances[-1])) + 1, 3)
        return Contraction(self.times[:end], self.distances[:end])

    @property
    def _envelope(self) -> np.ndarray:
        """The largest distance still to come, which smooths out oscillation."""
        return np.maximum.accumulate(self.distances[::-1])[::-1]


def past_jitter(finer: Contraction, gap: float, gap_before: float) -> Contraction | None:
    """Return the record of a race at a shorter step, if that step shrank the pairs' final ``gap``.

    Across a jump in the drift, all pairs jitter apart by about one step. That says nothing of
    their memory, unlike a few pairs that stay far apart, or a distance that no step removes.
    """
    if not gap < gap_before / 2:
        return None
    return finer if finer.distances[-1] <= MERGED else finer.above_plateau()


def follow_pairs(
    move: Callable[[tuple[State, State], int], tuple[State, State]],
    step_size: float,
    states: tuple[State, State],
    distance: Callable[[State, State], float],
    stride: int,
    max_steps: float,
    patience: float = math.inf,
) -> tuple[Contraction, tuple[State, State]]:
    """``move`` pairs until they merge, measuring every ``stride`` steps or more.

    The stride widens as the run grows, so that the record stays short. Pairs that become
    non-finite end the run at an infinite distance. After ``patience`` steps, the run also ends
    once its second half has brought the pairs hardly any closer.
    """
    steps, times, distances = 0, [0.0], [distance(*states)]
    while len(times) < 3 or (steps < max_steps and distances[-1] > MERGED):
        leg = max(stride, steps // 8)
        states, steps = move(states, leg), steps + leg
        times.append(steps * step_size)
        distances.append(distance(*states))
        if not math.isfinite(distances[-1]):
            distances[-1] = math.inf
            break
        midway = np.interp(times[-1] / 2, times, distances)
        if steps >= patience and distances[-1] > _STALLED * midway:
            break
    return Contraction(tuple(times), tuple(distances)), states
