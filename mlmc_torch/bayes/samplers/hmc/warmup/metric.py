"""Fit the affine map that makes the chains' positions and gradients spread alike.

For a Gaussian the gradient is −Σ⁻¹ (x − μ), so Σ is the geometric mean of the positions' covariance
and the inverse of the gradients', wherever the points lie and however few they are. For any other
density, that map is the one of least Fisher divergence.
"""

import torch
from torch import Tensor

from mlmc_torch.bayes.transforms.affine import (
    MAX_DENSE,
    DenseReference,
    LowRankReference,
    Reference,
    SpectralReference,
)

_LOW_RANK_POINTS, _MAX_RANK = 192, 96
# A direction of a low-rank map must change the width by this factor.
_WORTHWHILE = 1.25
# One fit changes a width by at most this factor.
_MAX_CHANGE = 8.0
# A gradient counts as at most this many times the median one, in norm.
_OUTLIER = 4.0


def unit_reference(mean: Tensor, sd: Tensor | None = None) -> Reference:
    """Return the map that only shifts and scales, of the kind that `fit_metric` will keep."""
    sd = torch.ones_like(mean) if sd is None else sd
    if len(mean) > MAX_DENSE:
        return LowRankReference.unit(mean, sd)
    return DenseReference(mean, sd.diag())


def fit_metric(
    reference: Reference, z: Tensor, gradients: Tensor, inertia: float = 0.0
) -> Reference:
    """Return a better map, from points and gradients ``(n, d)`` in the present one's coordinates.

    The present map counts as ``inertia`` points for each parameter. The axes of a dense one are
    the principal axes of the points.
    """
    if isinstance(reference, SpectralReference) and len(reference.factors):
        return reference
    centre, z, gradients = _deviations(z.double(), gradients.double())
    if isinstance(reference, DenseReference):
        return reference.moved(centre, _balance(z, gradients, inertia))
    assert isinstance(reference, LowRankReference)
    mean = reference(centre.to(reference.mean))
    # Undo the present directions, which are held in the old diagonal's coordinates.
    plain = LowRankReference(0 * mean, 1 + 0 * mean, reference.directions, reference.factors)
    z, gradients = z.to(mean), gradients.to(mean)
    widths = _widths(z, gradients)
    z, gradients = plain.push(z) / widths, plain.inverse(gradients) * widths
    directions, factors = (part.to(mean) for part in _directions(z, gradients))
    return LowRankReference(mean, reference.diagonal * widths, directions, factors)


def _deviations(z: Tensor, gradients: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the centre, and both about their means, with the points of huge gradients shrunk."""
    norms = (gradients - gradients.median(0).values).norm(dim=1, keepdim=True)
    weights = (_OUTLIER * norms.median() / norms).nan_to_num(1.0, 1.0).clamp(1e-100, 1)
    if not norms.median() > 0:
        weights = torch.ones_like(weights)
    shares = weights.square() / weights.square().sum()
    centre, force = (shares * z).sum(0), (shares * gradients).sum(0)
    z, gradients = weights * (z - centre), weights * (gradients - force)
    # Along a flat axis, the positions alone give the width.
    gaussian = -z / z.square().mean(0).clamp_min(1e-200)
    return centre, z, torch.where(gradients.abs().amax(0) > 1e-9 * force.abs(), gradients, gaussian)


def _widths(z: Tensor, gradients: Tensor) -> Tensor:
    """Fit a diagonal map."""
    spread, force = z.square().mean(0), gradients.square().mean(0)
    widths = (spread / force) ** 0.25
    return torch.where(spread > 0, widths, 1).clamp(1 / _MAX_CHANGE**2, _MAX_CHANGE)


def _balance(
    z: Tensor, gradients: Tensor, inertia: float = 0.0, most: float = _MAX_CHANGE
) -> Tensor:
    """Return S for which z S⁻ᵀ and gradients S share one diagonal covariance."""
    (n, d), size = z.shape, float(z.square().mean().clamp_min(1e-100))
    # The ridge leaves alone the directions that too few points have seen.
    ridge = size * (1e-8 + inertia * d / n + 0.1 * (d / n) ** 2) * torch.ones_like(z[0]).diag()
    spread, force = z.T @ z / n + ridge, gradients.T @ gradients / n + ridge
    root = torch.linalg.cholesky_ex(spread).L
    squares, axes = torch.linalg.eigh((root.T @ force @ root).nan_to_num(0, 0, 0))
    stretch = root @ axes / squares.clamp_min(1e-200) ** 0.25
    lengths = stretch.norm(dim=0)
    return stretch * (lengths.clamp(1 / most**2, most) / lengths)


def _directions(z: Tensor, gradients: Tensor) -> tuple[Tensor, Tensor]:
    """Return the directions that need most stretching in the points' span, and their factors."""
    z, gradients = (x[-_LOW_RANK_POINTS:].double() for x in (z, gradients))
    basis = torch.linalg.qr(torch.cat([z, gradients]).T).Q
    stretch = _balance(z @ basis, gradients @ basis, most=1e3)
    squares, axes = torch.linalg.eigh(stretch @ stretch.T)
    sizes = squares.clamp_min(1e-30).log().abs() / 2
    kept = sizes.argsort(descending=True)[: min(_MAX_RANK, int((sizes.exp() > _WORTHWHILE).sum()))]
    return basis @ axes[:, kept], squares[kept].sqrt()
