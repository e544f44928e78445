"""All that a run remembers of its samples: a fixed set of moments for each level."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mlmc_torch.multilevel.stats.moments import Array, Moments
from mlmc_torch.runtime.layout import Layout, Tree

MOMENTS = ("fine", "member", "coarse", "correction", "spread")
# The fields of `QuantityInfo` in a checkpoint. Older files lack the later ones.
_STORED_FACTS = ("centre", "discrete", "rounding", "rare_jump")


@dataclass(frozen=True)
class QuantityInfo:
    """What the first samples show about the quantity.

    Attributes:
        layout: Its names and shapes.
        dtype: The floating type of results.
        device: Where results go.
        centre: A rough mean, about which squares are taken, ``(components,)``.
        discrete: Which components repeat values exactly, as indicators and payoffs do.
        rounding: The noise of each component that a survey found constant; NaN for the others.
        rare_jump: How far that survey saw each flat component move in the tails, or 0.
    """

    layout: Layout
    dtype: torch.dtype
    device: torch.device
    centre: Array
    discrete: NDArray[np.bool_]
    rounding: Array | float = np.nan
    rare_jump: Array | float = 0.0

    def unseen_jump(self, value: Array) -> Array:
        """Return the size of a rare event in a component that has always been ``value``."""
        return np.maximum(self.rare_jump, np.isin(value, (0, 1)).astype(float))

    @property
    def surveyed_constant(self) -> NDArray[np.bool_]:
        """Which components are the same for inputs far beyond any that a level will meet."""
        return np.isfinite(self.rounding + 0 * self.centre)

    @property
    def epsilon(self) -> float:
        """The relative spacing of the quantity's floating type."""
        return torch.finfo(self.dtype).eps

    @property
    def facts(self) -> dict[str, np.ndarray]:
        """The arrays of it that a checkpoint holds."""
        return {name: np.asarray(getattr(self, name)) for name in _STORED_FACTS}

    def with_facts(self, arrays: dict[str, Any]) -> "QuantityInfo":
        """Return the quantity with those of its `facts` that ``arrays`` has."""
        return replace(self, **{name: arrays[name] for name in _STORED_FACTS if name in arrays})

    def shaped(self, flat: Array) -> Tree:
        """Give ``flat`` the quantity's own form."""
        return self.layout.unflatten(torch.tensor(flat, dtype=self.dtype, device=self.device))


@dataclass(frozen=True)
class Record:
    """The samples of one level, or of one chunk of it.

    Attributes:
        fine: The fine values, antithetic members averaged.
        member: The first fine member alone, which has the quantity's own variance.
        coarse: The coarse values. This and the next two leave out uncoupled samples.
        correction: Fine minus coarse.
        spread: The same difference of the squared distances from the centre.
        coupled_cost: The work spent on coupled samples.
        single_cost: The work spent on fine values drawn alone.
        chunks: How many chunks were drawn, which numbers the next one's stream.
        counts: The problem's own tallies.
        exact: Whether the fine values are the level's expectation itself.
        scrambles: If every sample took Sobol points, each scramble's sums of the ``"fine"`` values,
            their ``"square"`` and the ``"correction"``, as `scramble_sums` gives them.
        kept: The `KeptSample.rows` of its chunks.
        room: The `KeptSample.room` of the last of them.
    """

    fine: Moments
    member: Moments
    coarse: Moments
    correction: Moments
    spread: Moments
    coupled_cost: float = 0.0
    single_cost: float = 0.0
    chunks: int = 0
    counts: dict[str, float] = field(default_factory=dict)
    exact: bool = False
    scrambles: dict[str, Array] = field(default_factory=dict)
    kept: tuple[Array, ...] = ()
    room: float = np.inf

    @classmethod
    def of(
        cls,
        fine: list[Tensor],
        coarse: list[Tensor],
        centre: Array,
        *,
        cost: float,
        counts: dict[str, float],
        exact: bool,
    ) -> "Record":
        """Summarise a chunk from its members, each ``(n, components)`` in float64."""
        averaged = average(fine)
        moments = Moments.of(averaged)
        member = moments if len(fine) == 1 else Moments.of(fine[0])
        if not coarse:
            none = Moments.empty(len(centre))
            return cls(moments, member, none, none, none, 0.0, cost, 1, counts, exact)
        origin = torch.as_tensor(centre, device=averaged.device)
        squares = [average([(x - origin).square() for x in side]) for side in (fine, coarse)]
        below = average(coarse)
        pairs = map(Moments.of, (below, averaged - below, squares[0] - squares[1]))
        return cls(moments, member, next(pairs), next(pairs), next(pairs), cost, 0.0, 1, counts)

    def __add__(self, other: "Record") -> "Record":
        """Return the record of both sets of samples together."""
        ours, theirs = self.scrambles, other.scrambles
        shared = {name: ours[name] + theirs[name] for name in ours if name in theirs}
        summed = (*MOMENTS, "coupled_cost", "single_cost", "chunks")
        return Record(
            **{name: getattr(self, name) + getattr(other, name) for name in summed},
            counts=add_counts(self.counts, other.counts),
            exact=self.exact and other.exact,
            scrambles=ours | theirs | shared if shared else {},
            kept=self.kept + other.kept if sum(map(len, self.kept)) < other.room else self.kept,
            room=other.room,
        )

    @property
    def cost(self) -> float:
        """All the work spent on this level."""
        return self.coupled_cost + self.single_cost

    def unit_cost(self, is_base: bool) -> float:
        """Return the cost of one more sample of what the level adds to the sum."""
        singles = self.fine.count - self.correction.count
        if is_base and singles:
            return self.single_cost / singles
        return self.coupled_cost / self.correction.count


@dataclass
class Ledger:
    """The records of levels 0 to `finest`. The telescoping sum starts at level ``base``."""

    quantity: QuantityInfo
    records: list[Record]
    base: int = 0

    @property
    def finest(self) -> int:
        """The finest level sampled."""
        return len(self.records) - 1

    @property
    def levels(self) -> range:
        """The levels in the telescoping sum."""
        return range(self.base, len(self.records))

    @property
    def samples(self) -> int:
        """The samples of all levels."""
        return sum(record.fine.count for record in self.records)

    @property
    def cost(self) -> float:
        """The work of all levels."""
        return sum(record.cost for record in self.records)

    @property
    def has_points(self) -> bool:
        """Whether any level is made of Sobol points."""
        return any(record.scrambles for record in self.records)

    @property
    def never_moved(self) -> NDArray[np.bool_]:
        """Which components have had one value in every sample of every level."""
        return np.all([r.fine.m2 + r.correction.mean**2 == 0 for r in self.records], axis=0)

    @property
    def terms(self) -> list[Moments]:
        """The `term` of each level in the sum."""
        return [self.term(level) for level in self.levels]

    def term(self, level: int) -> Moments:
        """Return what ``level`` adds to the telescoping sum."""
        return self.records[level].fine if level == self.base else self.records[level].correction

    def unit_cost(self, level: int) -> float:
        """Return the cost of one more sample of `term`."""
        return self.records[level].unit_cost(level == self.base)

    def add(self, level: int, record: Record) -> None:
        """Merge a chunk into ``level``, which is an existing level or the next one."""
        if level == len(self.records):
            self.records.append(record)
        else:
            self.records[level] += record


def average(members: list[Tensor]) -> Tensor:
    """Return the mean of antithetic members."""
    return members[0] if len(members) == 1 else torch.stack(members).mean(0)


def add_counts(*tallies: Mapping[str, float]) -> dict[str, float]:
    """Sum tallies by name."""
    total: Counter[str] = Counter()
    for tally in tallies:
        total.update(tally)
    return dict(total)
