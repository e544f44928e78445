"""Read a ledger as mixed differences. The bias is the sum of those outside its set of indices.

Each index on the set's edge stands for those beyond it, as a geometric series along each of its
open axes. Terms cancel only among indices that refine the same axes, where noise would otherwise
add up over the whole edge.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mlmc_torch.multilevel.methods.indices.lattice import (
    Index,
    corners,
    line,
    moved,
    open_axes,
    witnessed_level,
)
from mlmc_torch.multilevel.problem import Problem
from mlmc_torch.multilevel.reasons import Kind, Reason
from mlmc_torch.multilevel.stats.assessment import TELESCOPING_LIMIT, Assessment
from mlmc_torch.multilevel.stats.bias import (
    SLOWEST,
    UNDECLARED_CEILING,
    Bias,
    Rates,
    cautious_weak_rate,
)
from mlmc_torch.multilevel.stats.ledger import Ledger, Record
from mlmc_torch.multilevel.stats.moments import Array, Moments, ratio
from mlmc_torch.multilevel.stats.tails import term_variance, typical_jump
from mlmc_torch.multilevel.summary import Summary, largest


@dataclass(frozen=True)
class Edge(Bias):
    """An index on the edge, and the sum beyond it by several witnesses.

    The first witness is its own difference. Each other is the difference one level below it on an
    axis, in case its own is passing through zero.

    Attributes:
        rows: The row of each witness.
        factors: What turns their means into the sum beyond, ``(witnesses, components)``.
    """

    index: Index
    rows: list[int]
    factors: Array


class IndexAssessment(Assessment):
    """That of the indices sampled so far. The rates are the worst of any axis.

    Attributes:
        ledger: The ledger, with each correction scaled to its whole mixed difference.
        place: Each index's row.
        noise: The standard errors of `means`.
        edge: That of the set, or nothing while the set is too small to have one.
    """

    def __init__(self, problem: Problem, ledger: Ledger, indices: Sequence[Index]) -> None:
        self.indices, self.axes = tuple(indices[: len(ledger.records)]), range(len(indices[0]))
        self.place = {index: row for row, index in enumerate(self.indices)}
        ledger = replace(ledger, records=list(map(_whole, ledger.records, self.indices)))
        super().__init__(problem, ledger, comparisons=len(self.indices))
        self._sum_to(self.means.sum(0))
        jump = typical_jump(ledger)
        seen, self.missed = np.stack([self._variance(i, jump) for i in self.indices], axis=1)
        self.variances = seen + self.missed
        self.noise = np.sqrt(self.variances / self.counts[:, None])
        hidden_jump = ledger.quantity.unseen_jump(self.value) * ledger.never_moved
        self.jump, self.unseen = np.maximum(jump, hidden_jump), hidden_jump > 0

        rates, decays = zip(*map(self._alone, self.axes), strict=True)
        lowest, highest = np.fmin.reduce(rates).tolist(), np.fmax.reduce(rates).tolist()
        self.rates = Rates(alpha=lowest[0], beta=lowest[1], gamma=highest[2])
        side = witnessed_level(problem)
        indices = self.indices if (side,) * len(self.axes) in self.place else ()
        opened = ((index, open_axes(index, self.place, side)) for index in indices)
        self.edge = [self._beyond(index, axes, decays) for index, axes in opened if axes]
        self.tail = self._truncation()

    def rows_to(self, index: Index, axis: int) -> list[int]:
        """Return the rows of the line that leads to ``index``, from the first refinement on."""
        return [self.place[i] for i in line(index, axis)[self.problem.first_refinement - 1 :]]

    def telescoping_faults(self) -> list[Reason]:
        """Name the index whose corners disagree most with their own samples, if any do."""
        if not (gaps := self._telescoping_gaps()).max() > TELESCOPING_LIMIT:
            return []
        row, component = map(int, np.unravel_index(gaps.argmax(), gaps.shape))
        text = (
            "the telescoping check failed: the coarser values that are drawn with the index "
            f"{self.indices[row]} differ by {gaps.max():.0f} standard errors in {{}} from the same "
            "values drawn as the finest. An index must have the same distribution whichever others "
            "it is drawn with"
        )
        return [Reason(Kind.TELESCOPING, text, component)]

    def summary(self) -> Summary:
        """Return the summary, with the columns that differ for indices."""
        summary, members = Summary(self), [record.member for record in self.ledger.records]
        summary.levels["fine_mean"] = [largest(member.mean) for member in members]
        summary.levels["fine_variance"] = [member.variance.max() for member in members]
        summary.levels["telescoping"] = [math.nan, *self._telescoping_gaps().max(1)[1:]]
        return summary

    def _variance(self, index: Index, jump: Array) -> tuple[Array, Array]:
        ledger, first = self.ledger, self.problem.first_refinement
        lower = (moved(index, axis, -1) for axis, level in enumerate(index) if level > first)
        below = [ledger.term(self.place[other]) for other in lower]
        return term_variance(ledger.term(self.place[index]), ledger.quantity.discrete, jump, below)

    def _alone(self, axis: int) -> tuple[Rates, Array]:
        """Fit the indices that refine nothing but ``axis``, and give a cautious ratio of them."""
        finest = max(index[axis] for index in self.indices)
        rows = self.rows_to(moved(self.indices[0], axis, finest), axis)
        fitted = self.means[rows], self.noise[rows], self.scale
        rates = Rates.of([self.ledger.records[row] for row in rows], *fitted)
        ceiling = self.problem.weak_order or UNDECLARED_CEILING
        return rates, 2.0 ** -cautious_weak_rate(*fitted, rates.beta, ceiling)

    def _beyond(self, index: Index, axes: list[int], decays: Sequence[Array]) -> Edge:
        """Sum the series that begin at ``index`` along its open ``axes``."""
        row, series = self.place[index], np.ones_like(self.value)
        least = np.abs(self.means[row]) - self.deviations * self.noise[row]
        rows, factors = [row], [series]
        for axis in self.axes:
            below, decay = row, factors[0]
            if index[axis] >= witnessed_level(self.problem):
                # Mixed differences may shrink more slowly than those of the axis alone.
                below = self.place[moved(index, axis, -1)]
                most = np.abs(self.means[below]) + self.deviations * self.noise[below]
                own = np.where(least > 0, ratio(least, most, math.inf), 0)
                decay = np.maximum(decays[axis], np.minimum(own, 2**-SLOWEST))
            if axis in axes:
                series = series / (1 - decay)
            rows.append(below)
            factors.append(decay)
        beyond = (series - 1) * np.array(factors)
        sums, noise = beyond * self.means[rows], beyond * self.noise[rows]
        return Edge(np.abs(sums), noise[:, None], index, rows, beyond)

    def _truncation(self) -> Bias:
        """Add up the sums beyond the edge. The noise is given for each index of the set."""
        if not self.edge:
            return Bias(np.full_like(self.means[:1], math.inf), np.zeros_like(self.means)[None])
        groups: dict[tuple[bool, ...], Array | float] = defaultdict(float)
        factors = np.zeros((1 + len(self.axes), *self.means.shape))
        for part in self.edge:
            groups[tuple(map(bool, part.index))] += part.factors * self.means[part.rows]
            factors[range(len(part.rows)), part.rows] += part.factors
        signed = sum(np.abs(group).max(0) for group in groups.values())
        # Differences of both signs must not hide each other where they stand out of their noise.
        clear = sum(part.at_least(self.deviations) for part in self.edge)
        return Bias(np.maximum(signed, clear)[None], (factors.max(0) * self.noise)[None])

    def _telescoping_gaps(self) -> Array:
        """Compare each side of a difference with its corners' own samples, in standard errors."""
        records, slack, gaps = self.ledger.records, self.extra_bias, np.zeros_like(self.means)
        own = np.array([[r.member.mean, r.member.variance] for r in records])
        shares = np.array([1 / record.member.count for record in records])
        for row, index in enumerate(self.indices[1:], start=1):
            groups = np.array([[self.place[corner] for corner in side] for side in corners(index)])
            sides, size = (records[row].fine, records[row].coarse), groups.shape[1]
            means = own[groups, 0].sum(1) / size
            rounding = 16 * self.ledger.quantity.epsilon * np.abs(means)
            gap = np.maximum(np.abs([side.mean for side in sides] - means) - slack - rounding, 0)
            variance = np.maximum([side.variance for side in sides], own[groups, 1].max(1))
            noise = np.sqrt(variance * (shares[row] + shares[groups].sum(1, keepdims=True) / size))
            gaps[row] = np.where(gap > 0, ratio(gap, noise, np.inf), 0).max(0)
        return gaps


def _whole(record: Record, index: Index) -> Record:
    size = len(corners(index)[0])

    def scaled(m: Moments) -> Moments:
        return Moments(m.count, size * m.mean, size**2 * m.m2, size**3 * m.m3, size**4 * m.m4)

    return replace(record, correction=scaled(record.correction), spread=scaled(record.spread))
