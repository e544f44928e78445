"""What a design is. It maps w, ``(columns, outputs, n)``, to η, ``(rows, outputs, n)``."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from mlmc_torch.regression.matrices import Array, from_host

# The rows × chains in a block that suits the cache, and the fewest rows of a sparse one.
_VALUES, _ROWS = {"cpu": 2**18}, {"cpu": 2**12}
_VALUES_ON_ACCELERATOR, _ROWS_ON_ACCELERATOR = 2**24, 2**20
# A sparse product is several times slower for each chain when it has fewer than this many.
_LANES = 64


class Operator(Protocol):
    """A linear map M from w to η."""

    def times(self, w: Tensor, /) -> Tensor:
        """Return ``M w``."""

    def transposed_times(self, values: Tensor, /) -> Tensor:
        """Return ``Mᵀ values``."""


class Block(NamedTuple):
    """Some rows. Arrays are ``(rows, 1, 1)``, or ``(rows, 1, n)`` if each chain has its own."""

    matrix: Operator
    y: Tensor
    weights: Tensor | None = None
    offset: Tensor | None = None

    def predictor(self, w: Tensor) -> Tensor:
        """Return η."""
        eta = self.matrix.times(w)
        return eta if self.offset is None else eta.add_(self.offset)

    def weigh(self, values: Tensor) -> Tensor:
        """Multiply ``values`` by the weights, in place."""
        return values if self.weights is None else values.mul_(self.weights)


class Design(ABC):
    """All rows.

    Attributes:
        least_batch: With fewer chains than this in a pass, each costs much more.
        relative_cost: The cost of a pass, against that over a dense matrix of the same shape.
        sum_type: The type in which a block's kernels are summed, if not their own.
    """

    rows: int
    outputs: int
    least_batch: int
    relative_cost = 1.0
    sum_type: torch.dtype | None = torch.float64

    def chains(self, like: Tensor) -> int:
        """Return how many chains are best passed over the rows together."""
        return sys.maxsize

    @abstractmethod
    def blocks(self, w: Tensor) -> Iterable[Block]:
        """Return the rows in the type of ``w``, in blocks that suit its chains."""

    @abstractmethod
    def take(self, rows: Tensor, like: Tensor) -> Block:
        """Return each chain's own ``rows``, ``(n, s)``, in the type of ``like``."""


class CutDesign(Design):
    """A design with sparse columns, held in float64 on the CPU and cut into blocks once."""

    def __init__(
        self, columns: int, outputs: int, y: Array, weights: Array, offset: Array | None
    ) -> None:
        self.rows, self.columns, self.outputs = len(y), columns, outputs
        self.y, self.weights = y, weights
        self.offset = np.zeros_like(y) if offset is None else offset
        self._cut: dict[torch.dtype, list[Block]] = {}

    @abstractmethod
    def operator(self, rows: slice, like: Tensor) -> Operator:
        """Return these rows of M, on the device of ``like``."""

    def chains(self, like: Tensor) -> int:
        lanes = max(values_per_block(like) // self._stride(like) // 16 * 16, _LANES)
        return max(lanes // self.outputs, 1)

    def blocks(self, w: Tensor) -> list[Block]:
        if w.dtype not in self._cut:
            stride = self._stride(w)
            starts = range(0, self.rows, stride)
            self._cut[w.dtype] = [self._block(slice(start, start + stride), w) for start in starts]
        return self._cut[w.dtype]

    def _block(self, rows: slice, like: Tensor) -> Block:
        y, weights, offset = (
            from_host(x[rows, None, None], like) for x in (self.y, self.weights, self.offset)
        )
        is_weighted, is_offset = (self.weights[rows] != 1).any(), self.offset[rows].any()
        return Block(
            self.operator(rows, like),
            y,
            weights if is_weighted else None,
            offset if is_offset else None,
        )

    def _stride(self, like: Tensor) -> int:
        # Each block adds to the whole gradient, so its rows must outnumber the columns.
        rows = _ROWS.get(like.device.type, _ROWS_ON_ACCELERATOR)
        return min(max(rows, 2 * self.columns), self.rows)


def values_per_block(like: Tensor) -> int:
    """Return how many numbers a block's η should hold."""
    return _VALUES.get(like.device.type, _VALUES_ON_ACCELERATOR)


def by_chain(array: Tensor) -> Tensor:
    """Turn a minibatch's array ``(n, s)`` into a `Block`'s."""
    return array.T[:, None]
