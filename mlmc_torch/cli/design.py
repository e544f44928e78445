"""From a file and the user's options to a regression that is ready to fit."""

import math
import warnings
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from mlmc_torch.cli.options import DataOptions
from mlmc_torch.cli.reading.columns import ColumnReader
from mlmc_torch.cli.reading.tables import RawTable, read_table
from mlmc_torch.cli.selection import Selection
from mlmc_torch.cli.targets import choose_family, recoded
from mlmc_torch.formula.design.coding import Coding, Naming
from mlmc_torch.formula.design.response import response_column
from mlmc_torch.formula.language.expressions import Evaluator
from mlmc_torch.formula.language.terms import Formula
from mlmc_torch.formula.limits import TooManyCellsError, check_cells
from mlmc_torch.formula.messages import InputError
from mlmc_torch.formula.table import Column, Table
from mlmc_torch.regression.families import ALIASES

if TYPE_CHECKING:
    from mlmc_torch.formula.design.building import Design

# With --target, an indicator is called 'column_category'.
_PLAIN_NAMES = Naming("intercept", "{}_{}")


@dataclass(frozen=True)
class Request:
    """What the command is to fit.

    Attributes:
        family: As the user or the guess names it, which may be an alias.
        guess: What in the target suggested the family; empty if the user chose it.
        rows_dropped: How many rows were left out for a missing value.
    """

    design: "Design"
    formula: Formula
    family: str
    guess: str
    rows_dropped: int

    @property
    def description(self) -> str:
        """The family, and why if it was guessed, as a sentence."""
        why = f" (guessed, as the target {self.guess}; --family sets another)" * bool(self.guess)
        return f"{self.design.model.response.title(self.family)}{why}."

    @property
    def is_provisional(self) -> bool:
        """Whether the family is a guess that the fit may contradict."""
        return bool(self.guess) and self.family == "poisson"

    def in_family(self, family: str, options: DataOptions) -> "Request":
        """The same rows and terms in another family, with the notes that there were."""
        design = _design(self.formula, self.design.table, family, options, [])
        return replace(self, design=replace(design, notes=self.design.notes), family=family)


def load_request(path: str | Path, options: DataOptions) -> Request:
    """Read a file and code it. Any fault in it raises `InputError`."""
    notes: list[str] = []
    selection = Selection(options)
    anchored = replace(options, target=selection.anchor)
    raw = read_table(path, anchored, selection.choose, notes, partial(_check_size, selection))
    reader = ColumnReader(raw, options, notes)
    formula, columns = selection.read(reader, notes)
    table, dropped = _usable_rows(Table(columns, raw.frame.index, raw.unit), reader, notes)
    family, guess = choose_family(response_column(formula, Evaluator(table, {})), formula, options)
    if options.positive is not None or options.order:
        if formula.response.kind != "column":
            raise InputError(
                "--positive and --order need a target that is a plain column, not an expression."
            )
        name = formula.response.head
        table = replace(
            table, columns={**table.columns, name: recoded(table.columns[name], options)}
        )
    design = _design(formula, table, family, options, notes)
    if options.formula is not None:
        family = options.family or ALIASES.get(family, family)
    elif not (design.model.fixed.columns or formula.offsets or formula.trials):
        raise InputError(" ".join(["no column is left to predict the target from.", *notes]))
    return Request(design, formula, family, guess, dropped)


def _design(
    formula: Formula, table: Table, family: str, options: DataOptions, notes: list[str]
) -> "Design":
    # Only now, so that a fault in the file is reported without waiting for torch to load.
    from mlmc_torch.formula.design.building import build_design

    return build_design(formula, table, family, _naming(options), notes)


def _naming(options: DataOptions) -> Naming:
    return _PLAIN_NAMES if options.formula is None else Naming()


def _usable_rows(table: Table, reader: ColumnReader, notes: list[str]) -> tuple[Table, int]:
    """Return the complete rows but for a last one of totals, and how many were incomplete."""
    gappy = [each.name for each in table.columns.values() if np.isnan(each.values).any()]
    advice = reader.missing_advice(gappy)
    try:
        usable = table.without_gaps(lambda note: notes.append(note + advice))
    except InputError as error:
        raise InputError(f"{error}{advice}") from None
    if 2 * (dropped := len(table) - len(usable)) > len(table):
        warnings.warn(
            f"most rows have a missing value, so only {len(usable):,} of {len(table):,} are used",
            stacklevel=1,
        )
    if usable.index[-1] == table.index[-1] and _ends_in_totals(list(table.columns.values())):
        notes.append(f"Skipped {table.place(-1)}, which is the sum of the rows above it.")
        usable = usable.at(np.arange(len(usable) - 1))
    return usable, dropped


def _ends_in_totals(columns: list[Column]) -> bool:
    """Whether the last row is an unlabelled sum, which would pass for a huge observation."""
    return len(columns) > 1 and all(
        column.labels is None
        and np.count_nonzero(np.nan_to_num(column.values[:-1])) > 2
        and np.isclose(np.nansum(column.values[:-1]), column.values[-1], rtol=1e-4, atol=0)
        for column in columns
    )


def _check_size(selection: Selection, sample: RawTable, rows: int) -> None:
    """Refuse a table of so many rows if a sample of them shows that it has too many cells."""
    if sample.frame.empty:
        return
    try:
        formula, columns = selection.read(ColumnReader(sample, selection.options, []), [])
        table = Table(columns, sample.frame.index).without_gaps(lambda note: None)
        widths = Coding.learn(formula.terms, Evaluator(table, {}), Naming()).widths
        share = len(table) / len(sample.frame)
        share -= 3 * math.sqrt(share * (1 - share) / len(sample.frame))
        check_cells(widths, int(share * rows), exact=False)
    except TooManyCellsError:
        raise
    except InputError:
        # The full reading reports other faults, with their true places.
        return
