"""Decide what a run does next: more samples, another level, or stop."""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from mlmc_torch.multilevel.batching import Batching
from mlmc_torch.multilevel.drawing.chunks import Request
from mlmc_torch.multilevel.planning.allocation import allocate
from mlmc_torch.multilevel.planning.stopping import bias_obstacles, loosest_budget, noise_obstacles
from mlmc_torch.multilevel.problem import Problem
from mlmc_torch.multilevel.reasons import Reason, from_concerns
from mlmc_torch.multilevel.stats.assessment import Assessment, assess, spread_variances
from mlmc_torch.multilevel.stats.bias import levels_needed
from mlmc_torch.multilevel.stats.diagnostics import samples_to_trust, telescoping_faults
from mlmc_torch.multilevel.stats.ledger import Ledger
from mlmc_torch.multilevel.stats.lottery import Lottery
from mlmc_torch.multilevel.stats.moments import Array, ratio
from mlmc_torch.multilevel.tolerance import Tolerance

# A level grows by at most this factor before its variance is looked at again.
_MAX_GROWTH = 64
# The noise may end this far above its aim, which saves rounds that add a handful of samples.
NOISE_SLACK = 1.08
# Dropping the coarsest level must promise this saving in sqrt(cost), since it cannot be undone.
_SKIP_MARGIN = 1.2
# Add a level when more samples would cost this many times what the last level needs.
_REFINE_MARGIN = 16
_SD_EFFORT = 2.0
_ALLOCATION_PASSES = 4


@dataclass(frozen=True)
class Plan:
    """The next round. With no ``requests``, the run ends: converged unless there are ``reasons``.

    Attributes:
        base: The level at which the sum starts.
        indices: In a multi-index run, the index that each level stands for.
        lottery: In an unbiased run, the latest draw.
    """

    requests: list[Request] = field(default_factory=list)
    reasons: list[Reason] = field(default_factory=list)
    remaining_cost: float = 0.0
    base: int = 0
    indices: tuple[tuple[int, ...], ...] = ()
    lottery: Lottery | None = None

    @classmethod
    def drawing(cls, requests: list[Request], ledger: Ledger) -> "Plan":
        """Return the plan of these requests, if no more are expected to follow."""
        cost = sum(n * ledger.unit_cost(min(level, ledger.finest)) for level, n, _ in requests)
        return cls(requests, remaining_cost=cost)


def choose_base(problem: Problem, ledger: Ledger, tolerance: Tolerance) -> int:
    """Return the level at which the telescoping sum should start."""
    base = ledger.base
    if not problem.may_skip_levels or ledger.quantity.discrete.any():
        return base
    # The cost is set by the components that are noisiest against their own bounds.
    finest = ledger.records[-1].member
    size = np.hypot(finest.mean, np.sqrt(finest.squared_error))
    scale = tolerance.bound(size, np.sqrt(finest.variance)) ** 2

    def effort(variance: Array, cost: float) -> float:
        return math.sqrt(ratio(variance, scale).max() * cost)

    while base + 1 < ledger.finest:
        here, above = ledger.records[base], ledger.records[base + 1]
        cost, pair_cost = here.unit_cost(is_base=True), above.unit_cost(is_base=False)
        kept = effort(here.fine.variance, cost) + effort(above.correction.variance, pair_cost)
        skipped = effort(above.fine.variance, max(pair_cost - cost, pair_cost * 2 / 3))
        if kept <= _SKIP_MARGIN * skipped:
            break
        base += 1
    return base


class Planner:
    """One decision, made from the ledger alone."""

    def __init__(
        self,
        problem: Problem,
        ledger: Ledger,
        tolerance: Tolerance,
        state: Assessment | None = None,
    ):
        self.problem, self.ledger, self.tolerance = problem, ledger, tolerance
        self.state = state or assess(problem, ledger)
        self.bound = error_bound(ledger, self.state, tolerance)
        self.bias_budget = tolerance.bias_share * self.bound
        self.variance_budget = (tolerance.noise_share * self.bound) ** 2
        self.deviations = noise_deviations(len(self.bound))
        self.costs = np.array([ledger.unit_cost(level) for level in ledger.levels])

    def plan(self) -> Plan:
        """Return the next step."""
        if plan := opening(self.problem, self.ledger):
            return plan
        if reasons := self._obstacles():
            return Plan(reasons=reasons)
        if self._is_clearly_biased():
            return self._refine()
        return self._settle_noise() or self._sharpen_bias() or self._refine()

    @property
    def _unmet(self) -> NDArray[np.bool_]:
        """Which components' errors are over their bounds."""
        return ~(self.tolerance.error(self.state.std_error, self.state.bias) <= self.bound)

    def _settle_noise(self) -> Plan | None:
        """Draw until the tolerance is met. Return None if only the bias stands in the way."""
        if plan := self._reduce_noise(NOISE_SLACK):
            return plan
        if not self._unmet.any():
            return Plan()
        if (self.state.bias <= self.bias_budget).all():
            return self._reduce_noise(1.0) or Plan()
        return None

    def _obstacles(self) -> list[Reason]:
        problem, ledger, state = self.problem, self.ledger, self.state
        return [
            *from_concerns(problem.setup.concerns),
            *telescoping_faults(ledger, state.extra_bias + state.unmet_mass),
            *noise_obstacles(problem, ledger, state, self.tolerance, self.bound),
        ]

    def _is_clearly_biased(self) -> bool:
        least_bias = self.state.tail.at_least(self.deviations) + self.state.extra_bias
        return bool(
            (least_bias > loosest_budget(self.state, self.tolerance, self.bias_budget)).any()
        )

    def _reduce_noise(self, slack: float) -> Plan | None:
        """Ask for the samples that bring the noise to its budget, with variances to be trusted."""
        state, ledger = self.state, self.ledger
        totals = state.counts
        if (state.std_error**2 > slack**2 * self.variance_budget)[~state.unseen].any():
            totals = self._allocate()
        if self.problem.sharpens_sd and self.tolerance.sd_tol:
            totals = self._with_sharper_sd(totals)
        budget, discrete = self.variance_budget, ledger.quantity.discrete
        trusted = np.array(
            [samples_to_trust(ledger.term(i), budget, discrete).max() for i in ledger.levels]
        )
        totals = np.maximum(totals, np.where(trusted > state.counts, 1.5 * trusted, 0))
        if self._unmet[state.unseen].any():
            totals[-1] = max(totals[-1], 2 * state.counts[-1])
        requests, remaining = [], 0.0
        for level, total, count in zip(ledger.levels, totals, state.counts, strict=True):
            if total > count:
                # Topping up by a sliver costs as many calls as a useful amount.
                more = np.clip(total - count, count / 16, _MAX_GROWTH * count)
                requests.append(Request(level, math.ceil(more), coupled=level > ledger.base))
                remaining += (total - count) * ledger.unit_cost(level)
        return Plan(requests, remaining_cost=remaining) if requests else None

    def _allocate(self) -> Array:
        """Return the totals that meet the budget, given that they will have missed less."""
        state, costs = self.state, self.costs
        planned = totals = state.counts
        for _ in range(_ALLOCATION_PASSES):
            variances = state.variances - state.missed * (1 - state.counts / planned)[:, None]
            totals = allocate(1.02 * ratio(variances, self.variance_budget), costs, state.counts)
            if not state.missed.any():
                break
            planned = np.sqrt(planned * totals)
        return totals

    def _with_sharper_sd(self, totals: Array) -> Array:
        """Raise ``totals`` towards what the sd needs, within a multiple of what the mean needs."""
        state, costs, ones = self.state, self.costs, np.ones_like(totals)
        # The sd's relative error is half that of the variance.
        budget = (self.tolerance.sd_tol * state.sd**2) ** 2
        budget = np.where(self.ledger.quantity.discrete, 0, budget)
        for_sd = allocate(ratio(spread_variances(self.ledger), budget), costs, ones)
        for_mean = allocate(ratio(state.variances, self.variance_budget), costs, ones)
        for_sd = for_sd * min(1.0, _SD_EFFORT * float(for_mean @ costs) / float(for_sd @ costs))
        # A shortfall that is no more than noise is not worth a round of its own.
        worthwhile = (totals > state.counts).any() or (for_sd > 1.5 * state.counts).any()
        return np.maximum(totals, for_sd) if worthwhile else totals

    def _sharpen_bias(self) -> Plan | None:
        """Double the corrections whose noise may be what puts the bias over its budget."""
        state, records = self.state, self.ledger.records
        over = state.bias > self.bias_budget
        room = (self.bias_budget - state.extra_bias)[over]
        # With little room left, a finer level makes more of it for less than sharpening costs.
        if (room < self.bias_budget[over] / 3).any():
            return None
        blur = self.deviations * state.tail.noise_by_level[..., over]
        levels = self.problem.first_refinement + np.flatnonzero((blur > 0.75 * room).any((0, 2)))
        if len(levels) and self._cheaper_to_refine(int(levels[0]), (blur / room).max((0, 2))):
            return None
        requests = [Request(int(i), records[i].correction.count, coupled=True) for i in levels]
        remaining = sum(records[level].coupled_cost for level in levels)
        return Plan(requests, remaining_cost=remaining) if requests else None

    def _cheaper_to_refine(self, level: int, excess: Array) -> bool:
        """Whether a barely stable ``level`` is better left behind than sharpened.

        ``excess`` is each correction's noise over what the bias has room for.
        """
        ledger, problem = self.ledger, self.problem
        if ledger.finest >= problem.max_level:
            return False
        last, noisy = ledger.records[-1], ledger.records[level]
        sharpening = noisy.coupled_cost * excess[level - problem.first_refinement] ** 2
        warmup = problem.warmup_samples * last.unit_cost(is_base=False)
        return bool(sharpening > _REFINE_MARGIN * (warmup + last.coupled_cost * excess[-1] ** 2))

    def _refine(self) -> Plan:
        """Add a level, unless that cannot help."""
        reasons = bias_obstacles(
            self.problem, self.ledger, self.state, self.tolerance, self.bias_budget
        )
        return self._give_up(reasons) if reasons else _with_new_levels(self.problem, self.ledger)

    def _give_up(self, reasons: list[Reason]) -> Plan:
        """Stop, unless the noise has left so much room for the bias that the tolerance is met."""
        if self._unmet.any():
            return Plan(reasons=reasons)
        return self._reduce_noise(NOISE_SLACK) or Plan()


def opening(problem: Problem, ledger: Ledger) -> Plan | None:
    """Return the next level while there are too few to judge the bias by, or all in one batch."""
    missing = min(levels_needed(problem), problem.max_level) - ledger.finest
    if missing <= 0:
        return None
    return _with_new_levels(problem, ledger, missing if isinstance(problem, Batching) else 1)


def _with_new_levels(problem: Problem, ledger: Ledger, count: int = 1) -> Plan:
    samples, finest = problem.warmup_samples, ledger.finest
    requests = [Request(finest + 1 + i, samples, coupled=True) for i in range(count)]
    cost = 2 * (2**count - 1) * samples * ledger.unit_cost(finest)
    return Plan(requests, remaining_cost=cost)


def noise_deviations(count: int) -> float:
    """Return about how many standard errors out the largest of so many noisy means lies."""
    return max(2.0, math.sqrt(2 * math.log(2 * count)))


def error_bound(ledger: Ledger, state: Assessment, tolerance: Tolerance) -> Array:
    """Return the bound that each component's error must meet, as things stand."""
    # An sd that rests on a few outliers must not loosen the bound.
    sd = np.clip(1.2 * state.sd - 2.4 * state.sd_error, state.sd / 32, state.sd)
    sd = np.where(ledger.quantity.discrete, state.sd, sd)
    # An event whose probability is lost in the noise may have this sd.
    sd = np.maximum(sd, np.sqrt(state.jump * state.std_error))
    # While a value is lost in its noise, rtol of that noise is all there is to aim at.
    size = np.where(state.unseen, np.abs(state.value), np.hypot(state.value, state.std_error / 2))
    size = np.where(np.abs(state.value) > 3 * state.std_error, np.abs(state.value), size)
    bound = tolerance.bound(size, sd)
    # A quantity that is constant up to rounding is known as well as it can be.
    rounding = 4 * ledger.quantity.epsilon * np.abs(state.value)
    is_constant = (state.sd <= rounding / 4) & ~state.unseen & (tolerance.sd_tol > 0)
    return np.where(is_constant, np.maximum(bound, rounding), bound)
