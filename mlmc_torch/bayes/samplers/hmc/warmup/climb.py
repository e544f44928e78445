"""The first stage of the warm-up: from ``init`` to where the posterior's mass is.

Each chain takes single steps of its own size, and the metric is refitted across the chains as they
go. That is a damped Newton's method with the posterior's own noise, so it needs no mode.
"""

import math
from dataclasses import replace

import torch
from torch import Generator, Tensor

from mlmc_torch.bayes.samplers.hmc.kernel import Facts, State, joined
from mlmc_torch.bayes.samplers.hmc.warmup.ensemble import Ensemble, Stage

_MAX_STEPS = 300
# The chains' first step is shorter where the density is steep.
_FIRST_STEP, _LONGEST_STEP = 0.3, 1.4
# A chain this many robust standard deviations of log density below the others is replaced.
_STRAGGLING = 6.0
# No volume makes up for a log density that is lower by this much, and by this per parameter.
_HOPELESS, _HOPELESS_PER_PARAMETER = 30.0, 3.0


def climb(ensemble: Ensemble, generator: Generator) -> Stage:
    """Yield the ensemble after each refit, until the log density stops rising."""
    n, d = ensemble.state.z.shape
    sizes = _FIRST_STEP * ensemble.state.gradient.abs().amax(1, True).clamp_min(1).rsqrt()
    # A refit of many parameters costs as much as several steps.
    stride, calm = min(max(math.ceil(d / n), 2), 8), 0.0
    for _ in range(_MAX_STEPS // stride):
        state, states, before = ensemble.state, [], float(ensemble.state.value.median())
        for _ in range(stride):
            state, facts = ensemble.kernel.transition(state, 1, generator, sizes)
            sizes = adapted_sizes(sizes, facts)
            states.append(state)
        donors = without_stragglers(state)
        state, sizes = state.take(donors), sizes[donors]
        draws = joined([earlier.take(donors) for earlier in states])
        yield (ensemble := replace(ensemble, state=state, draws=draws).refitted())
        # In equilibrium the force on the chains as a whole is small against that on each.
        force = ensemble.state.gradient
        pulled = force.median(0).values.square().sum() > force.square().sum(1).median() / 2
        rising = float(state.value.median()) - before > 0.5 * math.sqrt(d)
        # A wall can bear a lasting force, so that only delays the end.
        calm = 0 if rising else calm + (1 / 4 if pulled else 1)
        if calm >= 2 or ensemble.has_run_away:
            break
    return ensemble


def adapted_sizes(sizes: Tensor, facts: Facts) -> Tensor:
    """Lengthen the steps that were accepted, and shorten the others by how badly they failed."""
    shrink = torch.where(facts.energy_error > 100, 0.2, 0.6)
    factors = torch.where(facts.accepted, 1.3 + 1.7 * (facts.energy_error.abs() < 0.02), shrink)
    return (sizes * factors[:, None].to(sizes)).clamp(1e-20, _LONGEST_STEP)


def without_stragglers(state: State, follow: bool = False) -> Tensor:
    """Return for each chain itself, or a typical chain if its density is far below the others'.

    With ``follow``, the few that have found a far higher mode are the typical ones.
    """
    value, own = state.value, torch.arange(len(state.value), device=state.value.device)
    order, dimension = value.argsort(descending=True), state.z.shape[1]
    best, top, middle = value[order[[0, len(own) // 6, len(own) // 2]]]
    slack = _STRAGGLING * (top - middle).clamp_min(math.sqrt(dimension / 2) + 1)
    if follow and best - middle > (2 * slack).clamp_min(hopeless_depth(dimension)):
        leads = value >= best - slack
        return torch.where(leads, own, order[own % leads.sum()])
    return torch.where(value >= middle - slack, own, order[own // 2])


def hopeless_depth(dimension: int) -> float:
    """Return how far below another a mode's log density must be for its mass not to matter."""
    return _HOPELESS + _HOPELESS_PER_PARAMETER * dimension
