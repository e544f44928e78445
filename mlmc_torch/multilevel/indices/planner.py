"""Decide what a multi-index run does next: more samples, more indices, or stop."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from mlmc_torch.multilevel.drawing.chunks import Request
from mlmc_torch.multilevel.indices.assessment import assess_indices
from mlmc_torch.multilevel.indices.differences import Differences
from mlmc_torch.multilevel.indices.lattice import (
    Index,
    corners,
    first_indices,
    missing_below,
    moved,
    witnessed_level,
)
from mlmc_torch.multilevel.indices.problem import IndexLevels
from mlmc_torch.multilevel.indices.truncation import Edge
from mlmc_torch.multilevel.planning.allocation import allocate
from mlmc_torch.multilevel.planning.planner import Plan, Planner, noise_deviations
from mlmc_torch.multilevel.planning.stopping import (
    NO_SPREAD,
    STALLED_LEVELS,
    excess_bias,
    loosest_budget,
    noise_obstacles,
)
from mlmc_torch.multilevel.reasons import Kind, Reason, from_concerns
from mlmc_torch.multilevel.stats.assessment import declared_bias
from mlmc_torch.multilevel.stats.diagnostics import TELESCOPING_LIMIT
from mlmc_torch.multilevel.stats.ledger import Ledger
from mlmc_torch.multilevel.stats.moments import Array, ratio
from mlmc_torch.multilevel.tolerance import Tolerance

# A line of differences is flat while its last mean square is this share of its largest.
_FLAT = 0.5
# The noise of the bias is brought down to this share of its budget, before the set grows for it.
_SHARP = 0.3


class IndexPlanner(Planner):
    """One decision. The plan's `Plan.indices` say what its levels stand for."""

    problem: IndexLevels

    def __init__(self, problem: IndexLevels, ledger: Ledger, tolerance: Tolerance) -> None:
        self.found = found = Differences(problem, ledger, problem.indices)
        state = assess_indices(problem, found)
        super().__init__(problem, found.ledger, tolerance, state=state)
        self.edge, self.axes = state.edge, problem.problem.axes
        self.deviations = noise_deviations(len(self.bound) * len(found.indices))
        self.room = np.maximum(self.bias_budget - state.extra_bias, self.bias_budget / 3)

    def plan(self) -> Plan:
        """Return the next step."""
        plan = self._next()
        return replace(plan, indices=plan.indices or self.found.indices)

    def _next(self) -> Plan:
        state, tolerance = self.state, self.tolerance
        if plan := self._adding(first_indices(len(self.axes), self.problem)):
            return plan
        if reasons := self._obstacles():
            return Plan(reasons=reasons)
        if plan := self._follow_flat_lines():
            return plan
        budget = loosest_budget(state, tolerance, self.bias_budget)
        clear = sum((part.at_least(self.deviations) for part in self.edge), state.extra_bias)
        if not self.edge or (clear > budget).any():
            return self._grow(lambda part: part.at_least(self.deviations), clear)
        return (
            self._settle_noise()
            or self._sharpen_edge()
            or self._grow(lambda part: part.size, state.bias)
        )

    def _obstacles(self) -> list[Reason]:
        state, gaps = self.state, self.found.telescoping_gaps(self.state.extra_bias)
        reasons = from_concerns(self.problem.setup.concerns)
        if gaps.max() > TELESCOPING_LIMIT:
            row, component = map(int, np.unravel_index(gaps.argmax(), gaps.shape))
            text = (
                "the telescoping check failed: the coarser values that are drawn with the index "
                f"{self.found.indices[row]} differ by {gaps.max():.0f} standard errors in {{}} "
                "from the same values drawn as the finest. An index must have the same "
                "distribution whichever others it is drawn with"
            )
            reasons.append(Reason(Kind.TELESCOPING, text, component))
        return reasons + noise_obstacles(
            self.problem, self.ledger, state, self.tolerance, self.bound
        )

    def _follow_flat_lines(self) -> Plan | None:
        """Extend a line whose differences do not shrink, until they do or it is time to stop."""
        found, flat = self.found, []
        squares = np.array([term.variance + term.mean**2 for term in found.terms])
        doubt = np.array(
            [2 * np.sqrt(t.variance_noise + 4 * t.mean**2 * t.squared_error) for t in found.terms]
        )
        for row, index in enumerate(found.indices):
            for axis in found.axes:
                rows = found.rows_to(index, axis)[-STALLED_LEVELS:]
                if len(rows) > 1 and moved(index, axis, 1) not in found.place:
                    # Differences may lie along a ridge, and shrink only as all axes are refined.
                    ridge = found.place[tuple(level - (level > 1) for level in index)]
                    floor = np.maximum(_FLAT * squares[[*rows, ridge]].max(0), self.bias_budget**2)
                    if (stays := squares[row] - doubt[row] > floor).any():
                        flat.append((-len(rows), self.costs[row], index, axis, int(stays.argmax())))
        for length, _, index, axis, component in sorted(flat):
            if -length == STALLED_LEVELS:
                text = (
                    f"the mixed differences of {{}} do not decay along the axis {self.axes[axis]!r}"
                    f": they are as large at the index {index} as {-length - 1} levels before. "
                    "Check that sample_indices uses the same random inputs for all its indices, "
                    "and that the values converge along each axis by itself"
                )
                return Plan(reasons=[Reason(Kind.BIAS, text, component)])
            if index[axis] < self.problem.max_level:
                return self._adding([moved(index, axis, 1)])
        return None

    def _sharpen_edge(self) -> Plan | None:
        """Add samples to the differences whose noise may be what puts the bias over its budget."""
        state = self.state
        over = state.bias > self.bias_budget
        variances = state.tail.noise_by_level[0] ** 2 * state.counts[:, None]
        scaled = ratio(variances, (_SHARP * self.room) ** 2)[:, over]
        if (1 / state.counts @ scaled).max() <= 1:
            return None
        totals = np.minimum(allocate(1.2 * scaled, self.costs, state.counts), 2 * state.counts)
        more = totals - state.counts
        requests = [Request(row, int(n), coupled=True) for row, n in enumerate(more) if n]
        return Plan.drawing(requests, self.ledger)

    def _grow(self, share_of: Callable[[Edge], Array], bias: Array) -> Plan:
        """Go beyond the parts of the edge that remove the most bias for their work."""
        worst = int(np.argmax(bias - self.bias_budget))
        samples = allocate(
            ratio(self.state.variances, self.variance_budget), self.costs, 0 * self.costs + 1
        )
        offers = []
        stuck = declared_bias(self.problem.problem, self.problem.max_level, self.state.sd)
        for part in self.edge:
            if not (new := missing_below(self._beyond(part.index), self.found.place)):
                stuck = stuck + share_of(part)
                continue
            each = max(self.problem.warmup_samples, samples[part.rows[0]] / 2)
            offers.append((share_of(part)[worst] / (each * self._cost(new)), part, new))
        if not offers or (stuck > self.bias_budget).any() or not self.bias_budget[worst]:
            return self._give_up([self._dead_end(worst)])
        # A bias far over its budget is halved at a time, so that new differences guide the rest.
        excess, wanted = min(bias[worst] - self.bias_budget[worst], bias[worst] / 2), []
        for _, part, new in sorted(offers, key=lambda offer: -offer[0]):
            wanted += new
            if (excess := excess - share_of(part)[worst]) <= 0:
                break
        if self.state.extra_bias[worst] > self.bias_budget[worst] / 2:
            wanted += [index for *_, new in offers for index in new if sum(map(bool, index)) == 1]
        return self._adding(wanted) or self._give_up([self._dead_end(worst)])

    def _beyond(self, index: Index) -> list[Index]:
        side, limit = witnessed_level(self.problem), self.problem.max_level
        return [moved(index, axis, 1) for axis, level in enumerate(index) if side <= level < limit]

    def _dead_end(self, worst: int) -> Reason:
        state, budget = self.state, self.bias_budget
        if not budget[worst]:
            return Reason(Kind.NO_SCALE, NO_SPREAD, worst)
        cause = f"with an axis on the finest level there is ({self.problem.max_level})"
        if state.extra_bias[worst] > budget[worst]:
            cause = f"and finer levels do not remove it: {self.problem.extra_bias_cause}"
        return excess_bias(state, budget, worst, cause)

    def _adding(self, wanted: Sequence[Index]) -> Plan | None:
        if not (new := missing_below(wanted, self.found.place)):
            return None
        known, samples = self.found.indices, self.problem.warmup_samples
        requests = [Request(len(known) + i, samples, coupled=True) for i in range(len(new))]
        return Plan(requests, remaining_cost=samples * self._cost(new), indices=(*known, *new))

    def _cost(self, indices: Sequence[Index]) -> float:
        sides = (side for index in indices for side in corners(index))
        return math.fsum(map(self.problem.problem._cost, sides))
