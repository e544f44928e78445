"""Decide what a run of chains does next: go on, drop more warm-up, or stop."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import torch

from mlmc_torch.multilevel.chains.assessment import FAR, ChainAssessment, Mixing
from mlmc_torch.multilevel.chains.problem import ChainProblem
from mlmc_torch.multilevel.chains.state import ChainState, middle
from mlmc_torch.multilevel.planning.budget import Budget
from mlmc_torch.multilevel.planning.constants import constants
from mlmc_torch.multilevel.reasons import Kind, Reason, from_concerns
from mlmc_torch.multilevel.stats.moments import ratio
from mlmc_torch.multilevel.tolerance import Tolerance

_FIRST_LENGTH, _LEAST_GROWTH, _MOST_GROWTH = 12, 1.15, 2.0
# The error is aimed at this share of its bound, which allows for stopping on a lucky round.
_AIM = 0.9
# Chains have mixed once each has five effective draws, and its halves are hardly correlated.
_DISAGREEMENT, _MEMORY = 0.2, 0.15
# The share of chains that may be stuck. The bias allows for them.
_STUCK = 0.05
# With this much memory, chains are given up after an eighth of the patience.
_FROZEN = 0.9
# All sds should be within this multiple of ``sd_tol`` of the truth, but for the risk. That aim is
# kept within the range, whose upper end the error bar itself needs.
_SD_PER_TOLERANCE, _SD_RISK, _SD_RANGE = 1.5, 0.01, (0.05, 0.2)
# From this value of Hill's estimate on, single draws sway a correlation across the chains.
_SKEWED = 0.25
# The draws spent on a tail that may have no variance, and on an sd that will not sharpen.
_TAIL_DRAWS, _SD_DRAWS = 2**17, 2**19


@dataclass(frozen=True)
class ChainPlan:
    """Drop the first ``drop`` spans, and take ``transitions`` more. With none, the run ends."""

    transitions: int = 0
    drop: int = 0
    reasons: list[Reason] = field(default_factory=list)
    remaining_cost: float = 0.0

    def applied_to(self, state: ChainState) -> ChainState:
        """Return the state with this plan as its round."""
        dropped = state.dropped + sum(span.length for span in state.spans[: self.drop])
        goal = state.elapsed + self.transitions
        origin, *spans = (state.origin, *state.spans)[self.drop :]
        return replace(state, origin=origin, spans=tuple(spans), dropped=dropped, goal=goal)


class ChainPlanner(Budget):
    """One decision, made from the chains' sums alone."""

    problem: ChainProblem
    found: ChainAssessment

    def __init__(self, problem: ChainProblem, state: ChainState, tolerance: Tolerance) -> None:
        found = ChainAssessment(problem, state, problem.review(state.tallies, state.elapsed))
        super().__init__(found, tolerance)
        varies = ~constants(problem, found.ledger, tolerance)
        self.bound[~varies] = math.inf
        self.state, self.length, self.draws = state, found.length, found.length * problem.size
        self.since_warm = max(state.elapsed - found.review.warming, 1)
        self.waited = self.since_warm / (found.review.patience or problem.patience)
        shapes, error = found.tails
        # Where the error allows for a tail, and that can meet the bound, it needs no other check.
        is_covered = found.priced & (self.bound * _TAIL_DRAWS > 1 / 4)
        self.tails = shapes * (varies & ~is_covered), error
        self.tail_matters = (found.sd > self.bound) & ~is_covered
        if found.mixing:
            # One rare value looks like a chain's memory. The monitors still speak for the chains.
            found.mixing.memory[: len(shapes)] *= self.tail_matters | (shapes < _SKEWED)

    def plan(self, sharpens_sd: bool = True) -> ChainPlan:
        """Return the next step. Unless it ``sharpens_sd``, the sds need only bear the error bar."""
        problem, state, found = self.problem, self.state, self.found
        if problem.setup.concerns:
            return ChainPlan(reasons=from_concerns(problem.setup.concerns))
        if (mixing := found.mixing) is None:
            return ChainPlan(_FIRST_LENGTH)
        if state.dropped < found.review.warming:
            return self._without_warming()
        if reasons := self._obstacles(mixing):
            return ChainPlan(reasons=reasons)
        if mixing.drift.any() and self.waited < 1:
            return ChainPlan(self.length, drop=middle(state.spans))
        growth = max(
            self._growth_for_mean(),
            self._growth_to_trust(mixing),
            self._growth_for_sd(self.tolerance.sd_tol * (sharpens_sd and problem.sharpens_sd)),
        )
        if growth <= 1:
            return ChainPlan()
        wanted = np.clip(1.05 * growth, _LEAST_GROWTH, _MOST_GROWTH) - 1
        remaining = min(growth - 1, 1e6) * self.length * state.cost / state.elapsed
        return ChainPlan(max(math.ceil(wanted * self.length), 2), remaining_cost=remaining)

    def _without_warming(self) -> ChainPlan:
        """Drop the spans that hold warm-up, but for a last one to answer with."""
        lengths = np.array([span.length for span in self.state.spans])
        starts = self.state.dropped + lengths.cumsum() - lengths
        drop = int((starts < self.found.review.warming).sum())
        return ChainPlan(_FIRST_LENGTH, drop=min(drop, len(lengths) - 1))

    def _growth_for_mean(self) -> float:
        """Return the factor by which the chains must grow for the error to meet its bound."""
        found = self.found
        error = self.tolerance.error(found.std_error, found.bias)
        excess = np.where(error > 0, ratio(error, _AIM * self.bound, otherwise=2.0), 0)
        # The error of an event that was never seen falls like 1 / draws.
        return float(np.where(found.unseen, excess, excess**2).max())

    def _growth_for_sd(self, sd_tol: float) -> float:
        """An sd that rests on a few draws is no result, and no ground for an error bar."""
        if self.draws >= _SD_DRAWS or self.waited >= 1:
            return 0.0
        # Of a few values, the error bar allows for rare ones. A hinge has ties too, but no top.
        relative = ratio(self.found.sd_error, self.found.sd) * ~self.found.is_capped
        relative *= self.tail_matters
        if not relative.any():
            return 0.0
        # The least miss that the sds exceed no more often than is allowed.
        misses = relative.max() * np.linspace(2.5, 6, 15)[:, None]
        scores = torch.from_numpy(ratio(misses / math.sqrt(2), relative, otherwise=np.inf))
        risks = scores.erfc().sum(1).numpy()
        miss = float(misses[(risks > _SD_RISK).sum().clip(max=len(misses) - 1), 0])
        wanted = float(np.clip(_SD_PER_TOLERANCE * sd_tol or math.inf, *_SD_RANGE))
        return min((miss / wanted) ** 2, _SD_DRAWS / self.draws)

    def _growth_to_trust(self, mixing: Mixing) -> float:
        """Return the growth after which the chains may have mixed, and shown their tails."""
        shapes, error = self.tails
        in_doubt = shapes.max() * (1 + error) > 0.5 and not self._has_seen_tails
        remembers = mixing.memory.max() > _MEMORY or mixing.stuck > _STUCK
        return max(
            mixing.disagreement.max() / _DISAGREEMENT,
            2.0 * (in_doubt or remembers),
            self.found.review.least_transitions / self.since_warm,
        )

    @property
    def _has_seen_tails(self) -> bool:
        return self.draws >= 8 * _TAIL_DRAWS or self.waited >= 1

    def _obstacles(self, mixing: Mixing) -> list[Reason]:
        """Return the reasons why longer chains would not meet the bound."""
        problem, found, reasons = self.problem, self.found, self._noise_obstacles()
        room = _AIM * np.maximum(self.bound, self.tolerance.sd_tol * found.sd)
        is_late = self.waited >= 1
        blocked = found.review.bias if is_late else found.review.lasting
        if (blocked * found.sd > 0.9 * room).any():
            reasons.append(Reason(Kind.DIVERGENCES, found.review.cause))
        if is_late and (found.review.lingering * found.distance * found.sd > 0.9 * room).any():
            text = (
                f"after {self.state.elapsed:,} transitions, the chains may still lack "
                f"{found.review.lingering:.2%} of the posterior, in a tail that they cross too "
                "slowly. It may be a thin, curved ridge; reparametrise it, or narrow the prior"
            )
            reasons.append(Reason(Kind.UNMIXED, text))
        matters = mixing.stuck > _STUCK or (FAR * mixing.stuck * found.sd > room / 2).any()
        if matters and self.waited >= 1 / 8:
            text = (
                f"{round(mixing.stuck * problem.size)} of {problem.size} chains are stuck: they "
                f"rejected nearly all of {self.length:,} proposals. The posterior has a region far "
                "narrower than the rest, a spike or a large jump; reparametrise it, or use float64"
            )
            reasons.append(Reason(Kind.UNMIXED, text))
        return reasons + (self._heavy_tail() or self._unmixed(mixing))

    def _heavy_tail(self) -> list[Reason]:
        shapes, error = self.tails
        shape, worst = float(shapes.max()), int(shapes.argmax())
        is_clear = shape * (1 - 2 * error) > 0.6 and self.draws >= _TAIL_DRAWS
        if not (is_clear or (shape > 0.5 and self._has_seen_tails)):
            return []
        text = (
            f"the tail of {{}} falls like x^−{1 / shape:.1f} after {self.draws:,} draws, so it has "
            "no finite variance and its mean may not exist. Estimate its logarithm or its "
            "quantiles, or give it a prior with a lighter tail"
        )
        return [Reason(Kind.HEAVY_TAILS, text, worst)]

    def _unmixed(self, mixing: Mixing) -> list[Reason]:
        excess = np.maximum(mixing.disagreement / _DISAGREEMENT, mixing.memory / _MEMORY)
        excess = np.maximum(excess, (mixing.drift > 0) * (1 + mixing.drift))
        is_frozen = mixing.memory.max() > _FROZEN
        if excess.max() <= 1 or self.waited < (1 / 8 if is_frozen else 1):
            return []
        worst, components = int(excess.argmax()), len(self.bound)
        label = "{}" if worst < components else self.problem.monitor_label(worst - components)
        r_hat = (1 - min(mixing.disagreement[worst], 0.9999)) ** -0.5
        text = (
            f"the chains have not mixed in {self.state.elapsed:,} transitions: they still disagree "
            f"on {label} (R-hat {r_hat:.2f}). They are in different modes, or along a ridge or "
            "tail that is too long to cross. Remove symmetries with a constraint, and narrow the "
            "prior"
        )
        return [Reason(Kind.UNMIXED, text, worst if worst < components else None)]
