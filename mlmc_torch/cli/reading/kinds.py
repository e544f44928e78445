"""Recognise columns that only look like features: dates, identifiers, numbers with units."""

import re
from collections.abc import Sequence

import numpy as np

from mlmc_torch.formula.design.suspects import are_date_digits

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    r"([a-z]{3,9},? )?"
    r"(\d{4}[-/.年]\d\d?[-/.月]\d\d?日?|\d\d?[-/.] ?\d\d?[-/.] ?(\d\d|\d{4})|\d{4}-[01]\d"
    rf"|\d\d?(st|nd|rd|th|\.)?[- ]{_MONTH}([-, ]+\d{{2,4}})?"
    rf"|{_MONTH}[- ](\d\d?(st|nd|rd|th)?,? )?\d{{2,4}}|\d\d?:\d\d(:[\d.]+)?( ?[ap]m)?)"
    r"([t ,].*)?",
    re.IGNORECASE,
)
_MEASUREMENT = re.compile(r"[-+]?\d[\d.,]* ?[^\d\s.,]{1,8}|[A-Z]{3} -?\d[\d.,]*")
_ID_NAME = re.compile(
    r"(?i:(.*[ _.-])?(id|uuid|guid)|id[ _.-].*|index|idx|row ?names?|unnamed: \d+|__index_level.*)"
    r"|.*[a-z]I[dD]"
)
_SERIAL_NAME = re.compile(
    r"(.*[ _.-])?(no|nr|num|number|key|code|row|obs)\.?|#|.*id|column1", re.IGNORECASE
)
_DATE_NAME = re.compile(r"(?i:(.*[ _.-])?(date|datum|fecha)([ _.-].*)?)|.*[a-z]Date")
# From 1954 to 2064, as a spreadsheet's count of days and as digits.
_DATE_RANGES = ((20_000, 60_000), (1954_00_00, 2064_00_00))


def are_dates(texts: Sequence[str]) -> bool:
    """Whether a column's distinct texts are dates or times of day."""
    return _mostly(_DATE, texts)


def are_measurements(name: str, texts: Sequence[str]) -> bool:
    """Whether a column's distinct texts are like '12 kg'."""
    return _mostly(_MEASUREMENT, texts) and not _ID_NAME.fullmatch(name)


def disguise(name: str, values: np.ndarray) -> str | None:
    """'an identifier' or 'a date' if a column's (rows,) numbers say so, with its name."""
    values = values[~np.isnan(values)]
    in_range = any(low < values.min() and values.max() < high for low, high in _DATE_RANGES)
    if (_DATE_NAME.fullmatch(name) and in_range) or are_date_digits(values):
        return "a date"
    if (values != np.round(values)).any():
        return None
    distinct = len(np.unique(values))
    consecutive = distinct == len(values) > 3 and np.ptp(values) < 1.25 * distinct
    if (_ID_NAME.fullmatch(name) and distinct > 2) or (
        consecutive and _SERIAL_NAME.fullmatch(name)
    ):
        return "an identifier"
    return None


def _mostly(pattern: re.Pattern[str], texts: Sequence[str]) -> bool:
    sample = [text for text in texts[:200] if text]
    return sum(bool(pattern.fullmatch(text)) for text in sample) > 0.7 * len(sample)
