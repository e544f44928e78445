"""Find fine levels that disagree more than coarse ones, which the corrections would not foretell.

Coarse steps can all miss the same thing: a fast forcing, an oscillation that they damp, the noise
of a stiff component. Their corrections are then small and their bias is not. A few coupled pairs on
much finer levels show it.
"""

import math
from dataclasses import dataclass, field

import torch
from torch import Generator, Tensor

from mlmc_torch.multilevel.problem import LevelSample
from mlmc_torch.runtime.persistence.pilot_log import remembered
from mlmc_torch.sde.levels.uniform import Levels
from mlmc_torch.sde.model import flatten

# Levels are surveyed up to the first number of steps, and up to the second while gaps still grow.
_USUAL_STEPS, _MOST_STEPS = 2**8, 2**14
_FEWEST_LEVELS = 4
_SURVEY_VALUES, _FEWEST_PAIRS, _MOST_PAIRS = 512, 24, 64
_DEVIATIONS = 2.5


@dataclass
class _Survey:
    """The distance between the members of a pair, by component, on levels 1, 2, ...

    Levels are compared by the mean root of the distance, which few pairs pin down far better than
    the mean: it lies between ``lows`` and ``highs``.
    """

    epsilon: float
    gaps: list[Tensor] = field(default_factory=list)
    lows: list[Tensor] = field(default_factory=list)
    highs: list[Tensor] = field(default_factory=list)

    def add(self, sample: LevelSample, steps: int) -> bool:
        """Enter the next level, unless its pairs are not finite."""
        fine, coarse = (flatten(side).double().cpu() for side in (sample.fine, sample.coarse))
        distance = (fine - coarse).abs()
        if not distance.isfinite().all():
            return False
        roots = distance.sqrt()
        noise = _DEVIATIONS * roots.std(0) / math.sqrt(len(roots))
        rounding = ((16 + steps) * self.epsilon * fine.abs().mean(0)).sqrt()
        self.gaps.append(distance.mean(0))
        self.lows.append(roots.mean(0) - noise - rounding)
        self.highs.append(roots.mean(0) + noise)
        return True

    @property
    def growing(self) -> Tensor:
        """Which components' gaps have risen, and show no clear fall on the last level."""
        if len(self.gaps) < 2:
            return torch.tensor(False, device="cpu")
        risen = self.lows[-1] > torch.stack(self.highs[:-1]).amin(0)
        return risen & (self.gaps[-1] > 0.8 * self.gaps[-2])

    def bounds(self, levels_to_resolve: int) -> Tensor:
        """Bound the bias when level l is the finest, ``(levels, components)``.

        Gaps that are still growing are taken to double until they are resolved.
        """
        gaps, lows, highs = map(torch.stack, (self.gaps, self.lows, self.highs))
        overtaken = _later_max(lows)[1:] > highs[:-1]
        # The bias is judged from a level's last two corrections, so the later must have peaked.
        blind = torch.cat([overtaken[:1], overtaken])
        if self.growing.any():
            unseen = max(1, levels_to_resolve - len(gaps))
            ahead = (
                2.0 ** torch.arange(1, unseen + 1, device="cpu")[:, None] * gaps[-1] * self.growing
            )
            gaps, blind = torch.cat([gaps, ahead]), torch.cat([blind, ahead > 0])
        # Row l holds the gap of level l + 1, and so what is to come when level l is the finest.
        return (gaps.flip(0).cumsum(0).flip(0) + gaps[-1]) * _later_max(blind)


def guard_resolution(levels: Levels, generator: Generator, reach: int = _USUAL_STEPS) -> Levels:
    """Survey the levels of up to ``reach`` steps, and declare the bias that they reveal.

    Levels that step over the equation's fastest time scale are surveyed whatever they cost.
    """
    stride = levels.step_size * levels.radius
    if stride > 2:
        reach = max(reach, levels.steps(min(_FEWEST_LEVELS, math.ceil(math.log2(stride)))))
    elif levels.steps(_FEWEST_LEVELS - 1) > reach:
        return levels

    def find() -> tuple[Tensor | None, float]:
        survey, cost = _run_survey(levels, generator, reach)
        if len(survey.gaps) < 2:
            return None, cost
        return survey.bounds(math.ceil(math.log2(max(stride, 1)))), cost

    bounds, cost = remembered("resolution", generator, find)
    if bounds is None:
        return levels.charged(cost)
    rows = bounds.cpu()

    def unresolved(step_size: float, horizon: float, sd: Tensor) -> Tensor:
        # After a retreat, a step belongs to a later level of the survey than of the run.
        level = round(math.log2(levels.step_size / step_size))
        return rows[level] if level < len(rows) else torch.zeros_like(sd)

    return levels.charged(cost, bounds=(*levels.bounds, unresolved))


def _run_survey(levels: Levels, generator: Generator, reach: int) -> tuple[_Survey, float]:
    dynamics = levels.model.dynamics
    pairs = min(max(_SURVEY_VALUES // dynamics.dimension, _FEWEST_PAIRS), _MOST_PAIRS)
    survey, cost = _Survey(torch.finfo(dynamics.probe.x.dtype).eps), 0.0
    for level in range(1, levels.max_level + 1):
        steps = levels.steps(level)
        if steps > (max(reach, _MOST_STEPS) if survey.growing.any() else reach):
            break
        sample = levels.sample_level(level, pairs, generator)
        cost += pairs * sample.cost
        # The run itself meets paths that are not finite, and reports them.
        if not survey.add(sample, steps):
            break
    return survey, cost


def _later_max(rows: Tensor) -> Tensor:
    """Replace each row by the largest entries from it on."""
    return rows.flip(0).cummax(0).values.flip(0)
