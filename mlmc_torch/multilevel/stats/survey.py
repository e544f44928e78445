"""Tell constants from rare events, by the quantity's values at inputs of all sizes."""

import numpy as np

from mlmc_torch.multilevel.stats.moments import Array, Moments

# In units of the last place of the terms that may have cancelled in a value.
_CANCELLED_ROUNDINGS = 64
# This first share of the far inputs is stretched up to 4 times. What none of them meets is too rare
# to matter.
_NEAR_SHARE = 1 / 3


def may_be_constant(moments: Moments, epsilon: float) -> bool:
    """Whether any component varies as little as rounding does."""
    sd = np.sqrt(moments.variance)
    return bool((sd <= _cancelled(np.hypot(moments.mean, sd), epsilon)).any())


def rounding_noise(values: Array, nudged: Array, far: Array, epsilon: float) -> Array:
    """Return the spread of each component that is constant for any input, and NaN for the others.

    The arguments are the three batches of `Problem._surveyed`, each ``(n, components)``.
    """
    if not np.isfinite([values, nudged]).all():
        return np.full(values.shape[1], np.nan)
    spread, limit = values.std(0), _cancelled(np.abs(values).mean(0), epsilon)
    # A small nudge moves a real quantity a little, and gives rounding a new value altogether.
    is_noise = (spread <= limit) & ((values - nudged).std(0) >= spread / 4)
    strays = np.abs(np.where(np.isfinite(far), far, values[0]) - values[0]).max(0)
    stays = strays <= np.where(spread > 0, _CANCELLED_ROUNDINGS * limit, 0)
    return np.where(is_noise & stays, spread, np.nan)


def rare_jumps(values: Array, far: Array, epsilon: Array) -> Array:
    """Return how far each component that is mostly flat moves in the tails; 0 for the others."""
    usual = np.median(values, axis=0)
    is_flat = (values == usual).mean(0) > 0.5
    with np.errstate(invalid="ignore"):
        moves = np.abs(far[: int(_NEAR_SHARE * len(far))] - usual)
    rounding = _CANCELLED_ROUNDINGS**2 * epsilon * np.maximum(np.abs(usual), 1)
    moves = np.where(is_flat & np.isfinite(moves) & (moves > rounding), moves, np.nan)
    return np.ma.median(np.ma.masked_invalid(moves), axis=0).filled(0.0)


def _cancelled(sizes: Array, epsilon: float) -> float:
    return float(_CANCELLED_ROUNDINGS * epsilon * max(sizes.max(), 1))
