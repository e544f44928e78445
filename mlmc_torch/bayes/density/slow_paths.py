"""Find the quickest way that works to batch and differentiate a user's model."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mlmc_torch.bayes.density.autograd import terms
from mlmc_torch.bayes.density.base import LogDensity, defined
from mlmc_torch.bayes.density.linear_predictor import regression_density
from mlmc_torch.bayes.model.batching.vectorise import (
    FAILURES,
    Batching,
    NotVectorisableError,
    derivative,
    first_line,
)
from mlmc_torch.bayes.model.spec import ModelSpec, no_likelihood
from mlmc_torch.runtime.deadline import time_limit

_TRIED_ROWS = 64
# With more parameters than this, a gradient by differences is too slow to be of use.
_MAX_DIFFERENCED = 64
# The step of a central difference in float64: this share of a coordinate's size, plus a floor.
_STEP, _LEAST_STEP = 1e-6, 1e-8


def user_density(model: ModelSpec) -> LogDensity:
    """Return the density of a user's model, with a note for each slower path that it needs."""
    if model.start.is_meta:
        return regression_density(model)
    with time_limit(None), warnings.catch_warnings():
        # torch warns of some of the very things that are being looked for.
        warnings.simplefilter("ignore")
        if _failure(_Probe.slopes, model) is None:
            return regression_density(model)
        likelihood = _route(replace(model, log_prior=lambda _: 0.0), "log_likelihood")
        prior = _route(replace(model, log_likelihood=no_likelihood), model.prior_name)
    notes = (*model.notes, *likelihood.notes, *prior.notes)
    model = replace(model, batching=(likelihood.batching, prior.batching), notes=notes)
    if likelihood.differentiable and prior.differentiable:
        return LogDensity(model)
    return DifferencedDensity(replace(model, in_float64=True))


class DifferencedDensity(LogDensity):
    """A density that torch cannot differentiate. Gradients are central differences in float64."""

    suits_kronecker = False

    @property
    def sweep_cost(self) -> float:
        return 2 * self.dimension * super().sweep_cost

    def gradient(self, x: Tensor) -> Tensor:
        axes = torch.eye(self.dimension, dtype=torch.float64, device=x.device)
        return _differences(self.value, x, axes).to(x.dtype)

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.value(x), self.gradient(x)

    def batch_gradient(self, x: Tensor, rows: Tensor, weights: Tensor) -> Tensor:
        raise NotVectorisableError(
            "a model that torch cannot differentiate cannot use minibatches; leave batch_size unset"
        )

    def curvature(self, point: Tensor, directions: Tensor) -> tuple[float, Tensor, Tensor]:
        raise NotImplementedError("the model has no derivatives")


def _differences(value: Callable[[Tensor], Tensor], x: Tensor, directions: Tensor) -> Tensor:
    """Return the slopes ``(n, k)`` at ``x``, ``(n, d)``, along unit ``directions``, ``(k, d)``."""
    x = x.double()
    steps = _STEP * (x @ directions.T).abs() + _LEAST_STEP
    offsets = steps[..., None] * directions
    points = torch.stack([x[:, None] + offsets, x[:, None] - offsets])
    ahead, behind = value(points.flatten(0, 2)).view(2, *steps.shape)
    return (ahead - behind) / (2 * steps)


@dataclass(frozen=True)
class _Route:
    """How one of the user's functions is evaluated, and what the user should know of it."""

    batching: Batching
    notes: tuple[str, ...] = ()
    differentiable: bool = True


@dataclass(frozen=True)
class _Probe:
    """A density on its first rows, at two points beside the start."""

    model: ModelSpec
    x: Tensor
    batch: tuple[Tensor, ...]

    @classmethod
    def of(cls, model: ModelSpec) -> "_Probe":
        start = model.start
        shifts = 1e-3 * torch.arange(1, 2 * len(start) + 1).to(start).sin().view(2, -1)
        rows = slice(_TRIED_ROWS if model.divisible else None)
        return cls(model, start + shifts, model.data.take(rows))

    def values(self, x: Tensor | None = None) -> Tensor:
        values, prior = terms(self.model, self.x if x is None else x, self.batch, True)
        return values.sum(1) + prior

    def slopes(self) -> Tensor:
        with torch.inference_mode(False), torch.enable_grad():
            x = self.x.clone().requires_grad_()
            return derivative(self.values(x).sum(), x)

    def true_slopes(self) -> None:
        """Fail if autograd misses a dependence, as it does on a value that has left torch."""
        found, size = self.slopes().double(), self.x.shape[1]
        if Batching.LOOP not in self.model.batching:
            # vmap lets no value leave.
            return
        wide = replace(self, model=replace(self.model, in_float64=True))
        directions = torch.eye(min(size, _MAX_DIFFERENCED), size).to(found)
        if size > _MAX_DIFFERENCED:
            waves = torch.arange(4 * size).to(found).square().sin().view(4, size)
            directions = waves / waves.norm(dim=1, keepdim=True)
        try:
            with torch.no_grad():
                true = _differences(lambda x: defined(wide.values(x)), self.x, directions)
        except FAILURES:
            return
        allowed = 1e-3 * true.abs() + 1e-4 * (true.abs().amax(1, keepdim=True) + 1)
        if ((found @ directions.T - true).abs() > allowed).all(0).any():
            raise RuntimeError(
                "a tensor is converted to a plain number, as by .item(), float() or the math module"
            )


def _failure(use: Callable[[_Probe], object], model: ModelSpec) -> Exception | None:
    """Return the error that ``use`` fails with, if any."""
    try:
        use(_Probe.of(model))
    except torch.OutOfMemoryError:
        raise
    except torch.linalg.LinAlgError:
        # That is a fault of the point, and not of the method.
        return None
    except FAILURES as error:
        return error
    return None


def _route(model: ModelSpec, name: str) -> _Route:
    """Try each way of batching one function: first with autograd, and then without."""

    if isinstance(error := _quickest(model, name, _Probe.true_slopes), _Route):
        return error
    cause = f"torch cannot differentiate {name} ({first_line(error)})"
    if len(model.start) > _MAX_DIFFERENCED:
        raise ValueError(
            f"{cause}, and {len(model.start)} parameters are too many for finite differences. "
            "Write that step with differentiable torch operations"
        ) from error
    with torch.no_grad():
        found = _quickest(replace(model, in_float64=True), name, _Probe.values)
    if not isinstance(found, _Route):
        raise ValueError(f"{cause}, nor evaluate it in float64: {first_line(found)}") from found
    note = f"{cause}, so gradients come from finite differences, which is slower"
    return _Route(found.batching, (note, *found.notes), differentiable=False)


def _quickest(model: ModelSpec, name: str, use: Callable[[_Probe], object]) -> _Route | Exception:
    """Return the first way of batching under which ``use`` works, or else the last error."""
    for how in (Batching.VMAP, Batching.REWRITTEN):
        if (error := _failure(use, replace(model, batching=(how, how)))) is None:
            return _Route(how)
    assert error is not None
    note = (
        f"{name} is called for one chain at a time, which is far slower, since torch cannot "
        f"vectorise it ({first_line(error)}). Use torch operations alone, and torch.where in "
        "place of `if`"
    )
    looped = replace(model, batching=(Batching.LOOP, Batching.LOOP))
    return _failure(use, looped) or _Route(Batching.LOOP, (note,))
