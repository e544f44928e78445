"""A round of sampling, and the choices that come before any error is judged."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mlmc_torch.multilevel.drawing.chunks import Request
from mlmc_torch.multilevel.problem import Batching, Problem
from mlmc_torch.multilevel.reasons import Reason
from mlmc_torch.multilevel.stats.bias import levels_needed
from mlmc_torch.multilevel.stats.ledger import Ledger
from mlmc_torch.multilevel.stats.moments import Array, ratio
from mlmc_torch.multilevel.tolerance import Tolerance
from mlmc_torch.runtime.persistence.archive import Contents

# Dropping the coarsest level must promise this saving in sqrt(cost), since it cannot be undone.
_SKIP_MARGIN = 1.2
_LOTTERY_ARRAYS = ("means_before", "tail_variance", "remainder")


@dataclass(frozen=True)
class Lottery:
    """One draw of Rhee and Glynn's (2015) estimator, laid out before any of its samples is seen.

    Levels up to ``certain`` are always drawn. Each further one follows the last with probability
    ``odds``, and its mean is divided by the chance of getting so far. The expectation of the sum is
    then that of all levels together. The samples that chose the layout stay out of the sum.

    Attributes:
        attempt: How many draws were set aside before this one.
        samples: The fresh samples of each level, from the ledger's base to the last that came up.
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
        counts = [term.count for term in ledger.terms][: len(self.samples)]
        return counts == np.add(self.counts_before, self.samples).tolist()

    def means(self, ledger: Ledger) -> Array:
        """Return the means of the fresh samples alone, ``(levels, components)``."""
        pooled = np.array([ledger.term(level).mean for level in self.levels(ledger)])
        earlier = np.divide(self.counts_before, self.samples)[:, None]
        return pooled + earlier * (pooled - self.means_before)

    def pack(self) -> Contents:
        """Return what a checkpoint adds to its header and to its arrays."""
        plain = dict(vars(self))
        arrays = {name: plain.pop(name) for name in _LOTTERY_ARRAYS}
        return {"lottery": plain}, arrays

    @classmethod
    def unpack(cls, header: dict[str, Any], arrays: dict[str, Any]) -> "Lottery | None":
        """Undo `pack`."""
        plain = header.get("lottery")
        return cls(**plain, **{name: arrays[name] for name in _LOTTERY_ARRAYS}) if plain else None


@dataclass(frozen=True)
class Plan:
    """The next round. With no ``requests``, the run ends: converged unless there are ``reasons``.

    Attributes:
        base: The level at which the sum starts.
        indices: In a multi-index run, the index that each level stands for.
        lottery: In an unbiased run, the latest draw.
    """

    requests: list[Request] = field(default_factory=list)
    reasons: list[Reason] = field(default_factory=list)
    remaining_cost: float = 0.0
    base: int = 0
    indices: tuple[tuple[int, ...], ...] = ()
    lottery: Lottery | None = None

    @classmethod
    def drawing(cls, requests: list[Request], ledger: Ledger) -> "Plan":
        """Return the plan of these requests, if no more are expected to follow."""
        cost = sum(n * ledger.unit_cost(min(level, ledger.finest)) for level, n, _ in requests)
        return cls(requests, remaining_cost=cost)


def choose_base(problem: Problem, ledger: Ledger, tolerance: Tolerance) -> int:
    """Return the level at which the telescoping sum should start."""
    base = ledger.base
    if not problem.may_skip_levels or ledger.quantity.discrete.any():
        return base
    # The cost is set by the components that are noisiest against their own bounds.
    finest = ledger.records[-1].member
    size = np.hypot(finest.mean, np.sqrt(finest.squared_error))
    scale = tolerance.bound(size, np.sqrt(finest.variance)) ** 2

    def effort(variance: Array, cost: float) -> float:
        return math.sqrt(ratio(variance, scale).max() * cost)

    while base + 1 < ledger.finest:
        here, above = ledger.records[base], ledger.records[base + 1]
        cost, pair_cost = here.unit_cost(is_base=True), above.unit_cost(is_base=False)
        kept = effort(here.fine.variance, cost) + effort(above.correction.variance, pair_cost)
        skipped = effort(above.fine.variance, max(pair_cost - cost, pair_cost * 2 / 3))
        if kept <= _SKIP_MARGIN * skipped:
            break
        base += 1
    return base


def opening(problem: Problem, ledger: Ledger) -> Plan | None:
    """Return the next level while there are too few to judge the bias by, or all in one batch."""
    missing = min(levels_needed(problem), problem.max_level) - ledger.finest
    if missing <= 0:
        return None
    return with_new_levels(problem, ledger, missing if isinstance(problem, Batching) else 1)


def with_new_levels(problem: Problem, ledger: Ledger, count: int = 1) -> Plan:
    """Return the plan that starts so many finer levels."""
    samples, finest = problem.warmup_samples, ledger.finest
    requests = [Request(finest + 1 + i, samples, coupled=True) for i in range(count)]
    cost = 2 * (2**count - 1) * samples * ledger.unit_cost(finest)
    return Plan(requests, remaining_cost=cost)
