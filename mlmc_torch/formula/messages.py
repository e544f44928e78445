"""The error for a fault in a user's input, and the phrases that messages share."""

import re
from collections.abc import Iterable


class InputError(ValueError):
    """A fault in a table, a formula or an option. The message names the cause and the remedy."""


def shown(text: str, width: int = 50) -> str:
    """A user's text in quotes, shortened, with control characters escaped."""
    return repr(text if len(text) <= width else text[: width - 3] + "...")


def listed(texts: Iterable[str], most: int = 8) -> str:
    """The first few texts in quotes, and how many more there are."""
    texts = list(texts)
    head = ", ".join(shown(text) for text in texts[:most])
    return head if len(texts) <= most else f"{head} and {len(texts) - most:,} more"


def in_formula(name: str) -> str:
    """A column's name as a formula takes it."""
    return name if re.fullmatch(r"[^\W\d][\w.]*", name) else f"`{name}`"


def counted(number: int, noun: str) -> str:
    """'1 row' or '2,000 rows'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
