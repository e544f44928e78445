"""A grouped likelihood's gradient from a few rows, with a second-order control variate.

The gradient of all rows is expanded to first order around the fitted values, through a sparse
matrix. A minibatch then estimates only what that expansion leaves out. This pays where groups have
many rows: the matrix is then far smaller than the data, and each row's η moves little.
"""

import functools
from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from mlmc_torch.bayes.model.rows.data import take_rows
from mlmc_torch.regression.design.grouped import GroupedDesign
from mlmc_torch.regression.likelihood import Likelihood, Slopes, linearised, remainder
from mlmc_torch.regression.matrices import Array, Symmetric, as_tensor, from_host

# A product reads this many entries of a sparse matrix for the cost of one row of a minibatch.
_ENTRIES = 30


@dataclass
class Control:
    """The expansion of ``likelihood`` around ``w`` and ``params``, which are for one chain.

    Attributes:
        influence: The size of the term that the expansion leaves out, for each row.
        entries: The non-zeros of the expansion's matrix.
    """

    likelihood: Likelihood
    design: GroupedDesign
    w: Array
    params: list[Tensor]
    influence: Array
    entries: int

    @property
    def cost(self) -> float:
        """What a step costs besides its own rows, in minibatch rows."""
        return (self.entries + (0 if self._is_usable else self.likelihood.rows_read)) / _ENTRIES

    def estimate(self, rows: Tensor, shares: Tensor, w: Tensor, params: list[Tensor]) -> Slopes:
        """As `Likelihood.estimate`, but far less noisy."""
        if not self._is_usable:
            return self.likelihood(w, params, with_value=False)
        n, (eta, centre, slope, hessian) = len(rows), self._expansion
        at = [x.to(w.device).expand_as(now) for x, now in zip(self.params, params, strict=True)]
        moves = [w - centre, *map(torch.sub, params, at)]
        total = slope - hessian @ _stacked(moves, n)

        block = self.likelihood.batch(rows, shares, w)
        at = [x.to(w.dtype) for x in (take_rows(eta, rows).permute(1, 2, 0), *at)]
        first, *others = (x.to(w.dtype) for x in moves)
        total += _stacked(
            remainder(self.likelihood.family, block, at, [block.predictor(first), *others]), n
        )
        parts = total.split([x.numel() // n for x in moves])
        first, *others = (part.view(x.shape) for part, x in zip(parts, moves, strict=True))
        return Slopes(total.new_zeros(n), first.to(w.dtype), others)

    @property
    def _is_usable(self) -> bool:
        return self.likelihood.rows_read > 0 and self.design.has_even_rows

    @functools.cached_property
    def _expansion(self) -> tuple[Tensor, Tensor, Tensor, Symmetric]:
        """η and w, the gradient of all rows in w and the parameters, and minus its derivative."""
        design, like, order = self.design, self.likelihood.like.double(), self.design.places.ravel()
        eta = design.offset[:, None] + design.times(self.w)
        y, weights = (as_tensor(x[:, None, None]) for x in (design.y, design.weights))
        at, sizes = [as_tensor(eta[..., None]), *self.params], [x.numel() for x in self.params]

        def slopes(change: Array, others: Array) -> list[Array]:
            parts = as_tensor(others).split(sizes) if sizes else ()
            moves = [as_tensor(change[..., None]), *map(Tensor.view_as, parts, self.params)]
            found = linearised(self.likelihood.family, y, weights, at, moves)
            return [found[0][..., 0].numpy(), *(x.numpy().ravel() for x in found[1:])]

        def gradient(rows: Array, *others: Array) -> Array:
            return np.concatenate([design.transposed_times(rows)[order], *others])

        still = np.zeros(count := sum(sizes))
        here = slopes(0 * eta, still)
        slope = gradient(*here)
        edge = [slope - gradient(*slopes(0 * eta, unit)) for unit in np.eye(count)]
        bottom = sparse.csr_array(np.reshape(edge, (count, len(slope))))
        gram = design.gram(lambda change: here[0] - slopes(change, still)[0])[order][:, order]
        hessian = sparse.vstack([sparse.hstack([gram, bottom[:, : design.size].T]), bottom])
        dense = design.outputs * design.back.shape[1] + count
        parts = [from_host(x, like) for x in (eta, self.w[design.places, None], slope[:, None])]
        return parts[0], parts[1], parts[2], Symmetric(hessian, dense, like)


def _stacked(parts: list[Tensor], n: int) -> Tensor:
    return torch.cat([part.reshape(-1, n) for part in parts])
