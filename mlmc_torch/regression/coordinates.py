"""The coordinates of a regression: from the chains' u to w and the family's parameters."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from mlmc_torch.bayes.transforms.nonlinear import Coordinates
from mlmc_torch.regression.design.sparse import mirrored
from mlmc_torch.regression.likelihood import Slopes
from mlmc_torch.regression.model import Regression
from mlmc_torch.regression.parameters import Link, Params

Kernels: TypeAlias = Callable[[Tensor, list[Tensor]], Slopes]
Normaliser: TypeAlias = Callable[[list[Tensor]], Tensor | float]


class Scales:
    """The map from θ, ``(n, size)``, to `Regression.scales` by name. ``start`` has one value.

    Cutpoints can all move together, as an intercept would. That shift is one more coefficient at
    the end of w, and θ holds their gaps alone.
    """

    def __init__(self, regression: Regression, start: Params) -> None:
        self.parameters = regression.scales
        free = {x.name: x.link.transform.inv(start[x.name].double()) for x in self.parameters}
        self.shifted = next((x.name for x in self.parameters if x.link is Link.CUTPOINTS), None)
        if self.shifted:
            free[self.shifted] = free[self.shifted][1:]
            # The best known cutpoints are held still.
            known = start[self.shifted].double().sigmoid()
            self.anchor = known * (1 - known) / (known * (1 - known)).sum()
        self.shapes = [part.shape for part in free.values()]
        self.start = [value for part in free.values() for value in part.flatten().tolist()]

    def __call__(self, theta: Tensor) -> tuple[Params, Tensor]:
        """Return the scales, and the log determinant."""
        named, log_determinant, n = {}, theta.new_zeros(len(theta)), len(theta)
        for own, shape, part in zip(self.parameters, self.shapes, self.split(theta), strict=True):
            free, transform = part.reshape(n, *shape), own.link.transform
            if own.name == self.shifted:
                free = torch.cat([free.new_zeros(n, 1), free], 1)
            named[own.name] = transform(free)
            terms = transform.log_abs_det_jacobian(free, named[own.name])
            log_determinant = log_determinant + terms.reshape(n, -1).sum(1)
        if self.shifted:
            named[self.shifted] = named[self.shifted] - named[self.shifted] @ self.anchor[:, None]
        return named, log_determinant

    def split(self, theta: Tensor) -> tuple[Tensor, ...]:
        """Return each parameter's part of θ."""
        return theta.split([shape.numel() for shape in self.shapes], 1) if self.shapes else ()


class Evaluated(NamedTuple):
    """The log prior in u, ``(n,)`` in float64, and what the likelihood takes."""

    log_prior: Tensor
    w: Tensor
    params: list[Tensor]


class RegressionCoordinates(Coordinates):
    """Coordinates that also give the prior, and hand w to the likelihood in the form it takes.

    Attributes:
        is_linear: Whether there is nothing but w, which is linear in u and has a normal prior.
        cost: That of the map for each parameter, in minibatch rows.
    """

    is_linear = False
    cost = 0.0

    @property
    def repays_tape(self) -> bool:
        """Whether `pull` takes autograd, and will be called often."""
        return not self.is_linear

    @abstractmethod
    def evaluate(self, u: Tensor) -> Evaluated:
        """Map the points ``(n, d)``."""

    @abstractmethod
    def in_float64(self) -> "RegressionCoordinates":
        """Return the same map, which gives w in float64."""

    def pull(
        self, u: Tensor, kernels: Kernels, normaliser: Normaliser, with_value: bool
    ) -> tuple[Tensor, Tensor]:
        """Return the log density, if wanted, and its gradient, given those of the ``kernels``."""
        with torch.enable_grad():
            rest, w, params = self.evaluate(u := u.detach().requires_grad_())
            rest = rest + normaliser(params)
        with torch.no_grad():
            found = kernels(w.detach(), [x.detach() for x in params])
        # Given the slopes as grad_outputs, torch would import SymPy, which takes half a second.
        with torch.enable_grad():
            pairs = zip([w, *params], [found.w, *found.params], strict=True)
            total = sum(((x * slope).sum() for x, slope in pairs), rest.sum())
        return rest.detach() + found.value, torch.autograd.grad(total, u)[0]


@dataclass(frozen=True)
class Plain(RegressionCoordinates):
    """u holds the coefficients ``(features, outputs)``, which have a normal prior, and then θ.

    Attributes:
        precision: The prior's, for each coefficient.
        is_mirrored: Whether the model's coefficients are those of u, `mirrored`.
        is_wide: Whether w is in float64, whatever u is in.
    """

    regression: Regression
    scales: Scales
    precision: Tensor
    is_mirrored: bool
    is_wide: bool

    @property
    def is_linear(self) -> bool:  # type: ignore[override]
        return not self.scales.start

    def forward(self, u: Tensor) -> tuple[Tensor, Tensor]:
        return self.inverse(u), u.new_zeros(u.shape[:-1])

    def inverse(self, x: Tensor) -> Tensor:
        return mirrored(x.unflatten(-1, self._shape), -1).flatten(-2) if self.is_mirrored else x

    def in_float64(self) -> "Plain":
        return replace(self, is_wide=True)

    def evaluate(self, u: Tensor) -> Evaluated:
        if self.is_linear:
            return Evaluated(self._log_prior(u), self._unknowns(u), [])
        beta, theta = u.split([len(self.precision), len(self.scales.start)], 1)
        named, log_determinant = self.scales(theta.double())
        priors = (self.regression.log_prior_of(name, x) for name, x in named.items())
        total = sum(priors, self._log_prior(beta) + log_determinant)
        return Evaluated(total, self._unknowns(beta), self.regression.of_family(named))

    def pull(
        self, u: Tensor, kernels: Kernels, normaliser: Normaliser, with_value: bool
    ) -> tuple[Tensor, Tensor]:
        if not self.is_linear:
            return super().pull(u, kernels, normaliser, with_value)
        value, slope, _ = kernels(self._unknowns(u), [])
        slope = slope.flatten(0, 1).T.to(u.dtype).contiguous()
        slope.addcmul_(u, self.precision.to(u.dtype), value=-1)
        return value + self._log_prior(u) if with_value else value, slope

    def _unknowns(self, beta: Tensor) -> Tensor:
        return (beta.double() if self.is_wide else beta).T.contiguous().view(*self._shape, -1)

    def _log_prior(self, beta: Tensor) -> Tensor:
        beta = beta.double() if self.is_wide else beta
        return -0.5 * (self.precision * beta * beta).sum(1, dtype=torch.float64)

    @cached_property
    def _shape(self) -> tuple[int, int]:
        own = self.regression.coefficients
        return own.groups, math.prod(own.outputs)
