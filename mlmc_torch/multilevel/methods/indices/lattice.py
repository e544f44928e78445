"""Indices, and sets of them that hold every index below each of their own."""

import functools
import itertools
from collections.abc import Collection, Iterable
from typing import TypeAlias

from mlmc_torch.multilevel.problem import Problem
from mlmc_torch.multilevel.stats.bias import WITNESSES

Index: TypeAlias = tuple[int, ...]


def moved(index: Index, axis: int, by: int) -> Index:
    """Return ``index`` with one axis so many levels finer."""
    return (*index[:axis], index[axis] + by, *index[axis + 1 :])


def line(index: Index, axis: int) -> list[Index]:
    """Return the indices that differ from ``index`` on ``axis`` alone, from level 1 up to it."""
    return [moved(index, axis, by) for by in range(1 - index[axis], 1)]


@functools.cache
def corners(index: Index) -> tuple[list[Index], list[Index]]:
    """Return the indices that the mixed difference at ``index`` adds, and those it subtracts."""
    found = list(itertools.product(*((level, level - 1) if level else (0,) for level in index)))
    plus = [corner for corner in found if (sum(index) - sum(corner)) % 2 == 0]
    return plus, [corner for corner in found if corner not in plus]


def missing_below(wanted: Iterable[Index], present: Collection[Index]) -> list[Index]:
    """Return ``wanted`` and all below it that is not ``present``, each after its own lower ones."""
    found, pending = set[Index](), list(wanted)
    while pending:
        if (index := pending.pop()) not in present and index not in found:
            found.add(index)
            pending += [moved(index, axis, -1) for axis, level in enumerate(index) if level]
    return sorted(found, key=lambda index: (sum(index), [-level for level in index]))


def witnessed_level(problem: Problem) -> int:
    """Return the level up to which every combination of the axes is sampled.

    One difference may vanish by chance, so nothing is inferred along an axis from fewer than two.
    """
    return problem.first_refinement + WITNESSES - 1


def first_indices(axes: int, problem: Problem) -> tuple[Index, ...]:
    """Return the set that a run begins with. Each axis alone goes one further, to show its rate."""
    side, limit = witnessed_level(problem), problem.max_level
    ends = [moved((0,) * axes, axis, min(side + 1, limit)) for axis in range(axes)]
    return tuple(missing_below([(min(side, limit),) * axes, *ends], ()))


def open_axes(index: Index, present: Collection[Index], side: int) -> list[int]:
    """Return the axes along which ``index`` stands for all the indices beyond it.

    ``present`` holds every index up to ``side`` on all axes. Any other is led back into the set
    one axis at a time, with the later axes held at ``side`` at most. So each index outside the set
    has exactly one inside that stands for it.
    """
    held = tuple(min(level, side) for level in index)
    return [
        axis
        for axis, level in enumerate(index)
        if level >= side and (*index[:axis], level + 1, *held[axis + 1 :]) not in present
    ]
