"""The plots of a table of levels, and of one of indices."""

import itertools
from typing import TYPE_CHECKING

import pandas as pd

from mlmc_torch.runtime.display.text import label_plainly

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The table of a multi-index run has a column for each axis, whose name begins so.
AXIS_PREFIX = "level_"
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


def axes_of(table: pd.DataFrame) -> dict[str, str]:
    """Map the columns that hold an axis's levels to its name. Other runs have none."""
    found = {
        name: name.removeprefix(AXIS_PREFIX)
        for name in table.columns
        if name.startswith(AXIS_PREFIX)
    }
    is_index = all(pd.api.types.is_integer_dtype(table[name]) for name in found)
    return found if is_index and not table[list(found)].iloc[0].any() else {}


def plot_indices(table: pd.DataFrame) -> "Figure":
    """Draw each axis's own differences, and the samples of the set for each pair of axes."""
    from matplotlib import colors, pyplot, ticker

    axes = axes_of(table)
    pairs = list(itertools.combinations(axes, 2))
    rows = 1 + -(-len(pairs) // 3)
    figure, grid = pyplot.subplots(rows, 3, figsize=(10, 2.9 * rows), layout="constrained")
    panels = list(grid.flat)
    for panel, (column, title) in zip(panels[:3], _TITLES.items(), strict=False):
        for level, name in axes.items():
            alone = table[(table[level] > 0) & (table[list(axes)].sum(axis=1) == table[level])]
            _line(panel, alone.set_index(level)[column], "o-", name)
        panel.set(title=f"{title}, one axis refined", xlabel="level")
        panel.tick_params(axis="y", which="minor", labelleft=False)
        panel.grid(alpha=0.3)
    panels[0].legend(frameon=False)
    shades = colors.LogNorm(table["samples"].min(), table["samples"].sum())
    for panel, (x, y) in zip(panels[3:], pairs, strict=False):
        samples = table.pivot_table("samples", y, x, "sum")
        image = panel.imshow(samples, norm=shades, origin="lower", aspect="auto")
        panel.set(xlabel=axes[x], ylabel=axes[y])
        panel.yaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    for panel in panels:
        panel.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    for panel in panels[3 + len(pairs) :]:
        panel.set_axis_off()
    if pairs:
        figure.colorbar(image, ax=panels[2 + len(pairs)], label="samples")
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
