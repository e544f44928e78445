"""Coordinates that follow the joint Gaussian of all other parameters, given a few log scales.

A scale s multiplies a part P of the precision Q by t = exp(c (s − ŝ)). Take the directions that
whiten Q and make P diagonal. In each, P has a share ρ of the precision, and pulls to a target m:

    precision π = 1 − ρ + ρ t,   mean = m (1 − 1 / π).

So a coordinate y moves to m + (y √π − m) / π, for one scale after another. Unlike
`ScaleCoordinates`, this follows effects that trade off against coefficients or against each other.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from mlmc_torch.bayes.transforms.coordinates import Coordinates


@dataclass(frozen=True)
class ConditionalCoordinates(Coordinates):
    """Moves the effects as if they were written centred, and then divides out any multipliers.

    Attributes:
        mean: The point at which the map changes nothing, ``(d,)``.
        multipliers: The positions of the scales by which the likelihood multiplies, ``(j,)``.
        exponents: The rate at which each multiplies each parameter, ``(j, d)``.
        scales: The position of each s, ``(k,)``.
        slopes: Each one's c, ``(k,)``.
        ranks: How many of the r directions belong to each.
        project: From offsets to the directions' coordinates, ``(r, d)``.
        lift: The directions, ``(r, d)``.
        shares: ρ, ``(r,)``.
        targets: m, ``(r,)``.
    """

    mean: Tensor
    multipliers: Tensor
    exponents: Tensor
    scales: Tensor
    slopes: Tensor
    ranks: list[int]
    project: Tensor
    lift: Tensor
    shares: Tensor
    targets: Tensor

    @classmethod
    def centring(
        cls, mean: Tensor, multipliers: Tensor, exponents: Tensor
    ) -> "ConditionalCoordinates":
        """Return the map with no directions, in which all effects are centred."""
        none, empty = mean[:0], exponents[:0]
        return cls(
            mean, multipliers, exponents, multipliers[:0], none, [], empty, empty, none, none
        )

    def forward(self, u: Tensor) -> tuple[Tensor, Tensor]:
        logs = self._log_multipliers(u)
        log_determinant = -logs.sum(-1)
        for project, lift, targets, precision in self._steps(u):
            y, width = (u - self.mean) @ project.T, precision.rsqrt()
            u = u + (targets - y + width * (y - width * targets)) @ lift
            log_determinant = log_determinant + width.log().sum(-1)
        return u * (-logs).exp(), log_determinant

    def inverse(self, x: Tensor) -> Tensor:
        x = x * self._log_multipliers(x).exp()
        for project, lift, targets, precision in reversed(list(self._steps(x))):
            y, width = (x - self.mean) @ project.T, precision.rsqrt()
            x = x + ((y - targets) / width + width * targets - y) @ lift
        return x

    def _log_multipliers(self, x: Tensor) -> Tensor:
        return (x - self.mean).index_select(-1, self.multipliers) @ self.exponents

    def _steps(self, x: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
        """Yield each scale's directions and targets, with their π."""
        if not self.ranks:
            return
        t = ((x - self.mean).index_select(-1, self.scales) * self.slopes).exp().split(1, -1)
        parts = (x.split(self.ranks) for x in (self.project, self.lift, self.targets, self.shares))
        for project, lift, targets, shares, factor in zip(*parts, t, strict=True):
            yield project, lift, targets, torch.addcmul(1 - shares, shares, factor)
