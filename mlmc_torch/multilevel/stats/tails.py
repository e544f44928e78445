"""Allow for the tails and the rare jumps that a level's samples have not shown yet.

Without this, a run would stop soonest just when chance had hidden the most from it.
"""

import numpy as np
from numpy.typing import NDArray

from mlmc_torch.multilevel.problem import Problem
from mlmc_torch.multilevel.stats.diagnostics import SAMPLES_PER_KURTOSIS
from mlmc_torch.multilevel.stats.ledger import Ledger
from mlmc_torch.multilevel.stats.moments import Array, Moments, ratio

# An event never seen in n trials has probability below 3 / n, at 95% confidence.
UNSEEN_EVENTS = 3
# A continuous tail goes on past its largest sample, and so is allowed this many more like it.
_UNSEEN_OUTLIERS = 20
_LIGHT_KURTOSIS = 20
# A variance that falls by more than this from one level to the next has probably missed a tail.
STEEPEST_FALL = 32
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


def missed_variance(
    term: Moments, discrete: NDArray[np.bool_], jump: Array, kurtosis_below: Array | float = 0.0
) -> Array:
    """Return what a few more jumps, or more outliers, would add to the variance of ``term``."""
    squares = np.where(term.m2 > 0, np.minimum(ratio(term.m4, term.m2), jump**2), jump**2)
    # Corrections seldom have lighter tails than those of the level below, which has more samples.
    kurtosis = np.minimum(
        np.maximum(term.kurtosis, kurtosis_below), term.count / SAMPLES_PER_KURTOSIS
    )
    outliers = _UNSEEN_OUTLIERS * term.variance * np.maximum(kurtosis - _LIGHT_KURTOSIS, 0)
    return np.where(discrete, UNSEEN_EVENTS * squares, outliers) / term.count


def correction_variances(problem: Problem, ledger: Ledger, jump: Array) -> tuple[Array, Array]:
    """Return the variances of levels 1 and up, and their `missed_variance`, a row for each."""
    variances, missed = np.zeros((2, ledger.finest, len(jump)))
    for level, record in enumerate(ledger.records[1:], start=1):
        variance, kurtosis = record.correction.variance, 0 * jump
        if level > problem.first_refinement:
            below = ledger.records[level - 1]
            # A difference cannot vary more than its members do, however wild the level before.
            ceiling = 2 * (below.member.variance + record.member.variance)
            floor = np.minimum(below.correction.variance / STEEPEST_FALL, ceiling)
            variance = np.where(variance > 0, np.maximum(variance, floor), variance)
            kurtosis = below.correction.kurtosis
        variances[level - 1] = variance
        missed[level - 1] = missed_variance(
            record.correction, ledger.quantity.discrete, jump, kurtosis
        )
    return variances, missed
