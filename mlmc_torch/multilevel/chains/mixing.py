"""What the chains' sums say of their memory, and of the quantity's tails."""

import math
from dataclasses import dataclass

import numpy as np

from mlmc_torch.multilevel.chains.state import ChainState
from mlmc_torch.multilevel.chains.sums import Span, middle, total
from mlmc_torch.multilevel.stats.moments import Array, ratio

# A chain that moves less often than this is stuck.
_STUCK = 0.05
# Hill's estimate from so many values is hardly ever under half the truth.
_VERY_TOP = 16


@dataclass(frozen=True)
class Mixing:
    """Checks on the quantity's components and then the monitors, each ``(features,)``.

    Attributes:
        disagreement: The variance of the chains' means over that of one draw. It is 1 over a
            chain's effective sample size, and the square of nested R-hat less 1.
        memory: The correlation, across chains, of their early and late means, less chance.
        drift: The early mean less the late one, in standard errors beyond chance.
        offset: How far from the mean the warm-up left the chains, in standard deviations.
        stuck: The share of chains that hardly move.
    """

    disagreement: Array
    memory: Array
    drift: Array
    offset: Array
    stuck: float

    @classmethod
    def of(cls, state: ChainState) -> "Mixing":
        """Judge a state of two or more spans."""
        cut = middle(state.spans)
        first, second = total(state.spans[:cut]), total(state.spans[cut:])
        whole = first + second
        (means, squares), early, late = _features(whole), _features(first)[0], _features(second)[0]
        n, count = means.shape
        mean = means.mean(0)
        variance = squares.mean(0) - mean**2
        # What varies by rounding alone says nothing of the chains.
        size = np.abs(np.concatenate([state.quantity.centre, 0 * whole.monitors[0, 0]]) + mean)
        noise = 4 * state.quantity.epsilon * size
        own = noise[: whole.powers.shape[2]]
        own[:] = np.fmax(own, 4 * state.quantity.rounding)
        variance *= variance > noise**2
        chance = math.sqrt(2 * math.log(count)) + 1.5
        covariance = ((early - early.mean(0)) * (late - late.mean(0))).mean(0)
        correlation = ratio(covariance, early.std(0) * late.std(0)).clip(-0.999999, 0.999999)
        change = early - late
        drift = ratio(np.abs(change.mean(0)), change.std(0) / math.sqrt(n - 1))
        return cls(
            ratio(means.var(0, ddof=1), variance),
            np.tanh(np.arctanh(correlation) - chance / math.sqrt(n)) * (variance > 0),
            np.maximum(drift - chance * (1 + chance**2 / (4 * n)), 0) * (variance > 0),
            ratio(np.abs(_features(state.origin)[0].mean(0) - mean), np.sqrt(variance)),
            float((whole.moves < _STUCK * (whole.length - len(state.spans))).mean()),
        )


def tail_shape(state: ChainState) -> tuple[Array, float]:
    """Return Hill's estimate ξ for each component, and its relative error.

    The tail falls like x^(−1/ξ). There is no variance from ξ = 1/2 on, and no mean from 1 on.
    """
    count = max(len(state.extremes) // 4, 2)
    top = np.sort(state.extremes, axis=0)[-count - 1 :]
    shapes = _hill(top)
    # A bounded quantity can look heavy-tailed short of its bound, but not in its very top.
    shapes = np.minimum(shapes, 2 * _hill(top[-_VERY_TOP - 1 :]))
    # An event that few chains have met is rare, which says nothing of a tail.
    is_rare = state.quantity.discrete & (top[0] == state.extremes.min(0))
    return np.where(is_rare, 0, shapes), count**-0.5


def _hill(top: Array) -> Array:
    return np.log(ratio(top[1:], top[:1], otherwise=1.0)).mean(0)


def _features(span: Span) -> Array:
    """Return each chain's mean and mean square of every feature, ``(2, n, features)``."""
    return np.concatenate([span.powers, span.monitors], axis=2) / span.length
