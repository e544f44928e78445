"""The model as η = offset + M w, where w holds the coefficients and all effects.

w is in the order of elimination: the large factors from the largest down, the small ones, and the
coefficients. Coefficients too many for a dense matrix come after the large factors, and are
treated like one. A factor's effects are stored column by column, ``(width, groups)``.
"""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import sparse
from torch import Tensor

from mlmc_torch.bayes.families import Family
from mlmc_torch.bayes.hierarchical.matrices import Array, Sparse, compact
from mlmc_torch.bayes.hierarchical.priors import Factor

# The small factors have at most this many effects in all. Each chain factorises their matrix.
_SMALL_EFFECTS = 48
# From this many groups on, a lone factor with slopes is quicker eliminated group by group.
_MANY_GROUPS = 12
_DENSE_COEFFICIENTS = 1024


@dataclass(frozen=True)
class Term:
    """A part of w: a factor's effects or, with no ``factor``, the coefficients."""

    factor: Factor | None
    start: int
    groups: int
    width: int

    @property
    def size(self) -> int:
        """The number of entries."""
        return self.groups * self.width

    @property
    def stop(self) -> int:
        """Where the next term starts."""
        return self.start + self.size

    @property
    def span(self) -> slice:
        """The place in w."""
        return slice(self.start, self.stop)


@dataclass(frozen=True)
class Grouping:
    """A factor, each row's group, and the ``(rows, width)`` columns that its effects multiply."""

    factor: Factor
    codes: NDArray[np.int64]
    columns: Array

    def matrix(self) -> Sparse:
        """Return the factor's columns of M."""
        rows, (groups, width) = len(self.codes), (self.factor.groups, self.factor.width)
        places = self.codes[:, None] + groups * np.arange(width)
        entries = self.columns.ravel(), places.ravel(), width * np.arange(rows + 1)
        return sparse.csr_array(entries, shape=(rows, groups * width))


class Design:
    """The data in float64 on the CPU. M is ``front``, which is sparse, and then ``back``.

    Attributes:
        terms: All parts of w, in order.
        large: The terms whose blocks of the precision are taken as block diagonal.
        small: The factors that share one dense block.
        dense: The number of coefficients at the end of w: all of them, or none.
    """

    def __init__(
        self,
        X: Sparse | Array,
        groupings: list[Grouping],
        family: Family,
        y: Array,
        weights: Array,
        offset: Array,
    ) -> None:
        self.family, self.y, self.weights, self.offset = family, y, weights, offset
        self.rows, features = X.shape
        ordered = sorted(groupings, key=lambda g: -g.factor.groups * g.factor.width)
        sizes = [g.factor.groups * g.factor.width for g in ordered]
        count = sum(sum(sizes[index:]) > _SMALL_EFFECTS for index in range(len(sizes)))
        if len(ordered) == 1 and sizes[0] > ordered[0].factor.groups >= _MANY_GROUPS:
            count = 1
        wide = features > _DENSE_COEFFICIENTS
        parts: list[Grouping | None] = [*ordered]
        parts.insert(count if wide else len(parts), None)
        self.terms: list[Term] = []
        self.size = 0
        for part in parts:
            shape = (part.factor.groups, part.factor.width) if part else (features, 1)
            self.terms.append(Term(part.factor if part else None, self.size, *shape))
            self.size = self.terms[-1].stop
        self.large = self.terms[: count + wide]
        self.small = [term for term in self.terms[count + wide :] if term.factor]
        self.coefficients, self.dense = self.terms[parts.index(None)], 0 if wide else features

        X = compact(X) if sparse.issparse(X) else X
        behind = not sparse.issparse(X) and parts[-1] is None
        blocks = [part.matrix() if part else X for part in parts[: -1 if behind else None]]
        empty = sparse.csr_array((self.rows, 0))
        self.front = sparse.csr_array(sparse.hstack([empty, *map(sparse.csr_array, blocks)]))
        self.back = X if behind else np.zeros((self.rows, 0))
        self._transposed = self.front.T.tocsr()

    def times(self, w: Array) -> Array:
        """Return ``M w``."""
        split = self.front.shape[1]
        return self.front @ w[:split] + self.back @ w[split:]

    def transposed_times(self, values: Array) -> Array:
        """Return ``Mᵀ values``."""
        return np.concatenate([self._transposed @ values, self.back.T @ values])

    def gram(self, weights: Array) -> Sparse:
        """Return ``Mᵀ diag(weights) M``, which is sparse."""
        weighted = self._transposed.copy()
        weighted.data *= weights[weighted.indices]
        edge: Sparse = sparse.csr_array(weighted @ self.back)
        corner: Sparse = sparse.csr_array(self.back.T @ (weights[:, None] * self.back))
        top = sparse.hstack([weighted @ self.front, edge], "csr")
        return sparse.vstack([top, sparse.hstack([edge.T.tocsr(), corner], "csr")], "csr")

    def guess(self) -> Array:
        """Return an η that suits each row's y."""
        return self.family.guess(torch.from_numpy(self.y)).numpy()

    def column(self, values: Array) -> Tensor:
        """Return one value for each row as a family takes it, ``(rows, 1)``."""
        return torch.from_numpy(values)[:, None]
