"""The protocol of a problem whose samples are whole chains, which grow longer and not more."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

from torch import Generator, Tensor

from mlmc_torch.multilevel.problem import LevelSample, Problem
from mlmc_torch.multilevel.stats.moments import Array
from mlmc_torch.runtime.layout import Tree

# Named tensors with a row for each chain.
Chains: TypeAlias = dict[str, Tensor]

# In a checkpoint, this marks the `Tallies` among the counts.
PRIVATE = "~"
NO_LEVELS = (
    "HMC has no levels, but check_levels, ControlVariates and every method except the default "
    "need them; leave out the sampler, or use KineticSGLD()"
)


class Tallies:
    """The sums over its transitions by which a problem decides. These are empty."""

    def __add__(self, other: "Tallies") -> "Tallies":
        return self

    def pack(self) -> dict[str, float]:
        """Return what a checkpoint needs beside the counts, under `PRIVATE` names."""
        return {}

    def unpack(self, counts: Mapping[str, float]) -> "Tallies":
        """Return the tallies of this kind in a checkpoint's counts."""
        return self


@dataclass(frozen=True)
class Leg:
    """Some transitions of ``n`` chains, and the ``k`` draws that they gave.

    Attributes:
        chains: Where the chains ended.
        values: The quantity, with ``(k × n,)`` in front: all chains' first draws, and so on.
        monitors: Functions of the state by which to judge mixing, ``(k, n, monitors)``.
        controls: Terms of mean zero that cancel noise when added to the quantity and to its squared
            distance from its mean, ``(2, k, n, components)``.
        cost: The work for all ``n`` chains.
        counts: As in `LevelSample`.
        kept: Rows of numbers that stay with these draws, as in `Record.kept`.
    """

    chains: Chains
    values: Tree
    monitors: Tensor
    controls: Tensor | None = None
    cost: float = 0.0
    counts: Mapping[str, float] = field(default_factory=dict)
    kept: Array | None = None
    tallies: Tallies = field(default_factory=Tallies)


class Review(NamedTuple):
    """What a problem makes of its own tallies.

    Attributes:
        bias: A bound on the bias from regions that the chains cannot enter, in standard deviations.
        lasting: The part of ``bias`` that longer chains would surely not remove.
        cause: What to tell the user if that is too much.
        control_error: What the controls may owe to places that no draw has met, in sds.
        note: A remark for the user, if there is one.
        unreached: The share of the mass in tails that the chains may not have filled yet.
        lingering: The part of ``unreached`` that longer chains need not remove.
        least_transitions: How long the chains must run before their spread can be trusted.
        warming: The first transitions, which have turned out to be warm-up still. The patience and
            ``least_transitions`` count from their end.
        patience: What replaces the problem's, if transitions have come to cost more.
    """

    bias: float = 0.0
    lasting: float = 0.0
    cause: str = ""
    control_error: float = 0.0
    note: str = ""
    unreached: float = 0.0
    lingering: float = 0.0
    least_transitions: int = 0
    warming: int = 0
    patience: int | None = None


class ChainProblem(Problem):
    """An expectation under the law that ``size`` independent, warmed-up chains keep.

    Attributes:
        size: The number of chains.
        group: How many of them advance in one batch.
        patience: The transitions after which chains that have not mixed are given up.
    """

    max_level = 0
    size: int
    group: int
    patience: int

    @abstractmethod
    def first_chains(self) -> Chains:
        """Return the chains as their warm-up left them."""

    @abstractmethod
    def advance(self, chains: Chains, elapsed: int, transitions: int, generator: Generator) -> Leg:
        """Go on after ``elapsed`` transitions. With none to take, the one draw is the state."""

    @abstractmethod
    def monitor_label(self, monitor: int) -> str:
        """Name a monitor for the user."""

    def retuned(self, chains: Chains, tallies: Tallies) -> Chains:
        """Return all the chains, on the CPU, with the settings that the tallies call for next."""
        return chains

    def review(self, tallies: Tallies, elapsed: int) -> Review:
        """Judge the tallies of ``elapsed`` transitions."""
        return Review()

    def sample_level(self, level: int, n: int, generator: Generator) -> LevelSample:
        """Refuse, since the draws of a chain are not independent."""
        raise ValueError(NO_LEVELS)

    def _rough_guess(self, generator: Generator) -> LevelSample:
        return LevelSample(self.advance(self.first_chains(), 0, 0, generator).values, None, 1.0)
