"""The coordinates of a regression: from the chains' u to w and the family's parameters."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from mlmc_torch.bayes.transforms.coordinates import Coordinates
from mlmc_torch.regression.design.sparse import mirrored
from mlmc_torch.regression.likelihood import Slopes

Kernels: TypeAlias = Callable[[Tensor, list[Tensor]], Slopes]
Normaliser: TypeAlias = Callable[[list[Tensor]], Tensor | float]


class Evaluated(NamedTuple):
    """The log prior in u, ``(n,)`` in float64, and what the likelihood takes."""

    log_prior: Tensor
    w: Tensor
    params: list[Tensor]


class RegressionCoordinates(Coordinates):
    """Coordinates that also give the prior, and hand w to the likelihood in the form it takes.

    Attributes:
        cost: That of the map for each parameter, in minibatch rows.
    """

    cost = 0.0

    @property
    def repays_tape(self) -> bool:
        """Whether `pull` makes many calls, and will be called often."""
        return False

    @abstractmethod
    def evaluate(self, u: Tensor) -> Evaluated:
        """Map the points ``(n, d)``."""

    @abstractmethod
    def in_float64(self) -> "RegressionCoordinates":
        """Return the same map, which gives w in float64."""

    @abstractmethod
    def pull(
        self, u: Tensor, kernels: Kernels, normaliser: Normaliser, with_value: bool
    ) -> tuple[Tensor, Tensor]:
        """Return the log density, if wanted, and its gradient, given those of the ``kernels``."""


@dataclass(frozen=True)
class Plain(RegressionCoordinates):
    """u holds the coefficients, which have a normal prior, and then the log of any noise's sd.

    Attributes:
        shape: The coefficients', ``(features, outputs)``.
        precision: Their prior's, flattened.
        noise_prior: The log prior of a batch of sds, if the model has such a parameter.
        is_mirrored: Whether the model's coefficients are those of u, `mirrored`.
        is_wide: Whether w is in float64, whatever u is in.
    """

    shape: tuple[int, int]
    precision: Tensor
    noise_prior: Callable[[Tensor], Tensor] | None
    is_mirrored: bool
    is_wide: bool

    def forward(self, u: Tensor) -> tuple[Tensor, Tensor]:
        return self.inverse(u), u.new_zeros(u.shape[:-1])

    def inverse(self, x: Tensor) -> Tensor:
        return mirrored(x.unflatten(-1, self.shape), -1).flatten(-2) if self.is_mirrored else x

    def in_float64(self) -> "Plain":
        return replace(self, is_wide=True)

    def evaluate(self, u: Tensor) -> Evaluated:
        if self.noise_prior is None:
            return Evaluated(self._log_prior(u), self._unknowns(u), [])
        beta, scale = u[:, :-1], (log_scale := u[:, -1].double()).exp()
        total = self._log_prior(beta) + self.noise_prior(scale) + log_scale
        return Evaluated(total, self._unknowns(beta), [scale])

    def pull(
        self, u: Tensor, kernels: Kernels, normaliser: Normaliser, with_value: bool
    ) -> tuple[Tensor, Tensor]:
        if self.noise_prior is None:
            return self._pull_coefficients(u, kernels(self._unknowns(u), []), with_value)
        with torch.enable_grad():
            scale = (log_scale := u[:, -1].detach().double().requires_grad_()).exp()
            rest = self.noise_prior(scale) + normaliser([scale]) + log_scale
            (last,) = torch.autograd.grad(rest.sum(), log_scale)
        found = kernels(self._unknowns(beta := u[:, :-1]), [scale := scale.detach()])
        value, slope = self._pull_coefficients(beta, found, with_value)
        last = last.addcmul_(found.params[0], scale).to(u.dtype)
        return value + rest.detach(), torch.column_stack([slope, last])

    def _pull_coefficients(
        self, beta: Tensor, found: Slopes, with_value: bool
    ) -> tuple[Tensor, Tensor]:
        slope = found.w.flatten(0, 1).T.to(beta.dtype).contiguous()
        slope.addcmul_(beta, self.precision.to(beta.dtype), value=-1)
        return found.value + self._log_prior(beta) if with_value else found.value, slope

    def _unknowns(self, beta: Tensor) -> Tensor:
        return (beta.double() if self.is_wide else beta).T.contiguous().view(*self.shape, -1)

    def _log_prior(self, beta: Tensor) -> Tensor:
        beta = beta.double() if self.is_wide else beta
        return -0.5 * (self.precision * beta * beta).sum(1, dtype=torch.float64)
