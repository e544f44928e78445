"""Look for a low, wide shelf far from the mode, as when a likelihood levels off.

No valley marks a shelf, so the search for other modes passes over it. Chains seldom reach it, and
are slow to leave it, so neither the levels nor their contraction show the mass that it holds.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from mlmc_torch.bayes.density import LogDensity
from mlmc_torch.bayes.reference import DenseReference

# Distances are in standard deviations of the reference, and heights in log density below the mode.
_EDGE = 16.0
_HIGHEST, _LOWEST = -3.0, -24.0
# Chains take about the square of a tail's decay length to come back from it.
_WIDE = 8.0
_HARMLESS_SHIFT = 3e-3
_CLIMBERS, _EXAMINED = 12, 4
_DOUBLINGS = 12


def shelf_concerns(
    density: LogDensity,
    part: LogDensity,
    reference: DenseReference,
    ascend: Callable[[Tensor, Tensor], Tensor],
) -> tuple[str, ...]:
    """Name a parameter whose mean a shelf would move. ``part`` is a cheap stand-in for ``density``.

    ``ascend(points, step sizes)`` climbs ``part``.
    """
    points, axes, heights = _edge_points(part, reference)
    if part is density:
        steps = reference.sd.repeat(len(points), 1).scatter_(1, axes[:, None], 0.0)
        points = ascend(points, steps)
        heights = density.value(points) - density.value(reference.mean[None])
    for index in heights.argsort(descending=True)[:_EXAMINED].tolist():
        if not heights[index] > _LOWEST:
            break
        axis = int(axes[index])
        mass, distance = _weigh_tail(density, reference, points[index], axis)
        if mass * distance > _HARMLESS_SHIFT:
            name = density.model.space.layout.label(axis, lone="params")
            return (
                f"the posterior of {name} has a low, wide shelf about {distance:.0f} standard "
                f"deviations from its mode, with roughly {mass / (1 + mass):.1g} of the mass, "
                "which chains seldom reach. The data hardly bound this parameter on that side: "
                "give it a prior that does",
            )
    return ()


def _edge_points(part: LogDensity, reference: DenseReference) -> tuple[Tensor, Tensor, Tensor]:
    """Return the highest points with one parameter far out, that parameter, and their heights.

    The other parameters either stay at the mode, or follow as they do in the Gaussian.
    """
    mean, sd = reference.mean, reference.sd
    offsets = _EDGE * torch.cat([sd.diag(), reference.scale @ reference.scale.T / sd[:, None]])
    offsets = torch.cat([offsets, -offsets])
    values = part.value(torch.cat([mean[None], mean + offsets]))
    # A subset of the rows peaks elsewhere, and that tilt would hide the curvature.
    heights = values[1:] - values[0] - offsets @ part.gradient(mean[None])[0]
    heights, best = heights.nan_to_num(-math.inf).topk(min(_CLIMBERS, len(heights)))
    return mean + offsets[best], best % len(mean), heights


def _weigh_tail(
    density: LogDensity, reference: DenseReference, edge: Tensor, axis: int
) -> tuple[float, float]:
    """Return the mass of a shelf beyond ``edge``, beside the mode's, and its mean distance."""
    peak, height = density.value(torch.stack([reference.mean, edge])).tolist()
    if not height - peak > _LOWEST:
        return 0.0, 0.0
    beyond = 2 ** torch.arange(_DOUBLINGS, device=edge.device, dtype=torch.float64)
    points = edge.repeat(len(beyond), 1)
    points[:, axis] += (edge - reference.mean)[axis] / _EDGE * beyond.to(edge)
    heights = density.value(points) - peak
    # A tail is weighed only as far as it falls. Where it rises it leads to a mode or into a funnel.
    heights = heights.clamp_max(height - peak)
    masses = heights.exp() * beyond * math.log(2) / math.sqrt(2 * math.pi)
    mass, first, second = (float(masses @ beyond**power) for power in range(3))
    if not second > 2 * _WIDE * first > 0:
        return 0.0, 0.0
    room = _log_room(density, reference, edge, axis)
    if height - peak + room > _HIGHEST:
        return 0.0, 0.0
    return mass * math.exp(room), _EDGE + first / mass


def _log_room(density: LogDensity, reference: DenseReference, edge: Tensor, axis: int) -> float:
    """Return the log of the other parameters' volume at ``edge``, over that at the mode."""
    others = torch.arange(len(edge), device=edge.device) != axis
    curvature = -density.expand(DenseReference(edge, reference.scale)).hessian
    # These columns move the other parameters alone, in the reference's coordinates.
    basis = torch.linalg.qr(reference.inverse[:, others]).Q
    curvatures = torch.linalg.eigvalsh((basis.T @ curvature @ basis).nan_to_num())
    return -float(curvatures.abs().clamp_min(_EDGE**-2).log().sum()) / 2
