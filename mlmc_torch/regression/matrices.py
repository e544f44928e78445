"""Matrices with sparse columns in front and dense ones behind, for batches of column vectors."""

from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import sparse
from torch import Tensor
from torch.nn.functional import embedding_bag

Array: TypeAlias = NDArray[np.float64]
Sparse: TypeAlias = Any

# A dense product is the quicker one from this share of non-zeros on.
_DENSE_SHARE = 0.15


def to_host(values: Tensor) -> Array:
    """Return a tensor's values in float64, for NumPy."""
    return values.detach().cpu().double().numpy()


def from_host(values: NDArray[Any], like: Tensor) -> Tensor:
    """Return an array on the device of ``like``, and in its type unless it holds integers."""
    tensor = torch.from_numpy(np.ascontiguousarray(values))
    return tensor.to(like.device, like.dtype if tensor.is_floating_point() else tensor.dtype)


def as_tensor(values: Array) -> Tensor:
    """Return a tensor on the CPU, which shares the array's memory if it may."""
    return torch.from_numpy(np.require(values, np.float64, "W"))


def compact(matrix: Sparse) -> Sparse | Array:
    """Return a sparse matrix in the form in which products with it are quicker."""
    return matrix.toarray() if matrix.nnz >= _DENSE_SHARE * np.prod(matrix.shape) else matrix


def densified(matrix: Sparse | Array) -> Array:
    """Return either kind of matrix as an array."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


class Matrix:
    """The columns of SciPy matrices ``front`` and ``back``, on the device of ``like``.

    ``back`` may be an array. Vectors are ``(columns, ...)``, so that a gather reads whole rows.
    """

    def __init__(self, front: Sparse, back: Sparse | Array, like: Tensor) -> None:
        if not isinstance(back, np.ndarray):
            front, back = sparse.hstack([front, back]), np.zeros((front.shape[0], 0))
        self.split = front.shape[1]
        self._rows, self._columns = _Compressed(front, like), _Compressed(front.T, like)
        self._dense = from_host(back, like)

    def times(self, x: Tensor) -> Tensor:
        """Return ``M x``."""
        flat = x.flatten(1)
        if not self.split:
            return (self._dense @ flat).unflatten(1, x.shape[1:])
        product = self._rows.times(flat[: self.split])
        if self._dense.numel():
            product.addmm_(self._dense, flat[self.split :])
        return product.unflatten(1, x.shape[1:])

    def transposed_times(self, y: Tensor) -> Tensor:
        """Return ``Mᵀ y``."""
        flat = y.flatten(1)
        product = self._columns.times(flat) if self.split else self._dense.T @ flat
        if self.split and self._dense.numel():
            product = torch.cat([product, self._dense.T @ flat])
        return product.unflatten(1, y.shape[1:])

    def __matmul__(self, x: Tensor) -> Tensor:
        """Like `times`, with a derivative."""
        return _Product.apply(x, self)


class Symmetric:
    """A symmetric sparse matrix whose last ``dense`` rows and columns are full."""

    def __init__(self, matrix: Sparse, dense: int, like: Tensor) -> None:
        matrix, split = sparse.csr_array(matrix), matrix.shape[0] - dense
        self._top = Matrix(matrix[:split, :split], matrix[:split, split:].toarray(), like)
        self._bottom = from_host(matrix[split:].toarray(), like)

    def __matmul__(self, x: Tensor) -> Tensor:
        """Return the product with ``x``, ``(size, n)``."""
        return torch.cat([self._top.times(x), self._bottom @ x])


class _Compressed:
    """Compressed sparse rows. A bag of embeddings is their product, and is the fastest one."""

    def __init__(self, matrix: Sparse, like: Tensor) -> None:
        rows = sparse.csr_array(matrix)
        kind = np.int32 if max(rows.nnz, *rows.shape) < 2**31 else np.int64
        self.columns = from_host(rows.indices.astype(kind), like)
        self.starts = from_host(rows.indptr[:-1].astype(kind), like)
        self.values = from_host(rows.data.astype(float), like)

    def times(self, x: Tensor) -> Tensor:
        return embedding_bag(
            self.columns, x.contiguous(), self.starts, mode="sum", per_sample_weights=self.values
        )


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, matrix: Matrix) -> Tensor:
        ctx.matrix = matrix
        return matrix.times(x.detach())

    @staticmethod
    def backward(ctx: Any, *changes: Tensor) -> tuple[Tensor, None]:
        return ctx.matrix.transposed_times(changes[0]), None
