"""The step of the `Conditional` for the small factors, whose D = ρ Λ + P is dense."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.linalg import solve_triangular

from mlmc_torch.regression.design.grouped import Slot
from mlmc_torch.regression.matrices import Array, from_host


class SmallFactors:
    """Draws all their effects together, in float64.

    Args:
        slots: The small factors.
        precision: D̂, with all other terms integrated out.
        prior: P̂.
        mean: ŵ.
        like: A tensor on the chains' device.
    """

    def __init__(
        self, slots: list[Slot], precision: Array, prior: Array, mean: Array, like: Tensor
    ) -> None:
        pivots, pull, like = _semidefinite(precision - prior), precision @ mean, like.double()
        self.axes = None
        if [slot.width for slot in slots] == [1]:
            # P is a multiple of the identity, so the axes of Λ make every D diagonal.
            values, axes = np.linalg.eigh(pivots)
            parts, pull = np.array([values.clip(0), np.ones_like(values)]), axes.T @ pull
            self.axes = from_host(axes, like)
        else:
            parts = _parts(slots, pivots)
        self.parts, self.pull = from_host(parts, like), from_host(pull, like)

    def __call__(
        self, z: Tensor, priors: list[Tensor | None], ratio: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Return the effects ``(size, n)``, and the log determinant."""
        size, n = z.shape
        if not size:
            return z, self.pull.new_zeros(n)
        factor = self.pull.new_ones(n, 1) if ratio is None else ratio[:, None]
        entries = torch.cat([x.flatten(1) for x in (factor, *priors) if x is not None], 1)
        precision, pull, noise = entries @ self.parts, factor * self.pull, z.T.double()
        if self.axes is None:
            effects, log_width = Draw.apply(precision.view(n, size, size), pull, noise)
            return effects.T.to(z.dtype), log_width
        width = precision.rsqrt()
        return (self.axes @ (width * (noise + width * pull)).T).to(z.dtype), width.log().sum(1)


class Draw(torch.autograd.Function):
    """L⁻ᵀ (L⁻¹ pull + z) and −log det L, where L Lᵀ = precision. Chains are first.

    Autograd's own derivative makes four times as many batches of matrices.
    """

    @staticmethod
    def forward(ctx: Any, precision: Tensor, pull: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        root, failed = torch.linalg.cholesky_ex(precision)
        half = solve_triangular(root, pull[..., None], upper=False)
        ctx.save_for_backward(root, half, z[..., None])
        values = solve_triangular(root.mT, half + z[..., None], upper=True)[..., 0]
        log_width = -root.diagonal(dim1=1, dim2=2).log().sum(1)
        return values, log_width.masked_fill(failed > 0, torch.nan)

    @staticmethod
    def backward(ctx: Any, *changes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        (root, half, z), (of_values, of_log) = ctx.saved_tensors, changes
        of_z = solve_triangular(root, of_values[..., None], upper=False)
        eye = torch.eye(root.shape[1], dtype=root.dtype, device=root.device)
        # A change dL is L times the lower half of L⁻¹ dD L⁻ᵀ.
        lower = torch.ones_like(eye).tril() - eye / 2
        middle = (-half).addcmul(z, lower, value=-1).mul_(of_z.mT)
        middle.diagonal(dim1=1, dim2=2).sub_(of_log[:, None] / 2)
        # Only the symmetric part counts, so either order of the axes will do.
        middle = solve_triangular(root, middle.mT, upper=False, left=False)
        of_precision = solve_triangular(root.mT, middle, upper=True).mT
        return of_precision, solve_triangular(root.mT, of_z, upper=True)[..., 0], of_z[..., 0]


def _parts(slots: list[Slot], pivots: Array) -> Array:
    """Return the flat matrices that ρ and the entries of each term's P multiply in D."""
    parts = [pivots]
    for slot in slots:
        own = slice(slot.start - slots[0].start, slot.stop - slots[0].start)
        for entry in np.eye(slot.width**2):
            entry = entry.reshape(slot.width, -1)
            parts.append(np.zeros_like(pivots))
            parts[-1][own, own] = np.kron((entry + entry.T) / 2, np.eye(slot.groups))
    return np.reshape(parts, (len(parts), pivots.size))


def _semidefinite(matrix: Array) -> Array:
    """Return a matrix with the negative eigenvalues, which are rounding, raised just above 0."""
    units = np.sqrt(np.abs(np.diag(matrix))).clip(1e-150)
    values, vectors = np.linalg.eigh(matrix / units / units[:, None])
    vectors = units[:, None] * vectors
    return vectors * values.clip(1e-12) @ vectors.T
