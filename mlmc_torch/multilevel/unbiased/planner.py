"""Plan an unbiased estimate: a check of the rates, a loose run, and then one `Lottery`."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch

from mlmc_torch.multilevel.drawing.chunks import Request
from mlmc_torch.multilevel.planning.allocation import allocate
from mlmc_torch.multilevel.planning.planner import Plan, Planner, choose_base, error_bound
from mlmc_torch.multilevel.problem import Problem
from mlmc_torch.multilevel.reasons import Kind, Reason
from mlmc_torch.multilevel.stats.assessment import Assessment, assess, declared_bias
from mlmc_torch.multilevel.stats.bias import finest_weight
from mlmc_torch.multilevel.stats.ledger import Ledger
from mlmc_torch.multilevel.stats.lottery import Lottery
from mlmc_torch.multilevel.stats.moments import Array, ratio
from mlmc_torch.multilevel.tolerance import Tolerance
from mlmc_torch.multilevel.unbiased.rate_check import Decay, samples_for_rates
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


def plan_unbiased(
    problem: Problem, ledger: Ledger, tolerance: Tolerance, streams: Streams, last: Lottery | None
) -> Plan:
    """Return the next step, given the ``last`` lottery."""
    atol, rtol, sd_tol = (
        _LOOSENESS * x for x in (tolerance.atol, tolerance.rtol, tolerance.sd_tol)
    )
    loose = Tolerance(atol, rtol, sd_tol, tolerance.confidence)
    state = assess(problem, ledger)
    bound = error_bound(ledger, state, tolerance)
    if last and last.is_drawn(ledger):
        checked = Planner(problem, ledger, loose, state).plan()
        reasons = _surprises(ledger, last, bound) or checked.reasons
        error = tolerance.error(*_expected_errors(problem, ledger, state, last))
        if reasons or (error <= bound).all():
            return Plan(reasons=reasons, base=ledger.base, lottery=last)
    base = choose_base(problem, ledger, tolerance)
    if base != ledger.base:
        # A lottery counts its levels from the base, so the last one is void.
        last = last and replace(last, samples=[0], counts_before=[0])
        return plan_unbiased(problem, replace(ledger, base=base), tolerance, streams, last)
    # An event that has not been seen has no variance to plan by, so it is sought in earnest.
    plan = Planner(problem, ledger, tolerance if state.unseen.any() else loose, state).plan()
    if plan.reasons or (problem.setup.concerns and plan.requests):
        return replace(plan, base=base, lottery=last)
    rates = Decay.of(problem, ledger, state, bound)
    if requests := samples_for_rates(problem, ledger, rates):
        plan = Plan.drawing(requests, ledger)
    if plan.requests:
        return replace(plan, base=base, lottery=last)
    forecast = _Forecast.of(problem, ledger, state, rates)
    if (over := forecast.remainder > _MOST_REMAINDER * bound).any():
        reason = (
            f"{{}} keeps a bias of {forecast.remainder[over][0]:.2g} on the finest level there "
            f"is ({problem.max_level}), so no estimate of it is unbiased"
        )
        return Plan([], [Reason(Kind.BIAS, reason, int(over.argmax()))], base=base, lottery=last)
    attempt = last.attempt + 1 if last else 0
    lottery = _lay_out(problem, ledger, forecast, tolerance, bound, streams, attempt)
    levels = lottery.levels(ledger)
    requests = [Request(i, n, i > base) for i, n in zip(levels, lottery.samples, strict=True)]
    cost = float(forecast.costs[: len(levels)] @ lottery.samples)
    return Plan(requests, remaining_cost=cost, base=base, lottery=lottery)


def unbiased_estimate(
    problem: Problem, ledger: Ledger, state: Assessment, tolerance: Tolerance, lottery: Lottery
) -> tuple[Array, Array, Array]:
    """Return the value, the noise and the bias of a lottery that has been drawn."""
    std_error, bias = _expected_errors(problem, ledger, state, lottery)
    miss = _tail_miss(ledger, lottery)
    surprising = miss > _SURPRISE * error_bound(ledger, state, tolerance)
    value = (1 / lottery.chances(ledger)) @ lottery.means(ledger)
    return value, np.hypot(std_error, np.where(surprising, miss, 0)), bias


def _expected_errors(
    problem: Problem, ledger: Ledger, state: Assessment, lottery: Lottery
) -> tuple[Array, Array]:
    """Return the noise and the bias, which do not depend on how many levels came up."""
    sure = lottery.certain - ledger.base + 1
    noise = (1 / np.array(lottery.samples[:sure])) @ _variances(problem, ledger, state)[:sure]
    std_error = np.where(state.unseen, state.std_error, np.sqrt(noise + lottery.tail_variance))
    return std_error, lottery.remainder


def _variances(problem: Problem, ledger: Ledger, state: Assessment) -> Array:
    """Return the variance of each term. A sum without end needs no extrapolation."""
    variances = state.variances.copy()
    if ledger.finest > ledger.base:
        variances[-1] /= finest_weight(problem) ** 2
    return variances


def _tail_miss(ledger: Ledger, lottery: Lottery) -> Array:
    """Return how far the uncertain levels have moved the estimate."""
    chances = lottery.chances(ledger)
    return np.abs(np.where(chances < 1, 1 / chances, 0) @ lottery.means(ledger))


def _surprises(ledger: Ledger, lottery: Lottery, bound: Array) -> list[Reason]:
    miss = _tail_miss(ledger, lottery)
    return [
        Reason(
            Kind.HEAVY_TAILS,
            f"the rarely drawn levels up to {lottery.levels(ledger)[-1]} moved {{}} by "
            f"{miss[component]:.2g}, far more than the coarser ones predicted. If you average "
            "over seeds, keep this value: dropping it would bias the average",
            int(component),
        )
        for component in np.flatnonzero(miss > _SURPRISE * bound)[:1]
    ]


@dataclass(frozen=True)
class _Forecast:
    """Every level from the base to the finest there is: as measured, and then extrapolated.

    Attributes:
        variances: Of one sample of each term, ``(levels, components)``.
        costs: Of the same, ``(levels,)``.
        biases: A bound on what the later levels add up to, ``(levels, components)``.
        remainder: The bias that even the last level has, ``(components,)``.
        odds: The chance of going a level further that keeps both variance and cost finite.
        rates: What the check of the rates found.
    """

    variances: Array
    costs: Array
    biases: Array
    remainder: Array
    odds: float
    rates: Decay

    @classmethod
    def of(cls, problem: Problem, ledger: Ledger, state: Assessment, rates: Decay) -> "_Forecast":
        alpha = state.rates.alpha
        rate = rates.cautious(problem.weak_order or (1.0 if math.isnan(alpha) else alpha))
        ahead = np.arange(1, problem.max_level - ledger.finest + 1)
        shrink, fall = 2 ** (-rate / 2), 2 ** (-rate * ahead[:, None])
        variances = _variances(problem, ledger, state)
        costs = np.array([ledger.unit_cost(level) for level in ledger.levels])
        means = np.array([ledger.term(level).mean for level in ledger.levels])
        sizes = np.sqrt(means**2 + variances / state.counts[:, None])[1:]
        # The draw is not topped up, so it allows for variances that were measured too low.
        kurtosis = np.array([ledger.term(level).kurtosis for level in ledger.levels])
        variances *= 1 + _DEVIATIONS * np.sqrt(kurtosis / state.counts[:, None])
        # One correction alone may be passing through zero.
        last = (sizes[-2:] * [[shrink], [1]][-len(sizes) :]).max(0)
        sizes = np.vstack([sizes, last * np.sqrt(fall), 0 * last])
        levels = range(ledger.base, problem.max_level + 1)
        declared = np.array([declared_bias(problem, level, state.sd) for level in levels])
        declared = np.maximum.accumulate(declared[::-1])[::-1]
        # The driver's own judgement of the bias is the sharper where the levels have run out.
        beyond = last * shrink ** (len(ahead) + 1) / (1 - shrink) if len(ahead) else state.tail.size
        return cls(
            np.vstack([variances, variances[-1] * fall]),
            np.concatenate([costs, costs[-1] * 2 ** (rates.gamma * ahead)]),
            sizes[::-1].cumsum(0)[::-1] + declared - declared[-1],
            beyond + declared[-1],
            2 ** (-max(rate + rates.gamma, rate) / 2),
            rates,
        )

    def tail(self, sure: int, batch: int) -> tuple[Array, float]:
        """Return the variance and the expected cost of all but the first ``sure`` terms."""
        chances = self.odds ** np.arange(1, len(self.costs) - sure + 1)
        squares = self.biases[sure - 1 :] ** 2
        shares = squares[:-1] - squares[1:] + self.variances[sure:] / batch
        return (1 / chances) @ shares - squares[0], batch * float(chances @ self.costs[sure:])

    def layout(self, budget: Array, fewest: int, batch: int) -> tuple[Array, Array, float]:
        """Return the samples of the certain levels, and the `tail` of as many others as fit."""
        for sure in range(1, len(self.costs) + 1):
            variance, cost = self.tail(sure, batch)
            if (variance <= _TAIL_SHARE * budget).all():
                break
        shares = ratio(self.variances[:sure], _AIM * budget - variance)
        return allocate(shares, self.costs[:sure], np.full(sure, float(fewest))), variance, cost


def _lay_out(
    problem: Problem,
    ledger: Ledger,
    forecast: _Forecast,
    tolerance: Tolerance,
    bound: Array,
    streams: Streams,
    attempt: int,
) -> Lottery:
    """Share out the variance, and draw the last level."""
    remainder = np.where(forecast.remainder > _NO_REMAINDER * bound, forecast.remainder, 0)
    fewest = problem.warmup_samples
    for batch in (fewest * factor for factor in _BATCH_FACTORS):
        budget = tolerance.room_for_noise(bound, remainder) ** 2
        totals, variance, cost = forecast.layout(budget, fewest, batch)
        if cost <= _TAIL_EFFORT * float(totals @ forecast.costs[: len(totals)]):
            break
    generator = streams.generator("cpu", _LOTTERY_STREAMS, attempt)
    luck = 1 - float(torch.rand((), dtype=torch.float64, device="cpu", generator=generator))
    further = min(int(math.log(luck, forecast.odds)), len(forecast.costs) - len(totals))
    samples = [*map(int, totals), *[batch] * further]
    terms = [ledger.term(level) for level in ledger.levels][: len(samples)]
    new = len(samples) - len(terms)
    return Lottery(
        attempt,
        ledger.base + len(totals) - 1,
        forecast.odds,
        samples,
        [*(term.count for term in terms), *[0] * new],
        np.pad([term.mean for term in terms], ((0, new), (0, 0))),
        variance,
        remainder,
        forecast.rates.beta if forecast.rates.beta < math.inf else math.nan,
        forecast.rates.gamma,
    )
