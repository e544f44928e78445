"""Uniform levels whose paths carry running values, have a twin, or end smoothly."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from torch import Generator, Tensor

from mlmc_torch.multilevel.problem import LevelSample
from mlmc_torch.sde.levels import Levels
from mlmc_torch.sde.paths.functionals import Functional, TimeAverage
from mlmc_torch.sde.paths.pairs import Pair
from mlmc_torch.sde.paths.scheme import PathScheme
from mlmc_torch.sde.paths.smoothing import LastStep, Smoothing
from mlmc_torch.stepping.coupled import advance


@dataclass(eq=False)
class PathLevels(Levels):
    """`Levels` with one horizon for all.

    Attributes:
        running: The running values, under the names by which the quantity takes them.
        smoothing: How the last step is taken.
        smoothed_jumps: As in `Problem`, once the pilot has measured them.
    """

    running: Mapping[str, Functional] = field(default_factory=dict)
    smoothing: Smoothing | None = None
    smoothed_jumps: Tensor | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not all(isinstance(functional, TimeAverage) for functional in self.running.values()):
            # A bridge holds the diffusion fixed over its step, whatever the integrator does.
            self.weak_order = min(self.model.integrator.weak_order, 1.0)

    def scheme(self, level: int) -> PathScheme:
        """Return the integrator's scheme for ``level``, with the running values around it."""
        return PathScheme(super().scheme(level), self.model, self.running, self.horizon(level))

    def _surveyed(self, generator: Generator) -> None:
        """Return nothing, since the quantity may depend on the whole path."""

    def sample_single(self, level: int, n: int, generator: Generator) -> LevelSample:
        """Draw the fine values alone."""
        scheme, steps = self.scheme(level), self.steps(level)
        plain = steps - (self.smoothing is not None)
        state = advance(scheme, scheme.enter(self.model.start(n, generator)), plain, generator)
        if self.smoothing is None:
            return LevelSample(scheme.observe(state), None, steps * scheme.cost)
        sample = self.smoothing.single(scheme, state, steps, generator)
        return replace(sample, cost=sample.cost + plain * scheme.cost)

    def sample_level(self, level: int, n: int, generator: Generator) -> LevelSample:
        """Draw ``n`` coupled values of ``level``."""
        if level == 0:
            return self.sample_single(0, n, generator)
        fine, steps = self.scheme(level), self.steps(level)
        pair = Pair(fine, self.scheme(level - 1), self.model.integrator.antithetic)
        plain = steps // 2 - (self.smoothing is not None)
        state, partners = pair.advance(self.model.start(n, generator), plain, generator)
        if self.smoothing is None:
            members, coarse = pair.observe(state, partners)
            return LevelSample(
                members if pair.antithetic else members[0], coarse, plain * pair.cost
            )
        first = fine.noise(state, generator)
        state = fine.step(plain * pair.step_size, state, first)
        sample = self.smoothing.coupled(LastStep(pair, steps, state, partners, first), generator)
        return replace(sample, cost=sample.cost + plain * pair.cost + fine.cost)

    def chunk_size(self, level: int) -> int:
        """Return the most paths to simulate at once."""
        size, dimension = super().chunk_size(level), self.model.dynamics.dimension
        if self.smoothing is None:
            return size
        return max(size // self.smoothing.breadth(dimension, self.steps(level)), min(size, 64))
