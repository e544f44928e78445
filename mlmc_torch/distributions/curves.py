"""The distribution function near a quantile, from the samples there, and its inverse's error."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mlmc_torch.distributions.grid import Indices
from mlmc_torch.multilevel.stats.moments import Array, ratio

# In standard errors: the band that all but surely holds the quantile. Rounds and components give
# a narrower one many chances to settle on the wrong atom.
BAND = 4.0
# One half of a smooth law's band is seldom this many times as long as the other.
_LOPSIDED = 2.5
# A value that came this often is an atom, and no accident of rounding.
ATOM = 4
# The wider chord spans this many bands, and at most this many normal scores.
_STRETCH, _WIDEST_CHORD = 2.5, 1.0
# Noise seldom steepens the band's own chord by more than the inverse of this.
_CHORD_NOISE = 0.8
# A band is rough if its chord is this much steeper than the wider one, or this share of it jumps.
_ROUGH_CHORD, _ROUGH_JUMP = 1.5, 0.2
_NORMAL = NormalDist()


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


class Doubt(NamedTuple):
    """The error of the distribution function on one side of a quantile."""

    std_error: float
    bias: float

    @property
    def reach(self) -> float:
        """The half-width of the band, in probability."""
        return self.bias + BAND * self.std_error


@dataclass(frozen=True)
class Inversion:
    """A quantile, read off a curve.

    Attributes:
        value: The estimate.
        is_atom: Whether the law has an atom there.
        low: The lower end of the band; −inf if it leaves the curve.
        high: The upper end.
        slope: The growth of the quantile with the probability; infinite if the band is too wide.
        jump: The part of the band that a slope does not explain: a gap between atoms or in the
            support.
        is_rough: Whether the quantile is far from straight across the band.
    """

    value: float
    is_atom: bool
    low: float
    high: float
    slope: float = math.inf
    jump: float = 0.0
    is_rough: bool = False

    @property
    def radius(self) -> float:
        """The distance to the farther end of the band."""
        return max(self.value - self.low, self.high - self.value)


def invert(curve: Curve, probability: float, below: Doubt, above: Doubt) -> Inversion:
    """Find the values at which ``curve`` may equal ``probability``, given its errors."""
    ends = probability - below.reach, probability + above.reach
    low, high = map(curve.quantile, ends)
    index = min(max(curve.index(probability), 0), len(curve.values) - 1)
    value, is_atom = float(curve.values[index]), bool(curve.repeats[index] >= ATOM)
    low, high = (low if ends[0] > 0 else -math.inf), (high if ends[1] < 1 else math.inf)
    if math.isinf(low) or math.isinf(high):
        return Inversion(value, is_atom, low, high)
    if low == high:
        return Inversion(value, is_atom, low, high, slope=0.0)
    gaps = np.diff(curve.values[curve.index(ends[0]) : curve.index(ends[1]) + 1])
    # The widest of n random gaps takes about log(n) / n of their sum.
    chance = 0.0 if is_atom else 2 * math.log(len(gaps)) / len(gaps) * (high - low)
    scores = [_NORMAL.inv_cdf(p) for p in (ends[0], probability, ends[1])]
    halves, spans = np.diff([low, value, high]), np.diff(scores)
    lopsided = (halves - _LOPSIDED * ratio(halves, spans)[::-1] * spans).max()
    jump = max(gaps.max() - chance, lopsided, 0.0)
    stretch = min(max(_WIDEST_CHORD / spans.sum(), 1), _STRETCH)
    half, whole, wide = (_chord(curve, scores, factor) for factor in (0.5, 1, stretch))
    wide = wide if math.isfinite(wide) else whole
    # A wider chord is less noisy, and is believed unless a shorter one is clearly steeper.
    slope = max(wide, _CHORD_NOISE * whole, _CHORD_NOISE**1.5 * half)
    is_rough = whole > _ROUGH_CHORD * wide or jump > _ROUGH_JUMP * (high - low)
    return Inversion(value, is_atom, low, high, slope, jump, bool(is_rough))


def _chord(curve: Curve, scores: list[float], stretch: float) -> float:
    """Return the quantile's derivative by a chord ``stretch`` times as long as the band.

    ``scores`` are the normal scores of the band's ends and middle. Against those, quantiles are
    nearly straight even in a tail.
    """
    low, middle, high = scores
    ends = middle - stretch * (middle - low), middle + stretch * (high - middle)
    first, last = (curve.quantile(_NORMAL.cdf(score)) for score in ends)
    return (last - first) / (ends[1] - ends[0]) / _NORMAL.pdf(middle)
