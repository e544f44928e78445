"""A dense X, whose rows are read from wherever they are stored in every pass."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from mlmc_torch.bayes.density.base import weighted_gram
from mlmc_torch.bayes.model.rows.data import RowData, fill_rows
from mlmc_torch.regression.design.base import Block, Design, by_chain, values_per_block


class Dense(NamedTuple):
    """X, ``(rows, columns)``. In memory η has its rows last, where they fill the vector lanes."""

    X: Tensor

    def times(self, w: Tensor) -> Tensor:
        if w.numel() == len(w):
            return (self.X @ w[:, 0, 0])[:, None, None]
        return (w.flatten(1).T @ self.X.T).T.unflatten(1, w.shape[1:])

    def transposed_times(self, values: Tensor) -> Tensor:
        return (values.flatten(1).T @ self.X).T.unflatten(1, values.shape[1:])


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
        self.rows = self.data.size

    def blocks(self, w: Tensor) -> Iterator[Block]:
        for X, *rest in self.arrays(w, w.shape[1] * w.shape[2]):
            yield Block(Dense(X), *(array[:, None, None] for array in rest))

    def take(self, rows: Tensor, like: Tensor) -> Block:
        X, *rest = (array.to(like.dtype) for array in self.data.take(rows))
        return Block(DenseBatch(X), *map(by_chain, rest))

    def arrays(self, like: Tensor, width: int) -> Iterator[list[Tensor]]:
        """Yield the data in the type of ``like``, for ``width`` numbers to be made of a row."""
        values = values_per_block(like)
        stride = min(max(values // width, 64), values // 8)
        for batch in self.data.blocks(math.ceil(self.rows / math.ceil(self.rows / stride))):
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
            total += weighted_gram(joined, weights[0] if weights else None)
        return total
