"""All that a run remembers of its chains: where they are, and their sums over spans of time."""

import functools
import operator
from dataclasses import asdict, dataclass, field, replace

import numpy as np
import torch

from mlmc_torch.multilevel.chains.problem import PRIVATE, ChainProblem, Chains, Leg, Tallies
from mlmc_torch.multilevel.drawing.values import flat_members
from mlmc_torch.multilevel.state import common_header
from mlmc_torch.multilevel.stats.ledger import QuantityInfo
from mlmc_torch.multilevel.stats.moments import Array
from mlmc_torch.multilevel.tolerance import Tolerance
from mlmc_torch.runtime.persistence.archive import Contents, under

_MAX_SPANS = 6
_NUMBERS = ("elapsed", "goal", "dropped", "cost")


@dataclass(frozen=True)
class Span:
    """Each chain's sums over ``length`` successive draws.

    Attributes:
        powers: Of the quantity less its centre, and of its square, ``(2, n, components)``.
        controls: Of the controls of both, shaped alike, or ``(0, n, components)`` without any.
        monitors: Of the monitors and of their squares, ``(2, n, monitors)``.
        moves: How often each chain moved, ``(1, n, 1)``.
        kept: The legs' `Leg.kept`, ``(1, rows, columns)``.
    """

    length: int
    powers: Array
    controls: Array
    monitors: Array
    moves: Array
    kept: Array

    @classmethod
    def of(cls, leg: Leg, quantity: QuantityInfo) -> tuple["Span", Array]:
        """Return the sums of a leg, and each chain's greatest distance from the centre."""
        length, n, _ = leg.monitors.shape
        values = flat_members(leg.values, length * n, quantity.layout)[0].view(length, n, -1)
        values = values - torch.as_tensor(quantity.centre, device=values.device)
        monitors = leg.monitors.double()
        controls = values[None][:0] if leg.controls is None else leg.controls
        moved = (monitors[1:] != monitors[:-1]).any(2)
        sums = (
            torch.stack([values.sum(0), values.square().sum(0)]),
            controls.sum(1, dtype=torch.float64),
            torch.stack([monitors.sum(0), monitors.square().sum(0)]),
            moved.sum(0, dtype=torch.float64)[None, :, None],
        )
        kept = np.zeros((1, 0, 1)) if leg.kept is None else leg.kept[None]
        arrays = [*(x.cpu().numpy() for x in sums), kept]
        return cls(length, *arrays), values.abs().amax(0).cpu().numpy()

    @classmethod
    def side_by_side(cls, groups: list["Span"]) -> "Span":
        """Join the spans of several groups of chains over one time."""
        parts = zip(*(group.arrays.values() for group in groups), strict=True)
        return cls(groups[0].length, *(np.concatenate(part, axis=1) for part in parts))

    @property
    def arrays(self) -> dict[str, Array]:
        """The sums by name."""
        return {name: value for name, value in vars(self).items() if name != "length"}

    def __add__(self, later: "Span") -> "Span":
        """Return the sums over both spans."""
        return Span(
            self.length + later.length,
            self.powers + later.powers,
            self.controls + later.controls,
            self.monitors + later.monitors,
            self.moves + later.moves,
            np.concatenate([self.kept, later.kept], axis=1),
        )


def total(spans: tuple[Span, ...]) -> Span:
    """Return the sums over all ``spans``."""
    return functools.reduce(operator.add, spans)


def extended(spans: tuple[Span, ...], new: Span) -> tuple[Span, ...]:
    """Append ``new``, and merge the shortest neighbours if that makes too many."""
    spans = (*spans, new)
    if len(spans) <= _MAX_SPANS:
        return spans
    index = min(range(_MAX_SPANS), key=lambda i: spans[i].length + spans[i + 1].length)
    return (*spans[:index], spans[index] + spans[index + 1], *spans[index + 2 :])


def middle(spans: tuple[Span, ...]) -> int:
    """Return how many of two or more ``spans`` come nearest to the first half of the time."""
    ends = np.cumsum([span.length for span in spans])
    return 1 + int(np.abs(ends[:-1] - ends[-1] / 2).argmin())


@dataclass(frozen=True)
class ChainState:
    """The chains, and the sums of their draws.

    Attributes:
        chains: On the CPU, so that they can be saved and sent to other ranks.
        origin: The draws at which the warm-up ended, or the last span that was dropped.
        extremes: Each chain's greatest distance from the centre, ``(n, components)``.
        spans: The draws that count, oldest first.
        elapsed: The transitions so far.
        goal: The transitions at which the round under way ends.
        dropped: The first transitions, which turned out to be warm-up still.
    """

    quantity: QuantityInfo
    chains: Chains
    origin: Span
    extremes: Array
    spans: tuple[Span, ...] = ()
    elapsed: int = 0
    goal: int = 0
    dropped: int = 0
    cost: float = 0.0
    counts: dict[str, float] = field(default_factory=dict)
    tallies: Tallies = field(default_factory=Tallies)

    def pack(self, problem: ChainProblem, tolerance: Tolerance) -> Contents:
        """Return the header and the arrays of a checkpoint, which opens without the problem."""
        spans = (self.origin, *self.spans)
        own = {name: getattr(self, name) for name in _NUMBERS} | {
            "lengths": [span.length for span in spans],
            "counts": self.counts | self.tallies.pack(),
            "review": problem.review(self.tallies, self.elapsed)._asdict(),
        }
        arrays = {f"chains/{name}": rows.numpy() for name, rows in self.chains.items()}
        for index, span in enumerate(spans):
            arrays |= {f"span/{index}/{name}": sums for name, sums in span.arrays.items()}
        header = common_header(problem, self.quantity, tolerance) | {"chains": own}
        return header, arrays | self.quantity.facts | {"extremes": self.extremes}

    @classmethod
    def unpack(
        cls, contents: Contents, quantity: QuantityInfo, tolerance: Tolerance
    ) -> "ChainState":
        """Return the stored state of this quantity, planning afresh for a new tolerance."""
        header, arrays = contents[0]["chains"], contents[1]
        lengths = enumerate(header["lengths"])
        origin, *spans = (Span(length, **under(f"span/{i}/", arrays)) for i, length in lengths)
        state = cls(
            quantity.with_facts(arrays),
            {name: torch.from_numpy(rows) for name, rows in under("chains/", arrays).items()},
            origin,
            arrays["extremes"],
            tuple(spans),
            counts={k: n for k, n in header["counts"].items() if not k.startswith(PRIVATE)},
            **{name: header[name] for name in _NUMBERS},
        )
        is_same = contents[0]["tolerance"] == asdict(tolerance)
        return state if is_same else replace(state, goal=state.elapsed)
