"""A dense X, whose rows are read from wherever they are stored in every pass."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from mlmc_torch.bayes.model.rows.data import RowData, fill_rows
from mlmc_torch.regression.design.base import Block, Design, by_chain, values_per_block


class Dense(NamedTuple):
    """X, ``(rows, columns)``. A lone output has its rows last in memory, to fill vector lanes."""

    X: Tensor

    def times(self, w: Tensor) -> Tensor:
        columns, outputs, n = w.shape
        if outputs > 1:
            return (self.X @ w.reshape(columns, -1)).view(-1, outputs, n)
        if n == 1:
            return (self.X @ w.reshape(columns)).view(-1, 1, 1)
        return (w.reshape(columns, n).T @ self.X.T).T[:, None]

    def transposed_times(self, values: Tensor) -> Tensor:
        rows, outputs, n = values.shape
        return (values.reshape(rows, -1).T @ self.X).T.view(-1, outputs, n)


class DenseBatch(NamedTuple):
    """Each chain's own rows of X, ``(n, s, columns)``."""

    X: Tensor

    def times(self, w: Tensor) -> Tensor:
        if w.shape[2] == 1:
            return (self.X @ w[..., 0]).permute(1, 2, 0)
        return torch.bmm(w.permute(2, 1, 0).contiguous(), self.X.mT).permute(2, 1, 0)

    def transposed_times(self, values: Tensor) -> Tensor:
        return torch.bmm(values.permute(2, 1, 0).contiguous(), self.X).permute(2, 1, 0)


@dataclass
class DenseDesign(Design):
    """``data`` is (X, y) or (X, y, weights)."""

    data: RowData
    outputs: int
    least_batch = 8

    def __post_init__(self) -> None:
        self.rows, self._whole = self.data.size, dict[torch.dtype, list[Block]]()

    def blocks(self, w: Tensor) -> Iterable[Block]:
        width = w.shape[1] * w.shape[2]
        if self._stride(w, width) < self.rows:
            return map(_block, self.arrays(w, width))
        # On few rows, reading them would take as long as the rest of a pass.
        if w.dtype not in self._whole:
            self._whole[w.dtype] = list(map(_block, self.arrays(w, width)))
        return self._whole[w.dtype]

    def take(self, rows: Tensor, like: Tensor) -> Block:
        X, *rest = (array.to(like.dtype) for array in self.data.take(rows))
        return Block(DenseBatch(X), *map(by_chain, rest))

    def arrays(self, like: Tensor, width: int) -> Iterator[list[Tensor]]:
        """Yield the data in the type of ``like``, for ``width`` numbers to be made of a row."""
        for batch in self.data.blocks(self._stride(like, width)):
            yield [array.to(like.dtype) for array in batch]

    def squares_times(self, values: Tensor) -> Tensor:
        """Return ``X.square() @ values``."""
        return fill_rows(
            self.rows, (X.square() @ values for X, *_ in self.arrays(values, len(values)))
        )

    def sums(self, like: Tensor) -> Tensor:
        """Return the weighted Gram matrix of (X, y, 1), in float64."""
        width = self.data.width + 3 - self.data.arrays
        total = like.new_zeros(width, width, dtype=torch.float64)
        for X, y, *weights in self.arrays(total, width):
            joined = torch.column_stack([X, y, torch.ones_like(y)])
            total += joined.T @ (joined * weights[0][:, None] if weights else joined)
        return total

    def _stride(self, like: Tensor, width: int) -> int:
        values = values_per_block(like)
        most = min(max(values // width, 64), values // 8)
        return math.ceil(self.rows / math.ceil(self.rows / most))


def _block(arrays: list[Tensor]) -> Block:
    return Block(Dense(arrays[0]), *(array[:, None, None] for array in arrays[1:]))
