"""Products with a sparse matrix, which torch batches slowly or cannot differentiate twice."""

from typing import Any

import torch
from torch import Tensor

_PRODUCTS = {torch.matmul, torch.mm, torch.mv, Tensor.matmul, Tensor.mm, Tensor.mv}
_PRODUCTS |= {Tensor.__matmul__, torch.sparse.mm, torch._C._sparse._sparse_mm}  # type: ignore[attr-defined]


def is_sparse_product(func: Any, args: Any) -> bool:
    """Whether the call multiplies a constant sparse matrix and a dense vector or matrix."""
    if func not in _PRODUCTS or len(args) != 2 or is_sparse(args[0]) == is_sparse(args[1]):
        return False
    matrix, dense = args if is_sparse(args[0]) else args[::-1]
    return matrix.ndim == 2 and not matrix.requires_grad and getattr(dense, "ndim", 0) in (1, 2)


def is_sparse(value: Any) -> bool:
    """Whether ``value`` is a tensor in any sparse layout."""
    return isinstance(value, Tensor) and value.layout != torch.strided


def sparse_product(left: Tensor, right: Tensor) -> Tensor:
    """Return ``left @ right``, of which one is sparse."""
    if is_sparse(right):
        return sparse_product(right.t(), left.t()).t()
    if right.ndim == 1:
        return _SparseProduct.apply(left, right[:, None])[:, 0]
    return _SparseProduct.apply(left, right)


class _SparseProduct(torch.autograd.Function):
    """A constant sparse matrix times a dense one, whose columns take in the batch."""

    @staticmethod
    def forward(matrix: Tensor, dense: Tensor) -> Tensor:
        return matrix @ dense

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.matrix = inputs[0]

    @staticmethod
    def backward(ctx: Any, *changes: Tensor) -> tuple[None, Tensor]:
        return None, _SparseProduct.apply(ctx.matrix.t(), changes[0])

    @staticmethod
    def vmap(info: Any, in_dims: Any, matrix: Tensor, dense: Tensor) -> tuple[Tensor, int]:
        columns = dense.movedim(in_dims[1], 2)
        product = _SparseProduct.apply(matrix, columns.flatten(1))
        return product.unflatten(1, columns.shape[1:]), 2
