"""The standard multilevel panel."""

from typing import TYPE_CHECKING

import pandas as pd

from mlmc_torch.runtime.text import label_plainly

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_TITLES = {
    "mean": "|mean|",
    "variance": "variance",
    "cost": "cost of a sample",
    "kurtosis": "kurtosis",
    "samples": "samples",
}
_NORMAL_KURTOSIS = 3


def plot_levels(levels: pd.DataFrame) -> "Figure":
    """Draw the mean, variance, cost, kurtosis and samples in a table of levels."""
    from matplotlib import pyplot

    figure, axes = pyplot.subplots(2, 3, figsize=(10, 5.6), layout="constrained")
    *panels, key = axes.flat
    for axis, (column, title) in zip(panels, _TITLES.items(), strict=True):
        if (fine := f"fine_{column}") in levels:
            _line(axis, levels[fine], "C1s--", "the quantity on a level")
            _line(axis, levels[column].iloc[1:], "C0o-", "its correction to the level below")
        else:
            _line(axis, levels[column], "ko-", "each term of the sum")
        if column == "kurtosis":
            axis.axhline(_NORMAL_KURTOSIS, color="0.5", linestyle=":", label="normal kurtosis")
        _widen_to_a_decade(axis)
        if column in ("cost", "kurtosis", "samples"):
            label_plainly(axis.yaxis)
        axis.set(title=title, xlabel="level", xticks=levels.index[:: 1 + len(levels) // 10])
        axis.set_xlim(levels.index[0] - 0.3, levels.index[-1] + 0.3)
        axis.grid(alpha=0.3)
    lines = {line.get_label(): line for axis in panels for line in axis.lines}
    key.legend(lines.values(), lines, loc="center", frameon=False)
    key.set_axis_off()
    return figure


def _line(axis: "Axes", values: pd.Series, style: str, label: str) -> None:
    sizes = values.abs()
    axis.plot(sizes.index, sizes.where(sizes > 0), style, label=label)
    if (sizes > 0).any():
        axis.set_yscale("log")


def _widen_to_a_decade(axis: "Axes") -> None:
    """Keep noise in a flat line from looking like a trend, and label only powers of ten."""
    if axis.get_yscale() != "log":
        return
    low, high = axis.get_ylim()
    margin = max(12 * low / high, 1) ** 0.5
    axis.set_ylim(low / margin, high * margin)
    axis.tick_params(axis="y", which="minor", labelleft=False)
