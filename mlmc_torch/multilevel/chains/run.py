"""The driver's loop for chains: advance, save and plan, on one process or several."""

import functools
import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch

from mlmc_torch.multilevel.chains.assessment import ChainAssessment
from mlmc_torch.multilevel.chains.planner import ChainPlan, ChainPlanner
from mlmc_torch.multilevel.chains.problem import ChainProblem, Chains, Leg, Tallies
from mlmc_torch.multilevel.chains.state import ChainState, Span, extended
from mlmc_torch.multilevel.drawing.chunks import Sampler
from mlmc_torch.multilevel.reasons import Reason
from mlmc_torch.multilevel.stats.ledger import QuantityInfo, add_counts
from mlmc_torch.multilevel.stats.moments import Array
from mlmc_torch.multilevel.summary import Summary
from mlmc_torch.multilevel.tolerance import Tolerance
from mlmc_torch.runtime.call import Call
from mlmc_torch.runtime.deadline import OutOfTimeError
from mlmc_torch.runtime.display.progress import Progress
from mlmc_torch.runtime.errors import DivergenceError
from mlmc_torch.runtime.parallel.workers import available_threads, map_in_order

# A leg holds at most so many values of the quantity and the monitors, and so many transitions.
_LEG_VALUES, _LEG_TRANSITIONS = 2**19, 32
_SHORTEST_LEG = 4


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


@dataclass
class ChainRun:
    """Every rank goes through the same states."""

    problem: ChainProblem
    sampler: Sampler
    tolerance: Tolerance
    call: Call
    bar: Progress
    state: ChainState = field(init=False)

    def complete(self) -> list[Reason] | None:
        """Return why the planner gave up, or None if time ran out on more than the sds."""
        self._open()
        try:
            return self._loop()
        except OutOfTimeError:
            plan = self._plan(sharpens_sd=False)
            return None if plan.transitions or plan.reasons else []

    def summary(self, reasons: list[Reason]) -> Summary:
        """Return what the draws come to."""
        review = self.problem.review(self.state.tallies, self.state.elapsed)
        return ChainAssessment(self.problem, self.state, review).summary(reasons)

    def _open(self) -> None:
        """Start from the stored state, or else from rank 0's view of the warmed-up chains."""
        problem, team = self.problem, self.call.team
        stored = team.from_leader(lambda: self.call.file.stored)
        quantity = self.sampler.guess_ledger().quantity
        generator = self.sampler.streams.generator(problem.device)
        # A leg of no transitions costs no gradient.
        leg = problem.advance(problem.first_chains(), 0, 0, generator)
        chains, span, extremes, _, _, tallies = _Outcome.of(problem, leg, quantity)
        self.state = ChainState(quantity, chains, span, extremes, tallies=tallies)
        if team.size > 1:
            stored = stored or team.from_leader(lambda: self.state.pack(problem, self.tolerance))
        if stored:
            state = ChainState.unpack(stored, quantity, self.tolerance)
            tallies = tallies.unpack(stored[0]["chains"]["counts"])
            # A file from before the first leg may lack some of the chains' tensors.
            self.state = replace(state, chains=chains | state.chains, tallies=tallies)

    def _loop(self) -> list[Reason]:
        while True:
            self.call.note(functools.partial(self.state.pack, self.problem, self.tolerance))
            if self.state.elapsed < self.state.goal:
                self.state = self._after_leg()
            elif (plan := self._plan()).transitions:
                self.state = plan.applied_to(self.state)
                self.bar.plan(plan.remaining_cost, f"{self.problem.size} chains")
            else:
                return plan.reasons

    def _plan(self, sharpens_sd: bool = True) -> ChainPlan:
        """Rank 0 plans for all, since machines need not round a plan alike."""
        return self.call.team.from_leader(
            lambda: ChainPlanner(self.problem, self.state, self.tolerance).plan(sharpens_sd)
        )

    def _after_leg(self) -> ChainState:
        """Take a leg, whose stream depends only on its group of chains and on when it begins."""
        problem, sampler, state = self.problem, self.sampler, self.state
        width = state.origin.powers.shape[2] + state.origin.monitors.shape[2]
        longest = max(min(_LEG_VALUES // (width * problem.group), _LEG_TRANSITIONS), 2)
        length = min(longest, max(state.elapsed // 2, _SHORTEST_LEG))
        left = state.goal - state.elapsed
        length = left if left <= length + 1 else length

        def work(group: int) -> _Outcome:
            own = {name: rows.split(problem.group)[group] for name, rows in state.chains.items()}
            generator = sampler.streams.generator(problem.device, group, state.elapsed)
            leg = problem.advance(_on(own, problem.device), state.elapsed, length, generator)
            return _Outcome.of(problem, leg, state.quantity)

        is_wide = problem.runs_on_threads(0, problem.group) and sampler.may_use_threads
        threads = available_threads(problem.device) if is_wide else 1
        jobs = range(math.ceil(len(state.extremes) / problem.group))
        batches = self.call.team.map(lambda share: map_in_order(work, share, threads), jobs)
        outcomes = [outcome for batch in batches for outcome in batch]
        groups, spans, extremes, costs, counts, parts = map(list, zip(*outcomes, strict=True))
        chains = {name: torch.cat([group[name] for group in groups]) for name in groups[0]}
        tallies = sum(parts, state.tallies)
        self.bar.advance(sum(costs))
        return replace(
            state,
            chains=problem.retuned(chains, tallies),
            extremes=np.maximum(state.extremes, np.concatenate(extremes)),
            spans=extended(state.spans, Span.side_by_side(spans)),
            elapsed=state.elapsed + length,
            cost=state.cost + sum(costs),
            counts=add_counts(state.counts, *counts),
            tallies=tallies,
        )


def _on(chains: Chains, device: torch.device | str) -> Chains:
    return {name: rows.to(device) for name, rows in chains.items()}
