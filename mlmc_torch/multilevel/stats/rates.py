"""The rates at which corrections shrink (α), their variances shrink (β) and costs grow (γ)."""

import math
from dataclasses import dataclass

import numpy as np

from mlmc_torch.multilevel.stats.moments import Array, ratio

# Even an exactly known correction strays from its asymptotic line by about this much, in log2.
_MODEL_ERROR = 0.1
SLOWEST = 0.1
_WINDOW, _WIDE_WINDOW = 3, 5


@dataclass(frozen=True)
class Rates:
    """Fitted powers of two for each level; NaN where the samples do not determine one."""

    alpha: float
    beta: float
    gamma: float


def decay(values: Array) -> float:
    """Fit ``values[l] ∝ 2^(−rate l)`` to the last few positive values."""
    levels = np.flatnonzero(values > 0)[-_WINDOW:]
    if len(levels) < 2:
        return math.nan
    return -float(np.polyfit(levels, np.log2(values[levels]), 1)[0])


def pooled(squares: Array, scale: Array) -> Array:
    """Average ``(levels, components)`` over components, in units of ``scale`` squared."""
    return ratio(squares, scale**2).mean(1)


def weak_rate(
    means: Array, noise: Array, scale: Array, window: int = _WINDOW
) -> tuple[float, float]:
    """Fit α, and give its standard error, from the corrections that stand out of their noise.

    ``means`` and their standard errors ``noise`` are ``(levels, components)``.
    """
    size, floor = _sizes(means, noise, scale)
    levels = np.flatnonzero(size > 2 * floor)[-window:]
    if len(levels) < 2:
        return math.nan, math.nan
    errors = np.hypot(floor[levels] / size[levels] / math.log(2), _MODEL_ERROR)
    line, covariance = np.polyfit(levels, np.log2(size[levels]), 1, w=1 / errors, cov="unscaled")
    rate, last = -float(line[0]), levels[-1]
    # A later correction that has sunk into its noise has decayed at least that far.
    for level in range(last + 1, len(size)):
        if floor[level] > 0:
            rate = max(rate, math.log2(size[last] / (3 * floor[level])) / (level - last))
    return rate, math.sqrt(covariance[0, 0])


def cautious_weak_rate(
    means: Array, noise: Array, scale: Array, beta: float, ceiling: float
) -> Array:
    """Return the α that each component's bias is extrapolated with, erring on the slow side.

    A correction's mean is at most its root mean square, so β / 2 stands in for α wherever the
    means do not speak against it: by a slower fit, or by having only just stopped rising.
    """
    guess = 1.0 if math.isnan(beta) else max(beta / 2, 0.25)
    fit, error = weak_rate(means, noise, scale)
    size, floor = (values[-_WINDOW:] for values in _sizes(means, noise, scale))
    if math.isnan(fit):
        rate = guess
    elif ((size + 2 * floor)[:-1] < (size - 2 * floor)[1:]).any():
        rate = fit - 2 * error
    else:
        rate = max(fit - error, min(guess, fit, weak_rate(means, noise, scale, _WIDE_WINDOW)[0]))
    rates = np.full(means.shape[1], min(rate, ceiling))
    if len(means) >= 3:
        rates = np.minimum(rates, _own_rate(means[-3:], noise[-3:]))
    return np.maximum(rates, SLOWEST)


def _sizes(means: Array, noise: Array, scale: Array) -> tuple[Array, Array]:
    """Return each level's correction, pooled over components and net of noise, and that noise."""
    floor = np.sqrt(pooled(noise**2, scale))
    return np.sqrt(np.maximum(pooled(means**2, scale) - floor**2, 0)), floor


def _own_rate(means: Array, noise: Array) -> Array:
    """Bound from above the α of components whose three corrections are clear and of one sign."""
    clear = (np.sign(means[0]) * means > 4 * noise).all(0)
    first = np.abs(means[0]) + 2 * noise[0]
    last = np.abs(means[-1]) - 2 * noise[-1]
    return np.log2(ratio(first, np.where(clear, last, 0), otherwise=math.inf)) / 2
