"""Allow for the tails and the rare jumps that a level's samples have not shown yet.

Without this, a run would stop soonest just when chance had hidden the most from it.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from mlmc_torch.multilevel.problem import Problem
from mlmc_torch.multilevel.stats.ledger import Ledger
from mlmc_torch.multilevel.stats.moments import Array, Moments, ratio

# A variance is trusted from this many samples for each unit of kurtosis: it is then known to 30%.
SAMPLES_PER_KURTOSIS = 10
# A sample kurtosis above this understates a continuous quantity's own, the more the higher it is.
_EXTREME_KURTOSIS = 500
# An event never seen in n trials has probability below 3 / n, at 95% confidence.
UNSEEN_EVENTS = 3
# A continuous tail goes on past its largest sample, and so is allowed this many more like it.
_UNSEEN_OUTLIERS = 20
_LIGHT_KURTOSIS = 20
# A variance that falls by more than this from one level to the next has probably missed a tail.
_STEEPEST_FALL = 32
# A level has met a smoothed jump once its values have varied as much as this many whole ones.
_JUMPS_MET = 10


def typical_jump(ledger: Ledger) -> Array:
    """Return the typical move of each discrete component, from whichever level has seen one."""
    seen = [moments for r in ledger.records[ledger.base :] for moments in (r.member, r.correction)]
    squares = ratio(np.sum([m.m4 for m in seen], 0), np.sum([m.m2 for m in seen], 0))
    return np.where(ledger.quantity.discrete, np.sqrt(squares), 0)


def unmet_jumps(problem: Problem, ledger: Ledger) -> Array:
    """Return the smoothed jumps that each level has not met, ``(levels, components)``, or 0."""
    spreads = np.array([record.member.m2 for record in ledger.records])
    jumps = 0.0 if problem.smoothed_jumps is None else problem.smoothed_jumps.numpy()
    return np.where(spreads < _JUMPS_MET * jumps**2, jumps, 0.0)


def term_variance(
    term: Moments,
    discrete: NDArray[np.bool_],
    jump: Array,
    below: Sequence[Moments] = (),
    ceiling: Array | float = np.inf,
) -> tuple[Array, Array]:
    """Return the variance of ``term``, and what a few more jumps or outliers would add to it.

    The terms just ``below`` it have more samples, and set a floor to it of at most ``ceiling``.
    """
    variance = term.variance
    if below:
        floor = np.minimum(np.min([other.variance for other in below], 0) / _STEEPEST_FALL, ceiling)
        variance = np.where(variance > 0, np.maximum(variance, floor), 0)
    squares = np.where(term.m2 > 0, np.minimum(ratio(term.m4, term.m2), jump**2), jump**2)
    # Corrections seldom have lighter tails than those below.
    kurtosis = np.max([other.kurtosis for other in (term, *below)], 0)
    kurtosis = np.minimum(kurtosis, term.count / SAMPLES_PER_KURTOSIS)
    outliers = _UNSEEN_OUTLIERS * term.variance * np.maximum(kurtosis - _LIGHT_KURTOSIS, 0)
    return variance, np.where(discrete, UNSEEN_EVENTS * squares, outliers) / term.count


def samples_to_trust(term: Moments, budget: Array, discrete: NDArray[np.bool_]) -> Array:
    """Return the samples after which each component's variance is known, or does not matter.

    It does not matter once it could be fifty times larger and still fit the variance ``budget``.
    """
    kurtosis = term.kurtosis
    kurtosis *= np.where(discrete, 1, np.maximum(1, kurtosis / _EXTREME_KURTOSIS))
    return np.minimum(SAMPLES_PER_KURTOSIS * kurtosis, 50 * ratio(term.variance, budget))
