"""The weights that cancel the terms h^α, h^2α, ... of a bias."""

import numpy as np

from mlmc_torch.multilevel.stats.moments import Array

# A low order has weights that grow without bound with the terms cancelled, and so would the noise.
_MAX_WEIGHT = 16


def level_weights(weak_order: float, terms: int) -> Array:
    """Return ``w_l = Π_(k≠l) x_k / (x_k − x_l)`` for ``x_l = 2^(−α l)``, l from 0 to ``terms``."""
    x = 2.0 ** (-weak_order * np.arange(terms + 1))
    others = (np.delete(x, level) for level in range(terms + 1))
    return np.array([np.prod(rest / (rest - own)) for own, rest in zip(x, others, strict=True)])


def correction_weights(weak_order: float, corrections: int) -> Array:
    """Return the multiples of the corrections in each of the estimates that end on a level.

    Row k of the ``(corrections + 1, corrections)`` result uses the first k corrections.
    """
    table, terms = np.tri(corrections + 1, corrections, -1), 0
    for used in range(1, corrections + 1):
        if not terms or level_weights(weak_order, terms + 1)[-1] <= _MAX_WEIGHT:
            terms += 1
        table[used, used - terms : used] = np.cumsum(level_weights(weak_order, terms)[:0:-1])[::-1]
    return table
