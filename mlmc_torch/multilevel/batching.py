"""Problems whose levels can take their steps in one batch."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeVar

from torch import Generator

from mlmc_torch.multilevel.problem import LevelSample, Problem

Item = TypeVar("Item")


class Batching(Problem):
    """A problem for which a few wide calls are cheaper than many narrow ones."""

    @abstractmethod
    def _joins_batches(self, level: int) -> bool:
        """Whether ``level`` may be drawn with others. Every rank must give the same answer."""

    @abstractmethod
    def _sample_together(
        self, chunks: Sequence[tuple[int, int, bool]], generators: Sequence[Generator]
    ) -> list[LevelSample]:
        """Return what each (level, samples, coupled) gives alone, up to rounding."""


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
