"""How far steep edges of the posterior may mislead the score as a control variate.

Where the density ends in a slope G, the score has mean zero only through a layer of width 1 / G.
Until draws have met that layer, the control pulls the mean to that of a posterior with no edge.
Rejected proposals do meet it, with an energy error near (G ε)² / 8. So k of N proposals show a
pull of about 3 k / N sds, of which at most √3 G / N can hide from the draws.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from mlmc_torch.multilevel.chains.assessment import FAR
from mlmc_torch.multilevel.stats.tails import UNSEEN_EVENTS

# Smaller energy errors are those of any smooth posterior.
_ORDINARY_ERROR = 2.0
# The upper ends of the classes of slopes.
SLOPES = (*(2.0**power for power in range(2, 12)), math.inf)


def count_edges(energy_error: Tensor, step_size: float) -> tuple[int, ...]:
    """Return how many proposals reached each class of slopes."""
    slopes = (8 * energy_error * (energy_error > _ORDINARY_ERROR)).sqrt() / step_size
    floors = slopes.new_tensor((0.0, *SLOPES[:-1]))
    return tuple(torch.gt(slopes[:, None], floors).sum(0).tolist())


def hidden_pull(edges: Sequence[int], transitions: int) -> float:
    """Return the pull, in sds, that may be hidden behind these counts."""
    classes = zip(edges, SLOPES, strict=True)
    return max(min(FAR * k, UNSEEN_EVENTS**0.5 * slope) for k, slope in classes) / transitions
