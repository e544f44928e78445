"""Coefficients and group effects together, as η = offset + M w.

The columns of M are in the order of elimination: the large terms from the largest down, the small
ones, and the coefficients. Coefficients too many for a dense matrix come after the large terms, and
are treated like one. On the CPU, w is one vector, in which a term's effects are stored
``(outputs, width, groups)``.
"""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from mlmc_torch.bayes.model.rows.data import take_rows
from mlmc_torch.regression.design.base import Block, CutDesign, Operator, by_chain
from mlmc_torch.regression.design.dense import DenseBatch
from mlmc_torch.regression.matrices import Array, Matrix, Sparse, compact, from_host
from mlmc_torch.regression.terms.base import Term

# The small terms have at most this many effects in all. Each chain factorises their matrix.
_SMALL_EFFECTS = 48
# From this many groups on, a lone term with slopes is quicker eliminated group by group.
_MANY_GROUPS = 12
_DENSE_COEFFICIENTS = 1024
# Padding each row of a minibatch to one length may multiply the sparse entries by this much.
_MOST_PADDING = 4


@dataclass(frozen=True)
class Slot:
    """A term's part of w, as ``groups`` blocks of ``width``, which counts all outputs."""

    term: Term
    start: int
    groups: int
    width: int

    @property
    def size(self) -> int:
        """The number of entries."""
        return self.groups * self.width

    @property
    def stop(self) -> int:
        """Where the next slot starts."""
        return self.start + self.size

    @property
    def span(self) -> slice:
        """The place in w."""
        return slice(self.start, self.stop)


class GroupedDesign(CutDesign):
    """M is ``front``, which is sparse, and then ``back``.

    Args:
        matrices: Each term's Z, with the coefficients first.

    Attributes:
        slots: All parts of w, in order.
        large: The slots whose blocks of the precision are taken as block diagonal.
        small: The slots that share one dense block.
        dense: The number of coefficients at the end of w: all of them, or none.
        places: Where in w each column's effect on each output is, ``(columns, outputs)``.
    """

    least_batch = 32
    # No Newton step is judged by these sums.
    sum_type = None

    def __init__(
        self, matrices: Mapping[Term, Sparse | Array], y: Array, weights: Array, offset: Array
    ) -> None:
        (fixed, X), *others = matrices.items()
        outputs, X = math.prod(fixed.outputs), compact(X) if sparse.issparse(X) else X
        super().__init__(sum(Z.shape[1] for Z in matrices.values()), outputs, y, weights, offset)
        others.sort(key=lambda item: -item[1].shape[1])
        sizes = [outputs * Z.shape[1] for _, Z in others]
        count = sum(sum(sizes[index:]) > _SMALL_EFFECTS for index in range(len(sizes)))
        if len(others) == 1 and sizes[0] > others[0][0].groups >= _MANY_GROUPS:
            count = 1
        wide = outputs * X.shape[1] > _DENSE_COEFFICIENTS
        others.insert(place := count if wide else len(others), (fixed, X))

        self.slots: list[Slot] = []
        self.size = 0
        for term, Z in others:
            self.slots.append(Slot(term, self.size, Z.shape[1] // term.width, outputs * term.width))
            self.size = self.slots[-1].stop
        self.coefficients, self.large = self.slots[place], self.slots[: count + wide]
        self.small = [slot for slot in self.slots[count + wide :] if slot.term is not fixed]
        self.dense = 0 if wide else self.coefficients.size
        spans = (np.arange(slot.start, slot.stop) for slot in self.slots)
        self.places = np.concatenate([span.reshape(outputs, -1).T for span in spans])

        behind = not sparse.issparse(X) and others[-1][0] is fixed
        blocks = [sparse.csr_array(Z) for _, Z in others[: -1 if behind else None]]
        self.front = sparse.csr_array(sparse.hstack([sparse.csr_array((self.rows, 0)), *blocks]))
        self.back = X if behind else np.zeros((self.rows, 0))
        self._transposed = self.front.T.tocsr()
        self._padded: dict[torch.dtype, list[Tensor]] = {}

    def times(self, w: Array) -> Array:
        """Return ``M w``: ``(size, ...)`` -> ``(rows, outputs, ...)``."""
        front, back = np.split(w[self.places].reshape(self.columns, -1), [self.front.shape[1]])
        return (self.front @ front + self.back @ back).reshape(self.rows, -1, *w.shape[1:])

    def transposed_times(self, values: Array) -> Array:
        """Return ``Mᵀ values``: ``(rows, outputs)`` -> ``(size,)``."""
        product = np.empty(self.size)
        product[self.places] = np.concatenate([self._transposed @ values, self.back.T @ values])
        return product

    def gram(self, bend: Callable[[Array], Array]) -> Sparse:
        """Return ``Mᵀ W M``, where ``bend`` multiplies ``(rows, outputs)`` by each row's own W."""
        blocks = np.empty((self.outputs, self.outputs), object)
        for j, unit in enumerate(np.eye(self.outputs)):
            for k, weights in enumerate(bend(np.tile(unit, (self.rows, 1))).T[: j + 1]):
                blocks[j, k] = blocks[k, j] = self._gram(weights)
        if self.outputs == 1:
            return blocks[0, 0]
        order = self.places.T.ravel().argsort()
        return sparse.block_array(blocks, format="csr")[order][:, order]

    def operator(self, rows: slice, like: Tensor) -> Operator:
        return Matrix(self.front[rows], self.back[rows], like)

    @functools.cached_property
    def has_even_rows(self) -> bool:
        """Whether `take` can afford to pad the sparse entries of all rows to one length."""
        return self.rows * int(np.diff(self.front.indptr).max()) <= _MOST_PADDING * self.front.nnz

    def take(self, rows: Tensor, like: Tensor) -> Block:
        """Return a minibatch, without its offset."""
        if like.dtype not in self._padded:
            self._padded[like.dtype] = [from_host(array, like) for array in self._in_full()]
        columns, values, back, *rest = (take_rows(x, rows) for x in self._padded[like.dtype])
        matrix = _Batch(
            columns.flatten(1)[:, None], values[:, None], self.front.shape[1], DenseBatch(back)
        )
        return Block(matrix, *map(by_chain, rest))

    def _in_full(self) -> list[np.ndarray]:
        """Return each row's sparse columns and entries, padded with zeros, and its other arrays."""
        starts = self.front.indptr
        places = starts[:-1, None] + np.arange(np.diff(starts).max())
        inside = places < starts[1:, None]
        columns, values = self.front.indices[places * inside], self.front.data[places * inside]
        return [columns.astype(np.int64), values * inside, self.back, self.y, self.weights]

    def _gram(self, weights: Array) -> Sparse:
        weighted = self._transposed.copy()
        weighted.data *= weights[weighted.indices]
        edge: Sparse = sparse.csr_array(weighted @ self.back)
        corner: Sparse = sparse.csr_array(self.back.T @ (weights[:, None] * self.back))
        top = sparse.hstack([weighted @ self.front, edge], "csr")
        return sparse.vstack([top, sparse.hstack([edge.T.tocsr(), corner], "csr")], "csr")


class _Batch(NamedTuple):
    """Each chain's own rows.

    Attributes:
        columns: The places of their sparse entries, ``(n, 1, s × entries)``.
        values: Those entries, ``(n, 1, s, entries)``.
        split: The number of sparse columns.
    """

    columns: Tensor
    values: Tensor
    split: int
    back: DenseBatch

    def times(self, w: Tensor) -> Tensor:
        own = w[: self.split].permute(2, 1, 0).gather(2, self.columns.expand(-1, w.shape[1], -1))
        front = (own.unflatten(2, self.values.shape[2:]) * self.values).sum(3)
        return front.permute(2, 1, 0) + self.back.times(w[self.split :])

    def transposed_times(self, values: Tensor) -> Tensor:
        entries = (values.permute(2, 1, 0)[..., None] * self.values).flatten(2)
        front = entries.new_zeros(*entries.shape[:2], self.split)
        front.scatter_add_(2, self.columns.expand_as(entries), entries)
        return torch.cat([front.permute(2, 1, 0), self.back.transposed_times(values)])
