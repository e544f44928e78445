"""Climbs to a mode. Newton's method whitens its coordinates afresh in each step.

Quasi-Newton methods need gradients alone, where a Hessian costs too much or says too little.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mlmc_torch.bayes.density.base import Expansion, LogDensity
from mlmc_torch.bayes.transforms.affine import DenseReference, Reference
from mlmc_torch.runtime.deadline import check_deadline

MAX_STEPS, _MAX_HALVINGS = 100, 40
# Below this many rows × parameters, so many points are evaluated in about the time of one.
CHEAP_PROBE, _TRIALS = 2**18, 13
# A squared distance to the mode, in standard deviations.
_CLOSE = 1e-3
# The curvature counts as settled when the last step changed it by less than this factor.
_SETTLED = 1.5
# A Hessian keeps its digits in coordinates that whiten it to within this factor.
_ACCURATE = 100
# A step must gain this share of what its slope promises. One that falls short has overshot, perhaps
# onto a plateau where clamped probabilities show no way back.
_SUFFICIENT_RISE = 0.05
_QUASI_NEWTON_STEPS, _CLIMB_STEPS = 25, 300
# A quasi-Newton step shorter than this all but surely ends close.
_LAST_STEP = 10 * _CLOSE


class Summit(NamedTuple):
    """The last Gaussian of a search, the derivatives there, and whether both have settled."""

    reference: DenseReference
    expansion: Expansion
    is_settled: bool


def newton(
    density: LogDensity,
    reference: DenseReference,
    steps: int,
    report: Callable[[DenseReference], None],
    roughly: bool = False,
) -> Summit:
    """Climb from the reference's mean, and ``report`` each better Gaussian.

    ``roughly`` stops within a subset's own sampling noise. Going on would fit that noise, and
    throw the coefficients of rare categories far out.
    """
    reference, expansion = _first_expansion(density, reference)
    for _ in range(steps):
        check_deadline()
        stretch, curvatures, change = _whitening(expansion.hessian, reference.mean.dtype)
        report(reference := reference.moved(stretch=stretch))
        # In whitened coordinates, the gradient is the Newton step.
        step, hessian = expansion.gradient @ stretch, stretch.T @ expansion.hessian @ stretch
        expansion = replace(expansion, gradient=step, hessian=hessian)
        distance, upward = float(step @ step), float(curvatures[0]) < -1e-3
        steady = change < (_ACCURATE if density.concave else _SETTLED) and not upward
        if roughly and not upward and distance < density.scale * len(step) / 2:
            return Summit(reference.moved(step), expansion, True)
        if distance < _CLOSE and steady:
            return Summit(reference, expansion, True)
        if distance < _CLOSE and upward:
            # Only the negative curvature shows the way off a saddle.
            step = step + torch.eye(len(step)).to(step)[0]
        if (climbed := _line_search(density, reference, expansion, step)) is None:
            return Summit(reference, expansion, steady and distance < 1)
        reference, expansion = climbed
        report(reference)
    return Summit(reference, expansion, False)


def approach(density: LogDensity, start: Tensor, least_gain: float) -> DenseReference | None:
    """Take Newton steps while each raises the log density by ``least_gain``. None if none does."""
    reference, reached = DenseReference(start, torch.ones_like(start).diag()), None
    with suppress(ValueError, torch.linalg.LinAlgError):
        reference, expansion = _first_expansion(density, reference)
        for _ in range(MAX_STEPS):
            check_deadline()
            stretch = _whitening(expansion.hessian, start.dtype)[0]
            step = expansion.gradient @ stretch
            reached = reached and reference.moved(stretch=stretch)
            if not (distance := float(step @ step)) > least_gain:
                break
            # Differences of a huge gradient need a width in proportion, or they are all rounding.
            width = max(math.sqrt(distance) / 10, 1.0)
            reference = reference.moved(stretch=width * stretch)
            here = replace(expansion, gradient=width * step)
            climbed = _line_search(density, reference, here, step / width)
            if climbed is None or climbed[1].value < expansion.value + least_gain:
                break
            reached = reference = climbed[0]
            expansion = climbed[1]
    return reached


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
    for halvings, height in enumerate(_heights(density, reference, step)):
        least = value + max(_SUFFICIENT_RISE * slope / 2**halvings - 1, 0)
        if not height > least:
            continue
        trial = reference.moved(step / 2**halvings)
        with suppress(torch.linalg.LinAlgError):
            expansion = density.expand(trial)
            if _is_finite(expansion) and expansion.value >= least - rounding:
                return trial, expansion
    return None


def _heights(density: LogDensity, reference: DenseReference, step: Tensor) -> Iterator[float]:
    """Yield the log density after step, step / 2, ..., as far as it is asked for."""
    # The full step nearly always succeeds, so it is expanded without a separate look.
    yield math.inf
    stride = _TRIALS if density.sweep_rows * len(step) <= CHEAP_PROBE else 1
    for first in range(1, _MAX_HALVINGS, stride):
        check_deadline()
        points = [reference.moved(step / 2**k).mean for k in range(first, first + stride)]
        yield from density.value(torch.stack(points)).tolist()


def refine(density: LogDensity, reference: DenseReference) -> DenseReference | None:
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


def climb(density: LogDensity, reference: Reference, report: Callable[[Tensor], None]) -> Tensor:
    """Return the highest point that L-BFGS finds, and ``report`` each higher one on the way."""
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
            report(x[0])
        return -value, -slope.double().cpu().numpy()

    options: Any = {"maxiter": _CLIMB_STEPS, "ftol": 0.0, "gtol": 1e-3}
    found = minimize(objective, np.zeros(len(mean)), jac=True, method="L-BFGS-B", options=options)
    return reference(torch.tensor(found.x[None]).to(mean))[0]
