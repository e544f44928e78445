"""Coordinates in which a parameter's location and width follow the scale that governs it.

Given a log scale s, a group effect has the precision P = a + b exp(c s): the data's and the
prior's, in either order. With r = b exp(c s) / P, its mean is

    m = m₀ + r m₁ + √(r (1 − r)) m₂,

where each mₖ is affine in a few other parameters, the hubs, such as a population mean. That holds
whether the effect is written centred or as scale × standard normal. The map is x = m + u / √P.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import softplus

from mlmc_torch.bayes.transforms.coordinates import Coordinates


@dataclass(frozen=True)
class ScaleCoordinates(Coordinates):
    """Moves the ``effects`` alone. Scales and hubs are no effects, so the map is triangular.

    Attributes:
        effects: Their positions among the parameters, ``(k,)``.
        scales: Which of the ``log_scales`` is each one's s, ``(k,)``.
        hubs: The positions of the hubs, ``(h,)``.
        slope: c, ``(k,)``.
        offset: log(b / a), ``(k,)``.
        log_precision: log a, ``(k,)``.
        intercepts: The mₖ where the hubs are 0, ``(3, k)``.
        loadings: What each hub adds to them, ``(h, 3 k)``.
        log_scales: A function of the other parameters. By default they are the scales themselves.
    """

    effects: Tensor
    scales: Tensor
    hubs: Tensor
    slope: Tensor
    offset: Tensor
    log_precision: Tensor
    intercepts: Tensor
    loadings: Tensor
    log_scales: Callable[[Tensor], Tensor] | None = None

    def forward(self, u: Tensor) -> tuple[Tensor, Tensor]:
        mean, log_width = self._conditional(u)
        moved = torch.addcmul(mean, u.index_select(-1, self.effects), log_width.exp())
        return u.index_copy(-1, self.effects, moved), log_width.sum(-1)

    def inverse(self, x: Tensor) -> Tensor:
        mean, log_width = self._conditional(x)
        moved = (x.index_select(-1, self.effects) - mean) * (-log_width).exp()
        return x.index_copy(-1, self.effects, moved)

    def only(self, kept: Tensor) -> "ScaleCoordinates":
        """Return the map that moves just the effects that are ``kept``, ``(k,)``."""
        return replace(
            self,
            effects=self.effects[kept],
            scales=self.scales[kept],
            slope=self.slope[kept],
            offset=self.offset[kept],
            log_precision=self.log_precision[kept],
            intercepts=self.intercepts[:, kept],
            loadings=self.loadings[:, kept.repeat(3)],
        )

    def _conditional(self, x: Tensor) -> tuple[Tensor, Tensor]:
        scales = x if self.log_scales is None else self.log_scales(x)
        odds = torch.addcmul(self.offset, scales.index_select(-1, self.scales), self.slope)
        growth = softplus(odds)
        terms = (x.index_select(-1, self.hubs) @ self.loadings).unflatten(-1, (3, -1))
        first, second, third = (terms + self.intercepts).unbind(-2)
        mean = first + odds.sigmoid() * second + (odds / 2 - growth).exp() * third
        return mean, -0.5 * (self.log_precision + growth)
