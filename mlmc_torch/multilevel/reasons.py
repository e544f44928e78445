"""Why a run did not converge, in a form that code can decide on."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from enum import Enum, auto


class Kind(Enum):
    """The kinds of `Reason`."""

    OUT_OF_TIME = auto()
    # The problem's own pilot distrusts the error bar.
    CONCERN = auto()
    TELESCOPING = auto()
    HEAVY_TAILS = auto()
    NO_SCALE = auto()
    PRECISION = auto()
    BIAS = auto()
    NO_CONTRACTION = auto()
    MASS_ELSEWHERE = auto()
    BLIND_GRADIENT = auto()
    UNSETTLED = auto()
    DIVERGENCES = auto()
    UNMIXED = auto()


@dataclass(frozen=True)
class Reason:
    """One cause. If it concerns a ``component`` of the quantity, ``{}`` in ``text`` names that."""

    kind: Kind
    text: str
    component: int | None = None

    def named(self, label: Callable[[int], str]) -> "Reason":
        """Return the reason as the user reads it, given the name of each component."""
        if self.component is None:
            return self
        return Reason(self.kind, self.text.replace("{}", label(self.component)))


def from_concerns(concerns: Iterable[str]) -> list[Reason]:
    """Return the reasons that `Setup.concerns` stand for."""
    return [Reason(Kind.CONCERN, text) for text in concerns]


def out_of_time(seconds: float | None) -> Reason:
    """Return the reason of a run that its own limit of ``seconds``, or else another's, ended."""
    limit = f"max_seconds={seconds:g}" if seconds else "another rank's max_seconds"
    return Reason(Kind.OUT_OF_TIME, f"{limit} passed before the tolerance was met")
