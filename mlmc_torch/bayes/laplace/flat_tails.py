"""Look for a low, wide shelf far from the mode, as when a likelihood levels off.

No valley marks a shelf, so the search for other modes passes over it. Chains seldom reach it, and
are slow to leave it, so neither the levels nor their contraction show the mass that it holds.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from mlmc_torch.bayes.density.base import LogDensity
from mlmc_torch.bayes.transforms.affine import DenseReference

# Distances are in standard deviations of the reference, and heights in log density below the mode.
_EDGES = (7.0, 16.0)
# Chains do reach a shelf above the first of these, and the pilot then sees how slowly they return.
_HIGHEST, _LOWEST = -3.0, -18.0
# Half of a shelf's mass lies beyond this multiple of its edge. Tails with a variance fall sooner.
_WIDE = 1.5
_HARMLESS_SHIFT = 3e-3
_CLIMBERS, _EXAMINED = 8, 3
_DOUBLINGS = 12
# A tail is followed so many points at a time. After this fall, no length of it holds any mass.
_STRIDE, _SPENT = 3, 13.0


@dataclass(frozen=True)
class Shelf:
    """Mass that lies far out along one parameter.

    Attributes:
        axis: That parameter.
        mass: Roughly its share of the posterior.
        distance: Its mean distance from the mode, in the mode's standard deviations.
    """

    axis: int
    mass: float
    distance: float


def find_shelf(
    density: LogDensity,
    part: LogDensity,
    reference: DenseReference,
    ascend: Callable[[Tensor, Tensor], Tensor],
) -> Shelf | None:
    """Return the shelf that would move a mean most, if any matters.

    ``part`` is a cheap stand-in for ``density``, and ``ascend(points, step sizes)`` climbs it.
    """
    points, axes, heights = _edge_points(part, reference)
    if part is density:
        steps = reference.sd.expand_as(points).scatter(2, axes[..., None], 0.0)
        points = ascend(points.flatten(0, 1), steps.flatten(0, 1)).view_as(points)
        heights = density.value(points.flatten(0, 1)).view_as(heights)
        heights -= density.value(reference.mean[None])
    heights, best = heights.topk(min(_EXAMINED, heights.shape[1]))
    chosen = [(edge, i) for edge, own in enumerate(best) for i in own[heights[edge] > _LOWEST]]
    if not chosen:
        return None
    peak, *tops = density.value(torch.stack([reference.mean, *(points[at] for at in chosen)]))
    shelves = [
        _weigh(density, reference, points[at], int(axes[at]), float(peak))
        for at, top in zip(chosen, tops, strict=True)
        if top - peak > _LOWEST
    ]
    found = [shelf for shelf in shelves if shelf and shelf.mass * shelf.distance > _HARMLESS_SHIFT]
    return max(found, key=lambda shelf: shelf.mass * shelf.distance, default=None)


def _edge_points(part: LogDensity, reference: DenseReference) -> tuple[Tensor, Tensor, Tensor]:
    """Return the highest points with one parameter at each edge, that parameter, and the heights.

    All have ``(edges, climbers)`` in front. The other parameters either stay at the mode, or
    follow as they do in the Gaussian.
    """
    mean, sd = reference.mean, reference.sd
    directions = torch.cat([sd.diag(), reference.scale @ reference.scale.T / sd[:, None]])
    offsets = mean.new_tensor(_EDGES)[:, None, None] * torch.cat([directions, -directions])
    values = part.value(torch.cat([mean[None], mean + offsets.flatten(0, 1)]))
    # A subset of the rows peaks elsewhere, and that tilt would hide the curvature.
    heights = (values[1:] - values[0]).view(len(_EDGES), -1)
    heights -= offsets @ part.gradient(mean[None])[0]
    heights, best = heights.nan_to_num(-math.inf).topk(min(_CLIMBERS, heights.shape[1]))
    return mean + offsets.take_along_dim(best[..., None], 1), best % len(mean), heights


def _weigh(
    density: LogDensity, reference: DenseReference, edge: Tensor, axis: int, peak: float
) -> Shelf | None:
    """Integrate outwards from ``edge``. Return None unless the density is flat there."""
    offset = float((edge - reference.mean)[axis])
    start = abs(offset) / float(reference.sd[axis])
    # In multiples of the edge, by the trapezoid rule.
    reach = 2 ** (torch.arange(2 * _DOUBLINGS, dtype=torch.float64, device=edge.device) / 2)
    reach = torch.cat([reach[:1], 1 + reach / 8])
    points = edge.repeat(len(reach), 1)
    points[:, axis] += (offset * (reach - 1)).to(edge)
    # A tail is weighed only as far as it falls. A rise is another mode, a funnel, or rounding.
    heights = torch.full_like(reach, -math.inf)
    for own, part in zip(heights.split(_STRIDE), points.split(_STRIDE), strict=True):
        own.copy_(density.value(part))
        if heights[0] - own.min() > _SPENT:
            break
    weights = (heights.cummin(0).values - peak).exp()
    masses = torch.cumulative_trapezoid(weights, reach)
    middle = 1 + int(torch.searchsorted(masses, masses[-1] / 2))
    if not reach[middle] > _WIDE:
        return None
    room = _room(density, reference, edge, axis)
    if float(weights[0]) * room > math.exp(_HIGHEST):
        return None
    odds = room * float(masses[-1]) * start / math.sqrt(2 * math.pi)
    distance = start * float(torch.trapezoid(weights * reach, reach) / masses[-1])
    return Shelf(axis, odds / (1 + odds), distance)


def _room(density: LogDensity, reference: DenseReference, edge: Tensor, axis: int) -> float:
    """Return the other parameters' volume at ``edge``, over that at the mode."""
    others = torch.arange(len(edge), device=edge.device) != axis
    curvature = -density.expand(DenseReference(edge, reference.scale)).hessian
    # These columns move the other parameters alone, in the reference's coordinates.
    basis = torch.linalg.qr(reference.inverse_scale[:, others]).Q
    curvatures = torch.linalg.eigvalsh((basis.T @ curvature @ basis).nan_to_num())
    return math.exp(min(-float(curvatures.abs().clamp_min(_EDGES[-1] ** -2).log().sum()) / 2, 50))
