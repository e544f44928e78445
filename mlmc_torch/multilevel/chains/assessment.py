"""The estimate and its error bar, from independent chains.

The noise is the spread between the chains' means, whatever their autocorrelation. The warm-up
leaves them δ standard deviations off, and an average forgets that as fast as its variance falls. So
the bias is about δ √v times the spread of one chain's mean, where 1 / v is a chain's effective
sample size.
"""

import math

import numpy as np
import torch
from numpy.typing import NDArray

from mlmc_torch.multilevel.chains.problem import Review
from mlmc_torch.multilevel.chains.state import ChainState, Span, middle, total
from mlmc_torch.multilevel.problem import Problem
from mlmc_torch.multilevel.reasons import Kind, Reason
from mlmc_torch.multilevel.stats.assessment import Assessment
from mlmc_torch.multilevel.stats.bias import Bias
from mlmc_torch.multilevel.stats.ledger import Ledger, Record
from mlmc_torch.multilevel.stats.moments import Array, Moments, ratio
from mlmc_torch.multilevel.stats.tails import SAMPLES_PER_KURTOSIS, UNSEEN_EVENTS
from mlmc_torch.multilevel.summary import Summary

# A region that chains are stuck in, or cannot enter, is taken to lie this many sds out.
FAR = 3.0
# An unfilled tail lies further out in a component whose draws reach further than a normal's would,
# up to this many sds.
_FARTHEST = 10.0
# Controls whose mean is this many standard errors from zero, beyond chance, are discarded.
_FALSE_CONTROL = 3.0
# A chain that moves less often than this is stuck.
_STUCK = 0.05
# Hill's estimate from so many values is hardly ever under half the truth.
_VERY_TOP = 16
# Chains that have not mixed, or a tail without end, leave no bound on the bias.
_UNBOUNDED = (Kind.UNMIXED, Kind.DIVERGENCES, Kind.HEAVY_TAILS)


class ChainAssessment(Assessment):
    """Its ledger has one level, whose samples are the chains' means. `counts` are effective draws.

    Attributes:
        mixing: None until there is an early and a late span. Until then the bias is unknown.
        extremes: Each chain's greatest distance from the centre, in order, ``(n, components)``.
        tails: Hill's estimate ξ for each component, and its relative error. The tail falls like
            x^(−1/ξ). There is no variance from ξ = 1/2 on, and no mean from 1 on.
        is_capped: The discrete components whose greatest value two chains have met.
        priced: The components whose error allows for rare values of 0 or 1.
        distance: How many sds out an unfilled tail is taken to lie.
    """

    def __init__(self, problem: Problem, state: ChainState, review: Review) -> None:
        quantity, whole = state.quantity, total(state.spans or (state.origin,))
        (means, spreads), (missed, missed_spread) = _chain_moments(whole, review.control_error)
        own = Moments.of(torch.from_numpy(quantity.centre + means))
        none = Moments.empty(len(missed))
        kept, cost = (whole.kept[0],) if whole.kept.size else (), state.cost or 1.0
        record = Record(own, own, none, none, none, 0.0, cost, 1, state.counts, kept=kept)
        super().__init__(problem, Ledger(quantity, [record]))
        self.review, self.length = review, state.elapsed - state.dropped
        self.value = quantity.centre + means.mean(0)
        self.sd = sd = np.sqrt(np.maximum(spreads.mean(0), 0))

        n, self.extremes = len(means), np.sort(state.extremes, axis=0)
        second, furthest = self.extremes[-2:]
        self.is_capped = quantity.discrete & (furthest == second)
        self.tails = self._tail_shapes()
        self.priced = self._may_be_rare_chance(n * whole.length)
        reach = ratio(furthest, sd) / math.sqrt(2 * math.log(n * whole.length))
        self.distance = np.clip(FAR * reach, FAR, _FARTHEST)
        unreached = review.unreached * self.distance

        # The spread of a few chains is itself uncertain, as in Student's t.
        inflation = (n - 1) / (n - 3) / n
        noise = inflation * means.var(0, ddof=1) + missed
        effective, bias = float(n), np.full_like(sd, math.inf)
        self.mixing = mixing = Mixing(state) if len(state.spans) > 1 else None
        if mixing:
            slowest = max(float(mixing.disagreement.max()), 1 / whole.length)
            offset = np.maximum(mixing.offset[: len(sd)], _typical(mixing.offset))
            effective = n / slowest
            missing = review.bias + FAR * mixing.stuck + unreached
            bias = offset * np.sqrt(slowest * n * noise) + missing * sd
        jump = np.where(quantity.discrete, furthest, 0)
        noise += UNSEEN_EVENTS * (np.maximum(jump, self.priced) / effective) ** 2
        if len(whole.controls):
            # Controls can bring the noise under the rounding of the value itself.
            noise = np.maximum(noise, (quantity.epsilon / 4 * self.value * (sd > 0)) ** 2)
        self.counts, self.variances = np.array([effective]), effective * noise[None]
        self.tail, self.extra_bias = Bias(np.zeros((1, 1)), np.zeros((1, 1, 1))), bias
        hidden_jump = quantity.unseen_jump(self.value) * (furthest == 0)
        self.jump, self.unseen = np.maximum(jump, hidden_jump), hidden_jump > 0

        # The chains' spreads are skewed, so allow for one more like the widest.
        missed_spread += ((spreads.max(0) - spreads.mean(0)) / n) ** 2
        sd_noise = ratio(np.sqrt(inflation * spreads.var(0, ddof=1) + missed_spread), 2 * sd)
        self.sd_error = np.hypot(sd_noise, unreached * self.distance / 2 * sd)

    def summary(self, reasons: list[Reason]) -> Summary:
        """Return the summary of a run that ended for these ``reasons``."""
        summary = Summary(self, self.review.note)
        summary.levels.insert(list(summary.levels).index("samples"), "length", self.length)
        if any(reason.kind in _UNBOUNDED for reason in reasons):
            summary.bias += np.inf
        return summary

    def _tail_shapes(self) -> tuple[Array, float]:
        count = max(len(self.extremes) // 4, 2)
        top = self.extremes[-count - 1 :]
        # A bounded quantity can look heavy-tailed short of its bound, but not in its very top.
        shapes = np.minimum(_hill(top), 2 * _hill(top[-_VERY_TOP - 1 :]))
        # An event that few chains have met is rare, which says nothing of a tail.
        is_rare = self.ledger.quantity.discrete & (top[0] == self.extremes[0])
        return np.where(is_rare, 0, shapes), count**-0.5

    def _may_be_rare_chance(self, draws: int) -> NDArray[np.bool_]:
        """Return the components that look as a probability does before its large values are met.

        They are small, and have a heavy tail or a variance that rests on one draw.
        """
        quantity = self.ledger.quantity
        size = np.abs(self.value)
        sd = self.sd
        top = self.extremes[-1]
        shapes, error = self.tails
        is_wild = (shapes * (1 + error) > 0.5) | (SAMPLES_PER_KURTOSIS * top**2 > draws * sd**2)
        varies = top > 4 * np.fmax(quantity.epsilon * size, quantity.rounding)
        is_common = self.is_capped & (sd > top / draws**0.5)
        return is_wild & varies & ~is_common & (size <= 1) & (top <= 1)


class Mixing:
    """Checks on the quantity's components and then the monitors, each ``(features,)``.

    Attributes:
        disagreement: The variance of the chains' means over that of one draw. It is 1 over a
            chain's effective sample size, and the square of nested R-hat less 1.
        memory: The correlation, across chains, of their early and late means, less chance.
        drift: The early mean less the late one, in standard errors beyond chance.
        offset: How far from the mean the warm-up left the chains, in standard deviations.
        stuck: The share of chains that hardly move.
    """

    def __init__(self, state: ChainState) -> None:
        """Judge a state of two or more spans."""
        cut = middle(state.spans)
        first, second = total(state.spans[:cut]), total(state.spans[cut:])
        whole = first + second
        (means, squares), early, late = _features(whole), _features(first)[0], _features(second)[0]
        n, count = means.shape
        mean = means.mean(0)
        variance = squares.mean(0) - mean**2
        # What varies by rounding alone says nothing of the chains.
        size = np.abs(np.concatenate([state.quantity.centre, 0 * whole.monitors[0, 0]]) + mean)
        noise = 4 * state.quantity.epsilon * size
        own = noise[: whole.powers.shape[2]]
        own[:] = np.fmax(own, 4 * state.quantity.rounding)
        variance *= variance > noise**2
        chance = math.sqrt(2 * math.log(count)) + 1.5
        covariance = ((early - early.mean(0)) * (late - late.mean(0))).mean(0)
        correlation = ratio(covariance, early.std(0) * late.std(0)).clip(-0.999999, 0.999999)
        change = early - late
        drift = ratio(np.abs(change.mean(0)), change.std(0) / math.sqrt(n - 1))
        self.disagreement = ratio(means.var(0, ddof=1), variance)
        self.memory = np.tanh(np.arctanh(correlation) - chance / math.sqrt(n)) * (variance > 0)
        self.drift = np.maximum(drift - chance * (1 + chance**2 / (4 * n)), 0) * (variance > 0)
        self.offset = ratio(np.abs(_features(state.origin)[0].mean(0) - mean), np.sqrt(variance))
        self.stuck = float((whole.moves < _STUCK * (whole.length - len(state.spans))).mean())


def _hill(top: Array) -> Array:
    return np.log(ratio(top[1:], top[:1], otherwise=1.0)).mean(0)


def _features(span: Span) -> Array:
    """Return each chain's mean and mean square of every feature, ``(2, n, features)``."""
    return np.concatenate([span.powers, span.monitors], axis=2) / span.length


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
