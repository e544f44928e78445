"""A family's log likelihood on a design, for w ``(columns, outputs, n)`` and its parameters."""

import functools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mlmc_torch.regression.design.base import Block, CutDesign, Design, by_chain
from mlmc_torch.regression.design.grouped import GroupedDesign
from mlmc_torch.regression.families.base import Family
from mlmc_torch.regression.matrices import Array, Sparse, Symmetric, from_host
from mlmc_torch.runtime.deadline import check_deadline


class Slopes(NamedTuple):
    """A sum of `Family.kernel` over rows, ``(n,)`` in float64, and its derivatives."""

    value: Tensor
    w: Tensor
    params: list[Tensor]


@dataclass
class Likelihood:
    """Sums over the rows: of the kernels in closed form, and of the normalisers for autograd."""

    family: Family
    design: Design
    like: Tensor

    @property
    def rows_read(self) -> int:
        """The rows that one gradient reads."""
        return self.design.rows

    def normaliser(self, params: list[Tensor]) -> Tensor | float:
        """Return the sum of `Family.normaliser`, from one term for each distinct y."""
        if not params:
            return 0.0
        y, counts = self._tally
        return (counts * self.family.normaliser(y, *params)).sum((0, 1))

    def value(self, w: Tensor, params: list[Tensor]) -> Tensor:
        """Return the sum of the kernels alone."""
        chunks = (
            map(self._total, self.kernels(part, own)) for part, *own in self._chunks(w, params)
        )
        return torch.cat([functools.reduce(torch.add, totals) for totals in chunks])

    def kernels(self, w: Tensor, params: list[Tensor]) -> Iterator[Tensor]:
        """Yield the weighted kernels of each block of rows."""
        for block in self._blocks(w):
            yield block.weigh(self.family.kernel(block.predictor(w), block.y, *params))

    def __call__(self, w: Tensor, params: list[Tensor], with_value: bool) -> Slopes:
        """Return the derivatives, and the value if it is asked for."""
        chunks = self._chunks(w, params)
        parts = [self._sum(self._blocks(part), part, own, with_value) for part, *own in chunks]
        if len(parts) == 1:
            return parts[0]
        flat = zip(*((part.value, part.w, *part.params) for part in parts), strict=True)
        value, slope, *others = (torch.cat(x, -1) for x in flat)
        return Slopes(value, slope, others)

    def estimate(self, rows: Tensor, shares: Tensor, w: Tensor, params: list[Tensor]) -> Slopes:
        """Return the derivatives on each chain's ``rows``, weighted by ``shares``, ``(n, s)``."""
        return self._sum([self.batch(rows, shares, w)], w, params, with_value=False)

    def batch(self, rows: Tensor, shares: Tensor, like: Tensor) -> Block:
        """Return that minibatch."""
        block = self.design.take(rows, like)
        return block._replace(weights=_weighted(by_chain(shares), block.weights))

    def expansion(self, w: Tensor, moves: Tensor) -> tuple[Slopes, Tensor]:
        """Return the slopes at one w, and minus the Hessian times each of ``moves``, in float64.

        The family must have no parameters.
        """
        family, products = self.family, []
        for (part,) in self._chunks(moves, []):
            value, slope, product = (
                torch.zeros_like(x, dtype=torch.float64) for x in (w[0, 0], w, part)
            )
            for block in self._blocks(part):
                eta = block.predictor(w)
                bends = family.information(eta, block.y).times(block.matrix.times(part))
                kernel, own = row_slopes(family, block, eta, [], with_value=True)
                value += self._total(kernel)
                slope += block.matrix.transposed_times(own)
                product += block.matrix.transposed_times(block.weigh(bends))
            products.append(product)
        return Slopes(value, slope, []), torch.cat(products, 2)

    @functools.cached_property
    def _tally(self) -> list[Tensor]:
        """The distinct y, and the weight of each. One stands for all, if they are continuous."""
        design = self.design
        assert isinstance(design, CutDesign)
        arrays = design.y[:1], design.weights.sum()[None]
        if self.family.support.is_discrete:
            y, which = np.unique(design.y, return_inverse=True)
            arrays = y, np.bincount(which, design.weights)
        return [from_host(x[:, None, None], self.like.double()) for x in arrays]

    def _total(self, kernel: Tensor) -> Tensor:
        return kernel.sum((0, 1), dtype=self.design.sum_type).double()

    def _chunks(self, w: Tensor, params: list[Tensor]) -> Iterator[Sequence[Tensor]]:
        """Yield the chains that pass over the rows together."""
        chains, arrays = self.design.chains(w), [w, *(x.to(w.dtype) for x in params)]
        if chains >= w.shape[2]:
            return iter([arrays])
        return zip(*(map(Tensor.contiguous, x.split(chains, -1)) for x in arrays), strict=True)

    def _blocks(self, w: Tensor) -> Iterator[Block]:
        for index, block in enumerate(self.design.blocks(w)):
            if index and w.shape[2] > 1:
                check_deadline()
            yield block

    def _sum(
        self, blocks: Iterable[Block], w: Tensor, params: list[Tensor], with_value: bool
    ) -> Slopes:
        value, total = w.new_zeros(w.shape[2], dtype=torch.float64), None
        others = [torch.zeros_like(x, dtype=torch.float64) for x in params]
        for block in blocks:
            eta = block.predictor(w)
            kernel, slope, *own = row_slopes(self.family, block, eta, params, with_value)
            if with_value:
                value += self._total(kernel)
            part = block.matrix.transposed_times(slope)
            total = part if total is None else total.add_(part)
            for other, part in zip(others, own, strict=True):
                other += part
        assert total is not None
        return Slopes(value, total, others)


@dataclass
class GramLikelihood(Likelihood):
    """Normal noise, where all rows together enter only through ``gram`` = Mᵀ diag(weights) M.

    The sum of squares is expanded around ``centre`` in float64, so that it does not cancel.

    Attributes:
        centre: ``(columns, 1)``.
        pull: Mᵀ diag(weights) × the residuals there.
        squares: The weighted sum of their squares.
        count: The sum of the weights.
        sums: `DenseDesign.sums`, if the other tensors are views of that.
    """

    gram: Tensor | Symmetric
    centre: Tensor | float
    pull: Tensor
    squares: Tensor | float
    count: Tensor | float
    sums: Tensor | None = None
    rows_read = 0

    @classmethod
    def of_sums(cls, family: Family, design: Design, sums: Tensor) -> "GramLikelihood":
        """Build from the Gram matrix of (X, y, 1)."""
        parts = sums[:-2, :-2], 0.0, sums[:-2, -2:-1], sums[-2, -2], sums[-1, -1]
        return cls(family, design, sums, *parts, sums)

    @classmethod
    def around(
        cls, family: Family, design: GroupedDesign, gram: Sparse, w: Array, like: Tensor
    ) -> "GramLikelihood":
        """Build from the sparse Gram matrix, and one pass over the rows at ``w``."""
        residuals, like = design.y - design.offset - design.times(w)[:, 0], like.double()
        moments = design.transposed_times((design.weights * residuals)[:, None])
        centre, pull = (from_host(x[:, None], like) for x in (w, moments))
        sums = float(design.weights @ residuals**2), float(design.weights.sum())
        matrix = Symmetric(gram, design.back.shape[1], like)
        return cls(family, design, like, matrix, centre, pull, *sums)

    def normaliser(self, params: list[Tensor]) -> Tensor | float:
        return self.count * self.family.normaliser(self.pull[0], *params) if params else 0.0

    def value(self, w: Tensor, params: list[Tensor]) -> Tensor:
        return self(w, params, with_value=True).value

    def __call__(self, w: Tensor, params: list[Tensor], with_value: bool) -> Slopes:
        change = w[:, 0] - self.centre
        variance = params[0] ** 2 if params else 1 / self.family.precision()
        pull = self.pull - self.gram @ change
        squares = (self.squares - (change * (pull + self.pull)).sum(0)).clamp_min(0) / variance
        slope = (pull / variance).to(w.dtype)[:, None]
        return Slopes(-squares / 2, slope, [squares / scale for scale in params])

    def expansion(self, w: Tensor, moves: Tensor) -> tuple[Slopes, Tensor]:
        return self(w, [], True), (self.gram @ moves[:, 0] * self.family.precision())[:, None]


def row_slopes(
    family: Family, block: Block, eta: Tensor, params: list[Tensor], with_value: bool = False
) -> list[Tensor]:
    """Return the weighted kernels, their slopes in η, and their sum's slope in each parameter.

    The first means nothing without ``with_value``. η may be overwritten.
    """
    if not params:
        found = list(map(block.weigh, family.kernel_and_slope_(eta, block.y, with_value)))
        return [found[0], found[-1]]
    with torch.enable_grad():
        leaves = [x.detach().requires_grad_() for x in (eta, *params)]
        kernel = _weighted(family.kernel(leaves[0], block.y, *leaves[1:]), block.weights)
        return [kernel.detach(), *torch.autograd.grad(kernel.sum(), leaves)]


def linearised(
    family: Family, y: Tensor, weights: Tensor | None, at: list[Tensor], moves: list[Tensor]
) -> list[Tensor]:
    """Return the slopes of `row_slopes`, to first order in ``moves`` of η and the parameters."""
    if len(at) == 1:
        slope = family.information(at[0], y).times(moves[0]).neg_().add_(family.slope(at[0], y))
        return [_weighted(slope, weights)]
    with torch.enable_grad():
        leaves = [x.detach().requires_grad_() for x in at]
        total = _weighted(family.kernel(leaves[0], y, *leaves[1:]), weights).sum()
        slopes = torch.autograd.grad(total, leaves, create_graph=True)
        bends = torch.autograd.grad(slopes, leaves, moves)
    return [slope.detach() + bend for slope, bend in zip(slopes, bends, strict=True)]


def remainder(family: Family, block: Block, at: list[Tensor], moves: list[Tensor]) -> list[Tensor]:
    """Return what `linearised` leaves out of the slopes in w and in each parameter."""
    eta, *params = map(torch.add, at, moves)
    exact = row_slopes(family, block, eta, params)[1:]
    first, *others = map(torch.sub, exact, linearised(family, block.y, block.weights, at, moves))
    return [block.matrix.transposed_times(first), *others]


def _weighted(values: Tensor, weights: Tensor | None) -> Tensor:
    return values if weights is None else values * weights
