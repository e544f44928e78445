"""Posterior draws from many chains in one batch."""

import math
import time
import warnings
from collections.abc import Sequence
from contextlib import closing, suppress
from functools import partial

import torch
from torch import Tensor

from mlmc_torch.bayes.draws import Draws
from mlmc_torch.bayes.last_layer.heads import structure_of
from mlmc_torch.bayes.model.network import NetworkLikelihood
from mlmc_torch.bayes.posterior import Posterior, log_density, streamed_model
from mlmc_torch.bayes.samplers.choice import cheapest, resolve_sampler
from mlmc_torch.bayes.samplers.hmc.sampler import HMC
from mlmc_torch.bayes.samplers.hmc.stored import warmed_up
from mlmc_torch.bayes.samplers.langevin.pilot.stages import tune
from mlmc_torch.bayes.samplers.langevin.pilot.stored import STAGE as LANGEVIN_STAGE
from mlmc_torch.bayes.samplers.langevin.pilot.stored import (
    remembered_tuning,
)
from mlmc_torch.bayes.samplers.langevin.pilot.tuning import DIVERGENCE_REMEDY, Tuning
from mlmc_torch.bayes.samplers.langevin.samplers import SGLD, KineticSGLD, PlainSGLD
from mlmc_torch.bayes.samplers.network.starts import Member, starts_of
from mlmc_torch.bayes.samplers.network.walker import NetworkWalker
from mlmc_torch.bayes.samplers.walkers import MAX_THIN, Schedule, Walk, Walker, walker_of
from mlmc_torch.multilevel.reasons import Kind
from mlmc_torch.runtime.arguments import integer, positive
from mlmc_torch.runtime.compilation import compilation
from mlmc_torch.runtime.deadline import OutOfTimeError, check_deadline, time_limit
from mlmc_torch.runtime.errors import ConvergenceWarning, DivergenceError
from mlmc_torch.runtime.identity import Identity, data_checksum, roughly
from mlmc_torch.runtime.layout import Layout, leaves
from mlmc_torch.runtime.modes import numerical_mode
from mlmc_torch.runtime.parallel.ranks import Team
from mlmc_torch.runtime.parallel.shards import over_shards
from mlmc_torch.runtime.persistence.archive import Contents, FilePath
from mlmc_torch.runtime.persistence.checkpoint import Checkpoint
from mlmc_torch.runtime.persistence.pilot_log import is_logged, resumes_legacy_file
from mlmc_torch.runtime.progress import Progress
from mlmc_torch.runtime.streams import Streams

_PILOT_STREAM, _DRAW_STREAM, _BIAS_STREAM, _PROBE_STREAM, _ORDER_STREAM = range(5)
_PROBED = 256


class _Default(int):
    """A number that the user did not choose."""


_DEFAULT_DRAWS = _Default(1000)


@over_shards
def sample(
    posterior: Posterior,
    draws: int = _DEFAULT_DRAWS,
    chains: int = 8,
    *,
    sampler: SGLD | HMC | None = None,
    init: Sequence[Member] | None = None,
    warmup: int | None = None,
    thin: int | None = None,
    seed: int | None = None,
    max_seconds: float | None = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
    distributed: bool | None = None,
) -> Draws:
    """Draw from a posterior, with chains that a pilot has tuned.

    `HMC`'s draws are exact. Langevin chains have no accept step, so their draws have a step-size
    bias, which is measured against a chain with half the step. For means to a stated accuracy, use
    `estimate`.

    A whole network is different. Its chains start at the module's weights, tune themselves as they
    run, and are judged by their predictions. Their bias is not known.

    Args:
        posterior: The model and its data.
        draws: Draws from each chain. A large network's default is as many as fit in 1 GB.
        chains: The number of chains, which run as one batch. More chains cost less than more draws.
        sampler: By default `HMC` where minibatches gain nothing, and ``KineticSGLD()`` on big data.
            A whole network takes the ``step_size`` and ``batch_size`` of a `KineticSGLD`.
        init: For a whole network, the members of an ensemble, as modules or state dicts. They are
            assigned to the chains in rotation, as starting points.
        warmup: Steps before the first draw. The default lets chains forget their start.
        thin: Steps between draws. The default leaves successive draws weakly correlated. On big
            data, with neither this nor ``warmup`` given, each returned chain interleaves the draws
            of several short, warmed-up chains, which is much faster.
        seed: As in `estimate`.
        max_seconds: Stop after about this long, and return the draws so far with a warning.
        checkpoint: A file that the chains are saved to. The same call resumes from it, and one
            with more ``draws`` continues from its end.
        progress: As in `estimate`.
        distributed: Whether rank 0 draws for all ranks of ``torch.distributed``, which must then
            all make this call. ``None`` does so when they would share a ``checkpoint``.

    Returns:
        The draws. A `ConvergenceWarning` is issued if the chains disagree or never move, or if the
        bias is large.
    """
    started = time.perf_counter()
    is_default = draws is _DEFAULT_DRAWS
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
            lambda: _walker(posterior, sampler, init, chains, streams), posterior, Team()
        )
        schedule = walker.schedule(
            chains, walker.affordable(chains, draws) if is_default else draws, warmup, thin
        )
        # A stored run goes on with the chains that it has.
        has_no_lanes = file.stored and file.stored[1]["state"].shape[1] == chains
        if warmup is thin is None and not has_no_lanes:
            schedule = walker.in_lanes(schedule)
        if any(concern.kind is Kind.OUT_OF_TIME for concern in walker.concerns):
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
            compilation("auto"),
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
                concerns.append(_cut_short(seconds, kept, schedule.draws))
            verdict = walker.verdict(values, walk, biases)
        concerns += verdict.faults
        settings = (
            walker.settings | verdict.settings | {"warmup": schedule.warmup, "thin": schedule.thin}
        )
        # Sent from its GPU, a tensor would arrive on that GPU, and not on the receiver's.
        place, notes = "cpu" if team.size > 1 else device, walker.notes
        return values.to(place), divergent, biases.to(place), concerns, notes, settings

    values, divergent, biases, concerns, notes, settings = team.from_leader(draw)
    initial = leaves(posterior.init, "init")
    values = values.to(next(iter(initial.values())).device)
    layout = Layout.of(initial)
    findings = tuple(concerns)
    if findings and team.leads:
        warnings.warn("; ".join(findings), ConvergenceWarning, stacklevel=3)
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
            f"max_seconds={seconds:g} passed before the warm-up was over, so each chain has only "
            "one draw, which is a rough guess"
        )
    return (
        f"max_seconds={seconds:g} passed after {kept} of {draws} draws in each chain, before any "
        "step-size bias was measured"
    )


def _walker(
    posterior: Posterior,
    sampler: SGLD | HMC | None,
    init: Sequence[Member] | None,
    chains: int,
    streams: Streams,
) -> Walker:
    likelihood = posterior.log_likelihood if isinstance(posterior, Posterior) else None
    # A stored run goes on with the sampler that it began with.
    is_free = not (resumes_legacy_file() or is_logged(LANGEVIN_STAGE))
    if (
        isinstance(likelihood, NetworkLikelihood)
        and isinstance(sampler, KineticSGLD | None)
        and is_free
    ):
        model, stream = streamed_model(posterior)
        if not structure_of(model).is_shallow:
            starts = model.start[None] if init is None else starts_of(likelihood, init, chains)
            order = streams.branch(_ORDER_STREAM)
            return NetworkWalker(model, stream, starts, sampler or KineticSGLD(), order)
    if init is not None:
        raise ValueError(
            "init is only supported for a whole network, with the default sampler or "
            "KineticSGLD. For any other posterior, including a last layer, the draws do not "
            "depend on the start: leave init out"
        )
    return _tune(posterior, sampler, chains, streams)


def _tune(
    posterior: Posterior, sampler: SGLD | HMC | None, chains: int, streams: Streams
) -> Walker:
    density = log_density(posterior, as_written=isinstance(sampler, PlainSGLD))
    fresh = partial(streams.generator, density.model.start.device, _PILOT_STREAM)
    if isinstance(sampler, HMC):
        return walker_of(warmed_up(density, sampler, fresh(), draws_from=chains))
    if sampler is None:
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
    chains, lanes = schedule.chains, schedule.lanes
    walk, rounds = walker.start(chains * lanes, generator), math.ceil(schedule.draws / lanes)
    layout = Layout.of(leaves(walker.parameters(walk["state"][0]), "params"), 1)
    record = {"values": walk["state"].new_empty(chains, rounds * lanes, layout.size)}
    if "diverged" in walk:
        record["divergent"] = walk["diverged"].new_zeros(chains, schedule.draws)
    file.require_room(record["values"].nbytes + walk["state"].nbytes)
    kept = warmed = 0
    if file.stored:
        stored = {name: torch.from_numpy(array) for name, array in file.stored[1].items()}
        kept = min(stored["values"].shape[1], rounds * lanes)
        warmed = file.stored[0].get("warmed", schedule.warmup)
        walk = {name: stored[name].to(part) for name, part in walk.items()}
        for name, table in record.items():
            table[:, :kept] = stored[name][:, :kept]
        if file.moved:
            generator = streams.generator(device, _DRAW_STREAM, warmed, kept)
        else:
            generator.set_state(stored["generator"])

    def enter(index: int) -> None:
        values = walker.flat_parameters(walk["state"][0])
        record["values"][:, index : index + lanes] = values.view(chains, lanes, -1)
        if "divergent" in record:
            record["divergent"][:, index] = walk["diverged"]

    bar.plan(schedule.warmup - warmed + (rounds - kept // lanes) * schedule.thin, "sampling")
    with suppress(OutOfTimeError):
        while kept < schedule.draws:
            steps = min(schedule.warmup - warmed, MAX_THIN) or schedule.thin
            walk = walker.advance(walk, warmed + kept // lanes * schedule.thin, steps, generator)
            if warmed < schedule.warmup:
                warmed += steps
            else:
                enter(kept)
                kept += lanes
            if file.path:
                tensors = walk | {name: table[:, :kept] for name, table in record.items()}
                file.update(
                    partial(_pack, layout, warmed, tensors | {"generator": generator.get_state()})
                )
            bar.advance(steps)
    if not kept:
        enter(0)
    if (kept := min(kept, schedule.draws)) < rounds * lanes:
        record = {name: table[:, : kept or 1].clone() for name, table in record.items()}
    _require_finite(record["values"], walker.settings.get("step_size"))
    return (
        record["values"],
        record["divergent"].cpu() if "divergent" in record else None,
        walk,
        kept,
    )


def _require_finite(values: Tensor, step_size: float | None) -> None:
    if lost := int(torch.stack([~draws.isfinite().all() for draws in values]).sum()):
        step = f"At step size {step_size:g}, " if step_size else ""
        raise DivergenceError(
            f"{step}{lost} of {len(values)} chains became NaN or infinite. {DIVERGENCE_REMEDY}"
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
        "sampler": [*walker.settings.values(), *sizes],
        "probe": roughly(torch.cat([mean, sd]), 1e-3 * sd.repeat(2)),
        "model or sampler": roughly(moved[..., :_PROBED].cpu(), 1e-2),
    }
