"""How many samples each level needs."""

import numpy as np

from mlmc_torch.multilevel.stats.moments import Array


def allocate(variances: Array, costs: Array, counts: Array) -> Array:
    """Return the cheapest totals, no fewer than ``counts``, with ``Σ V_l / N_l ≤ 1``.

    ``variances`` is ``(levels, components)``, in units of each component's budget. The totals
    follow ``N_l ∝ sqrt(V_l / C_l)`` for each level's worst component, and credit is taken for the
    levels that already hold more than their share.
    """
    worst = variances.max(1)
    shares = np.sqrt(worst / costs)

    def totals(multiplier: float) -> Array:
        return np.maximum(counts, np.ceil(multiplier * shares))

    def suffices(multiplier: float) -> bool:
        return bool(((1 / totals(multiplier)) @ variances).max() <= 1)

    if suffices(0.0):
        return counts
    low, high = 0.0, float(np.sqrt(worst * costs).sum())
    while high - low > 1e-3 * high:
        middle = (low + high) / 2
        low, high = (low, middle) if suffices(middle) else (middle, high)
    return totals(high)
