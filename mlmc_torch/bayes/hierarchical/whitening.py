"""The chains' coordinates u, in which the posterior is close to a standard normal.

The last entries of u give the scales θ through a `Warp`. The others are moved by a `Drift` that
depends on θ, and then give w through the `Conditional`. The whole map is triangular.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import softplus

from mlmc_torch.bayes.families import Family
from mlmc_torch.bayes.hierarchical.conditional import Conditional
from mlmc_torch.bayes.hierarchical.design import Design
from mlmc_torch.bayes.hierarchical.priors import Params, Priors, transform_of
from mlmc_torch.bayes.model.parameters import ParameterSpace
from mlmc_torch.runtime.layout import Layout, Tree

# In units of θ. A scale far from its fitted value has no further effect on the drift.
_REACH = 1.5
# bow(z) = √(BOW² + z²) − √(BOW² + 1) is a parabola near 0, and straight in the tails.
BOW = 3.0
_KNOTS, _SHARPNESS = (-2.0, -1.0, 0.0, 1.0, 2.0), 1.5


class Scales:
    """The map from θ, ``(n, size)``, to the scales by name. ``start`` holds one value of each.

    Cutpoints can all move together, as an intercept would. That shift is the last coefficient in
    w, and θ holds their gaps alone.
    """

    def __init__(self, start: Params, family: Family) -> None:
        self.family, self.transforms = family, {name: transform_of(name) for name in start}
        free = {name: f.inv(start[name].double()) for name, f in self.transforms.items()}
        self.shifted = "cutpoints" in start
        if self.shifted:
            free["cutpoints"] = free["cutpoints"][1:]
            # The best known cutpoints are held still.
            known = start["cutpoints"].double().sigmoid()
            self.anchor = known * (1 - known) / (known * (1 - known)).sum()
        self.shapes = {name: part.shape for name, part in free.items()}
        self.start = [value for part in free.values() for value in part.flatten().tolist()]

    def __call__(self, theta: Tensor) -> tuple[Params, Tensor]:
        """Return the scales, and the log determinant."""
        named, log_determinant, n = {}, theta.new_zeros(len(theta)), len(theta)
        parts = (
            theta.split([shape.numel() for shape in self.shapes.values()], 1) if self.shapes else ()
        )
        for (name, shape), part in zip(self.shapes.items(), parts, strict=True):
            free, transform = part.reshape(n, *shape), self.transforms[name]
            if name == "cutpoints":
                free = torch.cat([free.new_zeros(n, 1), free], 1)
            named[name] = transform(free)
            terms = transform.log_abs_det_jacobian(free, named[name])
            log_determinant = log_determinant + terms.reshape(n, -1).sum(1)
        if self.shifted:
            named["cutpoints"] = named["cutpoints"] - named["cutpoints"] @ self.anchor[:, None]
        return named, log_determinant

    def of_family(self, named: Params) -> list[Tensor]:
        """Return the family's parameters as it takes them, with chains last."""
        return [named[name].movedim(0, -1) for name in self.family.parameters]

    def with_coefficients(self, named: Params, coefficients: Tensor) -> Params:
        """Return all parameters but the effects, given w's coefficients ``(n, features)``."""
        if self.shifted:
            named = named | {"cutpoints": named["cutpoints"] - coefficients[:, -1:]}
            coefficients = coefficients[:, :-1]
        return {"coefficients": coefficients} | named if coefficients.shape[1] else named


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
        values: Each term's part of w, ``(size, n)``.
        scales: By name, in float64, with chains first.
        whiteners: Each term's `Factor.whitener`; ``None`` for the coefficients.
    """

    values: list[Tensor]
    scales: Params
    whiteners: list[Tensor | None]
    log_determinant: Tensor


@dataclass(frozen=True)
class Whitening:
    """The map from u, ``(n, d)``. Without a warp, the last entries of u are θ itself.

    ``precision`` is `Family.precision` at the scales for which the conditional was fitted.
    """

    design: Design
    scales: Scales
    conditional: Conditional
    precision: Tensor | None
    drift: Drift | None = None
    warp: Warp | None = None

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
        whiteners = [t.factor.whitener(named) if t.factor else None for t in self.design.terms]
        priors = [None if U is None else U.mT @ U for U in whiteners]
        ratio = self.design.family.precision(*self.scales.of_family(named))
        ratio = None if ratio is None or self.precision is None else ratio / self.precision
        values, log_determinant = self.conditional(z, priors, ratio)
        return Point(values, named, whiteners, sum(logs, log_determinant + log_jacobian))

    def like(self, like: Tensor) -> "Whitening":
        """Return the same map, computed in the type of ``like``."""
        conditional = Conditional(self.conditional.fit, self.conditional.mean, like)
        drift = self.drift and replace(self.drift, slopes=self.drift.slopes.to(like))
        return replace(self, conditional=conditional, drift=drift)

    def shared(self, point: Point) -> Params:
        """Return all parameters but the effects, with chains first."""
        coefficients = point.values[self.design.terms.index(self.design.coefficients)]
        return self.scales.with_coefficients(point.scales, coefficients.T.double())

    def log_prior(self, point: Point, priors: Priors) -> Tensor:
        """Return the log density of the prior in u, ``(n,)`` in float64."""
        total = point.log_determinant
        for name, value in self.shared(point).items():
            total = total + priors.log_density(name, value, batched=True)
        for term, values, U in zip(self.design.terms, point.values, point.whiteners, strict=True):
            if U is None:
                continue
            weights = U.permute(1, 2, 0)[:, :, None].to(values.dtype).contiguous()
            effects = values.view(term.width, term.groups, -1)
            white = weights * effects if term.width == 1 else (weights * effects).sum(1)
            squares = white.square().flatten(0, -2).sum(0, dtype=torch.float64)
            total = total + term.groups * U.diagonal(dim1=1, dim2=2).log().sum(1) - squares / 2
        return total


class WhitenedSpace(ParameterSpace):
    """The model's parameters, in the order of ``layout``, at the chains' coordinates."""

    def __init__(self, whitening: Whitening, layout: Layout) -> None:
        self.whitening, self.layout, self._transforms = whitening, layout, {}

    def constrain(self, x: Tensor) -> Tree:
        batch = x.shape[:-1]
        point = self.whitening(x.reshape(math.prod(batch), -1))
        named = self.whitening.shared(point)
        for term, values in zip(self.whitening.design.terms, point.values, strict=True):
            if term.factor:
                effects = values.view(term.width, term.groups, -1).permute(2, 1, 0)
                named[f"effects_{term.factor.name}"] = effects
        return {
            str(name): named[str(name)].to(x.dtype).reshape((*batch, *shape))
            for name, shape in self.layout.shapes.items()
        }
