"""Maps from unconstrained numbers onto the sets for which torch has no bijection."""

import math

import torch
from torch import Tensor
from torch.distributions import biject_to, constraints
from torch.distributions.constraints import Constraint
from torch.distributions.transforms import Transform

# The sd of an angle's log radius. A thinner ring needs shorter steps; a thicker one is a funnel.
_RING_WIDTH = 0.15


class Ordered(Constraint):
    """Vectors that increase strictly."""

    event_dim = 1

    def check(self, value: Tensor) -> Tensor:
        return (value.diff(dim=-1) > 0).all(-1)

    def __repr__(self) -> str:
        return "ordered"


class PositiveOrdered(Ordered):
    """Positive vectors that increase strictly."""

    def check(self, value: Tensor) -> Tensor:
        return super().check(value) & (value[..., 0] > 0)

    def __repr__(self) -> str:
        return "positive_ordered"


class Circular(Constraint):
    """Angles in radians."""

    def check(self, value: Tensor) -> Tensor:
        return value.isfinite()

    def __repr__(self) -> str:
        return "circular"


ordered, positive_ordered, circular = Ordered(), PositiveOrdered(), Circular()


class OrderedTransform(Transform):
    """y₀ = x₀, and yᵢ = yᵢ₋₁ + exp xᵢ."""

    domain, codomain, bijective = constraints.real_vector, ordered, True

    def _call(self, x: Tensor) -> Tensor:
        return torch.cat([x[..., :1], x[..., 1:].exp()], -1).cumsum(-1)

    def _inverse(self, y: Tensor) -> Tensor:
        return torch.cat([y[..., :1], y.diff(dim=-1).log()], -1)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return x[..., 1:].sum(-1)


class PositiveOrderedTransform(Transform):
    """y₀ = exp x₀, and yᵢ = yᵢ₋₁ + exp xᵢ."""

    domain, codomain, bijective = constraints.real_vector, positive_ordered, True

    def _call(self, x: Tensor) -> Tensor:
        return x.exp().cumsum(-1)

    def _inverse(self, y: Tensor) -> Tensor:
        return torch.cat([y[..., :1], y.diff(dim=-1)], -1).log()

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return x.sum(-1)


class AngleTransform(Transform):
    """The angle of a point in the plane, ``(..., 2) -> (...)``.

    No line maps onto a circle without a seam. The point's radius is a spare variable, with a
    log-normal density that keeps it from the origin. That density is part of the "Jacobian".
    """

    domain, codomain = constraints.real_vector, circular

    def _call(self, x: Tensor) -> Tensor:
        angle = torch.atan2(x[..., 1], x[..., 0])
        return torch.where(angle > -math.pi, angle, angle + 2 * math.pi)

    def _inverse(self, y: Tensor) -> Tensor:
        return torch.stack([y.cos(), y.sin()], -1)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        log_radius = x.square().sum(-1).log() / 2
        return -0.5 * (log_radius / _RING_WIDTH).square() - 2 * log_radius


class CholeskyTransform(Transform):
    """A lower triangle from its rows' entries, ``(..., n (n + 1) / 2)``, the diagonal as logs."""

    domain, codomain, bijective = constraints.real_vector, constraints.lower_cholesky, True

    def _call(self, x: Tensor) -> Tensor:
        steps = _axis(x)
        places = (steps * (steps + 1) // 2)[:, None] + torch.minimum(steps, steps[:, None])
        return x[..., places].tril(-1) + _log_diagonal(x).exp().diag_embed()

    def _inverse(self, y: Tensor) -> Tensor:
        rows, columns = torch.tril_indices(*y.shape[-2:], device=y.device)
        return (y.tril(-1) + y.diagonal(0, -2, -1).log().diag_embed())[..., rows, columns]

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return _log_diagonal(x).sum(-1)

    def inverse_shape(self, shape: torch.Size) -> torch.Size:
        return torch.Size((*shape[:-2], shape[-1] * (shape[-1] + 1) // 2))


class PositiveDefiniteTransform(CholeskyTransform):
    """L Lᵀ, for the L of `CholeskyTransform`."""

    codomain = constraints.positive_definite  # type: ignore[assignment]

    def _call(self, x: Tensor) -> Tensor:
        factor = super()._call(x)
        return factor @ factor.mT

    def _inverse(self, y: Tensor) -> Tensor:
        return super()._inverse(torch.linalg.cholesky_ex(y).L)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        size = y.shape[-1]
        return (_log_diagonal(x) * (size + 1 - _axis(x))).sum(-1) + size * math.log(2)


def _axis(x: Tensor) -> Tensor:
    """Return 0, ..., n − 1 for a packed triangle of side n."""
    return torch.arange(math.isqrt(2 * x.shape[-1]), device=x.device)


def _log_diagonal(x: Tensor) -> Tensor:
    steps = _axis(x)
    return x[..., steps * (steps + 3) // 2]


_TRANSFORMS: dict[type, type[Transform]] = {
    Ordered: OrderedTransform,
    PositiveOrdered: PositiveOrderedTransform,
    Circular: AngleTransform,
    type(constraints.lower_cholesky): CholeskyTransform,
    type(constraints.positive_definite): PositiveDefiniteTransform,
    type(constraints.positive_semidefinite): PositiveDefiniteTransform,
}


def transform_onto(constraint: Constraint) -> Transform:
    """Extend ``biject_to``. A transform's log Jacobian may keep axes, which the caller sums."""
    if isinstance(constraint, constraints.independent):
        return transform_onto(constraint.base_constraint)
    kind = _TRANSFORMS.get(type(constraint))
    return kind() if kind else biject_to(constraint)
