"""A sparse matrix of data, held in plain tensors so that it moves and pickles like any other."""

import sys
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

# From this share of non-zeros on, a dense matrix is quicker and takes little more memory.
_DENSE_SHARE = 0.15


class SparseRows(nn.Module):
    """Compressed rows, of which every column may be centred without being filled in.

    Args:
        matrix: A SciPy matrix S.
        centre: ``(features,)``. The matrix then stands for ``S − S[:, :1] centre``, which centres
            the other columns if the first is all ones.
    """

    ndim = 2
    starts: Tensor
    columns: Tensor
    values: Tensor
    centre: Tensor | None

    def __init__(self, matrix: Any, centre: np.ndarray | None = None) -> None:
        super().__init__()
        rows = matrix.tocsr(copy=True)
        rows.sum_duplicates()
        self.shape: tuple[int, int] = tuple(map(int, rows.shape))  # type: ignore[assignment]
        self.register_buffer("starts", torch.from_numpy(rows.indptr).long())
        self.register_buffer("columns", torch.from_numpy(rows.indices).long())
        if rows.dtype in (np.float32, np.float64):
            values = torch.from_numpy(rows.data)
        else:
            values = torch.from_numpy(rows.data.astype(float)).to(torch.get_default_dtype())
        self.register_buffer("values", values)
        self.register_buffer("centre", None if centre is None else torch.from_numpy(centre))

    def __len__(self) -> int:
        return self.shape[0]

    def __matmul__(self, x: Tensor) -> Tensor:
        """Multiply ``(features, ...)`` by operations that torch can batch and differentiate."""
        if self.centre is not None:
            x = torch.cat([x[:1] - torch.tensordot(self.centre, x, 1), x[1:]])
        terms = x.index_select(0, self.columns) * self.values.view(-1, *[1] * (x.ndim - 1))
        rows = torch.repeat_interleave(self.starts.diff(), output_size=len(self.values))
        return terms.new_zeros(len(self), *x.shape[1:]).index_add(0, rows, terms)

    def dense(self, rows: slice | Tensor) -> Tensor:
        """Return these rows in full. An index tensor may have any shape."""
        device = self.values.device
        if isinstance(rows, slice):
            rows = torch.arange(*rows.indices(len(self)), device=device)
        flat = rows.flatten()
        first = self.starts[flat]
        counts = self.starts[flat + 1] - first
        owners = torch.repeat_interleave(counts)
        places = torch.arange(len(owners), device=device)
        places += (first + counts - counts.cumsum(0))[owners]
        full = self.values.new_zeros(len(flat), self.shape[1])
        full[owners, self.columns[places]] = self.values[places]
        if self.centre is not None:
            full -= full[:, :1] * self.centre
        return full.view(*rows.shape, self.shape[1])

    def to_scipy(self) -> Any:
        """Return S in float64."""
        from scipy.sparse import csr_array

        parts = self.values.double(), self.columns, self.starts
        return csr_array(tuple(part.cpu().numpy() for part in parts), self.shape)


def is_scipy_sparse(array: Any) -> bool:
    """Whether ``array`` is one of SciPy's sparse arrays or matrices."""
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(array)


def is_worth_keeping(entries: int, shape: tuple[int, ...]) -> bool:
    """Whether an array with so many non-zeros is a matrix that gains from staying sparse."""
    return len(shape) == 2 and entries < _DENSE_SHARE * shape[0] * shape[1]


def sparse_rows(array: Any) -> SparseRows | None:
    """Return a real matrix of SciPy's or torch's, in any format, if it is worth keeping sparse."""
    if isinstance(array, Tensor) and array.layout != torch.strided:
        from scipy.sparse import coo_array

        entries = array.detach().to_sparse_coo().coalesce()
        values, places = entries.values().cpu(), entries.indices().cpu().numpy()
        if values.ndim > 1 or values.is_complex() or len(places) != 2:
            return None
        if values.dtype not in (torch.float32, torch.float64):
            values = values.to(torch.get_default_dtype())
        found = sparse_rows(coo_array((values.numpy(), tuple(places)), tuple(array.shape)))
        return None if found is None else found.to(array.device)
    is_real = is_scipy_sparse(array) and array.dtype.kind in "biuf"
    return SparseRows(array) if is_real and is_worth_keeping(array.nnz, array.shape) else None
