"""The base of problems that have no levels until a pilot has chosen them."""

from abc import abstractmethod
from functools import cached_property

from torch import Generator

from mlmc_torch.multilevel.problem import LevelSample, Problem
from mlmc_torch.runtime.modes import numerical_mode
from mlmc_torch.runtime.persistence.pilot_log import logging_to
from mlmc_torch.runtime.streams import Streams


class Piloted(Problem):
    """A problem whose `prepare` returns the one to sample."""

    @abstractmethod
    def prepare(self, streams: Streams) -> Problem:
        """Run the pilot, and return the levels that it chose."""

    def sample_level(self, level: int, n: int, generator: Generator) -> LevelSample:
        """Draw ``n`` coupled values of ``level``, on levels chosen once by a pilot of seed 0."""
        with numerical_mode():
            return self._levels.sample_level(level, n, generator)

    @cached_property
    def _levels(self) -> Problem:
        with logging_to(None):
            return self.prepare(Streams(0))
