"""A sparse X, at the cost of its non-zeros. Only a minibatch is made dense."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from mlmc_torch.bayes.model.rows.data import RowData
from mlmc_torch.bayes.model.rows.sparse_rows import SparseRows
from mlmc_torch.regression.design.base import Block, CutDesign, Operator
from mlmc_torch.regression.design.dense import DenseDesign
from mlmc_torch.regression.matrices import Array, Matrix, Sparse, from_host, to_host

# Against a number in a dense product, an entry costs this much, and a row as much as so many.
_ENTRY_COST, _ROW_ENTRIES = 4, 8


class CentredMatrix:
    """``M = S − first centre``, on the CPU, where ``first`` is the first column of S."""

    def __init__(self, plain: Sparse, centre: Array) -> None:
        self.plain, self.first, self.centre = plain, plain[:, [0]].toarray(), centre[:, None]

    @classmethod
    def of(cls, X: SparseRows, factors: Array | None = None) -> "CentredMatrix":
        """Return X, with each row times its factor if there are any."""
        plain = X.to_scipy() if factors is None else X.to_scipy().multiply(factors[:, None])
        return cls(
            sparse.csr_array(plain), np.zeros(X.shape[1]) if X.centre is None else to_host(X.centre)
        )

    def times(self, w: Array) -> Array:
        """Return ``M w``, for w ``(columns, k)``."""
        return self.plain @ w - self.first * (self.centre.T @ w)

    def transposed_times(self, values: Array) -> Array:
        """Return ``Mᵀ values``."""
        return self.plain.T @ values - self.centre * (self.first.T @ values)

    def squares_times(self, w: Array) -> Array:
        """Like `times`, with every entry of M squared."""
        cross = self.first * (self.centre.T**2 @ w) - 2 * (self.plain @ (self.centre * w))
        return np.maximum(self.plain.power(2) @ w + self.first * cross, 0)

    def squares_transposed_times(self, values: Array) -> Array:
        """Like `transposed_times`, with every entry of M squared."""
        weighted = self.first * values
        cross = self.centre * (self.first.T @ weighted) - 2 * (self.plain.T @ weighted)
        return np.maximum(self.plain.power(2).T @ values + self.centre * cross, 0)


class SparseDesign(CutDesign):
    """``data`` is (X, y) or (X, y, weights). With several outputs, η is X w `mirrored`."""

    least_batch = 16

    def __init__(self, data: RowData, outputs: int) -> None:
        assert data.sparse is not None
        (y, *weights), X = map(to_host, data.whole()[1:]), data.sparse
        super().__init__(X.shape[1], outputs, y, weights[0] if weights else np.ones_like(y), None)
        self.matrix, self._dense = CentredMatrix.of(X), DenseDesign(data, outputs)
        entries = _ENTRY_COST * (len(X.values) + _ROW_ENTRIES * self.rows)
        self.relative_cost = entries / math.prod(X.shape)

    def operator(self, rows: slice, like: Tensor) -> Operator:
        first, centre = self.matrix.first[rows], self.matrix.centre
        matrix: Operator = Matrix(self.matrix.plain[rows], first[:, :0], like)
        if centre.any():
            matrix = _Centred(matrix, *(from_host(x[..., None], like) for x in (first, centre)))
        return self._with_mirror(matrix)

    def take(self, rows: Tensor, like: Tensor) -> Block:
        block = self._dense.take(rows, like)
        return block._replace(matrix=self._with_mirror(block.matrix))

    def squares_times(self, values: Tensor) -> Tensor:
        """Return ``X.square() @ values``."""
        return from_host(self.matrix.squares_times(to_host(values[:, None]))[:, 0], values)

    def sums(self, like: Tensor) -> Tensor:
        """Return the weighted Gram matrix of (X, y, 1), in float64."""
        last = np.column_stack([self.y, np.ones_like(self.y)])
        joined = sparse.hstack([self.matrix.plain, sparse.csr_array(last)], "csr")
        gram = (joined.T @ sparse.csr_array(joined.multiply(self.weights[:, None]))).toarray()
        centre = np.r_[self.matrix.centre[:, 0], 0, 0]
        gram -= gram[:, :1] * centre
        return from_host(gram - centre[:, None] * gram[:1], like.double())

    def _with_mirror(self, matrix: Operator) -> Operator:
        return _Mirrored(matrix) if self.outputs > 1 else matrix


def mirrored(x: Tensor, dim: int) -> Tensor:
    """Swap the first unit vector along ``dim`` with the constant one, by Householder's mirror.

    A softmax does not see the common shift of its outputs. As an output of its own, that shift gets
    the prior's width from a diagonal map, however well the data fix the differences between them.
    """
    if (size := x.shape[dim]) == 1:
        return x
    first, level = x.narrow(dim, 0, 1), x.sum(dim, keepdim=True) / math.sqrt(size)
    rest = x.narrow(dim, 1, size - 1) + (first - level) / (math.sqrt(size) - 1)
    return torch.cat([level, rest], dim)


class _Mirrored(NamedTuple):
    matrix: Operator

    def times(self, w: Tensor) -> Tensor:
        return mirrored(self.matrix.times(w), 1)

    def transposed_times(self, values: Tensor) -> Tensor:
        return self.matrix.transposed_times(mirrored(values, 1))


class _Centred(NamedTuple):
    """As `CentredMatrix`. ``first`` and ``centre`` have three axes."""

    plain: Operator
    first: Tensor
    centre: Tensor

    def times(self, w: Tensor) -> Tensor:
        shift = torch.tensordot(self.centre.flatten(), w, 1)
        return self.plain.times(w).addcmul_(self.first, shift, value=-1)

    def transposed_times(self, values: Tensor) -> Tensor:
        total = self.plain.transposed_times(values)
        return total.addcmul_(self.centre, total[0].clone(), value=-1)
