"""Decide what a multi-index run does next: more samples, more indices, or stop."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from mlmc_torch.multilevel.drawing.chunks import Request
from mlmc_torch.multilevel.methods.indices.assessment import Edge, IndexAssessment
from mlmc_torch.multilevel.methods.indices.lattice import (
    Index,
    corners,
    first_indices,
    missing_below,
    moved,
    witnessed_level,
)
from mlmc_torch.multilevel.methods.indices.problem import IndexLevels
from mlmc_torch.multilevel.planning.plan import Plan
from mlmc_torch.multilevel.planning.planner import STALLED_LEVELS, Planner, allocate
from mlmc_torch.multilevel.reasons import Kind, Reason
from mlmc_torch.multilevel.stats.assessment import declared_bias
from mlmc_torch.multilevel.stats.moments import Array, ratio

# A line of differences is flat while its last mean square is this share of its largest.
_FLAT = 0.5
# The noise of the bias is brought down to this share of its budget, before the set grows for it.
_SHARP = 0.3


class IndexPlanner(Planner):
    """One decision. The plan's `Plan.indices` say what its levels stand for."""

    problem: IndexLevels
    found: IndexAssessment

    def plan(self) -> Plan:
        """Return the next step."""
        plan = self._adding(first_indices(len(self.found.axes), self.problem)) or super().plan()
        return replace(plan, indices=plan.indices or self.found.indices)

    def _next(self) -> Plan:
        found = self.found
        if plan := self._follow_flat_lines():
            return plan
        clear = sum((part.at_least(found.deviations) for part in found.edge), found.extra_bias)
        if not found.edge or (clear > self._loosest_bias_budget).any():
            return self._grow(lambda part: part.at_least(found.deviations), clear)
        return (
            self._settle_noise()
            or self._sharpen_edge()
            or self._grow(lambda part: part.size, found.bias)
        )

    def _follow_flat_lines(self) -> Plan | None:
        """Extend a line whose differences do not shrink, until they do or it is time to stop."""
        found, terms, flat = self.found, self.ledger.terms, []
        squares = np.array([t.variance + t.mean**2 for t in terms])
        doubt = 2 * np.sqrt([t.variance_noise + 4 * t.mean**2 * t.squared_error for t in terms])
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
                    "the mixed differences of {} do not decay along the axis "
                    f"{self.problem.problem.axes[axis]!r}: they are as large at the index {index} "
                    f"as {-length - 1} levels before. "
                    "Check that sample_indices uses the same random inputs for all its indices, "
                    "and that the values converge along each axis by itself"
                )
                return Plan(reasons=[Reason(Kind.BIAS, text, component)])
            if index[axis] < self.problem.max_level:
                return self._adding([moved(index, axis, 1)])
        return None

    def _sharpen_edge(self) -> Plan | None:
        """Add samples to the differences whose noise may be what puts the bias over its budget."""
        found, budget = self.found, self.bias_budget
        over, room = found.bias > budget, np.maximum(budget - found.extra_bias, budget / 3)
        variances = found.tail.noise_by_level[0] ** 2 * found.counts[:, None]
        scaled = ratio(variances, (_SHARP * room) ** 2)[:, over]
        if (1 / found.counts @ scaled).max() <= 1:
            return None
        totals = np.minimum(allocate(1.2 * scaled, self.costs, found.counts), 2 * found.counts)
        more = totals - found.counts
        requests = [Request(row, int(n), coupled=True) for row, n in enumerate(more) if n]
        return Plan.drawing(requests, self.ledger)

    def _grow(self, share_of: Callable[[Edge], Array], bias: Array) -> Plan:
        """Go beyond the parts of the edge that remove the most bias for their work."""
        found, problem, budget = self.found, self.problem, self.bias_budget
        worst, offers = int(np.argmax(bias - budget)), []
        shares = ratio(found.variances, self.variance_budget)
        samples = allocate(shares, self.costs, np.ones_like(self.costs))
        stuck = declared_bias(problem.problem, problem.max_level, found.sd)
        for part in found.edge:
            if not (new := missing_below(self._beyond(part.index), found.place)):
                stuck = stuck + share_of(part)
                continue
            each = max(problem.warmup_samples, samples[part.rows[0]] / 2)
            offers.append((share_of(part)[worst] / (each * self._cost(new)), part, new))
        cause = f"with an axis on the finest level there is ({problem.max_level})"
        dead_end = self._dead_end(worst, None if found.extra_bias[worst] > budget[worst] else cause)
        if not offers or (stuck > budget).any() or not budget[worst]:
            return self._give_up(dead_end)
        # A bias far over its budget is halved at a time, so that new differences guide the rest.
        excess, wanted = min(bias[worst] - budget[worst], bias[worst] / 2), []
        for _, part, new in sorted(offers, key=lambda offer: -offer[0]):
            wanted += new
            if (excess := excess - share_of(part)[worst]) <= 0:
                break
        if found.extra_bias[worst] > budget[worst] / 2:
            wanted += [index for *_, new in offers for index in new if sum(map(bool, index)) == 1]
        return self._adding(wanted) or self._give_up(dead_end)

    def _beyond(self, index: Index) -> list[Index]:
        side, limit = witnessed_level(self.problem), self.problem.max_level
        return [moved(index, axis, 1) for axis, level in enumerate(index) if side <= level < limit]

    def _adding(self, wanted: Sequence[Index]) -> Plan | None:
        if not (new := missing_below(wanted, self.found.place)):
            return None
        known, samples = self.found.indices, self.problem.warmup_samples
        requests = [Request(len(known) + i, samples, coupled=True) for i in range(len(new))]
        return Plan(requests, remaining_cost=samples * self._cost(new), indices=(*known, *new))

    def _cost(self, indices: Sequence[Index]) -> float:
        sides = (side for index in indices for side in corners(index))
        return math.fsum(map(self.problem.problem._cost, sides))
