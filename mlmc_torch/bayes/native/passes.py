"""The compiled passes over all rows of a regression, at one value of its coefficients."""

import ctypes
import functools
from collections.abc import Iterator
from ctypes import c_long, c_void_p
from dataclasses import dataclass

import torch
from torch import Tensor

from mlmc_torch.bayes.families import Canonical
from mlmc_torch.bayes.model.data import RowData
from mlmc_torch.bayes.native.library import Table, address
from mlmc_torch.runtime.deadline import check_deadline

# As in rows.cpp.
_GRADIENT, _EXPANSION, _INFLUENCE = range(3)
_PARTS = 16
# The most numbers between two looks at the clock.
_BLOCK_VALUES = 2**22


@dataclass(frozen=True)
class Passes:
    """Sums of the log likelihood alone, in float64."""

    library: ctypes.CDLL
    data: RowData
    family: Canonical

    def gradient(self, x: Tensor) -> Tensor:
        """Return the gradient at the coefficients ``x``."""
        return self._sweep(_GRADIENT, x)[0, : len(x)]

    def expansion(self, x: Tensor, scale: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the value, and the gradient and information along the columns of ``scale``."""
        sums, d = self._sweep(_EXPANSION, torch.column_stack([scale, x]), len(x) + 2), len(x)
        lower = sums[:d, :d].tril()
        return sums[-1, -1], sums[d, :d], lower + lower.tril(-1).T

    def influence(self, x: Tensor, scale: Tensor) -> Tensor:
        """Return each row's influence."""
        found = x.new_empty(self.data.size)
        self._sweep(_INFLUENCE, torch.column_stack([scale, x]), out=found)
        return found

    def _sweep(
        self, kind: int, matrix: Tensor, height: int = 1, out: Tensor | None = None
    ) -> Tensor:
        sums = None
        for start, table in self._tables():
            if sums is None:
                matrix = table.widened(matrix)
                sums = matrix.new_zeros(_PARTS, height, table.padded, dtype=torch.float64)
            self.library.sweep(
                c_long(kind),
                ctypes.byref(table),
                address(matrix),
                address(sums),
                c_long(height * table.padded),
                address(None if out is None else out[start:]),
                _parallel(),
                c_long(torch.get_num_threads()),
            )
        assert sums is not None
        return sums.sum(0)

    def _tables(self) -> Iterator[tuple[int, Table]]:
        stride = _BLOCK_VALUES // self.data.width
        for start in range(0, self.data.size, stride):
            if start:
                check_deadline()
            yield start, Table(self.data.take(slice(start, start + stride)), self.family)


@functools.cache
def _parallel() -> c_void_p:
    """Return the entry to torch's own threads. Others would compete with them while they spin."""
    return ctypes.cast(getattr(ctypes.CDLL(None), "GOMP_parallel", c_void_p()), c_void_p)
