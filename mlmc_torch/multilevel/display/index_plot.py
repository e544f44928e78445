"""The plot of a multi-index run."""

import itertools
from typing import TYPE_CHECKING

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The table of such a run has a column for each axis, whose name begins so.
AXIS_PREFIX = "level_"
_TITLES = {"mean": "|mean|", "variance": "variance", "cost": "cost of a sample"}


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
    for panel, (column, title) in zip(panels, _TITLES.items(), strict=False):
        for level, name in axes.items():
            alone = table[(table[level] > 0) & (table[list(axes)].sum(axis=1) == table[level])]
            sizes = alone[column].abs()
            panel.plot(alone[level], sizes.where(sizes > 0), "o-", label=name)
        if (table[column].iloc[1:] != 0).any():
            panel.set_yscale("log")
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
