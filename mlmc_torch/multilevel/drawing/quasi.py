"""Draw chunks that continue their level's Sobol sequences."""

import math
from collections import Counter
from collections.abc import Generator, Sequence
from dataclasses import dataclass, field, replace

from mlmc_torch.multilevel.drawing.chunks import Request, Sampler, flat_members
from mlmc_torch.multilevel.problem import LevelSample
from mlmc_torch.multilevel.stats.ledger import Ledger, QuantityInfo, Record
from mlmc_torch.multilevel.stats.scrambles import scramble_sums
from mlmc_torch.runtime.parallel.ranks import Team
from mlmc_torch.runtime.sobol import Points, QuasiStreams, Scrambles

# Beside the streams of the levels and of a restart.
_SCRAMBLE_STREAMS = 2**16 + 1

NO_POINTS = (
    "method='qmc' does not support this problem, since its levels cannot use Sobol points. An SDE "
    "needs uniform steps and Gaussian increments, a posterior needs a Gaussian level 0, which "
    "SGLD.plain lacks, and a Problem of your own must draw its inputs with quasi_normal or "
    "quasi_uniform. Or use method='multilevel'"
)


@dataclass(frozen=True)
class _QuasiSample(LevelSample):
    """A sample that took Sobol points, from the level's sample number ``start`` on."""

    start: int = 0


@dataclass(frozen=True)
class QuasiSampler(Sampler):
    """A sampler that offers Sobol points to the first ``quasi_levels`` levels.

    Attributes:
        quasi_levels: With 0, this is a plain `Sampler`.
        places: Which of its level's samples each (level, chunk number) holds.
    """

    quasi_levels: float = 0
    places: dict[tuple[int, int], range] = field(default_factory=dict)
    _scrambles: dict[int, Scrambles] = field(default_factory=dict)

    @classmethod
    def of(cls, sampler: Sampler, quasi_levels: float) -> "QuasiSampler":
        """Return ``sampler``, with Sobol points for so many levels."""
        return cls(sampler.problem, sampler.streams, sampler.thread_safe, quasi_levels=quasi_levels)

    def after_divergence(self, wasted: float) -> "QuasiSampler | None":
        safer = super().after_divergence(wasted)
        return self.of(safer, self.quasi_levels) if safer else None

    def open_ledger(self, samples: int) -> Ledger:
        if self.quasi_levels:
            samples = 2 ** int(math.log2(samples))
        self.place(Request(0, samples, coupled=False), number=0, start=0)
        return super().open_ledger(samples)

    def draw(
        self, ledger: Ledger, requests: Sequence[Request], team: Team, done: int = 0
    ) -> Generator[list[tuple[int, Record]], None, None]:
        self.places.clear()
        if any(request.level < self.quasi_levels for request in requests):
            numbers = Counter(dict(enumerate(record.chunks for record in ledger.records)))
            starts = Counter(dict(enumerate(record.fine.count for record in ledger.records)))
            size = ledger.quantity.layout.size
            chunks = (chunk for request in requests for chunk in self._cut(request, size))
            for index, chunk in enumerate(chunks):
                if index >= done or chunk.level > ledger.finest:
                    self.place(chunk, numbers[chunk.level], starts[chunk.level])
                    numbers[chunk.level] += 1
                    starts[chunk.level] += chunk.samples
        return super().draw(ledger, requests, team, done)

    def place(self, chunk: Request, number: int, start: int) -> None:
        """Say where in its level's sequence a chunk begins, before it is drawn."""
        if chunk.level < self.quasi_levels:
            self.places[chunk.level, number] = range(start, start + chunk.samples)

    def _share_of_batch(self, chunk: Request) -> float:
        return 1.0 if chunk.level < self.quasi_levels else super()._share_of_batch(chunk)

    def _sample(self, chunk: Request, *address: int) -> LevelSample:
        level, (number, *halves) = chunk.level, address
        if (place := self.places.get((level, number))) is None:
            return super()._sample(chunk, *address)
        for half in halves:
            place = place[: len(place) // 2] if half == 1 else place[len(place) // 2 :]
        fresh = Scrambles(self.streams.branch(_SCRAMBLE_STREAMS, level))
        scrambles = self._scrambles.setdefault(level, fresh)
        points = Points(scrambles, place[: chunk.samples], self.problem.sobol_path_steps(level))
        streams = QuasiStreams(self.streams.seed, self.streams.address, points=points)
        sample = Sampler(self.problem, streams)._sample(chunk, *address)
        if not points.used:
            return sample
        return _QuasiSample(
            sample.fine, sample.coarse, sample.cost, sample.counts, sample.exact, place.start
        )

    def _summarise(self, sample: LevelSample, chunk: Request, quantity: QuantityInfo) -> Record:
        record = super()._summarise(sample, chunk, quantity)
        if not isinstance(sample, _QuasiSample):
            return record
        fine = flat_members(sample.fine, chunk.samples, quantity.layout)
        coarse = (
            flat_members(sample.coarse, chunk.samples, quantity.layout) if chunk.coupled else []
        )
        return replace(record, scrambles=scramble_sums(fine, coarse, quantity.centre, sample.start))
