"""Draw a problem's levels in chunks, from random numbers or Sobol points, and sum each one up."""

import functools
import math
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from mlmc_torch.multilevel.drawing.values import (
    first_member,
    flat_members,
    inspect_quantity,
    may_be_constant,
    with_survey,
)
from mlmc_torch.multilevel.problem import Batching, Choosing, LevelSample, Problem, Setback
from mlmc_torch.multilevel.stats.ledger import Ledger, QuantityInfo, Record
from mlmc_torch.multilevel.stats.moments import Array
from mlmc_torch.multilevel.stats.scrambles import scramble_sums
from mlmc_torch.runtime.arguments import positive
from mlmc_torch.runtime.deadline import OutOfTimeError, check_deadline, overtime
from mlmc_torch.runtime.errors import DivergenceError
from mlmc_torch.runtime.layout import Layout
from mlmc_torch.runtime.modes import require_float64
from mlmc_torch.runtime.parallel.memory import MemoryGauge
from mlmc_torch.runtime.parallel.ranks import Team
from mlmc_torch.runtime.parallel.workers import (
    available_threads,
    map_in_order,
    switches_shared_state,
)
from mlmc_torch.runtime.sobol import Points, Scrambles
from mlmc_torch.runtime.streams import Streams

Item = TypeVar("Item")

_PILOT_STREAMS, _LEVEL_STREAMS = 0, 1
# Beside the levels' own streams, so above any level.
_RESTART_STREAMS, _SCRAMBLE_STREAMS, _SURVEY = 2**16, 2**16 + 1, 2**16 + 2
_MAX_CHUNK_VALUES = 2**20
# However few its samples, a chunk takes the interpreter about as long as this many would.
_OVERHEAD_SAMPLES = 2**12
_PROBE_SAMPLES, _PROBE_CHUNK = 16, 2**32 - 1
# The tally of chunks that did not fit the memory, and so did not use their own streams.
HALVED = "halved_chunks"


class Request(NamedTuple):
    """``samples`` more of ``level``: coupled pairs, or fine values alone."""

    level: int
    samples: int
    coupled: bool


class Chunk(NamedTuple):
    """The part of a `Request` that one call draws.

    Attributes:
        number: How many chunks of its level came before.
        start: How many samples those held, or None if it must not take Sobol points.
        halves: Which half of that chunk this is, each time that it had to be halved.
    """

    level: int
    samples: int
    coupled: bool
    number: int = 0
    start: int | None = None
    halves: tuple[int, ...] = ()

    def half(self, which: int) -> "Chunk":
        """Return the first half, 0, or the second, 1."""
        start = None if self.start is None else self.start + which * (self.samples // 2)
        samples, halves = (self.samples + which) // 2, (*self.halves, 1 + which)
        return self._replace(samples=samples, start=start, halves=halves)


class _QuasiSample(LevelSample):
    """A sample that took Sobol points."""


@dataclass(frozen=True, kw_only=True)
class KeptSample(LevelSample):
    """A sample with ``rows`` of numbers that go with its level's record, to ranks and to disk.

    A level that holds ``room`` rows takes no more.
    """

    rows: Array
    room: float = math.inf


@dataclass(frozen=True)
class Sampler:
    """Draws chunks whose random stream depends only on (seed, level, chunk number).

    Attributes:
        problem: The problem after its pilot.
        streams: The root of the chunks' streams.
        thread_safe: What the user's own problem said of itself.
        quasi_levels: How many of the coarsest levels are offered Sobol points.
        too_many: For each level, the fewest samples that have run out of memory.
        memory: What the chunks of each level need of a GPU.
    """

    problem: Problem
    streams: Streams
    thread_safe: bool | None = None
    quasi_levels: float = 0
    too_many: dict[int, int] = field(default_factory=dict)
    memory: MemoryGauge = field(default_factory=MemoryGauge)
    _scrambles: dict[int, Scrambles] = field(default_factory=dict)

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
        streams = self.streams.branch(_RESTART_STREAMS)
        return Sampler(problem, streams, self.thread_safe, self.quasi_levels)

    def open_ledger(self, samples: int) -> Ledger:
        """Draw the first chunk of level 0, even a little late, and learn the quantity from it."""
        samples = 2 ** int(math.log2(samples)) if self.quasi_levels else samples
        chunk = Chunk(0, min(samples, self.problem.chunk_size(0)), coupled=False, start=0)
        with overtime():
            while (sample := self._sample_if_room(chunk)) is None:
                chunk = chunk._replace(samples=chunk.samples // 2)
        return self._opened(sample, chunk)

    def guess_ledger(self, late: OutOfTimeError | None = None) -> Ledger:
        """Return a ledger of the problem's rough guess. If it has none, raise ``late``."""
        guess = self.problem._rough_guess(self.streams.generator(self.problem.device, 0, 0))
        if guess is None:
            raise late or TypeError("this problem can only be evaluated by sampling its levels")
        rows = next(iter(first_member(guess.fine).values()))
        return self._opened(guess, Chunk(0, len(rows), coupled=False))

    def _opened(self, sample: LevelSample, chunk: Chunk) -> Ledger:
        member = first_member(sample.fine, chunk.samples)
        quantity = inspect_quantity(member, sample.exact)
        record = self._summarise(sample, chunk, quantity)
        if may_be_constant(record.member, quantity.epsilon):
            generator = self.streams.generator(self.problem.device, _SURVEY)
            quantity = with_survey(quantity, member, self.problem, generator)
        return Ledger(quantity, [record])

    def probe(self) -> tuple[Array, Layout]:
        """Return a few values of the first levels, ``(levels, n, components)``."""
        n, last = _PROBE_SAMPLES, min(self.problem.first_refinement, self.problem.max_level)
        with overtime():
            fine = [self._sample(Chunk(i, n, i > 0, _PROBE_CHUNK)).fine for i in range(last + 1)]
        layout = Layout.of(first_member(fine[0], n), 1)
        values = torch.stack([flat_members(side, n, layout)[0] for side in fine])
        return values.nan_to_num(0, 0, 0).cpu().numpy(), layout

    def draw(
        self, ledger: Ledger, requests: Sequence[Request], team: Team, done: int = 0
    ) -> Generator[list[tuple[int, Record]], None, None]:
        """Yield the (level, record) of each requested chunk after the first ``done``, in order.

        This is the one place where chunks meet threads and ranks.
        """
        quantity, threads = ledger.quantity, available_threads(self.problem.device)
        known, components = tuple(ledger.records), quantity.layout.size
        wide = self._wide_levels(requests, components) if threads > 1 else set()

        def work(batch: list[Chunk]) -> list[tuple[int, Record]]:
            check_deadline()
            levels = (chunk.level for chunk in batch)
            return list(zip(levels, self._records(batch, quantity), strict=True))

        def is_wide(batch: list[Chunk]) -> bool:
            return len(batch) == 1 and batch[0].level in wide

        waves = team.map(
            lambda share: map_in_order(work, share, threads, is_wide),
            in_batches(self._cut(requests, known, components, done), self._share_of_batch),
            lambda batch: sum(self._effort(chunk, known) for chunk in batch),
        )
        with closing(waves):
            yield from ([entry for batch in wave for entry in batch] for wave in waves)

    def record(self, chunk: Chunk, quantity: QuantityInfo) -> Record:
        """Draw a chunk, in halves on streams of their own if it does not fit the device."""
        if (sample := self._sample_if_room(chunk)) is not None:
            try:
                return self._summarise(sample, chunk, quantity)
            except torch.cuda.OutOfMemoryError:
                if chunk.samples == 1:
                    raise
        del sample
        whole = self.record(chunk.half(0), quantity) + self.record(chunk.half(1), quantity)
        return replace(whole, chunks=1, counts=whole.counts | {HALVED: 1})

    def _records(self, batch: list[Chunk], quantity: QuantityInfo) -> list[Record]:
        """Draw chunks in one batch, or one after another if they do not fit the device."""
        problem = self.problem
        if len(batch) > 1 and isinstance(problem, Batching) and not self.too_many:
            generators = [self.streams.generator(problem.device, c.level, c.number) for c in batch]
            with suppress(torch.cuda.OutOfMemoryError):
                samples = problem._sample_together([chunk[:3] for chunk in batch], generators)
                return [self._summarise(*x, quantity) for x in zip(samples, batch, strict=True)]
        return [self.record(chunk, quantity) for chunk in batch]

    def _share_of_batch(self, chunk: Chunk) -> float:
        problem, level = self.problem, chunk.level
        may_join = level >= self.quasi_levels
        joins = may_join and isinstance(problem, Batching) and problem._joins_batches(level)
        return chunk.samples / problem.chunk_size(level) if joins else 1.0

    def _sample_if_room(self, chunk: Chunk) -> LevelSample | None:
        """Return None if memory is short. A handler's traceback would keep the tensors alive."""
        if chunk.samples >= self.too_many.get(chunk.level, math.inf):
            return None

        def trial(samples: int) -> None:
            with suppress(DivergenceError):
                self._sample(Chunk(chunk.level, samples, chunk.coupled, _PROBE_CHUNK))

        device, kind = self.problem.device, (chunk.level, chunk.coupled)
        try:
            if self.memory.admits(device, kind, chunk.samples, trial):
                with self.memory.measuring(device, kind, chunk.samples):
                    return self._sample(chunk)
        except torch.cuda.OutOfMemoryError:
            if chunk.samples == 1:
                raise
            self.too_many[chunk.level] = chunk.samples
        return None

    def _effort(self, chunk: Chunk, records: Sequence[Record]) -> float:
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

    def _cut(
        self, requests: Sequence[Request], known: Sequence[Record], components: int, done: int
    ) -> Iterator[Chunk]:
        """Cut each request into chunks of nearly equal size, and leave out the first ``done``."""
        numbers = Counter(dict(enumerate(record.chunks for record in known)))
        starts = Counter(dict(enumerate(record.fine.count for record in known)))
        for request in requests:
            level, count = request.level, self._chunk_count(request, components)
            for index in range(count):
                # Another release may have cut the round otherwise, and no level may be left out.
                if (done := done - 1) < 0 or level >= len(known):
                    samples = (request.samples + index) // count
                    yield Chunk(level, samples, request.coupled, numbers[level], starts[level])
                    numbers[level] += 1
                    starts[level] += samples

    def _sample(self, chunk: Chunk) -> LevelSample:
        problem, streams, level, points = self.problem, self.streams, chunk.level, None
        generator = streams.generator(problem.device, level, chunk.number, *chunk.halves)
        if level < self.quasi_levels and chunk.start is not None:
            fresh = Scrambles(streams.branch(_SCRAMBLE_STREAMS, level))
            place = range(chunk.start, chunk.start + chunk.samples)
            scrambles = self._scrambles.setdefault(level, fresh)
            points = Points(scrambles, place, problem.sobol_path_steps(level))
            generator = points.carried_by(generator)
        draw = problem.sample_level if chunk.coupled or not level else problem.sample_single
        sample = draw(level, chunk.samples, generator)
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
        if points and points.used:
            return _QuasiSample(
                sample.fine, sample.coarse, sample.cost, sample.counts, sample.exact
            )
        return sample

    def _summarise(self, sample: LevelSample, chunk: Chunk, quantity: QuantityInfo) -> Record:
        n = chunk.samples
        fine = flat_members(sample.fine, n, quantity.layout)
        coarse = flat_members(sample.coarse, n, quantity.layout) if chunk.coupled else []
        cost = positive("the cost of a sample", sample.cost) * (1 if sample.exact else n)
        record = Record.of(
            fine, coarse, quantity.centre, cost=cost, counts=dict(sample.counts), exact=sample.exact
        )
        if not (record.fine.finite and record.coarse.finite):
            raise self._divergence(chunk, fine + coarse)
        if isinstance(sample, _QuasiSample):
            sums = scramble_sums(fine, coarse, quantity.centre, chunk.start or 0)
            return replace(record, scrambles=sums)
        if isinstance(sample, KeptSample):
            return replace(record, kept=(sample.rows,), room=sample.room)
        return record

    def _divergence(self, chunk: Chunk, members: list[Tensor]) -> DivergenceError:
        lost = int((~torch.cat(members, dim=1).isfinite().all(1)).sum())
        what = f"{lost} of {chunk.samples} samples are not finite" if lost else "samples overflow"
        facts = self.problem.describe(chunk.level).items()
        known = ((name.replace("_", " "), value) for name, value in facts if not math.isnan(value))
        detail = ", ".join(f"{name} {value:g}" for name, value in known)
        where = f"level {chunk.level}" + (f" ({detail})" if detail else "")
        return DivergenceError(f"On {where}, {what}. {self.problem.divergence_remedy}")


def in_batches(items: Iterable[Item], share: Callable[[Item], float]) -> Iterator[list[Item]]:
    """Group neighbours that together fill at most one batch. From half of one, they stay alone."""
    batch: list[Item] = []
    filled = 0.0
    for item in items:
        own = share(item)
        if own >= 0.5:
            own = math.inf
        if batch and filled + own > 1:
            yield batch
            batch, filled = [], 0.0
        batch.append(item)
        filled += own
    if batch:
        yield batch
