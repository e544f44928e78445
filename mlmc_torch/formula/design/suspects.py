"""Notes on columns that may not mean what a model takes them for."""

import difflib
import re
from collections.abc import Iterator

import numpy as np

from mlmc_torch.formula.messages import counted, in_formula, shown
from mlmc_torch.formula.table import Column

_CODE_NAME = re.compile(
    r"(?i:(.*[ _.-])?(id|code|zip|zipcode|postcode|postal|plz|fips|subject|subj|participant|patient"
    r"|person|student|rater|household|family|school|class|site|clinic|hospital|centre|center|store"
    r"|shop|branch|firm|team|dept|department|region|district|county|state|country|city|group"
    r"|cluster|block|batch|plot|herd|item|product|sku|category|type))|.*[a-z](I[dD]|Code)"
)
_ABBREVIATION = re.compile(r"[a-z][A-Z]|[A-Z]{2}[a-z]")
_YEARS = 1800, 2100
# The fewest values that an unnamed code has, and the most categories that are searched for twins.
_MANY_VALUES, _MOST_LABELS = 8, 300
_RARE = 0.1


def code_note(column: Column) -> str | None:
    """A note if a column of numbers, with none missing, looks like labels."""
    name, values = column.name, column.values
    if column.labels is not None or (values != np.round(values)).any():
        return None
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) < 3:
        return None
    if are_date_digits(distinct):
        return (
            f"Column {shown(name)} looks like dates, but is treated as a number, and gets a slope."
        )
    if not (
        column.padded or _CODE_NAME.fullmatch(name) or _shaped_like_codes(values, distinct, counts)
    ):
        return None
    quoted = in_formula(name)
    return (
        f"Column {shown(name)} looks like codes ({len(distinct):,} whole numbers), but gets a "
        f"slope. If they are labels, write (1 | {quoted}) or C({quoted}) in a formula, or use "
        f"--categorical {shown(name)} on the command line."
    )


def are_date_digits(values: np.ndarray) -> bool:
    """Whether numbers are all like 20240131, 202401, or such a day with its hour and minutes."""
    digits = len(f"{values.min():.0f}")
    if digits not in (6, 8, 10, 12, 14) or (values != np.round(values)).any():
        return False
    stamps = values // 10 ** (digits - 8) if digits > 6 else 100 * values + 1
    years, months, days = stamps // 10_000, stamps // 100 % 100, stamps % 100
    fits = (years >= 1900) & (years <= _YEARS[1]) & (months >= 1) & (months <= 12)
    return len(np.unique(values)) > 2 and bool((fits & (days >= 1) & (days <= 31)).all())


def twin_note(column: Column) -> str | None:
    """A note if a category, in a column with none missing, looks like a misspelling of another."""
    if not column.labels or len(column.labels) > _MOST_LABELS:
        return None
    counts = dict(zip(column.labels, np.bincount(column.values.astype(int)), strict=True))
    pairs = [
        f"{shown(rare)} ({counted(counts[rare], 'row')}) beside {shown(usual)} ({counts[usual]:,})"
        for rare, usual in _twins(counts)
    ]
    if not pairs:
        return None
    return (
        f"Column {shown(column.name)} has {', and '.join(pairs[:3])}. They count as different "
        "categories; if that is a typing error, correct it."
    )


def _shaped_like_codes(values: np.ndarray, distinct: np.ndarray, counts: np.ndarray) -> bool:
    """Whether values repeat, and either come in equal blocks or are long and scattered."""
    low, high = distinct[0], distinct[-1]
    if np.median(counts) < 3 or low < 0 or high > 2**53 or (_YEARS[0] <= low and high <= _YEARS[1]):
        return False
    if np.gcd.reduce(distinct.astype(np.int64)) > 1:
        return False
    in_blocks = np.count_nonzero(np.diff(values)) == len(distinct) - 1 and not np.ptp(counts)
    is_scattered = low >= 100 and high < 10 * low and 2 * len(distinct) < high - low
    return len(distinct) >= _MANY_VALUES and (in_blocks or is_scattered)


def _twins(counts: dict[str, int]) -> Iterator[tuple[str, str]]:
    """Yield labels that differ only in case, spaces or stops, or if one is rare by one slip."""
    labels = sorted(counts, key=counts.__getitem__, reverse=True)
    words = {x: re.sub(r"[.,;:!?'\"`_*]|(?<=\w)-(?=\w)", " ", x.casefold()).split() for x in labels}
    digits = {label: re.findall(r"\d+", label) for label in labels}
    for place, rare in enumerate(labels):
        for usual in labels[:place]:
            if digits[rare] != digits[usual]:
                continue
            same = "".join(words[rare]) == "".join(words[usual])
            is_rare = counts[rare] <= max(_RARE * counts[usual], 1) < counts[usual]
            # Abbreviations such as 'GasA' and 'GasW' differ by a letter on purpose.
            may_slip = is_rare and not _ABBREVIATION.search(usual)
            # So do short codes such as 'Aa' and 'aa', in their case.
            if (same and (is_rare or len(rare) > 2)) or (
                may_slip and _one_slip(words[rare], words[usual])
            ):
                yield rare, usual
                break


def _one_slip(first: list[str], second: list[str]) -> bool:
    """Whether one word, of four letters or more, has a letter added, lost, changed or swapped."""
    pairs = [(a, b) for a, b in zip(first, second, strict=False) if a != b]
    if len(first) != len(second) or len(pairs) != 1 or (longest := max(map(len, pairs[0]))) < 4:
        return False
    blocks = difflib.SequenceMatcher(None, *pairs[0]).get_matching_blocks()
    return sum(block.size for block in blocks) >= longest - 1
