"""Measure the rounding in a log density, so that it is not taken for jumps or for modes."""

import math

import torch
from torch import Tensor

from mlmc_torch.bayes.density.base import LogDensity
from mlmc_torch.bayes.model.batching.vectorise import FAILURES
from mlmc_torch.bayes.transforms.affine import Reference
from mlmc_torch.runtime.streams import Streams

# The sd of a log density's rounding beyond which it disturbs searches and accept steps.
TOLERABLE_NOISE = 0.05
_ROWS, _POINTS = 512, 8
_JITTER = 30
_SEGMENTS, _NODES, _STEP = 4, 7, 0.01
# The sd of a fourth difference of unit noise, times the median of a normal's absolute value.
_MEDIAN_DIFFERENCE = math.sqrt(70) * 0.6745


def rounding_noise(density: LogDensity, x: Tensor) -> float:
    """Return the sd of the rounding in one log density, among the typical points ``x``, ``(n, d)``.

    Terms that cancel, as those of large counts do, round far worse than the size of their sum
    suggests. It takes two or more points, and costs a few calls of `LogDensity.value`.
    """
    return _float32_error(density, x) or _roughness(density, x)


def _float32_error(density: LogDensity, x: Tensor) -> float:
    """Return the spread of the values about those in float64, or 0 if there is no telling."""
    if density.epsilon == torch.finfo(torch.float64).eps:
        return 0.0
    x = x[:: max(len(x) // _POINTS, 1)]
    try:
        errors = density.value(x) - density.in_float64().value(x)
    except FAILURES:
        return 0.0
    errors = errors[errors.isfinite()]
    return float(errors.std()) if len(errors) > 1 else 0.0


def _roughness(density: LogDensity, x: Tensor) -> float:
    """Return the noise in fourth differences, over steps so short that nothing else is left."""
    count = min(_SEGMENTS, len(x) - 1)
    shares = _STEP * torch.arange(_NODES).to(x)[:, None, None]
    values = density.value(torch.lerp(x[:count], x[-count:], shares).flatten(0, 1))
    differences = values.view(_NODES, count).diff(n=4, dim=0).abs()
    if not (seen := differences.isfinite()).any():
        return 0.0
    # Rounding so coarse that the value stands still shows in no difference.
    size = float(values[values.isfinite()].abs().median())
    floor = density.epsilon * size / math.sqrt(12 * density.rows)
    return max(float(differences[seen].median()) / _MEDIAN_DIFFERENCE, floor)


def precise_enough(density: LogDensity, x: Tensor) -> LogDensity:
    """Return ``density``, or the same in float64 if it is too noisy among the points ``x``.

    Its points and gradients keep their type either way.
    """
    if density.epsilon == torch.finfo(torch.float64).eps:
        return density
    # The same rows every time, and none of the caller's random numbers.
    part = density.subset(_ROWS, Streams(0).generator(x.device))
    # Scaling a subset up magnifies its rounding beyond that of all the rows.
    noise = _float32_error(part, x) * math.sqrt(density.scale / part.scale)
    return density.in_float64() if noise > TOLERABLE_NOISE else density


def typical_points(reference: Reference) -> Tensor:
    """Return a few fixed points, about a standard deviation from the mean.

    They are also many roundings apart, since noise can make a search report a spike.
    """
    mean = reference.mean
    angles = torch.arange(1, 2 * _POINTS * len(mean) + 1, dtype=torch.float64, device=mean.device)
    z, jitter = math.sqrt(2) * angles.square().sin().view(2, _POINTS, -1).to(mean)
    return reference(z) + _JITTER * torch.finfo(mean.dtype).eps * mean * jitter
