"""The chains' coordinates u, in which the posterior is close to a standard normal.

The last entries of u give the scales θ through a `Warp`. The others are moved by a `Drift` that
depends on θ, and then give w through the `Conditional`. The whole map is triangular.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from mlmc_torch.regression.coordinates import Evaluated, Kernels, Normaliser, RegressionCoordinates
from mlmc_torch.regression.design.grouped import GroupedDesign
from mlmc_torch.regression.factorise.conditional import Conditional
from mlmc_torch.regression.factorise.scales import Scales
from mlmc_torch.regression.matrices import to_host
from mlmc_torch.regression.model import Regression
from mlmc_torch.regression.parameters import Params

# In units of θ. A scale far from its fitted value has no further effect on the drift.
_REACH = 1.5
# bow(z) = √(BOW² + z²) − √(BOW² + 1) is a parabola near 0, and straight in the tails.
BOW = 3.0
_KNOTS, _SHARPNESS = (-2.0, -1.0, 0.0, 1.0, 2.0), 1.5


@dataclass(frozen=True)
class Warp:
    """θ = centre + Σ weights × `bends`(v), with v = u ``mixing``. The weights are not negative."""

    centre: Tensor
    mixing: Tensor
    weights: Tensor

    def __call__(self, u: Tensor) -> tuple[Tensor, Tensor]:
        values, slopes = bends(u @ self.mixing)
        theta = self.centre + (values * self.weights).sum(-1)
        return theta, (slopes * self.weights).sum(-1).log().sum(-1)


def bends(v: Tensor) -> tuple[Tensor, Tensor]:
    """Return increasing functions of ``v`` on a new last axis, and their slopes.

    The first is v itself. The last two grow as a square, which makes an exponential tail normal.
    """
    v = v[..., None]
    x = _SHARPNESS * (v - v.new_tensor(_KNOTS))
    up, rise = softplus(x) / _SHARPNESS, x.sigmoid()
    down, fall = x / _SHARPNESS - up, 1 - rise
    left, right = down[..., 1:2], up[..., -2:-1]
    values = [v, up, down, -left.square() / 2, right.square() / 2]
    slopes = [torch.ones_like(v), rise, fall, -left * fall[..., 1:2], right * rise[..., -2:-1]]
    return torch.cat(values, -1), torch.cat(slopes, -1)


@dataclass(frozen=True)
class Drift:
    """z′ = shift + exp(width) (z + tanh(skew) bow(z)), for each entry of z.

    It takes up what the conditional leaves out: how one term's scale acts on the other terms, and
    a likelihood that is not Gaussian. The shift, width and skew are linear in the `features` of
    θ − ``centre``. Their ``slopes`` are ``(3, size of w, 1 + size of θ)``, or 2 with no skew.
    """

    centre: Tensor
    slopes: Tensor

    def __call__(self, z: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        f = torch.cat([theta.new_ones(len(theta), 1), features(theta - self.centre)], 1)
        log_determinant = f @ self.slopes[1].sum(0, dtype=f.dtype)
        shift, width, *skew = (part @ f.T.to(z.dtype) for part in self.slopes)
        if skew:
            skew, radius = 2 * (2 * skew[0]).sigmoid() - 1, (z * z + BOW**2).sqrt()
            log_determinant = log_determinant + (1 + skew * z / radius).log().sum(0, dtype=f.dtype)
            z = z.addcmul(skew, radius - math.sqrt(BOW**2 + 1))
        return shift.addcmul(z, width.exp()), log_determinant


def features(change: Tensor) -> Tensor:
    """Return a change in θ, limited smoothly."""
    return _REACH * (change / _REACH).tanh()


@dataclass(frozen=True)
class Point:
    """A batch of parameter values.

    Attributes:
        values: Each slot's part of w, ``(size, n)``.
        theta: ``(n, size)``, in float64.
        scales: The same by name.
        whiteners: Each slot's `Term.whitener`.
        log_determinant: That of the map onto w and θ, up to a constant.
        log_jacobian: That of the map from θ onto the scales.
    """

    values: list[Tensor]
    theta: Tensor
    scales: Params
    whiteners: list[Tensor | None]
    log_determinant: Tensor
    log_jacobian: Tensor


@dataclass(frozen=True)
class Whitening(RegressionCoordinates):
    """The map from u, ``(n, d)``. Without a warp, the last entries of u are θ itself.

    ``precision`` is `Family.precision` at the scales for which the conditional was fitted.
    """

    regression: Regression
    design: GroupedDesign
    scales: Scales
    conditional: Conditional
    precision: Tensor | float
    drift: Drift | None = None
    warp: Warp | None = None
    cost = 1.5

    @property
    def repays_tape(self) -> bool:
        """Without a warp the map is still being fitted, and changes too soon."""
        return self.warp is not None

    def __call__(self, u: Tensor) -> Point:
        z, theta = u.split([self.design.size, len(self.scales.start)], 1)
        z, theta, logs = z.T.to(self.conditional.dtype).contiguous(), theta.double(), []
        if self.warp:
            theta, log_determinant = self.warp(theta)
            logs.append(log_determinant)
        if self.drift:
            z, log_determinant = self.drift(z, theta)
            logs.append(log_determinant)
        named, log_jacobian = self.scales(theta)
        whiteners = [slot.term.whitener(named) for slot in self.design.slots]
        priors = [None if U is None else U.mT @ U for U in whiteners]
        ratio = self.regression.family.precision(*self.regression.of_family(named)) / self.precision
        values, volume = self.conditional(z, priors, ratio if isinstance(ratio, Tensor) else None)
        return Point(values, theta, named, whiteners, sum(logs, volume), log_jacobian)

    def forward(self, u: Tensor) -> tuple[Tensor, Tensor]:
        point = self(u.reshape(-1, u.shape[-1]))
        named, n = self._shared(point), len(point.theta)
        free = dict(zip(point.scales, self.scales.split(point.theta), strict=True))
        if name := self.scales.shifted:
            free[name] = torch.cat([named[name][:, :1], free[name]], 1)
        for slot, values in zip(self.design.slots, point.values, strict=True):
            if slot is not self.design.coefficients:
                free[slot.term.effects.name] = slot.term.arranged(
                    self._by_output(values).permute(2, 0, 1)
                )
        parts = [
            (named | free)[name].to(u.dtype).reshape(n, -1) for name in self.regression.parameters
        ]
        log_determinant = point.log_determinant + self._log_volume
        return torch.cat(parts, 1).view(u.shape), log_determinant.view(u.shape[:-1]).to(u.dtype)

    def inverse(self, x: Tensor) -> Tensor:
        raise NotImplementedError("chains start in a whitening's coordinates, and never enter them")

    def in_float64(self) -> "Whitening":
        like = self.conditional.root.double()
        conditional = Conditional(self.conditional.fit, self.conditional.mean, like)
        drift = self.drift and replace(self.drift, slopes=self.drift.slopes.to(like))
        return replace(self, conditional=conditional, drift=drift)

    def evaluate(self, u: Tensor) -> Evaluated:
        point = self(u)
        params = self.regression.of_family(point.scales)
        total = point.log_determinant + point.log_jacobian
        for name, value in self._shared(point).items():
            total = total + self.regression.log_prior_of(name, value)
        for slot, values, U in zip(self.design.slots, point.values, point.whiteners, strict=True):
            if U is not None:
                total = total + _log_normal(values.view(slot.width, slot.groups, -1), U)
        w = torch.cat([self._by_output(values).transpose(0, 1) for values in point.values])
        return Evaluated(total, w, params)

    def pull(
        self, u: Tensor, kernels: Kernels, normaliser: Normaliser, with_value: bool
    ) -> tuple[Tensor, Tensor]:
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

    def _shared(self, point: Point) -> Params:
        coefficients = point.values[self.design.slots.index(self.design.coefficients)]
        return with_coefficients(
            self.regression, self.scales, point.scales, coefficients.T.double()
        )

    def _by_output(self, values: Tensor) -> Tensor:
        return values.unflatten(0, (self.design.outputs, len(values) // self.design.outputs))

    @cached_property
    def _log_volume(self) -> float:
        mixing = np.linalg.slogdet(to_host(self.warp.mixing))[1] if self.warp else 0.0
        return self.conditional.log_volume + float(mixing)


def with_coefficients(
    regression: Regression, scales: Scales, named: Params, values: Tensor
) -> Params:
    """Return all parameters but the terms' effects, given w's coefficients ``(n, size)``."""
    if scales.shifted:
        named = named | {scales.shifted: named[scales.shifted] - values[:, -1:]}
        values = values[:, :-1]
    term = regression.coefficients
    return {term.effects.name: term.arranged(values)} | named if term.groups else named


def _log_normal(effects: Tensor, U: Tensor) -> Tensor:
    """Return the log density of ``(width, groups, n)``, whose blocks U ``(n, ...)`` makes white."""
    weights = U.permute(1, 2, 0)[:, :, None].to(effects.dtype).contiguous()
    white = weights * effects if len(effects) == 1 else (weights * effects).sum(1)
    squares = white.square().flatten(0, -2).sum(0, dtype=torch.float64)
    return effects.shape[1] * U.diagonal(dim1=1, dim2=2).log().sum(1) - squares / 2
