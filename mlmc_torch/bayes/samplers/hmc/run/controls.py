"""Control variates from the score, whose mean is zero (Stein's identity).

With g = ∇ log π(z), both b·g and (a·z)(b·g) + a·b have mean zero for any fixed a and b. If a·z fits
a quantity and b·g cancels it, the first removes noise from its mean and the second from its
variance.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

# A perfect fit has probably not met the draws on which it fails, so a little noise is left in.
SHRINKAGE = 15 / 16
# A control must leave less than this share of the variance of draws that it was not fitted to.
_WORTHWHILE = 0.8
# The most coefficients, and the fewest draws for each parameter.
_ROOM, _DRAWS_PER_PARAMETER = 2**20, 2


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
