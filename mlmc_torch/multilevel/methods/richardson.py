"""Multilevel Richardson–Romberg extrapolation (Lemaire and Pagès, 2017).

Each further level gives a better extrapolated estimate. Were the expansion true, the steps between
these would shrink faster than any power, but that is never assumed. The bias is the change over the
last two levels, which is what a term of order 1/2 would leave, or more where a slower rate shows.
"""

import copy
import math

import numpy as np
from numpy.typing import NDArray

from mlmc_torch.multilevel.drawing.chunks import Request, Sampler
from mlmc_torch.multilevel.methods.base import Method
from mlmc_torch.multilevel.planning.budget import error_bound
from mlmc_torch.multilevel.planning.constants import without_constants
from mlmc_torch.multilevel.planning.plan import Plan
from mlmc_torch.multilevel.planning.planner import Planner
from mlmc_torch.multilevel.problem import Problem
from mlmc_torch.multilevel.state import State
from mlmc_torch.multilevel.stats.assessment import LevelAssessment, declared_bias
from mlmc_torch.multilevel.stats.bias import SLOWEST, WITNESSES, Bias, cautious_weak_rate, pooled
from mlmc_torch.multilevel.stats.ledger import Ledger
from mlmc_torch.multilevel.stats.moments import Array, ratio
from mlmc_torch.multilevel.summary import Summary
from mlmc_torch.multilevel.tolerance import Tolerance, normal_width

_NO_WEAK_ORDER = (
    "method='richardson' needs the problem's weak order, the α in bias ∝ 2^(−α level). Set "
    "weak_order on your Problem; check_levels measures it. Or use method='multilevel'"
)
_NOT_NEEDED = "the plain sum was kept, without extrapolation, since its bias was already small"
_NO_EXPANSION = (
    "the corrections do not follow an expansion in powers of the declared weak order {:g}, so the "
    "plain sum was kept"
)
# A change that is lost in its noise counts as this share of that noise.
_NOISE_SHARE = 0.5
# From the estimate that uses so many corrections on, the changes of a true expansion fall steeply.
# One that is over this share of the one before shows that they do not.
_TELLING, _GRADUAL = 4, 0.45
# The rate of a barrier that is watched only at the steps. Nothing faster is taken on trust.
_FASTEST = 0.5
# A low order has weights that grow without bound with the terms cancelled, and so would the noise.
_MAX_WEIGHT = 16
# The noise of the sum and of its bias are together aimed at this share of the tolerance.
_AIM = 0.95
# Once the bias's noise is under this share of the tolerance, a bias that remains is taken as real.
_SHARP = 0.4
_GROWTH = 0.25
# Noise that a slow rate magnifies is planned for only up to this multiple of itself.
_MAX_MAGNIFICATION = 1.5


class Richardson(Method):
    """Weights that cancel the leading terms of the bias."""

    name, needs_levels = "richardson", True

    def suited(self, sampler: Sampler) -> Sampler:
        if sampler.problem.weak_order is None:
            raise ValueError(_NO_WEAK_ORDER)
        return sampler

    def _plan(self, problem: Problem, ledger: Ledger) -> Plan:
        found = _Expansion(problem, ledger)
        if found.objection(self.tolerance):
            return Planner(found, self.tolerance).plan()
        found.extrapolate()
        return _ExpansionPlanner(found, self.tolerance).plan()

    def _summary(self, problem: Problem, state: State) -> Summary:
        found = _Expansion(problem, state.ledger)
        varying = _Expansion(problem, without_constants(problem, state.ledger, self.tolerance))
        if note := varying.objection(self.tolerance):
            return Summary(found, note)
        found.extrapolate()
        summary = Summary(found)
        summary.levels["weight"] = found.weights
        return summary


class _StepBias(Bias):
    """A bias from changes that are expected to be lost in their noise."""

    @property
    def size(self) -> Array:
        """The changes net of the noise that they hold on average, and at least a share of it."""
        noise = self.noise
        return np.sqrt(np.maximum(self.estimates**2 - noise**2, (_NOISE_SHARE * noise) ** 2)).max(0)


class _Expansion(LevelAssessment):
    """The plain sum, until it is told to `extrapolate`.

    Attributes:
        corrections: The means of the terms that follow the expansion, with the errors ``noise``.
        weights: Those of all terms in the extrapolated sum. Earlier ones keep the weight 1.
        steps: The changes between successive estimates, as multiples of ``corrections``.
    """

    def __init__(self, problem: Problem, ledger: Ledger) -> None:
        super().__init__(problem, ledger)
        assert problem.weak_order is not None
        self.order, first = problem.weak_order, max(1, problem.first_refinement - ledger.base)
        self.corrections = self.means[first:]
        self.noise = np.sqrt(self.unweighted[0] / self.counts[:, None])[first:]
        table = correction_weights(self.order, len(self.corrections))
        self.weights, self.steps = np.append(np.ones(first), table[-1]), np.diff(table, axis=0)

    def objection(self, tolerance: Tolerance) -> str:
        """Return a note on why the plain sum is to be kept, if it is."""
        if self._falls_gradually():
            return _NO_EXPANSION.format(self.order)
        budget = tolerance.bias_share * error_bound(self, tolerance)
        is_biased = (self.tail.at_least(self.deviations) > budget).any()
        return "" if is_biased and len(self.corrections) >= WITNESSES else _NOT_NEEDED

    def extrapolate(self) -> None:
        """Weigh the corrections, and judge the bias that this leaves."""
        self.weigh(self.weights)
        beta, ceiling = self.rates.beta, min(self.order, _FASTEST)
        rates = cautious_weak_rate(self.corrections, self.noise, self.scale, beta, ceiling)
        self.tail = self._step_bias(2.0**-rates)
        # The estimate is also a weighted sum of the levels' own means, each with its declared bias.
        shares = np.abs(self.weights - np.append(self.weights[1:], 0))
        self.extra_bias = 0 * self.sd
        for level, share in zip(self.ledger.levels, shares, strict=True):
            if share > 1e-12:
                self.extra_bias += share * declared_bias(self.problem, level, self.sd)

    def _step_bias(self, decay: Array) -> _StepBias:
        """Extend the last steps as a geometric series, given the ratio of the corrections."""
        steps, noise, deviations = self.steps, self.noise, self.deviations
        sizes, errors = np.abs(steps @ self.corrections), np.sqrt(steps**2 @ noise**2)
        least, most = sizes - deviations * errors, sizes + deviations * errors
        # A slow term under a fast one shows in the steps long before it does in the corrections.
        slowest = ratio(least[1:], most[:-1])[-1]
        decay = np.maximum(decay, np.minimum(slowest, 2**-SLOWEST))
        change, tail = steps[-1] + steps[-2], decay**2 / (1 - decay**2)
        # The last step speaks alone where it is clear, in case the two have cancelled.
        estimates = [
            tail * np.abs(change @ self.corrections),
            decay / (1 - decay) * np.maximum(least[-1], 0),
        ]
        by_level = tail * np.abs(change[:, None]) * noise
        return _StepBias(np.stack(estimates), np.stack([by_level, 0 * by_level]))

    def _falls_gradually(self) -> bool:
        """Whether the last two changes that stand out of their noise fall only gradually.

        All components are judged together, since one alone may be passing through zero.
        """
        changes = (self.steps[1:] + self.steps[:-1])[_TELLING - 2 :]
        floors = pooled(changes**2 @ self.noise**2, self.scale)
        squares = pooled((changes @ self.corrections) ** 2, self.scale)
        clear = np.flatnonzero(squares > 4 * floors)[-2:]
        if len(clear) < 2:
            return False
        first, second = np.sqrt((squares - floors)[clear])
        return bool(second > first * _GRADUAL ** (clear[1] - clear[0]))


class _ExpansionPlanner(Planner):
    """Plans the extrapolated sum, whose tolerance goes nearly all to noise."""

    found: _Expansion

    def _next(self) -> Plan:
        found = self.found
        if self._is_clearly_biased() or self._is_short_of_its_rate():
            return self._refine()
        if plan := self._with_noise_of_bias()._reduce_noise(1 / _AIM):
            return plan
        if not (over := self._unmet).any():
            return Plan()
        if (found.tail.noise > _SHARP * self.bound)[:, over].any():
            return self._sharpen_steps(over)
        if (found.bias <= self.bias_budget).all() and (plan := self._reduce_noise(1.0)):
            return plan
        return self._refine()

    def _is_short_of_its_rate(self) -> bool:
        """Whether the corrections shrink so slowly that a finer level is the cheaper cure."""
        last = self.ledger.term(self.ledger.finest)
        is_clear = last.mean**2 > (2 * self.found.deviations) ** 2 * last.squared_error
        is_slow = self._magnification() > _MAX_MAGNIFICATION
        return self.ledger.finest < self.problem.max_level and bool((is_clear & is_slow).any())

    def _magnification(self) -> Array:
        """Return the noise of the bias, over what it would be at the declared order."""
        expected = 1 / (4 ** min(self.found.order, _FASTEST) - 1)
        variance = self.found.variances[-1] / self.found.counts[-1]
        return np.sqrt(ratio(self._step_noise()[-1], variance)) / expected

    def _step_noise(self) -> Array:
        """Return each term's share of the variance of the bias, ``(terms, components)``."""
        shares = (self.found.tail.noise_by_level**2).max(0)
        return np.pad(shares, ((len(self.found.counts) - len(shares), 0), (0, 0)))

    def _with_noise_of_bias(self) -> Planner:
        """Return a planner that counts the noise of the bias as the estimate's own."""
        found, confidence = self.found, self.tolerance.confidence
        steps = self._step_noise() * found.counts[:, None]
        steps /= np.maximum(self._magnification() / _MAX_MAGNIFICATION, 1) ** 2
        joint = copy.copy(self)
        joint.found = copy.copy(found)
        joint.found.variances = found.variances + _NOISE_SHARE**2 * steps
        room = self.tolerance.room_for_noise(
            self.bound, np.minimum(found.extra_bias, self.bias_budget)
        )
        if confidence is not None:
            # Bias and noise then add up, and do not combine as squares.
            room = room / math.hypot(1, 1 / normal_width(confidence))
        joint.variance_budget = (_AIM * room) ** 2
        return joint

    def _sharpen_steps(self, over: NDArray[np.bool_]) -> Plan:
        """Add samples to the corrections that put most noise in the bias."""
        ledger, noise = self.ledger, self._step_noise()[:, over]
        shares = ratio(noise, noise.sum(0)).max(1)
        excess = float(ratio(noise.sum(0), (_SHARP * self.bound[over]) ** 2).max())
        growth = np.clip(excess / 8, _GROWTH, 1)
        requests = [
            Request(level, math.ceil(growth * ledger.term(level).count), coupled=True)
            for level, share in zip(ledger.levels, shares, strict=True)
            if share >= shares.max() / 4
        ]
        return Plan.drawing(requests, ledger)


def level_weights(weak_order: float, terms: int) -> Array:
    """Return ``w_l = Π_(k≠l) x_k / (x_k − x_l)`` for ``x_l = 2^(−α l)``, l from 0 to ``terms``."""
    x = 2.0 ** (-weak_order * np.arange(terms + 1))
    others = (np.delete(x, level) for level in range(terms + 1))
    return np.array([np.prod(rest / (rest - own)) for own, rest in zip(x, others, strict=True)])


def correction_weights(weak_order: float, corrections: int) -> Array:
    """Return the multiples of the corrections in each of the estimates that end on a level.

    Row k of the ``(corrections + 1, corrections)`` result uses the first k corrections.
    """
    table, terms = np.tri(corrections + 1, corrections, -1), 0
    for used in range(1, corrections + 1):
        if not terms or level_weights(weak_order, terms + 1)[-1] <= _MAX_WEIGHT:
            terms += 1
        table[used, used - terms : used] = np.cumsum(level_weights(weak_order, terms)[:0:-1])[::-1]
    return table
