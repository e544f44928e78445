"""The batch stage: exact gradients or minibatches, and of what size, by variance × cost."""

import math

from torch import Generator, Tensor

from mlmc_torch.bayes.density.base import Expansion, LogDensity
from mlmc_torch.bayes.density.sharded import ShardedDensity
from mlmc_torch.bayes.model.batching.vectorise import NotVectorisableError
from mlmc_torch.bayes.samplers.langevin.gradients import (
    AnchoredGradient,
    ControlledGradient,
    ExactGradient,
    Gradient,
    MinibatchGradient,
    RowSampler,
)
from mlmc_torch.bayes.samplers.langevin.sharded_sampler import ShardedRowSampler
from mlmc_torch.bayes.transforms.affine import DenseReference, LowRankReference, Reference
from mlmc_torch.runtime.streams import seed_from

# In rows.
_SMALLEST, _TRIAL = 16, 64
# The most variance that one gradient's noise may have in any whitened coordinate.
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
    exact, overhead = ExactGradient(density, reference), density.step_cost
    if batch_size is not None and batch_size < density.rows:
        _require_divisible(density)
        return _minibatch(density, reference, expansion, batch_size, generator)
    effort = (overhead + exact.cost) / _EXACT_BONUS
    if batch_size or not density.model.divisible or effort < overhead + _SMALLEST:
        return exact

    gradient = _minibatch(density, reference, expansion, _TRIAL, generator)
    try:
        first, second = (gradient(z, gradient.draw(len(z), generator)) + z for _ in range(2))
    except NotVectorisableError:
        # Masks and NumPy calls on the data work only while all chains see the same rows.
        return exact
    noise = _TRIAL * float((first - second).square().mean(0).max()) / 2
    signal = max(float((first * second).mean(0).max()), _NEGLIGIBLE_SIGNAL)
    if not math.isfinite(noise + signal):
        return exact
    # (signal + noise / s) (overhead + s) is least at the first of these.
    best = max(math.sqrt(noise * overhead / signal), noise / _MAX_NOISE, _SMALLEST)
    gradient.batch_size = size = 8 * math.ceil(best / 8)
    return gradient if (1 + noise / size / signal) * (overhead + size) < effort else exact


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


def _minibatch(
    density: LogDensity,
    reference: Reference,
    expansion: Expansion | None,
    batch_size: int,
    generator: Generator,
) -> MinibatchGradient:
    mean = reference.mean
    if density.controls_batches:
        sampler = RowSampler(density.rows, mean, density.influence(reference, generator))
        return MinibatchGradient(density, reference, sampler, batch_size)
    if isinstance(reference, DenseReference):
        expansion = expansion or density.expand(reference)
    if expansion is None or not expansion.exact:
        # Without the whole Hessian there is no second-order control variate.
        return AnchoredGradient(density, reference, RowSampler(density.rows, mean), batch_size)
    if isinstance(density, ShardedDensity):
        sampler = ShardedRowSampler(density, reference, seed_from(generator))
    else:
        sampler = RowSampler(density.rows, mean, density.influence(reference, generator))
    return ControlledGradient(density, reference, sampler, batch_size, expansion)
