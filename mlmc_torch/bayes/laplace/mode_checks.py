"""Measure a density's width from its values alone, where its curvature may mislead."""

import math

import torch
from torch import Tensor

from mlmc_torch.bayes.density.base import LogDensity
from mlmc_torch.bayes.transforms.affine import DenseReference
from mlmc_torch.runtime.deadline import check_deadline

_MAX_DOUBLINGS = 40
# A density this many times wider on one side of its peak than on the other is a slope, not a hill.
_LOPSIDED = 1e3
# A search that has not settled at this width is following a funnel into the origin.
_COLLAPSED = 1e-11


class NoModeError(ValueError):
    """The log density has no maximum that can be found."""

    def __init__(self, finding: str) -> None:
        super().__init__(
            f"The posterior has no mode: {finding}. It may be improper, as with a flat prior on "
            "separable or collinear data, or unbounded, as a centred hierarchical model is. Give "
            "every parameter a proper prior, declare bounds in `constraints`, and write "
            "hierarchical effects as scale × standard normal."
        )


def fit_widths(density: LogDensity, reference: DenseReference, slack: float = 1) -> DenseReference:
    """Rescale the axes along which the density is wider or narrower by more than ``slack``."""
    widths = _half_widths(density, reference, _axes(reference)).mean(0)
    wrong = (widths > slack) | (widths < 1 / slack)
    if not wrong.any():
        return reference
    return reference.moved(stretch=torch.where(wrong, widths, 1).diag())


def require_hill(density: LogDensity, reference: DenseReference, heading: Tensor) -> None:
    """Refuse a mean that is not on top of a hill, seen along the axes and ``heading``, in x."""
    directions = _axes(reference)
    if heading.any():
        along = (reference.inverse_scale @ heading.double()).to(directions)
        directions = torch.cat([directions, along[None] / along.norm()])
    widths = _half_widths(density, reference, directions)
    lopsided = widths.max(0).values > _LOPSIDED * widths.min(0).values
    if lopsided.any():
        name = _most_moved(density, reference, directions[lopsided][0])
        raise NoModeError(f"the log density keeps rising in a direction that moves {name}")
    beyond = 1.5 * widths.view(-1, 1) * torch.cat([directions, -directions])
    if (edge := ~density.value(reference(beyond)).isfinite()).any():
        name = _most_moved(density, reference, beyond[edge][0])
        raise NoModeError(f"the log density is highest at the edge of its support, in {name}")


def require_resolution(reference: DenseReference, settled: bool) -> None:
    """Refuse a Gaussian whose narrowest direction is lost in the rounding of its coordinates."""
    dtype = reference.mean.dtype
    spacing = torch.finfo(dtype).eps * (reference.mean.abs() + 10 * reference.sd)
    spacing = spacing.clamp_min(0 if settled else _COLLAPSED)
    if (spacing * reference.inverse_scale.norm(dim=0) < 0.25).all():
        return
    if not settled:
        raise NoModeError("the search ran into an unbounded ridge, or a peak that keeps narrowing")
    raise ValueError(
        f"the posterior is too narrow for {dtype} to resolve, relative to the size of its "
        "parameters. Centre and scale the data, use float64, and check that the priors identify "
        "every parameter, since a flat ridge gives this error too"
    )


def _half_widths(density: LogDensity, reference: DenseReference, directions: Tensor) -> Tensor:
    """Return how far the log density takes to fall by 1/2, to a factor √2, as ``(sides, k)``."""
    directions = torch.cat([directions, -directions])
    level = density.value(reference.mean[None]) - 0.5
    widths = directions.new_full((len(directions),), math.sqrt(0.5))
    inside = density.value(reference(widths[:, None] * directions)) > level
    factors = torch.where(inside, 2.0, 0.5).to(widths)
    searching = torch.arange(len(directions), device=directions.device)
    for _ in range(_MAX_DOUBLINGS):
        check_deadline()
        widths[searching] *= factors[searching]
        values = density.value(reference(widths[searching, None] * directions[searching]))
        searching = searching[(values > level) == inside[searching]]
        if not len(searching):
            return (widths / factors.sqrt()).view(2, -1)
    name = _most_moved(density, reference, directions[searching[0]])
    if inside[searching[0]]:
        raise NoModeError(f"the log density never falls in a direction that moves {name}")
    raise NoModeError(f"the log density is highest at an edge or a spike in {name}")


def _axes(reference: DenseReference) -> Tensor:
    return torch.ones_like(reference.mean).diag()


def _most_moved(density: LogDensity, reference: DenseReference, direction: Tensor) -> str:
    index = (reference.push(direction) / reference.sd).abs().argmax()
    return density.model.space.layout.label(int(index), lone="params")
