"""Find a step at which tau-leaping is stable."""

import math

import torch
from torch import Generator, Tensor

from mlmc_torch.reactions.leaping import MAX_FIRINGS, Leap
from mlmc_torch.reactions.network import ReactionNetwork
from mlmc_torch.runtime.errors import DivergenceError

TRIAL_PATHS = 16
_MAX_STEPS = 2**16
_INSPECTIONS = 16
# Step × stiffness. Leaps are stable up to 2, but overshoot into negative counts from 1.
_LIMIT, _SLACK = 1.0, 1.001
# An unstable trial exaggerates the stiffness, so its advice is followed only this far.
_MAX_REFINEMENT = 8
# Explosions that a step this many times shorter does not cure belong to the network.
_EXPLOSION_PATIENCE = 512
_SQUARINGS = 5


def stable_steps(
    network: ReactionNetwork, start: Tensor, horizon: float, steps: int, generator: Generator
) -> tuple[int, float]:
    """Return a stable number of steps, no fewer than ``steps``, and the path-steps spent.

    ``start`` holds the trial paths' first counts, ``(paths, species)``.
    """
    cost, exploding_since = 0.0, math.inf
    # No instability has had a part in the stiffness at the start, so it is taken at its word.
    stiffness = _stiffness(network, 0.0, start)
    if horizon * stiffness / _LIMIT > _MAX_STEPS:
        raise _too_stiff(stiffness, horizon)
    steps = max(steps, math.ceil(horizon * stiffness / _LIMIT / _SLACK))
    while True:
        stiffness = _trial(Leap(network, horizon / steps, steps), start, generator)
        cost += len(start) * (steps + min(steps, _INSPECTIONS) * start.shape[1])
        needed = horizon * stiffness / _LIMIT
        if needed <= steps * _SLACK:
            return steps, cost
        exploding_since = min(exploding_since, steps) if math.isinf(needed) else math.inf
        if math.isinf(needed) and steps >= min(_EXPLOSION_PATIENCE * exploding_since, _MAX_STEPS):
            raise DivergenceError(
                "Trial paths explode, or their rates are not finite, even at step size "
                f"{horizon / steps:.3g}. Check the rates, shorten the horizon, or, if the network "
                "only becomes stiff later, give a smaller step_size."
            )
        if steps >= _MAX_STEPS:
            raise _too_stiff(stiffness, horizon)
        steps = math.ceil(min(max(needed, 1.25 * steps), _MAX_REFINEMENT * steps, _MAX_STEPS))


def _too_stiff(stiffness: float, horizon: float) -> ValueError:
    return ValueError(
        f"the network is too stiff for tau-leaping: its fastest time scale is {1 / stiffness:.3g}, "
        f"and the horizon {horizon:g} would take {horizon * stiffness / _LIMIT:,.0f} steps on the "
        "coarsest level; shorten the horizon, or eliminate the fast reactions"
    )


def _trial(leap: Leap, start: Tensor, generator: Generator) -> float:
    """Return the greatest stiffness along trial paths; infinity if they explode."""
    paths, done, worst = leap.enter(start, generator), 0, 0.0
    stride = math.ceil(leap.steps / _INSPECTIONS)
    while True:
        if not paths.highest.max() <= MAX_FIRINGS:
            return math.inf
        now = min(done + 0.5, leap.steps - 0.5) * leap.step_size
        worst = max(worst, _stiffness(leap.network, now, paths.counts))
        if done == leap.steps or math.isinf(worst):
            return worst
        stop = min(done + stride, leap.steps)
        paths, done = leap.advance(paths, range(done, stop), generator), stop


def _stiffness(network: ReactionNetwork, time: float, counts: Tensor) -> float:
    """Return the largest spectral radius of the mean change's Jacobian among ``counts``.

    Counts move in whole steps, so differences over one molecule serve any propensity, smooth or
    not. The radius is ``‖J^k‖^(1/k)`` for a large k.
    """
    n, width = counts.shape
    counts = counts.clamp(min=0)
    # A larger count needs a larger nudge to show above rounding.
    nudge = (counts * torch.finfo(counts.dtype).eps ** 0.5).ceil().clamp(min=1)
    nudged = torch.cat([counts[:, None], counts[:, None] + nudge.diag_embed()], 1).flatten(0, 1)
    rates = network(nudged.new_full((len(nudged),), time), nudged).view(n, width + 1, -1)
    # One molecule more may be a state that no path reaches, where the rates mean nothing.
    slopes = ((rates[:, 1:] - rates[:, :1]) / nudge[..., None]).nan_to_num(0.0, 0.0, 0.0)
    power = (slopes @ network.change).double()
    log_radius = power.new_zeros(n)
    for squaring in range(_SQUARINGS + 1):
        norm = torch.linalg.matrix_norm(power).clamp(min=1e-300)
        log_radius += norm.log() / 2**squaring
        power = power / norm[:, None, None]
        power = power @ power
    return float(log_radius.nan_to_num(math.inf).max().exp())
