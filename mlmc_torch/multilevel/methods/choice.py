"""The methods by name, and those that differ little from the plain sum."""

import math
from dataclasses import replace

from mlmc_torch.multilevel.drawing.chunks import Sampler
from mlmc_torch.multilevel.methods.base import Method
from mlmc_torch.multilevel.methods.indices.assessment import IndexAssessment
from mlmc_torch.multilevel.methods.indices.planner import IndexPlanner
from mlmc_torch.multilevel.methods.indices.problem import IndexLevels, MultiIndexProblem
from mlmc_torch.multilevel.methods.richardson import Richardson
from mlmc_torch.multilevel.methods.unbiased import Unbiased
from mlmc_torch.multilevel.planning.constants import without_constants
from mlmc_torch.multilevel.planning.plan import Plan
from mlmc_torch.multilevel.planning.planner import Planner
from mlmc_torch.multilevel.problem import Problem
from mlmc_torch.multilevel.state import State
from mlmc_torch.multilevel.stats.assessment import LevelAssessment
from mlmc_torch.multilevel.stats.ledger import Ledger
from mlmc_torch.multilevel.summary import Summary

_NO_POINTS = (
    "method='qmc' does not support this problem, since its levels cannot use Sobol points. An SDE "
    "needs uniform steps and Gaussian increments, a posterior needs a Gaussian level 0, which "
    "SGLD.plain lacks, and a Problem of your own must draw its inputs with quasi_normal or "
    "quasi_uniform. Or use method='multilevel'"
)


class Multilevel(Method):
    """The default, which takes Sobol points or several axes where the problem offers them."""

    def suited(self, sampler: Sampler) -> Sampler:
        problem = sampler.problem
        problem = IndexLevels(problem) if isinstance(problem, MultiIndexProblem) else problem
        return replace(sampler, problem=problem, quasi_levels=problem.quasi_levels)

    def plan(self, sampler: Sampler, state: State) -> Plan:
        if not isinstance(problem := sampler.problem, IndexLevels):
            return super().plan(sampler, state)
        ledger = without_constants(problem, state.ledger, self.tolerance)
        return IndexPlanner(
            IndexAssessment(problem, ledger, problem.indices), self.tolerance
        ).plan()

    def summary(self, problem: Problem, state: State) -> Summary:
        if not state.indices:
            return super().summary(problem, state)
        return IndexAssessment(problem, state.ledger, state.indices).summary()


class SingleLevel(Method):
    """Plain Monte Carlo on the finest level."""

    name, needs_levels, chooses_base = "single", True, False

    def _base(self, problem: Problem, ledger: Ledger) -> int:
        # Extrapolation needs the last correction in the sum.
        return max(0, ledger.finest - (problem.extrapolated_order is not None))

    def _plan(self, problem: Problem, ledger: Ledger) -> Plan:
        return _BiasFirstPlanner(LevelAssessment(problem, ledger), self.tolerance).plan()


class _BiasFirstPlanner(Planner):
    """A single level's samples are lost when a level is added, so its bias is settled first."""

    def _settle_noise(self) -> Plan | None:
        return None if (self.found.bias > self.bias_budget).any() else super()._settle_noise()


class Quasi(Method):
    """Sobol points on every level."""

    name, needs_levels = "qmc", True

    def suited(self, sampler: Sampler) -> Sampler:
        return replace(sampler, quasi_levels=math.inf)

    def plan(self, sampler: Sampler, state: State) -> Plan:
        # A smoothed level 0 may have no randomness at all.
        if state.ledger.finest and not state.ledger.has_points:
            raise ValueError(_NO_POINTS)
        return super().plan(sampler, state)


METHODS = {kind.name: kind for kind in (Multilevel, SingleLevel, Quasi, Unbiased, Richardson)}
