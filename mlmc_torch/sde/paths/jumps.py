"""Measure the jumps that smoothing and survival weights average over.

Averaged, an event that no path has come near leaves values that are tiny, vary smoothly, and look
well known. Told the size of the jump, the driver allows for the event as it does for an indicator.
"""

import itertools
from dataclasses import replace

import torch
from torch import Generator, Tensor

from mlmc_torch.sde.model import flatten
from mlmc_torch.sde.paths.functionals import Survival
from mlmc_torch.sde.paths.levels import PathLevels
from mlmc_torch.stepping.coupled import advance

_PATHS, _STEPS = 64, 8
# The paths' ends are moved this many times further from their mean, until the quantity varies.
_STRETCHES = (1.0, 1.5, 2.0, 3.0, 4.0, 6.0, 8.0, 16.0)


def declare_jumps(levels: PathLevels, generator: Generator) -> PathLevels:
    """Return the levels with their `Problem.smoothed_jumps`."""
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
    setup = replace(levels.setup, cost=levels.setup.cost + _PATHS * steps * scheme.cost)
    return replace(levels, smoothed_jumps=jumps.double().cpu(), setup=setup)


def _stretched(values: Tensor, factor: float) -> Tensor:
    return values if factor == 1 else torch.lerp(values.nanmean(0), values, factor)


def _span(values: Tensor) -> Tensor:
    """Return the range of each column's finite entries, or 0."""
    lost = ~values.isfinite()
    high, low = values.masked_fill(lost, -torch.inf), values.masked_fill(lost, torch.inf)
    return (high.amax(0) - low.amin(0)).clamp(min=0)
