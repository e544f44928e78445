"""The table of levels that results and reports show."""

import math

import numpy as np
import pandas as pd

from mlmc_torch.multilevel.problem import Problem
from mlmc_torch.multilevel.stats.diagnostics import telescoping_gap
from mlmc_torch.multilevel.stats.ledger import Ledger
from mlmc_torch.multilevel.stats.lottery import Lottery
from mlmc_torch.multilevel.stats.moments import Array, ratio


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
                "mean": _largest(term.mean),
                "variance": term.variance.max(),
                "cost": ledger.unit_cost(level),
                "kurtosis": term.kurtosis.max(),
                "fine_mean": _largest(fine.mean),
                "fine_variance": fine.variance.max(),
                "telescoping": math.nan if is_base else telescoping_gap(ledger, level).max(),
            }
        )
    table = pd.DataFrame(rows, index=pd.Index(ledger.levels, name="level"))
    if any(ledger.records[level].scrambles for level in ledger.levels):
        view = ledger.with_scramble_noise()
        quieted = np.array([view.term(level).variance.max() for level in ledger.levels])
        table["gain"] = ratio(table["variance"].to_numpy(), quieted, otherwise=1.0)
    return table


def lottery_table(levels: pd.DataFrame, ledger: Ledger, lottery: Lottery) -> pd.DataFrame:
    """Return the rows of ``levels`` that came up, with the samples that are in the sum."""
    means, chances = [*map(_largest, lottery.means(ledger))], lottery.chances(ledger)
    return levels.head(len(means)).assign(samples=lottery.samples, mean=means, probability=chances)


def format_levels(levels: pd.DataFrame) -> str:
    """Return the main columns of a level table as text."""
    shown = levels.drop(columns=["fine_mean", "fine_variance", "telescoping"]).reset_index()
    return shown.to_string(
        index=False, na_rep="", float_format="{:.3g}".format, formatters={"samples": "{:,}".format}
    )


def _largest(values: Array) -> float:
    return float(values[np.abs(values).argmax()])
