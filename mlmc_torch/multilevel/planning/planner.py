"""Decide what a run of levels does next: more samples, another level, or stop."""

import math
from dataclasses import replace

import numpy as np

from mlmc_torch.multilevel.drawing.chunks import Request
from mlmc_torch.multilevel.planning.budget import Budget
from mlmc_torch.multilevel.planning.plan import Plan, with_new_levels
from mlmc_torch.multilevel.reasons import Kind, Reason, from_concerns
from mlmc_torch.multilevel.stats.assessment import Assessment, declared_bias
from mlmc_torch.multilevel.stats.bias import weak_rate
from mlmc_torch.multilevel.stats.moments import Array, ratio
from mlmc_torch.multilevel.stats.tails import samples_to_trust
from mlmc_torch.multilevel.tolerance import Tolerance
from mlmc_torch.runtime.sobol import SCRAMBLES

# A level grows by at most this factor before its variance is looked at again.
_MAX_GROWTH = 64
# The noise may end this far above its aim, which saves rounds that add a handful of samples.
_NOISE_SLACK = 1.08
# Add a level when more samples would cost this many times what the last level needs.
_REFINE_MARGIN = 16
_SD_EFFORT = 2.0
_ALLOCATION_PASSES = 4
# Corrections may stall for this many levels before their asymptotic regime.
STALLED_LEVELS = 7
# A mean's variance falls like a power of its points: from 1 on fine levels to 2 on smooth ones.
_POINTS_RATE, _POINTS_ROUNDING = 1.4, 1.2
_NO_SPREAD = "{} has no spread, or is zero, so a relative tolerance cannot be met; give atol"


class Planner(Budget):
    """That of a sum of levels which are past their `opening`."""

    def __init__(self, found: Assessment, tolerance: Tolerance) -> None:
        super().__init__(found, tolerance)
        self.costs = np.array([self.ledger.unit_cost(level) for level in self.ledger.levels])

    def plan(self) -> Plan:
        """Return the next step."""
        concerns = from_concerns(self.problem.setup.concerns)
        if reasons := concerns + self.found.telescoping_faults() + self._noise_obstacles():
            return Plan(reasons=reasons)
        return self._in_powers_of_two(self._next())

    def _next(self) -> Plan:
        if self._is_clearly_biased():
            return self._refine()
        return self._settle_noise() or self._sharpen_bias() or self._refine()

    def _settle_noise(self) -> Plan | None:
        """Draw until the tolerance is met. Return None if only the bias stands in the way."""
        if plan := self._reduce_noise(_NOISE_SLACK):
            return plan
        if not self._unmet.any():
            return Plan()
        if (self.found.bias <= self.bias_budget).all():
            return self._reduce_noise(1.0) or Plan()
        return None

    def _is_clearly_biased(self) -> bool:
        least_bias = self.found.tail.at_least(self.found.deviations) + self.found.extra_bias
        return bool((least_bias > self._loosest_bias_budget).any())

    def _reduce_noise(self, slack: float) -> Plan | None:
        """Ask for the samples that bring the noise to its budget, with variances to be trusted."""
        found, ledger = self.found, self.ledger
        totals = found.counts
        if (found.std_error**2 > slack**2 * self.variance_budget)[~found.unseen].any():
            totals = self._allocate()
        if self.problem.sharpens_sd and self.tolerance.sd_tol:
            totals = self._with_sharper_sd(totals)
        budget, discrete = self.variance_budget, ledger.quantity.discrete
        trusted = np.array([samples_to_trust(t, budget, discrete).max() for t in ledger.terms])
        totals = np.maximum(totals, np.where(trusted > found.counts, 1.5 * trusted, 0))
        if self._unmet[found.unseen].any():
            totals[-1] = max(totals[-1], 2 * found.counts[-1])
        requests, remaining = [], 0.0
        for level, total, count in zip(ledger.levels, totals, found.counts, strict=True):
            if total > count:
                # Topping up by a sliver costs as many calls as a useful amount.
                more = np.clip(total - count, count / 16, _MAX_GROWTH * count)
                requests.append(Request(level, math.ceil(more), coupled=level > ledger.base))
                remaining += (total - count) * ledger.unit_cost(level)
        return Plan(requests, remaining_cost=remaining) if requests else None

    def _allocate(self) -> Array:
        """Return the totals that meet the budget, given that they will have missed less."""
        found, costs = self.found, self.costs
        planned = totals = found.counts
        for _ in range(_ALLOCATION_PASSES):
            variances = found.variances - found.missed * (1 - found.counts / planned)[:, None]
            totals = allocate(1.02 * ratio(variances, self.variance_budget), costs, found.counts)
            if not found.missed.any():
                break
            planned = np.sqrt(planned * totals)
        return totals

    def _with_sharper_sd(self, totals: Array) -> Array:
        """Raise ``totals`` towards what the sd needs, within a multiple of what the mean needs."""
        found, ledger, costs, ones = self.found, self.ledger, self.costs, np.ones_like(totals)
        base, *above = ledger.records[ledger.base :]
        member, variances = base.member, found.variances.copy()
        spreads = np.array(
            [member.variance_noise * member.count, *(r.spread.variance for r in above)]
        )
        # The sd's relative error is half that of the variance.
        budget = np.where(ledger.quantity.discrete, 0, (self.tolerance.sd_tol * found.sd**2) ** 2)
        for_sd = allocate(ratio(spreads, budget), costs, ones)
        # The sd is allowed the work that it would get if Sobol points had not helped the mean.
        variances[0] = np.maximum(variances[0], base.fine.m2 / max(base.fine.count - 1, 1))
        for_mean = allocate(ratio(variances, self.variance_budget), costs, ones)
        for_sd = for_sd * min(1.0, _SD_EFFORT * float(for_mean @ costs) / float(for_sd @ costs))
        # A shortfall that is no more than noise is not worth a round of its own.
        worthwhile = (totals > found.counts).any() or (for_sd > 1.5 * found.counts).any()
        wanted = np.maximum(totals, for_sd) if worthwhile else totals
        # Points only double, which is too much for a small shortfall in the sd alone.
        if wanted[0] < math.sqrt(2) * found.counts[0] and ledger.records[0].scrambles:
            wanted[0] = totals[0]
        return wanted

    def _sharpen_bias(self) -> Plan | None:
        """Double the corrections whose noise may be what puts the bias over its budget."""
        found, records = self.found, self.ledger.records
        over = found.bias > self.bias_budget
        room = (self.bias_budget - found.extra_bias)[over]
        # With little room left, a finer level makes more of it for less than sharpening costs.
        if (room < self.bias_budget[over] / 3).any():
            return None
        blur = found.deviations * found.tail.noise_by_level[..., over]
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
        problem, ledger, sd, budget = self.problem, self.ledger, self.found.sd, self.bias_budget
        floor = declared_bias(problem, problem.max_level, sd)
        worst = int(np.argmax(self.found.bias - budget))
        never_varied = all(record.member.m2[worst] == 0 for record in ledger.records)
        if never_varied and not (self.tolerance.atol or self.tolerance.rtol):
            return self._give_up(Reason(Kind.NO_SCALE, _NO_SPREAD, worst))
        # Levels on which the problem itself foresaw a large bias are not expected to shrink.
        foreseen = declared_bias(problem, max(0, ledger.finest - STALLED_LEVELS), sd)
        if not budget[worst] or (floor > self._loosest_bias_budget).any():
            cause = None
        elif ledger.finest >= problem.max_level:
            cause = f"on the finest level there is ({problem.max_level})"
        elif foreseen[worst] <= budget[worst] and self._has_stalled(worst):
            cause = f"and the corrections have not shrunk in {STALLED_LEVELS} levels"
        else:
            return with_new_levels(problem, ledger)
        return self._give_up(self._dead_end(worst, cause))

    def _has_stalled(self, component: int) -> bool:
        recent = self.ledger.records[self.problem.first_refinement :][-STALLED_LEVELS:]
        if len(recent) < STALLED_LEVELS:
            return False
        means = np.array([[r.correction.mean[component]] for r in recent])
        noise = np.sqrt([[r.correction.squared_error[component]] for r in recent])
        rate, _ = weak_rate(means, noise, np.ones(1))
        return bool(rate < 0.05 and abs(means[-1, 0]) > 0.9 * np.abs(means[:3, 0]).max())

    def _give_up(self, reason: Reason) -> Plan:
        """Stop, unless the noise has left so much room for the bias that the tolerance is met."""
        if self._unmet.any():
            return Plan(reasons=[reason])
        return self._reduce_noise(_NOISE_SLACK) or Plan()

    def _dead_end(self, worst: int, cause: str | None) -> Reason:
        """Say that the bias of a component stays over its budget: by default, as was declared."""
        bias, budget = self.found.bias[worst], self.bias_budget[worst]
        if not budget:
            return Reason(Kind.NO_SCALE, _NO_SPREAD, worst)
        cause = cause or f"and finer levels do not remove it: {self.problem.extra_bias_cause}"
        text = f"the bias of {{}} is {bias:.2g}, over its budget {budget:.2g}, {cause}"
        return Reason(Kind.BIAS, text, worst)

    def _in_powers_of_two(self, plan: Plan) -> Plan:
        """Let levels of Sobol points grow in powers of two (Giles and Waterhouse, 2009).

        Those far from their aim go most of the way, while the others wait. Near the aim, only the
        level that is furthest from its share doubles.
        """
        growths = {
            request: 1 + request.samples / self.ledger.records[request.level].fine.count
            for request in plan.requests
            if self._extends_points(request)
        }
        if not growths:
            return plan
        if far := [self._grown(r, growth) for r, growth in growths.items() if growth >= 2]:
            return replace(plan, requests=far)
        others = [request for request in plan.requests if request not in growths]
        doubled = self._grown(max(growths, key=growths.__getitem__), 1.0)
        return replace(plan, requests=sorted([doubled, *others]))

    def _extends_points(self, request: Request) -> bool:
        """Whether ``request`` continues an unbroken run of Sobol points."""
        if request.level > self.ledger.finest:
            return False
        record = self.ledger.records[request.level]
        unbroken = not request.coupled or record.correction.count == record.fine.count
        return bool(record.scrambles) and unbroken

    def _grown(self, request: Request, growth: float) -> Request:
        """Bring each scramble to a power of two. Independent samples would need ``growth``."""
        count = self.ledger.records[request.level].fine.count
        points = count / SCRAMBLES * max(_POINTS_ROUNDING * growth ** (1 / _POINTS_RATE), 2)
        return request._replace(samples=SCRAMBLES * 2 ** max(int(math.log2(points)), 1) - count)


def allocate(variances: Array, costs: Array, counts: Array) -> Array:
    """Return the cheapest totals, no fewer than ``counts``, with ``Σ V_l / N_l ≤ 1``.

    ``variances`` is ``(levels, components)``, in units of each component's budget. The totals
    follow ``N_l ∝ sqrt(V_l / C_l)`` for each level's worst component, and credit is taken for the
    levels that already hold more than their share.
    """
    worst = variances.max(1)
    shares = np.sqrt(worst / costs)

    def totals(multiplier: float) -> Array:
        return np.maximum(counts, np.ceil(multiplier * shares))

    def suffices(multiplier: float) -> bool:
        return bool(((1 / totals(multiplier)) @ variances).max() <= 1)

    if suffices(0.0):
        return counts
    low, high = 0.0, float(np.sqrt(worst * costs).sum())
    while high - low > 1e-3 * high:
        middle = (low + high) / 2
        low, high = (low, middle) if suffices(middle) else (middle, high)
    return totals(high)
