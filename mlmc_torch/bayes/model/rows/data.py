"""A model's data: arrays with one row for each observation, checked once."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset, Subset, TensorDataset

from mlmc_torch.bayes.model.rows.sparse_rows import SparseRows, is_scipy_sparse, sparse_rows

Rows: TypeAlias = slice | Tensor
_Column: TypeAlias = Tensor | np.memmap | SparseRows

_SCAN_VALUES = 2**22


class RowData(nn.Module):
    """Arrays with equal first axes. Memory-mapped ones stay on disk, and the rest are buffers.

    ``allow_nan`` is ``None`` where the user has no such option. With ``keep_sparse``, a sparse
    first array stays so, and only the rows that are taken from it are dense.
    """

    template: Tensor
    has_nan = False

    def __init__(
        self,
        data: Any,
        names: Sequence[str] | None = None,
        allow_nan: bool | None = None,
        keep_sparse: bool = False,
    ) -> None:
        super().__init__()
        arrays = arrays_of(data)
        if keep_sparse and (kept := sparse_rows(arrays[0])) is not None:
            arrays[0] = kept
        names = names or [f"data[{index}]" for index in range(len(arrays))]
        columns = [_numeric(array, name) for array, name in zip(arrays, names, strict=True)]
        _check_lengths(columns, names)
        for column, array, name in zip(columns, arrays, names, strict=True):
            self.has_nan |= _check_finite(column, array, name, allow_nan)
        self.size, self.width = len(columns[0]), sum(_width(column) for column in columns)
        self._mapped = {i: c for i, c in enumerate(columns) if isinstance(c, np.memmap)}
        self._casts: list[torch.dtype | None] = [None] * len(columns)
        for index, column in enumerate(columns):
            if isinstance(column, Tensor):
                self.register_buffer(f"array{index}", column)
            elif isinstance(column, SparseRows):
                self.add_module(f"array{index}", column)
        # Follows .to(), and so tells memory-mapped rows where to go.
        self.register_buffer("template", torch.empty(0), persistent=False)

    @property
    def arrays(self) -> int:
        """The number of arrays."""
        return len(self._casts)

    @property
    def sparse(self) -> SparseRows | None:
        """The first array, if it is sparse."""
        first = getattr(self, "array0", None)
        return first if isinstance(first, SparseRows) else None

    @property
    def is_flat(self) -> bool:
        """Whether the arrays lie in memory, and those with columns row after row."""
        arrays = [getattr(self, f"array{index}", None) for index in range(self.arrays)]
        return all(isinstance(x, Tensor) and (x.ndim == 1 or x.is_contiguous()) for x in arrays)

    def whole(self) -> tuple[Any, ...]:
        """Return all rows of every array. A sparse one can only be multiplied, by ``@``."""
        if (first := self.sparse) is None:
            return self.take(slice(None))
        return first, *(self.take_one(index, slice(None)) for index in range(1, self.arrays))

    def blocks(self, stride: int) -> Iterator[tuple[Tensor, ...]]:
        """Yield all rows, ``stride`` at a time."""
        return (self.take(slice(start, start + stride)) for start in range(0, self.size, stride))

    def take(self, rows: Rows) -> tuple[Tensor, ...]:
        """Return the given rows of every array. An index tensor may have any shape."""
        return tuple(self.take_one(index, rows) for index in range(self.arrays))

    def take_one(self, index: int, rows: Rows) -> Tensor:
        """Return the given rows of one array."""
        return self._served(index, self._read(index, rows))

    def serve(self, batch: Sequence[Tensor]) -> tuple[Tensor, ...]:
        """Return rows from elsewhere on the device and in the types of these."""
        return tuple(map(self._served, range(self.arrays), batch))

    def _served(self, index: int, taken: Tensor) -> Tensor:
        dtype = self._casts[index] or taken.dtype
        template = self.template
        return taken.to(template.device, template.dtype if dtype.is_floating_point else dtype)

    def stored(self, rows: Rows) -> tuple[Tensor, ...]:
        """Like `take`, but in the types that the arrays are stored in."""
        return tuple(self._read(index, rows) for index in range(self.arrays))

    @property
    def casts(self) -> list[torch.dtype | None]:
        """What `cast` was last given."""
        return list(self._casts)

    def cast(self, dtypes: Sequence[torch.dtype | None]) -> None:
        """Serve each array in the given type from now on; ``None`` serves it as stored."""
        self._casts = list(dtypes)

    def require_precision(self, dtype: torch.dtype) -> None:
        """Refuse a column whose variation would be lost in ``dtype``, such as a timestamp."""
        rows = torch.arange(0, self.size, 1 + self.size // 1024)
        for index in range(self.sparse is not None, self.arrays if self.size > 1 else 0):
            device = self._read(index, slice(1)).device
            values = self._read(index, rows.to(device))
            if values.dtype != torch.float64 or dtype == torch.float64:
                continue
            values = torch.where(values.isnan(), values.nanmean(0), values)
            spread, loss = values.std(0), (values.to(dtype) - values).std(0)
            if ((loss > 1e-3 * spread) & (spread > 1e-12 * values.abs().amax(0))).any():
                raise ValueError(
                    f"data[{index}] varies too little, relative to its size, for {dtype}, the "
                    "type of init. Centre it beforehand, or give init in float64"
                )

    def _read(self, index: int, rows: Rows) -> Tensor:
        if index == 0 and (first := self.sparse) is not None:
            return first.dense(rows)
        if index not in self._mapped:
            return take_rows(getattr(self, f"array{index}"), rows)
        where = rows if isinstance(rows, slice) else rows.cpu().numpy()
        return _from_numpy(np.array(self._mapped[index][where]))


def take_rows(array: Tensor, rows: Rows) -> Tensor:
    """Return ``array[rows]``, by the quicker ``index_select``."""
    if isinstance(rows, slice):
        return array[rows]
    return array.index_select(0, rows.flatten()).view(rows.shape + array.shape[1:])


def fill_rows(rows: int, blocks: Iterable[Tensor]) -> Tensor:
    """Return ``torch.cat(blocks)``, ``(rows,)``, without holding every block as well."""
    start, whole = 0, torch.empty(0)
    for block in blocks:
        whole = whole if start else block.new_empty(rows)
        whole[start : start + len(block)] = block
        start += len(block)
    return whole


def arrays_of(data: Any) -> list[Any]:
    """Return the arrays that ``data`` stands for."""
    if isinstance(data, TensorDataset):
        return list(data.tensors)
    if isinstance(data, Dataset | DataLoader):
        return _read_dataset(data)
    if isinstance(data, dict):
        raise TypeError("data must be a tuple of arrays in the likelihood's order, got a dict")
    several = isinstance(data, list) and all(hasattr(x, "shape") and x.shape for x in data)
    if not (several or isinstance(data, tuple)):
        return [data]
    if not data:
        raise ValueError("data has no rows: expected at least one array, got none")
    return list(data)


def _read_dataset(source: Dataset | DataLoader) -> list[Any]:
    """Read every row once."""
    if not (batches := list(read_batches(source))):
        raise ValueError("data has no rows: the dataset is empty")
    return [torch.cat(parts) for parts in zip(*batches, strict=True)]


def dataset_of(source: Dataset | DataLoader) -> Any:
    """Return the rows that a loader draws from."""
    if not isinstance(source, DataLoader):
        return source
    indices = getattr(source.sampler, "indices", None)
    return source.dataset if indices is None else Subset(source.dataset, indices)


def read_batches(
    source: Dataset | DataLoader, size: int = 1024, order: Iterable[list[int]] | None = None
) -> Iterator[tuple[Tensor, ...]]:
    """Yield all rows ``size`` at a time, or the batches of row numbers in ``order``.

    A loader's own order and ``drop_last`` play no part. One of ready-made batches is read as it is.
    """
    loader: Any = source
    if not (isinstance(source, DataLoader) and source.batch_sampler is None):
        kept = ("collate_fn", "num_workers", "worker_init_fn", "multiprocessing_context")
        options = {name: getattr(source, name) for name in kept if isinstance(source, DataLoader)}
        options |= {"batch_size": size} if order is None else {"batch_sampler": order}
        # A loader draws a seed, and must not take it from the global generator.
        loader = DataLoader(dataset_of(source), generator=torch.Generator(), **options)
    # It does so on the default device, and the generator is on the CPU.
    with torch.device("cpu"):
        batches = iter(loader)
    for batch in batches:
        batch = [batch] if isinstance(batch, Tensor) else batch
        if not (isinstance(batch, list | tuple) and all(map(torch.is_tensor, batch))):
            raise TypeError(
                "each item of the dataset must be a tensor or a tuple of numeric values"
            )
        yield tuple(batch)


def _numeric(array: Any, name: str) -> _Column:
    """Return one array as a tensor, or as it is when it is memory-mapped or kept sparse."""
    if isinstance(array, SparseRows):
        return array
    if isinstance(array, Tensor):
        dense = array.detach().to_dense()
        return dense.clone() if dense.is_inference() else dense
    if isinstance(array, pd.DataFrame | pd.Series):
        array = _from_pandas(array, name)
    elif is_scipy_sparse(array):
        array = array.toarray()
    values = array if isinstance(array, np.memmap) else np.asarray(array)
    if values.dtype.kind not in "biuf":
        raise TypeError(
            f"{name} must hold numbers, got {type(array).__name__} of {values.dtype}; "
            "code text and categories as numbers first"
        )
    return values if isinstance(values, np.memmap) else _from_numpy(values)


def _from_numpy(values: np.ndarray) -> Tensor:
    """Share the array's memory where torch can."""
    wide_unsigned = values.dtype.kind == "u" and values.itemsize > 1
    dtype = np.dtype(np.int64) if wide_unsigned else values.dtype.newbyteorder("=")
    return torch.from_numpy(np.require(values, dtype, ["C", "W"]))


def _from_pandas(table: pd.DataFrame | pd.Series, name: str) -> np.ndarray:
    frame = (table.to_frame() if isinstance(table, pd.Series) else table).infer_objects()
    for label, dtype in frame.dtypes.items():
        if len(frame) and not pd.api.types.is_numeric_dtype(dtype):
            raise TypeError(
                f"column {label!r} of {name} must hold numbers, got {dtype}; "
                "code it first, for example with pandas.get_dummies"
            )
    values = frame.to_numpy()
    if values.dtype == object:
        values = frame.to_numpy(dtype=float, na_value=np.nan)
    return values[:, 0] if isinstance(table, pd.Series) else values


def _check_lengths(columns: list[_Column], names: Sequence[str]) -> None:
    for column, name in zip(columns, names, strict=True):
        if not column.ndim:
            raise ValueError(
                f"{name} must have one row for each observation, got a single number; keep "
                "constants out of data, and use them directly in the likelihood"
            )
    if len({len(column) for column in columns}) > 1:
        lengths = ", ".join(f"{n} has {len(c)}" for n, c in zip(names, columns, strict=True))
        raise ValueError(
            f"the data's lengths differ, and must be the same number of rows: {lengths}"
        )
    if not len(columns[0]):
        raise ValueError(f"the data has no rows: {names[0]} has shape {tuple(columns[0].shape)}")


def _check_finite(column: _Column, original: Any, name: str, allow_nan: bool | None) -> bool:
    """Name the first infinity, or NaN unless that is allowed. Return whether there is NaN."""
    has_nan = False
    for start, block in _blocks_to_check(column):
        # A finite sum clears the block several times faster than a test of each value.
        if block.is_meta or not block.is_floating_point() or block.sum().isfinite():
            continue
        if len(bad := (block.isinf() if allow_nan else ~block.isfinite()).nonzero()):
            row, *rest = bad[0].tolist()
            missing = bool(block[(row, *rest)].isnan())
            option = ", or pass allow_nan=True if log_likelihood masks them"
            raise ValueError(
                f"{name} has {'NaN' if missing else 'an infinite value'} in "
                f"{_place(original, start + row, rest)}; data must be finite, so drop or fill in "
                f"such rows{option if missing and allow_nan is not None else ''}"
            )
        has_nan |= bool(block.isnan().any())
    return has_nan


def _blocks_to_check(column: _Column) -> Iterator[tuple[int, Tensor]]:
    """Yield first rows and blocks. Of a sparse matrix, that is only its first bad row."""
    if isinstance(column, SparseRows):
        for place in (~column.values.isfinite()).nonzero()[:1, 0]:
            row = int((column.starts <= place).sum()) - 1
            yield row, column.dense(slice(row, row + 1))
        return
    stride = max(1, _SCAN_VALUES // max(_width(column), 1))
    for start in range(0, len(column), stride):
        block = column[start : start + stride]
        yield start, block if isinstance(block, Tensor) else _from_numpy(np.array(block))


def _place(original: Any, row: int, rest: list[int]) -> str:
    column = f"column {', '.join(map(str, rest))}, " if rest else ""
    if not isinstance(original, pd.DataFrame | pd.Series):
        return f"{column}row {row}"
    label = original.name if isinstance(original, pd.Series) else original.columns[rest[0]]
    index = "" if original.index[row] == row else f" (index {original.index[row]})"
    return f"{'' if label is None else f'column {label!r}, '}row {row}{index}"


def _width(column: _Column) -> int:
    return int(np.prod(column.shape[1:]))
