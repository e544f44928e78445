"""The rates at which corrections shrink, and the bias that they leave beyond the finest level."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlmc_torch.multilevel.problem import Problem
from mlmc_torch.multilevel.stats.ledger import Record
from mlmc_torch.multilevel.stats.moments import Array, ratio

# Even an exactly known correction strays from its asymptotic line by about this much, in log2.
_MODEL_ERROR = 0.1
SLOWEST = 0.1
_WINDOW, _WIDE_WINDOW = 3, 5
# Faster decay than this is taken on trust only from a problem that declares it.
UNDECLARED_CEILING = 2.0
# Two corrections vouch for the bias, since one alone may be passing through zero.
WITNESSES = 2


class Rates(NamedTuple):
    """The powers of two by which, from level to level, means and variances fall and costs grow.

    Each is NaN where the samples do not determine it.
    """

    alpha: float = math.nan
    beta: float = math.nan
    gamma: float = math.nan

    @classmethod
    def of(cls, records: list[Record], means: Array, noise: Array, scale: Array) -> "Rates":
        """Fit the corrections of ``records``, which are ``means ± noise``."""
        variances = np.reshape([record.correction.variance for record in records], means.shape)
        costs = np.array([record.unit_cost(is_base=False) for record in records])
        return cls(
            weak_rate(means, noise, scale)[0], decay(pooled(variances, scale)), -decay(costs)
        )


@dataclass(frozen=True)
class Bias:
    """Several estimates of each component's bias, as linear combinations of the corrections.

    Attributes:
        estimates: Their sizes, ``(witnesses, components)``.
        noise_by_level: Each correction's share of their standard errors,
            ``(witnesses, corrections, components)``.
    """

    estimates: Array
    noise_by_level: Array

    @property
    def noise(self) -> Array:
        """The standard errors of `estimates`."""
        return np.sqrt((self.noise_by_level**2).sum(1))

    @property
    def size(self) -> Array:
        """The bias to report. A correction within its noise counts as large as that noise."""
        return np.maximum(self.estimates, self.noise).max(0)

    def at_least(self, deviations: float) -> Array:
        """Return the bias that ``deviations`` standard errors of noise cannot explain."""
        return np.maximum(self.estimates - deviations * self.noise, 0).max(0)


def levels_needed(problem: Problem) -> int:
    """Return the coarsest level at which the bias can be estimated."""
    return problem.first_refinement + WITNESSES - 1 + (problem.extrapolated_order is not None)


def finest_weight(problem: Problem) -> float:
    """Return the weight of the finest correction, which extrapolation raises above 1."""
    if problem.extrapolated_order is None:
        return 1.0
    if problem.weak_order is None:
        raise ValueError("a problem that sets extrapolated_order must set weak_order too")
    return 1 / (1 - 2**-problem.weak_order)


def extrapolate_bias(
    problem: Problem, means: Array, noise: Array, scale: Array, beta: float
) -> Bias:
    """Sum the geometric tail of corrections ``means ± noise``, ``(corrections, components)``."""
    steps = np.eye(len(means))
    ceiling = problem.weak_order or UNDECLARED_CEILING
    if problem.extrapolated_order is not None:
        # The steps between successive extrapolated estimates play the part of the corrections.
        weight = finest_weight(problem)
        steps = weight * steps[1:] - (weight - 1) * steps[:-1]
        beta, ceiling = 2 * ceiling, problem.extrapolated_order
    if len(steps) < WITNESSES:
        unknown = np.full((WITNESSES, len(scale)), math.inf)
        return Bias(unknown, np.zeros((WITNESSES, len(means), len(scale))))
    step_means = steps @ means
    growth = 2 ** cautious_weak_rate(step_means, np.sqrt(steps**2 @ noise**2), scale, beta, ceiling)
    tail = growth ** -np.arange(WITNESSES)[::-1, None] / (growth - 1)
    return Bias(
        tail * np.abs(step_means[-WITNESSES:]),
        tail[:, None] * np.abs(steps[-WITNESSES:, :, None]) * noise,
    )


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
