"""The control variates of `controls`, for a linear quantity of too many parameters to regress on.

There a and b are fitted. Here a is the quantity's own gradient in z, which is only ever applied
and never stored, and b is a multiple of it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from mlmc_torch.bayes.samplers.hmc.run.controls import SHRINKAGE
from mlmc_torch.bayes.transforms.affine import LowRankReference

# The most parameters × components for which ‖a‖² is summed, and the numbers in a block of them.
_ROOM, _BLOCK = 2**30, 2**18


@dataclass(frozen=True)
class WideControls:
    """``b = multiple × a``. Without ``squares`` = ‖a‖², the variance has no control."""

    linear: Callable[[Tensor], Tensor]
    reference: LowRankReference
    multiple: Tensor
    squares: Tensor | None

    @classmethod
    def fit(
        cls,
        linear: Callable[[Tensor], Tensor],
        reference: LowRankReference,
        z: Tensor,
        scores: Tensor,
    ) -> "WideControls":
        """Fit to a ``linear`` map from points ``(n, d)`` to ``(n, components)``."""
        values, slopes = (linear(reference.push(x - x.mean(0))) for x in (z, scores))
        multiple = -SHRINKAGE * (slopes * values).sum(0) / slopes.square().sum(0)
        squares = _squares(linear, reference) if z.shape[1] * len(multiple) <= _ROOM else None
        return cls(linear, reference, multiple.nan_to_num(0, 0, 0), squares)

    def __call__(self, z: Tensor, scores: Tensor) -> Tensor:
        """Return both controls, ``(2, n, components)``."""
        moved, slopes = self.linear(self.reference.push(torch.cat([z, scores]))).chunk(2)
        second = torch.zeros_like(moved) if self.squares is None else moved * slopes + self.squares
        return torch.stack([slopes, second]).mul_(self.multiple)


def _squares(linear: Callable[[Tensor], Tensor], reference: LowRankReference) -> Tensor:
    """Return the quantity's variance under the reference, from a few axes at a time."""
    diagonal, total = reference.diagonal, reference.mean.new_zeros((), dtype=torch.float64)
    if len(reference.factors):
        changes = linear(reference.directions.T * diagonal)
        total = (reference.factors.double().square() - 1) @ changes.square()
    for start in range(0, len(diagonal), stride := max(_BLOCK // len(diagonal), 16)):
        part = diagonal[start : start + stride]
        axes = part.new_zeros(len(part), len(diagonal))
        axes.diagonal(start).copy_(part)
        total = total + linear(axes).square().sum(0)
    return total
