"""Read a ledger: the estimate, its noise and bias, and the spread of the quantity."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray

from mlmc_torch.multilevel.problem import Problem
from mlmc_torch.multilevel.stats.bias import Bias, extrapolate_bias, finest_weight
from mlmc_torch.multilevel.stats.ledger import Ledger
from mlmc_torch.multilevel.stats.moments import Array, ratio
from mlmc_torch.multilevel.stats.rates import Rates, decay, pooled, weak_rate
from mlmc_torch.multilevel.stats.tails import (
    UNSEEN_EVENTS,
    correction_variances,
    missed_variance,
    typical_jump,
    unmet_jumps,
)

_SAMPLES_FOR_OWN_SD = 256


@dataclass(frozen=True)
class Assessment:
    """The state of a run. Arrays are ``(components,)`` unless said otherwise.

    Attributes:
        value: The telescoping sum.
        variances: The weighted variance of one sample of each term, ``(terms, components)``.
        missed: The part of ``variances`` that allows for tails not yet seen. It falls as
            1 / samples.
        counts: The samples of each term, ``(terms,)``.
        tail: The bias extrapolated from the corrections.
        extra_bias: The bias that the problem itself declares.
        sd: The standard deviation of the quantity.
        sd_error: The standard error of ``sd``.
        jump: How far a discrete component moves when it moves at all; 0 for the others.
        unseen: Components that never varied, but may hide a rare event of the size ``jump``.
        rates: The fitted rates.
        unmet_mass: What smoothed jumps that a level has not met may add to its mean.
        watched: The samples that would have shown such an event.
    """

    value: Array
    variances: Array
    missed: Array
    counts: Array
    tail: Bias
    extra_bias: Array
    sd: Array
    sd_error: Array
    jump: Array
    unseen: NDArray[np.bool_]
    rates: Rates
    unmet_mass: Array
    watched: Array

    @property
    def std_error(self) -> Array:
        """The sampling noise of `value`."""
        noise = np.sqrt((self.variances / self.counts[:, None]).sum(0))
        return np.where(self.unseen, UNSEEN_EVENTS * self.jump / self.watched, noise)

    @property
    def bias(self) -> Array:
        """The whole bias."""
        return self.tail.size + self.extra_bias


def assess(problem: Problem, ledger: Ledger) -> Assessment:
    """Assess the samples drawn so far."""
    terms = [ledger.term(level) for level in ledger.levels]
    weights = np.ones(len(terms))
    if ledger.finest > ledger.base:
        weights[-1] = finest_weight(problem)
    value = weights @ np.array([term.mean for term in terms])
    sd, sd_error = quantity_spread(ledger, value)

    jump = typical_jump(ledger)
    seen, missed = correction_variances(problem, ledger, jump)
    unmet = unmet_jumps(problem, ledger)
    hidden = UNSEEN_EVENTS * unmet**2 / [[ledger.term(i).count or 1] for i in range(len(unmet))]
    missed += hidden[1:]
    trusted = seen + missed
    base_missed = missed_variance(terms[0], ledger.quantity.discrete, jump) + hidden[ledger.base]
    base_missed *= not ledger.records[ledger.base].exact
    variances = np.vstack([terms[0].variance + base_missed, trusted[ledger.base :]])

    refinements = ledger.records[problem.first_refinement :]
    shape = (len(refinements), len(value))
    means = np.reshape([record.correction.mean for record in refinements], shape)
    counts = np.array([record.correction.count for record in refinements])
    noise = np.sqrt(trusted[problem.first_refinement - 1 :] / counts[:, None])
    scale = np.where(sd > 0, sd, np.abs(value))
    rates = Rates(
        alpha=weak_rate(means, noise, scale)[0],
        beta=decay(pooled(np.reshape([r.correction.variance for r in refinements], shape), scale)),
        gamma=-decay(np.array([record.unit_cost(is_base=False) for record in refinements])),
    )
    jump = np.maximum(jump, unmet.min(0))
    hidden_jump = ledger.quantity.unseen_jump(value) * (not ledger.records[ledger.base].exact)
    unseen = ledger.never_moved & (jump == 0) & (hidden_jump > 0)
    return Assessment(
        value,
        variances * weights[:, None] ** 2,
        np.vstack([base_missed, missed[ledger.base :]]) * weights[:, None] ** 2,
        np.array([term.count for term in terms], dtype=float),
        extrapolate_bias(problem, means, noise, scale, rates.beta),
        declared_bias(problem, ledger.finest, sd),
        sd,
        sd_error,
        np.where(unseen, hidden_jump, jump),
        unseen=unseen,
        rates=rates,
        unmet_mass=ratio(hidden, unmet).max(0),
        # Coarse levels may have thinner tails, so they count only where tails were ruled out.
        watched=np.where(ledger.quantity.surveyed_constant, ledger.samples, terms[-1].count),
    )


def spread_variances(ledger: Ledger) -> Array:
    """Return the variance of one sample of each term of the quantity's variance."""
    base = ledger.records[ledger.base].member
    spreads = (ledger.records[level].spread.variance for level in ledger.levels[1:])
    return np.vstack([base.variance_noise * base.count, *spreads])


def declared_bias(problem: Problem, level: int, sd: Array) -> Array:
    """Return `Problem.extra_bias` as an array. An infinite multiple of a zero sd is zero."""
    bound = problem.extra_bias(level, torch.tensor(sd, device="cpu")).cpu().numpy()
    return np.where(np.isnan(bound) & (sd == 0), 0.0, bound)


def quantity_spread(ledger: Ledger, value: Array) -> tuple[Array, Array]:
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
