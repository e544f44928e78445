"""The second stage of the warm-up: rounds of transitions that tune the kernel across the chains.

A round chooses the trajectories' length, and moves the chains. Its draws then give the next step
and the next coordinates: nonlinear ones if there is a funnel, and otherwise a new metric.
"""

import math
from dataclasses import replace

import torch
from torch import Generator, Tensor

from mlmc_torch.bayes.samplers.hmc.kernel import Facts, State, joined
from mlmc_torch.bayes.samplers.hmc.options import SETTLE
from mlmc_torch.bayes.samplers.hmc.warmup.climb import without_stragglers
from mlmc_torch.bayes.samplers.hmc.warmup.ensemble import Ensemble, Progress, Stage
from mlmc_torch.bayes.samplers.hmc.warmup.funnels.bending import bend
from mlmc_torch.bayes.samplers.hmc.warmup.progress import compare, extent, spreads
from mlmc_torch.bayes.samplers.hmc.warmup.steps import explore, next_step
from mlmc_torch.bayes.transforms.affine import MAX_DENSE, LowRankReference


def settle(ensemble: Ensemble, generator: Generator, given_step: float | None = None) -> Stage:
    """Yield the ensemble after each round, until the chains forget one and their law stays put.

    The last round's kernel is kept as it was, but for a last small change of its step.
    """
    n, d = ensemble.state.z.shape
    first_step = given_step or min(1.3 * d**-0.25, 0.9)
    # A dense metric and the control variates need several draws for each parameter.
    enough = min(SETTLE.draws_per_parameter * d / n, SETTLE.max_length) * (d <= MAX_DENSE)
    ensemble, length, caution, calls = ensemble.with_step_size(first_step), 3.0, 1.0, 0
    extents: list[Tensor] = []
    for number in range(SETTLE.max_rounds):
        start, step = ensemble.state, ensemble.kernel.step_size
        # Trajectories may double from round to round, since early ones are badly whitened.
        ensemble, facts, used = _round(ensemble, int(length), 8 << number, generator)
        new_step, caution = (step, caution) if given_step else next_step(step, facts, caution)
        memory, steady = compare(start, ensemble)
        donors = without_stragglers(ensemble.state, steady and number >= SETTLE.following_round)
        forgot, progress, calls = memory < SETTLE.memory, Progress.MOVING, calls + used
        if steady and forgot and len(donors.unique()) == n and 0.7 < new_step / step < 1.5:
            progress = Progress.SETTLED
        elif steady and memory > SETTLE.frozen and length == SETTLE.max_length:
            progress = Progress.FROZEN
        kernel, state = ensemble.kernel.with_step(new_step), ensemble.state.take(donors)
        ensemble = replace(ensemble, kernel=kernel, state=state, progress=progress)

        if bent := bend(ensemble, generator):
            yield (ensemble := bent.with_step_size(max(new_step, first_step)))
            caution, extents = 1.0, []
            continue
        # The first round may have cut a long trajectory short.
        is_ready = length >= enough and (number > 0 or kernel.steps <= 4)
        if progress is Progress.FROZEN or (progress is Progress.SETTLED and is_ready):
            break
        extents.append(extent(ensemble))
        if len(extents) > 3 and spreads(ensemble, extents[-1] - extents[2]):
            ensemble = replace(ensemble, progress=Progress.SPREADING)
        yield (ensemble := ensemble.refitted(SETTLE.inertia))
        if calls > SETTLE.max_calls or ensemble.has_run_away:
            break
        length = max(1.15 * length, min(2 * length, enough)) if forgot else 1.5 * length
        length = min(length, SETTLE.max_length)
    metric = ensemble.kernel.reference
    is_low_rank = type(metric) is LowRankReference and len(metric.factors)
    if is_low_rank and ensemble.progress is Progress.SETTLED:
        ensemble = yield from _forget_fit(ensemble, generator)
    return ensemble


def _round(
    ensemble: Ensemble, transitions: int, most_steps: int, generator: Generator
) -> tuple[Ensemble, Facts, int]:
    """Choose the trajectories' length in one transition, take the others, and count the steps."""
    state, first, steps, calls = explore(ensemble.kernel, ensemble.state, most_steps, generator)
    kernel, numbers = replace(ensemble.kernel, steps=steps), range(1, transitions)
    states, later = kernel.run(state, numbers, generator)
    facts, kept = joined([first, *later]), max(SETTLE.draws // len(state.z), 1)
    ensemble = Ensemble(
        kernel, states[-1], joined([state, *states][-kept:]), not facts.walled.any()
    )
    return ensemble, facts, calls + sum(map(kernel.length, numbers))


def _forget_fit(ensemble: Ensemble, generator: Generator) -> Stage:
    """Run the finished kernel until the chains' spread over all parameters stops growing.

    A low-rank metric's directions are fitted to the chains' own positions. Refitting it in every
    round holds them too close together, which no single parameter shows.
    """
    kernel, (sd, centre) = ensemble.kernel, torch.std_mean(ensemble.positions, 0)

    def squares(state: State) -> Tensor:
        return ((kernel.reference(state.z) - centre) / sd).square().nanmean(1)

    for number in range(SETTLE.max_rounds):
        state = kernel.run(ensemble.state, range(4 * number, 4 * number + 4), generator)[0][-1]
        growth = squares(state) - squares(ensemble.state)
        yield (ensemble := replace(ensemble, state=state))
        if number and not growth.mean() > growth.std() / math.sqrt(len(growth)):
            break
    return ensemble
