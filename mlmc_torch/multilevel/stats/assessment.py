"""Read a ledger: the estimate, its noise and bias, and the spread of the quantity."""

import math

import numpy as np
import torch
from numpy.typing import NDArray

from mlmc_torch.multilevel.problem import Problem
from mlmc_torch.multilevel.reasons import Kind, Reason
from mlmc_torch.multilevel.stats.bias import Bias, Rates, extrapolate_bias, finest_weight
from mlmc_torch.multilevel.stats.ledger import Ledger
from mlmc_torch.multilevel.stats.moments import Array, ratio
from mlmc_torch.multilevel.stats.tails import (
    UNSEEN_EVENTS,
    term_variance,
    typical_jump,
    unmet_jumps,
)

_SAMPLES_FOR_OWN_SD = 256
# In standard errors. Far enough out that thousands of skewed components raise no false alarm.
TELESCOPING_LIMIT = 6.0
# An exact level has no variance to lend, and fewer samples of a skewed quantity understate theirs.
_SAMPLES_AGAINST_EXACT = 1024
# The variance of values smaller than this underflows to zero.
_UNDERFLOW = 1e-150


class Assessment:
    """What the samples in ``ledger`` say. Arrays are ``(components,)`` unless said otherwise.

    Attributes:
        means: The mean of each term, ``(terms, components)``.
        counts: The samples of each term, ``(terms,)``.
        value: The sum of the terms.
        variances: The weighted variance of one sample of each term, ``(terms, components)``.
        missed: The part of ``variances`` that allows for tails not yet seen. It falls as
            1 / samples.
        tail: The bias extrapolated from the corrections.
        extra_bias: The bias that the problem itself declares.
        sd: The standard deviation of the quantity.
        sd_error: The standard error of ``sd``.
        scale: The unit in which components are pooled.
        jump: How far a discrete component moves when it moves at all; 0 for the others.
        unseen: Components that never varied, but may hide a rare event of the size ``jump``.
        unmet_mass: What smoothed jumps that a level has not met may add to its mean.
        deviations: About how many standard errors out the largest of the noisy means lies.
    """

    variances: Array
    missed: Array
    tail: Bias
    jump: Array
    unseen: NDArray[np.bool_]
    rates: Rates = Rates()
    unmet_mass: Array | float = 0.0

    def __init__(self, problem: Problem, ledger: Ledger, comparisons: int = 1) -> None:
        """A verdict looks at so many ``comparisons`` of each component."""
        self.problem, self.ledger = problem, ledger
        self.means = np.array([term.mean for term in ledger.terms])
        self.counts = np.array([term.count for term in ledger.terms], dtype=float)
        self.deviations = max(2.0, math.sqrt(2 * math.log(2 * comparisons * self.means.shape[1])))

    @property
    def std_error(self) -> Array:
        """The sampling noise of `value`."""
        noise = np.sqrt((self.variances / self.counts[:, None]).sum(0))
        return np.where(self.unseen, UNSEEN_EVENTS * self.jump / self._watched, noise)

    @property
    def bias(self) -> Array:
        """The whole bias."""
        return self.tail.size + self.extra_bias

    @property
    def _watched(self) -> Array:
        """The samples that would have shown a rare event."""
        return self.counts[-1]

    def _sum_to(self, value: Array) -> None:
        """Take the value, and find what follows from it."""
        self.value, (self.sd, self.sd_error) = value, _quantity_spread(self.ledger, value)
        self.scale = np.where(self.sd > 0, self.sd, np.abs(value))
        self.extra_bias = declared_bias(self.problem, self.ledger.finest, self.sd)

    def telescoping_faults(self) -> list[Reason]:
        """Name the levels whose two roles disagree, which biases the sum by an unknown amount."""
        ledger, faults = self.ledger, []
        for level in ledger.levels[1:]:
            below, above = ledger.records[level - 1], ledger.records[level]
            if below.exact and above.coarse.count < _SAMPLES_AGAINST_EXACT:
                continue
            gap = telescoping_gap(ledger, level, self.extra_bias + self.unmet_mass)
            if gap.max() > TELESCOPING_LIMIT:
                text = (
                    f"the telescoping check failed: the coarse values of level {level} differ from "
                    f"the fine values of level {level - 1} by {gap.max():.0f} standard errors in "
                    "{}, but must have the same distribution"
                )
                faults.append(Reason(Kind.TELESCOPING, text, int(gap.argmax())))
        return faults


class LevelAssessment(Assessment):
    """That of a telescoping sum.

    Attributes:
        unweighted: `variances` and `missed` before any extrapolation.
    """

    def __init__(self, problem: Problem, ledger: Ledger) -> None:
        super().__init__(problem, ledger)
        base, first, weights = ledger.base, problem.first_refinement, np.ones_like(self.counts)
        if ledger.finest > base:
            weights[-1] = finest_weight(problem)
        self._sum_to(value := weights @ self.means)

        jump, unmet = typical_jump(ledger), unmet_jumps(problem, ledger)
        levels, is_random = range(ledger.finest + 1), not ledger.records[base].exact
        hidden = UNSEEN_EVENTS * unmet**2 / [[ledger.term(level).count or 1] for level in levels]
        # The base's own values come first, and then every correction, in the sum or not.
        parts = [term_variance(ledger.term(base), ledger.quantity.discrete, jump)]
        seen, missed = np.stack(parts + [self._correction(i, jump) for i in levels[1:]], axis=1)
        missed += hidden[[base, *levels[1:]]]
        missed[0] *= is_random
        trusted, in_sum = seen + missed, [0, *ledger.levels[1:]]
        self.unweighted = trusted[in_sum], missed[in_sum]
        self.weigh(weights)

        refinements = ledger.records[first:]
        means = np.reshape([record.correction.mean for record in refinements], (-1, len(value)))
        counts = np.array([record.correction.count for record in refinements])
        noise = np.sqrt(trusted[first:] / counts[:, None])
        self.rates = Rates.of(refinements, means, noise, self.scale)
        self.tail = extrapolate_bias(problem, means, noise, self.scale, self.rates.beta)

        jump, hidden_jump = np.maximum(jump, unmet.min(0)), ledger.quantity.unseen_jump(value)
        self.unseen = ledger.never_moved & (jump == 0) & (hidden_jump > 0) & is_random
        self.jump = np.where(self.unseen, hidden_jump, jump)
        self.unmet_mass = ratio(hidden, unmet).max(0)

    def weigh(self, weights: Array) -> None:
        """Give each term its weight in the sum."""
        self.value = weights @ self.means
        self.variances, self.missed = (x * weights[:, None] ** 2 for x in self.unweighted)

    @property
    def _watched(self) -> Array:
        # Coarse levels may have thinner tails, so they count only where tails were ruled out.
        ledger = self.ledger
        return np.where(ledger.quantity.surveyed_constant, ledger.samples, self.counts[-1])

    def _correction(self, level: int, jump: Array) -> tuple[Array, Array]:
        below, record = self.ledger.records[level - 1 : level + 1]
        guides = [below.correction] if level > self.problem.first_refinement else []
        # A difference cannot vary more than its members do, however wild the level before.
        most = 2 * (below.member.variance + record.member.variance)
        return term_variance(record.correction, self.ledger.quantity.discrete, jump, guides, most)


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


def declared_bias(problem: Problem, level: int, sd: Array) -> Array:
    """Return `Problem.extra_bias` as an array. An infinite multiple of a zero sd is zero."""
    bound = problem.extra_bias(level, torch.tensor(sd, device="cpu")).cpu().numpy()
    return np.where(np.isnan(bound) & (sd == 0), 0.0, bound)


def _quantity_spread(ledger: Ledger, value: Array) -> tuple[Array, Array]:
    """Estimate the quantity's sd and its standard error.

    The telescoping sum of second moments is usually the sharper estimate. The finest level's own
    variance takes over where coarse levels are far noisier than the quantity.
    """
    centre = ledger.quantity.centre
    base, finest = ledger.records[ledger.base], ledger.records[-1].member
    spreads = [ledger.records[level].spread for level in ledger.levels[1:]]
    summed = base.member.variance + (base.fine.mean - centre) ** 2 - (value - centre) ** 2
    summed = summed + sum(spread.mean for spread in spreads)
    noise = base.member.variance_noise + sum(spread.squared_error for spread in spreads)
    # A finest level that missed a tail or a rare event only looks the quieter of the two.
    seen_enough = (finest.count >= _SAMPLES_FOR_OWN_SD) & ~ledger.quantity.discrete
    margin = np.where(seen_enough, 4 * finest.variance_noise, (summed / 3) ** 2)
    use_sum = (noise <= np.maximum(finest.variance_noise, margin)) | (finest.variance == 0)
    use_sum &= (summed > 0) & (not base.exact)
    sd = np.sqrt(np.where(use_sum, summed, finest.variance))
    return sd, ratio(np.sqrt(np.where(use_sum, noise, finest.variance_noise)), 2 * sd)
