"""The driver's loop for chains: advance, save and plan, on one process or several."""

from dataclasses import dataclass, field

from mlmc_torch.multilevel.chains.planner import ChainPlanner
from mlmc_torch.multilevel.chains.problem import ChainProblem
from mlmc_torch.multilevel.chains.state import ChainState
from mlmc_torch.multilevel.drawing.chunks import Sampler
from mlmc_torch.multilevel.reasons import Reason
from mlmc_torch.multilevel.tolerance import Tolerance
from mlmc_torch.runtime.deadline import OutOfTimeError
from mlmc_torch.runtime.parallel.ranks import Team
from mlmc_torch.runtime.persistence.archive import Contents
from mlmc_torch.runtime.persistence.checkpoint import Checkpoint
from mlmc_torch.runtime.progress import Progress


@dataclass
class ChainRun:
    """Every rank goes through the same states."""

    problem: ChainProblem
    sampler: Sampler
    tolerance: Tolerance
    team: Team
    checkpoint: Checkpoint
    bar: Progress
    state: ChainState = field(init=False)

    def open(self, stored: Contents | None) -> None:
        """Start from the stored state, or else from rank 0's view of the warmed-up chains."""
        self.state = ChainState.opened(self.problem, self.sampler)
        if self.team.size > 1:
            stored = stored or self.team.from_leader(self._contents)
        if stored:
            self.state = self.state.resumed(stored, self.tolerance)

    def complete(self) -> list[Reason]:
        """Return why the planner gave up, if it did. Time may run out on the sds alone."""
        try:
            return self._loop()
        except OutOfTimeError:
            plan = self.team.from_leader(lambda: self._planner().plan(sharpens_sd=False))
            if plan.transitions or plan.reasons:
                raise
            return []

    def _loop(self) -> list[Reason]:
        while True:
            self._note()
            for state in self.state.legs(self.problem, self.sampler, self.team):
                self.bar.advance(state.cost - self.state.cost)
                self.state = state
                self._note()
            # Rank 0 plans for all, since machines need not round a plan alike.
            plan = self.team.from_leader(lambda: self._planner().plan())
            if not plan.transitions:
                return plan.reasons
            self.state = plan.applied_to(self.state)
            self.bar.plan(plan.remaining_cost, f"{self.problem.size} chains")

    def _planner(self) -> ChainPlanner:
        return ChainPlanner(self.problem, self.state, self.tolerance)

    def _contents(self, state: ChainState | None = None) -> Contents:
        return (state or self.state).pack(self.problem, self.tolerance)

    def _note(self) -> None:
        state = self.state
        self.team.from_leader(lambda: self.checkpoint.update(lambda: self._contents(state)))
