"""A ledger read as mixed differences: their means, their noise and their rates."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mlmc_torch.multilevel.indices.lattice import Index, corners, line, moved
from mlmc_torch.multilevel.problem import Problem
from mlmc_torch.multilevel.stats.ledger import Ledger, Record
from mlmc_torch.multilevel.stats.moments import Array, Moments, ratio
from mlmc_torch.multilevel.stats.rates import Rates, decay, pooled, weak_rate
from mlmc_torch.multilevel.stats.tails import STEEPEST_FALL, missed_variance, typical_jump


class Differences:
    """The indices sampled so far. Arrays are ``(indices, components)``.

    Attributes:
        ledger: The ledger, with each correction scaled to its whole mixed difference.
        place: Each index's row.
        means: The mean differences.
        variances: Their variances, with an allowance for what the samples may have missed.
        missed: That allowance.
        counts: The samples of each index, ``(indices,)``.
        noise: The standard errors of ``means``.
    """

    def __init__(self, problem: Problem, ledger: Ledger, indices: Sequence[Index]) -> None:
        self.indices, self._first = tuple(indices[: len(ledger.records)]), problem.first_refinement
        self.place = {index: row for row, index in enumerate(self.indices)}
        pairs = zip(ledger.records, self.indices, strict=True)
        self.ledger = replace(ledger, records=[_whole(*pair) for pair in pairs])
        self.terms = [self.ledger.term(row) for row in self.ledger.levels]
        self.jump = typical_jump(self.ledger)
        self.means = np.array([term.mean for term in self.terms])
        self.counts = np.array([term.count for term in self.terms], dtype=float)
        seen, self.missed = map(np.array, zip(*map(self._variance, self.indices), strict=True))
        self.variances = seen + self.missed
        self.noise = np.sqrt(self.variances / self.counts[:, None])

    @property
    def axes(self) -> range:
        """The numbers of the axes."""
        return range(len(self.indices[0]))

    def rows_to(self, index: Index, axis: int) -> list[int]:
        """Return the rows of the line that leads to ``index``, from the first refinement on."""
        return [self.place[other] for other in line(index, axis)[self._first - 1 :]]

    def rows_alone(self, axis: int) -> list[int]:
        """Return the same for the indices that refine nothing but ``axis``."""
        finest = max(index[axis] for index in self.indices)
        return self.rows_to(moved(self.indices[0], axis, finest), axis)

    def rates(self, axis: int, scale: Array) -> Rates:
        """Fit the rates of one axis alone."""
        rows = self.rows_alone(axis)
        variances = np.reshape([self.terms[row].variance for row in rows], (-1, len(scale)))
        return Rates(
            alpha=weak_rate(self.means[rows], self.noise[rows], scale)[0],
            beta=decay(pooled(variances, scale)),
            gamma=-decay(np.array([self.ledger.unit_cost(row) for row in rows])),
        )

    def telescoping_gaps(self, slack: Array) -> Array:
        """Compare each side of a difference with its corners' own samples, in standard errors."""
        records, gaps = self.ledger.records, np.zeros_like(self.means)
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

    def _variance(self, index: Index) -> tuple[Array, Array]:
        term, discrete = self.terms[self.place[index]], self.ledger.quantity.discrete
        below = [
            self.terms[self.place[moved(index, axis, -1)]]
            for axis, level in enumerate(index)
            if level > self._first
        ]
        if not below:
            return term.variance, missed_variance(term, discrete, self.jump)
        floor = np.min([other.variance for other in below], 0) / STEEPEST_FALL
        kurtosis = np.max([other.kurtosis for other in below], 0)
        return (
            np.where(term.variance > 0, np.maximum(term.variance, floor), 0),
            missed_variance(term, discrete, self.jump, kurtosis),
        )


def _whole(record: Record, index: Index) -> Record:
    size = len(corners(index)[0])

    def scaled(m: Moments) -> Moments:
        return Moments(m.count, size * m.mean, size**2 * m.m2, size**3 * m.m3, size**4 * m.m4)

    return replace(record, correction=scaled(record.correction), spread=scaled(record.spread))
