"""Uniform levels whose paths carry running values, have a twin, or end smoothly."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import torch
from torch import Generator, Tensor

from mlmc_torch.multilevel.problem import LevelSample
from mlmc_torch.sde.levels.uniform import Levels
from mlmc_torch.sde.model import flatten
from mlmc_torch.sde.paths.functionals import Functional, Survival, TimeAverage
from mlmc_torch.sde.paths.scheme import Pair, PathScheme
from mlmc_torch.sde.paths.smoothing import LastStep, Smoothing
from mlmc_torch.stepping.coupled import advance

# Jumps are measured on this many paths, of at least this many steps.
_PATHS, _STEPS = 64, 8
# The paths' ends are moved this many times further from their mean, until the quantity varies.
_STRETCHES = (1.0, 1.5, 2.0, 3.0, 4.0, 6.0, 8.0, 16.0)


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

    def _sample(self, level: int, n: int, generator: Generator, coupled: bool) -> LevelSample:
        fine, steps = self.scheme(level), self.steps(level)
        start = self.model.start(n, generator)
        if not coupled:
            plain = steps - (self.smoothing is not None)
            state = advance(fine, fine.enter(start), plain, generator)
            if self.smoothing is None:
                return LevelSample(fine.observe(state), None, steps * fine.cost)
            sample = self.smoothing.single(fine, state, steps, generator)
            return replace(sample, cost=sample.cost + plain * fine.cost)
        pair = Pair(fine, self.scheme(level - 1), self.model.integrator.antithetic)
        plain = steps // 2 - (self.smoothing is not None)
        state, partners = pair.advance(start, plain, generator)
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


def declare_jumps(levels: PathLevels, generator: Generator) -> PathLevels:
    """Measure the jumps that smoothing and survival weights average over.

    Averaged, an event that no path has come near leaves values that are tiny, vary smoothly, and
    look well known. Told the size of the jump, the driver allows for the event as it does for an
    indicator.
    """
    survivals = [name for name, value in levels.running.items() if isinstance(value, Survival)]
    if levels.smoothing is None and not survivals:
        return levels
    level = next(level for level in itertools.count() if levels.steps(level) >= _STEPS)
    scheme, steps, model = levels.scheme(level), levels.steps(level), levels.model
    state = advance(scheme, scheme.enter(model.start(_PATHS, generator)), steps, generator)
    values, jumps = scheme.running_values(state)[0], state.x.new_zeros(())
    fates = [
        {name: state.x.new_full((_PATHS,), fate) for name, fate in zip(survivals, row, strict=True)}
        for row in itertools.product((0.0, 1.0), repeat=len(survivals))
    ]
    for stretch in _STRETCHES:
        x = _stretched(state.x, stretch)
        moved = {name: _stretched(value, stretch) for name, value in values.items()}
        try:
            seen = torch.cat([flatten(model.observe(x, moved | fate)) for fate in fates])
        except (ValueError, IndexError, RuntimeError):
            if stretch == 1:
                raise
            break  # The quantity may refuse states that no path can reach.
        jumps = torch.where(jumps > 0, jumps, _span(seen))
        if jumps.all():
            break
    return levels.charged(_PATHS * steps * scheme.cost, smoothed_jumps=jumps.double().cpu())


def _stretched(values: Tensor, factor: float) -> Tensor:
    return values if factor == 1 else torch.lerp(values.nanmean(0), values, factor)


def _span(values: Tensor) -> Tensor:
    """Return the range of each column's finite entries, or 0."""
    lost = ~values.isfinite()
    high, low = values.masked_fill(lost, -torch.inf), values.masked_fill(lost, torch.inf)
    return (high.amax(0) - low.amin(0)).clamp(min=0)
