"""Problems that pick their own sampler, when the user has asked for no particular method."""

from abc import abstractmethod
from dataclasses import dataclass

from mlmc_torch.multilevel.problem import Problem
from mlmc_torch.multilevel.reasons import Reason
from mlmc_torch.runtime.streams import Streams


@dataclass(frozen=True)
class Outlook:
    """How a multilevel run is faring.

    Attributes:
        spent: The work so far, the pilot's included.
        remaining: The work that it still expects.
        draws: How many independent draws of the quantity would meet the tolerance.
        reasons: Why it would now give up, if it would.
    """

    spent: float
    remaining: float
    draws: float
    reasons: list[Reason]


@dataclass(frozen=True)
class Setback:
    """Why levels were abandoned, and the work that they took."""

    cause: str
    cost: float = 0.0


class Choosing(Problem):
    """A problem that `prepare` turns into levels, but that may have something cheaper."""

    @abstractmethod
    def _prepare_cheapest(self, streams: Streams, setback: Setback | None) -> Problem:
        """Like `prepare`, but free to return chains. After a ``setback``, it must."""

    @abstractmethod
    def _setback(self, prepared: Problem, outlook: Outlook) -> Setback | None:
        """Say why the levels ``prepared`` should give way to chains, if they should."""

    @abstractmethod
    def _as_written(self) -> Problem:
        """Return the problem that chooses nothing: it has levels, in the model's own parameters."""
