"""Posterior draws from many chains in one batch."""

import math
import time
import warnings
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from typing import Any, Generic, NamedTuple

import torch
from torch import Tensor

from mlmc_torch.bayes.draws import Draws
from mlmc_torch.bayes.posterior import Posterior
from mlmc_torch.bayes.samplers.choice import adapted, resolve_sampler
from mlmc_torch.bayes.samplers.faults import divergence_faults
from mlmc_torch.bayes.samplers.hmc.sampler import HMC
from mlmc_torch.bayes.samplers.langevin.pilot.tuning import DIVERGENCE_REMEDY
from mlmc_torch.bayes.samplers.langevin.samplers import SGLD
from mlmc_torch.bayes.samplers.network.starts import Member
from mlmc_torch.bayes.samplers.protocol import Schedule, State, Task, TunedSampler
from mlmc_torch.multilevel.reasons import Kind
from mlmc_torch.runtime.arguments import integer, positive
from mlmc_torch.runtime.compilation import compilation
from mlmc_torch.runtime.deadline import OutOfTimeError, check_deadline, time_limit
from mlmc_torch.runtime.display.progress import Progress
from mlmc_torch.runtime.errors import ConvergenceWarning, DivergenceError
from mlmc_torch.runtime.layout import Layout, leaves
from mlmc_torch.runtime.modes import numerical_mode
from mlmc_torch.runtime.parallel.ranks import Team
from mlmc_torch.runtime.parallel.shards import over_shards
from mlmc_torch.runtime.persistence.archive import Contents, FilePath
from mlmc_torch.runtime.persistence.checkpoint import Checkpoint
from mlmc_torch.runtime.recognition.identity import Identity, data_checksum, roughly
from mlmc_torch.runtime.streams import Streams

# The sampler takes streams 0 and 4.
_DRAW_STREAM, _BIAS_STREAM, _PROBE_STREAM = 1, 2, 3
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
    draws = draws if draws is _DEFAULT_DRAWS else integer("draws", draws)
    chains = integer("chains", chains)
    warmup = None if warmup is None else integer("warmup", warmup, minimum=0)
    thin = None if thin is None else integer("thin", thin)
    seconds = None if max_seconds is None else positive("max_seconds", max_seconds)
    sampler = None if sampler is None else resolve_sampler(sampler)
    file = Checkpoint("checkpoint of draws")
    team = Team.join(False if distributed is None and checkpoint is None else distributed)
    streams = Streams(file.open(checkpoint, seed, team))
    if team.size > 1:
        sizes = [int(draws), chains, warmup, thin]
        team.agree(lambda: {"data": data_checksum(posterior), "sizes": sizes})

    def draw() -> _Outcome:
        with (
            closing(Progress(progress)) as bar,
            numerical_mode(),
            compilation("auto"),
            time_limit(seconds),
            file.guard(),
        ):
            task = Task(posterior, sampler, streams, chains=chains, init=init)
            if file.lacks_pilot:
                task = replace(task, sampler=resolve_sampler(sampler), as_written=True)
            tuned, schedule = _prepare(task, draws, warmup, thin, file)
            found = _run(tuned, schedule, streams, file, bar, seconds)
        if team.size == 1:
            return found
        # Sent from its GPU, a tensor would arrive on that GPU, and not on the receiver's.
        return found._replace(values=found.values.cpu(), biases=found.biases.cpu())

    found, initial = team.from_leader(draw), leaves(posterior.init, "init")
    if found.warnings and team.leads:
        warnings.warn("; ".join(found.warnings), ConvergenceWarning, stacklevel=3)
    values, layout = found.values.to(next(iter(initial.values())).device), Layout.of(initial)
    bias, bias_error, sd_bias, _ = map(layout.unflatten, found.biases.to(values))
    return Draws(
        values=layout.unflatten(values),
        bias=bias,
        sd_bias=sd_bias,
        bias_error=bias_error,
        divergent=found.divergent,
        warnings=found.warnings,
        notes=found.notes,
        settings=found.settings,
        seconds=time.perf_counter() - started,
        seed=streams.seed,
        posterior=posterior,
    )


class _Outcome(NamedTuple):
    """What rank 0 found: the fields of `Draws`, with the parameters on one axis."""

    values: Tensor
    divergent: Tensor | None
    biases: Tensor
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    settings: dict[str, Any]


def _prepare(
    task: Task, draws: int, warmup: int | None, thin: int | None, file: Checkpoint
) -> tuple[TunedSampler[Any], Schedule]:
    """Run or recall the pilot, plan the chains, and check that the file is of this very run."""
    assert task.chains
    # Each attempt takes a copy of the task, and so a density that has counted no work yet.
    tuned = file.prepared(lambda: adapted(replace(task)), task.posterior, Team())
    count = tuned.affordable(task.chains, int(draws)) if draws is _DEFAULT_DRAWS else draws
    schedule = tuned.schedule(task.chains, count, warmup, thin)
    # A stored run goes on with the chains that it has.
    has_no_lanes = file.stored and file.stored[1]["state"].shape[1] == task.chains
    if warmup is thin is None and not has_no_lanes:
        schedule = tuned.in_lanes(schedule)
    if any(concern.kind is Kind.OUT_OF_TIME for concern in tuned.concerns):
        # A pilot that was cut short is not the one to resume.
        file.path = file.stored = None
    if file.path:
        file.claim(_identity(task, tuned, schedule), task.posterior, tuned.reference.mean.device)
        if file.outdated_pilot:
            return _prepare(task, draws, warmup, thin, file)
    return tuned, schedule


def _run(
    tuned: TunedSampler[Any],
    schedule: Schedule,
    streams: Streams,
    file: Checkpoint,
    bar: Progress,
    seconds: float | None,
) -> _Outcome:
    """Draw until the schedule or the time ends, measure the bias, and judge the draws."""
    recording = _Recording(tuned, schedule, streams.branch(_DRAW_STREAM), file)
    with suppress(OutOfTimeError):
        recording.run(bar)
    values, divergent = recording.draws()
    _require_finite(values, tuned.settings.get("step_size"))
    concerns = [concern.text for concern in tuned.concerns] + divergence_faults(divergent)
    try:
        check_deadline()
        generator = streams.generator(values.device, _BIAS_STREAM)
        biases = tuned.step_bias(schedule, recording.walk, generator)
    except OutOfTimeError:
        biases = values.new_full((4, values.shape[2]), math.nan)
        concerns.append(_cut_short(seconds, min(recording.kept, schedule.draws), schedule.draws))
    ending, faults = tuned.verdict(values, recording.walk, biases)
    settings = tuned.settings | ending | {"warmup": schedule.warmup, "thin": schedule.thin}
    return _Outcome(values, divergent, biases, (*concerns, *faults), tuned.notes, settings)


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


def _require_finite(values: Tensor, step_size: float | None) -> None:
    if lost := int(torch.stack([~draws.isfinite().all() for draws in values]).sum()):
        step = f"At step size {step_size:g}, " if step_size else ""
        raise DivergenceError(
            f"{step}{lost} of {len(values)} chains became NaN or infinite. {DIVERGENCE_REMEDY}"
        )


def _identity(task: Task, tuned: TunedSampler[Any], schedule: Schedule) -> Identity:
    """Return what a checkpoint must share with this run. More draws may be asked for."""
    mean, sd = (x[:_PROBED].cpu() for x in (tuned.reference.mean, tuned.reference.sd))
    generator = task.streams.generator(tuned.reference.mean.device, _PROBE_STREAM)
    with time_limit(None):
        moved = tuned.probe(generator)
    sizes = [schedule.chains, schedule.warmup, schedule.thin]
    return {
        "seed": task.streams.seed,
        "data": data_checksum(task.posterior),
        "sampler": [*tuned.settings.values(), *sizes],
        "probe": roughly(torch.cat([mean, sd]), 1e-3 * sd.repeat(2)),
        "model or sampler": roughly(moved[..., :_PROBED].cpu(), 1e-2),
    }


class _Recording(Generic[State]):
    """Chains on a schedule, which go on from what ``file`` holds.

    Attributes:
        walk: The running chains.
        elapsed: The steps that they have taken.
        kept: The draws that each returned chain has.
    """

    def __init__(
        self, sampler: TunedSampler[State], schedule: Schedule, streams: Streams, file: Checkpoint
    ) -> None:
        self.sampler, self.schedule, self.file = sampler, schedule, file
        self.generator = streams.generator(sampler.reference.mean.device)
        self.walk = sampler.start(schedule.chains * schedule.lanes, self.generator)
        self.elapsed = self.kept = 0
        state, shape = self.walk.state, (schedule.chains, schedule.rounds * schedule.lanes)
        self._layout = Layout.of(leaves(sampler.parameters(state[0]), "params"), 1)
        self._tables = {"values": state.new_empty(*shape, self._layout.size)}
        if (diverged := sampler.diverged(self.walk)) is not None:
            self._tables["divergent"] = diverged.new_zeros(shape)
        file.require_room(self._tables["values"].nbytes + state.nbytes)
        if file.stored:
            self._resume(file.stored, streams)

    def run(self, bar: Progress) -> None:
        """Run to the end of the schedule, and enter each leg in the tables and the file."""
        bar.plan(self.schedule.steps - self.elapsed, "sampling")
        legs = self.sampler.run(self.walk, self.schedule, self.generator, self.elapsed)
        for elapsed, walk in legs:
            steps, self.elapsed, self.walk = elapsed - self.elapsed, elapsed, walk
            if elapsed > self.schedule.warmup:
                self._enter()
                self.kept += self.schedule.lanes
            if self.file.path:
                tensors = walk._asdict() | {"generator": self.generator.get_state()}
                tensors |= {name: table[:, : self.kept] for name, table in self._tables.items()}
                warmed = min(elapsed, self.schedule.warmup)
                self.file.update(partial(_pack, self._layout, warmed, tensors))
            bar.advance(steps)

    def draws(self) -> tuple[Tensor, Tensor | None]:
        """Return the draws ``(chains, draws, parameters)``, and `Draws.divergent`.

        Before the first draw, the chains' positions stand in for one.
        """
        if not self.kept:
            self._enter()
        count, tables = min(self.kept, self.schedule.draws) or 1, self._tables
        if count < tables["values"].shape[1]:
            tables = {name: table[:, :count].clone() for name, table in tables.items()}
        return tables["values"], tables["divergent"].cpu() if "divergent" in tables else None

    def _enter(self) -> None:
        shape = self.schedule.chains, self.schedule.lanes
        places = slice(self.kept, self.kept + self.schedule.lanes)
        values = self.sampler.flat_parameters(self.walk.state[0])
        self._tables["values"][:, places] = values.view(*shape, -1)
        if (diverged := self.sampler.diverged(self.walk)) is not None:
            self._tables["divergent"][:, places] = diverged.view(shape)

    def _resume(self, contents: Contents, streams: Streams) -> None:
        schedule, warmed = self.schedule, contents[0].get("warmed", self.schedule.warmup)
        stored = {name: torch.from_numpy(array) for name, array in contents[1].items()}
        self.kept = min(stored["values"].shape[1], self._tables["values"].shape[1])
        self.elapsed = warmed + self.kept // schedule.lanes * schedule.thin
        parts = {name: stored[name].to(part) for name, part in self.walk._asdict().items()}
        self.walk = type(self.walk)(**parts)
        for name, table in self._tables.items():
            table[:, : self.kept] = stored[name][:, : self.kept]
        if self.file.moved:
            self.generator = streams.generator(self.generator.device, warmed, self.kept)
        else:
            self.generator.set_state(stored["generator"])


def _pack(layout: Layout, warmed: int, tensors: dict[str, Tensor]) -> Contents:
    header = {"warmed": warmed, "shapes": list(layout.shapes.items())}
    return header, {name: tensor.cpu().numpy() for name, tensor in tensors.items()}
