"""The second stage of the warm-up: rounds of transitions that tune the kernel across the chains.

A round chooses the trajectories' length, and moves the chains. Its draws then give the next step
and the next coordinates: nonlinear ones if there is a funnel, and otherwise a new metric.
Steps and times are in whitened units.
"""

import math
from dataclasses import replace

import torch
from torch import Generator, Tensor

from mlmc_torch.bayes.samplers.hmc.kernel import (
    MAX_STEPS,
    Facts,
    Kernel,
    State,
    energy_error,
    joined,
)
from mlmc_torch.bayes.samplers.hmc.warmup.climb import without_stragglers
from mlmc_torch.bayes.samplers.hmc.warmup.ensemble import Ensemble, Progress, Stage
from mlmc_torch.bayes.samplers.hmc.warmup.funnels.bending import bend
from mlmc_torch.bayes.transforms.affine import MAX_DENSE, LowRankReference

# No round begins after so many rounds, or after so many gradient calls.
_MAX_ROUNDS, _MAX_CALLS = 24, 2**14
# A round's transitions: enough for so many draws in the last one, and at most so many.
_DRAWS_PER_PARAMETER, _MAX_LENGTH = 3.0, 64.0
# Draws kept from one round, to fit coordinates and control variates.
_DRAWS = 4096
# From this round on, chains that are hopelessly far below the best few join them.
_FOLLOWING_ROUND = 3
# Chains have forgotten a round's start once no coordinate is more correlated with it than the first
# of these. If the second is left after a longest round, they never will.
_MEMORY, _FROZEN = 0.35, 0.9
# Chains that widen by this factor after their first rounds will never stop.
_RUNAWAY = 1e3
# A refit gives the present metric the weight of this many draws for each parameter.
_INERTIA = 1.0
# The median energy error aimed at, which accepts about 85% of the proposals.
_ENERGY_ERROR = 0.25
# This share of transitions may have so large an error. More shorten the step, by up to this factor.
_LARGE_SHARE, _LARGE_ERROR, _MOST_CAUTION = 0.02, 4.0, 8.0
# A Gaussian gives no energy error, so nothing else would stop its step from growing.
_LONGEST_STEP = 1.1


def settle(ensemble: Ensemble, generator: Generator, given_step: float | None = None) -> Stage:
    """Yield the ensemble after each round, until the chains forget one and their law stays put.

    The last round's kernel is kept as it was, but for a last small change of its step.
    """
    n, d = ensemble.state.z.shape
    first_step = given_step or min(1.3 * d**-0.25, 0.9)
    # A dense metric and the control variates need several draws for each parameter.
    enough = min(_DRAWS_PER_PARAMETER * d / n, _MAX_LENGTH) * (d <= MAX_DENSE)
    ensemble, length, caution, calls = ensemble.with_step_size(first_step), 3.0, 1.0, 0
    extents: list[Tensor] = []
    for number in range(_MAX_ROUNDS):
        start, step = ensemble.state, ensemble.kernel.step_size
        # Trajectories may double from round to round, since early ones are badly whitened.
        ensemble, facts, used = _round(ensemble, int(length), 8 << number, generator)
        new_step, caution = (step, caution) if given_step else _next_step(step, facts, caution)
        memory, steady = _compare(start, ensemble)
        donors = without_stragglers(ensemble.state, steady and number >= _FOLLOWING_ROUND)
        forgot, progress, calls = memory < _MEMORY, Progress.MOVING, calls + used
        if steady and forgot and len(donors.unique()) == n and 0.7 < new_step / step < 1.5:
            progress = Progress.SETTLED
        elif steady and memory > _FROZEN and length == _MAX_LENGTH:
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
        extents.append(_extent(ensemble))
        if len(extents) > 3 and _spreads(ensemble, extents[-1] - extents[2]):
            ensemble = replace(ensemble, progress=Progress.SPREADING)
        yield (ensemble := ensemble.refitted(_INERTIA))
        if calls > _MAX_CALLS or ensemble.has_run_away:
            break
        length = max(1.15 * length, min(2 * length, enough)) if forgot else 1.5 * length
        length = min(length, _MAX_LENGTH)
    metric = ensemble.kernel.reference
    is_low_rank = type(metric) is LowRankReference and len(metric.factors)
    if is_low_rank and ensemble.progress is Progress.SETTLED:
        ensemble = yield from _forget_fit(ensemble, generator)
    return ensemble


def _round(
    ensemble: Ensemble, transitions: int, most_steps: int, generator: Generator
) -> tuple[Ensemble, Facts, int]:
    """Choose the trajectories' length in one transition, take the others, and count the steps."""
    state, first, steps, calls = _explore(ensemble.kernel, ensemble.state, most_steps, generator)
    kernel, numbers = replace(ensemble.kernel, steps=steps), range(1, transitions)
    states, later = kernel.run(state, numbers, generator)
    facts, kept = joined([first, *later]), max(_DRAWS // len(state.z), 1)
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

    for number in range(_MAX_ROUNDS):
        state = kernel.run(ensemble.state, range(4 * number, 4 * number + 4), generator)[0][-1]
        growth = squares(state) - squares(ensemble.state)
        yield (ensemble := replace(ensemble, state=state))
        if number and not growth.mean() > growth.std() / math.sqrt(len(growth)):
            break
    return ensemble


def _explore(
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
        if jump > 0.8 or steps > 1.5 * best_steps + 1 or steps >= min(most_steps, MAX_STEPS):
            break
    return *kernel.decide(start, end, gain, sizes, generator), best_steps, steps


def _least(ratios: Tensor, n: int) -> float:
    """Return the least of variance ratios from n chains. Of very many, one is low by chance."""
    if len(ratios) <= 2 * n:
        return float(ratios.min())
    chance = math.exp(2 * math.sqrt(math.log(len(ratios)) / n))
    return float(torch.minimum(chance * ratios.min(), ratios.median()))


def _next_step(step: float, facts: Facts, caution: float) -> tuple[float, float]:
    """Return the next round's step, and the factor by which rare failures have cut it in all."""
    errors = facts.energy_error[~(facts.short | facts.walled)]
    if not len(errors):
        return step / 2, caution
    typical = max(float(errors.abs().median()), 1e-6)
    # The energy error grows like the square of the step, and then much faster.
    factor = min(max((_ENERGY_ERROR / typical) ** 0.4, 0.25), 1 + 1 / caution**2)
    # One failure more than is allowed may be chance.
    excess = (int((errors > _LARGE_ERROR).sum()) - 1) / (_LARGE_SHARE * len(errors))
    if excess > 1 and caution < _MOST_CAUTION:
        cut = 0.9 * max(excess**-0.2, 0.5)
        factor, caution = (cut, caution / cut) if factor > cut else (factor, caution)
    elif excess > 0.3:
        # A longer step would pass the limit.
        factor = min(factor, 1.0)
    return min(factor * step, _LONGEST_STEP), caution


def _compare(before: State, ensemble: Ensemble) -> tuple[float, bool]:
    """Return the greatest correlation with ``before``, less chance, and if the law is the same."""
    centre = ensemble.state.z.mean(0)

    def features(state: State) -> Tensor:
        # The whitened axes were fitted to ``before``, and so would show a change by chance.
        x = ensemble.kernel.reference.push(state.z - centre).double()
        return torch.column_stack([x, x.abs(), state.value])

    first, second = features(before), features(ensemble.state)
    n, count = first.shape
    chance = (math.sqrt(2 * math.log(count)) + 1) / math.sqrt(n)
    change, scale = second - first, (first.std(0) * second.std(0)).clamp_min(1e-300)
    correlation = ((first - first.mean(0)) * (second - second.mean(0))).mean(0) / scale
    memory = math.tanh(math.atanh(min(max(float(correlation.max()), 0.0), 0.9999)) - chance / 1.3)
    steady = (change.mean(0).abs() <= (chance + 0.05) * change.std(0)).all()
    return memory, bool(steady)


def _extent(ensemble: Ensemble) -> Tensor:
    """Return the log of each parameter's width, and a tenth of the log density for each."""
    x = ensemble.positions
    widths = (x - x.median(0).values).abs().median(0).values.double()
    return torch.cat([widths.log(), ensemble.state.value.median()[None] / (10 * x.shape[1])])


def _spreads(ensemble: Ensemble, growth: Tensor) -> bool:
    """Whether the chains' `_extent` has run away, or is on its way and meets nothing to stop it.

    Walls that come ever closer beside the chains can slow them down long before they get there.
    """
    if (growth > math.log(_RUNAWAY)).any():
        return True
    if not (widened := growth[:-1] > math.log(_RUNAWAY) / 2).any():
        return False
    x = ensemble.positions
    far = ensemble.kernel.density.value(torch.where(widened, _RUNAWAY * x, x))
    return bool((far - ensemble.state.value).median() > -1)
