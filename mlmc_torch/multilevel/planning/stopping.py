"""Recognise tolerances that no amount of work will meet, and say why."""

import numpy as np
import torch

from mlmc_torch.multilevel.problem import Problem
from mlmc_torch.multilevel.reasons import Kind, Reason
from mlmc_torch.multilevel.stats.assessment import Assessment, declared_bias
from mlmc_torch.multilevel.stats.diagnostics import SAMPLES_PER_KURTOSIS
from mlmc_torch.multilevel.stats.ledger import Ledger
from mlmc_torch.multilevel.stats.moments import Array, ratio
from mlmc_torch.multilevel.stats.rates import weak_rate
from mlmc_torch.multilevel.tolerance import Tolerance

# How many samples are spent looking for an event, a sign or a variance before giving up.
_PATIENCE = 2**20
_TAIL_PATIENCE, _HOPELESS = 2**17, 2**22
# Corrections may stall for this many levels before their asymptotic regime.
STALLED_LEVELS = 7
NO_SPREAD = "{} has no spread, or is zero, so a relative tolerance cannot be met; give atol"


def noise_obstacles(
    problem: Problem, ledger: Ledger, state: Assessment, tolerance: Tolerance, bound: Array
) -> list[Reason]:
    """Return the reasons why more samples would not meet ``bound``."""
    quantity, samples = ledger.quantity, state.counts[-1]
    size = np.abs(state.value)
    unmet = state.std_error > tolerance.noise_share * bound
    relative = bound > tolerance.bound(0 * size, state.sd)
    resolved = state.std_error < 1e-3 * state.sd
    resolved |= (state.unmet_mass > 0) & (samples >= _TAIL_PATIENCE)
    rounding = quantity.epsilon * problem.roundings(ledger.finest) ** 0.5 / 4
    more_digits = "give a larger atol" if quantity.dtype == torch.float64 else "use float64"
    cases = [
        (
            Kind.NO_SCALE,
            f"{{}} never varied in {samples:,.0f} samples, so it is constant or indicates an event "
            "too rare for this tolerance; give a larger atol",
            state.unseen
            & (tolerance.error(state.std_error, 0 * size) > bound)
            & (samples >= _PATIENCE),
        ),
        (
            Kind.NO_SCALE,
            "{} cannot be told from zero, so rtol cannot be met; give atol or sd_tol as well",
            relative & unmet & (size < 3 * state.std_error) & resolved,
        ),
        (
            Kind.PRECISION,
            f"{{}} needs more digits than {quantity.dtype} has; {more_digits}",
            (bound < rounding * size) & (state.sd > 0),
        ),
    ]
    for level in ledger.levels:
        term = ledger.term(level)
        dominant = term.squared_error > state.std_error**2 / 4
        wild = SAMPLES_PER_KURTOSIS * term.kurtosis > max(term.count, _TAIL_PATIENCE)
        # One outlier is no reason to stop while the samples that it calls for are within reach,
        # unless the bound itself rests on that variance.
        hopeless = np.maximum(ratio(term.variance, bound**2), term.count) > _HOPELESS
        wild &= hopeless | (bound > tolerance.bound(size, 0 * size))
        text = (
            f"the kurtosis of {{}} on level {level} is too high for its variance to be known "
            f"after {term.count:,} samples; the quantity may have no finite variance"
        )
        cases.append((Kind.HEAVY_TAILS, text, wild & dominant & ~quantity.discrete))
    return [Reason(kind, text, int(where.argmax())) for kind, text, where in cases if where.any()]


def bias_obstacles(
    problem: Problem, ledger: Ledger, state: Assessment, tolerance: Tolerance, budget: Array
) -> list[Reason]:
    """Return the reasons why more levels would not bring the bias under ``budget``."""
    floor = declared_bias(problem, problem.max_level, state.sd)
    worst = int(np.argmax(state.bias - budget))
    never_varied = all(record.member.m2[worst] == 0 for record in ledger.records)
    if budget[worst] == 0 or (never_varied and not (tolerance.atol or tolerance.rtol)):
        return [Reason(Kind.NO_SCALE, NO_SPREAD, worst)]
    # Levels on which the problem itself foresaw a large bias are not expected to shrink.
    foreseen = declared_bias(problem, max(0, ledger.finest - STALLED_LEVELS), state.sd)
    if (floor > loosest_budget(state, tolerance, budget)).any():
        cause = f"and finer levels do not remove it: {problem.extra_bias_cause}"
    elif ledger.finest >= problem.max_level:
        cause = f"on the finest level there is ({problem.max_level})"
    elif foreseen[worst] <= budget[worst] and _stalled(problem, ledger, worst):
        cause = f"and the corrections have not shrunk in {STALLED_LEVELS} levels"
    else:
        return []
    return [excess_bias(state, budget, worst, cause)]


def excess_bias(state: Assessment, budget: Array, worst: int, cause: str) -> Reason:
    """Return the reason that the bias of the component ``worst`` stays over its budget."""
    excess = f"the bias of {{}} is {state.bias[worst]:.2g}, over its budget {budget[worst]:.2g}"
    return Reason(Kind.BIAS, f"{excess}, {cause}", worst)


def loosest_budget(state: Assessment, tolerance: Tolerance, budget: Array) -> Array:
    """Return the bias ``budget`` with the sd at face value.

    An sd in doubt tightens the bound only until more samples are in, so no verdict may rest on it.
    """
    return np.maximum(budget, tolerance.bias_share * tolerance.bound(0 * state.sd, state.sd))


def _stalled(problem: Problem, ledger: Ledger, component: int) -> bool:
    recent = [r.correction for r in ledger.records[problem.first_refinement :][-STALLED_LEVELS:]]
    if len(recent) < STALLED_LEVELS:
        return False
    means = np.array([[term.mean[component]] for term in recent])
    noise = np.sqrt([[term.squared_error[component]] for term in recent])
    rate, _ = weak_rate(means, noise, np.ones(1))
    return bool(rate < 0.05 and abs(means[-1, 0]) > 0.9 * np.abs(means[:3, 0]).max())
