"""Columns of numbers or categories, whether they came from a data frame or a file."""

import re
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mlmc_torch.formula.messages import InputError, counted, shown

_NEGATION = re.compile(r"(no|not|non|nein|nee|nej|nie|não)\b", re.IGNORECASE)


@dataclass(frozen=True)
class Column:
    """One interpreted column.

    Attributes:
        values: (rows,) float64, NaN where missing: numbers, or positions in `labels`.
        labels: The categories in order, or None for a numeric column.
        ordered: Whether somebody chose the order of the labels, or they are numbers.
        padded: Whether the numbers were written with leading zeros, as codes are.
    """

    name: str
    values: np.ndarray
    labels: tuple[str, ...] | None = None
    ordered: bool = False
    padded: bool = False

    def at(self, rows: np.ndarray | slice) -> "Column":
        """The column in these complete rows, without the categories that no longer occur."""
        values = self.values[rows]
        if self.labels is None:
            return replace(self, values=values)
        used = np.bincount(values.astype(int), minlength=len(self.labels)) > 0
        labels = tuple(label for label, kept in zip(self.labels, used, strict=True) if kept)
        return replace(self, values=(used.cumsum() - 1.0)[values.astype(int)], labels=labels)

    def as_categories(self) -> "Column":
        """The column with each distinct number as a category."""
        if self.labels is not None:
            return self
        codes, numbers = pd.factorize(self.values, sort=True)
        labels = tuple(map(label_of, numbers))
        return Column(self.name, np.where(codes < 0, np.nan, codes), labels, ordered=True)

    def positions(self, labels: tuple[str, ...]) -> np.ndarray:
        """(rows,) each row's place in other labels, or -1. No row may be missing.

        If either side holds numbers, 7 is also '007', since readers of files make one of the other.
        """
        own, places = self.as_categories(), {label: place for place, label in enumerate(labels)}
        found = [places.get(label, -1) for label in own.labels or ()]
        if -1 in found:
            numbers = [_number(label) for label in labels]
            if own.ordered or all(
                x in (n, "False", "True") for x, n in zip(labels, numbers, strict=True)
            ):
                counts = Counter(numbers)
                places = {x: at for at, x in enumerate(numbers) if x and counts[x] == 1} | places
                found = [places.get(x, places.get(_number(x), -1)) for x in own.labels or ()]
        return np.array(found, dtype=int)[own.values.astype(int)]

    def cell(self, row: int) -> str:
        """The value in a row, as a message shows it."""
        value = self.values[row]
        return f"{value:g}" if self.labels is None else shown(self.labels[int(value)])


@dataclass(frozen=True)
class Table:
    """Columns of equal length.

    Attributes:
        index: What the user calls each row.
        unit: 'row', or 'line' in a text file.
    """

    columns: Mapping[str, Column]
    index: pd.Index
    unit: str = "row"

    def __len__(self) -> int:
        return len(self.index)

    def place(self, row: int) -> str:
        """Where a user finds the row at this position, such as 'line 12'."""
        label = self.index[row]
        return f"{self.unit} {shown(label) if isinstance(label, str) else label}"

    def at(self, rows: np.ndarray) -> "Table":
        """These complete rows."""
        columns = {name: column.at(rows) for name, column in self.columns.items()}
        return Table(columns, self.index[rows], self.unit)

    def complete(self) -> np.ndarray:
        """(rows,) true where no column is missing."""
        complete = np.ones(len(self), dtype=bool)
        for column in self.columns.values():
            complete &= ~np.isnan(column.values)
        return complete

    def gaps(self) -> str:
        """Say which columns have missing values, as in "3 in 'age', 1 in 'sex'; first: row 7"."""
        counts = {name: int(np.isnan(each.values).sum()) for name, each in self.columns.items()}
        worst = sorted(filter(counts.__getitem__, counts), key=lambda name: -counts[name])
        where = ", ".join(f"{counts[name]:,} in {shown(name)}" for name in worst[:5])
        first = self.place(int(self.complete().argmin()))
        return f"{where}{', ...' if len(worst) > 5 else ''}; first: {first}"

    def without_gaps(self, note: Callable[[str], object]) -> "Table":
        """The complete rows. If there are others, `note` gets a sentence on them."""
        complete = self.complete()
        if not complete.any():
            raise InputError(
                f"every row has a missing value ({self.gaps()}). Fill them in, or leave out the "
                "emptiest columns."
            )
        if not complete.all():
            note(
                f"Dropped {(~complete).sum():,} of {counted(len(self), 'row')} for missing values "
                f"({self.gaps()})."
            )
        return self.at(complete)


def label_of(value: Any) -> str:
    """A value as a category. A whole number has one label, whatever its type."""
    if isinstance(value, float | np.floating) and value.is_integer():
        return str(int(value))
    return str(value)


def _number(label: str) -> str:
    """The label of the number that a text spells, or ''. False and true spell 0 and 1."""
    label = {"false": "0", "true": "1"}.get(label.casefold(), label)
    try:
        return label_of(int(label) if label.isdecimal() else float(label))
    except ValueError:
        return ""


def label_order(label: str, by_case: bool = False) -> tuple[bool, list[str]]:
    """A sort key that puts a negation first, and 'week 2' before 'week 10'."""
    parts = re.split(r"(\d+)", label if by_case else label.casefold())
    return not _NEGATION.match(label), [p.zfill(20) if p.isdecimal() else p for p in parts]
