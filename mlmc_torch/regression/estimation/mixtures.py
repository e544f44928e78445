"""Quantiles of equal mixtures, by bisection. Each row is a mixture, and is solved on its own."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr, ndtri, pdtr

_HALVINGS = 20
# Beyond this rate, whole numbers are no longer exact in float64.
_LARGEST_COUNT = 2.0**52


def normal_quantile(means: np.ndarray, sds: np.ndarray, level: float) -> np.ndarray:
    """(rows, components) means, and sds that broadcast to them -> (rows,)."""
    each = means + sds * ndtri(level)
    low, high = each.min(1), each.max(1)
    for _ in range(_HALVINGS):
        low, high = _halve(lambda y: ndtr((y - means) / sds), level, low, high, (low + high) / 2)
    return (low + high) / 2


def poisson_quantile(log_rates: np.ndarray, level: float) -> np.ndarray:
    """(rows, components) -> (rows,), the least count whose cumulative probability is ``level``."""
    rates = np.exp(np.minimum(log_rates, np.log(_LARGEST_COUNT)))
    # Bernstein's inequality puts every component's own quantile between these.
    depth = -np.log(min(level, 1 - level))
    reach = np.sqrt(2 * depth * rates) + depth
    low = np.maximum(np.floor((rates - reach).min(1)), 0) - 1
    high = np.ceil((rates + reach).max(1))
    while (high - low > 1).any():
        middle = low + np.ceil((high - low) / 2)
        low, high = _halve(lambda y: pdtr(y, rates), level, low, high, middle)
    return high


def _halve(
    cdf: Callable[[np.ndarray], np.ndarray],
    level: float,
    low: np.ndarray,
    high: np.ndarray,
    middle: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the side of ``middle`` on which the components' mean ``cdf`` reaches ``level``."""
    reached = cdf(middle[:, None]).mean(1) >= level
    return np.where(reached, low, middle), np.where(reached, middle, high)
