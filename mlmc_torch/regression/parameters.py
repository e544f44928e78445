"""A regression's named parameters: the values that each takes, and its default prior."""

import math
from dataclasses import dataclass
from enum import Enum
from typing import TypeAlias

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints, transforms
from torch.distributions.transforms import CorrCholeskyTransform, Transform
from torch.nn.functional import softplus

from mlmc_torch.bayes.model.bijections import OrderedTransform
from mlmc_torch.regression.priors import Law, bounds_of

Params: TypeAlias = dict[str, Tensor]


class CorrelationTransform(Transform):
    """From the inverse tanh of partial correlations to the correlations below the diagonal.

    Both are in the order (1, 0), (2, 0), (2, 1), (3, 0), ...
    """

    domain, bijective = constraints.real_vector, True
    codomain = constraints.independent(constraints.interval(-1, 1), 1)

    def _call(self, x: Tensor) -> Tensor:
        if x.shape[-1] == 1:
            return x.tanh()
        root, (row, column) = CorrCholeskyTransform()(x), _pairs(x)
        return (root @ root.mT)[..., row, column]

    def _inverse(self, y: Tensor) -> Tensor:
        return CorrCholeskyTransform().inv(correlation_root(y))

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        log_sech = math.log(2) - x - softplus(-2 * x)
        return ((_width(x) - _pairs(x)[1]) * log_sech).sum(-1)


class Link(Enum):
    """A map from the whole line onto the values between ``least`` and ``most``."""

    IDENTITY = transforms.identity_transform, -math.inf, math.inf
    LOG = transforms.ExpTransform(), 0, math.inf
    LOGIT = transforms.SigmoidTransform(), 0, 1
    # Rising cutpoints. They can all move together, and so take the place of the intercept.
    CUTPOINTS = OrderedTransform(), -math.inf, math.inf
    CORRELATIONS = CorrelationTransform(), -1, 1

    def __init__(self, transform: Transform, lower: float, upper: float) -> None:
        self.transform, self.least, self.most = transform, lower, upper

    def is_covered_by(self, prior: Distribution) -> bool:
        """Whether the prior has a density at every value."""
        lower, upper = bounds_of(prior)
        return lower <= self.least and upper >= self.most


@dataclass(frozen=True)
class Parameter:
    """A tensor of a model's parameters.

    Attributes:
        name: Its key among the parameters, and in a saved fit.
        prior: The default one. Effects have none, since their term gives it.
        label: Its name in the summary of a formula, if that is another.
        has_units: Whether it is measured in the units of η.
        quieter: A step in its link that leaves much less of y to the noise.
    """

    name: str
    link: Link
    prior: Law | None = None
    label: str = ""
    has_units: bool = False
    quieter: float = 0.0


def correlation_root(pairs: Tensor) -> Tensor:
    """Return the Cholesky factor of the matrix with these correlations below its diagonal."""
    width, (row, column) = _width(pairs), _pairs(pairs)
    eye = torch.eye(width, dtype=pairs.dtype, device=pairs.device)
    lower = eye[row].T @ (pairs[..., None] * eye[column])
    return torch.linalg.cholesky_ex(eye + lower + lower.mT).L


def _width(pairs: Tensor) -> int:
    return math.isqrt(2 * pairs.shape[-1]) + 1


def _pairs(pairs: Tensor) -> Tensor:
    return torch.tril_indices(_width(pairs), _width(pairs), -1, device=pairs.device)
