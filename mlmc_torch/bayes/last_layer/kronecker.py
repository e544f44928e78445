"""Coordinates in which each head's Hessian, nearly (outputs) ⊗ (features), is the identity."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mlmc_torch.bayes.last_layer.heads import Structure
from mlmc_torch.bayes.transforms.coordinates import Coordinates


class Factors(NamedTuple):
    """A head's weights are ``outputs @ (widths × u) @ features.T``, for u shaped like ``widths``.

    ``outputs`` is orthogonal.
    """

    outputs: Tensor
    features: Tensor
    widths: Tensor


class KroneckerCoordinates(Coordinates):
    """A linear map. The parameters in no head come last in u, and are only scaled by ``widths``."""

    def __init__(self, structure: Structure, factors: Sequence[Factors], widths: Tensor) -> None:
        self.structure, self.factors, self.widths = structure, factors, widths
        self._places = torch.cat([*(head.flatten() for head in structure.heads), structure.others])
        self._order = self._places.argsort()
        self._sizes = [*(head.numel() for head in structure.heads), len(structure.others)]

    def push(self, u: Tensor) -> Tensor:
        """Return x."""
        *parts, rest = u.split(self._sizes, -1)
        weights = [
            (outputs @ (part.unflatten(-1, widths.shape) * widths @ features.T)).flatten(-2)
            for part, (outputs, features, widths) in zip(parts, self.factors, strict=True)
        ]
        return torch.cat([*weights, rest * self.widths], -1).index_select(-1, self._order)

    def pull(self, gradient: Tensor) -> Tensor:
        """Return a gradient in x as a gradient in u."""
        *parts, rest = gradient.index_select(-1, self._places).split(self._sizes, -1)
        slopes = [
            (outputs.T @ (part.unflatten(-1, widths.shape) @ features) * widths).flatten(-2)
            for part, (outputs, features, widths) in zip(parts, self.factors, strict=True)
        ]
        return torch.cat([*slopes, rest * self.widths], -1)

    def forward(self, u: Tensor) -> tuple[Tensor, Tensor]:
        # The log determinant is a constant, which no sampler needs.
        return self.push(u), u.new_zeros(u.shape[:-1])

    def inverse(self, x: Tensor) -> Tensor:
        *parts, rest = x.double().index_select(-1, self._places).split(self._sizes, -1)
        found = []
        for part, (outputs, features, widths) in zip(parts, self.factors, strict=True):
            turned = outputs.double().T @ part.unflatten(-1, widths.shape)
            solved = torch.linalg.solve_ex(features.double().T, turned, left=False).result
            found.append((solved / widths).flatten(-2))
        return torch.cat([*found, rest / self.widths], -1).to(x.dtype)
