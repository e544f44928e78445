"""The levels of `StateAdaptiveEuler`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import torch
from torch import Generator

from mlmc_torch.multilevel.problem import LevelSample
from mlmc_torch.sde.adaptive.rule import StateAdaptiveEuler
from mlmc_torch.sde.adaptive.walk import Member, Tally, Walker
from mlmc_torch.sde.integrators.adaptive import AdaptivePaths
from mlmc_torch.sde.levels import Levels

_TRIAL_PATHS = 64
# Levels end where a typical path takes this share of max_steps, since some take many more.
_TYPICAL_SHARE = 1 / 8
_FEWEST_LEVELS = 3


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

    def sample_single(self, level: int, n: int, generator: Generator) -> LevelSample:
        """Draw the fine values alone."""
        return self._sample([level], n, generator)

    def sample_level(self, level: int, n: int, generator: Generator) -> LevelSample:
        """Draw ``n`` coupled values of ``level``."""
        return self._sample([level, level - 1] if level else [0], n, generator)

    def trace(self, level: int, n: int, generator: Generator) -> AdaptivePaths:
        """Return ``n`` whole paths of ``level``."""
        record: list[tuple[torch.Tensor, torch.Tensor]] = []
        member = Member(self.model.start(n, generator), self._scale(level))
        self.walker.walk([member], (0.0, self.horizon(level)), generator, record)
        times, states = (torch.stack(parts, dim=1) for parts in zip(*record, strict=True))
        points = 1 + int((times.diff(dim=1) > 0).sum(1).max())
        return AdaptivePaths(times[:, :points], states[:, :points])

    def chunk_size(self, level: int) -> int:
        """Return the most paths at once: many, as a chunk lasts until its slowest path ends."""
        return 2 * super().chunk_size(level)

    def describe(self, level: int) -> Mapping[str, float]:
        """Return the longest step and the horizon of ``level``."""
        return {"step_size": self.step_size / 2**level, "horizon": self.horizon(level)}

    def _scale(self, level: int) -> float:
        return self.step_size / self.walker.longest / 2**level

    def _sample(self, levels: list[int], n: int, generator: Generator) -> LevelSample:
        x, end = self.model.start(n, generator), self.horizon(levels[0])
        members = [Member(x, self._scale(level), end - self.horizon(level)) for level in levels]
        states, tally = self.walker.walk(members, (0.0, end), generator)
        fine, *coarse = map(self.model.observe, states)
        return LevelSample(fine, coarse[0] if coarse else None, tally.cost / n, self._counts(tally))

    def _counts(self, tally: Tally) -> dict[str, float]:
        clamped = {} if self.walker.clamp is None else {"clamped_steps": tally.clamped_steps}
        return {"steps": tally.steps, **clamped}


def follow_rule(
    uniform: Levels, integrator: StateAdaptiveEuler, generator: Generator
) -> RuleLevels:
    """Let the rule shorten the steps of ``uniform``, and see on a few paths how many it takes."""
    walker = integrator.walker(uniform.model.dynamics, uniform.step_size)
    levels = uniform.becoming(RuleLevels, radius=0.0, walker=walker)
    trial = levels.sample_single(0, _TRIAL_PATHS, generator)
    crowding = max(1.0, trial.counts["steps"] / _TRIAL_PATHS / levels.steps(0))
    setup = replace(levels.setup, cost=levels.setup.cost + _TRIAL_PATHS * trial.cost)
    return replace(levels, crowding=crowding, setup=setup)
