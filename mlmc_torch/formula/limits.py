"""How large a design may be. This module imports nothing heavy."""

from mlmc_torch.formula.messages import InputError, listed

MAX_COEFFICIENTS = 2000
MAX_CELLS = 500_000_000


class TooManyCellsError(InputError):
    """The design matrix would be too large."""


def check_cells(widths: dict[str, int], rows: int, exact: bool = True) -> None:
    """Refuse terms of these widths if they make too large a matrix. An intercept takes no room."""
    if rows * (width := sum(widths.values()) - widths.get("", 0)) > MAX_CELLS:
        raise TooManyCellsError(
            f"the design would have {'' if exact else 'about '}{rows:,} rows by {width:,} columns, "
            f"and the limit is {MAX_CELLS:,} cells. {_narrowing(widths)}"
        )


def check_width(widths: dict[str, int], outputs: int = 1) -> None:
    """Refuse terms of these widths if they make too many coefficients."""
    if (total := outputs * sum(widths.values())) > MAX_COEFFICIENTS:
        raise InputError(
            f"the model would have {total:,} coefficients, and the limit is {MAX_COEFFICIENTS:,}. "
            f"{_narrowing(widths)}"
        )


def _narrowing(widths: dict[str, int]) -> str:
    widest = sorted(filter(None, widths), key=lambda term: -widths[term])[:3]
    return (
        f"The widest terms are {listed(widest)}. Leave some out, or give a column of many "
        "categories a group term such as (1 | g) in a formula."
    )
