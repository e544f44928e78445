"""Smooth steps in place of indicators, on levels that barely move the output.

Members that hardly differ seldom straddle a threshold, so an indicator needs many expensive
samples to show that such a level does not matter. A smooth step shows it with few, and keeps the
cancellation between antithetic members.
"""

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import torch
from torch import Tensor

from mlmc_torch.distributions.output import Output

# The share of the smoothed corrections that counts as their bias. A normal law's is about 0.1.
SOFTENING_BIAS = 0.5
# In normal scores: the width of the step, and the reach and the limit of the chord that sets it.
_WIDTH, _CHORD, _LAST_SCORE = 0.3, 0.5, 2.3
# The pilot's distance between members is taken to halve with each level, for at most this many.
_MAX_HALVINGS = 2
# Ties among the pilot's samples from which a component may have atoms.
_TIES = 3


@dataclass(frozen=True)
class Softening:
    """From ``level`` on, corrections use ``Φ((thresholds − x) / widths)``, each ``(columns,)``.

    Attributes:
        samples: The fewest samples of a level. They still meet any rare, large move that matters.
    """

    level: int
    thresholds: Tensor
    widths: Tensor
    samples: int

    def __call__(self, x: Tensor) -> Tensor:
        """Return the smooth step of ``x`` ``(n, columns)``."""
        return torch.special.ndtr((self.thresholds - x) / self.widths)


def first_soft_level(output: Output, component: int, bound: float) -> float:
    """Return the level whose members differ by less than ``bound``; infinity if none is near."""
    if not (output.level and bound > 0) or output.concerns:
        return math.inf
    if (np.diff(output.samples[:, component]) == 0).sum() >= _TIES:
        return math.inf
    halvings = math.ceil(math.log2(max(output.distances[component] / bound, 1)))
    return output.level + halvings if halvings <= _MAX_HALVINGS else math.inf


def soft_width(output: Output, component: int, probability: float) -> float:
    """Return a width over which the law near this quantile changes little."""
    normal, limit = NormalDist(), _LAST_SCORE - _CHORD
    score = min(max(normal.inv_cdf(probability), -limit), limit)
    ends = [normal.cdf(score - _CHORD), normal.cdf(score + _CHORD)]
    low, high = np.quantile(output.samples[:, component], ends)
    return float(_WIDTH * (high - low) / (2 * _CHORD))
