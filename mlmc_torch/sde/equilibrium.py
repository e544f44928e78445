"""The pilot of an invariant measure: a stable step, and how fast paths forget their start."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Generator, Tensor

from mlmc_torch.runtime.errors import DivergenceError
from mlmc_torch.sde.derivatives import scatter_like
from mlmc_torch.sde.integrators.base import Scheme
from mlmc_torch.sde.model import PathModel
from mlmc_torch.sde.stability import Stiffness, Trials
from mlmc_torch.stepping.contraction import (
    JITTER_HALVINGS,
    MERGED,
    Contraction,
    follow_pairs,
    past_jitter,
)
from mlmc_torch.stepping.coupled import advance, advance_twins

# Level 0 steps by this share of the typical time scale. The pilot takes half such steps.
_STEP_SHARE = 0.5
_FIRST_STEPS = 32
_PATIENCE, _STABILISED_PATIENCE = 2**15, 2**9
_ATTEMPTS, _AGEING_ROUNDS = 10, 4
# Pairs this many standard deviations apart have exploded.
_EXPLODED = 1e12
# An integrator whose stability limit is above this can step over the fast time scales.
_STABILISED = 100.0
_FURTHEST_SCOUT = 32.0
# Pairs that stall are raced again at a step this much shorter, a few times at most. The step alone
# may be what holds them apart if in the end all are within this many standard deviations.
_SHORTER, _RERUNS, _JITTER = 2**JITTER_HALVINGS, 5, 0.5
_SCOUTING_ROUNDS = 4


@dataclass(frozen=True)
class Equilibrium:
    """What the pilot found.

    Attributes:
        step_size: A good step for level 0.
        stiffness: The rates at the start and in equilibrium.
        contraction: How paths from the start approach paths in equilibrium.
        states: The latter, ``(B, d)``.
        scale: The unit of distance of the quantity's components, and then of the state's.
        gaps: How far apart the pairs ended, ``(B, d)``.
        jitters: Whether ``step_size`` itself keeps pairs apart.
    """

    step_size: float
    stiffness: Stiffness
    contraction: Contraction
    states: Tensor
    scale: Tensor
    gaps: Tensor
    jitters: bool = False

    @classmethod
    def of(cls, plain: dict[str, Any]) -> "Equilibrium":
        """Undo ``asdict``."""
        stiffness, contraction = (
            Stiffness(**plain["stiffness"]),
            Contraction(**plain["contraction"]),
        )
        return cls(**plain | {"stiffness": stiffness, "contraction": contraction})

    def mean_gap(self, unit: Tensor) -> float:
        """Return the mean of `gaps` in the worst coordinate, in units ``(d,)``."""
        return float((self.gaps.mean(0) / unit).max())


class EquilibriumPilot:
    """Runs paths from the start beside older paths, on the same noise."""

    def __init__(self, model: PathModel, generator: Generator) -> None:
        self.model, self.generator, self.trials = model, generator, Trials(model, generator)
        self.stabilised = model.integrator.stability_limit > _STABILISED

    def run(self) -> Equilibrium:
        """Adjust the step until it suits the equilibrium that it finds."""
        trials, probe = self.trials, self.model.dynamics.probe
        stiffness = trials.stiffness((0.0, trials.start), (0.0, probe.nearby))
        span = _FIRST_STEPS * self._resolving_step(stiffness, otherwise=1.0)
        # Where the drift is flat at the start, that is far too long, and costly to subdivide.
        for _ in range(_ATTEMPTS):
            if trials.run(span / _FIRST_STEPS, _FIRST_STEPS, stiffness.bound) is not None:
                break
            span /= 4
        steps, stiffness = trials.settle(span, _FIRST_STEPS, cautious=True)
        step_size, found, failures = span / steps, None, 0
        for _ in range(_ATTEMPTS):
            attempt = self._attempt(step_size, stiffness)
            if attempt is None:
                failures += 1
                if found is not None or failures > 3:
                    break
                step_size /= 4
                continue
            found, stiffness = attempt, attempt.stiffness
            better = self._better_step(found)
            if better > 0.8 * step_size and (failures or better < 2.5 * step_size):
                break
            step_size = better
        if found is None:
            raise self._explosion(step_size)
        return self._past_jitter(found)

    def stable_step(self, found: Equilibrium) -> float:
        """Return the longest step that a user may ask for."""
        return self.trials.stable_step(found.stiffness.largest)

    def has_other_basin(self, found: Equilibrium) -> bool:
        """Whether paths that start far away settle somewhere else, as in a second deep well."""
        step_size = found.step_size / (_SHORTER if found.jitters else 1)
        states, scheme = found.states, self._scheme(step_size, found.stiffness)
        stretch = _FURTHEST_SCOUT ** scatter_like(states[:, :1])
        scouts = torch.lerp(states.mean(0).expand_as(states), states, stretch)
        scouts[::8] = -states[::8]
        scale = found.scale[: -states.shape[1]]

        def share_apart(first: object, second: object) -> float:
            x, y = (self.model.observe_flat(scheme.leave(state)) for state in (first, second))
            # A scout that left the domain or outran the step is NaN, and tells nothing.
            gaps = ((x - y).abs() / scale).amax(1)
            return float(((gaps > 0.5) & gaps.isfinite()).double().mean())

        steps = math.ceil(found.contraction.times[-1] / scheme.step_size)
        pair = scouts, states
        # A bounded drift brings far scouts back slowly, so the wait goes on while some do.
        for _ in range(_SCOUTING_ROUNDS):
            record, pair = self._follow(scheme, pair, share_apart, 1 + steps // 4, 8 * steps)
            if not 0.02 < record.distances[-1] < 0.8 * record.distances[0]:
                break
        return record.distances[-1] > 0.02

    def _explosion(self, step_size: float) -> DivergenceError:
        return DivergenceError(
            f"On level 0, paths grow without bound or are not finite at every step size down "
            f"to {step_size:.3g}, so the equation may not be ergodic: for a fixed time, use "
            f"FiniteHorizon. {self.model.integrator.advice}"
        )

    def _past_jitter(self, found: Equilibrium) -> Equilibrium:
        """Look past a distance between pairs that shrinks with the step."""
        latest, unit = found, found.scale[-found.states.shape[1] :]
        for _ in range(_RERUNS):
            record, step_size = latest.contraction, latest.step_size / _SHORTER
            if record.distances[-1] <= MERGED:
                break
            # Pairs have as many steps again as took them to the last plateau, and some to spare.
            needed = 2 * record.above_plateau().times[-1] / step_size
            patience = min(max(2 * needed, _FIRST_STEPS**2), _PATIENCE / 4)
            finer = self._attempt(step_size, found.stiffness, patience, latest.states)
            if finer is None:
                break
            cut = past_jitter(finer.contraction, finer.mean_gap(unit), latest.mean_gap(unit))
            if cut is None:
                break
            latest, record = finer, cut
            if record.contracts and (finer.gaps < _JITTER * finer.states.std(0)).all():
                resolving = _STEP_SHARE / (4 * record.rate) if record.rate else math.inf
                step_size = min(found.step_size, resolving)
                return replace(finer, step_size=step_size, contraction=record, jitters=True)
        return found

    def _resolving_step(self, stiffness: Stiffness, otherwise: float) -> float:
        """Return a step that is stable, and follows the motion at a typical state."""
        mechanics = self.model.dynamics.mechanics
        rate = max(
            stiffness.typical or stiffness.largest, mechanics.friction / 2 if mechanics else 0
        )
        step_size = _STEP_SHARE / rate if rate else otherwise
        return min(step_size, self.trials.stable_step(stiffness.bound))

    def _better_step(self, found: Equilibrium) -> float:
        contraction, step_size = found.contraction, found.step_size
        stable = self.trials.stable_step(found.stiffness.bound)
        if not contraction.contracts:
            # Only longer steps can tell a slow equation from one that never mixes.
            return min(8 * step_size, stable) if self.stabilised else step_size
        slowest = _STEP_SHARE / contraction.rate if contraction.rate else step_size
        if self.stabilised:
            return min(slowest, stable)
        return min(2 * slowest, self._resolving_step(found.stiffness, otherwise=slowest / 4))

    def _attempt(
        self,
        step_size: float,
        stiffness: Stiffness,
        patience: float = math.inf,
        older: Tensor | None = None,
    ) -> Equilibrium | None:
        """Measure the contraction, again until the older paths began it in equilibrium."""
        scheme, start = self._scheme(step_size, stiffness), self.trials.start
        older = self.model.start(len(start), self.generator) if older is None else older
        states, age = self._advance(scheme, older, _FIRST_STEPS), _FIRST_STEPS * scheme.step_size
        for _ in range(_AGEING_ROUNDS):
            contraction, (younger, states), scale = self._race(scheme, states, patience)
            if not math.isfinite(contraction.distances[-1]):
                return None
            if not contraction.contracts or age >= contraction.time_to(0.05):
                break
            age += contraction.times[-1]
        settled, initial = (self.trials.stiffness((0.0, x)) for x in (states, start))
        stiffness = Stiffness(settled.typical, max(settled.largest, initial.largest))
        return Equilibrium(
            step_size, stiffness, contraction, states, scale, (younger - states).abs()
        )

    def _race(
        self, scheme: Scheme, older: Tensor, patience: float
    ) -> tuple[Contraction, tuple[Tensor, Tensor], Tensor]:
        """Follow paths from the start until they join ``older``. Return where both end, too."""
        start = self.trials.start
        # The state counts too, since it may differ in ways that have yet to reach the quantity.
        values = self._features(older)
        centre = values.mean(0)
        travelled = (centre - self._features(start).mean(0)).abs().nan_to_num(0.0, 0.0)
        floor = 1e-6 * travelled + 1e4 * torch.finfo(older.dtype).eps * centre.abs()
        scale = torch.maximum(values.std(0), floor)
        scale = scale.masked_fill(scale == 0, 1.0)

        def distance(first: object, second: object) -> float:
            x, y = scheme.leave(first), scheme.leave(second)
            gaps = (self._features(x) - self._features(y)).abs()
            if torch.equal(x, start):
                gaps = gaps.nan_to_num(0.0, 0.0)  # The quantity may be singular at the start.
            gap = float((gaps.mean(0) / scale).max())
            return gap if gap < _EXPLODED else math.inf

        most = _STABILISED_PATIENCE if self.stabilised else _PATIENCE
        return *self._follow(scheme, (start, older), distance, 2, most, patience), scale

    def _advance(self, scheme: Scheme, x: Tensor, steps: int) -> Tensor:
        self._charge(scheme, steps * scheme.step_size)
        return scheme.leave(advance(scheme, scheme.enter(x), steps, self.generator))

    def _follow(
        self,
        scheme: Scheme,
        pair: tuple[Tensor, Tensor],
        distance: Callable[[Any, Any], float],
        stride: int,
        max_steps: int,
        patience: float = math.inf,
    ) -> tuple[Contraction, tuple[Tensor, Tensor]]:
        """Run `follow_pairs` on a pair of batches, and return their final states."""
        move = partial(advance_twins, (scheme, scheme), generator=self.generator)
        states = scheme.enter(pair[0]), scheme.enter(pair[1])
        record, (first, second) = follow_pairs(
            move, scheme.step_size, states, distance, stride, max_steps, patience
        )
        self._charge(scheme, 2 * record.times[-1])
        return record, (scheme.leave(first), scheme.leave(second))

    def _features(self, x: Tensor) -> Tensor:
        return torch.cat([self.model.observe_flat(x), x], dim=1).double()

    def _scheme(self, step_size: float, stiffness: Stiffness) -> Scheme:
        return self.model.integrator.bind(self.model.dynamics, step_size / 2, stiffness.bound)

    def _charge(self, scheme: Scheme, time: float) -> None:
        self.trials.cost += len(self.trials.start) * time / scheme.step_size * scheme.cost
