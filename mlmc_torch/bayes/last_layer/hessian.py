"""The exact Hessian of a model with one head, as a control variate for its minibatches.

The block of outputs j and k is Fᵀ diag(∂²ℓ/∂η_j ∂η_k) F. All blocks together cost about d / 8
passes over the data, where autograd takes 2 d. That form is only a guess, so it is checked against
autograd on all rows.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from mlmc_torch.bayes.density.base import LogDensity, Remainder
from mlmc_torch.bayes.last_layer.heads import Structure, blocks_of, read_bends
from mlmc_torch.bayes.model.batching.vectorise import if_possible
from mlmc_torch.bayes.transforms.affine import LowRankReference
from mlmc_torch.runtime.deadline import check_deadline

# How far the check may be off, in roundings.
_SLACK = 1000
_DIRECTIONS = 256


@dataclass(frozen=True)
class Control:
    """The gradient's first-order expansion at ``centre``, and a minibatch's share of the rest."""

    centre: Tensor
    slope: Tensor
    hessian: Tensor
    remainder: Remainder

    def __call__(self, x: Tensor, rows: Tensor, weights: Tensor) -> Tensor:
        offset = x - self.centre
        return torch.addmm(self.remainder(offset, rows, weights) + self.slope, offset, self.hessian)


def control_at(
    density: LogDensity, structure: Structure, centre: Tensor, probe: Tensor
) -> Control | None:
    """Return the control, unless its Hessian is wrong along ``probe``, a typical offset."""
    others, hessian = structure.others, None
    # The likelihood may have no second derivative, or a row's η more than one axis.
    with if_possible():
        directions = torch.cat([probe[None], _axes(others, probe)])
        _, slope, products = density.curvature(centre, directions)
        hessian = _head_hessian(density, structure, centre)
    if hessian is None:
        return None
    hessian[others], hessian[:, others] = products[1:].to(centre), products[1:].T.to(centre)
    allowed = _SLACK * torch.finfo(centre.dtype).eps * products[0].norm()
    if not (probe @ hessian - products[0]).norm() < allowed:
        return None
    remainder = density.remainder(LowRankReference.unit(centre))
    return Control(centre, slope.to(centre), hessian, remainder)


def _head_hessian(density: LogDensity, structure: Structure, x: Tensor) -> Tensor:
    """Return the Hessian, which is right in the head's rows and columns."""
    (head,), hessian, prior = structure.heads, x.new_zeros(len(x), len(x)), density.prior_alone()
    outputs, width = head.shape
    pairs = [(j, k) for j in range(outputs) for k in range(j + 1)]
    grams = x.new_zeros(len(pairs), width, width, dtype=torch.float64)
    for batch in blocks_of(density.model, outputs**2):
        features, bends = read_bends(density.model, x, batch)
        density.meter.rows += len(features) * len(x) / 8
        for gram, (j, k) in zip(grams, pairs, strict=True):
            check_deadline()
            gram += (features.T * bends[j, :, k]) @ features
    for gram, (j, k) in zip(grams, pairs, strict=True):
        hessian[head[j, :, None], head[k]] = hessian[head[k, :, None], head[j]] = gram.to(x)
    for places in head.flatten().split(_DIRECTIONS):
        hessian[places] += prior.curvature(x, _axes(places, x))[2].to(x)
    return hessian


def _axes(places: Tensor, like: Tensor) -> Tensor:
    return like.new_zeros(len(places), len(like)).scatter_(1, places[:, None], 1.0)
