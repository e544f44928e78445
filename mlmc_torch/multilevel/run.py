"""One run of the multilevel loop: plan, draw and save, on one process or several."""

import copy
import functools
import json
import math
from contextlib import closing
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from mlmc_torch.multilevel.chains.problem import NO_LEVELS, ChainProblem
from mlmc_torch.multilevel.chains.run import ChainRun
from mlmc_torch.multilevel.choice import Choosing, Outlook, Setback
from mlmc_torch.multilevel.drawing.chunks import Sampler
from mlmc_torch.multilevel.drawing.quasi import NO_POINTS, QuasiSampler
from mlmc_torch.multilevel.indices.planner import IndexPlanner
from mlmc_torch.multilevel.indices.problem import IndexLevels, MultiIndexProblem
from mlmc_torch.multilevel.planning.constants import without_constants
from mlmc_torch.multilevel.planning.planner import Plan, choose_base, opening
from mlmc_torch.multilevel.planning.qmc_planner import DoublingPlanner
from mlmc_torch.multilevel.problem import Problem
from mlmc_torch.multilevel.reasons import Reason
from mlmc_torch.multilevel.resume.reading import with_traits
from mlmc_torch.multilevel.resume.replay_check import cover, rounding_slack, still_hold
from mlmc_torch.multilevel.resume.state import State, took_points
from mlmc_torch.multilevel.richardson.assessment import NO_WEAK_ORDER
from mlmc_torch.multilevel.richardson.planner import plan_richardson
from mlmc_torch.multilevel.stats.ledger import Ledger
from mlmc_torch.multilevel.stats.moments import ratio
from mlmc_torch.multilevel.summary import summarise, summarise_chains
from mlmc_torch.multilevel.tolerance import Tolerance, aiming_at
from mlmc_torch.multilevel.unbiased.planner import plan_unbiased
from mlmc_torch.multilevel.unbiased.random_levels import Lottery
from mlmc_torch.runtime.compilation import current_policy
from mlmc_torch.runtime.deadline import OutOfTimeError
from mlmc_torch.runtime.errors import DivergenceError, restarting
from mlmc_torch.runtime.identity import Identity, choices, data_checksum, roughly
from mlmc_torch.runtime.parallel.ranks import Team
from mlmc_torch.runtime.persistence.archive import Contents
from mlmc_torch.runtime.persistence.checkpoint import Checkpoint
from mlmc_torch.runtime.persistence.parts import Part
from mlmc_torch.runtime.progress import Progress

# Level 0 is the cheapest, and its first chunk must show the quantity's scale.
_BASE_WARMUP_FACTOR = 8
_LEVELS_ONLY = ("single", "qmc", "unbiased", "richardson")


@dataclass
class Run:
    """The loop, and what it works with. Every rank goes through the same states."""

    tolerance: Tolerance
    method: str
    team: Team
    checkpoint: Checkpoint
    bar: Progress
    sampler: QuasiSampler = field(init=False)
    state: State = field(init=False)
    # The cost of the attempt under way, and of each one that diverged.
    spent: float = 0.0
    wasted: tuple[float, ...] = ()
    # Why a problem that chooses has given up its levels, and the run of the chains that it chose.
    setback: Setback | None = None
    chains: ChainRun | None = None

    def complete(self, problem: Problem, seed: int) -> list[Reason] | None:
        """Sample until the planner stops. Return why it gave up, or None if time ran out.

        After a divergence, every sample is discarded and the problem's safer form is run.
        """
        try:
            return self._complete(problem, seed)
        except OutOfTimeError as late:
            if not hasattr(self, "sampler"):
                raise
            if self.chains is None:
                self.state = State(self.sampler.guess_ledger(late))
            return None

    def summary(self, reasons: list[Reason]) -> tuple[dict[str, Any], Ledger]:
        """Return the fields of a `Result` but its seed and seconds, and the ledger behind them."""
        if run := self.chains:
            review = run.problem.review(run.state.tallies, run.state.elapsed)
            return summarise_chains(run.problem, run.state, review, reasons)
        problem, state = self.sampler.problem, self.state
        drawn = state.ledger, state.lottery, state.indices
        return summarise(problem, *drawn, self.tolerance, self.method, reasons), state.ledger

    def begin(self, problem: Problem, seed: int, **facts: Any) -> Contents | None:
        """Run or recall the pilot, and return what the checkpoint holds of this very problem."""
        self._prepare(problem, seed)
        stored = self._recognise(problem, seed, facts)
        return self.begin(problem, seed, **facts) if self._has_outdated_pilot() else stored

    def _complete(self, problem: Problem, seed: int) -> list[Reason] | None:
        stored = self.begin(problem, seed)
        if isinstance(chains := self.sampler.problem, ChainProblem):
            run = ChainRun(
                chains, self.sampler, self.tolerance, self.team, self.checkpoint, self.bar
            )
            run.open(stored)
            self.chains = run
            return run.complete()
        reasons = self._complete_levels(problem, seed, stored)
        if self.setback and self.chains is None:
            self.checkpoint.start_over()
            return self._complete(problem, seed)
        return reasons

    def _complete_levels(
        self, problem: Problem, seed: int, stored: Contents | None
    ) -> list[Reason] | None:
        if stored and self.method != "qmc" and not took_points(stored):
            # A run goes on with the kind of samples that it began with.
            self.sampler = replace(self.sampler, quasi_levels=0)
        for cost in stored[0]["wasted"] if stored else ():
            self.sampler = self.sampler.after_divergence(cost) or self.sampler
            self.wasted += (cost,)

        def attempt() -> list[Reason] | None:
            nonlocal stored
            self.spent = 0.0
            self.team.gather(self._open)
            self._share_opening()
            try:
                if stored:
                    resumed, stored = self._resume(stored), None
                    if resumed is None and (self.wasted or self._has_outdated_pilot()):
                        # The file's pilot and divergences are not this run's.
                        self.wasted = ()
                        return self._complete(problem, seed)
                    self.state = resumed or self.state
                return self._loop(problem)
            except OutOfTimeError:
                return None
            finally:
                self.spent = sum(record.cost for record in self.state.ledger.records)

        return restarting(attempt, self._retreat)

    def _retreat(self) -> bool:
        if safer := self.sampler.after_divergence(self.spent):
            self.sampler, self.wasted = safer, (*self.wasted, self.spent)
        return safer is not None

    def _prepare(self, problem: Problem, seed: int) -> None:
        self.bar.begin_pilot()
        piloted, aim = problem, aiming_at(self.tolerance)
        if self.team.from_leader(lambda: self.checkpoint.lacks_pilot):
            piloted = problem._as_written() if isinstance(problem, Choosing) else problem
            aim = aiming_at(replace(self.tolerance, sd_tol=0.0))
        prepare = functools.partial(
            Sampler.prepare, piloted, seed, self.method not in _LEVELS_ONLY, self.setback
        )
        with aim:
            sampler = self.checkpoint.prepared(prepare, problem, self.team)
        if isinstance(sampler.problem, ChainProblem) and self.method in _LEVELS_ONLY:
            raise ValueError(NO_LEVELS)
        if self.method == "richardson" and sampler.problem.weak_order is None:
            raise ValueError(NO_WEAK_ORDER)
        if self.method == "multilevel" and isinstance(sampler.problem, MultiIndexProblem):
            sampler = replace(sampler, problem=IndexLevels(sampler.problem))
        by_method = {"qmc": math.inf, "multilevel": sampler.problem.quasi_levels}
        self.sampler = QuasiSampler.of(sampler, by_method.get(self.method, 0))

    def _has_outdated_pilot(self) -> bool:
        return self.team.from_leader(lambda: self.checkpoint.outdated_pilot)

    def _open(self) -> None:
        samples = _BASE_WARMUP_FACTOR * self.sampler.problem.warmup_samples
        self.state = State.opened(self.sampler.open_ledger(samples), self.wasted)
        if isinstance(problem := self.sampler.problem, IndexLevels):
            self.state = replace(self.state, indices=problem.indices[:1])

    def _number_levels(self, state: State) -> None:
        """Tell the sampler of a multi-index run which index each level stands for."""
        if isinstance(problem := self.sampler.problem, IndexLevels):
            self.sampler = replace(self.sampler, problem=problem.with_indices(state.indices))

    def _share_opening(self) -> None:
        """Give every rank rank 0's first chunk, which another machine may round differently."""
        tolerance = self.tolerance
        if self.team.size > 1:
            contents = self.team.from_leader(lambda: self.state.pack(tolerance))
            self.state = self.state.resumed(contents, tolerance)

    def _resume(self, stored: Contents) -> State | None:
        """Return the stored state, if the problem still gives the samples that it holds."""
        state = self.state.resumed(stored, self.tolerance)
        spent = sum(record.cost for record in state.ledger.records)
        ahead = stored[0].get("most_work_ahead", 0.0)
        self._number_levels(state)

        def check() -> bool:
            witnesses, file = list(state.witnesses.values()), self.checkpoint
            # Another release may have changed any one level, so all are drawn again.
            allowed = math.inf if file.inherited else spent
            opened, same = self.state.ledger, not file.moved
            return file.verify(
                lambda: still_hold(witnesses, self.sampler, opened, allowed, ahead, same),
                conclusive=cover(witnesses, state.ledger),
            )

        try:
            if not self.team.from_leader(check):
                return None
        except OutOfTimeError:
            # The file stays as it is, and its samples are the best there is.
            self.state = state
            raise
        if self.team.from_leader(lambda: self.checkpoint.moved):
            # These streams will never give the stored witnesses.
            state = replace(state, witnesses=self.state.witnesses)
        # A run that had compiled goes on compiled, and so rounds as it would have.
        current_policy().remaining_cost = ahead
        return state

    def _recognise(self, problem: Problem, seed: int, facts: Identity) -> Contents | None:
        """Check that all ranks and the checkpoint have one problem. Return what was stored."""
        if isinstance(self.checkpoint, Part):
            return self.team.from_leader(lambda: self.checkpoint.stored)
        if self.team.size == 1 and not self.checkpoint.path:
            return None
        self.team.agree(lambda: {"tolerance": asdict(self.tolerance)})
        data = self.team.agree(
            lambda: {"method": self.method, "data": data_checksum(problem), **facts}
        )
        claim = functools.partial(
            self.checkpoint.claim,
            source=problem,
            device=self.sampler.problem.device,
            witnessed=True,
        )
        found = self.team.gather(lambda: self.sampler.problem.setup.concerns)
        if concerns := next(filter(None, found), ()):
            # Such a run ends at once, and a pilot that ran out of time is not the one to resume.
            self.team.from_leader(lambda: claim(data))
            doubted = copy.copy(self.sampler.problem)
            doubted.setup = replace(doubted.setup, concerns=concerns)
            self.sampler = replace(self.sampler, problem=doubted)
            self._go_alone()
            return None
        try:
            identity = {"seed": seed, **data, **self.team.agree(self._behaviour)}
        except OutOfTimeError:
            self._go_alone()
            return None
        self.team.from_leader(lambda: claim(identity))
        return self.team.from_leader(lambda: self.checkpoint.stored)

    def _go_alone(self) -> None:
        """Part from the ranks and the file, in a run that is about to end."""
        self.team, self.checkpoint = Team(), Checkpoint(self.checkpoint.kind)

    def _behaviour(self) -> Identity:
        """Return what the pilot chose, and what a few samples come to."""
        problem = self.sampler.problem
        pilot: Identity = {"pilot": choices(dict(problem.setup.settings))}
        if isinstance(problem, ChainProblem):
            # Its warm-up has recognised the problem, without random numbers.
            return pilot | {"problem": "chains"}
        try:
            values, layout = self.sampler.probe()
        except DivergenceError:
            # The run itself may not meet such a path, or may have an answer to it.
            return pilot | {"problem": "diverges"}
        levels = [problem.describe(level).items() for level in range(2)]
        facts = [{name: f"{value:.4g}" for name, value in level} for level in levels]
        slack = rounding_slack(np.abs(values).mean(1), values.std(1))
        return pilot | {
            "problem": json.dumps([list(layout.shapes.items()), facts], default=str),
            "probe": roughly(values.mean(1), slack),
        }

    def _loop(self, problem: Problem) -> list[Reason]:
        while True:
            self._draw()
            # Rank 0 plans for all, since machines need not round a plan alike.
            base, plan, lottery = self.team.from_leader(self._plan)
            ledger = replace(self.state.ledger, base=base)
            self.state = replace(
                self.state,
                ledger=ledger,
                requests=tuple(plan.requests),
                done=0,
                lottery=lottery,
                indices=plan.indices,
            )
            if isinstance(problem, Choosing) and self.method not in _LEVELS_ONLY:
                self.setback = self.team.from_leader(
                    functools.partial(self._setback, problem, plan)
                )
            if self.setback or not plan.requests:
                return plan.reasons
            current_policy().remaining_cost = plan.remaining_cost
            label = f"levels {ledger.base} to {ledger.finest}"
            label = f"{len(plan.indices)} indices" if plan.indices else label
            self.bar.plan(plan.remaining_cost, label)

    def _setback(self, problem: Choosing, plan: Plan) -> Setback | None:
        prepared, ledger = self.sampler.problem, self.state.ledger
        if prepared.setup.concerns or not (plan.requests or plan.reasons):
            return None
        finest = ledger.records[-1].member
        bound = self.tolerance.bound(finest.mean, np.sqrt(finest.variance))
        outlook = Outlook(
            prepared.setup.cost + sum(record.cost for record in ledger.records),
            plan.remaining_cost,
            float(ratio(finest.variance, bound**2).max()),
            max(
                float((r.correction.kurtosis * ~ledger.quantity.discrete).max())
                for r in ledger.records
            ),
            plan.reasons,
        )
        return problem._setback(prepared, outlook)

    def _plan(self) -> tuple[int, Plan, Lottery | None]:
        problem, ledger, single = self.sampler.problem, self.state.ledger, self.method == "single"
        # A smoothed level 0 may have no randomness at all.
        if self.method == "qmc" and ledger.finest and not ledger.has_points:
            raise ValueError(NO_POINTS)
        if self.method == "unbiased":
            streams, last = self.sampler.streams, self.state.lottery
            return plan_unbiased(problem, ledger, self.tolerance, streams, last)
        ledger = without_constants(problem, ledger, self.tolerance)
        if isinstance(problem, IndexLevels):
            return 0, IndexPlanner(problem, ledger, self.tolerance).plan(), None
        ledger = replace(ledger, base=choose_base(problem, ledger, self.tolerance, single))
        if self.method == "richardson":
            return ledger.base, plan_richardson(problem, ledger, self.tolerance), None
        plan = (
            opening(problem, ledger)
            or DoublingPlanner(problem, ledger, self.tolerance, single).plan()
        )
        return ledger.base, plan, None

    def _draw(self) -> None:
        """Finish the round under way."""
        state = self.state
        self._number_levels(state)
        self._note()
        with closing(
            self.sampler.draw(state.ledger, state.requests, self.team, state.done)
        ) as batches:
            for chunks in batches:
                self.state = self.state.after(chunks)
                self._note()
                self.bar.advance(sum(record.cost for _, record in chunks))

    def _note(self) -> None:
        state, problem = self.state, self.sampler.problem

        def contents() -> Contents:
            return with_traits(state.pack(self.tolerance), problem, state.ledger)

        self.team.from_leader(lambda: self.checkpoint.update(contents))
