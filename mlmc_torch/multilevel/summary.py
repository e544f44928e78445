"""From an assessment to the fields of a `Result`."""

import math
from typing import Any

import numpy as np
import pandas as pd

from mlmc_torch.multilevel.problem import Problem
from mlmc_torch.multilevel.reasons import Reason
from mlmc_torch.multilevel.stats.assessment import Assessment, telescoping_gap
from mlmc_torch.multilevel.stats.ledger import Ledger, add_counts
from mlmc_torch.multilevel.stats.moments import Array, ratio
from mlmc_torch.multilevel.stats.scrambles import with_scramble_noise

ROUGH_GUESS = (
    "the values and sds are a rough guess, since the run ended before it could bound their bias"
)


class Summary:
    """What a run reports. It begins as what was ``found``, and a method may revise any part."""

    def __init__(self, found: Assessment, note: str = "") -> None:
        self.found, self.notes = found, [note] if note else []
        self.value, self.std_error, self.bias = found.value, found.std_error, found.bias
        self.rates, self.levels = found.rates, level_table(found.problem, found.ledger)

    def fields(self, reasons: list[Reason]) -> dict[str, Any]:
        """Return every field of a `Result` but its seed and its seconds."""
        found, ledger, setup = self.found, self.found.ledger, self.found.problem.setup
        shaped, label = ledger.quantity.shaped, ledger.quantity.layout.label
        bias = np.full_like(self.bias, np.inf) if setup.concerns else self.bias
        notes = [*setup.notes, *self.notes]
        if reasons and np.isinf(bias).all():
            notes.append(ROUGH_GUESS)
        if found.unseen.any():
            name = label(int(found.unseen.argmax()))
            notes.append(f"{name} never varied; its error allows for an event too rare to be seen")
        return self.rates._asdict() | {
            "value": shaped(self.value),
            "error": shaped(np.hypot(self.std_error, bias)),
            "std_error": shaped(self.std_error),
            "bias": shaped(bias),
            "sd": shaped(found.sd),
            "sd_error": shaped(found.sd_error),
            "converged": not reasons,
            "reasons": tuple(reason.named(label).text for reason in reasons),
            "notes": tuple(notes),
            "settings": dict(setup.settings),
            "counts": add_counts(setup.counts, *(record.counts for record in ledger.records)),
            "cost": setup.cost + ledger.cost,
            "levels": self.levels,
        }


def level_table(problem: Problem, ledger: Ledger) -> pd.DataFrame:
    """Return a row for each level in the sum. Each cell shows its largest component."""
    rows = []
    for level in ledger.levels:
        term, fine = ledger.term(level), ledger.records[level].fine
        is_base = level == ledger.base
        rows.append(
            {
                **problem.describe(level),
                "samples": term.count,
                "mean": largest(term.mean),
                "variance": term.variance.max(),
                "cost": ledger.unit_cost(level),
                "kurtosis": term.kurtosis.max(),
                "fine_mean": largest(fine.mean),
                "fine_variance": fine.variance.max(),
                "telescoping": math.nan if is_base else telescoping_gap(ledger, level).max(),
            }
        )
    table = pd.DataFrame(rows, index=pd.Index(ledger.levels, name="level"))
    if any(ledger.records[level].scrambles for level in ledger.levels):
        quieted = np.array([term.variance.max() for term in with_scramble_noise(ledger).terms])
        table["gain"] = ratio(table["variance"].to_numpy(), quieted, otherwise=1.0)
    return table


def largest(values: Array) -> float:
    """Return the component that is furthest from zero."""
    return float(values[np.abs(values).argmax()])
