"""The law of the state after one Euler step."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mlmc_torch.sde.dynamics import Dynamics

# A component with less of its own variance than this many roundings is a mix of the others.
_ROUNDINGS = 1024


class Gaussian(NamedTuple):
    """The law of ``mean + factor ξ``, with ``mean`` ``(B, d)`` and ``factor`` ``(B, d, m)``."""

    mean: Tensor
    factor: Tensor

    @property
    def covariance(self) -> Tensor:
        """``(B, d, d)``."""
        factor = self.factor
        return factor * factor.mT if factor.shape[2] == 1 else factor @ factor.mT

    def at(self, noise: Tensor) -> Tensor:
        """Return the points ``(..., B, d)`` that standard normals ``(..., B, m)`` stand for."""
        return self.mean + (self.factor * noise[..., None, :]).sum(-1)

    def log_density(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return it, less a constant, at points ``(k, B, d)``, and where it exists, ``(B,)``."""
        covariance, offsets = self.covariance, (points - self.mean).permute(1, 2, 0)
        variances = covariance.diagonal(dim1=1, dim2=2)
        if covariance.shape[1] == 1:
            root, failed = covariance.sqrt(), torch.zeros_like(variances[:, 0])
            whitened = offsets / root
        else:
            root, failed = torch.linalg.cholesky_ex(covariance)
            whitened = torch.linalg.solve_triangular(root, offsets, upper=False)
        pivots = root.diagonal(dim1=1, dim2=2)
        floor = _ROUNDINGS * torch.finfo(root.dtype).eps * variances
        exists = (failed == 0) & (pivots.square() > floor).all(1)
        return -0.5 * whitened.square().sum(1).mT - pivots.log().sum(1), exists


def euler_law(
    sde: Dynamics, time: float, x: Tensor, step_size: float, first_half: Tensor | None = None
) -> Gaussian:
    """Return the law of Euler's step from ``x``, perhaps given its first half's noise."""
    g, mean = sde.diffusion(time, x), torch.add(x, sde.drift(time, x), alpha=step_size)
    scale = math.sqrt(step_size if first_half is None else step_size / 2)
    if first_half is not None:
        mean = sde.add_noise(mean, g, first_half, scale)
    units, zero = torch.eye(sde.brownians, dtype=x.dtype, device=x.device), torch.zeros_like(x)
    columns = [sde.add_noise(zero, g, unit.expand(len(x), -1), scale) for unit in units]
    return Gaussian(mean, torch.stack(columns, dim=2))
