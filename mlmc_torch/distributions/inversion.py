"""Turn the error of a distribution function into the error of its quantile."""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from mlmc_torch.distributions.window import Curve
from mlmc_torch.multilevel.stats.moments import ratio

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
