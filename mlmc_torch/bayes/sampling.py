"""Posterior draws from many chains in one batch."""

import math
import time
import warnings
from contextlib import closing, suppress
from functools import partial

import torch
from torch import Tensor

from mlmc_torch.bayes.adaptation.pilot import tune
from mlmc_torch.bayes.adaptation.stored import (
    remembered_tuning,
)
from mlmc_torch.bayes.adaptation.tuning import DIVERGENCE_REMEDY, Tuning
from mlmc_torch.bayes.choice import cheapest, resolve_sampler
from mlmc_torch.bayes.draws import LONE_NAME, Draws
from mlmc_torch.bayes.hmc.sampler import HMC
from mlmc_torch.bayes.hmc.stored import warmed_up
from mlmc_torch.bayes.mcmc.samplers import SGLD, KineticSGLD, PlainSGLD
from mlmc_torch.bayes.model.network import NetworkLikelihood
from mlmc_torch.bayes.posterior import Posterior, log_density
from mlmc_torch.bayes.walkers import MAX_THIN, Schedule, Walk, Walker, walker_of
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
from mlmc_torch.runtime.progress import Progress
from mlmc_torch.runtime.streams import Streams

_PILOT_STREAM, _DRAW_STREAM, _BIAS_STREAM, _PROBE_STREAM = range(4)
_PROBED = 256
# Beyond these, in standard deviations and as R-hat, the user is warned.
_LARGE_BIAS, _LARGE_R_HAT = 0.1, 1.1


def sample(
    posterior: Posterior,
    draws: int = 1000,
    chains: int = 8,
    *,
    sampler: SGLD | HMC | None = None,
    warmup: int | None = None,
    thin: int | None = None,
    seed: int | None = None,
    max_seconds: float | None = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
    distributed: bool | None = None,
) -> Draws:
    """Draw from a posterior, with chains that a pilot has tuned.

    `HMC`'s draws are exact. Langevin chains have no accept step, so theirs carry a bias from the
    step size, which a chain of half the step measures. For means to a stated accuracy, use
    `estimate`.

    Args:
        posterior: The model and its data.
        draws: Draws from each chain.
        chains: Chains, which run as one batch. More chains cost less than more draws.
        sampler: By default `HMC` where minibatches gain nothing, and ``KineticSGLD()`` on big data
            and for a module's parameters.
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
    sampler = None if sampler is None else resolve_sampler(sampler)
    file = Checkpoint("checkpoint of draws")
    team = Team.join(False if distributed is None and checkpoint is None else distributed)
    streams = Streams(file.open(checkpoint, seed, team))
    if team.size > 1:
        sizes = [draws, chains, warmup, thin]
        team.agree(lambda: {"data": data_checksum(posterior), "sizes": sizes})

    def tuned() -> tuple[Walker, Schedule]:
        walker = file.prepared(
            lambda: _tune(posterior, sampler, chains, streams), posterior, Team()
        )
        schedule = walker.schedule(chains, draws, warmup, thin)
        if any(concern.kind is Kind.OUT_OF_TIME for concern in walker.tuning.concerns):
            # A pilot that was cut short is not the one to resume.
            file.path = file.stored = None
        if file.path:
            identity = _identity(posterior, walker, schedule, streams)
            file.claim(identity, posterior, walker.reference.mean.device)
        return tuned() if file.path and file.outdated_pilot else (walker, schedule)

    def draw() -> tuple[
        Tensor, Tensor | None, Tensor, list[str], tuple[str, ...], dict[str, object]
    ]:
        with (
            closing(Progress(progress)) as bar,
            numerical_mode(),
            time_limit(seconds),
            file.guard(),
        ):
            walker, schedule = tuned()
            values, divergent, walk, kept = _run(walker, schedule, streams, file, bar)
            device, concerns = values.device, walker.warnings(divergent)
            biases = values.new_full((4, values.shape[2]), math.nan)
            try:
                check_deadline()
                biases = walker.step_bias(schedule, walk, streams.generator(device, _BIAS_STREAM))
            except OutOfTimeError:
                concerns.append(_cut_short(seconds, kept, draws))
        settings = walker.tuning.settings | {"warmup": schedule.warmup, "thin": schedule.thin}
        # Sent from its GPU, a tensor would arrive on that GPU, and not on the receiver's.
        place, notes = "cpu" if team.size > 1 else device, walker.tuning.notes
        return values.to(place), divergent, biases.to(place), concerns, notes, settings

    values, divergent, biases, concerns, notes, settings = team.from_leader(draw)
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
        divergent=divergent,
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
        "any bias of the step size was measured"
    )


def _tune(
    posterior: Posterior, sampler: SGLD | HMC | None, chains: int, streams: Streams
) -> Walker:
    density = log_density(posterior, as_written=isinstance(sampler, PlainSGLD))
    fresh = partial(streams.generator, density.model.start.device, _PILOT_STREAM)
    if isinstance(sampler, HMC):
        return walker_of(warmed_up(density, sampler, fresh(), fewest=chains))
    # The weights of a network need never mix, which HMC's warm-up would wait for.
    if sampler is None and not isinstance(posterior.log_likelihood, NetworkLikelihood):
        return walker_of(cheapest(density, KineticSGLD(), fresh, draws_from=chains))
    langevin, generator = sampler or KineticSGLD(), fresh()

    def find() -> Tuning:
        return tune(density, langevin, generator, for_draws=True)

    return walker_of(remembered_tuning(density, langevin, generator, find))


def _run(
    walker: Walker, schedule: Schedule, streams: Streams, file: Checkpoint, bar: Progress
) -> tuple[Tensor, Tensor | None, Walk, int]:
    """Return the draws ``(chains, draws, parameters)``, `Draws.divergent`, the chains and a count.

    If time runs out before the first draw, the count is 0, and the chains' positions stand in.
    """
    device = walker.reference.mean.device
    generator = streams.generator(device, _DRAW_STREAM)
    walk = walker.start(schedule.chains, generator)
    layout = Layout.of(leaves(walker.tuning.parameters(walk["state"][0]), "params"), 1)
    record = {"values": walk["state"].new_empty(schedule.chains, schedule.draws, layout.size)}
    if "diverged" in walk:
        record["divergent"] = walk["diverged"].new_zeros(schedule.chains, schedule.draws)
    file.require_room(record["values"].nbytes + walk["state"].nbytes)
    kept = warmed = 0
    if file.stored:
        stored = {name: torch.from_numpy(array) for name, array in file.stored[1].items()}
        kept = min(stored["values"].shape[1], schedule.draws)
        warmed = file.stored[0].get("warmed", schedule.warmup)
        walk = {name: stored[name].to(part) for name, part in walk.items()}
        for name, table in record.items():
            table[:, :kept] = stored[name][:, :kept]
        if file.moved:
            generator = streams.generator(device, _DRAW_STREAM, warmed, kept)
        else:
            generator.set_state(stored["generator"])

    def enter(index: int) -> None:
        record["values"][:, index] = walker.flat_parameters(walk["state"][0])
        if "divergent" in record:
            record["divergent"][:, index] = walk["diverged"]

    bar.plan(schedule.warmup - warmed + (schedule.draws - kept) * schedule.thin, "sampling")
    with suppress(OutOfTimeError):
        while kept < schedule.draws:
            steps = min(schedule.warmup - warmed, MAX_THIN) or schedule.thin
            walk = walker.advance(walk, warmed + kept * schedule.thin, steps, generator)
            if warmed < schedule.warmup:
                warmed += steps
            else:
                enter(kept)
                kept += 1
            if file.path:
                tensors = walk | {name: table[:, :kept] for name, table in record.items()}
                file.update(
                    partial(_pack, layout, warmed, tensors | {"generator": generator.get_state()})
                )
            bar.advance(steps)
    if not kept:
        enter(0)
    if kept < schedule.draws:
        record = {name: table[:, : kept or 1].clone() for name, table in record.items()}
    _require_finite(record["values"], walker.tuning.settings["step_size"])
    return (
        record["values"],
        record["divergent"].cpu() if "divergent" in record else None,
        walk,
        kept,
    )


def _require_finite(values: Tensor, step_size: float) -> None:
    if lost := int(torch.stack([~draws.isfinite().all() for draws in values]).sum()):
        raise DivergenceError(
            f"At step size {step_size:g}, {lost} of {len(values)} chains became NaN or "
            f"infinite. {DIVERGENCE_REMEDY}"
        )


def _pack(layout: Layout, warmed: int, tensors: dict[str, Tensor]) -> Contents:
    header = {"warmed": warmed, "shapes": list(layout.shapes.items())}
    return header, {name: tensor.cpu().numpy() for name, tensor in tensors.items()}


def _identity(
    posterior: Posterior, walker: Walker, schedule: Schedule, streams: Streams
) -> Identity:
    """Return what a checkpoint must share with this run. More draws may be asked for."""
    mean, sd = (x[:_PROBED].cpu() for x in (walker.reference.mean, walker.reference.sd))
    generator = streams.generator(walker.reference.mean.device, _PROBE_STREAM)
    with time_limit(None):
        moved = walker.probe(generator)
    sizes = [schedule.chains, schedule.warmup, schedule.thin]
    return {
        "seed": streams.seed,
        "data": data_checksum(posterior),
        "sampler": [*walker.tuning.settings.values(), *sizes],
        "probe": roughly(torch.cat([mean, sd]), 1e-3 * sd.repeat(2)),
        "model or sampler": roughly(moved[..., :_PROBED].cpu(), 1e-2),
    }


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
