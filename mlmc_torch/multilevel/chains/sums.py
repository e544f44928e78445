"""All that a run remembers of its chains' draws: each chain's sums over a few spans of time."""

import functools
import operator
from dataclasses import dataclass

import numpy as np
import torch

from mlmc_torch.multilevel.chains.problem import Leg
from mlmc_torch.multilevel.drawing.values import flat_members
from mlmc_torch.multilevel.stats.ledger import QuantityInfo
from mlmc_torch.multilevel.stats.moments import Array

_MAX_SPANS = 6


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
