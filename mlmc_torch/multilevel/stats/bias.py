"""The bias left beyond the finest level, extrapolated from the last corrections."""

import math
from dataclasses import dataclass

import numpy as np

from mlmc_torch.multilevel.problem import Problem
from mlmc_torch.multilevel.stats.moments import Array
from mlmc_torch.multilevel.stats.rates import cautious_weak_rate

# Faster decay than this is taken on trust only from a problem that declares it.
UNDECLARED_CEILING = 2.0
# Two corrections vouch for the bias, since one alone may be passing through zero.
WITNESSES = 2


@dataclass(frozen=True)
class Bias:
    """Two estimates of each component's bias, as linear combinations of the corrections.

    Attributes:
        estimates: Their sizes, ``(WITNESSES, components)``.
        noise_by_level: Each correction's share of their standard errors,
            ``(WITNESSES, corrections, components)``.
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
