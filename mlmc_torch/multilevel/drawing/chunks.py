"""Draw a problem's levels in chunks, check what comes back, and enter it in the ledger."""

import functools
import math
from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from mlmc_torch.multilevel.batching import Batching, in_batches
from mlmc_torch.multilevel.choice import Choosing, Setback
from mlmc_torch.multilevel.problem import LevelSample, Problem
from mlmc_torch.multilevel.stats.ledger import Ledger, QuantityInfo, Record
from mlmc_torch.multilevel.stats.moments import Array
from mlmc_torch.multilevel.stats.survey import may_be_constant, rare_jumps, rounding_noise
from mlmc_torch.runtime.arguments import positive
from mlmc_torch.runtime.deadline import OutOfTimeError, check_deadline, overtime
from mlmc_torch.runtime.errors import DivergenceError
from mlmc_torch.runtime.layout import Layout, Named, leaves
from mlmc_torch.runtime.modes import require_float64
from mlmc_torch.runtime.parallel.memory import MemoryGauge
from mlmc_torch.runtime.parallel.ranks import Team
from mlmc_torch.runtime.parallel.workers import available_threads, map_wide, switches_shared_state
from mlmc_torch.runtime.streams import Streams

_PILOT_STREAMS, _LEVEL_STREAMS = 0, 1
# Beside the levels' own streams, so above any level.
_RESTART_STREAMS, _SURVEY = 2**16, 2**16 + 2
_MAX_CHUNK_VALUES = 2**20
# However few its samples, a chunk takes the interpreter about as long as this many would.
_OVERHEAD_SAMPLES = 2**12
_PROBE_SAMPLES, _PROBE_CHUNK = 16, 2**32 - 1
# A component counts as discrete when this share of neighbouring samples are equal.
_TIE_SHARE = 0.05
# The tally of chunks that did not fit the memory, and so did not use their own streams.
HALVED = "halved_chunks"


class Request(NamedTuple):
    """``samples`` more of ``level``: coupled pairs, or fine values alone."""

    level: int
    samples: int
    coupled: bool


# A chunk, and its number on its level.
_Job: TypeAlias = tuple[Request, int]


@dataclass(frozen=True, kw_only=True)
class KeptSample(LevelSample):
    """A sample with ``rows`` of numbers that go with its level's record, to ranks and to disk."""

    rows: Array


@dataclass(frozen=True)
class Sampler:
    """Draws chunks whose random stream depends only on (seed, level, chunk number).

    Attributes:
        problem: The problem after its pilot.
        streams: The root of the chunks' streams.
        thread_safe: What the user's own problem said of itself.
        too_many: For each level, the fewest samples that have run out of memory.
        memory: What the chunks of each level need of a GPU.
    """

    problem: Problem
    streams: Streams
    thread_safe: bool | None = None
    too_many: dict[int, int] = field(default_factory=dict)
    memory: MemoryGauge = field(default_factory=MemoryGauge)

    @classmethod
    def prepare(
        cls, problem: Problem, seed: int, chooses: bool = False, setback: Setback | None = None
    ) -> "Sampler":
        """Run the problem's pilot. One that ``chooses`` may come back as chains."""
        if not isinstance(problem, Problem):
            raise TypeError(
                "problem must be a Problem, such as PosteriorExpectation(posterior, quantity) "
                f"or a subclass of your own, got {type(problem).__name__}"
            )
        require_float64(torch.device(problem.device))
        streams = Streams(seed)
        if chooses and isinstance(problem, Choosing):
            prepared = problem._prepare_cheapest(streams.branch(_PILOT_STREAMS), setback)
        else:
            prepared = problem.prepare(streams.branch(_PILOT_STREAMS))
        return cls(prepared, streams.branch(_LEVEL_STREAMS), problem.thread_safe)

    def after_divergence(self, wasted: float) -> "Sampler | None":
        """Return a sampler of the problem's safer form, on fresh streams, if it has one."""
        problem = self.problem.after_divergence()
        if problem is None:
            return None
        problem.setup = replace(problem.setup, cost=problem.setup.cost + wasted)
        return Sampler(problem, self.streams.branch(_RESTART_STREAMS), self.thread_safe)

    def open_ledger(self, samples: int) -> Ledger:
        """Draw the first chunk of level 0, even a little late, and learn the quantity from it."""
        chunk = Request(0, min(samples, self.problem.chunk_size(0)), coupled=False)
        with overtime():
            while (sample := self._sample_if_room(chunk, 0)) is None:
                chunk = chunk._replace(samples=chunk.samples // 2)
        return self._opened(sample, chunk)

    def guess_ledger(self, late: OutOfTimeError | None = None) -> Ledger:
        """Return a ledger of the problem's rough guess. If it has none, raise ``late``."""
        guess = self.problem._rough_guess(self.streams.generator(self.problem.device, 0, 0))
        if guess is None:
            raise late or TypeError("this problem can only be evaluated by sampling its levels")
        first = guess.fine[0] if isinstance(guess.fine, tuple) else guess.fine
        samples = len(next(iter(leaves(first, "the quantity").values())))
        return self._opened(guess, Request(0, samples, coupled=False))

    def _opened(self, sample: LevelSample, chunk: Request) -> Ledger:
        member = _members(sample.fine, chunk.samples)[0]
        quantity = _inspect(member, chunk.samples)
        if sample.exact:
            # The rows of an exact level repeat whatever the quantity is like.
            quantity = replace(quantity, discrete=np.zeros_like(quantity.discrete))
        record = self._summarise(sample, chunk, quantity)
        if may_be_constant(record.member, quantity.epsilon):
            quantity = self._surveyed(member, quantity)
        return Ledger(quantity, [record])

    def _surveyed(self, member: Named, quantity: QuantityInfo) -> QuantityInfo:
        """Tell constants from rare events. Whole numbers and truth values are never constants."""
        layout, generator = quantity.layout, self.streams.generator(self.problem.device, _SURVEY)
        floating = np.repeat([leaf.is_floating_point() for leaf in member.values()], layout.sizes)
        try:
            surveyed = self.problem._surveyed(generator)
        except Exception:
            # The quantity may refuse inputs that no level reaches, in any way it likes.
            surveyed = None
        if surveyed is None:
            return quantity
        named = [leaves(values, "the quantity") for values in surveyed]
        n = len(next(iter(named[0].values())))
        values, nudged, far = (_doubles(batch, n, layout).cpu().numpy() for batch in named)
        rounding = np.where(floating, rounding_noise(values, nudged, far, quantity.epsilon), np.nan)
        jumps = rare_jumps(values, far, np.where(floating, quantity.epsilon, 0))
        return replace(quantity, rounding=rounding, rare_jump=jumps)

    def probe(self) -> tuple[Array, Layout]:
        """Return a few values of the first levels, ``(levels, n, components)``."""
        levels = range(min(self.problem.first_refinement, self.problem.max_level) + 1)
        with overtime():
            samples = [
                self._sample(Request(i, _PROBE_SAMPLES, i > 0), _PROBE_CHUNK) for i in levels
            ]
        members = [_members(sample.fine, _PROBE_SAMPLES)[0] for sample in samples]
        layout = Layout.of(members[0], 1)
        values = torch.stack([_doubles(member, _PROBE_SAMPLES, layout) for member in members])
        return values.nan_to_num(0, 0, 0).cpu().numpy(), layout

    def draw(
        self, ledger: Ledger, requests: Sequence[Request], team: Team, done: int = 0
    ) -> Generator[list[tuple[int, Record]], None, None]:
        """Yield the (level, record) of each requested chunk after the first ``done``, in order.

        This is the one place where chunks meet threads and ranks.
        """
        quantity, threads = ledger.quantity, available_threads(self.problem.device)
        numbers = Counter({level: record.chunks for level, record in enumerate(ledger.records)})
        known = tuple(ledger.records)
        wide = self._wide_levels(requests, quantity.layout.size) if threads > 1 else set()

        def jobs() -> Iterator[_Job]:
            chunks = (c for request in requests for c in self._cut(request, quantity.layout.size))
            for index, chunk in enumerate(chunks):
                # Another release may have cut the round otherwise, and no level may be left out.
                if index >= done or chunk.level >= len(known):
                    yield chunk, numbers[chunk.level]
                    numbers[chunk.level] += 1

        def work(batch: list[_Job]) -> list[tuple[int, Record]]:
            check_deadline()
            levels = (chunk.level for chunk, _ in batch)
            return list(zip(levels, self._records(batch, quantity), strict=True))

        def is_wide(batch: list[_Job]) -> bool:
            return len(batch) == 1 and batch[0][0].level in wide

        waves = team.map(
            lambda share: map_wide(work, share, threads, is_wide),
            in_batches(jobs(), lambda job: self._share_of_batch(job[0])),
            lambda batch: sum(self._effort(chunk, known) for chunk, _ in batch),
        )
        with closing(waves):
            yield from ([entry for batch in wave for entry in batch] for wave in waves)

    def record(self, chunk: Request, quantity: QuantityInfo, *address: int) -> Record:
        """Draw a chunk, in halves on streams of their own if it does not fit the device."""
        if (sample := self._sample_if_room(chunk, *address)) is not None:
            try:
                return self._summarise(sample, chunk, quantity)
            except torch.cuda.OutOfMemoryError:
                if chunk.samples == 1:
                    raise
        del sample
        halves = (chunk._replace(samples=(chunk.samples + half) // 2) for half in (0, 1))
        first, second = (self.record(c, quantity, *address, 1 + i) for i, c in enumerate(halves))
        whole = first + second
        return replace(whole, chunks=1, counts=whole.counts | {HALVED: 1})

    def _records(self, batch: list[_Job], quantity: QuantityInfo) -> list[Record]:
        """Draw chunks in one batch, or one after another if they do not fit the device."""
        problem, chunks = self.problem, [chunk for chunk, _ in batch]
        if len(batch) > 1 and isinstance(problem, Batching) and not self.too_many:
            generators = [self.streams.generator(problem.device, c.level, n) for c, n in batch]
            with suppress(torch.cuda.OutOfMemoryError):
                samples = zip(problem._sample_together(chunks, generators), chunks, strict=True)
                return [self._summarise(sample, chunk, quantity) for sample, chunk in samples]
        return [self.record(chunk, quantity, number) for chunk, number in batch]

    def _share_of_batch(self, chunk: Request) -> float:
        problem = self.problem
        joins = isinstance(problem, Batching) and problem._joins_batches(chunk.level)
        return chunk.samples / problem.chunk_size(chunk.level) if joins else 1.0

    def _sample_if_room(self, chunk: Request, *address: int) -> LevelSample | None:
        """Return None if memory is short. A handler's traceback would keep the tensors alive."""
        if chunk.samples >= self.too_many.get(chunk.level, math.inf):
            return None

        def trial(samples: int) -> None:
            with suppress(DivergenceError):
                self._sample(chunk._replace(samples=samples), _PROBE_CHUNK)

        device, kind = self.problem.device, (chunk.level, chunk.coupled)
        try:
            if self.memory.admits(device, kind, chunk.samples, trial):
                with self.memory.measuring(device, kind, chunk.samples):
                    return self._sample(chunk, *address)
        except torch.cuda.OutOfMemoryError:
            if chunk.samples == 1:
                raise
            self.too_many[chunk.level] = chunk.samples
        return None

    def _effort(self, chunk: Request, records: Sequence[Record]) -> float:
        """Guess a chunk's time in units of cost. A new level costs twice the one below."""
        nearest = min(chunk.level, len(records) - 1)
        unit = records[nearest].cost / records[nearest].fine.count * 2 ** (chunk.level - nearest)
        return unit * (chunk.samples + _OVERHEAD_SAMPLES)

    def _wide_levels(self, requests: Sequence[Request], components: int) -> set[int]:
        """Return the levels whose chunks go to threads, from the whole round and nothing else."""
        counts = {request: self._chunk_count(request, components) for request in requests}
        wide = {
            request.level: count
            for request, count in counts.items()
            if count and self.problem.runs_on_threads(request.level, request.samples // count)
        }
        return set(wide) if sum(wide.values()) > 1 and self.may_use_threads else set()

    @functools.cached_property
    def may_use_threads(self) -> bool:
        """Whether the user's functions may be called from several threads at once."""
        if self.thread_safe is None:
            return not switches_shared_state(self.problem)
        return self.thread_safe

    def _chunk_count(self, request: Request, components: int) -> int:
        limit = max(1, min(self.problem.chunk_size(request.level), _MAX_CHUNK_VALUES // components))
        return math.ceil(request.samples / limit)

    def _cut(self, request: Request, components: int) -> Iterator[Request]:
        """Cut a request into chunks of nearly equal size."""
        chunks = self._chunk_count(request, components)
        for index in range(chunks):
            yield request._replace(samples=(request.samples + index) // chunks)

    def _sample(self, chunk: Request, *address: int) -> LevelSample:
        problem = self.problem
        generator = self.streams.generator(problem.device, chunk.level, *address)
        draw = problem.sample_level if chunk.coupled or not chunk.level else problem.sample_single
        sample = draw(chunk.level, chunk.samples, generator)
        if not isinstance(sample, LevelSample):
            raise TypeError(
                "sample_level must return LevelSample(fine, coarse, cost), "
                f"got {type(sample).__name__}"
            )
        if chunk.coupled and sample.coarse is None:
            raise ValueError(
                f"level {chunk.level} came back without coarse values; coarse may be None only on "
                "level 0"
            )
        return sample

    def _summarise(self, sample: LevelSample, chunk: Request, quantity: QuantityInfo) -> Record:
        n = chunk.samples
        fine = flat_members(sample.fine, n, quantity.layout)
        coarse = flat_members(sample.coarse, n, quantity.layout) if chunk.coupled else []
        cost = positive("the cost of a sample", sample.cost) * (1 if sample.exact else n)
        record = Record.of(
            fine, coarse, quantity.centre, cost=cost, counts=dict(sample.counts), exact=sample.exact
        )
        if not (record.fine.finite and record.coarse.finite):
            raise self._divergence(chunk, fine + coarse)
        return replace(record, kept=(sample.rows,)) if isinstance(sample, KeptSample) else record

    def _divergence(self, chunk: Request, members: list[Tensor]) -> DivergenceError:
        lost = int((~torch.cat(members, dim=1).isfinite().all(1)).sum())
        what = f"{lost} of {chunk.samples} samples are not finite" if lost else "samples overflow"
        facts = self.problem.describe(chunk.level).items()
        known = ((name.replace("_", " "), value) for name, value in facts if not math.isnan(value))
        detail = ", ".join(f"{name} {value:g}" for name, value in known)
        where = f"level {chunk.level}" + (f" ({detail})" if detail else "")
        return DivergenceError(f"On {where}, {what}. {self.problem.divergence_remedy}")


def _members(values: Any, n: int) -> list[Named]:
    """Return the antithetic members of ``values``, having checked their first axis."""
    trees = values if isinstance(values, tuple) else (values,)
    members = [leaves(tree, "the quantity") for tree in trees]
    for leaf in (leaf for member in members for leaf in member.values()):
        if leaf.shape[:1] != (n,):
            raise ValueError(
                f"the quantity must have one row for each of the {n} samples, "
                f"got shape {tuple(leaf.shape)}"
            )
    return members


def flat_members(values: Any, n: int, layout: Layout) -> list[Tensor]:
    members = _members(values, n)
    for member in members:
        if (found := Layout.of(member, 1)) != layout:
            raise ValueError(
                "the quantity must have the same shape on every level, "
                f"got {found.shapes} after {layout.shapes}"
            )
    return [_doubles(member, n, layout) for member in members]


def _doubles(member: Named, n: int, layout: Layout) -> Tensor:
    return layout.flatten({name: leaf.detach().double() for name, leaf in member.items()}, (n,))


def _inspect(member: Named, n: int) -> QuantityInfo:
    layout = Layout.of(member, 1)
    if not layout.size:
        raise ValueError(f"the quantity must have at least one component, got {layout.shapes}")
    floating = [leaf.dtype for leaf in member.values() if leaf.is_floating_point()]
    dtype = functools.reduce(torch.promote_types, floating, torch.float32)
    flat = _doubles(member, n, layout)
    ties = (flat[1:] == flat[:-1]).double().mean(0)
    return QuantityInfo(
        layout,
        dtype if floating else torch.get_default_dtype(),
        flat.device,
        centre=flat.mean(0).cpu().numpy(),
        discrete=(ties > _TIE_SHARE).cpu().numpy(),
    )
