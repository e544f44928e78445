"""Newton's method, in coordinates that each step whitens afresh."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mlmc_torch.bayes.density.base import Expansion, LogDensity
from mlmc_torch.bayes.transforms.affine import DenseReference
from mlmc_torch.runtime.deadline import check_deadline

MAX_STEPS, _MAX_HALVINGS = 100, 40
# Below this many rows × parameters, so many points are evaluated in about the time of one.
CHEAP_PROBE, _TRIALS = 2**18, 13
# A squared distance to the mode, in standard deviations.
CLOSE = 1e-3
# The curvature counts as settled when the last step changed it by less than this factor.
_SETTLED = 1.5
# A Hessian keeps its digits in coordinates that whiten it to within this factor.
_ACCURATE = 100
# A step must gain this share of what its slope promises. One that falls short has overshot, perhaps
# onto a plateau where clamped probabilities show no way back.
_SUFFICIENT_RISE = 0.05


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
        if distance < CLOSE and steady:
            return Summit(reference, expansion, True)
        if distance < CLOSE and upward:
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
