"""A run of chains between two legs, and how it takes the next."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any, NamedTuple

import numpy as np
import torch

from mlmc_torch.multilevel.chains.problem import (
    PRIVATE,
    ChainProblem,
    Chains,
    Leg,
    Tallies,
    join,
    split,
)
from mlmc_torch.multilevel.chains.sums import Span, extended
from mlmc_torch.multilevel.drawing.chunks import Sampler
from mlmc_torch.multilevel.stats.ledger import STORED_FACTS, QuantityInfo, add_counts
from mlmc_torch.multilevel.stats.moments import Array
from mlmc_torch.multilevel.tolerance import Tolerance
from mlmc_torch.runtime.errors import DivergenceError
from mlmc_torch.runtime.parallel.ranks import Team
from mlmc_torch.runtime.parallel.workers import available_threads, map_wide
from mlmc_torch.runtime.persistence.archive import Contents

# A leg holds at most so many values of the quantity and the monitors, and so many transitions.
_LEG_VALUES, _LEG_TRANSITIONS = 2**19, 32
_SHORTEST_LEG = 4
_NUMBERS = ("elapsed", "goal", "dropped", "cost")
_CHAINS = "chains/"


class _Outcome(NamedTuple):
    """What remains of one group's `Leg`, on the CPU."""

    chains: Chains
    span: Span
    extremes: Array
    cost: float
    counts: dict[str, float]
    tallies: Tallies

    @classmethod
    def of(cls, problem: ChainProblem, leg: Leg, quantity: QuantityInfo) -> "_Outcome":
        span, extremes = Span.of(leg, quantity)
        if not (finite := np.isfinite(span.powers).all((0, 1))).all():
            label, remedy = quantity.layout.label(int(finite.argmin())), problem.divergence_remedy
            raise DivergenceError(f"Some draws of {label} are not finite. {remedy}")
        return cls(_on(leg.chains, "cpu"), span, extremes, leg.cost, dict(leg.counts), leg.tallies)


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

    @classmethod
    def opened(cls, problem: ChainProblem, sampler: Sampler) -> "ChainState":
        """Return the state before the first transition, which costs no gradient."""
        quantity = sampler.guess_ledger().quantity
        generator = sampler.streams.generator(problem.device)
        leg = problem.advance(problem.first_chains(), 0, 0, generator)
        first = _Outcome.of(problem, leg, quantity)
        return cls(quantity, first.chains, first.span, first.extremes, tallies=first.tallies)

    def legs(self, problem: ChainProblem, sampler: Sampler, team: Team) -> Iterator["ChainState"]:
        """Yield the state after each leg, up to the goal.

        A leg's stream depends only on its group of chains and on the time at which it begins.
        """
        state = self
        width = self.origin.powers.shape[2] + self.origin.monitors.shape[2]
        longest = max(min(_LEG_VALUES // (width * problem.group), _LEG_TRANSITIONS), 2)
        while state.elapsed < state.goal:
            length = min(longest, max(state.elapsed // 2, _SHORTEST_LEG))
            left = state.goal - state.elapsed
            state = state._after_leg(problem, left if left <= length + 1 else length, sampler, team)
            yield state

    def _after_leg(
        self, problem: ChainProblem, length: int, sampler: Sampler, team: Team
    ) -> "ChainState":
        def work(job: tuple[int, Chains]) -> _Outcome:
            generator = sampler.streams.generator(problem.device, job[0], self.elapsed)
            leg = problem.advance(_on(job[1], problem.device), self.elapsed, length, generator)
            return _Outcome.of(problem, leg, self.quantity)

        threads = available_threads(problem.device)
        wide = problem.runs_on_threads(0, problem.group) and sampler.may_use_threads
        jobs = enumerate(split(self.chains, problem.group))
        batches = team.map(lambda share: map_wide(work, share, threads, lambda _: wide), jobs)
        outcomes = [outcome for batch in batches for outcome in batch]
        groups, spans, extremes, costs, counts, parts = map(list, zip(*outcomes, strict=True))
        tallies = sum(parts, self.tallies)
        return replace(
            self,
            chains=problem.retuned(join(groups), tallies),
            extremes=np.maximum(self.extremes, np.concatenate(extremes)),
            spans=extended(self.spans, Span.side_by_side(spans)),
            elapsed=self.elapsed + length,
            cost=self.cost + sum(costs),
            counts=add_counts(self.counts, *counts),
            tallies=tallies,
        )

    def pack(self, problem: ChainProblem, tolerance: Tolerance) -> Contents:
        """Return the header and the arrays of a checkpoint, which opens without the problem."""
        spans, quantity = (self.origin, *self.spans), self.quantity
        own = {name: getattr(self, name) for name in _NUMBERS} | {
            "lengths": [span.length for span in spans],
            "counts": self.counts | self.tallies.pack(),
            "review": problem.review(self.tallies, self.elapsed)._asdict(),
        }
        traits = {
            "shapes": list(quantity.layout.shapes.items()),
            "dtype": str(quantity.dtype).removeprefix("torch."),
            "settings": dict(problem.setup.settings),
        }
        arrays = {f"{_CHAINS}{name}": rows.numpy() for name, rows in self.chains.items()}
        arrays |= {
            f"span/{i}/{k}": x for i, span in enumerate(spans) for k, x in span.arrays.items()
        }
        arrays |= {name: np.asarray(getattr(quantity, name)) for name in STORED_FACTS}
        header = {"chains": own, "traits": traits, "tolerance": asdict(tolerance)}
        return header, arrays | {"extremes": self.extremes}

    @classmethod
    def unpack(
        cls, contents: Contents, quantity: QuantityInfo, tolerance: Tolerance
    ) -> "ChainState":
        """Return the stored state of this quantity, planning afresh for a new tolerance."""
        header, arrays = contents[0]["chains"], contents[1]
        names = [part.name for part in fields(Span)[1:]]
        origin, *spans = (
            Span(length, *(arrays[f"span/{index}/{name}"] for name in names))
            for index, length in enumerate(header["lengths"])
        )
        stored = (name for name in arrays if name.startswith(_CHAINS))
        known: dict[str, Any] = {name: arrays[name] for name in STORED_FACTS if name in arrays}
        state = cls(
            replace(quantity, **known),
            {name.removeprefix(_CHAINS): torch.from_numpy(arrays[name]) for name in stored},
            origin,
            arrays["extremes"],
            tuple(spans),
            counts={k: n for k, n in header["counts"].items() if not k.startswith(PRIVATE)},
            **{name: header[name] for name in _NUMBERS},
        )
        is_same = contents[0]["tolerance"] == asdict(tolerance)
        return state if is_same else replace(state, goal=state.elapsed)

    def resumed(self, contents: Contents, tolerance: Tolerance) -> "ChainState":
        """Return the stored state of the run that this one opens."""
        stored = self.unpack(contents, self.quantity, tolerance)
        tallies = self.tallies.unpack(contents[0]["chains"]["counts"])
        # A file from before the first leg may lack some of the chains' tensors.
        return replace(stored, chains=self.chains | stored.chains, tallies=tallies)


def _on(chains: Chains, device: torch.device | str) -> Chains:
    return {name: rows.to(device) for name, rows in chains.items()}
