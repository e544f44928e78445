"""From a ledger to the fields of a `Result`."""

from dataclasses import replace
from typing import Any

import numpy as np

from mlmc_torch.multilevel.display.table import level_table, lottery_table
from mlmc_torch.multilevel.problem import Problem
from mlmc_torch.multilevel.reasons import Reason
from mlmc_torch.multilevel.stats.assessment import assess
from mlmc_torch.multilevel.stats.ledger import Ledger, add_counts
from mlmc_torch.multilevel.stats.moments import Array
from mlmc_torch.multilevel.tolerance import Tolerance
from mlmc_torch.multilevel.unbiased.planner import Estimate, unbiased_estimate
from mlmc_torch.multilevel.unbiased.random_levels import Lottery

ROUGH_GUESS = (
    "the values and sds are a rough guess, since the run ended before it could bound their bias"
)
_BIASED_SD = (
    "the finest step is long against the equation's fastest time scale, so the sd of a fast "
    "component may be far off, and sd_error does not cover that; to hold it to the tolerance, "
    "estimate the component's squared deviation too"
)


def _distorts_sd(problem: Problem, ledger: Ledger, sd: Array) -> bool:
    """Whether steps skip the fastest time scale, or are near it and still move a variance."""
    stride, last = problem._relaxations_per_step(ledger.finest), ledger.records[-1].spread
    return stride > 1 or (stride > 1 / 8 and bool((np.abs(last.mean) > sd**2 / 5).any()))


def summarise(
    problem: Problem,
    ledger: Ledger,
    lottery: Lottery | None,
    tolerance: Tolerance,
    method: str,
    reasons: list[Reason],
) -> dict[str, Any]:
    """Return every field of a `Result` but its seed and its seconds."""
    state = assess(problem, ledger.with_scramble_noise())
    # The rates are those of single samples, whatever the points.
    rates = (assess(problem, ledger) if ledger.records[-1].scrambles else state).rates
    shaped, setup, notes = ledger.quantity.shaped, problem.setup, list(problem.setup.notes)
    if lottery and lottery.is_drawn(ledger):
        found = unbiased_estimate(problem, ledger, state, tolerance, lottery)
        levels = lottery_table(problem, ledger, lottery)
        rates = replace(rates, beta=lottery.beta, gamma=lottery.gamma)
        if lottery.attempt:
            notes.append("an earlier draw fell short of this tolerance, and was set aside")
    else:
        found = Estimate(state.value, state.std_error, state.bias)
        levels = level_table(problem, ledger)
        if method == "unbiased":
            notes.append("the run ended before its unbiased draw, so this estimate has a bias")
    if ledger.has_points:
        # Even points can bring the noise under the rounding of the value itself.
        rounding = ledger.quantity.epsilon / 4 * np.abs(found.value) * (state.sd > 0)
        found = found._replace(std_error=np.maximum(found.std_error, rounding))
    bias = np.full_like(found.bias, np.inf) if setup.concerns else found.bias
    if ledger.base and method != "single":
        notes.append(f"started from level {ledger.base}: coarser levels are too noisy to pay")
    if reasons and np.isinf(bias).all():
        notes.append(ROUGH_GUESS)
    elif _distorts_sd(problem, ledger, state.sd):
        notes.append(_BIASED_SD)
    if state.unseen.any():
        label = ledger.quantity.layout.label(int(state.unseen.argmax()))
        notes.append(f"{label} never varied; its error allows for an event too rare to be seen")
    return {
        "value": shaped(found.value),
        "error": shaped(np.hypot(found.std_error, bias)),
        "std_error": shaped(found.std_error),
        "bias": shaped(bias),
        "sd": shaped(state.sd),
        "sd_error": shaped(state.sd_error),
        "converged": not reasons,
        "reasons": tuple(reason.worded(ledger.quantity.layout.label) for reason in reasons),
        "notes": tuple(notes),
        "settings": dict(setup.settings),
        "counts": add_counts(dict(setup.counts), *(record.counts for record in ledger.records)),
        "cost": setup.cost + sum(record.cost for record in ledger.records),
        "levels": levels,
        "alpha": rates.alpha,
        "beta": rates.beta,
        "gamma": rates.gamma,
    }
