"""The stages that choose the coarsest step, and measure how soon chains forget their start."""

import math
from collections import deque
from dataclasses import replace

import torch
from torch import Tensor

from mlmc_torch.bayes.samplers.langevin.loops import advance_coupled, advance_twins
from mlmc_torch.bayes.samplers.langevin.pilot.ensemble import Ensemble
from mlmc_torch.stepping.contraction import (
    JITTER_HALVINGS,
    MERGED,
    Contraction,
    follow_pairs,
    past_jitter,
)

_MAX_HALVINGS, _TRIAL_TIME = 7, 3.0
# Steps are tried on chains this much too far out, since the tails are where they turn unstable.
_OVERDISPERSION = 1.4
# The squared gap allowed between a step and its half: a floor, and a share of the remainder.
_LEAST_GAP, _GAP_PER_REMAINDER = 0.004, 0.03
# The gap is averaged over this share of the coordinates, the worst ones. The single worst of many
# thousands grows with their number by chance alone.
_WORST_SHARE = 1e-3
# The most steps of a race and of a quick one. Plain chains may take this many times as many.
_RACE, _QUICK_RACE, _PLAIN_ALLOWANCE = 2000, 50, 10
# After this time, a race ends once it has stalled.
_PATIENCE = 50.0
# Pairs that all stay this close are not in separate modes.
_JITTER = 1.0
_KEPT_VISITS = 8


def choose_step(ensemble: Ensemble) -> Ensemble:
    """Take the longest step that agrees with its half well enough to earn a level."""
    tuning, generator = ensemble.tuning, ensemble.generator
    if tuning.sampler.step_size:
        return ensemble
    gradient, z = tuning.gradient, ensemble.state[0]
    remainder = (gradient(z, gradient.draw(len(z), generator)) + z).square().mean(0).max()
    allowed = _LEAST_GAP + _GAP_PER_REMAINDER * min(float(remainder), 1.0)
    hot = _OVERDISPERSION * ensemble.state
    most_steps = ensemble.leg_steps // 16 + 4
    for halvings in range(_MAX_HALVINGS + 1):
        tuning = replace(tuning, step_size=tuning.sampler.longest_step / 2**halvings)
        fine, steps = tuning.chain(1), min(tuning.steps(_TRIAL_TIME), most_steps)
        x, y = advance_coupled(fine, tuning.chain(), (hot, fine.replicate(hot)), steps, generator)
        gap = x[0] - y[0].view(fine.members, len(z), -1).mean(0)
        gaps = gap.square().mean(0)
        if gaps.topk(math.ceil(_WORST_SHARE * len(gaps))).values.mean() <= allowed:
            break
    return replace(ensemble, tuning=tuning)


def measure_memory(ensemble: Ensemble) -> Ensemble:
    """Race the chains against their twins, and enter the contraction in the settings."""
    tuning, generator = ensemble.tuning, ensemble.generator
    most = (_QUICK_RACE if ensemble.quick else _RACE) * (_PLAIN_ALLOWANCE if tuning.is_plain else 1)
    visits, ends = deque(ensemble.visits, maxlen=_KEPT_VISITS), (ensemble.state, ensemble.twin)

    def distance(x: Tensor, y: Tensor) -> float:
        visits.append(x[0])
        return ensemble.gap(x, y)

    def run(halvings: int) -> Contraction:
        nonlocal ends
        chain, stride, patience = tuning.chain(halvings), 1, most
        if not tuning.is_plain:
            # Only whitened chains have a known time scale.
            stride = min(tuning.steps(1.0) << halvings, most // 50)
            patience = tuning.steps(_PATIENCE) << halvings
        record, ends = follow_pairs(
            lambda pair, steps: advance_twins((chain, chain), pair, steps, generator),
            chain.step_size,
            (ensemble.state, ensemble.twin),
            distance,
            stride,
            most,
            patience,
        )
        replace(ensemble, state=ends[0]).checked()
        return record

    found = run(0)
    last = found.distances[-1]
    if last > MERGED and not ensemble.quick and ensemble.gap(*ends, torch.amax) < _JITTER:
        finer = run(JITTER_HALVINGS)
        found = past_jitter(finer, finer.distances[-1], last) or found
    raced = replace(ensemble, state=ends[0], visits=tuple(visits))
    return raced.tuned(contraction=found, last_state=raced.state)
