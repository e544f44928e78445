"""The protocol of a simulator with several knobs, and its indices as the driver's levels."""

import copy
import itertools
import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from torch import Generator, Tensor

from mlmc_torch.multilevel.display.plots import AXIS_PREFIX
from mlmc_torch.multilevel.methods.indices.lattice import Index, corners, first_indices
from mlmc_torch.multilevel.problem import LevelSample, Problem
from mlmc_torch.runtime.arguments import positive
from mlmc_torch.runtime.layout import Tree

Value: TypeAlias = Tree | tuple[Tree, ...]

# The first indices alone number 3 to the power of the axes.
_MAX_AXES = 5
_CHUNK_WORK = 2**18


class MultiIndexProblem(Problem):
    """An expectation with a level on each of several axes, such as a grid's directions.

    A subclass names its ``axes``, and defines `sample_indices` and `index_cost`. `estimate` then
    sums mixed differences over a set of indices, adding those that remove the most bias for their
    cost. Other values of ``method``, and other functions such as `check_levels`, refine all axes
    together.

    ``weak_order``, ``first_refinement`` and ``max_level`` hold for every axis.

    Attributes:
        axes: A name for each axis.
    """

    axes: Sequence[str]
    warmup_samples = 32

    @abstractmethod
    def sample_indices(
        self, indices: Sequence[Index], n: int, generator: Generator
    ) -> Sequence[Value]:
        """Return ``n`` values at each of ``indices``, all from the same random inputs.

        An index has a level for each axis. The first is the finest on every axis, and the others
        are at most one level below it. Each value is like `LevelSample.fine`.
        """

    @abstractmethod
    def index_cost(self, index: Index) -> float:
        """Return the work for one value at ``index``, counted and not timed."""

    def index_chunk_size(self, index: Index) -> int:
        """Return the most samples to draw in one call. By default they fall as the cost rises."""
        work = self._cost([index]) / self._cost([self._diagonal(0)])
        return max(1, min(2**14, int(_CHUNK_WORK / work)))

    def sample_level(self, level: int, n: int, generator: Generator) -> LevelSample:
        """Draw ``n`` coupled values with every axis on ``level``."""
        if not level:
            return self.sample_single(level, n, generator)
        indices = [self._diagonal(level), self._diagonal(level - 1)]
        fine, coarse = self._values(indices, n, generator)
        return LevelSample(fine, coarse, self._cost(indices))

    def sample_single(self, level: int, n: int, generator: Generator) -> LevelSample:
        """Draw the fine values alone."""
        indices = [self._diagonal(level)]
        return LevelSample(self._values(indices, n, generator)[0], None, self._cost(indices))

    def chunk_size(self, level: int) -> int:
        """Return `index_chunk_size` with every axis on ``level``."""
        return self.index_chunk_size(self._diagonal(level))

    def _diagonal(self, level: int) -> Index:
        axes: Any = getattr(self, "axes", None)
        is_names = isinstance(axes, list | tuple) and all(isinstance(x, str) for x in axes)
        if not (is_names and 0 < len(set(axes)) == len(axes) <= _MAX_AXES):
            raise ValueError(
                f"a MultiIndexProblem must set axes to between 1 and {_MAX_AXES} different names, "
                f"such as ('time', 'space'), got {axes!r}"
            )
        return (level,) * len(axes)

    def _cost(self, indices: Sequence[Index]) -> float:
        return sum(positive(f"index_cost({index})", self.index_cost(index)) for index in indices)

    def _values(self, indices: Sequence[Index], n: int, generator: Generator) -> Sequence[Value]:
        values = self.sample_indices(indices, n, generator)
        if not isinstance(values, list | tuple) or len(values) != len(indices):
            got = f"{len(values)}" if isinstance(values, list | tuple) else type(values).__name__
            raise ValueError(
                f"sample_indices must return a list with a value for each index, {len(indices)} "
                f"for {list(indices)}, got {got}"
            )
        return values


class IndexLevels(Problem):
    """The problem whose level number l is the mixed difference at ``indices[l]``.

    The corners with a plus sign are the fine members, and the others the coarse ones. The driver
    averages each side, so `Differences` must scale its records up again.
    """

    def __init__(self, problem: MultiIndexProblem) -> None:
        for name in Problem.__annotations__:
            setattr(self, name, getattr(problem, name))
        self.may_skip_levels, self.quasi_levels, self.extrapolated_order = False, 0, None
        self.problem = problem
        self.indices = first_indices(len(problem._diagonal(0)), problem)

    def with_indices(self, indices: tuple[Index, ...]) -> "IndexLevels":
        """Return the levels that stand for these indices."""
        levels = copy.copy(self)
        levels.indices = indices
        return levels

    def sample_level(self, level: int, n: int, generator: Generator) -> LevelSample:
        """Draw ``n`` mixed differences."""
        plus, minus = corners(self.indices[level])
        values = self.problem._values(plus + minus, n, generator)
        members = [value if isinstance(value, tuple) else (value,) for value in values]
        # Each corner must weigh the same, however many antithetic members it has.
        size = math.lcm(*map(len, members))
        flat = tuple(itertools.chain(*(group * (size // len(group)) for group in members)))
        cut = size * len(plus)
        return LevelSample(flat[:cut], flat[cut:] or None, self.problem._cost(plus + minus))

    def after_divergence(self) -> "IndexLevels | None":
        """Return the first indices of the problem's safer form, if it has one."""
        safer = self.problem.after_divergence()
        return IndexLevels(safer) if isinstance(safer, MultiIndexProblem) else None

    def chunk_size(self, level: int) -> int:
        """Return the problem's limit for this index."""
        return self.problem.index_chunk_size(self.indices[level])

    def describe(self, level: int) -> Mapping[str, float]:
        """Return the level of each axis."""
        pairs = zip(self.problem.axes, self.indices[level], strict=True)
        return {AXIS_PREFIX + axis: own for axis, own in pairs}

    def extra_bias(self, level: int, sd: Tensor) -> Tensor:
        """Return the problem's bound for the finest level that every axis has reached."""
        return self.problem.extra_bias(
            min(map(max, zip(*self.indices[: level + 1], strict=True))), sd
        )
