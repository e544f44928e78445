"""The multilevel distribution function near a quantile, from the samples that fall there."""

from collections import defaultdict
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
    below: Indices
    keys: np.ndarray
    counts: Indices


class Windows:
    """Listens to a run, and keeps each column's samples from ``low`` to ``high``, ``(columns,)``.

    The windows narrow as the errors do, so N samples leave about √N here.
    """

    def __init__(self, components: Indices, low: Array, high: Array, device: torch.device) -> None:
        self._components, self._low, self._high = (
            torch.as_tensor(values, device=device) for values in (components, low, high)
        )
        self._batches: list[tuple[tuple[int, int], _Batch]] = []

    def __call__(self, level: int, sign: int, outputs: Tensor) -> None:
        """Take in ``outputs`` ``(n, components)``. Several threads may call at once."""
        x = outputs[:, self._components]
        below = x < self._low
        rows, columns = (~below & (x <= self._high)).nonzero(as_tuple=True)
        keys = torch.complex(columns.double(), x[rows, columns]).cpu().numpy()
        batch = _Batch(len(x), below.sum(0).cpu().numpy(), *np.unique(keys, return_counts=True))
        self._batches.append(((level, sign), batch))

    def curves(self, base: int, finest: int) -> list[Curve]:
        """Return each column's telescoping sum over the levels from ``base`` to ``finest``."""
        sides = defaultdict(list)
        for (level, sign), batch in self._batches:
            if base + (sign < 0) <= level <= finest:
                sides[level, sign].append(batch)
        # Whole numbers add up alike in any order, so threads leave no trace in the sum.
        terms = [(sign, _merged(sides[level, sign])) for level, sign in sorted(sides)]
        floors = np.sum([sign * term.below / term.rows for sign, term in terms], axis=0)
        keys, where = np.unique(np.concatenate([t.keys for _, t in terms]), return_inverse=True)
        jumps = np.bincount(where, np.concatenate([s * t.counts / t.rows for s, t in terms]))
        repeats = np.zeros(len(keys))
        np.maximum.at(repeats, where, np.concatenate([term.counts for _, term in terms]))
        edges = np.searchsorted(keys.real, np.arange(len(floors) + 1))
        return [
            Curve(floor, keys.imag[a:b], floor + jumps[a:b].cumsum(), repeats[a:b])
            for floor, a, b in zip(floors, edges[:-1], edges[1:], strict=True)
        ]


def _merged(batches: list[_Batch]) -> _Batch:
    keys, where = np.unique(np.concatenate([b.keys for b in batches]), return_inverse=True)
    counts = np.bincount(where, np.concatenate([batch.counts for batch in batches]))
    rows, below = sum(b.rows for b in batches), np.sum([b.below for b in batches], axis=0)
    return _Batch(rows, below, keys, counts)
