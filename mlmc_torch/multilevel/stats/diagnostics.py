"""Checks that the levels behave as the error bar assumes."""

import numpy as np
from numpy.typing import NDArray

from mlmc_torch.multilevel.reasons import Kind, Reason
from mlmc_torch.multilevel.stats.ledger import Ledger
from mlmc_torch.multilevel.stats.moments import Array, Moments, ratio

# A variance is trusted from this many samples for each unit of kurtosis: it is then known to 30%.
SAMPLES_PER_KURTOSIS = 10
# A sample kurtosis above this understates a continuous quantity's own, the more the higher it is.
_EXTREME_KURTOSIS = 500
# In standard errors. Far enough out that thousands of skewed components raise no false alarm.
TELESCOPING_LIMIT = 6.0
# An exact level has no variance to lend, and fewer samples of a skewed quantity understate theirs.
_SAMPLES_AGAINST_EXACT = 1024
# The variance of values smaller than this underflows to zero.
_UNDERFLOW = 1e-150


def telescoping_gap(ledger: Ledger, level: int, slack: Array | float = 0.0) -> Array:
    """Compare level − 1 as fine member and as coarse member, in standard errors.

    Differences up to ``slack``, and those from rounding, count as none.
    """
    below, above = ledger.records[level - 1].fine, ledger.records[level].coarse
    rounding = 16 * ledger.quantity.epsilon * np.maximum(np.abs(below.mean), np.abs(above.mean))
    gap = np.maximum(np.abs(below.mean - above.mean) - slack - rounding - _UNDERFLOW, 0)
    variance = np.maximum(below.variance, above.variance)
    noise = np.sqrt(variance * (1 / below.count + 1 / above.count))
    return np.where(gap > 0, ratio(gap, noise, otherwise=np.inf), 0)


def telescoping_faults(ledger: Ledger, slack: Array) -> list[Reason]:
    """Name the levels whose two roles disagree, which biases the sum by an unknown amount."""
    faults = []
    for level in ledger.levels[1:]:
        below, above = ledger.records[level - 1], ledger.records[level]
        if below.exact and above.coarse.count < _SAMPLES_AGAINST_EXACT:
            continue
        gap = telescoping_gap(ledger, level, slack)
        if gap.max() > TELESCOPING_LIMIT:
            text = (
                f"the telescoping check failed: the coarse values of level {level} differ from "
                f"the fine values of level {level - 1} by {gap.max():.0f} standard errors in "
                "{}, but must have the same distribution"
            )
            faults.append(Reason(Kind.TELESCOPING, text, int(gap.argmax())))
    return faults


def samples_to_trust(term: Moments, budget: Array, discrete: NDArray[np.bool_]) -> Array:
    """Return the samples after which each component's variance is known, or does not matter.

    It does not matter once it could be fifty times larger and still fit the variance ``budget``.
    """
    kurtosis = term.kurtosis
    kurtosis *= np.where(discrete, 1, np.maximum(1, kurtosis / _EXTREME_KURTOSIS))
    return np.minimum(SAMPLES_PER_KURTOSIS * kurtosis, 50 * ratio(term.variance, budget))
