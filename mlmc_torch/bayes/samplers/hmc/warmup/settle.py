"""The second stage of the warm-up: rounds of transitions that tune the kernel across the chains."""

import math
from dataclasses import replace

import torch
from torch import Generator, Tensor

from mlmc_torch.bayes.samplers.hmc.kernel import Facts, Kernel, State, energy_error, joined
from mlmc_torch.bayes.samplers.hmc.options import KERNEL, SETTLE
from mlmc_torch.bayes.samplers.hmc.warmup.bending import bend
from mlmc_torch.bayes.samplers.hmc.warmup.climb import without_stragglers
from mlmc_torch.bayes.samplers.hmc.warmup.ensemble import Ensemble, Stage
from mlmc_torch.bayes.samplers.hmc.warmup.metric import fit_metric
from mlmc_torch.bayes.transforms.affine import MAX_DENSE, LowRankReference, Reference


def settle(ensemble: Ensemble, generator: Generator, step_size: float | None = None) -> Stage:
    """Yield the ensemble after each round, until the chains forget one and their law stays put.

    The last round's kernel is kept as it was, but for a last small change of its step.
    """
    n, d = ensemble.state.z.shape
    first = step_size or min(1.3 * d**-0.25, 0.9)
    ensemble = replace(ensemble, kernel=replace(ensemble.kernel, step_size=first))
    length, caution, budget = 3.0, 1.0, ensemble.calls + SETTLE.max_calls
    # A dense metric and the control variates need several draws for each parameter.
    enough = min(SETTLE.draws_per_parameter * d / n, SETTLE.max_length) * (d <= MAX_DENSE)
    extents: list[Tensor] = []
    earliest = 0
    for number in range(SETTLE.max_rounds):
        start = ensemble.state
        ensemble, facts = _round(ensemble, int(length), 8 << number, generator)
        factor, caution = (1.0, 1.0) if step_size else _step_factor(facts, caution)
        old = ensemble.kernel.step_size
        kernel = ensemble.kernel.with_step(min(factor * old, max(SETTLE.longest_step, old)))
        memory, steady = _compare(kernel.reference, start, ensemble.state)
        forgot = memory < SETTLE.memory
        frozen = steady and memory > SETTLE.frozen and length == SETTLE.max_length
        donors = without_stragglers(ensemble.state, steady and number >= SETTLE.following_round)
        kept = bool((donors == torch.arange(n, device=donors.device)).all())
        change = kernel.step_size / old
        settled = forgot and steady and kept and 0.7 < change < 1.5
        ensemble = replace(ensemble, kernel=kernel, settled=settled, frozen=frozen)
        if not kept:
            ensemble = replace(ensemble, state=ensemble.state.take(donors))
            if len(donors.unique()) < n // 2:
                # Most chains have changed their mode, so the tuning begins anew.
                caution, earliest = 1.0, number + 1 + SETTLE.following_round
        if (bent := bend(ensemble, generator)) is not None:
            bent = replace(
                bent, kernel=replace(bent.kernel, step_size=step_size or bent.kernel.step_size)
            )
            yield (ensemble := replace(bent, settled=False))
            caution, extents = 1.0, []
            continue
        is_ready = length >= enough and number >= max(earliest, kernel.steps > 4)
        if frozen or (settled and is_ready):
            break
        draws = ensemble.draws
        reference = fit_metric(kernel.reference, draws.z, draws.gradient, SETTLE.inertia)
        extents.append(_extent(ensemble))
        spreads = len(extents) > 3 and _spreads(ensemble, extents[-1] - extents[2])
        yield (ensemble := replace(ensemble.whitened_by(reference), spreads=spreads))
        if ensemble.calls > budget or ensemble.has_run_away:
            break
        length = max(length * (1.15 if forgot else 1.5), min(2 * length, enough) * forgot)
        length = min(length, SETTLE.max_length)
    reference = ensemble.kernel.reference
    if ensemble.settled and type(reference) is LowRankReference and len(reference.factors):
        ensemble = yield from _forget_fit(ensemble, generator)
    return ensemble


def _forget_fit(ensemble: Ensemble, generator: Generator) -> Stage:
    """Run the finished kernel until the chains' spread over all parameters stops growing.

    A low-rank metric's directions are fitted to the chains' own positions. Refitting it in every
    round holds them too close together, which no single parameter shows.
    """
    kernel, x = ensemble.kernel, ensemble.positions
    sd, centre = torch.std_mean(x, 0)

    def spreads(state: State) -> Tensor:
        return ((kernel.reference(state.z) - centre) / sd).square().nanmean(1)

    for number in range(SETTLE.max_rounds):
        state = ensemble.state
        for length in map(kernel.length, range(4 * number, 4 * number + 4)):
            state = kernel.transition(state, length, generator)[0]
        growth = spreads(state) - spreads(ensemble.state)
        yield (ensemble := replace(ensemble, state=state))
        if number and not growth.mean() > growth.std() / math.sqrt(len(growth)):
            break
    return ensemble


def _extent(ensemble: Ensemble) -> Tensor:
    """Return the log of each parameter's width, and a tenth of the log density for each."""
    x = ensemble.positions
    widths = (x - x.median(0).values).abs().median(0).values.double()
    return torch.cat([widths.log(), ensemble.state.value.median()[None] / (10 * x.shape[1])])


def _spreads(ensemble: Ensemble, growth: Tensor) -> bool:
    """Whether the chains' `_extent` has run away, or is on its way and meets nothing to stop it.

    Walls that come ever closer beside the chains can slow them down long before they get there.
    """
    if (growth > math.log(SETTLE.runaway)).any():
        return True
    if not (widened := growth[:-1] > math.log(SETTLE.runaway) / 2).any():
        return False
    x = ensemble.positions
    far = ensemble.kernel.density.value(torch.where(widened, SETTLE.runaway * x, x))
    return bool((far - ensemble.state.value).median() > -1)


def _round(
    ensemble: Ensemble, transitions: int, most_steps: int, generator: Generator
) -> tuple[Ensemble, Facts]:
    """Choose the trajectories' length in one transition, and take the others with it."""
    state, facts, steps, calls = _explore(ensemble.kernel, ensemble.state, most_steps, generator)
    kernel, states, records = replace(ensemble.kernel, steps=steps), [state], [facts]
    for number in range(1, transitions):
        state, facts = kernel.transition(state, kernel.length(number), generator)
        calls += kernel.length(number)
        states.append(state)
        records.append(facts)
    facts = Facts(*map(torch.cat, zip(*records, strict=True)))
    draws = joined(states[-max(SETTLE.draws // len(state.z), 1) :])
    is_smooth = not facts.walled.any()
    return Ensemble(kernel, state, draws, ensemble.calls + calls, is_smooth), facts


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
        stalled = rate < 0.7 * best or steps > 1.5 * best_steps + 1
        if jump > 0.8 or stalled or steps >= min(most_steps, KERNEL.max_steps):
            break
    return *kernel.decide(start, end, gain, sizes, generator), best_steps, steps


def _least(ratios: Tensor, n: int) -> float:
    """Return the least of variance ratios from n chains. Of very many, one is low by chance."""
    if len(ratios) <= 2 * n:
        return float(ratios.min())
    chance = math.exp(2 * math.sqrt(math.log(len(ratios)) / n))
    return float(torch.minimum(chance * ratios.min(), ratios.median()))


def _step_factor(facts: Facts, caution: float) -> tuple[float, float]:
    """Return what to multiply the step by, and how far rare failures have shortened it in all."""
    errors = facts.energy_error[~(facts.short | facts.walled)]
    if not len(errors):
        return 0.5, caution
    typical = max(float(errors.abs().median()), 1e-6)
    # The energy error grows like the square of the step, and then much faster.
    factor = min(max((SETTLE.energy_error / typical) ** 0.4, 0.25), 2.0)
    if (walled := float(facts.walled.double().mean())) > SETTLE.walled_share:
        factor = min(factor, max((1 - walled) / (1 - SETTLE.walled_share), 0.4))
    # One failure more than is allowed may be chance.
    excess = max(
        (int((errors > SETTLE.large_error).sum()) - 1) / SETTLE.large_share,
        (int(facts.diverged.sum()) - 1) / SETTLE.divergent_share,
    ) / len(errors)
    if excess > 1 and caution < SETTLE.most_caution:
        cut = max(excess**-0.2, 0.5) * 0.9
        return min(factor, cut), caution / cut if factor > cut else caution
    return (min(factor, 1.0) if excess > 0.3 else min(factor, 1 + 1 / caution**2)), caution


def _compare(reference: Reference, before: State, after: State) -> tuple[float, bool]:
    """Return the greatest correlation with ``before``, less chance, and if the law is the same."""
    centre = after.z.mean(0)

    def features(state: State) -> Tensor:
        # The whitened axes were fitted to ``before``, and so would show a change by chance.
        x = reference.push(state.z - centre).double()
        return torch.column_stack([x, x.abs(), state.value])

    first, second = features(before), features(after)
    n, count = first.shape
    chance = (math.sqrt(2 * math.log(count)) + 1) / math.sqrt(n)
    change, scale = second - first, (first.std(0) * second.std(0)).clamp_min(1e-300)
    correlation = ((first - first.mean(0)) * (second - second.mean(0))).mean(0) / scale
    memory = math.tanh(math.atanh(min(max(float(correlation.max()), 0.0), 0.9999)) - chance / 1.3)
    steady = (change.mean(0).abs() <= (chance + 0.05) * change.std(0)).all()
    return memory, bool(steady)
