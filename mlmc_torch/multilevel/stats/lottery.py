"""One draw of Rhee and Glynn's (2015) estimator, laid out before any of its samples is seen.

Levels up to ``certain`` are always drawn. Each further one follows the last with probability
``odds``, and its mean is divided by the chance of getting so far. The expectation of the sum is
then that of all levels together. The samples that chose the layout stay out of the sum.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mlmc_torch.multilevel.stats.ledger import Ledger
from mlmc_torch.multilevel.stats.moments import Array
from mlmc_torch.runtime.persistence.archive import Contents

_PLAIN = ("attempt", "certain", "odds", "samples", "counts_before", "beta", "gamma")
_ARRAYS = ("means_before", "tail_variance", "remainder")


@dataclass(frozen=True)
class Lottery:
    """The layout of a draw. Lists run from the ledger's base to the last level that came up.

    Attributes:
        attempt: How many draws were set aside before this one.
        certain: The last level that is drawn for sure.
        odds: The probability of going one level further.
        samples: The fresh samples of each level.
        counts_before: How many each level's term held already.
        means_before: Their means, ``(levels, components)``.
        tail_variance: The variance that the uncertain levels add, ``(components,)``.
        remainder: The bias that no level removes, ``(components,)``.
        beta: The rate of the variances that the layout was made for, as measured.
        gamma: That of the costs.
    """

    attempt: int
    certain: int
    odds: float
    samples: list[int]
    counts_before: list[int]
    means_before: Array
    tail_variance: Array
    remainder: Array
    beta: float
    gamma: float

    def levels(self, ledger: Ledger) -> range:
        """Return the levels that came up."""
        return range(ledger.base, ledger.base + len(self.samples))

    def chances(self, ledger: Ledger) -> Array:
        """Return the probability that each of them had."""
        return self.odds ** np.maximum(np.array(self.levels(ledger)) - self.certain, 0)

    def is_drawn(self, ledger: Ledger) -> bool:
        """Whether ``ledger`` holds all the samples of this draw, and no later ones."""
        counts = [ledger.term(level).count for level in ledger.levels][: len(self.samples)]
        return counts == np.add(self.counts_before, self.samples).tolist()

    def means(self, ledger: Ledger) -> Array:
        """Return the means of the fresh samples alone, ``(levels, components)``."""
        pooled = np.array([ledger.term(level).mean for level in self.levels(ledger)])
        earlier = np.divide(self.counts_before, self.samples)[:, None]
        return pooled + earlier * (pooled - self.means_before)

    def pack(self) -> Contents:
        """Return what a checkpoint adds to its header and to its arrays."""
        header = {"lottery": {name: getattr(self, name) for name in _PLAIN}}
        return header, {name: getattr(self, name) for name in _ARRAYS}

    @classmethod
    def unpack(cls, contents: Contents) -> "Lottery | None":
        """Undo `pack`."""
        header, arrays = contents
        if "lottery" not in header:
            return None
        stored: dict[str, Any] = {name: arrays[name] for name in _ARRAYS}
        return cls(**header["lottery"], **stored)
