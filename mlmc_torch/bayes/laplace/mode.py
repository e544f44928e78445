"""Find a posterior's mode and the Gaussian around it."""

import copy
import math
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from mlmc_torch.bayes.density.base import Expansion, LogDensity
from mlmc_torch.bayes.density.rounding import precise_enough, typical_points
from mlmc_torch.bayes.laplace.low_rank import balance, fit_low_rank
from mlmc_torch.bayes.laplace.mode_checks import (
    NoModeError,
    fit_widths,
    require_hill,
    require_resolution,
)
from mlmc_torch.bayes.transforms.affine import DenseReference, LowRankReference, Reference
from mlmc_torch.runtime.deadline import OutOfTimeError, check_deadline, time_limit

# Above this many parameters the reference is low rank plus diagonal.
MAX_DENSE = 2000
# Above this many, autograd's Hessians cost so much that L-BFGS does the climbing.
_CHEAP_HESSIAN = 128
_MAX_NEWTON_STEPS, _FEW_NEWTON_STEPS = 100, 6
_QUASI_NEWTON_STEPS, _CLIMB_STEPS = 25, 300
_RESCUE_CLIMBS = 3
_MAX_HALVINGS, _TRIALS = 40, 13
# Squared distances to the mode, in standard deviations.
_CLOSE, _EXHAUSTED = 1e-3, 1e-9
# A quasi-Newton step shorter than this all but surely ends close.
_LAST_STEP = 10 * _CLOSE
# The curvature counts as settled when the last step changed it by less than this factor.
_SETTLED = 1.5
# A Hessian keeps its digits in coordinates that whiten it to within this factor.
_ACCURATE = 100
_WARM_START_ROWS, _MOST_WARM_START_ROWS, _WARM_START_SHARE = 4096, 2**15, 16
# Below this many rows × parameters, checking the Gaussian's width costs next to nothing.
_CHEAP_PROBE = 2**18
# A step must gain this share of what its slope promises. One that falls short has overshot, perhaps
# onto a plateau where clamped probabilities show no way back.
_SUFFICIENT_RISE = 0.05
# However late it is, the search gets so many seconds, and so does each step towards a rough guess.
_GRACE_SECONDS = 0.5
_ROUGH_ROWS = 512


@dataclass(frozen=True)
class Mode:
    """A Gaussian at a local maximum.

    Attributes:
        reference: The Gaussian.
        value: The log density there.
        expansion: The derivatives in the reference's coordinates, if they are at hand.
        in_float64: Whether the density had to be computed in float64 for rounding not to matter.
        rough: Whether time ran out, so that this is only the best point and widths found by then.
    """

    reference: Reference
    value: float
    expansion: Expansion | None = None
    in_float64: bool = False
    rough: bool = False

    @property
    def point(self) -> Tensor:
        """The maximum itself. The reference may sit a last small Newton step short of it."""
        if self.expansion is None:
            return self.reference.mean
        return self.reference(self.expansion.gradient.to(self.reference.mean))


@dataclass
class _Progress:
    """The best that a search has so far. Its Gaussian has unit widths until they are ``known``."""

    reference: Reference
    known: bool = False

    def reach(self, point: Tensor) -> None:
        """Move the Gaussian to a better point."""
        self.reference = copy.copy(self.reference)
        self.reference.mean = point

    def fit(self, reference: Reference) -> None:
        """Take a Gaussian whose widths were measured."""
        self.reference, self.known = reference, True


def find_mode(density: LogDensity, start: Tensor, generator: Generator) -> Mode:
    """Return the mode that a climb from ``start`` leads to, or a rough one if time runs out."""
    best, started = _Progress(LowRankReference.unit(start)), time.monotonic()
    with suppress(OutOfTimeError):
        return _precise_mode(density, start, generator, best)
    with time_limit(started + _GRACE_SECONDS - time.monotonic()), suppress(OutOfTimeError):
        check_deadline()
        return _precise_mode(density, best.reference.mean, generator, best)
    if not best.known:
        # Not even one Hessian was finished. Gradients get somewhere sooner.
        with time_limit(_GRACE_SECONDS), suppress(OutOfTimeError):
            _climb(density, best.reference, best)
        with time_limit(_GRACE_SECONDS), suppress(OutOfTimeError):
            part, unit = density.subset(_ROUGH_ROWS, generator), best.reference
            assert isinstance(unit, LowRankReference)
            best.fit(balance(part, unit, generator))
    return Mode(best.reference, math.nan, rough=True)


def _precise_mode(
    density: LogDensity, start: Tensor, generator: Generator, best: _Progress
) -> Mode:
    """Search in the density's own type, and again in float64 if rounding may have misled that."""
    if density.concave:
        return nearest_mode(density, start, generator, best)
    try:
        mode = nearest_mode(density, start, generator, best)
    except ValueError:
        nearby = LowRankReference.unit(best.reference.mean, torch.full_like(start, 0.1))
        if (wide := precise_enough(density, typical_points(nearby))) is density:
            raise
    else:
        if (wide := precise_enough(density, typical_points(mode.reference))) is density:
            return mode
        start = mode.reference.mean
    return replace(nearest_mode(wide, start, generator, best), in_float64=True)


def nearest_mode(
    density: LogDensity, start: Tensor, generator: Generator, best: _Progress | None = None
) -> Mode:
    """Climb from ``start`` by Newton's method, on a subset of the rows first if there are many."""
    best = best or _Progress(LowRankReference.unit(start))
    if len(start) > MAX_DENSE:
        return _low_rank_mode(density, start, generator, best)
    steps = _MAX_NEWTON_STEPS
    if len(start) > _CHEAP_HESSIAN and not density.concave:
        start, steps = _climb(density, LowRankReference.unit(start), best), _FEW_NEWTON_STEPS
    reference = DenseReference(start, torch.eye(len(start), device=start.device))
    part = density.subset(_warm_start_rows(density), generator)
    if part is not density:
        warm, _, settled = _newton(part, reference, steps, best, roughly=True)
        if settled:
            reference = _quasi_newton(density, warm) or reference
    reference, expansion, settled = _newton(density, reference, steps, best)
    if not settled:
        return _rescue(density, reference, expansion, best)
    require_resolution(reference, settled=True)
    mode = Mode(reference, expansion.value, expansion)
    if density.sweep_rows * len(start) > _CHEAP_PROBE:
        return mode
    fitted = fit_widths(density, reference, slack=3.0)
    return mode if fitted is reference else Mode(fitted, expansion.value)


def _warm_start_rows(density: LogDensity) -> int:
    """Built-in models seek out their rare categories. Others must meet them by chance."""
    is_small = density.concave
    share = 0 if is_small else min(density.rows // _WARM_START_SHARE, _MOST_WARM_START_ROWS)
    return max(_WARM_START_ROWS, 20 * density.dimension, share)


def _low_rank_mode(
    density: LogDensity, start: Tensor, generator: Generator, best: _Progress
) -> Mode:
    reference, finished = LowRankReference.unit(start), False
    # The second climb is preconditioned by the curvature that the first one found.
    for _ in range(2):
        for fitted in fit_low_rank(density, _climb(density, reference, best), generator):
            reference = fitted
            if not finished:
                best.fit(reference)
        finished = True
    best.fit(reference)
    return Mode(reference, float(density.value(reference.mean[None])))


def _newton(
    density: LogDensity,
    reference: DenseReference,
    steps: int,
    best: _Progress,
    roughly: bool = False,
) -> tuple[DenseReference, Expansion, bool]:
    """Return the last Gaussian, the derivatives there, and whether both have settled.

    ``roughly`` stops within a subset's own sampling noise. Going on would fit that noise, and
    throw the coefficients of rare categories far out.
    """
    reference, expansion = _first_expansion(density, reference)
    for _ in range(steps):
        check_deadline()
        stretch, curvatures, change = _whitening(expansion.hessian, reference.mean.dtype)
        best.fit(reference := reference.moved(stretch=stretch))
        step = expansion.gradient @ stretch
        expansion = replace(
            expansion, gradient=step, hessian=stretch.T @ expansion.hessian @ stretch
        )
        distance, upward = float(step @ step), float(curvatures[0]) < -1e-3
        steady = change < (_ACCURATE if density.concave else _SETTLED) and not upward
        if roughly and not upward and distance < density.scale * len(step) / 2:
            return reference.moved(step), expansion, True
        if distance < _CLOSE and steady:
            return reference, expansion, True
        if distance < _CLOSE and upward:
            # Only the negative curvature shows the way off a saddle.
            step = step + torch.eye(len(step)).to(step)[0]
        elif distance < _EXHAUSTED and change < _ACCURATE:
            break
        if (climbed := _line_search(density, reference, expansion, step)) is None:
            return reference, expansion, steady and distance < 1
        reference, expansion = climbed
        best.reach(reference.mean)
    return reference, expansion, False


def approach(density: LogDensity, start: Tensor, least_gain: float) -> DenseReference | None:
    """Take Newton steps while each raises the log density by ``least_gain``. None if none does."""
    reference, reached = DenseReference(start, torch.ones_like(start).diag()), None
    with suppress(ValueError, torch.linalg.LinAlgError):
        reference, expansion = _first_expansion(density, reference)
        for _ in range(_MAX_NEWTON_STEPS):
            check_deadline()
            stretch = _whitening(expansion.hessian, start.dtype)[0]
            step, reached = (
                expansion.gradient @ stretch,
                reached and reference.moved(stretch=stretch),
            )
            if not (distance := float(step @ step)) > least_gain:
                break
            # Differences of a huge gradient need a width in proportion, or they are all rounding.
            width = max(math.sqrt(distance) / 10, 1.0)
            reference, here = (
                reference.moved(stretch=width * stretch),
                replace(expansion, gradient=width * step),
            )
            climbed = _line_search(density, reference, here, step / width)
            if climbed is None or climbed[1].value < expansion.value + least_gain:
                break
            reached = reference = climbed[0]
            expansion = climbed[1]
    return reached


def _quasi_newton(density: LogDensity, reference: DenseReference) -> DenseReference | None:
    """Approach the mode by BFGS from a subset's curvature, since a Hessian costs many gradients.

    Return ``None`` if the other rows rule out the subset's mode.
    """

    def look(z: Tensor) -> tuple[float, Tensor]:
        """A concave density needs no heights."""
        check_deadline()
        x = reference(z[None].to(reference.mean))
        value, slope = (
            (0, density.gradient(x)) if density.concave else density.value_and_gradient(x)
        )
        return float(value), reference.pull(slope)[0].double()

    z = torch.zeros_like(reference.mean, dtype=torch.float64)
    (first, slope), inverse = look(z), torch.diag(z + 1)
    height = first
    for _ in range(_QUASI_NEWTON_STEPS):
        step = inverse @ slope
        if not (rise := float(step @ slope)) > _LAST_STEP:
            z = z + step
            if rise >= 0 and height >= first > -math.inf:
                return reference.moved(z)
            break
        new_height, new_slope = look(z + step)
        turn = slope - new_slope
        if not (bend := float(turn @ step)) > 0:
            break
        mix = torch.diag(torch.ones_like(z)) - step.outer(turn) / bend
        inverse = mix @ inverse @ mix.T + step.outer(step) / bend
        # By the trapezoid rule, a step that bends more than this ends lower than it began.
        if bend < 2 * rise:
            z, height, slope = z + step, new_height, new_slope
    moved = reference.moved(z)
    heights = density.value(torch.stack([reference.mean, moved.mean]))
    if not heights.isfinite().any():
        return None
    return moved if heights[1] > heights[0] else reference


def _first_expansion(
    density: LogDensity, reference: DenseReference
) -> tuple[DenseReference, Expansion]:
    """Expand at the start, or just beside it if the start is a singular point such as ‖0‖."""
    nudge = 1e-3 * torch.arange(1, density.dimension + 1).to(reference.mean).sin()
    for candidate in (reference, reference.moved(nudge)):
        if _is_finite(expansion := density.expand(candidate)):
            return candidate, expansion
    raise ValueError(
        "the gradient or the curvature of the log density is not finite at the start. Choose "
        "another init, rescale very large data, and prefer stable functions such as logsigmoid; "
        "torch.where passes NaN gradients on from the branch that it does not select"
    )


def _is_finite(expansion: Expansion) -> bool:
    return math.isfinite(
        expansion.value + float(expansion.gradient.sum() + expansion.hessian.sum())
    )


def _whitening(hessian: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor, float]:
    """Return S with ``Sᵀ |hessian| S = I``, the signed curvatures, and how much S stretches."""
    diagonal = hessian.diagonal().abs()
    scales = torch.where(diagonal > 0, diagonal, 1).rsqrt()
    curvatures, axes = torch.linalg.eigh(-hessian * scales * scales[:, None])
    floor = 10 * torch.finfo(dtype).eps * float(curvatures.abs().max())
    sizes = curvatures.abs().clamp_min(floor or 1.0)
    factors = torch.cat([scales**2, sizes]).log().abs()
    change = math.exp(min(float(factors.max()), 700)) if diagonal.all() else math.inf
    return scales[:, None] * axes * sizes.rsqrt(), curvatures, change


def _line_search(
    density: LogDensity, reference: DenseReference, here: Expansion, step: Tensor
) -> tuple[DenseReference, Expansion] | None:
    """Take the longest of step, step / 2, ... that rises enough."""
    value, slope = here.value, float(here.gradient @ step)
    rounding = 4 * torch.finfo(reference.mean.dtype).eps * abs(value) / math.sqrt(density.rows)
    # On few rows, several shorter steps are looked at for the price of one.
    stride = _TRIALS if density.sweep_rows * len(step) <= _CHEAP_PROBE else 1
    heights: list[float] = []
    for halvings in range(_MAX_HALVINGS):
        check_deadline()
        trial = reference.moved(step / 2**halvings)
        least = value + max(_SUFFICIENT_RISE * slope / 2**halvings - 1, 0)
        if halvings and not heights:
            means = [reference.moved(step / 2 ** (halvings + k)).mean for k in range(stride)]
            heights = density.value(torch.stack(means)).tolist()
        # The full step nearly always succeeds, so it is expanded without a separate look.
        if halvings and not heights.pop(0) > least:
            continue
        try:
            expansion = density.expand(trial)
        except torch.linalg.LinAlgError:
            continue
        if _is_finite(expansion) and expansion.value >= least - rounding:
            return trial, expansion
    return None


def _rescue(
    density: LogDensity, reference: DenseReference, expansion: Expansion, best: _Progress
) -> Mode:
    """Tell a mode with a kink or a flat top from no mode at all, and fit a Gaussian to it."""
    require_resolution(reference, settled=False)
    # A density that rises for ever does so along the Newton step, seldom along an axis.
    heading = reference.push(expansion.gradient.to(reference.mean))
    reference, value = fit_widths(density, reference), expansion.value
    for _ in range(_RESCUE_CLIMBS):
        peak = _climb(density, reference, best)
        reference = fit_widths(density, DenseReference(peak, reference.scale))
        before, value = value, float(density.value(peak[None]))
        # A large network's long, shallow valleys are never climbed to their end.
        if value < before + 1 or density.dimension > _CHEAP_HESSIAN:
            require_resolution(reference, settled=False)
            require_hill(density, reference, heading)
            return Mode(reference, value)
    raise NoModeError("the log density was still rising when the search ended")


def _climb(density: LogDensity, reference: Reference, best: _Progress) -> Tensor:
    """Return the highest point that L-BFGS finds from the reference's mean."""
    from scipy.optimize import minimize

    mean, highest = reference.mean, -math.inf

    def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal highest
        check_deadline()
        x = reference(torch.tensor(z[None]).to(mean))
        height, slope = density.value_and_gradient(x)
        value, slope = float(height), reference.pull(slope)[0]
        if not (math.isfinite(value) and slope.isfinite().all()):
            return 1e30, np.zeros_like(z)
        if value > highest:
            highest = value
            best.reach(x[0])
        return -value, -slope.double().cpu().numpy()

    options: Any = {"maxiter": _CLIMB_STEPS, "ftol": 0.0, "gtol": 1e-3}
    found = minimize(objective, np.zeros(len(mean)), jac=True, method="L-BFGS-B", options=options)
    return reference(torch.tensor(found.x[None]).to(mean))[0]
