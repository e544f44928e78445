"""From a ledger to the fields of a `Result`."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mlmc_torch.multilevel.chains.assessment import assess_chains
from mlmc_torch.multilevel.chains.problem import Review
from mlmc_torch.multilevel.chains.state import ChainState
from mlmc_torch.multilevel.display.table import level_table, lottery_table
from mlmc_torch.multilevel.indices.assessment import assess_indices, index_table
from mlmc_torch.multilevel.indices.differences import Differences
from mlmc_torch.multilevel.indices.lattice import Index
from mlmc_torch.multilevel.planning.constants import without_constants
from mlmc_torch.multilevel.problem import Problem
from mlmc_torch.multilevel.reasons import Kind, Reason
from mlmc_torch.multilevel.richardson.assessment import choose_weights, extrapolated
from mlmc_torch.multilevel.stats.assessment import Assessment, assess
from mlmc_torch.multilevel.stats.ledger import Ledger, add_counts
from mlmc_torch.multilevel.stats.moments import Array
from mlmc_torch.multilevel.tolerance import Tolerance
from mlmc_torch.multilevel.unbiased.planner import Estimate, unbiased_estimate
from mlmc_torch.multilevel.unbiased.random_levels import Lottery

ROUGH_GUESS = (
    "the values and sds are a rough guess, since the run ended before it could bound their bias"
)
_UNBOUNDED = (Kind.UNMIXED, Kind.DIVERGENCES, Kind.HEAVY_TAILS)
_BIASED_SD = (
    "the finest step is long compared with the equation's fastest time scale, so the sd of a fast "
    "component may be far off, and sd_error does not include that error; to get that sd to the "
    "tolerance, estimate the component's squared deviation too"
)


def _distorts_sd(problem: Problem, ledger: Ledger, sd: Array) -> bool:
    """Whether steps skip the fastest time scale, or are near it and still move a variance."""
    stride, last = problem._relaxations_per_step(ledger.finest), ledger.records[-1].spread
    return stride > 1 or (stride > 1 / 8 and bool((np.abs(last.mean) > sd**2 / 5).any()))


def summarise(
    problem: Problem,
    ledger: Ledger,
    lottery: Lottery | None,
    indices: tuple[Index, ...],
    tolerance: Tolerance,
    method: str,
    reasons: list[Reason],
) -> dict[str, Any]:
    """Return every field of a `Result` but its seed and its seconds."""
    if indices:
        return _summarise_indices(problem, Differences(problem, ledger, indices), reasons)
    state = assess(problem, ledger.with_scramble_noise())
    # The rates are those of single samples, whatever the points.
    rates = (assess(problem, ledger) if ledger.records[-1].scrambles else state).rates
    notes = []
    if lottery and lottery.is_drawn(ledger):
        found = unbiased_estimate(problem, ledger, state, tolerance, lottery)
        levels = lottery_table(problem, ledger, lottery)
        rates = replace(rates, beta=lottery.beta, gamma=lottery.gamma)
        if lottery.attempt:
            notes.append(
                "an earlier set of samples was too noisy for this tolerance, and was set aside"
            )
    elif method == "richardson":
        varying = without_constants(problem, ledger, tolerance)
        weights, note = choose_weights(problem, varying, assess(problem, varying), tolerance)
        state = state if weights is None else extrapolated(problem, ledger, state)
        found = Estimate(state.value, state.std_error, state.bias)
        levels = level_table(problem, ledger)
        levels = levels if weights is None else levels.assign(weight=weights)
        notes += [note] * bool(note)
    else:
        found = Estimate(state.value, state.std_error, state.bias)
        levels = level_table(problem, ledger)
        if method == "unbiased":
            notes.append(
                "the run ended before its unbiased samples were drawn, so this estimate has a bias"
            )
    if ledger.has_points:
        # Even points can bring the noise under the rounding of the value itself.
        rounding = ledger.quantity.epsilon / 4 * np.abs(found.value) * (state.sd > 0)
        found = found._replace(std_error=np.maximum(found.std_error, rounding))
    if ledger.base and method != "single":
        notes.append(
            f"started from level {ledger.base}: coarser levels are too noisy to save any work"
        )
    if np.isfinite(found.bias).any() and _distorts_sd(problem, ledger, state.sd):
        notes.append(_BIASED_SD)
    return _fields(problem, ledger, replace(state, rates=rates), found, levels, notes, reasons)


def _summarise_indices(
    problem: Problem, found: Differences, reasons: list[Reason]
) -> dict[str, Any]:
    state = assess_indices(problem, found)
    estimate, table = (
        Estimate(state.value, state.std_error, state.bias),
        index_table(problem, found, state),
    )
    return _fields(problem, found.ledger, state, estimate, table, [], reasons)


def summarise_chains(
    problem: Problem, state: ChainState, review: Review, reasons: list[Reason]
) -> tuple[dict[str, Any], Ledger]:
    """Return the same for a run of chains, and its ledger of one level."""
    assessed = assess_chains(state, review)
    ledger, estimate = assessed.ledger, assessed.estimate
    # Chains that have not mixed, or a tail without end, leave no bound on the bias.
    is_bounded = not any(reason.kind in _UNBOUNDED for reason in reasons)
    found = Estimate(
        estimate.value, estimate.std_error, estimate.bias + (0 if is_bounded else np.inf)
    )
    levels = level_table(problem, ledger)
    levels.insert(list(levels).index("samples"), "length", state.elapsed - state.dropped)
    return _fields(
        problem, ledger, estimate, found, levels, [review.note] if review.note else [], reasons
    ), ledger


def _fields(
    problem: Problem,
    ledger: Ledger,
    state: Assessment,
    found: Estimate,
    levels: pd.DataFrame,
    notes: list[str],
    reasons: list[Reason],
) -> dict[str, Any]:
    shaped, setup, rates = ledger.quantity.shaped, problem.setup, state.rates
    bias, notes = (
        np.full_like(found.bias, np.inf) if setup.concerns else found.bias,
        [*setup.notes, *notes],
    )
    if reasons and np.isinf(bias).all():
        notes.append(ROUGH_GUESS)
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
