"""The bias of a set of indices: the sum of the mixed differences outside it.

Each index on the set's edge stands for those beyond it, as a geometric series along each of its
open axes. Terms cancel only among indices that refine the same axes, where noise would otherwise
add up over the whole edge.
"""

import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from mlmc_torch.multilevel.indices.differences import Differences
from mlmc_torch.multilevel.indices.lattice import Index, moved, open_axes, witnessed_level
from mlmc_torch.multilevel.problem import Problem
from mlmc_torch.multilevel.stats.bias import UNDECLARED_CEILING, Bias
from mlmc_torch.multilevel.stats.moments import Array, ratio
from mlmc_torch.multilevel.stats.rates import SLOWEST, cautious_weak_rate


@dataclass(frozen=True)
class Edge:
    """An index on the edge, and the sum beyond it by several witnesses.

    The first witness is its own difference. Each other is the difference one level below it on an
    axis, in case its own is passing through zero.

    Attributes:
        index: The index.
        rows: The row of each witness.
        factors: What turns their means into the sum beyond, ``(witnesses, components)``.
        sums: Those sums, with their signs.
        noise: Their standard errors.
    """

    index: Index
    rows: list[int]
    factors: Array
    sums: Array
    noise: Array

    def at_least(self, deviations: float) -> Array:
        """Return the part of the sum that so many standard errors of noise cannot explain."""
        return np.maximum(np.abs(self.sums) - deviations * self.noise, 0).max(0)

    @property
    def size(self) -> Array:
        """The sum, or its noise if that is larger."""
        return np.maximum(np.abs(self.sums), self.noise).max(0)


def edges(problem: Problem, found: Differences, scale: Array, deviations: float) -> list[Edge]:
    """Return the edge of the set, or nothing while the set is too small to have one."""
    side = witnessed_level(problem)
    if (side,) * len(found.axes) not in found.place:
        return []
    ceiling, decays = problem.weak_order or UNDECLARED_CEILING, []
    for axis in found.axes:
        rows, beta = found.rows_alone(axis), found.rates(axis, scale).beta
        rates = cautious_weak_rate(found.means[rows], found.noise[rows], scale, beta, ceiling)
        decays.append(2.0**-rates)
    sizes = np.abs(found.means)
    least, most = sizes - deviations * found.noise, sizes + deviations * found.noise

    def edge(index: Index, axes: list[int]) -> Edge:
        row, rows, factors, series = found.place[index], [], [], np.ones_like(scale)
        for axis in found.axes:
            below, decay = row, np.ones_like(scale)
            if index[axis] >= side:
                # Mixed differences may shrink more slowly than those of the axis alone.
                below = found.place[moved(index, axis, -1)]
                own = np.where(least[row] > 0, ratio(least[row], most[below], math.inf), 0)
                decay = np.maximum(decays[axis], np.minimum(own, 2**-SLOWEST))
            if axis in axes:
                series = series / (1 - decay)
            rows.append(below)
            factors.append(decay)
        rows, beyond = [row, *rows], (series - 1) * np.array([np.ones_like(scale), *factors])
        return Edge(index, rows, beyond, beyond * found.means[rows], beyond * found.noise[rows])

    opened = ((index, open_axes(index, found.place, side)) for index in found.indices)
    return [edge(index, axes) for index, axes in opened if axes]


def truncation_bias(edge: list[Edge], found: Differences, deviations: float) -> Bias:
    """Add up the sums beyond the edge. The noise is given for each index of the set."""
    if not edge:
        return Bias(np.full_like(found.means[:1], math.inf), np.zeros_like(found.means)[None])
    groups: dict[tuple[bool, ...], Array | float] = defaultdict(float)
    factors = np.zeros((len(edge[0].rows), *found.means.shape))
    for part in edge:
        groups[tuple(map(bool, part.index))] += part.sums
        factors[range(len(part.rows)), part.rows] += part.factors
    signed = sum(np.abs(group).max(0) for group in groups.values())
    # Differences of both signs must not hide each other where they stand out of their noise.
    clear = sum(part.at_least(deviations) for part in edge)
    return Bias(np.maximum(signed, clear)[None], (factors.max(0) * found.noise)[None])
