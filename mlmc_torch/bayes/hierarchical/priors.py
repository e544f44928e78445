"""The model's named parameters, and their priors.

The scales are the parameters that do not enter η: the family's own, and each factor's standard
deviations and correlations. Unconstrained, they make up the vector θ.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import torch
from torch import Tensor
from torch.distributions import Distribution, LKJCholesky, constraints
from torch.distributions.transforms import CorrCholeskyTransform, ExpTransform, Transform
from torch.nn.functional import softplus

from mlmc_torch.bayes.model.batching.vectorise import vectorised
from mlmc_torch.bayes.model.bijections import OrderedTransform

Params: TypeAlias = dict[str, Tensor]
Prior: TypeAlias = Distribution | Callable[[Tensor], Tensor]

# The default priors of the families' own parameters. A fit prints its priors from these too.
CUTPOINT_SCALE = 5.0
# A gamma family's shape is log-normal.
LOG_SHAPE_SCALE = 3.0
# A Student family's degrees of freedom have a gamma prior.
DF_CONCENTRATION, DF_RATE = 2.0, 0.1
# So does a negative binomial's shape, since nearly Poisson counts need a prior with a light tail.
# Its mean is a multiple of the mean of y, with a floor.
COUNT_SHAPE_CONCENTRATION = 0.5
COUNT_SHAPE_MULTIPLE, COUNT_SHAPE_FLOOR = 10.0, 100.0


@dataclass(frozen=True)
class Factor:
    """A grouping of the rows. Each of its ``groups`` has ``width`` effects.

    Attributes:
        shape: The shape of one group's effects, and of their standard deviations.
        has_columns: Whether the effects multiply columns of the data, and not just 1.
    """

    name: str
    groups: int
    shape: tuple[int, ...]
    has_columns: bool
    correlated: bool

    @property
    def width(self) -> int:
        """The number of effects in one group."""
        return math.prod(self.shape)

    def whitener(self, scales: Params) -> Tensor:
        """Return the triangular ``(..., width, width)`` that makes effects standard normal."""
        sd = scales[f"sd_{self.name}"]
        inverse = torch.diag_embed(1 / (sd if self.shape else sd[..., None]))
        if not self.correlated:
            return inverse
        root = correlation_root(scales[f"correlation_{self.name}"])
        return torch.linalg.solve_triangular(root, inverse, upper=False)

    def add_log_density(self, total: Tensor, params: Params) -> Tensor:
        """Return ``total`` plus the effects' normal log density, summed over any leading axes."""
        U, effects = self.whitener(params), params[f"effects_{self.name}"]
        white = effects.reshape(*U.shape[:-2], self.groups, -1) @ U.mT
        return total + self.groups * U.diagonal(0, -2, -1).log().sum() - white.square().sum() / 2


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


def correlation_root(pairs: Tensor) -> Tensor:
    """Return the Cholesky factor of the matrix with these correlations below its diagonal."""
    width, (row, column) = _width(pairs), _pairs(pairs)
    eye = torch.eye(width, dtype=pairs.dtype, device=pairs.device)
    lower = eye[row].T @ (pairs[..., None] * eye[column])
    return torch.linalg.cholesky_ex(eye + lower + lower.mT).L


def transform_of(name: str) -> Transform:
    """Return the map onto the values of the scale of this name."""
    if name == "cutpoints":
        return OrderedTransform()
    return CorrelationTransform() if name.startswith("correlation_") else ExpTransform()


@dataclass(frozen=True)
class Priors:
    """The priors of all parameters but the effects.

    Attributes:
        units: The size of each default prior that has one: `prior_scale` for the coefficients,
            `group_scale` for a factor's standard deviations, the sd of y for the noise, and
            the mean of a negative binomial's shape.
        replaced: The user's own priors.
    """

    units: Params
    replaced: Mapping[str, Prior]

    def log_density(self, name: str, value: Tensor, batched: bool) -> Tensor:
        """Return the log prior of one value, or if ``batched`` of each along the first axis."""
        given = self.replaced.get(name)
        if given is None:
            terms = self._default(name, value)
        elif isinstance(given, LKJCholesky):
            diagonal = correlation_root(value).diagonal(dim1=-2, dim2=-1)
            terms = 2 * (float(given.concentration) - 1) * diagonal.log()
        else:
            own = given.log_prob if isinstance(given, Distribution) else given
            terms = vectorised(own, f"priors[{name!r}]", value) if batched else own(value)
        return terms.reshape(len(value), -1).sum(1) if batched else terms.sum()

    def add_log_prior(self, total: Tensor, params: Params, factors: Iterable[Factor]) -> Tensor:
        """Return ``total`` plus the log prior of all parameters, the factors' effects included."""
        for name, value in params.items():
            if not name.startswith("effects_"):
                total = total + self.log_density(name, value, batched=False)
        for factor in factors:
            total = factor.add_log_density(total, params)
        return total

    def _default(self, name: str, value: Tensor) -> Tensor:
        if name == "noise_scale":
            return -value / self.units[name]
        if name == "shape" and name in self.units:
            k = COUNT_SHAPE_CONCENTRATION
            return (k - 1) * value.log() - k * (value / self.units[name])
        if name in self.units:
            return -0.5 * (value / self.units[name]).square()
        if name == "cutpoints":
            return -0.5 * (value / CUTPOINT_SCALE).square()
        if name == "shape":
            return -0.5 * (value.log() / LOG_SHAPE_SCALE).square() - value.log()
        if name == "df":
            return (DF_CONCENTRATION - 1) * value.log() - DF_RATE * value
        # LKJ(1) is uniform over the correlations.
        return 0 * value


def check_priors(given: Any, start: Params) -> dict[str, Prior]:
    """Return the user's priors, if each suits the parameter in ``start`` that it names."""
    if not isinstance(given, Mapping):
        raise TypeError(f"priors must be a dict by parameter name, got {type(given).__name__}")
    for name, prior in given.items():
        if name not in start:
            raise ValueError(
                f"the keys of priors must be among {', '.join(map(repr, start))}, got {name!r}"
            )
        if isinstance(prior, LKJCholesky):
            if not name.startswith("correlation_") or prior.concentration.numel() != 1:
                raise ValueError(
                    f"priors[{name!r}] is LKJ, which can only be the prior of one factor's "
                    "correlations"
                )
        elif isinstance(prior, Distribution):
            _check_distribution(name, prior, start[name])
        elif not callable(prior):
            raise TypeError(
                f"priors[{name!r}] must be a torch distribution, or a function that returns the "
                f"log density of a value, got {prior!r}"
            )
    return dict(given)


def _check_distribution(name: str, prior: Distribution, value: Tensor) -> None:
    shape = prior.batch_shape + prior.event_shape
    if shape.numel() != 1 and shape != value.shape:
        raise ValueError(
            f"priors[{name!r}] has shape {tuple(shape)}, but the parameter has {tuple(value.shape)}"
        )
    lowest, highest = (
        (-math.inf, math.inf) if name in ("coefficients", "cutpoints") else (0, math.inf)
    )
    if name.startswith("correlation_"):
        lowest, highest = -1, 1
    support = getattr(prior.support, "base_constraint", prior.support)
    lower = torch.as_tensor(getattr(support, "lower_bound", -math.inf)).max()
    upper = torch.as_tensor(getattr(support, "upper_bound", math.inf)).min()
    if getattr(support, "is_discrete", False) or lower > lowest or upper < highest:
        raise ValueError(
            f"priors[{name!r}] must have a density on all of ({lowest}, {highest}), got {prior}. "
            "For a bounded parameter, write the model with Posterior and its constraints"
        )


def _width(pairs: Tensor) -> int:
    return math.isqrt(2 * pairs.shape[-1]) + 1


def _pairs(pairs: Tensor) -> Tensor:
    return torch.tril_indices(_width(pairs), _width(pairs), -1, device=pairs.device)
