"""The ways to sum a problem's levels: what each needs, how it plans, and what it reports."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from mlmc_torch.multilevel.display.table import lottery_table
from mlmc_torch.multilevel.drawing.chunks import Sampler
from mlmc_torch.multilevel.indices.assessment import assess_indices, index_table
from mlmc_torch.multilevel.indices.differences import Differences
from mlmc_torch.multilevel.indices.planner import IndexPlanner
from mlmc_torch.multilevel.indices.problem import IndexLevels, MultiIndexProblem
from mlmc_torch.multilevel.planning.constants import without_constants
from mlmc_torch.multilevel.planning.planner import Plan, Planner, choose_base, opening
from mlmc_torch.multilevel.planning.qmc_planner import DoublingPlanner
from mlmc_torch.multilevel.problem import Problem
from mlmc_torch.multilevel.richardson.assessment import choose_weights, extrapolated
from mlmc_torch.multilevel.richardson.planner import plan_richardson
from mlmc_torch.multilevel.state import State
from mlmc_torch.multilevel.stats.assessment import assess
from mlmc_torch.multilevel.stats.ledger import Ledger
from mlmc_torch.multilevel.summary import Summary
from mlmc_torch.multilevel.tolerance import Tolerance
from mlmc_torch.multilevel.unbiased.planner import plan_unbiased, unbiased_estimate

_NO_POINTS = (
    "method='qmc' does not support this problem, since its levels cannot use Sobol points. An SDE "
    "needs uniform steps and Gaussian increments, a posterior needs a Gaussian level 0, which "
    "SGLD.plain lacks, and a Problem of your own must draw its inputs with quasi_normal or "
    "quasi_uniform. Or use method='multilevel'"
)
_NO_WEAK_ORDER = (
    "method='richardson' needs the problem's weak order, the α in bias ∝ 2^(−α level). Set "
    "weak_order on your Problem; check_levels measures it. Or use method='multilevel'"
)
_BIASED_SD = (
    "the finest step is long compared with the equation's fastest time scale, so the sd of a fast "
    "component may be far off, and sd_error does not include that error; to get that sd to the "
    "tolerance, estimate the component's squared deviation too"
)


@dataclass(frozen=True)
class Method:
    """The telescoping sum of independent samples. The subclasses change parts of it.

    Attributes:
        name: What the user calls it, and checkpoints too.
        needs_levels: Whether a problem may not run chains instead.
    """

    tolerance: Tolerance
    name: ClassVar[str] = "multilevel"
    needs_levels: ClassVar[bool] = False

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
        ledger = state.ledger
        found = assess(problem, ledger.with_scramble_noise())
        if ledger.records[-1].scrambles:
            # The rates are those of single samples, whatever the points.
            found = replace(found, rates=assess(problem, ledger).rates)
        summary = self._revised(Summary.of(problem, ledger, found), state)
        value, std_error, bias = summary.estimate
        if ledger.has_points:
            # Even points can bring the noise under the rounding of the value itself.
            rounding = ledger.quantity.epsilon / 4 * np.abs(value) * (found.sd > 0)
            summary = replace(summary, estimate=(value, np.maximum(std_error, rounding), bias))
        if ledger.base and not isinstance(self, SingleLevel):
            summary = summary.noting(
                f"started from level {ledger.base}: coarser levels are too noisy to save any work"
            )
        # Steps may skip the fastest time scale, or be near it and still move a variance.
        stride, last = problem._relaxations_per_step(ledger.finest), ledger.records[-1].spread
        distorts = stride > 1 or (stride > 1 / 8 and (np.abs(last.mean) > found.sd**2 / 5).any())
        return summary.noting(_BIASED_SD) if distorts and np.isfinite(bias).any() else summary

    def _base(self, problem: Problem, ledger: Ledger) -> int:
        return choose_base(problem, ledger, self.tolerance)

    def _plan(self, problem: Problem, ledger: Ledger) -> Plan:
        return DoublingPlanner(problem, ledger, self.tolerance).plan()

    def _revised(self, plain: Summary, state: State) -> Summary:
        return plain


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
        return IndexPlanner(problem, ledger, self.tolerance).plan()

    def summary(self, problem: Problem, state: State) -> Summary:
        if not state.indices:
            return super().summary(problem, state)
        found = Differences(problem, state.ledger, state.indices)
        summary = Summary.of(problem, found.ledger, assess_indices(problem, found))
        return replace(summary, levels=index_table(summary.levels, found, summary.state))


class SingleLevel(Method):
    """Plain Monte Carlo on the finest level."""

    name, needs_levels = "single", True

    def _base(self, problem: Problem, ledger: Ledger) -> int:
        # Extrapolation needs the last correction in the sum.
        return max(0, ledger.finest - (problem.extrapolated_order is not None))

    def _plan(self, problem: Problem, ledger: Ledger) -> Plan:
        return _BiasFirstPlanner(problem, ledger, self.tolerance).plan()


class _BiasFirstPlanner(Planner):
    """A single level's samples are lost when a level is added, so its bias is settled first."""

    def _settle_noise(self) -> Plan | None:
        return None if (self.state.bias > self.bias_budget).any() else super()._settle_noise()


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


class Unbiased(Method):
    """A random number of levels."""

    name, needs_levels = "unbiased", True

    def plan(self, sampler: Sampler, state: State) -> Plan:
        problem, streams = sampler.problem, sampler.streams
        return plan_unbiased(problem, state.ledger, self.tolerance, streams, state.lottery)

    def _revised(self, plain: Summary, state: State) -> Summary:
        ledger, lottery = state.ledger, state.lottery
        if not (lottery and lottery.is_drawn(ledger)):
            return plain.noting(
                "the run ended before its unbiased samples were drawn, so this estimate has a bias"
            )
        rates = replace(plain.state.rates, beta=lottery.beta, gamma=lottery.gamma)
        note = "an earlier set of samples was too noisy for this tolerance, and was set aside"
        return replace(
            plain,
            state=replace(plain.state, rates=rates),
            estimate=unbiased_estimate(plain.problem, ledger, plain.state, self.tolerance, lottery),
            levels=lottery_table(plain.levels, ledger, lottery),
            notes=(note,) if lottery.attempt else (),
        )


class Richardson(Method):
    """Weights that cancel the leading terms of the bias."""

    name, needs_levels = "richardson", True

    def suited(self, sampler: Sampler) -> Sampler:
        if sampler.problem.weak_order is None:
            raise ValueError(_NO_WEAK_ORDER)
        return sampler

    def _plan(self, problem: Problem, ledger: Ledger) -> Plan:
        return plan_richardson(problem, ledger, self.tolerance)

    def _revised(self, plain: Summary, state: State) -> Summary:
        problem, ledger = plain.problem, plain.ledger
        varying = without_constants(problem, ledger, self.tolerance)
        weights, note = choose_weights(problem, varying, assess(problem, varying), self.tolerance)
        if weights is None:
            return plain.noting(note)
        weighted = Summary.of(problem, ledger, extrapolated(problem, ledger, plain.state))
        return replace(weighted, levels=weighted.levels.assign(weight=weights))


METHODS = {kind.name: kind for kind in (Multilevel, SingleLevel, Quasi, Unbiased, Richardson)}
