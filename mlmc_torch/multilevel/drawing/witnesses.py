"""Chunks that a resumed run draws again, to see that the problem still gives what it gave.

A probe of a few samples misses an edit to a fine level, and one to an event that it never saw.
"""

from dataclasses import dataclass

import numpy as np

from mlmc_torch.multilevel.drawing.chunks import HALVED, Chunk, Sampler
from mlmc_torch.multilevel.stats.ledger import Ledger, QuantityInfo, Record
from mlmc_torch.multilevel.stats.moments import Array
from mlmc_torch.runtime.compilation import compilation, current_policy
from mlmc_torch.runtime.deadline import overtime

# The share of a stored run's work that may go into checking it.
_EFFORT = 0.05
# How many standard errors may lie between two chunks of one law.
_DEVIATIONS = 6.0


def rounding_slack(size: Array, sd: Array) -> Array:
    """Return how far another machine's mean of the same samples may lie from ours."""
    return 1e-3 * sd + 1e-6 * size


@dataclass(frozen=True)
class Witness:
    """A chunk with its cost, and the mean and sd of its values, ``(2, components)``."""

    chunk: Chunk
    cost: float
    values: Array

    @classmethod
    def of(cls, level: int, record: Record, whole: Record) -> "Witness":
        """Describe the chunk that ``record`` sums up, the last in its level's ``whole``."""
        samples, coupled = record.fine.count, bool(record.correction.count)
        chunk = Chunk(level, samples, coupled, whole.chunks - 1, whole.fine.count - samples)
        return cls(chunk, record.cost, np.stack([record.fine.mean, np.sqrt(record.fine.variance)]))

    def saw_more(self, other: "Witness", quantity: QuantityInfo) -> bool:
        """Whether more happened in this chunk to the indicators and payoffs."""

        def events(witness: Witness) -> tuple[int, float]:
            sd = witness.values[1, quantity.discrete]
            return int(np.count_nonzero(sd)), witness.chunk.samples * float(sd @ sd)

        return events(self) > events(other)

    def matches(self, record: Record, same_streams: bool) -> bool:
        """Whether ``record``, of the same chunk, has the same values up to rounding or noise."""
        again = Witness.of(self.chunk.level, record, record).values
        slack = rounding_slack(np.abs(self.values[0]), self.values[1])
        if not same_streams:
            noise = np.hypot(again[1], self.values[1]) / self.chunk.samples**0.5
            return bool((np.abs(again[0] - self.values[0]) <= slack + _DEVIATIONS * noise).all())
        return HALVED in record.counts or bool((np.abs(again - self.values) <= slack).all())


def cover(witnesses: list[Witness], ledger: Ledger) -> bool:
    """Whether every level has a witness that any change to it would move. Indicators stay put."""
    smooth = ~ledger.quantity.discrete
    telling = {witness.chunk.level for witness in witnesses if witness.values[1, smooth].any()}
    return all(level in telling or record.exact for level, record in enumerate(ledger.records))


def still_hold(
    witnesses: list[Witness],
    sampler: Sampler,
    opened: Ledger,
    spent: float,
    ahead: float,
    same_streams: bool,
) -> bool:
    """Draw the cheapest witnesses again. ``opened`` holds this run's own first chunk."""
    first, quantity, budget = opened.records[0], opened.quantity, _EFFORT * spent
    unchecked = quantity.discrete.copy()
    for witness in sorted(witnesses, key=lambda witness: witness.cost):
        record = first
        if witness.chunk != Chunk(0, first.fine.count, coupled=False, start=0):
            # Nothing else sees a rare event, so one chunk that had it is drawn at any price.
            vital = witness.values[1, unchecked].any()
            if witness.cost > budget and not vital:
                continue
            budget -= witness.cost
            unchecked &= witness.values[1] == 0
            # Chaos magnifies rounding, so a chunk that may have been compiled is tried both ways.
            for work in dict.fromkeys((0.0, ahead)):
                with overtime(), compilation(current_policy().mode) as policy:
                    policy.remaining_cost = work
                    record = sampler.record(witness.chunk, quantity)
                if witness.matches(record, same_streams):
                    break
        if not witness.matches(record, same_streams):
            return False
    return True
