"""Numbers as people write them: either decimal mark, grouped digits, currencies and signs."""

import contextlib
import math
import re
from collections.abc import Iterable, Sequence
from itertools import islice

import numpy as np

MISSING = {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "null", "\\n", "?"}
# Among words these may be real categories.
MISSING_AMONG_NUMBERS = {"none", "nil", "missing", ".", "..", "-", "--", "–", "—"}
UNITS = "$€£¥₹₩₽%"
_SIGNS = str.maketrans("−–‐‑－＋，．’", "-----+,.'")
_UNIT = re.compile(f"^([-+(]?) ?[{UNITS}] ?| ?[{UNITS}](?=\\)?$)")
_NEGATIVE = re.compile(r"\(([\d., ']+)\)|([\d., ']+)-")
_SAMPLE = 1000


def _grammar(mark: str, other: str) -> re.Pattern[str]:
    thousands = rf"[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+"
    lakhs = rf"[1-9]\d?(?:[{other}]\d\d)+[{other}]\d{{3}}"
    digits = rf"(?:\d+|{thousands}|{lakhs})(?:[{mark}]\d*)?|[{mark}]\d+"
    return re.compile(rf"[-+]?(?:(?:{digits})(?:e[-+]?\d+)?|inf|infinity)", re.IGNORECASE)


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_TO_PYTHON = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


def parse_number(text: str, mark: str) -> float:
    """The value of a tidy text under a decimal mark, or NaN if it is no number."""
    if not _GRAMMARS[mark].fullmatch(text):
        # A spreadsheet keeps a number as text behind an apostrophe or in ="...".
        text = re.sub(r"""^'(.*?)'?$|^="(.*)"$""", r"\1\2", text.translate(_SIGNS))
        text = _UNIT.sub(r"\1", text, count=1)
        if negative := _NEGATIVE.fullmatch(text):
            text = "-" + (negative[1] or negative[2])
        if not _GRAMMARS[mark].fullmatch(text):
            return math.nan
    return float(text.translate(_TO_PYTHON[mark]))


def parse_numbers(texts: Sequence[str], mark: str) -> np.ndarray:
    """`parse_number` of each text, as (len(texts),) float64. Plain digits take a quick path."""
    if not re.search(f"[^-+0-9eE{mark}]", "".join(texts)):
        plain = texts if mark == "." else [text.replace(",", ".") for text in texts]
        with contextlib.suppress(ValueError):
            return np.array([float(text or "nan") for text in plain])
    return np.array([parse_number(text, mark) for text in texts], dtype=float)


def is_number(text: str) -> bool:
    """Whether a tidy text is a number under either decimal mark."""
    return any(not math.isnan(parse_number(text, mark)) for mark in _GRAMMARS)


def decimal_evidence(texts: Iterable[str]) -> tuple[str | None, str | None]:
    """The decimal mark that most texts prove, and a text that reads both ways, such as 1,234."""
    votes = dict.fromkeys(_GRAMMARS, 0)
    ambiguous = None
    for text in islice((text for text in texts if "." in text or "," in text), _SAMPLE):
        marks = [mark for mark in votes if not math.isnan(parse_number(text, mark))]
        if len(marks) == 1:
            votes[marks[0]] += 1
        elif marks:
            ambiguous = ambiguous or text
    return (max(votes, key=votes.__getitem__) if any(votes.values()) else None), ambiguous
