"""Decide what each column holds: numbers, categories, or nothing a regression can use."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mlmc_torch.cli.options import DataOptions
from mlmc_torch.cli.reading.kinds import are_dates, are_measurements
from mlmc_torch.cli.reading.numbers import (
    MISSING,
    MISSING_AMONG_NUMBERS,
    UNITS,
    decimal_evidence,
    is_number,
    parse_number,
    parse_numbers,
)
from mlmc_torch.cli.reading.tables import RawTable
from mlmc_torch.formula.messages import InputError, counted, listed, shown
from mlmc_torch.formula.spelling import tidy
from mlmc_torch.formula.table import Column, label_order

_SPREADSHEET_ERROR = re.compile(r"#(div/0!|value!|ref!|num!|null!|name\?|nv)")
_MISSING_CODES = (-9999, -999)
_FEW = 10


@dataclass(frozen=True)
class Unusable:
    """A column that is no feature unless the user insists. `reason` follows its name."""

    name: str
    reason: str


@dataclass(frozen=True)
class _Cells:
    """A text column as its distinct tidy texts ('' if missing), and (rows,) positions in them."""

    name: str
    texts: list[str]
    codes: np.ndarray

    def counts(self) -> np.ndarray:
        """(texts,) rows that hold each text; 0 for missing."""
        return np.bincount(self.codes) * np.fromiter(map(bool, self.texts), bool)


class ColumnReader:
    """Interprets the columns of one table, and adds what the user should know to `notes`.

    Attributes:
        missing_words: For each column of categories, the commonest word that was read as missing.
    """

    def __init__(self, table: RawTable, options: DataOptions, notes: list[str]) -> None:
        self.table, self.options, self.notes = table, options, notes
        self.kept = {tidy(word).casefold() for word in options.not_missing}
        self.declared = {tidy(word).casefold() for word in options.missing}
        self.missing = (MISSING - self.kept) | self.declared
        text_columns = (column for _, column in table.frame.items() if column.dtype != float)
        marks = {decimal_evidence(map(tidy, column.iloc[:300]))[0] for column in text_columns}
        self.missing_words: dict[str, str] = {}
        self.marks_in_file = {mark for mark in marks if mark}

    def read(self, name: str, categorical: bool, known: Collection[str] = ()) -> Column | Unusable:
        """Interpret a column. With `categorical`, any values are categories.

        A word that is among the `known` categories does not mean 'missing'.
        """
        stored = self.table.frame[name]
        if stored.dtype == float:
            column = self._checked(name, stored.to_numpy())
            return column.as_categories() if categorical else column
        codes, distinct = pd.factorize(stored)
        written, missing = _tidied(distinct), self.missing - {x.casefold() for x in known}
        cells = _Cells(name, [x if x.casefold() not in missing else "" for x in written], codes)
        if not categorical and are_dates(cells.texts):
            return Unusable(name, "holds dates or times")
        numeric = self._numeric(cells, categorical)
        if numeric is not None:
            return numeric.as_categories() if categorical else numeric
        assumed = missing - self.declared - {""}
        if words := [code for code, text in enumerate(written) if text.casefold() in assumed]:
            self.missing_words[name] = written[max(words, key=np.bincount(codes).__getitem__)]
        return self._categories(cells) if categorical else self._words(cells)

    def missing_advice(self, names: Collection[str]) -> str:
        """A sentence, after a space, on the words in some columns that may be real categories."""
        if not (columns := [name for name in names if name in self.missing_words]):
            return ""
        word = shown(self.missing_words[columns[0]])
        return (
            f" In {listed(columns, 3)}, {word} was read as missing. If it is a real category, use "
            f"--not-missing {word}."
        )

    def _numeric(self, cells: _Cells, categorical: bool) -> Column | None:
        """The column as numbers, None if it holds words, or an error if it holds a few of them."""
        proven, ambiguous = decimal_evidence(cells.texts)
        mark = self.options.decimal or proven or self._assumed_mark(ambiguous)
        numbers = parse_numbers(cells.texts, mark or ".")
        counts, parsed = cells.counts(), ~np.isnan(numbers)
        words = [int(code) for code in np.flatnonzero(~parsed & (counts > 0))]
        strays = [code for code in words if not self._blank_among_numbers(cells.texts[code])]
        if strays:
            many_numbers = counts[parsed].sum() >= counts[strays].sum() or parsed.sum() > max(
                len(strays), _FEW
            )
            if not categorical and (many_numbers or all(is_number(cells.texts[c]) for c in strays)):
                raise self._stray_error(cells, strays, mark or ".")
            return None
        if categorical and (words or ambiguous or len(np.unique(numbers)) < parsed.sum()):
            return None  # As codes, 1.1 and 1.10 differ, and '-' may be one.
        if ambiguous and not (self.options.decimal or proven):
            self._report_ambiguity(cells, ambiguous, mark)
        self._check_units(cells, parsed)
        padded = any(re.fullmatch(r"0\d{2,}", text) for text in cells.texts[:1000])
        return replace(self._checked(cells.name, numbers[cells.codes]), padded=padded)

    def _assumed_mark(self, ambiguous: str | None) -> str | None:
        """The decimal mark of a column that does not prove its own."""
        if len(self.marks_in_file) == 1:
            return next(iter(self.marks_in_file))
        european = self.table.delimiter == ";" or self.marks_in_file
        return None if ambiguous and ("," in ambiguous or european) else "."

    def _report_ambiguity(self, cells: _Cells, text: str, mark: str | None) -> None:
        where = f"{shown(text)} in column {shown(cells.name)}"
        if mark is None:
            point, comma = (f"{parse_number(text, each):g}" for each in ".,")
            raise InputError(
                f"{where}, {self._place(cells, cells.texts.index(text))}, could be {point} or "
                f"{comma}. Use --decimal . for the first or --decimal , for the second."
            )
        if mark not in text:
            self.notes.append(
                f"Read {where} as {parse_number(text, mark):g}, since other columns have the "
                f"decimal mark {mark!r}. If that is wrong, use --decimal."
            )

    def _blank_among_numbers(self, text: str) -> bool:
        word = text.casefold()
        blank = word in MISSING_AMONG_NUMBERS or _SPREADSHEET_ERROR.fullmatch(word)
        return bool(blank) and word not in self.kept

    def _place(self, cells: _Cells, code: int) -> str:
        return self.table.place(int(np.argmax(cells.codes == code)))

    def _stray_error(self, cells: _Cells, strays: list[int], mark: str) -> InputError:
        name, text = shown(cells.name), cells.texts[strays[0]]
        found = f"{self._place(cells, strays[0])} has {shown(text)}"
        if is_number(text):
            return InputError(
                f"column {name} is read with the decimal mark {mark!r}, but {found}. Use one mark "
                "throughout, and name it with --decimal."
            )
        if (total := int(cells.counts()[strays].sum())) > 1:
            found += f" ({counted(total, 'cell')} in all: {listed(cells.texts[c] for c in strays)})"
        return InputError(
            f"column {name} holds numbers, but {found}. Correct it, or use --missing "
            f"{shown(text)} to drop such rows, --categorical {name} or --drop {name}."
        )

    def _check_units(self, cells: _Cells, parsed: np.ndarray) -> None:
        joined = "".join(cells.texts)
        units = [unit for unit in UNITS if unit in joined]
        if len(units) > 1 or (units == ["%"] and joined.count("%") < parsed.sum()):
            plain = "" if len(units) > 1 else " and plain numbers"
            raise InputError(
                f"column {shown(cells.name)} mixes {listed(units)}{plain}. Use one unit throughout."
            )
        if units == ["%"]:
            self.notes.append(f"Column {shown(cells.name)} is in percent: 5% counts as 5.")

    def _checked(self, name: str, values: np.ndarray) -> Column:
        """Numbers without those declared missing. Infinity is refused."""
        declared = [parse_number(word, self.options.decimal or ".") for word in self.declared]
        values = np.where(np.isin(values, declared), np.nan, values)
        if (infinite := np.isinf(values)).any():
            row = int(infinite.argmax())
            raise InputError(
                f"column {shown(name)} is infinite in {self.table.place(row)}. Correct it, or "
                f"use --missing={values[row]} to drop such rows."
            )
        for code in _MISSING_CODES:
            if (values == code).any() and not (values[values != code] < code / 2).any():
                self.notes.append(
                    f"Column {shown(name)} holds {code}, which is read as a number. If it means "
                    f"'missing', use --missing={code}."
                )
        return Column(name, values)

    def _words(self, cells: _Cells) -> Column | Unusable:
        counts = cells.counts()
        distinct = len({text.casefold() for text in cells.texts if text})
        if distinct > _FEW and are_measurements(cells.name, cells.texts):
            code, name = int(counts.argmax()), shown(cells.name)
            raise InputError(
                f"column {name} seems to hold numbers with a unit: {self._place(cells, code)} has "
                f"{shown(cells.texts[code])}. Remove the unit, or use --categorical {name} or "
                f"--drop {name}."
            )
        if distinct > max(counts.sum() / 2, _FEW) or distinct == counts.sum() > 3:
            return Unusable(cells.name, "looks like an identifier or free text")
        return self._categories(cells)

    def _categories(self, cells: _Cells) -> Column:
        """Categories under their commonest spellings; a negation first, then alphabetical."""
        keys = cells.texts if self.options.keep_case else [text.casefold() for text in cells.texts]
        spellings: dict[str, str] = {}
        merged = None
        for code in np.argsort(-cells.counts(), kind="stable"):
            text = cells.texts[code]
            if text and spellings.setdefault(keys[code], text) != text:
                merged = merged or f"{shown(text)} counts as {shown(spellings[keys[code]])}"
        if merged:
            self.notes.append(
                f"Letter case is ignored in column {shown(cells.name)}: {merged}. To tell them "
                "apart, use --keep-case."
            )
        order = sorted(spellings, key=lambda key: label_order(key, self.options.keep_case))
        positions = {key: position for position, key in enumerate(order)}
        values = np.array([positions.get(key, np.nan) for key in keys], dtype=float)
        return Column(cells.name, values[cells.codes], tuple(spellings[key] for key in order))


def _tidied(distinct: Collection[str]) -> list[str]:
    texts = np.asarray(distinct, dtype=object).tolist()
    return [tidy(text) for text in texts] if re.search("[^!-~]", "".join(texts)) else texts
