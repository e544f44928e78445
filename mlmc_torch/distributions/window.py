"""The multilevel distribution function near a quantile, from the samples that fall there."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mlmc_torch.distributions.grid import Indices
from mlmc_torch.multilevel.stats.moments import Array


@dataclass(frozen=True)
class Curve:
    """A step function: it starts from ``floor``, and reaches ``sums[i]`` at ``values[i]``.

    Attributes:
        repeats: How many samples of one side of one level had each value, at most.
    """

    floor: float
    values: Array
    sums: Array
    repeats: Array

    @cached_property
    def heights(self) -> Array:
        """The sums in order, since corrections can make them fall in places."""
        return np.sort(self.sums)

    def at(self, value: float) -> float:
        """Return the sum at a ``value`` in the window."""
        count = int(np.searchsorted(self.values, value, side="right"))
        return float(self.sums[count - 1]) if count else self.floor

    def raised(self, amount: float) -> "Curve":
        """Return the curve with ``amount`` added everywhere."""
        return replace(self, floor=self.floor + amount, sums=self.sums + amount)

    def index(self, probability: float) -> int:
        """Return the position of a quantile: −1 or ``len(values)`` if it is outside the window."""
        return -1 if probability <= self.floor else int(np.searchsorted(self.heights, probability))

    def quantile(self, probability: float) -> float:
        """Return the least value whose height reaches ``probability``; ±inf outside the window."""
        index = self.index(probability)
        if 0 <= index < len(self.values):
            return float(self.values[index])
        return -np.inf if index < 0 else np.inf


class _Batch(NamedTuple):
    """Samples of one side of a level. A key, ``column + 1j * value``, sorts by column first."""

    rows: int
    below: np.ndarray
    keys: np.ndarray
    counts: np.ndarray
    together: np.ndarray


class Windows:
    """Keeps each column's samples from ``low`` to ``high``, ``(columns,)``.

    The windows narrow as the errors do, so N samples leave about √N here.
    """

    def __init__(self, components: Indices, low: Array, high: Array, device: torch.device) -> None:
        self._components, self._low, self._high = (
            torch.as_tensor(values, device=device) for values in (components, low, high)
        )

    def __call__(self, sign: int, outputs: Tensor) -> Array:
        """Return rows of (sign, column, value, count) for ``outputs`` ``(n, components)``.

        The value −inf counts the samples below a window, and the column −1 counts them all.
        """
        x = outputs[:, self._components]
        below = x < self._low
        rows, columns = (~below & (x <= self._high)).nonzero(as_tuple=True)
        keys = torch.complex(columns.double(), x[rows, columns]).cpu().numpy()
        keys, counts = np.unique(keys, return_counts=True)
        tallies = np.append(len(x), below.sum(0).cpu().numpy())
        table = [
            np.full(len(tallies) + len(keys), sign),
            np.append(np.arange(len(tallies)) - 1, keys.real),
            np.append(np.full(len(tallies), -np.inf), keys.imag),
            np.append(tallies, counts),
        ]
        return np.column_stack(table)

    def curves(self, levels: list[Array], of_chains: bool = False) -> list[Curve]:
        """Return each column's telescoping sum, from the rows of each level from the base up.

        A chain that stays put repeats its value, so ``of_chains`` counts repeats within a batch
        only.
        """
        # Whole numbers add up alike in any order, so threads and ranks leave no trace in the sum.
        terms = [
            (sign, _merged(side))
            for index, rows in enumerate(levels)
            for sign in ((-1, 1) if index else (1,))
            if len(side := rows[rows[:, 0] == sign, 1:])
        ]
        floors = np.sum([sign * term.below / term.rows for sign, term in terms], axis=0)
        keys, where = np.unique(np.concatenate([t.keys for _, t in terms]), return_inverse=True)
        jumps = np.bincount(where, np.concatenate([s * t.counts / t.rows for s, t in terms]))
        repeats = np.zeros(len(keys))
        np.maximum.at(
            repeats,
            where,
            np.concatenate([t.together if of_chains else t.counts for _, t in terms]),
        )
        edges = np.searchsorted(keys.real, np.arange(len(floors) + 1))
        return [
            Curve(floor, keys.imag[a:b], floor + jumps[a:b].cumsum(), repeats[a:b])
            for floor, a, b in zip(floors, edges[:-1], edges[1:], strict=True)
        ]


def _merged(rows: Array) -> _Batch:
    is_tally = rows[:, 1] == -np.inf
    (columns, _, tallies), inside = rows[is_tally].T, rows[~is_tally]
    total, *below = np.bincount(columns.astype(int) + 1, tallies)
    keys, where = np.unique(inside[:, 0] + 1j * inside[:, 1], return_inverse=True)
    together = np.zeros(len(keys))
    np.maximum.at(together, where, inside[:, 2])
    return _Batch(total, np.array(below), keys, np.bincount(where, inside[:, 2]), together)
