"""Check the values that a problem returns, and learn the quantity from the first ones."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from mlmc_torch.multilevel.problem import Problem
from mlmc_torch.multilevel.stats.ledger import QuantityInfo
from mlmc_torch.multilevel.stats.moments import Array, Moments
from mlmc_torch.runtime.layout import Layout, Named, leaves

# A component counts as discrete when this share of neighbouring samples are equal.
_TIE_SHARE = 0.05
# In units of the last place of the terms that may have cancelled in a value.
_CANCELLED_ROUNDINGS = 64
# This first share of the far inputs is stretched up to 4 times. What none of them meets is too rare
# to matter.
_NEAR_SHARE = 1 / 3


def first_member(values: Any, n: int | None = None) -> Named:
    """Return the first antithetic member of one side of a sample, which must have ``n`` rows."""
    return _members(values, n)[0]


def flat_members(values: Any, n: int | None, layout: Layout) -> list[Tensor]:
    """Return each antithetic member as ``(n, components)`` in float64."""
    members = _members(values, n)
    for member in members:
        if (found := Layout.of(member, 1)) != layout:
            raise ValueError(
                "the quantity must have the same shape on every level, "
                f"got {found.shapes} after {layout.shapes}"
            )
    return [_doubles(member, layout) for member in members]


def inspect_quantity(member: Named, is_exact: bool) -> QuantityInfo:
    """Describe the quantity. The rows of an exact level repeat whatever it is like."""
    layout = Layout.of(member, 1)
    if not layout.size:
        raise ValueError(f"the quantity must have at least one component, got {layout.shapes}")
    floating = [leaf.dtype for leaf in member.values() if leaf.is_floating_point()]
    dtype = functools.reduce(torch.promote_types, floating, torch.float32)
    flat = _doubles(member, layout)
    ties = (flat[1:] == flat[:-1]).double().mean(0)
    return QuantityInfo(
        layout,
        dtype if floating else torch.get_default_dtype(),
        flat.device,
        centre=flat.mean(0).cpu().numpy(),
        discrete=(ties > _TIE_SHARE).cpu().numpy() & (not is_exact),
    )


def may_be_constant(moments: Moments, epsilon: float) -> bool:
    """Whether any component varies as little as rounding does."""
    sd = np.sqrt(moments.variance)
    return bool((sd <= _cancelled(np.hypot(moments.mean, sd), epsilon)).any())


def with_survey(
    quantity: QuantityInfo, member: Named, problem: Problem, generator: Generator
) -> QuantityInfo:
    """Tell constants from rare events. Whole numbers and truth values are never constants."""
    layout = quantity.layout
    floating = np.repeat([leaf.is_floating_point() for leaf in member.values()], layout.sizes)
    try:
        surveyed = problem._surveyed(generator)
    except Exception:
        # The quantity may refuse inputs that no level reaches, in any way it likes.
        surveyed = None
    if surveyed is None:
        return quantity
    values, nudged, far = (_doubles(first_member(x), layout).cpu().numpy() for x in surveyed)
    rounding = np.where(floating, _rounding_noise(values, nudged, far, quantity.epsilon), np.nan)
    jumps = _rare_jumps(values, far, np.where(floating, quantity.epsilon, 0))
    return replace(quantity, rounding=rounding, rare_jump=jumps)


def _rounding_noise(values: Array, nudged: Array, far: Array, epsilon: float) -> Array:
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


def _rare_jumps(values: Array, far: Array, epsilon: Array) -> Array:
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


def _members(values: Any, n: int | None) -> list[Named]:
    trees = values if isinstance(values, tuple) else (values,)
    members = [leaves(tree, "the quantity") for tree in trees]
    for leaf in (leaf for member in members for leaf in member.values()):
        if n is not None and leaf.shape[:1] != (n,):
            raise ValueError(
                f"the quantity must have one row for each of the {n} samples, "
                f"got shape {tuple(leaf.shape)}"
            )
    return members


def _doubles(member: Named, layout: Layout) -> Tensor:
    doubles = {name: leaf.detach().double() for name, leaf in member.items()}
    return layout.flatten(doubles, next(iter(member.values())).shape[:1])
