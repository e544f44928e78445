"""The likelihood's gradient from a few rows, with a second-order control variate.

The gradient of all rows is expanded to first order around the fitted values, through a sparse
matrix. A minibatch then estimates only what that expansion leaves out. This pays where groups have
many rows: the matrix is then far smaller than the data, and each row's η moves little.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from mlmc_torch.bayes.families import Family
from mlmc_torch.bayes.hierarchical.design import Design
from mlmc_torch.bayes.hierarchical.likelihood import Slopes, row_slopes
from mlmc_torch.bayes.hierarchical.matrices import Array, Symmetric, from_host, to_host
from mlmc_torch.bayes.model.rows.data import take_rows


@dataclass(frozen=True)
class Centre:
    """The fitted w and family parameters, the latter for one chain, and what they imply.

    Attributes:
        influence: The size of the term that the expansion leaves out, for each row.
        entries: The non-zeros of the expansion's matrix.
    """

    w: Array
    params: list[Tensor]
    influence: Array
    entries: int


class Minibatches:
    """Estimates of `Likelihood`'s derivatives. The value is not estimated."""

    def __init__(self, design: Design, centre: Centre, like: Tensor) -> None:
        self.family, self.split = design.family, design.front.shape[1]
        eta = design.offset + design.times(centre.w)
        self.slope, self.hessian = _expand_all(design, eta, centre.params, like.double())
        self.centre = from_host(centre.w[:, None], like.double())
        self.params = [x.to(like.device) for x in centre.params]
        self.own = from_host(np.column_stack([eta, design.y, design.weights]), like)
        self.dense = from_host(design.back, like)
        # The sparse entries of each row, padded with zeros to one length.
        front = design.front
        places = front.indptr[:-1, None] + np.arange(np.diff(front.indptr).max())
        inside = places < front.indptr[1:, None]
        self.columns = from_host(front.indices[places * inside].astype(np.int64), like)
        self.values = from_host(front.data[places * inside] * inside, like)

    def __call__(self, w: Tensor, params: list[Tensor], rows: Tensor, shares: Tensor) -> Slopes:
        """Return the estimate from each chain's ``rows`` with weights ``shares``, ``(n, s)``."""
        n, moves = len(rows), [x - x0 for x, x0 in zip(params, self.params, strict=True)]
        change = torch.cat([w - self.centre, *(move.reshape(-1, n) for move in moves)])
        total = self.slope - self.hessian.times(change)

        front, back = change[: len(w)].T.to(w.dtype).tensor_split([self.split], 1)
        columns = take_rows(self.columns, rows).flatten(1)
        values, dense = take_rows(self.values, rows), take_rows(self.dense, rows)
        move = (front.gather(1, columns).view_as(values) * values).sum(2)
        move = (move + (back[:, None] @ dense.mT)[:, 0]).T
        eta, y, weights = take_rows(self.own, rows).permute(2, 1, 0)
        weights = weights * shares.T

        exact = row_slopes(self.family, eta + move, y, weights, [x.to(w.dtype) for x in params])[1:]
        at = [
            eta,
            *(x0.to(w.dtype).expand_as(x) for x, x0 in zip(params, self.params, strict=True)),
        ]
        linear = _linearised(self.family, y, weights, at, [move, *(x.to(w.dtype) for x in moves)])
        left, *others = (a - b for a, b in zip(exact, linear, strict=True))

        left = left.T.contiguous()
        front = w.new_zeros(front.shape).scatter_add_(
            1, columns, (left[..., None] * values).flatten(1)
        )
        total += torch.cat(
            [front.T, (left[:, None] @ dense)[:, 0].T, *(x.reshape(-1, n) for x in others)]
        )
        slope, *others = total.split([len(w), *(x.numel() // n for x in params)])
        others = [part.view_as(x) for part, x in zip(others, params, strict=True)]
        return Slopes(total.new_zeros(n), slope.to(w.dtype), others)


def _linearised(
    family: Family, y: Tensor, weights: Tensor, at: list[Tensor], moves: list[Tensor]
) -> list[Tensor]:
    """Return the slopes of `row_slopes`, to first order in ``moves`` of η and the parameters."""
    if len(at) == 1:
        return [weights * (family.slope(at[0], y) - family.information(at[0], y) * moves[0])]
    with torch.enable_grad():
        leaves = [x.detach().requires_grad_() for x in at]
        total = (weights * family.kernel(leaves[0], y, *leaves[1:])).sum()
        slopes = torch.autograd.grad(total, leaves, create_graph=True)
        bends = torch.autograd.grad(slopes, leaves, moves)
    return [slope.detach() + bend for slope, bend in zip(slopes, bends, strict=True)]


def _expand_all(
    design: Design, eta: Array, params: list[Tensor], like: Tensor
) -> tuple[Tensor, Symmetric]:
    """Return the gradient of all rows in w and the parameters, and minus its derivative."""
    y, weights = design.column(design.y), design.column(design.weights)
    at, sizes = [design.column(eta), *params], [x.numel() for x in params]

    def slopes(move: Array) -> tuple[Array, Array]:
        first, *rest = torch.from_numpy(move).split([1, *sizes])
        moves = [first.expand_as(y), *(a.view_as(b) for a, b in zip(rest, params, strict=True))]
        rows, *others = (
            to_host(x).ravel() for x in _linearised(design.family, y, weights, at, moves)
        )
        return rows, np.concatenate([design.transposed_times(rows), *others])

    count = sum(sizes)
    rows, gradient = slopes(np.zeros(1 + count))
    along_eta, *along_params = map(slopes, np.eye(1 + count))
    edge = np.reshape([gradient - moved for _, moved in along_params], (count, len(gradient)))
    top = sparse.hstack(
        [design.gram(rows - along_eta[0]), sparse.csr_array(edge[:, : design.size].T)]
    )
    hessian = sparse.vstack([top, sparse.csr_array(edge)])
    return from_host(gradient[:, None], like), Symmetric(
        hessian, design.back.shape[1] + count, like
    )
