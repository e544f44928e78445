"""The estimate and its error bar, from independent chains.

The noise is the spread between the chains' means, whatever their autocorrelation. The warm-up
leaves them δ standard deviations off, and an average forgets that as fast as its variance falls. So
the bias is about δ √v times the spread of one chain's mean, where 1 / v is a chain's effective
sample size.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray

from mlmc_torch.multilevel.chains.mixing import Mixing, tail_shape
from mlmc_torch.multilevel.chains.problem import Review
from mlmc_torch.multilevel.chains.state import ChainState
from mlmc_torch.multilevel.chains.sums import Span, total
from mlmc_torch.multilevel.stats.assessment import Assessment
from mlmc_torch.multilevel.stats.bias import WITNESSES, Bias
from mlmc_torch.multilevel.stats.diagnostics import SAMPLES_PER_KURTOSIS
from mlmc_torch.multilevel.stats.ledger import Ledger, Record
from mlmc_torch.multilevel.stats.moments import Array, Moments, ratio
from mlmc_torch.multilevel.stats.rates import Rates
from mlmc_torch.multilevel.stats.tails import UNSEEN_EVENTS

# A region that chains are stuck in, or cannot enter, is taken to lie this many sds out.
FAR = 3.0
# An unfilled tail lies further out in a component whose draws reach further than a normal's would,
# up to this many sds.
_FARTHEST = 10.0
# Controls whose mean is this many standard errors from zero, beyond chance, are discarded.
_FALSE_CONTROL = 3.0


@dataclass(frozen=True)
class ChainAssessment:
    """The state of a run of chains.

    Attributes:
        ledger: One level, whose samples are the chains' means.
        estimate: Its ``counts`` are the effective draws.
        mixing: None until there are two spans to compare.
        priced: The components whose error allows for rare values of 0 or 1.
        tails: What `tail_shape` finds.
        distance: How many sds out an unfilled tail is taken to lie.
    """

    ledger: Ledger
    estimate: Assessment
    mixing: Mixing | None
    review: Review
    priced: NDArray[np.bool_]
    tails: tuple[Array, float]
    distance: Array


def assess_chains(state: ChainState, review: Review) -> ChainAssessment:
    """Assess the draws so far. Without an early and a late span, the bias is unknown."""
    quantity, whole = state.quantity, total(state.spans or (state.origin,))
    (means, spreads), (missed, missed_spread) = _chain_moments(whole, review.control_error)
    n, shift = len(means), means.mean(0)
    value, sd = quantity.centre + shift, np.sqrt(np.maximum(spreads.mean(0), 0))
    # The spread of a few chains is itself uncertain, as in Student's t.
    inflation = (n - 1) / (n - 3) / n
    noise = inflation * means.var(0, ddof=1) + missed
    mixing, effective, bias = None, float(n), np.full_like(sd, math.inf)
    reach = ratio(state.extremes.max(0), sd) / math.sqrt(2 * math.log(n * whole.length))
    distance = np.clip(FAR * reach, FAR, _FARTHEST)
    unreached = review.unreached * distance
    if len(state.spans) > 1:
        mixing = Mixing.of(state)
        slowest = max(float(mixing.disagreement.max()), 1 / whole.length)
        offset = np.maximum(mixing.offset[: len(sd)], _typical(mixing.offset))
        effective = n / slowest
        missing = review.bias + FAR * mixing.stuck + unreached
        bias = offset * np.sqrt(slowest * n * noise) + missing * sd
    jump = np.where(quantity.discrete, state.extremes.max(0), 0)
    tails = tail_shape(state)
    priced = _may_be_rare_chance(state, tails, value, sd, n * whole.length)
    noise += UNSEEN_EVENTS * (np.maximum(jump, priced) / effective) ** 2
    if len(whole.controls):
        # Controls can bring the noise under the rounding of the value itself.
        noise = np.maximum(noise, (quantity.epsilon / 4 * value * (sd > 0)) ** 2)
    # The chains' spreads are skewed, so allow for one more like the widest.
    missed_spread += ((spreads.max(0) - spreads.mean(0)) / n) ** 2
    sd_noise = ratio(np.sqrt(inflation * spreads.var(0, ddof=1) + missed_spread), 2 * sd)
    hidden_jump = quantity.unseen_jump(value) * (state.extremes.max(0) == 0)
    zeros = np.zeros((WITNESSES, len(sd)))
    estimate = Assessment(
        value=value,
        variances=effective * noise[None],
        missed=zeros[:1],
        counts=np.array([effective]),
        tail=Bias(zeros, zeros[:, None]),
        extra_bias=bias,
        sd=sd,
        sd_error=np.hypot(sd_noise, unreached * distance / 2 * sd),
        jump=np.maximum(jump, hidden_jump),
        unseen=hidden_jump > 0,
        rates=Rates(math.nan, math.nan, math.nan),
        unmet_mass=zeros[0],
        watched=np.full_like(sd, effective),
    )
    moments, none = Moments.of(torch.from_numpy(quantity.centre + means)), Moments.empty(len(sd))
    record = Record(moments, moments, none, none, none, 0.0, state.cost or 1.0, 1, state.counts)
    record = replace(record, kept=(whole.kept[0],) if whole.kept.size else ())
    ledger = Ledger(quantity, [record])
    return ChainAssessment(ledger, estimate, mixing, review, priced, tails, distance)


def _may_be_rare_chance(
    state: ChainState, tails: tuple[Array, float], value: Array, sd: Array, draws: int
) -> NDArray[np.bool_]:
    """Return the components that look as a probability does before its large values are met.

    They are small, and have a heavy tail or a variance that rests on one draw.
    """
    quantity, (second, first) = state.quantity, np.sort(state.extremes, axis=0)[-2:]
    shapes, error = tails
    is_wild = (shapes * (1 + error) > 0.5) | (SAMPLES_PER_KURTOSIS * first**2 > draws * sd**2)
    varies = first > 4 * np.fmax(quantity.epsilon * np.abs(value), quantity.rounding)
    is_capped = quantity.discrete & (first == second) & (sd > first / draws**0.5)
    return is_wild & varies & ~is_capped & (np.abs(value) <= 1) & (first <= 1)


def _typical(offsets: Array) -> float:
    """Return the root mean square. One rare value of a tiny probability is any number of sds."""
    return math.sqrt(np.mean(np.minimum(offsets, FAR) ** 2))


def _chain_moments(span: Span, control_error: float) -> tuple[Array, Array]:
    """Return each chain's mean distance from the centre, and its mean square about the mean.

    Controls are added wherever they help, unless any of them turns out not to have mean zero. The
    second result is the variance of the two averages that the chains' spread does not show.
    """
    plain, controls = span.powers / span.length, span.controls / span.length
    n, count = plain.shape[1:]
    deviations = ratio(np.abs(controls.mean(1)), controls.std(1) / math.sqrt(n - 1))
    is_true = deviations.max(1) < _FALSE_CONTROL + math.sqrt(2 * math.log(2 * count))
    sd = np.sqrt(np.maximum(plain[1].mean(0) - plain[0].mean(0) ** 2, 0))

    def best(values: Array, power: int) -> tuple[Array, Array]:
        if not (len(controls) and is_true[: power + 1].all()):
            return values, np.zeros(count)
        adjusted, missed = values + controls[power], (control_error * sd * (FAR * sd) ** power) ** 2
        helps = adjusted.var(0) + n * missed < 0.8 * values.var(0)
        return np.where(helps, adjusted, values), np.where(helps, missed, 0)

    means, missed = best(plain[0], 0)
    shift = means.mean(0)
    spreads, missed_spread = best(plain[1] - 2 * shift * plain[0] + shift**2, 1)
    return np.stack([means, spreads]), np.stack([missed, missed_spread])
