"""What a run counts of its transitions. It is retuned, and its bias is judged, by these alone."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Self, TypeVar

import torch
from torch import Tensor

from mlmc_torch.bayes.samplers.hmc.kernel import Facts
from mlmc_torch.bayes.samplers.hmc.run.controls import SLOPES, count_edges
from mlmc_torch.multilevel.chains.problem import PRIVATE, Tallies

# Far is this many sds out. Of very many coordinates one always is, so it is also this many times as
# far as a typical chain's farthest.
_FAR, _BEYOND_TYPICAL = 3.5, 1.5
_SD_PER_MEDIAN_DEVIATION = 1.4826
# An energy error this large is a failure, even if the trajectory was too short to diverge.
_FAILING_ERROR = 10.0
# A chain lingers once it has been far out for this many transitions.
_LINGERING = 10


@dataclass(frozen=True)
class Tails:
    """The whitened positions, each ``(d,)``, below and above which a coordinate is far out.

    HMC is reversible, so chains take as long to fill a tail as to leave it. The few that are there
    thus speak for those that have not arrived, although they hardly show in the chains' means.
    """

    low: Tensor
    high: Tensor

    @classmethod
    def of(cls, z: Tensor) -> "Tails":
        """Return the tails around warmed-up chains at ``z (n, d)``."""
        centre = z.median(0).values
        distances = (z - centre).abs()
        # The metric leaves no sd under 1, so a smaller one is chance.
        sd = (_SD_PER_MEDIAN_DEVIATION * distances.median(0).values).clamp_min(1)
        reach = sd * (_BEYOND_TYPICAL * (distances / sd).amax(1).median()).clamp_min(_FAR)
        return cls(centre - reach, centre + reach)

    def stays(self, path: Tensor, before: Tensor) -> Tensor:
        """Return for how many transitions each chain has been far out, after each of k, ``(k, n)``.

        ``path`` is ``(k + 1, n, d)``, and ``before`` is the count at its start.
        """
        below, above = path < self.low, path > self.high
        stayed = ((below[1:] & below[:-1]) | (above[1:] & above[:-1])).any(2)
        return torch.stack([before := now * (before + 1) for now in stayed])


class Adjustment(NamedTuple):
    """How often the warm-up's step has been cut, and its trajectories' time doubled."""

    cuts: int = 0
    doublings: int = 0


class Events(NamedTuple):
    """The transitions of a run, under the names that its result shows."""

    transitions: int = 0
    accepted: int = 0
    divergences: int = 0
    short_transitions: int = 0
    short_divergences: int = 0
    wall_hits: int = 0


class Troubles(NamedTuple):
    """The transitions under one `Adjustment`.

    Attributes:
        blocked: Those of chains in a far tail that failed, or that were rejected while lingering.
        wandering: Those of lingering chains that were accepted, and still did not bring them back.
        stays: The sum, over the lingering ones, of how long the chain had been far out.
    """

    tried: int = 0
    failed: int = 0
    far: int = 0
    blocked: int = 0
    wandering: int = 0
    lingering: int = 0
    stays: int = 0


_Sums = TypeVar("_Sums", Events, Troubles)


def total(*parts: _Sums) -> _Sums:
    """Add field by field."""
    return type(parts[0])(*map(sum, zip(*parts, strict=True)))


@dataclass(frozen=True)
class HMCTallies(Tallies):
    """All that was counted.

    Attributes:
        jumps: Short transitions that failed in the bulk, which only a jump in the density explains.
        edges: What `count_edges` found.
    """

    events: Events = field(default_factory=Events)
    troubles: Mapping[Adjustment, Troubles] = field(default_factory=dict)
    jumps: int = 0
    edges: tuple[int, ...] = (0,) * len(SLOPES)

    @classmethod
    def of(cls, facts: Facts, stays: Tensor, adjustment: Adjustment, step_size: float) -> Self:
        """Count transitions, after which the chains had been far out for ``stays``."""
        error, accepted, diverged, walled, short = facts
        every, failed = torch.ones_like(short), (error > _FAILING_ERROR) & ~walled
        far, lingers = stays > 0, stays >= _LINGERING
        blocked = (failed & far) | (lingers & ~accepted & ~walled)
        wanders = lingers & accepted & ~short
        events = Events(*_sums(every, accepted, diverged, short, diverged & short, walled))
        troubles = Troubles(*_sums(every, failed, far, blocked, wanders, lingers, lingers * stays))
        jumps = int((failed & short & ~diverged & ~far).sum())
        return cls(events, {adjustment: troubles}, jumps, count_edges(error, step_size))

    def under(self, adjustment: Adjustment) -> Troubles:
        """Return the troubles under an adjustment, which may not have been used."""
        return self.troubles.get(adjustment, Troubles())

    def __add__(self, other: Tallies) -> "HMCTallies":
        assert isinstance(other, HMCTallies)
        used = {**self.troubles, **other.troubles}
        return HMCTallies(
            total(self.events, other.events),
            {key: total(self.under(key), other.under(key)) for key in used},
            self.jumps + other.jumps,
            tuple(map(sum, zip(self.edges, other.edges, strict=True))),
        )

    def pack(self) -> dict[str, float]:
        named = {"jumps": self.jumps, **dict(zip(_STORED_SLOPES, self.edges, strict=True))}
        for key, troubles in self.troubles.items():
            named.update(zip(_stored_troubles(key), troubles, strict=True))
        return {PRIVATE + name: count for name, count in named.items()}

    def unpack(self, counts: Mapping[str, float]) -> "HMCTallies":
        def read(*names: str) -> list[int]:
            return [int(counts.get(name, counts.get(PRIVATE + name, 0))) for name in names]

        stored = (name.split()[1:] for name in counts if name.startswith(f"{PRIVATE}wandering "))
        used = [Adjustment(*map(int, numbers)) for numbers in stored]
        troubles = {key: Troubles(*read(*_stored_troubles(key))) for key in used}
        events, edges = Events(*read(*Events._fields)), tuple(read(*_STORED_SLOPES))
        return HMCTallies(events, troubles, read("jumps")[0], edges)


# The names in a checkpoint.
_STORED_SLOPES = [f"slope {slope:g}" for slope in SLOPES]


def _stored_troubles(key: Adjustment) -> list[str]:
    return [f"{name} {key.cuts} {key.doublings}" for name in Troubles._fields]


def _sums(*marks: Tensor) -> list[int]:
    return torch.stack(marks).sum(1).tolist()
