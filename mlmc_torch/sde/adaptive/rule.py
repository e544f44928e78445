"""Steps that a user's rule chooses from the state, and their levels."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import torch
from torch import Generator, Tensor

from mlmc_torch.multilevel.problem import LevelSample
from mlmc_torch.runtime.arguments import function
from mlmc_torch.sde.adaptive.rowwise import RowDynamics, rowwise, trial_rows
from mlmc_torch.sde.adaptive.walk import Clamp, Member, Walker
from mlmc_torch.sde.dynamics import Dynamics
from mlmc_torch.sde.integrators.base import AdaptiveIntegrator
from mlmc_torch.sde.levels.uniform import Levels

_TRIAL_PATHS = 64
# Levels end where a typical path takes this share of max_steps, since some take many more.
_TYPICAL_SHARE = 1 / 8
_FEWEST_LEVELS = 3


class StateAdaptiveEuler(AdaptiveIntegrator):
    """Euler steps of ``min(rule(t, x), step_size) / 2^l`` on level l.

    Fine and coarse paths each choose their own times, and share one Brownian path on the union of
    those times (Giles, 2015). For `FiniteHorizon`, `InvariantMeasure` and `solve`.

    Args:
        rule: Maps the time and states ``(B, d)`` to positive steps ``(B,)``.
        clamp: Maps the proposed states and the previous ones, both ``(B, d)``, to states in the
            equation's domain. ``Result.counts["clamped_steps"]`` says how many it changed.
        max_steps: The most steps in a path. A path that needs more raises a ``ValueError``.
    """

    remedy = (
        "The rule's steps are too long to be stable: make it return less than 1 / |∂drift/∂x|, "
        "or pass clamp= to keep the state in its domain."
    )

    def __init__(
        self,
        rule: Callable[[Tensor, Tensor], Tensor | float],
        *,
        clamp: Clamp | None = None,
        max_steps: int = 2**18,
    ) -> None:
        super().__init__(max_steps)
        function("rule", rule, "(t, x) -> (B,)")
        if clamp is not None:
            function("clamp", clamp, "(proposed, previous) -> (B, d)")
        self.rule, self.clamp = rule, clamp

    def check(self, dynamics: Dynamics) -> None:
        """Refuse a rule or a clamp that returns the wrong shape."""
        times, x = trial_rows(dynamics.probe)
        self._steps(times[0], x)
        allowed: Any = x if self.clamp is None else self.clamp(x.clone(), x)
        if getattr(allowed, "shape", None) != x.shape:
            raise ValueError(
                f"clamp must return the states, of shape (B, {x.shape[1]}), got "
                f"{getattr(allowed, 'shape', type(allowed).__name__)} for B = {len(x)}"
            )
        self.walker(dynamics, 1.0)

    def walker(self, dynamics: Dynamics, longest: float) -> Walker:
        """Bind the rule to an equation, and cap it at ``longest``."""
        rule = rowwise("step rule", self._steps, *trial_rows(dynamics.probe))
        return Walker(RowDynamics.of(dynamics), rule, self.clamp, self.max_steps, longest)

    def visit(
        self,
        dynamics: Dynamics,
        x: Tensor,
        times: Sequence[float],
        steps: Sequence[int],
        generator: Generator,
    ) -> Tensor:
        """Return the states at ``times``, on the rule's own steps."""
        walker, states = self.walker(dynamics, 1.0), [x]
        for span, count in zip(itertools.pairwise(times), steps, strict=True):
            walker = replace(walker, longest=(span[1] - span[0]) / count)
            states.append(walker.walk([Member(states[-1], 1.0)], span, generator)[0][0])
        return torch.stack(states)

    def _steps(self, time: Tensor, x: Tensor) -> Tensor:
        steps = self.rule(time, x)
        if isinstance(steps, Real):
            return x.new_full((len(x),), float(steps), dtype=torch.float64)
        if not isinstance(steps, Tensor):
            raise TypeError(f"the step rule must return a tensor, got {type(steps).__name__}")
        if steps.shape not in ((), (len(x),), (len(x), 1)):
            raise ValueError(
                f"the step rule must return one step for each path, shape ({len(x)},), got "
                f"{tuple(steps.shape)}; take the minimum over the components, as in steps.amin(1)"
            )
        return steps.reshape(-1).expand(len(x))


@dataclass(eq=False, kw_only=True)
class RuleLevels(Levels):
    """Each level halves the rule's steps, and ``step_size`` is the longest of level 0.

    Where the horizon grows, the coarse path starts late. The fine path does not stop for it, so a
    level has the same law in both of its roles.

    Attributes:
        walker: The time loop.
        crowding: The steps of a typical path, over those of a uniform mesh of the longest step.
    """

    walker: Walker
    crowding: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        allowed = _TYPICAL_SHARE * self.walker.max_steps
        while self.max_level > _FEWEST_LEVELS and self.steps(self.max_level) > allowed:
            self.max_level -= 1

    def steps(self, level: int) -> int:
        """Return the number of steps in a typical path of ``level``."""
        return round(self.crowding * super().steps(level))

    def trace(self, level: int, n: int, generator: Generator) -> tuple[Tensor, Tensor]:
        """Return the times and the states of ``n`` whole paths of ``level``."""
        record: list[tuple[Tensor, Tensor]] = []
        member = Member(self.model.start(n, generator), self._scale(level))
        self.walker.walk([member], (0.0, self.horizon(level)), generator, record)
        times, states = (torch.stack(parts, dim=1) for parts in zip(*record, strict=True))
        points = 1 + int((times.diff(dim=1) > 0).sum(1).max())
        return times[:, :points], states[:, :points]

    def chunk_size(self, level: int) -> int:
        """Return the most paths at once: many, as a chunk lasts until its slowest path ends."""
        return 2 * super().chunk_size(level)

    def describe(self, level: int) -> Mapping[str, float]:
        """Return the longest step and the horizon of ``level``."""
        return {"step_size": self.step_size / 2**level, "horizon": self.horizon(level)}

    def _scale(self, level: int) -> float:
        return self.step_size / self.walker.longest / 2**level

    def _sample(self, level: int, n: int, generator: Generator, coupled: bool) -> LevelSample:
        x, end = self.model.start(n, generator), self.horizon(level)
        levels = [level, level - 1] if coupled else [level]
        members = [Member(x, self._scale(own), end - self.horizon(own)) for own in levels]
        states, cost, counts = self.walker.walk(members, (0.0, end), generator)
        values = [self.model.observe(state) for state in states]
        return LevelSample(values[0], values[1] if coupled else None, cost / n, counts)


def follow_rule(
    uniform: Levels, integrator: StateAdaptiveEuler, generator: Generator
) -> RuleLevels:
    """Let the rule shorten the steps of ``uniform``, and see on a few paths how many it takes."""
    walker = integrator.walker(uniform.model.dynamics, uniform.step_size)
    levels = uniform.becoming(RuleLevels, radius=0.0, walker=walker)
    trial = levels.sample_single(0, _TRIAL_PATHS, generator)
    crowding = max(1.0, trial.counts["steps"] / _TRIAL_PATHS / levels.steps(0))
    return levels.charged(_TRIAL_PATHS * trial.cost, crowding=crowding)
