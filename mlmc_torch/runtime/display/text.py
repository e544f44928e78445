"""Numbers as people write them."""

import functools
import math
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axis import Axis

# Outside these powers of ten, a row of zeros is harder to read than an exponent.
_SMALLEST, _LARGEST = -6, 15
# Side by side, longer labels need fewer ticks.
_SHORT_LABEL = 7


def plain_number(value: float, digits: int = 3, within: float = math.inf) -> str:
    """Return 5,340 or 0.00012, to ``digits`` digits or else to the second digit of ``within``."""
    if not value or not math.isfinite(value):
        return f"{value + 0:g}"
    first = math.floor(math.log10(abs(value)))
    if 0 < within < math.inf:
        digits = min(max(digits, first - math.floor(math.log10(within)) + 2), 15)
    if not _SMALLEST <= first < _LARGEST:
        return f"{value:.{digits}g}"
    decimals = digits - 1 - first
    text = f"{round(value, decimals):,.{max(decimals, 0)}f}"
    return text.rstrip("0").rstrip(".") if decimals > 0 else text


def label_plainly(*axes: "Axis") -> None:
    """Label the ticks of matplotlib axes with `plain_number`, and so with no offset or exponent."""
    for axis in axes:
        axis.set_major_formatter(functools.partial(_tick, axis))
        labels = axis.get_major_formatter().format_ticks(list(axis.get_majorticklocs()))
        if axis is axis.axes.xaxis and max(map(len, labels), default=0) > _SHORT_LABEL:
            axis.axes.locator_params(axis="x", nbins=4)


def _tick(axis: "Axis", value: float, _: object) -> str:
    ticks = axis.get_majorticklocs()
    step = abs(ticks[1] - ticks[0]) if len(ticks) > 1 else math.inf
    # The tick at 0 can be off by a rounding error.
    is_zero = axis.get_scale() == "linear" and abs(value) < 1e-9 * step < math.inf
    return "0" if is_zero else plain_number(value, within=step).replace("-", "\N{MINUS SIGN}")
