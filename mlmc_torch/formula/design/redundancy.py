"""Find the columns of a design that the data cannot tell apart, or that give the target away."""

import numpy as np
from scipy.linalg import solve_triangular

# Of a column's variance. Rounding in the Gram matrix stays well below this.
_UNEXPLAINED = 1e-11
_CHUNK_CELLS = 2_000_000


def dependent_columns(X: np.ndarray, y: np.ndarray, centred: bool) -> dict[int, list[int]]:
    """Each column that is a combination of earlier ones, and those earlier ones.

    `X` is (rows, d) and `y` (rows,), which counts as column d. If `centred`, a constant may be
    added to the combination.
    """
    correlation = _correlation(X, y, centred)
    factor = np.zeros_like(correlation)
    kept: list[int] = []
    dependent = {}
    # A Cholesky factorisation in the user's column order, skipping the columns that add nothing.
    for column in range(len(correlation)):
        row = factor[column, : len(kept)]
        residual = correlation[column:, column] - factor[column:, : len(kept)] @ row
        if residual[0] > _UNEXPLAINED:
            factor[column:, len(kept)] = residual / np.sqrt(residual[0])
            kept.append(column)
        else:
            weights = solve_triangular(factor[kept, : len(kept)].T, row)
            dependent[column] = [kept[i] for i in np.flatnonzero(np.abs(weights) > 1e-6)]
    return dependent


def separating_columns(X: np.ndarray, y: np.ndarray) -> list[int]:
    """The columns of `X` (rows, d) whose ranges for `y` = 0 and `y` = 1 share a point at most."""
    ones = y == 1
    return [
        position
        for position, values in enumerate(X.T)
        if values[ones].min() >= values[~ones].max() or values[ones].max() <= values[~ones].min()
    ]


def _correlation(X: np.ndarray, y: np.ndarray, centred: bool) -> np.ndarray:
    """(d + 1, d + 1), in chunks so that no second copy of `X` is made."""
    centre = np.append(X.mean(axis=0), y.mean()) * centred
    ends = np.append(X.min(axis=0), y.min()), np.append(X.max(axis=0), y.max())
    spread = np.abs(ends - centre).max(axis=0).clip(1e-300)
    gram = np.zeros((len(centre), len(centre)))
    step = 1 + _CHUNK_CELLS // len(centre)
    for start in range(0, len(X), step):
        rows = slice(start, start + step)
        block = (np.column_stack([X[rows], y[rows]]) - centre) / spread
        gram += block.T @ block
    norms = np.sqrt(gram.diagonal()).clip(1e-100)
    return gram / np.outer(norms, norms)
