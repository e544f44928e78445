"""Move the reference Gaussian to where the pilot chains found the posterior's mass.

In equilibrium, regressing the gradient on the position gives the posterior's own mean and inverse
covariance (Stein's identity), with far less noise than sample moments when it is nearly Gaussian.
"""

import torch
from torch import Tensor

from mlmc_torch.bayes.transforms.affine import DenseReference, LowRankReference, Reference

# One refit changes a precision by at most this factor, since the chains may not have spread yet.
_MAX_CHANGE = 9.0
# A refit must remove this share of the squared remainder, and this much of it outright.
_WORTHWHILE_SHARE, _WORTHWHILE_SIZE = 0.15, 0.03


def refit(reference: Reference, z: Tensor, gradients: Tensor) -> Reference:
    """Return a better reference, or the same one if there is little to gain.

    ``z`` and ``gradients`` are ``(visits, chains, d)``, in the reference's coordinates.
    """
    remainders = (gradients + z).double()
    dense = isinstance(reference, DenseReference)
    # Fits to two independent halves of the chains agree on the signal and not on the noise.
    halves = zip(z.double().chunk(2, dim=1), remainders.chunk(2, dim=1), strict=True)
    (shift_a, slope_a), (shift_b, slope_b) = (_regress(*half, dense) for half in halves)
    slope = (slope_a + slope_b) / 2
    slope_signal = max(float((slope_a * slope_b).sum()), 0.0)
    signal = float(shift_a @ shift_b) + slope_signal
    total = float(remainders.square().sum(-1).mean())
    if not signal > max(_WORTHWHILE_SHARE * total, _WORTHWHILE_SIZE):
        return reference
    slope = slope * slope_signal / max(float(slope.square().sum()), 1e-300)
    centre, force = z.double().mean((0, 1)), gradients.double().mean((0, 1))
    if isinstance(reference, DenseReference):
        changes, axes = torch.linalg.eigh(slope)
        stretch = (axes * _widths(changes)) @ axes.T
        return reference.moved(centre + (stretch @ stretch @ force).clamp(-3, 3), stretch)
    assert isinstance(reference, LowRankReference)
    widths = _widths(slope).to(z)
    mean = reference((centre + (widths**2 * force).clamp(-3, 3)).to(z)[None])[0]
    diagonal = reference.diagonal * widths
    return LowRankReference(mean, diagonal, reference.directions, reference.factors)


def _widths(changes: Tensor) -> Tensor:
    return (1 - changes).clamp(1 / _MAX_CHANGE, _MAX_CHANGE).rsqrt()


def _regress(z: Tensor, remainders: Tensor, dense: bool) -> tuple[Tensor, Tensor]:
    """Return the mean remainder, and its symmetric or diagonal slope in z."""
    z, remainders = z.flatten(0, 1), remainders.flatten(0, 1)
    shift, z = remainders.mean(0), z - z.mean(0)
    if not dense:
        return shift, (z * remainders).sum(0) / z.square().sum(0)
    gram = z.T @ z
    # The ridge keeps the fit calm when there are hardly more points than dimensions.
    gram.diagonal().add_(0.1 * len(gram) * gram.diagonal() / len(z))
    slope = torch.linalg.solve_ex(gram, z.T @ remainders).result
    return shift, (slope + slope.T) / 2
