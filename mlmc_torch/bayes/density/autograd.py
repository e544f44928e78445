"""A model's terms on some rows, and their derivatives by autograd."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from mlmc_torch.bayes.density.influence import beyond_quadratic
from mlmc_torch.bayes.model.batching.precision import InFloat64, widened
from mlmc_torch.bayes.model.batching.vectorise import Batching, batched, derivative
from mlmc_torch.bayes.model.spec import ModelSpec, no_likelihood


@dataclass(frozen=True)
class Autograd:
    """What `LogDensity` does with one block of rows, or with a minibatch for each point.

    ``scale`` multiplies a block's likelihood. After their flags, the methods take and return
    tensors alone, so that a tape can hold them.
    """

    model: ModelSpec
    scale: float

    def gradient(
        self, with_value: bool, with_prior: bool, x: Tensor, *batch: Tensor
    ) -> tuple[Tensor, ...]:
        """Return the value if it is wanted, and the gradient."""
        x = x.detach().requires_grad_()
        values, prior = terms(self.model, x, batch, with_prior)
        slope = derivative(self.scale * values.sum() + prior.sum(), x)
        return (self.total(values.detach(), prior.detach()), slope) if with_value else (slope,)

    def total(self, values: Tensor, prior: Tensor) -> Tensor:
        """Return the sum of `terms`, in float64."""
        return self.scale * values.sum(1, dtype=torch.float64) + prior

    def curvature(
        self, with_prior: bool, point: Tensor, directions: Tensor, *batch: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return the block's part of `LogDensity.curvature`."""
        return curvature_of(
            lambda x: self.total(*terms(self.model, x, batch, with_prior)), point, directions
        )

    def influence(self, x: Tensor, *batch: Tensor) -> tuple[Tensor]:
        """Return each row's influence, at the points of a stencil."""
        return (beyond_quadratic(terms(self.model, x, batch, with_prior=False)[0]).to(x.dtype),)

    def batch_gradient(self, x: Tensor, weights: Tensor, *batch: Tensor) -> tuple[Tensor]:
        """Return the gradient of the prior and of each point's own weighted rows."""
        return (self._batch_slope(x.detach().requires_grad_(), weights, batch),)

    def remainder(
        self, offset: Tensor, mean: Tensor, weights: Tensor, *batch: Tensor
    ) -> tuple[Tensor]:
        """Return that gradient at mean + offset, less its first-order expansion."""
        anchor = mean.expand_as(offset).clone().requires_grad_()
        slope = self._batch_slope(anchor, weights, batch, create_graph=True)
        linearised = slope.detach() + derivative(slope, anchor, along=offset)
        return (self._batch_slope((mean + offset).requires_grad_(), weights, batch) - linearised,)

    def _batch_slope(
        self, x: Tensor, weights: Tensor, batch: tuple[Tensor, ...], create_graph: bool = False
    ) -> Tensor:
        values, prior = terms(self.model, x, batch, with_prior=True, batch_dim=0)
        return derivative((values * weights).sum() + prior.sum(), x, create_graph=create_graph)


@torch.enable_grad()
def curvature_of(
    value: Callable[[Tensor], Tensor], point: Tensor, directions: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return a batched function's value and gradient, and its Hessian times each direction."""
    x = point.detach().requires_grad_()
    total = value(x[None]).sum()
    slope = derivative(total, x, create_graph=True)
    products = torch.vmap(lambda v: derivative(slope, x, along=v))(directions)
    return total.detach(), slope.detach(), products


def terms(
    model: ModelSpec,
    x: Tensor,
    batch: tuple[Tensor, ...],
    with_prior: bool,
    batch_dim: int | None = None,
) -> tuple[Tensor, Tensor]:
    """Return the log likelihoods ``(n, rows)`` and the log prior with Jacobian ``(n,)``."""
    for_likelihood, for_prior = model.batching
    if model.in_float64:
        x, batch = widened((x, batch))

    def likelihood(one: Any, *rows: Tensor) -> Tensor:
        return _evaluated(model.log_likelihood, for_likelihood, x, one, *rows).flatten()

    def prior(one: Any) -> Tensor:
        return _evaluated(model.log_prior, for_prior, x, one).sum()

    with InFloat64() if model.in_float64 else nullcontext():
        params, log_jacobian = model.space.constrain_with_jacobian(x)
        if with_prior:
            log_prior = batched(for_prior, prior, model.prior_name, params) + log_jacobian
        else:
            log_prior = x.new_zeros(len(x))
        if model.log_likelihood is no_likelihood:
            return x.new_zeros(len(x), 1), log_prior
        dims = (0, *[batch_dim] * len(batch))
        values = batched(for_likelihood, likelihood, "log_likelihood", params, *batch, in_dims=dims)
    return values, log_prior


def _evaluated(function: Callable[..., Any], how: Batching, like: Tensor, *given: Any) -> Tensor:
    """Return what a user's function does, as a tensor on the device of ``like``."""
    try:
        value = function(*given)
    except (ArithmeticError, ValueError):
        if how is not Batching.LOOP:
            raise
        # Python's own functions raise where torch's give NaN or infinity.
        value = math.nan
    return value.to(like.device) if isinstance(value, Tensor) else like.new_full((), value)
