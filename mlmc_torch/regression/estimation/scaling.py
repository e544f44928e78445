"""Put a regression's rows in order and its columns on one scale, and map coefficients back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from torch import Tensor

from mlmc_torch.bayes.model.rows.sparse_rows import SparseRows, is_scipy_sparse

# A column whose spread is this small against its size differs only by rounding.
_ROUNDING = 1e-14


def merge_rows(X: Any, y: np.ndarray, weights: np.ndarray) -> tuple[Any, np.ndarray, np.ndarray]:
    """Return copies in a canonical order, with equal rows merged and weightless rows dropped.

    A seed then fixes the fit whatever the order of the rows, and whether a row is given twice or
    with weight 2. Tables of categories also shrink a great deal. X is an array, or compressed
    rows in canonical form.
    """
    keys = _hashed(y)
    if is_scipy_sparse(X):
        entries = _hashed(_hashed(X.indices.astype(np.uint64)) ^ X.data.view(np.uint64))
        keys = keys ^ np.diff(np.r_[np.uint64(0), entries.cumsum()][X.indptr])
    else:
        for column in X.T:
            keys = _hashed(keys) ^ column.view(np.uint64)
    used = np.flatnonzero(weights)
    order = used[np.argsort(keys[used], kind="stable")]
    X, y, weights = X[order], y[order], weights[order]
    differs = ((X[1:] != X[:-1]).sum(1) > 0) | (y[1:] != y[:-1])
    if differs.all():
        return X, y, weights
    starts = np.flatnonzero(np.r_[True, differs])
    return X[starts], y[starts], np.add.reduceat(weights, starts)


@dataclass(frozen=True)
class Scaling:
    """The map ``(values − centre) / scale`` of each column; both are ``(columns,)``.

    Attributes:
        kept: False for a column that the map turns into zeros, and that the model leaves out.
    """

    centre: np.ndarray
    scale: np.ndarray
    kept: np.ndarray

    @classmethod
    def identity(cls, columns: int) -> "Scaling":
        """Return the map that changes nothing."""
        return cls(np.zeros(columns), np.ones(columns), np.ones(columns, dtype=bool))

    @classmethod
    def standard(
        cls, values: Any, weights: np.ndarray, centred: bool, balance: bool = False
    ) -> "Scaling":
        """Return the map to a weighted mean square of 1, and if ``centred`` to a mean of 0.

        With ``balance``, a column that is mostly at one end of its range, as an indicator is, is
        scaled as if half of the rows were not. A rare category would otherwise get a prior so
        wide as to allow any odds at all.
        """
        shares = weights / weights.sum()
        if is_scipy_sparse(values):
            return cls(*_standard(*_sparse_columns(values, shares), centred, balance))
        found = [
            _standard(column, column.min(), column.max(), shares.dot, np.asarray, centred, balance)
            for column in values.T
        ]
        return cls(*map(np.array, zip(*found, strict=True)))

    def design(self, X: Any, intercept: bool) -> np.ndarray | SparseRows:
        """Return the kept columns of ``X`` on this scale, after a column of ones if asked."""
        if is_scipy_sparse(X) and self.kept.any():
            return self._sparse_design(X[:, self.kept].tocsc(), intercept)
        design = np.ones((X.shape[0], intercept + self.kept.sum()))
        if self.kept.any():
            features, kept = design[:, int(intercept) :], X if self.kept.all() else X[:, self.kept]
            np.subtract(kept, self.centre[self.kept], out=features)
            features /= self.scale[self.kept]
        return design

    def _sparse_design(self, X: Any, intercept: bool) -> SparseRows:
        """Centre the columns that are mostly full, where that could cancel. Leave the rest."""
        centre, scale, counts = self.centre[self.kept], self.scale[self.kept], np.diff(X.indptr)
        now = np.where(2 * counts > X.shape[0], centre, 0)
        ones = sparse.csc_array(np.ones((X.shape[0], 1)))
        X = sparse.csc_array(X - ones @ sparse.csc_array(now[None]))
        X.data /= np.repeat(scale, np.diff(X.indptr))
        if not intercept:
            return SparseRows(X)
        later = np.r_[0, (centre - now) / scale]
        return SparseRows(sparse.hstack([ones, X]), later if later.any() else None)

    def raw_variance(self, variance: np.ndarray, intercept: bool) -> np.ndarray:
        """Return the variances of `raw`, for independent coefficients of `design`."""
        slopes = (np.sqrt(variance[int(intercept) :]) / self.scale[self.kept]) ** 2
        if not intercept:
            return slopes
        return np.r_[
            variance[0] + variance[1:] @ (self.centre / self.scale)[self.kept] ** 2, slopes
        ]

    def raw(self, coefficients: Tensor, intercept: bool) -> Tensor:
        """Map the coefficients of `design`, ``(outputs, terms)``, to those of the raw columns."""
        centre, scale = (
            torch.tensor(values[self.kept], device=coefficients.device)
            for values in (self.centre, self.scale)
        )
        slopes = coefficients[:, int(intercept) :] / scale
        if not intercept:
            return slopes
        return torch.cat([coefficients[:, :1] - slopes @ centre[:, None], slopes], dim=1)


_Map = Callable[[Any], Any]


def _standard(
    values: np.ndarray, low: Any, high: Any, mean: _Map, each: _Map, centred: bool, balance: bool
) -> tuple[Any, Any, Any]:
    """Return the fields of `Scaling` for one column or many, from their ``values`` and ranges.

    ``mean`` takes a number for each value to one for each column, and ``each`` goes back.
    """
    # Working relative to the largest value keeps squares from overflowing.
    size = np.maximum(-low, high)
    size = np.where(size > 0, size, 1.0)
    values, low, high = values / each(size), low / size, high / size
    centre = mean(values) if centred else np.zeros_like(size)
    spread = np.sqrt(mean(np.square(values - each(centre))))
    for end in (low, high) if balance else ():
        elsewhere = mean(values != each(end))
        elsewhere = np.where((elsewhere > 0) & (elsewhere < 0.5), elsewhere, np.inf)
        spread = np.maximum(spread, np.sqrt(mean(np.square(values - each(end))) / elsewhere) / 2)
    varies = (high - low > _ROUNDING) | (not centred)
    return centre * size, np.where(varies & (spread > 0), spread, 1.0) * size, varies


def _sparse_columns(X: Any, shares: np.ndarray) -> tuple[np.ndarray, Any, Any, _Map, _Map]:
    """Return the first arguments of `_standard`. One value stands for all of a column's zeros."""
    X = X.tocsc()
    owners = np.repeat(np.arange(X.shape[1]), np.diff(X.indptr))
    own, with_zeros = shares[X.indices], np.flatnonzero(np.diff(X.indptr) < X.shape[0])
    rest = np.maximum(1 - np.bincount(owners, own, X.shape[1])[with_zeros], 0)
    values, owners, own = np.r_[X.data, 0 * rest], np.r_[owners, with_zeros], np.r_[own, rest]
    low, high = (ends.toarray().ravel() for ends in (X.min(0), X.max(0)))
    return values, low, high, lambda x: np.bincount(owners, own * x), lambda x: x[owners]


def _hashed(values: np.ndarray) -> np.ndarray:
    return pd.util.hash_array(values, categorize=False)
