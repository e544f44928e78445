"""The pilot of an invariant measure: a stable step, and how fast paths forget their start."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import torch
from torch import Generator, Tensor

from mlmc_torch.runtime.errors import DivergenceError
from mlmc_torch.sde.adaptive.rule import StateAdaptiveEuler
from mlmc_torch.sde.adaptive.walk import Member
from mlmc_torch.sde.derivatives import scatter_like
from mlmc_torch.sde.levels.stability import Stiffness, Trials
from mlmc_torch.sde.model import PathModel
from mlmc_torch.stepping.contraction import (
    JITTER_HALVINGS,
    MERGED,
    Contraction,
    follow_pairs,
    past_jitter,
)
from mlmc_torch.stepping.coupled import advance, advance_twins

# (batches of states, steps) -> the batches that much later
Move: TypeAlias = Callable[[Any, int], Any]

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
_RULE_ATTEMPTS, _RULE_PATIENCE = 16, 2**12
# The longest step is at most this many of a rule's typical ones.
_SLACK = 4.0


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
        stiffness, record = Stiffness(**plain["stiffness"]), Contraction(**plain["contraction"])
        return cls(**plain | {"stiffness": stiffness, "contraction": record})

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
        states, move = found.states, self._mover(step_size, found.stiffness)
        stretch = _FURTHEST_SCOUT ** scatter_like(states[:, :1])
        scouts = torch.lerp(states.mean(0).expand_as(states), states, stretch)
        scouts[::8] = -states[::8]
        scale = found.scale[: -states.shape[1]]

        def share_apart(first: Tensor, second: Tensor) -> float:
            x, y = map(self.model.observe_flat, (first, second))
            # A scout that left the domain or outran the step is NaN, and tells nothing.
            gaps = ((x - y).abs() / scale).amax(1)
            return float(((gaps > 0.5) & gaps.isfinite()).double().mean())

        steps = math.ceil(found.contraction.times[-1] / (step_size / 2))
        stride, limits = 1 + steps // 4, self._limits(8 * steps, math.inf)
        pair = scouts, states
        # A bounded drift brings far scouts back slowly, so the wait goes on while some do.
        for _ in range(_SCOUTING_ROUNDS):
            record, pair = follow_pairs(move, step_size / 2, pair, share_apart, stride, *limits)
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
        move, start = self._mover(step_size, stiffness), self.trials.start
        older = self.model.start(len(start), self.generator) if older is None else older
        (states,), age = move((older,), _FIRST_STEPS), _FIRST_STEPS * step_size / 2
        limits = self._limits(_STABILISED_PATIENCE if self.stabilised else _PATIENCE, patience)
        for _ in range(_AGEING_ROUNDS):
            scale = self._scale(states)
            contraction, (younger, states) = follow_pairs(
                move, step_size / 2, (start, states), partial(self._distance, scale), 2, *limits
            )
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

    def _features(self, x: Tensor) -> Tensor:
        # The state counts too, since it may differ in ways that have yet to reach the quantity.
        return torch.cat([self.model.observe_flat(x), x], dim=1).double()

    def _scale(self, older: Tensor) -> Tensor:
        """Return `Equilibrium.scale`, if ``older`` are in equilibrium."""
        values = self._features(older)
        centre = values.mean(0)
        travelled = (centre - self._features(self.trials.start).mean(0)).abs().nan_to_num(0.0, 0.0)
        floor = 1e-6 * travelled + 1e4 * torch.finfo(older.dtype).eps * centre.abs()
        scale = torch.maximum(values.std(0), floor)
        return scale.masked_fill(scale == 0, 1.0)

    def _distance(self, scale: Tensor, younger: Tensor, older: Tensor) -> float:
        gaps = (self._features(younger) - self._features(older)).abs()
        if torch.equal(younger, self.trials.start):
            gaps = gaps.nan_to_num(0.0, 0.0)  # The quantity may be singular at the start.
        gap = float((gaps.mean(0) / scale).max())
        return gap if gap < _EXPLODED else math.inf

    def _mover(self, step_size: float, stiffness: Stiffness) -> Move:
        """Return what moves one batch, or two on the same noise, by half steps."""
        scheme = self.model.integrator.bind(self.model.dynamics, step_size / 2, stiffness.bound)

        def move(batches: tuple[Tensor, ...], steps: int) -> list[Tensor]:
            self.trials.cost += sum(map(len, batches)) * steps * scheme.cost
            first, *twin = map(scheme.enter, batches)
            if not twin:
                return [scheme.leave(advance(scheme, first, steps, self.generator))]
            ends = advance_twins((scheme, scheme), (first, twin[0]), steps, self.generator)
            return [scheme.leave(end) for end in ends]

        return move

    def _limits(self, max_steps: float, patience: float) -> tuple[float, float]:
        """Return the arguments of these names for `follow_pairs`."""
        return max_steps, patience


class RulePilot(EquilibriumPilot):
    """For paths that follow a step rule. The step size only caps its steps, and counts the time.

    Twins take the shorter of their two steps. On meshes of their own they would stay apart by the
    error of the scheme, which says nothing of their memory.
    """

    def __init__(
        self, model: PathModel, integrator: StateAdaptiveEuler, generator: Generator
    ) -> None:
        super().__init__(model, generator)
        self.walker = replace(integrator.walker(model.dynamics, 1.0), together=True)

    def run(self) -> Equilibrium:
        """Find a cap that suits the equilibrium, and measure the contraction under it."""
        x = self.trials.start
        step_size, stiffness = self._cap(x)
        for _ in range(_RULE_ATTEMPTS):
            (moved,) = self._mover(step_size, stiffness)((x,), _FIRST_STEPS)
            if not moved.isfinite().all():
                step_size /= 4
                continue
            x, tried = moved, step_size
            step_size, stiffness = self._cap(x)
            if tried / 2 < step_size < 2 * tried:
                break
        found = self._attempt(step_size, stiffness)
        if found is None:
            raise self._explosion(step_size)
        return self._past_jitter(found)

    def has_other_basin(self, found: Equilibrium) -> bool:
        """Send out scouts, some of which may start where the rule fails, or lets them explode."""
        self.walker = replace(self.walker, forgiving=True)
        return super().has_other_basin(found)

    def stable_step(self, found: Equilibrium) -> float:
        """Allow any cap, since stability is the rule's to provide."""
        return math.inf

    def _cap(self, x: Tensor) -> tuple[float, Stiffness]:
        stiffness = self.trials.stiffness((0.0, x))
        # A rule that fails here is reported by the first step.
        typical = float(self.walker.rule(x.new_zeros(len(x)), x).median())
        ruled = _SLACK * typical if 0 < typical < math.inf else math.inf
        resolving = self._resolving_step(Stiffness(stiffness.typical, stiffness.typical), ruled)
        step_size = min(ruled, resolving)
        return step_size if math.isfinite(step_size) else 1.0, stiffness

    def _mover(self, step_size: float, stiffness: Stiffness) -> Move:
        walker = replace(self.walker, longest=step_size)

        def move(batches: tuple[Tensor, ...], steps: int) -> Tensor:
            members = [Member(x, 0.5) for x in batches]
            moved, cost, _ = walker.walk(members, (0.0, steps * step_size / 2), self.generator)
            self.trials.cost += cost
            return moved

        return move

    def _limits(self, max_steps: float, patience: float) -> tuple[float, float]:
        return min(max_steps, _RULE_PATIENCE if math.isinf(patience) else 2 * patience), math.inf
