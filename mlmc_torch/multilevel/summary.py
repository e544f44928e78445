"""From a ledger to the fields of a `Result`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mlmc_torch.multilevel.chains.assessment import assess_chains
from mlmc_torch.multilevel.chains.problem import Review
from mlmc_torch.multilevel.chains.state import ChainState
from mlmc_torch.multilevel.display.table import level_table
from mlmc_torch.multilevel.problem import Problem
from mlmc_torch.multilevel.reasons import Kind, Reason
from mlmc_torch.multilevel.stats.assessment import Assessment
from mlmc_torch.multilevel.stats.ledger import Ledger, add_counts
from mlmc_torch.multilevel.stats.moments import Array

ROUGH_GUESS = (
    "the values and sds are a rough guess, since the run ended before it could bound their bias"
)
_UNBOUNDED = (Kind.UNMIXED, Kind.DIVERGENCES, Kind.HEAVY_TAILS)


@dataclass(frozen=True)
class Summary:
    """What a run's samples come to.

    Attributes:
        state: Gives the sd and the rates.
        estimate: The value, its noise and its bias, each ``(components,)``.
        levels: The table of levels.
    """

    problem: Problem
    ledger: Ledger
    state: Assessment
    estimate: tuple[Array, Array, Array]
    levels: pd.DataFrame
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, problem: Problem, ledger: Ledger, state: Assessment) -> "Summary":
        """Return the summary whose estimate is the assessment's own."""
        estimate = state.value, state.std_error, state.bias
        return cls(problem, ledger, state, estimate, level_table(problem, ledger))

    def noting(self, note: str) -> "Summary":
        """Return the summary with one more note, unless that is empty."""
        return replace(self, notes=(*self.notes, note)) if note else self


def summarise_chains(
    problem: Problem, state: ChainState, review: Review, reasons: list[Reason]
) -> Summary:
    """Return the summary of a run of chains, whose ledger has one level."""
    assessed = assess_chains(state, review)
    summary = Summary.of(problem, assessed.ledger, assessed.estimate).noting(review.note)
    levels, (value, std_error, bias) = summary.levels, summary.estimate
    levels.insert(list(levels).index("samples"), "length", state.elapsed - state.dropped)
    # Chains that have not mixed, or a tail without end, leave no bound on the bias.
    is_bounded = not any(reason.kind in _UNBOUNDED for reason in reasons)
    return summary if is_bounded else replace(summary, estimate=(value, std_error, bias + np.inf))


def result_fields(summary: Summary, reasons: list[Reason]) -> dict[str, Any]:
    """Return every field of a `Result` but its seed and its seconds."""
    problem, ledger, state = summary.problem, summary.ledger, summary.state
    value, std_error, bias = summary.estimate
    shaped, setup, rates = ledger.quantity.shaped, problem.setup, state.rates
    bias = np.full_like(bias, np.inf) if setup.concerns else bias
    notes = [*setup.notes, *summary.notes]
    if reasons and np.isinf(bias).all():
        notes.append(ROUGH_GUESS)
    if state.unseen.any():
        label = ledger.quantity.layout.label(int(state.unseen.argmax()))
        notes.append(f"{label} never varied; its error allows for an event too rare to be seen")
    return {
        "value": shaped(value),
        "error": shaped(np.hypot(std_error, bias)),
        "std_error": shaped(std_error),
        "bias": shaped(bias),
        "sd": shaped(state.sd),
        "sd_error": shaped(state.sd_error),
        "converged": not reasons,
        "reasons": tuple(reason.worded(ledger.quantity.layout.label) for reason in reasons),
        "notes": tuple(notes),
        "settings": dict(setup.settings),
        "counts": add_counts(dict(setup.counts), *(record.counts for record in ledger.records)),
        "cost": setup.cost + ledger.cost,
        "levels": summary.levels,
        "alpha": rates.alpha,
        "beta": rates.beta,
        "gamma": rates.gamma,
    }
