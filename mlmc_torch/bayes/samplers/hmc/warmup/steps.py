"""Choose the step and the trajectories' length, from one round's transitions across the chains."""

import math

import torch
from torch import Generator, Tensor

from mlmc_torch.bayes.samplers.hmc.kernel import Facts, Kernel, State, energy_error
from mlmc_torch.bayes.samplers.hmc.options import KERNEL, SETTLE


def explore(
    kernel: Kernel, start: State, most_steps: int, generator: Generator
) -> tuple[State, Facts, int, int]:
    """Follow one trajectory until the slowest coordinate has forgotten its start, or stalls.

    Return the transition, the length that gave most for its cost, and the steps taken.
    """
    sizes = kernel.step_sizes(start.z, generator)
    variance = start.z.var(0).clamp_min(1e-30)
    best, best_steps = -1.0, 1
    for steps, (end, gain) in enumerate(kernel.trajectory(start, sizes, generator), start=1):
        chance = (-energy_error(start, end, gain)).clamp_max(0).exp().to(sizes)
        squares = chance @ (end.z - start.z).square().nan_to_num(0, 0)
        # One less the correlation with the start. It is 1 for an independent draw.
        jump = min(_least(squares / variance, len(sizes)) / (2 * len(sizes)), 1.0)
        if (rate := jump / (2 - jump) / (steps + 1)) > best:
            best, best_steps = rate, steps
        if jump > 0.8 or steps > 1.5 * best_steps + 1 or steps >= min(most_steps, KERNEL.max_steps):
            break
    return *kernel.decide(start, end, gain, sizes, generator), best_steps, steps


def _least(ratios: Tensor, n: int) -> float:
    """Return the least of variance ratios from n chains. Of very many, one is low by chance."""
    if len(ratios) <= 2 * n:
        return float(ratios.min())
    chance = math.exp(2 * math.sqrt(math.log(len(ratios)) / n))
    return float(torch.minimum(chance * ratios.min(), ratios.median()))


def next_step(step: float, facts: Facts, caution: float) -> tuple[float, float]:
    """Return the next round's step, and the factor by which rare failures have cut it in all."""
    errors = facts.energy_error[~(facts.short | facts.walled)]
    if not len(errors):
        return step / 2, caution
    typical = max(float(errors.abs().median()), 1e-6)
    # The energy error grows like the square of the step, and then much faster.
    factor = min(max((SETTLE.energy_error / typical) ** 0.4, 0.25), 1 + 1 / caution**2)
    # One failure more than is allowed may be chance.
    excess = (int((errors > SETTLE.large_error).sum()) - 1) / (SETTLE.large_share * len(errors))
    if excess > 1 and caution < SETTLE.most_caution:
        cut = 0.9 * max(excess**-0.2, 0.5)
        factor, caution = (cut, caution / cut) if factor > cut else (factor, caution)
    elif excess > 0.3:
        # A longer step would pass the limit.
        factor = min(factor, 1.0)
    return min(factor * step, SETTLE.longest_step), caution
