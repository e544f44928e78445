"""The compiled passes over all rows of the data."""

import ctypes
import functools
from ctypes import c_long, c_void_p
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mlmc_torch.bayes.model.rows.data import RowData
from mlmc_torch.bayes.native.formulas import Term
from mlmc_torch.bayes.native.library import Cumulant, Estimator, Table, address
from mlmc_torch.runtime.deadline import check_deadline

# As in formulas.cpp.
_VALUES, _SLOPES, _BOTH, _BENDS = range(4)
_GRADIENT, _EXPANSION, _INFLUENCE, _NORMS, _SQUARES = range(5)
_PARTS = 16
# The most numbers between two looks at the clock.
_BLOCK_VALUES = 2**22


@dataclass(frozen=True)
class Passes:
    """Sums over ``data``, in float64, of what ``likelihood`` gives for each row."""

    library: ctypes.CDLL
    data: RowData
    likelihood: Cumulant | Term

    def tables(self, arrays: tuple[Tensor, ...], like: Tensor) -> tuple[Table, ...]:
        """Return the table of these rows, and then that of the prior if it has a remainder."""
        return (Table(arrays, self.likelihood, like),)

    def remainder(
        self, mean: Tensor, offset: Tensor, arrays: tuple[Tensor, ...], weights: Tensor
    ) -> Tensor:
        """As `LogDensity.remainder`, given each point's own rows as ``arrays``, ``(n, s, ...)``."""
        (n, size), weights = weights.shape, (weights * weights.shape[1]).contiguous()
        tables = self.tables(tuple(array.flatten(0, 1) for array in arrays), mean)
        centre, offsets = map(tables[0].widened, (mean, offset))
        estimator = Estimator(tables[0], tables[-1], None, address(weights), address(centre))
        estimator.batch = size
        rows = torch.arange(n * size, dtype=torch.int32, device=mean.device)
        out = torch.zeros_like(offsets)
        self.library.remainders(
            ctypes.byref(estimator), address(offsets), address(rows), c_long(n), address(out)
        )
        return out[:, : len(mean)]

    def whitened_gram(self, X: Tensor, root: Tensor, weights: Tensor) -> Tensor:
        """Return Wᵀ diag(weights) W for W = X root, with a square ``root``."""
        # That is the information of a Poisson regression at 0.
        table, d = Table((X, weights, weights), Cumulant.EXP, X), len(root)
        return _information(self._sums(_EXPANSION, table, root, d + 2), d)

    def whitened_norms(self, X: Tensor, root: Tensor) -> Tensor:
        """Return the norms of the rows of W."""
        self._sums(_NORMS, Table((X,), Cumulant.EXP, X), root, 1, found := X.new_empty(len(X)))
        return found

    def _sweep(
        self, kind: int, matrix: Tensor, like: Tensor, height: int = 1, out: Tensor | None = None
    ) -> Tensor:
        stride, total = _BLOCK_VALUES // self.data.width, None
        for start in range(0, self.data.size, stride):
            if start:
                check_deadline()
            table = Table(self.data.take(slice(start, start + stride)), self.likelihood, like)
            part = self._sums(kind, table, matrix, height, None if out is None else out[start:])
            total = part if total is None else total.add_(part)
        assert total is not None
        return total

    def _sums(
        self, kind: int, table: Table, matrix: Tensor, height: int, out: Tensor | None = None
    ) -> Tensor:
        matrix, parts = table.widened(matrix), _PARTS if table.rows > 1 else 1
        sums = matrix.new_zeros(parts, height, table.padded, dtype=torch.float64)
        self.library.sweep(
            c_long(kind),
            ctypes.byref(table),
            address(matrix),
            address(sums),
            c_long(height * table.padded),
            address(out),
            _parallel(),
            c_long(torch.get_num_threads()),
        )
        return sums.sum(0)


class RegressionPasses(Passes):
    """Of a built-in regression's likelihood alone, at one value ``x`` of its coefficients."""

    def gradient(self, x: Tensor) -> Tensor:
        """Return the gradient."""
        return self._sweep(_GRADIENT, x, x)[0, : len(x)]

    def expansion(self, x: Tensor, scale: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the value, and the gradient and information along the columns of ``scale``."""
        sums, d = self._sweep(_EXPANSION, torch.column_stack([scale, x]), x, len(x) + 2), len(x)
        return sums[-1, -1], sums[d, :d], _information(sums, d)

    def influence(self, x: Tensor, scale: Tensor) -> Tensor:
        """Return each row's influence."""
        found = x.new_empty(self.data.size)
        self._sweep(_INFLUENCE, torch.column_stack([scale, x]), x, out=found)
        return found

    def squares(self, units: Tensor) -> Tensor:
        """Return ``X.square() @ units``."""
        found = units.new_empty(self.data.size)
        self._sweep(_SQUARES, units, units, out=found)
        return found


@dataclass(frozen=True)
class TracedPasses(Passes):
    """Of a user's model: ``scale`` times the likelihood, plus the prior."""

    prior: Term

    def on(self, data: RowData) -> "TracedPasses":
        """Return the passes over other rows."""
        return replace(self, data=data)

    def tables(self, arrays: tuple[Tensor, ...], like: Tensor) -> tuple[Table, ...]:
        return *super().tables(arrays, like), Table((), self.prior, like)

    def value(self, x: Tensor, scale: float) -> Tensor:
        """Return the log density at the points ``x``, ``(n, d)``."""
        return self._total(_VALUES, x, scale)[0]

    def gradient(self, x: Tensor, scale: float) -> Tensor:
        """Return its gradient."""
        return self._total(_SLOPES, x, scale)[1]

    def value_and_gradient(self, x: Tensor, scale: float) -> tuple[Tensor, Tensor]:
        """Return both."""
        return self._total(_BOTH, x, scale)

    def curvature(
        self, point: Tensor, directions: Tensor, scale: float
    ) -> tuple[float, Tensor, Tensor]:
        """As `LogDensity.curvature`."""
        values, vectors = self._total(_BENDS, torch.cat([point[None], directions]), scale)
        return float(values[0]), vectors[0], vectors[1:]

    def _total(self, kind: int, x: Tensor, scale: float) -> tuple[Tensor, Tensor]:
        n, d = x.shape
        total = self._sums(kind, Table((), self.prior, x), x, n)
        total.add_(self._sweep(kind, x, x, n), alpha=scale)
        return total[:, d], total[:, :d]


def _information(sums: Tensor, d: int) -> Tensor:
    """Return the symmetric matrix whose lower triangle an expansion has summed."""
    return sums[:d, :d].tril() + sums[:d, :d].tril(-1).T


@functools.cache
def _parallel() -> c_void_p:
    """Return the entry to torch's own threads. Others would compete with them while they spin."""
    return ctypes.cast(getattr(ctypes.CDLL(None), "GOMP_parallel", c_void_p()), c_void_p)
