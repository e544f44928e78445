"""The log likelihood and its gradient, for w ``(size, n)`` and the family's parameters."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mlmc_torch.bayes.families import Family
from mlmc_torch.bayes.hierarchical.design import Design
from mlmc_torch.bayes.hierarchical.matrices import Array, Matrix, Sparse, Symmetric, from_host


class Slopes(NamedTuple):
    """A sum of `Family.kernel` over rows, ``(n,)`` in float64, and its derivatives."""

    value: Tensor
    w: Tensor
    params: list[Tensor]


class Likelihood(ABC):
    """The sum of the kernels in closed form, and that of the normalisers for autograd.

    Attributes:
        rows_read: The rows that one gradient reads.
    """

    rows_read: int

    def __init__(self, design: Design, like: Tensor) -> None:
        self.family = design.family
        reads_y = self.family.discrete and self.family.parameters
        y, which = np.unique(design.y if reads_y else design.y[:1], return_inverse=True)
        counts = np.bincount(which, design.weights) if reads_y else design.weights.sum()[None]
        self._y, self._counts = (from_host(x[:, None], like.double()) for x in (y, counts))

    def normaliser(self, params: list[Tensor]) -> Tensor:
        """Return the sum of `Family.normaliser`, from one term for each distinct y."""
        return (self._counts * self.family.normaliser(self._y, *params)).sum(0)

    def value(self, w: Tensor, params: list[Tensor]) -> Tensor:
        """Return the sum of the kernels alone."""
        return self(w, params, with_value=True).value

    @abstractmethod
    def __call__(self, w: Tensor, params: list[Tensor], with_value: bool) -> Slopes:
        """Return the derivatives, and the value if it is asked for."""


class RowLikelihood(Likelihood):
    """A pass over the rows, in blocks that suit the cache."""

    def __init__(self, design: Design, like: Tensor) -> None:
        super().__init__(design, like)
        self.rows_read, on_cpu = design.rows, like.device.type == "cpu"
        # Each block adds to the whole gradient, so its rows must outnumber the unknowns.
        stride = min(max(2**12 if on_cpu else 2**20, 2 * design.size), design.rows)
        self.chains = 16 * max((2**18 if on_cpu else 2**24) // (16 * stride), 2)
        weights = None if (design.weights == 1).all() else design.weights
        offset = design.offset if design.offset.any() else None
        self.blocks: list[tuple[Matrix, Tensor, Tensor | None, Tensor | None]] = []
        for start in range(0, design.rows, stride):
            rows = slice(start, start + stride)
            matrix = Matrix(design.front[rows], design.back[rows], like)
            y = from_host(design.y[rows, None], like)
            own = [None if x is None else from_host(x[rows, None], like) for x in (weights, offset)]
            self.blocks.append((matrix, y, own[0], own[1]))

    def __call__(self, w: Tensor, params: list[Tensor], with_value: bool) -> Slopes:
        chunks = zip(*(x.to(w.dtype).split(self.chains, -1) for x in (w, *params)), strict=True)
        parts = [self._sweep(part.contiguous(), own, with_value) for part, *own in chunks]
        value, slope, *others = (torch.cat(x, -1) for x in zip(*parts, strict=True))
        return Slopes(value, slope, others)

    def value(self, w: Tensor, params: list[Tensor]) -> Tensor:
        totals = w.new_zeros(w.shape[1], dtype=torch.float64)
        chunks = zip(*(x.to(w.dtype).split(self.chains, -1) for x in (w, *params)), strict=True)
        for total, (part, *own) in zip(totals.split(self.chains), chunks, strict=True):
            for eta, _, y, weights in self._predictors(part.contiguous()):
                kernel = self.family.kernel(eta, y, *own)
                total += (kernel if weights is None else kernel * weights).sum(0)
        return totals

    def _predictors(self, w: Tensor) -> Iterator[tuple[Tensor, Matrix, Tensor, Tensor | None]]:
        """Yield each block's η, matrix, y and weights."""
        for matrix, y, weights, offset in self.blocks:
            eta = matrix.times(w)
            yield eta if offset is None else eta.add_(offset), matrix, y, weights

    def _sweep(self, w: Tensor, params: list[Tensor], with_value: bool) -> list[Tensor]:
        value, total = w.new_zeros(w.shape[1], dtype=torch.float64), torch.zeros_like(w)
        others = [torch.zeros_like(x, dtype=torch.float64) for x in params]
        for eta, matrix, y, weights in self._predictors(w):
            kernel, slope, *own = row_slopes(self.family, eta, y, weights, params, with_value)
            if with_value:
                value += kernel.sum(0)
            total += matrix.transposed_times(slope)
            for other, part in zip(others, own, strict=True):
                other += part
        return [value, total, *others]


def row_slopes(
    family: Family,
    eta: Tensor,
    y: Tensor,
    weights: Tensor | None,
    params: list[Tensor],
    with_value: bool = False,
) -> list[Tensor]:
    """Return the weighted kernels, their slopes in η, and their sum's slope in each parameter.

    The first means nothing without ``with_value``.
    """
    if params:
        with torch.enable_grad():
            leaves = [x.detach().requires_grad_() for x in (eta, *params)]
            kernel = family.kernel(leaves[0], y, *leaves[1:])
            kernel = kernel if weights is None else kernel * weights
            return [kernel.detach(), *torch.autograd.grad(kernel.sum(), leaves)]
    results = [family.slope(eta, y), *([family.kernel(eta, y)] if with_value else [])]
    if weights is not None:
        results = [x.mul_(weights) for x in results]
    return [results[-1], results[0]]


class GaussianLikelihood(Likelihood):
    """Normal noise, where the data enter only through ``gram`` = Mᵀ diag(weights) M.

    The sum of squares is expanded around ``centre`` in float64, so that it does not cancel.
    """

    rows_read = 0

    def __init__(self, design: Design, gram: Sparse, centre: Array, like: Tensor) -> None:
        super().__init__(design, like)
        residuals = design.y - design.offset - design.times(centre)
        self.squares = float(design.weights @ residuals**2)
        pull = design.transposed_times(design.weights * residuals)
        self.centre, self.pull = (from_host(x[:, None], like.double()) for x in (centre, pull))
        self.gram = Symmetric(gram, design.back.shape[1], like.double())

    def __call__(self, w: Tensor, params: list[Tensor], with_value: bool) -> Slopes:
        change, (scale,) = w - self.centre, params
        pull = self.pull - self.gram.times(change)
        squares = (self.squares - (change * (pull + self.pull)).sum(0)).clamp_min(0) / scale**2
        return Slopes(-squares / 2, (pull / scale**2).to(w.dtype), [squares / scale])
