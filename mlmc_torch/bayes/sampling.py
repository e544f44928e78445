"""Posterior draws from many chains in one batch."""

import math
import time
import warnings
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Generator, Tensor

from mlmc_torch.bayes.adaptation.pilot import tune
from mlmc_torch.bayes.adaptation.stored import pack_tuning, tuning_facts, unpack_tuning
from mlmc_torch.bayes.adaptation.tuning import DIVERGENCE_REMEDY, Tuning
from mlmc_torch.bayes.draws import LONE_NAME, Draws
from mlmc_torch.bayes.mcmc.samplers import SGLD, resolve_sampler
from mlmc_torch.bayes.posterior import Posterior, log_density
from mlmc_torch.multilevel.reasons import Kind
from mlmc_torch.runtime.arguments import integer, positive
from mlmc_torch.runtime.deadline import OutOfTimeError, check_deadline, time_limit
from mlmc_torch.runtime.errors import ConvergenceWarning, DivergenceError
from mlmc_torch.runtime.identity import Identity, data_checksum, roughly
from mlmc_torch.runtime.layout import Layout, leaves
from mlmc_torch.runtime.modes import numerical_mode
from mlmc_torch.runtime.parallel.ranks import Team
from mlmc_torch.runtime.persistence.archive import Contents, FilePath
from mlmc_torch.runtime.persistence.checkpoint import Checkpoint
from mlmc_torch.runtime.persistence.pilot_log import remembered
from mlmc_torch.runtime.progress import Progress
from mlmc_torch.runtime.streams import Streams
from mlmc_torch.stepping.coupled import advance, advance_coupled

_PILOT_STREAM, _DRAW_STREAM, _BIAS_STREAM, _PROBE_STREAM = range(4)
# Steps between draws: at most so many, and fewer once the parameters alone fill this room.
_MAX_THIN, _THIN_ROOM = 32, 2**17
_MAX_WARMUP_DRAWS = 50
_PROBED, _PROBE_STEPS = 256, 2
# The coupled pair's gap is measured on about this many draws, over all chains.
_BIAS_DRAWS = 2048
# Beyond these, in standard deviations and as R-hat, the user is warned.
_LARGE_BIAS, _LARGE_R_HAT = 0.1, 1.1


@dataclass(frozen=True)
class _Schedule:
    """``chains`` run ``warmup`` steps, and then keep every ``thin``-th until each has ``draws``."""

    chains: int
    draws: int
    warmup: int
    thin: int


def sample(
    posterior: Posterior,
    draws: int = 1000,
    chains: int = 8,
    *,
    sampler: SGLD | None = None,
    warmup: int | None = None,
    thin: int | None = None,
    seed: int | None = None,
    max_seconds: float | None = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
    distributed: bool | None = None,
) -> Draws:
    """Draw from a posterior with Langevin chains that a pilot has tuned.

    There is no accept step, so the draws carry a bias from the step size. A chain of half the
    step, on the same noise, measures it. For means to a stated accuracy, use `estimate`.

    Args:
        posterior: The model and its data.
        draws: Draws from each chain.
        chains: Chains, which run as one batch. More chains cost less than more draws.
        sampler: The default is ``KineticSGLD()``.
        warmup: Steps before the first draw. The default lets chains forget their start.
        thin: Steps between draws. The default leaves successive draws weakly correlated.
        seed: As in `estimate`.
        max_seconds: Return the draws that there are after about this long, with a warning.
        checkpoint: A file that the chains are saved to. The same call resumes from it, and one
            with more ``draws`` goes on from its end.
        progress: As in `estimate`.
        distributed: Whether rank 0 draws for all ranks of ``torch.distributed``, which must then
            all make this call. ``None`` does so when they would share a ``checkpoint``.

    Returns:
        The draws. Chains that disagree or stand still, and a large bias, raise a
        `ConvergenceWarning`.
    """
    started = time.perf_counter()
    draws, chains = integer("draws", draws), integer("chains", chains)
    warmup = None if warmup is None else integer("warmup", warmup, minimum=0)
    thin = None if thin is None else integer("thin", thin)
    seconds = None if max_seconds is None else positive("max_seconds", max_seconds)
    sampler, file = resolve_sampler(sampler), Checkpoint("checkpoint of draws")
    team = Team.join(False if distributed is None and checkpoint is None else distributed)
    streams = Streams(file.open(checkpoint, seed, team))
    if team.size > 1:
        sizes = [draws, chains, warmup, thin]
        team.agree(lambda: {"data": data_checksum(posterior), "sizes": sizes})

    def tuned() -> tuple[Tuning, _Schedule]:
        tuning = file.prepared(lambda: _tune(posterior, sampler, streams), posterior, Team())
        schedule = _schedule(tuning, chains, draws, warmup, thin)
        if any(concern.kind is Kind.OUT_OF_TIME for concern in tuning.concerns):
            # A pilot that was cut short is not the one to resume.
            file.path = file.stored = None
        if file.path:
            identity = _identity(posterior, tuning, schedule, streams)
            file.claim(identity, posterior, tuning.reference.mean.device)
        return tuned() if file.path and file.outdated_pilot else (tuning, schedule)

    def draw() -> tuple[Tensor, Tensor, list[str], tuple[str, ...], dict[str, object]]:
        with (
            closing(Progress(progress)) as bar,
            numerical_mode(),
            time_limit(seconds),
            file.guard(),
        ):
            tuning, schedule = tuned()
            device, concerns = tuning.reference.mean.device, [c.text for c in tuning.concerns]
            values, state, kept = _run(tuning, schedule, streams, file, bar)
            biases = values.new_full((4, values.shape[2]), math.nan)
            try:
                check_deadline()
                generator = streams.generator(device, _BIAS_STREAM)
                biases = _step_bias(tuning, schedule, state, generator)
            except OutOfTimeError:
                concerns.append(_cut_short(seconds, kept, draws))
        settings = tuning.settings | {"warmup": schedule.warmup, "thin": schedule.thin}
        # Sent from its GPU, a tensor would arrive on that GPU, and not on the receiver's.
        place = "cpu" if team.size > 1 else device
        return values.to(place), biases.to(place), concerns, tuning.notes, settings

    values, biases, concerns, notes, settings = team.from_leader(draw)
    initial = leaves(posterior.init, "init")
    values = values.to(next(iter(initial.values())).device)
    layout = Layout.of(initial)
    findings = (*concerns, *_faults(values, biases.to(values.device), layout))
    if findings and team.leads:
        warnings.warn("; ".join(findings), ConvergenceWarning, stacklevel=2)
    bias, bias_error, sd_bias, _ = map(layout.unflatten, biases.to(values))
    return Draws(
        values=layout.unflatten(values),
        bias=bias,
        sd_bias=sd_bias,
        bias_error=bias_error,
        warnings=findings,
        notes=notes,
        settings=settings,
        seconds=time.perf_counter() - started,
        seed=streams.seed,
        posterior=posterior,
    )


def _cut_short(seconds: float | None, kept: int, draws: int) -> str:
    if not kept:
        return (
            f"max_seconds={seconds:g} passed before the warm-up was over, so each chain's one "
            "draw is only a rough guess"
        )
    return (
        f"max_seconds={seconds:g} passed after {kept} of {draws} draws in each chain, and before "
        "the bias of the step size was measured"
    )


def _tune(posterior: Posterior, sampler: SGLD, streams: Streams) -> Tuning:
    density = log_density(posterior)
    generator = streams.generator(density.model.start.device, _PILOT_STREAM)
    tuning = remembered(
        "langevin",
        generator,
        lambda: tune(density, sampler, generator, for_draws=True),
        pack_tuning,
        lambda plain: unpack_tuning(plain, density, sampler),
        tuning_facts,
    )
    # The pilot's step suits the coarsest of several levels, and here there is one.
    return tuning if sampler.step_size else replace(tuning, step_size=tuning.step_size / 2)


def _schedule(
    tuning: Tuning, chains: int, draws: int, warmup: int | None, thin: int | None
) -> _Schedule:
    contraction = tuning.contraction
    if contraction is None:
        return _Schedule(chains, draws, warmup or 0, thin or 1)
    longest = min(max(_THIN_ROOM // len(tuning.reference.mean), 2), _MAX_THIN)
    memory = tuning.steps(contraction.time_to(contraction.distances[0] / 3))
    if warmup is None:
        warmup = _MAX_WARMUP_DRAWS * longest
        if contraction.contracts:
            warmup = tuning.steps(contraction.times[-1])
    return _Schedule(chains, draws, warmup, thin or min(memory, longest))


def _flat_parameters(tuning: Tuning, z: Tensor) -> Tensor:
    named = leaves(tuning.parameters(z), "params")
    return Layout.of(named, 1).flatten(named, (len(z),))


def _start(tuning: Tuning, chains: int, generator: Generator) -> Tensor:
    """Start afresh if chains soon forget their start, and else where the pilot's have got to."""
    if tuning.last_state is None or (tuning.contraction and tuning.contraction.contracts):
        return tuning.start(chains, generator)
    ensemble = tuning.last_state
    return ensemble[:, torch.arange(chains, device=ensemble.device) % ensemble.shape[1]]


def _run(
    tuning: Tuning, schedule: _Schedule, streams: Streams, file: Checkpoint, bar: Progress
) -> tuple[Tensor, Tensor, int]:
    """Return the draws ``(chains, draws, parameters)``, the last state, and the number of draws.

    If time runs out before the first draw, the chains' positions stand in for it.
    """
    generator = streams.generator(tuning.reference.mean.device, _DRAW_STREAM)
    chain, state = tuning.chain(), _start(tuning, schedule.chains, generator)
    layout = Layout.of(leaves(tuning.parameters(state[0]), "params"), 1)
    values = state.new_empty(schedule.chains, schedule.draws, layout.size)
    file.require_room(values.nbytes + state.nbytes)
    kept = warmed = 0
    if file.stored:
        stored = {name: torch.from_numpy(array) for name, array in file.stored[1].items()}
        kept = min(stored["values"].shape[1], schedule.draws)
        warmed = file.stored[0].get("warmed", schedule.warmup)
        values[:, :kept], state = stored["values"][:, :kept], stored["state"].to(state)
        if file.moved:
            generator = streams.generator(state.device, _DRAW_STREAM, warmed, kept)
        else:
            generator.set_state(stored["generator"])
    bar.plan(schedule.warmup - warmed + (schedule.draws - kept) * schedule.thin, "sampling")
    with suppress(OutOfTimeError):
        while kept < schedule.draws:
            steps = min(schedule.warmup - warmed, _MAX_THIN) or schedule.thin
            state = advance(chain, state, steps, generator)
            if warmed < schedule.warmup:
                warmed += steps
            else:
                values[:, kept], kept = _flat_parameters(tuning, state[0]), kept + 1
            if file.path:
                tensors = values[:, :kept], state, generator.get_state()
                file.update(partial(_pack, layout, warmed, *tensors))
            bar.advance(steps)
    if kept < schedule.draws:
        values = values[:, :kept].clone() if kept else _flat_parameters(tuning, state[0])[:, None]
    if lost := int(torch.stack([~draws.isfinite().all() for draws in values]).sum()):
        raise DivergenceError(
            f"At step size {tuning.step_size:g}, {lost} of {schedule.chains} chains became NaN or "
            f"infinite. {DIVERGENCE_REMEDY}"
        )
    return values, state, kept


def _pack(
    layout: Layout, warmed: int, values: Tensor, state: Tensor, generator_state: Tensor
) -> Contents:
    tensors = {"values": values, "state": state, "generator": generator_state}
    header = {"warmed": warmed, "shapes": list(layout.shapes.items())}
    return header, {name: tensor.cpu().numpy() for name, tensor in tensors.items()}


def _identity(
    posterior: Posterior, tuning: Tuning, schedule: _Schedule, streams: Streams
) -> Identity:
    """Return what a checkpoint must share with this run. More draws may be asked for."""
    mean, sd = (x[:_PROBED].cpu() for x in (tuning.reference.mean, tuning.reference.sd))
    device = tuning.reference.mean.device
    generator = streams.generator(device, _PROBE_STREAM)
    with time_limit(None):
        moved = advance(tuning.chain(), tuning.start(2, generator), _PROBE_STEPS, generator)
    sizes = [schedule.chains, schedule.warmup, schedule.thin]
    return {
        "seed": streams.seed,
        "data": data_checksum(posterior),
        "sampler": [*tuning.settings.values(), *sizes],
        "probe": roughly(torch.cat([mean, sd]), 1e-3 * sd.repeat(2)),
        "model or sampler": roughly(moved[..., :_PROBED].cpu(), 1e-2),
    }


def _step_bias(tuning: Tuning, schedule: _Schedule, state: Tensor, generator: Generator) -> Tensor:
    """Continue the chains beside chains of half the step, and extrapolate their difference.

    Returns ``(4, parameters)``: the bias of the means, its standard error, and the same for the
    standard deviations.
    """
    fine, coarse, n = tuning.chain(1), tuning.chain(), schedule.chains
    count = max(min(schedule.draws // 4, _BIAS_DRAWS // n), 4)
    centre = _flat_parameters(tuning, state[0]).double().mean(0)
    states, sums = (state, fine.replicate(state)), centre.new_zeros(6, len(centre))
    # The first legs let the half-step chain reach its own equilibrium.
    states = advance_coupled(fine, coarse, states, 3 * schedule.thin, generator)
    for _ in range(count):
        states = advance_coupled(fine, coarse, states, schedule.thin, generator)
        x, y = (_flat_parameters(tuning, member[0]).double() - centre for member in states)
        y = y.view(fine.members, n, -1)
        terms = torch.stack([y.mean(0) - x, y.square().mean(0) - x.square(), x])
        sums += torch.cat([terms.mean(1), terms.square().mean(1)])
    means, squares = (sums / count).split(3)
    (gap, square_gap, mean), variances = means, (squares - means**2).clamp_min(0)
    sd = variances[2].sqrt()
    coarse_sd = (squares[2] + square_gap - (mean + gap) ** 2).clamp_min(0).sqrt()
    # Successive draws are correlated, which about doubles the variance of their mean.
    errors = (2 * variances[:2] / (n * count)).sqrt()
    parts = [gap, errors[0], coarse_sd - sd, errors[1] / (2 * sd)]
    return torch.stack(parts) / (1 - 2**-tuning.weak_order)


def _faults(values: Tensor, biases: Tensor, layout: Layout) -> list[str]:
    """Name the worst parameter of each kind of trouble."""
    draws, half = values.shape[1], values.shape[1] // 2
    if draws < 4:
        return []
    variances, means = zip(
        *(torch.var_mean(chain, 0) for part in values.split(half, 1)[:2] for chain in part),
        strict=True,
    )
    within, between = torch.stack(variances).mean(0), torch.stack(means).var(0)
    r_hat = ((half - 1) / half + between / within).sqrt()
    clear_bias = (biases[::2].abs() - 3 * biases[1::2]).amax(0) / (within + between).sqrt()
    # Short chains differ by chance alone.
    chance = 3 * math.sqrt(math.log(2 * layout.size) / len(means)) / half + 1 / half
    cases = [
        (
            (within == 0).double(),
            0,
            "the chains never moved in {name}: raise step_size, or use float64",
        ),
        (
            r_hat,
            _LARGE_R_HAT + chance,
            "the chains have not mixed: split R-hat is {size:.2f} for {name}. Take more draws, or "
            "raise thin and warmup; the weights of a network need never mix",
        ),
        (
            clear_bias,
            _LARGE_BIAS,
            "the step size biases {name} by over {size:.2f} sd: lower the sampler's step_size",
        ),
    ]
    faults = []
    for scores, limit, text in cases:
        size, worst = scores.nan_to_num(0, 0, 0).max(0)
        if size > limit:
            faults.append(text.format(name=layout.label(int(worst), LONE_NAME), size=float(size)))
    return faults
