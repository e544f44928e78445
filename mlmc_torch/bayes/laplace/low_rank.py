"""A low-rank-plus-diagonal Gaussian from Hessian-vector products, for many parameters."""

import torch
from torch import Generator, Tensor

from mlmc_torch.bayes.density.base import LogDensity
from mlmc_torch.bayes.transforms.affine import LowRankReference
from mlmc_torch.runtime.deadline import check_deadline
from mlmc_torch.runtime.streams import normal

_ROUNDS = 3
_PROBES = 16
_MAX_RANK = 64
# The most numbers that the directions may hold.
_ROOM = 2**22


def fit_low_rank(density: LogDensity, mean: Tensor, generator: Generator) -> LowRankReference:
    """Balance the Hessian at ``mean`` with a diagonal, then whiten its stiffest directions.

    A few stiff directions would swamp the rows' norms, so each balancing first flattens them to
    the level of the rest.
    """
    reference = LowRankReference.unit(mean)
    for _ in range(_ROUNDS):
        flattened = deflate(density, reference, generator, level=None)
        reference = balance(density, flattened, generator)
    return deflate(density, reference, generator)


def _precision_times(density: LogDensity, reference: LowRankReference, z: Tensor) -> Tensor:
    """Apply the whitened negative Hessian to each row of ``z``."""
    parts = []
    for directions in z.split(_PROBES):
        check_deadline()
        parts.append(density.second_order(reference.mean, reference.push(directions))[2])
    return -reference.pull(torch.cat(parts).to(z))


def balance(
    density: LogDensity, reference: LowRankReference, generator: Generator
) -> LowRankReference:
    """Scale each row of the Hessian towards norm 1, which unlike its diagonal is never negative."""
    mean = reference.mean
    signs = normal((_PROBES, len(mean)), mean, generator).sign()
    norms = _precision_times(density, reference, signs).square().mean(0).sqrt()
    diagonal = reference.diagonal * torch.where(norms > 0, norms, 1).rsqrt()
    return LowRankReference(mean, diagonal, reference.directions, reference.factors)


def deflate(
    density: LogDensity, reference: LowRankReference, generator: Generator, level: float | None = 1
) -> LowRankReference:
    """Keep the diagonal, and bring the top curvatures down to ``level``, by subspace iteration.

    ``None`` stands for the least positive curvature found.
    """
    mean = reference.mean
    diagonal = LowRankReference.unit(mean, reference.diagonal)
    rank = min(max(_ROOM // len(mean), _PROBES), _MAX_RANK)
    images = normal((rank, len(mean)), mean, generator)
    images[: len(reference.factors)] = reference.directions.T
    for _ in range(2 if len(reference.factors) else 3):
        basis = torch.linalg.qr(images.T).Q
        images = _precision_times(density, diagonal, basis.T)
    curvatures, rotation = torch.linalg.eigh(images @ basis)
    if level is None:
        level = float(torch.where(curvatures > 0, curvatures, torch.inf).min())
    stiff = curvatures > level
    directions = basis @ rotation[:, stiff]
    return LowRankReference(
        mean, reference.diagonal, directions, (level / curvatures[stiff]).sqrt()
    )
