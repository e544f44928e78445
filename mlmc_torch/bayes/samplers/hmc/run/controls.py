"""Control variates from the score, whose mean is zero (Stein's identity).

With g = ∇ log π(z), both b·g and (a·z)(b·g) + a·b have mean zero for any fixed a and b. If a·z fits
a quantity and b·g cancels it, the first removes noise from its mean and the second from its
variance.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from mlmc_torch.bayes.transforms.affine import LowRankReference
from mlmc_torch.multilevel.chains.assessment import FAR
from mlmc_torch.multilevel.stats.tails import UNSEEN_EVENTS

_Linear = Callable[[Tensor], Tensor]

# A perfect fit has probably not met the draws on which it fails, so a little noise is left in.
SHRINKAGE = 15 / 16
# A control must leave less than this share of the variance of draws that it was not fitted to.
_WORTHWHILE = 0.8
# The most coefficients, and the fewest draws for each parameter.
_ROOM, _DRAWS_PER_PARAMETER = 2**20, 2
# The most parameters × components for which ‖a‖² is summed, and the numbers in a block of them.
_WIDE_ROOM, _BLOCK = 2**30, 2**18
# Smaller energy errors are those of any smooth posterior.
_ORDINARY_ERROR = 2.0
# The upper ends of the classes of slopes.
SLOPES = (*(2.0**power for power in range(2, 12)), math.inf)


@dataclass(frozen=True)
class ScoreControls:
    """``centre`` is ``(d,)``, and the columns of ``a`` and ``b`` belong to the components."""

    centre: Tensor
    a: Tensor
    b: Tensor

    @classmethod
    def fit(cls, z: Tensor, scores: Tensor, values: Tensor) -> "ScoreControls | None":
        """Regress ``values (n, components)`` on both. Return None if that cannot help."""
        (n, d), like = z.shape, z
        if d * values.shape[1] > _ROOM or n < _DRAWS_PER_PARAMETER * d:
            return None
        centre = z.mean(0)
        z, scores, values = (x.double() - x.double().mean(0) for x in (z, scores, values))
        b, left = _regress(scores, -values)
        # Fitting d coefficients hides noise from these draws, and adds some to others.
        helps = left * (n / (n - d)) ** 2 < _WORTHWHILE * values.square().mean(0)
        if not helps.any():
            return None
        a, b = _regress(z, values)[0], SHRINKAGE * b
        return cls(centre, *(torch.where(helps, x, 0).to(like) for x in (a, b)))

    def __call__(self, z: Tensor, scores: Tensor) -> Tensor:
        """Return both controls, ``(2, ..., components)``."""
        first = (scores @ self.b).double()
        second = ((z - self.centre) @ self.a) * first + (self.a.double() * self.b).sum(0)
        return torch.stack([first, second])


def _regress(X: Tensor, Y: Tensor) -> tuple[Tensor, Tensor]:
    """Return the coefficients, and the mean square that they leave."""
    gram = X.T @ X
    gram.diagonal().mul_(1 + 1e-9).add_(1e-200)
    coefficients = torch.linalg.solve_ex(gram, X.T @ Y).result
    return coefficients, (Y - X @ coefficients).square().mean(0)


@dataclass(frozen=True)
class WideControls:
    """The same for a linear quantity of too many parameters to regress on.

    Here a is the quantity's own gradient in z, which is only ever applied and never stored, and
    ``b = multiple × a``. Without ``squares`` = ‖a‖², the variance has no control.
    """

    linear: _Linear
    reference: LowRankReference
    multiple: Tensor
    squares: Tensor | None

    @classmethod
    def fit(cls, linear: _Linear, reference: LowRankReference, z: Tensor, scores: Tensor) -> Self:
        """Fit to a ``linear`` map from points ``(n, d)`` to ``(n, components)``."""
        values, slopes = (linear(reference.push(x - x.mean(0))) for x in (z, scores))
        multiple = -SHRINKAGE * (slopes * values).sum(0) / slopes.square().sum(0)
        squares = _squares(linear, reference) if z.shape[1] * len(multiple) <= _WIDE_ROOM else None
        return cls(linear, reference, multiple.nan_to_num(0, 0, 0), squares)

    def __call__(self, z: Tensor, scores: Tensor) -> Tensor:
        """Return both controls, ``(2, n, components)``."""
        moved, slopes = self.linear(self.reference.push(torch.cat([z, scores]))).chunk(2)
        second = torch.zeros_like(moved) if self.squares is None else moved * slopes + self.squares
        return torch.stack([slopes, second]).mul_(self.multiple)


def _squares(linear: _Linear, reference: LowRankReference) -> Tensor:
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


def count_edges(energy_error: Tensor, step_size: float) -> tuple[int, ...]:
    """Return how many proposals reached each class of slopes."""
    slopes = (8 * energy_error * (energy_error > _ORDINARY_ERROR)).sqrt() / step_size
    floors = slopes.new_tensor((0.0, *SLOPES[:-1]))
    return tuple(torch.gt(slopes[:, None], floors).sum(0).tolist())


def hidden_pull(edges: Sequence[int], transitions: int) -> float:
    """Return how far, in sds, steep edges with these counts may mislead the controls.

    Where the density ends in a slope G, the score has mean zero only through a layer of width 1/G.
    Until draws have met that layer, the control pulls the mean to that of a posterior with no edge.
    Rejected proposals do meet it, with an energy error near (G ε)² / 8. So k of N proposals show a
    pull of about 3 k / N sds, of which at most √3 G / N can hide from the draws.
    """
    classes = zip(edges, SLOPES, strict=True)
    return max(min(FAR * k, UNSEEN_EVENTS**0.5 * slope) for k, slope in classes) / transitions
