"""Compare names and labels the way a reader does, without regard to spacing or letter case."""

import difflib
import re
import unicodedata
from collections.abc import Sequence

from mlmc_torch.formula.messages import InputError, listed, shown

_INVISIBLE = re.compile(
    "\x1b\\[[0-9;]*m"  # a terminal's colour code
    "|[\x00-\x08\x0e-\x1b\x7f\xad\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff]"
)


def tidy(text: str) -> str:
    """The text with single spaces, composed accents and no invisible characters."""
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFC", _INVISIBLE.sub("", text))
    return " ".join(text.split())


def loose(name: str) -> str:
    """A key that is the same for 'Body Mass', 'body_mass' and 'BODY-MASS'."""
    return re.sub(r"[ _-]", "", tidy(name).casefold())


def find_name(wanted: str, names: Sequence[str], option: str, noun: str = "column") -> str:
    """The one of `names` that a user means, or an error that lists the near ones."""
    if tidy(wanted) in names:
        return tidy(wanted)
    if len(same := [name for name in names if loose(name) == loose(wanted)]) == 1:
        return same[0]
    raise InputError(f"{option}: no {noun} is called {shown(wanted)}. {near_names(wanted, names)}")


def near_names(wanted: str, names: Sequence[str]) -> str:
    """A sentence that lists the names like ``wanted``, or else the first of all."""
    key, by_key = loose(wanted), {loose(name): name for name in names}
    close = difflib.get_close_matches(key, by_key)
    close += [other for other in by_key if len(key) > 2 and key in other and other not in close]
    near = [name for name in names if loose(name) == key] or [by_key[other] for other in close]
    return f"Did you mean {listed(near, 4)}?" if near else f"There are {listed(names, 20)}."


def find_names(
    wanted: Sequence[str], names: Sequence[str], option: str, noun: str = "column"
) -> list[str]:
    """`find_name` for each of a list whose items may hold several names between commas."""
    known = {loose(name) for name in names}
    parts = [
        part for item in wanted for part in ([item] if loose(item) in known else item.split(","))
    ]
    return list(
        dict.fromkeys(find_name(part, names, option, noun) for part in parts if part.strip())
    )
