"""The plain telescoping sum, of which the other methods change parts."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from mlmc_torch.multilevel.drawing.chunks import Sampler
from mlmc_torch.multilevel.planning.constants import without_constants
from mlmc_torch.multilevel.planning.plan import Plan, choose_base, opening
from mlmc_torch.multilevel.planning.planner import Planner
from mlmc_torch.multilevel.problem import Problem
from mlmc_torch.multilevel.state import State
from mlmc_torch.multilevel.stats.assessment import LevelAssessment
from mlmc_torch.multilevel.stats.ledger import Ledger
from mlmc_torch.multilevel.stats.scrambles import with_scramble_noise
from mlmc_torch.multilevel.summary import Summary
from mlmc_torch.multilevel.tolerance import Tolerance

_BIASED_SD = (
    "the finest step is long compared with the equation's fastest time scale, so the sd of a fast "
    "component may be far off, and sd_error does not include that error; to get that sd to the "
    "tolerance, estimate the component's squared deviation too"
)


@dataclass(frozen=True)
class Method:
    """The sum of independent samples.

    Attributes:
        name: What the user calls it, and checkpoints too.
        needs_levels: Whether a problem may not run chains instead.
        chooses_base: Whether the sum starts above level 0 only where that saves work.
    """

    tolerance: Tolerance
    name: ClassVar[str] = "multilevel"
    needs_levels: ClassVar[bool] = False
    chooses_base: ClassVar[bool] = True

    def suited(self, sampler: Sampler) -> Sampler:
        """Return the sampler that the method draws from, or refuse its problem."""
        return sampler

    def plan(self, sampler: Sampler, state: State) -> Plan:
        """Return the next round."""
        problem = sampler.problem
        ledger = without_constants(problem, state.ledger, self.tolerance)
        ledger = replace(ledger, base=self._base(problem, ledger))
        return replace(opening(problem, ledger) or self._plan(problem, ledger), base=ledger.base)

    def summary(self, problem: Problem, state: State) -> Summary:
        """Return what the samples come to."""
        ledger, summary = state.ledger, self._summary(problem, state)
        if ledger.base and self.chooses_base:
            summary.notes.append(
                f"started from level {ledger.base}: coarser levels are too noisy to save any work"
            )
        # Steps may skip the fastest time scale, or be near it and still move a variance.
        stride, last = problem._relaxations_per_step(ledger.finest), ledger.records[-1].spread
        is_moved = (np.abs(last.mean) > summary.found.sd**2 / 5).any()
        if (stride > 1 or (stride > 1 / 8 and is_moved)) and np.isfinite(summary.bias).any():
            summary.notes.append(_BIASED_SD)
        return summary

    def _base(self, problem: Problem, ledger: Ledger) -> int:
        return choose_base(problem, ledger, self.tolerance)

    def _plan(self, problem: Problem, ledger: Ledger) -> Plan:
        return Planner(LevelAssessment(problem, with_scramble_noise(ledger)), self.tolerance).plan()

    def _summary(self, problem: Problem, state: State) -> Summary:
        ledger = state.ledger
        found = LevelAssessment(problem, with_scramble_noise(ledger))
        # The table and the rates are those of single samples, whatever the points.
        found.ledger = ledger
        if ledger.records[-1].scrambles:
            found.rates = LevelAssessment(problem, ledger).rates
        summary = Summary(found)
        if ledger.has_points:
            # Even points can bring the noise under the rounding of the value itself.
            rounding = ledger.quantity.epsilon / 4 * np.abs(found.value) * (found.sd > 0)
            summary.std_error = np.maximum(found.std_error, rounding)
        return summary
