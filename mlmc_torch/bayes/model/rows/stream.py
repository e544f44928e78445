"""Rows that stay in the user's ``Dataset`` or ``DataLoader``, and are read again in every pass."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sized
from typing import Any, TypeAlias

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset, TensorDataset

from mlmc_torch.bayes.model.rows.data import RowData, dataset_of, read_batches
from mlmc_torch.runtime.streams import Streams

Batch: TypeAlias = tuple[Tensor, ...]

# In bytes: the most that is read into memory unasked, and the rows that are shuffled together
# where they can only be read in order.
_ROOM, _POOL = 2**28, 2**26
# The model is checked on the first block, which takes a few rows.
_BLOCK_ROWS, _LEAST_ROWS = 256, 8


class RowStream:
    """The ``size`` rows of ``source``, of which ``first`` is the first batch."""

    def __init__(
        self, source: Dataset | DataLoader, size: int, first: Batch, allow_nan: bool
    ) -> None:
        self.source, self.size, self.first, self.allow_nan = source, size, first, allow_nan

    def blocks(self, like: RowData) -> Iterator[Batch]:
        """Yield every row once, in order, on the device and in the types of ``like``."""
        return (self._served(block, like) for block in self._pass())

    def whole(self, like: RowData) -> RowData:
        """Read all rows into memory."""
        blocks = list(self.blocks(like))
        if not _are_alike(blocks):
            raise ValueError(
                "the loader's batches differ in shape, so they can only be streamed to sample() "
                "on a whole network. Pad them to one length"
            )
        return RowData(_joined(blocks), allow_nan=True).to(like.template)

    def minibatches(
        self, like: RowData, size: int, streams: Streams, first: int
    ) -> Iterator[Batch]:
        """Yield minibatches without end, from number ``first`` on. Each pass has a fresh order."""
        if _has_random_access(self.source):
            order = (rows.tolist() for rows in shuffled_rows(self.size, size, streams, first))
            batches = read_batches(self.source, order=order)
        else:
            batches = self._pooled(size, streams.generator("cpu", first))
        return (self._served(batch, like) for batch in batches)

    def _pass(self) -> Iterator[Batch]:
        count = 0
        for block in _in_order(self.source):
            if (count := count + len(block[0])) > self.size:
                break
            yield block
        if count != self.size:
            raise ValueError(
                f"a pass over the data gave {'more' if count > self.size else f'{count:,}'} rows, "
                f"where {self.size:,} were expected. Streamed data is read many times, and must "
                "give the same rows each time"
            )

    def _pooled(self, size: int, generator: torch.Generator) -> Iterator[Batch]:
        while True:
            for pool in _pools(self._pass()):
                order = torch.randperm(len(pool[0]), generator=generator, device="cpu")
                for rows in order.tensor_split(math.ceil(len(order) / size)):
                    yield tuple(array[rows] for array in pool)

    def _served(self, batch: Batch, like: RowData) -> Batch:
        names = [f"data[{index}], in a batch of the stream," for index in range(len(batch))]
        return like.serve(RowData(batch, names, self.allow_nan).stored(slice(None)))


def open_stream(data: Any, stream: bool | None, allow_nan: bool) -> Any:
    """Return a `RowStream`, or data to hold in memory.

    Unless ``stream`` decides, data is streamed if it is large or its batches differ in shape.
    """
    if not isinstance(data, Dataset | DataLoader):
        if stream:
            raise TypeError(
                f"stream=True needs a Dataset or a DataLoader as data, got {type(data).__name__}"
            )
        return data
    if stream is False or (stream is None and isinstance(data, TensorDataset)):
        return data
    blocks, held, rows, used = _in_order(data), list[Batch](), 0, 0
    size = len(dataset_of(data)) if _has_random_access(data) else None
    for block in blocks:
        held.append(block)
        rows, used = rows + len(block[0]), used + _bytes(block)
        if stream or used * (size or rows) > _ROOM * rows or not _are_alike([held[0], block]):
            size = size or rows + sum(len(rest[0]) for rest in blocks)
            return RowStream(data, size, held[0], allow_nan)
    return _joined(held) if held else data


def shuffled_rows(rows: int, size: int, streams: Streams, first: int) -> Iterator[Tensor]:
    """Yield row numbers on the CPU, ``size`` at a time, from minibatch number ``first`` on.

    No row comes twice in a pass, so that the minibatches' errors nearly cancel over each.
    """
    epochs, skipped = divmod(first, count := rows // size)
    for epoch in itertools.count(epochs):
        order = torch.randperm(rows, generator=streams.generator("cpu", epoch), device="cpu")
        yield from order[: count * size].view(count, size)[skipped:]
        skipped = 0


def _in_order(source: Dataset | DataLoader) -> Iterator[Batch]:
    return read_batches(source, max(getattr(source, "batch_size", 0) or _BLOCK_ROWS, _LEAST_ROWS))


def _has_random_access(source: Dataset | DataLoader) -> bool:
    """Whether single rows can be asked for by number."""
    is_batched = isinstance(source, DataLoader) and source.batch_sampler is None
    dataset = dataset_of(source)
    return isinstance(dataset, Sized) and not (is_batched or isinstance(dataset, IterableDataset))


def _pools(blocks: Iterable[Batch]) -> Iterator[Batch]:
    """Join successive blocks for as long as they have one shape and fit the pool."""
    held, used = list[Batch](), 0
    for block in blocks:
        if held and (used > _POOL or not _are_alike([held[0], block])):
            pool, held, used = _joined(held), [], 0
            yield pool
        held.append(block)
        used += _bytes(block)
    yield _joined(held)


def _are_alike(blocks: list[Batch]) -> bool:
    return len({tuple(array.shape[1:] for array in block) for block in blocks}) == 1


def _joined(blocks: list[Batch]) -> Batch:
    return tuple(map(torch.cat, zip(*blocks, strict=True)))


def _bytes(block: Batch) -> int:
    return sum(array.nbytes for array in block)
