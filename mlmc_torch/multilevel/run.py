"""The driver's loop for levels: draw, save and plan, on one process or several."""

import functools
import math
from contextlib import closing
from dataclasses import replace

import numpy as np

from mlmc_torch.multilevel.drawing.chunks import Sampler
from mlmc_torch.multilevel.drawing.witnesses import Witness, cover, still_hold
from mlmc_torch.multilevel.methods.base import Method
from mlmc_torch.multilevel.methods.indices.problem import IndexLevels
from mlmc_torch.multilevel.planning.plan import Plan
from mlmc_torch.multilevel.problem import Choosing, Outlook, Problem, Setback
from mlmc_torch.multilevel.reasons import Reason
from mlmc_torch.multilevel.state import State
from mlmc_torch.multilevel.stats.moments import ratio
from mlmc_torch.multilevel.summary import Summary
from mlmc_torch.runtime.call import Call
from mlmc_torch.runtime.compilation import current_policy
from mlmc_torch.runtime.deadline import OutOfTimeError
from mlmc_torch.runtime.display.progress import Progress
from mlmc_torch.runtime.errors import restarting
from mlmc_torch.runtime.persistence.archive import Contents, under

# Level 0 is the cheapest, and its first chunk must show the quantity's scale.
_BASE_WARMUP_FACTOR = 8


class StartOverError(Exception):
    """The run needs another pilot: after a ``setback``, or else since its file was given up."""

    def __init__(self, setback: Setback | None = None) -> None:
        super().__init__()
        self.setback = setback


class LevelRun:
    """Every rank goes through the same states. The user's ``source`` may call the levels off."""

    state: State

    def __init__(
        self, source: Problem, sampler: Sampler, method: Method, call: Call, bar: Progress
    ) -> None:
        self.sampler, self.method, self.bar = sampler, method, bar
        self.call, self.team, self.tolerance = call, call.team, method.tolerance
        self.chooser = source if isinstance(source, Choosing) and not method.needs_levels else None
        self._stored = stored = call.team.from_leader(lambda: call.file.stored)
        # The cost of the attempt under way, and of each one that diverged.
        self._spent, self._wasted = 0.0, tuple(stored[0]["wasted"] if stored else ())
        if stored and sampler.quasi_levels < math.inf and not under("scrambles/0/", stored[1]):
            # A run goes on with the kind of samples that it began with.
            self.sampler = replace(self.sampler, quasi_levels=0)
        for cost in self._wasted:
            self.sampler = self.sampler.after_divergence(cost) or self.sampler

    def complete(self) -> list[Reason] | None:
        """Sample until the planner stops. Return why it gave up, or None if time ran out.

        After a divergence, every sample is discarded and the problem's safer form is run.
        """
        return restarting(self._attempt, self._retreat)

    def summary(self, reasons: list[Reason]) -> Summary:
        """Return what the samples come to."""
        return self.method.summary(self.sampler.problem, self.state)

    def _attempt(self) -> list[Reason] | None:
        self._spent = 0.0
        try:
            self._open()
        except OutOfTimeError as late:
            self.state = State(self.sampler.guess_ledger(late))
            return None
        try:
            if self._stored:
                self._resume(self._stored)
            self._stored = None
            return self._loop()
        except OutOfTimeError:
            return None
        finally:
            self._spent = self.state.ledger.cost

    def _retreat(self) -> bool:
        if safer := self.sampler.after_divergence(self._spent):
            self.sampler, self._wasted = safer, (*self._wasted, self._spent)
        return safer is not None

    def _open(self) -> None:
        """Draw the first chunk. All ranks take rank 0's, since machines may round differently."""
        problem = self.sampler.problem

        def draw() -> None:
            ledger = self.sampler.open_ledger(_BASE_WARMUP_FACTOR * problem.warmup_samples)
            first = Witness.of(0, ledger.records[0], ledger.records[0])
            indices = problem.indices[:1] if isinstance(problem, IndexLevels) else ()
            self.state = State(ledger, witnesses={0: first}, indices=indices)

        self.team.gather(draw)
        own, self.state = self.state.ledger.quantity, self.team.from_leader(lambda: self.state)
        self.state.ledger.quantity = own.with_facts(self.state.ledger.quantity.facts)

    def _enter(self, state: State) -> None:
        """Go to a state whose levels may stand for other indices."""
        self.state = state
        if isinstance(problem := self.sampler.problem, IndexLevels):
            self.sampler = replace(self.sampler, problem=problem.with_indices(state.indices))

    def _resume(self, stored: Contents) -> None:
        """Go to the stored state, if the problem still gives the samples that it holds.

        Should time run out in the check, those samples are the best there is.
        """
        opened, file, ahead = self.state, self.call.file, stored[0].get("most_work_ahead", 0.0)
        self._enter(state := State.unpack(stored, opened.ledger.quantity, self.tolerance))
        witnesses = list(state.witnesses.values())

        def reproduces() -> bool:
            # Another release may have changed any one level, so all are drawn again.
            spent = math.inf if file.inherited else state.ledger.cost
            return still_hold(witnesses, self.sampler, opened.ledger, spent, ahead, not file.moved)

        if not self.team.from_leader(
            lambda: file.verify(reproduces, cover(witnesses, state.ledger))
        ):
            is_outdated = self.team.from_leader(lambda: file.outdated_pilot)
            if is_outdated or self._wasted:
                # The file's pilot and divergences are not this run's.
                raise StartOverError
            self._enter(opened)
            return
        if self.team.from_leader(lambda: file.moved):
            # These streams will never give the stored witnesses.
            self.state = replace(state, witnesses=opened.witnesses)
        # A run that had compiled goes on compiled, and so rounds as it would have.
        current_policy().remaining_cost = ahead

    def _loop(self) -> list[Reason]:
        while True:
            self._draw()
            # Rank 0 plans for all, since machines need not round a plan alike.
            plan, setback = self.team.from_leader(self._plan)
            self._enter(self.state.following(plan))
            if setback:
                raise StartOverError(setback)
            if not plan.requests:
                return plan.reasons
            current_policy().remaining_cost = plan.remaining_cost
            levels = f"levels {plan.base} to {self.state.ledger.finest}"
            self.bar.plan(
                plan.remaining_cost, f"{len(plan.indices)} indices" if plan.indices else levels
            )

    def _draw(self) -> None:
        """Finish the round under way."""
        state = self.state
        self._note()
        batches = self.sampler.draw(state.ledger, state.requests, self.team, state.done)
        with closing(batches):
            for chunks in batches:
                self.state = self.state.after(chunks)
                self._note()
                self.bar.advance(sum(record.cost for _, record in chunks))

    def _note(self) -> None:
        arguments = self.sampler.problem, self.tolerance, self._wasted
        self.call.note(functools.partial(self.state.pack, *arguments))

    def _plan(self) -> tuple[Plan, Setback | None]:
        """Return the next round, and why the chooser would rather have chains, if it would."""
        plan = self.method.plan(self.sampler, self.state)
        problem, ledger = self.sampler.problem, self.state.ledger
        if not self.chooser or problem.setup.concerns or not (plan.requests or plan.reasons):
            return plan, None
        finest = ledger.records[-1].member
        bound = self.tolerance.bound(finest.mean, np.sqrt(finest.variance))
        outlook = Outlook(
            spent=problem.setup.cost + ledger.cost,
            remaining=plan.remaining_cost,
            draws=float(ratio(finest.variance, bound**2).max()),
            reasons=plan.reasons,
        )
        return plan, self.chooser._setback(problem, outlook)
