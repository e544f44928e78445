"""Choose between exact gradients and minibatches, and the batch size, by variance × cost."""

import math

import torch
from torch import Generator, Tensor

from mlmc_torch.bayes.density import Expansion, LogDensity
from mlmc_torch.bayes.gradients import (
    AnchoredGradient,
    ControlledGradient,
    ExactGradient,
    Gradient,
    MinibatchGradient,
    RowSampler,
)
from mlmc_torch.bayes.reference import DenseReference, LowRankReference, Reference
from mlmc_torch.bayes.vectorise import NotVectorisableError

# What a step costs besides its gradient, in minibatch rows.
STEP_OVERHEAD = 8.0
_SMALLEST_BATCH = 16
_TRIAL_BATCH = 64
# The most variance that one gradient's noise may have in any whitened direction.
_MAX_NOISE = 0.05
# A correction with less variance than this needs no more than its first samples.
_NEGLIGIBLE_SIGNAL = 3e-3
# Exact gradients converge faster over the levels, which is worth this factor in cost.
_EXACT_BONUS = 3.0


def choose_gradient(
    density: LogDensity,
    reference: Reference,
    expansion: Expansion | None,
    z: Tensor,
    batch_size: int | None,
    generator: Generator,
) -> Gradient:
    """Return the gradient estimate that makes corrections cheapest around the points ``z``."""
    exact = ExactGradient(density, reference)
    if batch_size is not None and batch_size < density.rows:
        _require_divisible(density)
        return _minibatch(density, reference, expansion, batch_size, generator)
    effort = (STEP_OVERHEAD + exact.cost) / _EXACT_BONUS
    if batch_size or not density.model.divisible or effort < STEP_OVERHEAD + _SMALLEST_BATCH:
        return exact

    gradient = _minibatch(density, reference, expansion, _TRIAL_BATCH, generator)
    try:
        first, second = (gradient(z, gradient.draw(len(z), generator)) + z for _ in range(2))
    except NotVectorisableError:
        # Masks and NumPy calls on the data work only while all chains see the same rows.
        return exact
    noise = _TRIAL_BATCH * largest_variance(first - second) / 2
    signal = max(float((first * second).mean(0).max()), _NEGLIGIBLE_SIGNAL)
    if not math.isfinite(noise + signal):
        return exact
    # (signal + noise / s) (overhead + s) is least at the first of these.
    best = max(math.sqrt(noise * STEP_OVERHEAD / signal), noise / _MAX_NOISE, _SMALLEST_BATCH)
    gradient.batch_size = size = 8 * math.ceil(best / 8)
    return gradient if (1 + noise / size / signal) * (STEP_OVERHEAD + size) < effort else exact


def plain_gradient(density: LogDensity, mode: Tensor, batch_size: int | None) -> Gradient:
    """Return the paper's gradient, in coordinates that only put the mode at the origin."""
    shift = LowRankReference.unit(mode)
    if batch_size is None:
        return ExactGradient(density, shift)
    _require_divisible(density)
    return MinibatchGradient(density, shift, RowSampler(density.rows, mode), batch_size)


def _require_divisible(density: LogDensity) -> None:
    """Refuse minibatches for a likelihood that only works on all rows."""
    if not density.model.divisible:
        raise ValueError(
            "batch_size was given, but log_likelihood only works on all rows at once. To select a "
            "row's own parameters, add its index to the data; or leave batch_size unset"
        )


def largest_variance(values: Tensor) -> float:
    """Return about the largest mean square of ``(n, d)`` values along any direction."""
    if not values.isfinite().all():
        return math.inf
    # The top direction of one half, measured on the other, is free of the fit's own noise.
    one, other = values.double().chunk(2)
    direction = one.square().sum(0).sqrt()
    for _ in range(8):
        direction = torch.nn.functional.normalize(one @ direction @ one, dim=0, eps=1e-300)
    return float(max((other @ direction).square().mean(), values.square().mean(0).max()))


def _minibatch(
    density: LogDensity,
    reference: Reference,
    expansion: Expansion | None,
    batch_size: int,
    generator: Generator,
) -> MinibatchGradient:
    mean = reference.mean
    if isinstance(reference, DenseReference):
        expansion = expansion or density.expand(reference)
    if expansion is None or not expansion.exact:
        # Without the whole Hessian there is no second-order control variate.
        return AnchoredGradient(density, reference, RowSampler(density.rows, mean), batch_size)
    sampler = RowSampler(density.rows, mean, density.influence(reference, generator))
    return ControlledGradient(density, reference, sampler, batch_size, expansion)
