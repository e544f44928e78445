"""Estimates with no bias: a check of the rates, a loose run, and then one `Lottery` of levels."""

import math
from dataclasses import replace

import numpy as np
import torch

from mlmc_torch.multilevel.drawing.chunks import Request, Sampler
from mlmc_torch.multilevel.methods.base import Method
from mlmc_torch.multilevel.methods.rate_check import Decay
from mlmc_torch.multilevel.planning.budget import error_bound
from mlmc_torch.multilevel.planning.plan import Lottery, Plan, choose_base, opening
from mlmc_torch.multilevel.planning.planner import Planner, allocate
from mlmc_torch.multilevel.problem import Problem
from mlmc_torch.multilevel.reasons import Kind, Reason
from mlmc_torch.multilevel.state import State
from mlmc_torch.multilevel.stats.assessment import LevelAssessment, declared_bias
from mlmc_torch.multilevel.stats.moments import Array, ratio
from mlmc_torch.multilevel.summary import Summary, largest
from mlmc_torch.multilevel.tolerance import Tolerance
from mlmc_torch.runtime.streams import Streams

# Beside the streams of the levels, of a restart and of the scrambles.
_LOTTERY_STREAMS = 2**16 + 2
# The run that measures the variances has a tolerance this much looser, and so a ninth of the cost.
_LOOSENESS = 3
# Shares of the variance allowed. The room left makes a second draw rare. The uncertain levels have
# a heavy tail, so they get little.
_AIM, _TAIL_SHARE = 0.75, 0.2
_DEVIATIONS = 2
# Wider batches on the uncertain levels spare deep ones, while they add at most this share of cost.
_TAIL_EFFORT, _BATCH_FACTORS = 0.25, (64, 16, 4, 1)
# Shares of the tolerance. A remainder under the first is shown as 0; over the second it is a fault.
_NO_REMAINDER, _MOST_REMAINDER = 0.01, 0.3
# In tolerances: a rare level that moves the estimate further has broken the fitted rates.
_SURPRISE = 3
_NOT_DRAWN = "the run ended before its unbiased samples were drawn, so this estimate has a bias"
_SET_ASIDE = "an earlier set of samples was too noisy for this tolerance, and was set aside"


class Unbiased(Method):
    """A random number of levels."""

    name, needs_levels = "unbiased", True

    def plan(self, sampler: Sampler, state: State) -> Plan:
        problem, ledger, last = sampler.problem, state.ledger, state.lottery
        found = LevelAssessment(problem, ledger)
        if last and last.is_drawn(ledger) and (plan := self._verdict(found, last)):
            return replace(plan, base=ledger.base, lottery=last)
        if (base := choose_base(problem, ledger, self.tolerance)) != ledger.base:
            # A lottery counts its levels from the base, so the last one is void.
            last = last and replace(last, samples=[0], counts_before=[0])
            found = LevelAssessment(problem, replace(ledger, base=base))
        plan = self._towards_draw(found, sampler.streams, last.attempt + 1 if last else 0)
        return replace(plan, base=base, lottery=plan.lottery or last)

    @property
    def _loose(self) -> Tolerance:
        looser = {x: _LOOSENESS * getattr(self.tolerance, x) for x in ("atol", "rtol", "sd_tol")}
        return replace(self.tolerance, **looser)

    def _verdict(self, found: LevelAssessment, lottery: Lottery) -> Plan | None:
        """End the run on a lottery that has been drawn, unless that is too noisy."""
        bound, miss = error_bound(found, self.tolerance), _tail_miss(found, lottery)
        if (surprising := miss > _SURPRISE * bound).any():
            text = (
                f"the rarely drawn levels up to {lottery.levels(found.ledger)[-1]} moved {{}} by "
                f"{miss[surprising][0]:.2g}, far more than the coarser ones predicted. If you "
                "average over seeds, keep this value: dropping it would bias the average"
            )
            return Plan(reasons=[Reason(Kind.HEAVY_TAILS, text, int(surprising.argmax()))])
        reasons = Planner(found, self._loose).plan().reasons
        error = self.tolerance.error(_expected_noise(found, lottery), lottery.remainder)
        return Plan(reasons=reasons) if reasons or (error <= bound).all() else None

    def _towards_draw(self, found: LevelAssessment, streams: Streams, attempt: int) -> Plan:
        """Measure the variances and the rates, and once they are known, lay out a lottery."""
        problem, ledger, bound = found.problem, found.ledger, error_bound(found, self.tolerance)
        # An event that has not been seen has no variance to plan by, so it is sought in earnest.
        tolerance = self.tolerance if found.unseen.any() else self._loose
        plan = opening(problem, ledger) or Planner(found, tolerance).plan()
        if plan.reasons or (problem.setup.concerns and plan.requests):
            return plan
        rates = Decay(found, bound)
        if requests := rates.requests():
            return Plan.drawing(requests, ledger)
        if plan.requests:
            return plan
        forecast = _Forecast(found, rates)
        if (over := forecast.remainder > _MOST_REMAINDER * bound).any():
            text = (
                f"{{}} keeps a bias of {forecast.remainder[over][0]:.2g} on the finest level there "
                f"is ({problem.max_level}), so no estimate of it is unbiased"
            )
            return Plan(reasons=[Reason(Kind.BIAS, text, int(over.argmax()))])
        lottery = forecast.lottery(self.tolerance, streams, attempt)
        pairs = zip(lottery.levels(ledger), lottery.samples, strict=True)
        requests = [Request(level, n, coupled=level > ledger.base) for level, n in pairs]
        cost = float(forecast.costs[: len(requests)] @ lottery.samples)
        return Plan(requests, remaining_cost=cost, lottery=lottery)

    def _summary(self, problem: Problem, state: State) -> Summary:
        found, lottery = LevelAssessment(problem, state.ledger), state.lottery
        if not (lottery and lottery.is_drawn(found.ledger)):
            return Summary(found, _NOT_DRAWN)
        summary = Summary(found, _SET_ASIDE if lottery.attempt else "")
        means, chances = lottery.means(found.ledger), lottery.chances(found.ledger)
        miss = _tail_miss(found, lottery)
        surprise = np.where(miss > _SURPRISE * error_bound(found, self.tolerance), miss, 0)
        summary.value, summary.bias = (1 / chances) @ means, lottery.remainder
        summary.std_error = np.hypot(_expected_noise(found, lottery), surprise)
        summary.rates = found.rates._replace(beta=lottery.beta, gamma=lottery.gamma)
        # The table shows the levels that came up, and only the samples that are in the sum.
        summary.levels = summary.levels.head(len(means)).assign(
            samples=lottery.samples, mean=[*map(largest, means)], probability=chances
        )
        return summary


def _expected_noise(found: LevelAssessment, lottery: Lottery) -> Array:
    """Return the standard error, which does not depend on how many levels came up."""
    sure = lottery.certain - found.ledger.base + 1
    noise = (1 / np.array(lottery.samples[:sure])) @ found.unweighted[0][:sure]
    return np.where(found.unseen, found.std_error, np.sqrt(noise + lottery.tail_variance))


def _tail_miss(found: LevelAssessment, lottery: Lottery) -> Array:
    """Return how far the uncertain levels have moved the estimate."""
    chances = lottery.chances(found.ledger)
    return np.abs(np.where(chances < 1, 1 / chances, 0) @ lottery.means(found.ledger))


class _Forecast:
    """Every level from the base to the finest there is: as measured, and then extrapolated.

    Attributes:
        variances: Of one sample of each term, ``(levels, components)``.
        costs: Of the same, ``(levels,)``.
        biases: A bound on what the later levels add up to, ``(levels, components)``.
        remainder: The bias that even the last level has, ``(components,)``.
        odds: The chance of going a level further that keeps both variance and cost finite.
    """

    def __init__(self, found: LevelAssessment, rates: Decay) -> None:
        self.found, self.rates = found, rates
        problem, ledger, alpha = found.problem, found.ledger, found.rates.alpha
        rate = rates.cautious(problem.weak_order or (1.0 if math.isnan(alpha) else alpha))
        ahead = np.arange(1, problem.max_level - ledger.finest + 1)
        shrink, fall = 2 ** (-rate / 2), 2 ** (-rate * ahead[:, None])
        self.odds = 2 ** (-max(rate + rates.gamma, rate) / 2)
        costs = np.array([ledger.unit_cost(level) for level in ledger.levels])
        self.costs = np.concatenate([costs, costs[-1] * 2 ** (rates.gamma * ahead)])
        # A sum without end needs no extrapolation.
        measured, counts = found.unweighted[0], found.counts[:, None]
        # The draw is not topped up, so it allows for variances that were measured too low.
        kurtosis = np.array([term.kurtosis for term in ledger.terms])
        variances = measured * (1 + _DEVIATIONS * np.sqrt(kurtosis / counts))
        self.variances = np.vstack([variances, variances[-1] * fall])
        sizes = np.sqrt(found.means**2 + measured / counts)[1:]
        # One correction alone may be passing through zero.
        last = (sizes[-2:] * [[shrink], [1]][-len(sizes) :]).max(0)
        sizes = np.vstack([sizes, last * np.sqrt(fall), 0 * last])
        levels = range(ledger.base, problem.max_level + 1)
        declared = np.array([declared_bias(problem, level, found.sd) for level in levels])
        declared = np.maximum.accumulate(declared[::-1])[::-1]
        self.biases = sizes[::-1].cumsum(0)[::-1] + declared - declared[-1]
        # The driver's own judgement of the bias is the sharper where the levels have run out.
        beyond = last * shrink ** (len(ahead) + 1) / (1 - shrink) if len(ahead) else found.tail.size
        self.remainder = beyond + declared[-1]

    def lottery(self, tolerance: Tolerance, streams: Streams, attempt: int) -> Lottery:
        """Share out the variance, and draw the last level."""
        ledger, bound = self.found.ledger, error_bound(self.found, tolerance)
        remainder = np.where(self.remainder > _NO_REMAINDER * bound, self.remainder, 0)
        budget = tolerance.room_for_noise(bound, remainder) ** 2
        fewest = self.found.problem.warmup_samples
        for batch in (fewest * factor for factor in _BATCH_FACTORS):
            # As many levels are left to chance as fit their share of the variance.
            for sure in range(1, len(self.costs) + 1):
                variance, cost = self._tail(sure, batch)
                if (variance <= _TAIL_SHARE * budget).all():
                    break
            shares = ratio(self.variances[:sure], _AIM * budget - variance)
            totals = allocate(shares, self.costs[:sure], np.full(sure, float(fewest)))
            if cost <= _TAIL_EFFORT * float(totals @ self.costs[:sure]):
                break
        generator = streams.generator("cpu", _LOTTERY_STREAMS, attempt)
        luck = 1 - float(torch.rand((), dtype=torch.float64, device="cpu", generator=generator))
        further = min(int(math.log(luck, self.odds)), len(self.costs) - sure)
        samples = [*map(int, totals), *[batch] * further]
        terms = ledger.terms[: len(samples)]
        new = len(samples) - len(terms)
        return Lottery(
            attempt,
            ledger.base + sure - 1,
            self.odds,
            samples,
            [*(term.count for term in terms), *[0] * new],
            np.pad([term.mean for term in terms], ((0, new), (0, 0))),
            variance,
            remainder,
            self.rates.beta if self.rates.beta < math.inf else math.nan,
            self.rates.gamma,
        )

    def _tail(self, sure: int, batch: int) -> tuple[Array, float]:
        """Return the variance and the expected cost of all but the first ``sure`` terms."""
        chances = self.odds ** np.arange(1, len(self.costs) - sure + 1)
        squares = self.biases[sure - 1 :] ** 2
        shares = squares[:-1] - squares[1:] + self.variances[sure:] / batch
        return (1 / chances) @ shares - squares[0], batch * float(chances @ self.costs[sure:])
