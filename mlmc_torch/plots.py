"""Coefficient plots and traces. Each function returns a matplotlib figure and shows nothing."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mlmc_torch.bayes.draws import LONE_NAME, Draws
from mlmc_torch.runtime.arguments import integer
from mlmc_torch.runtime.display.text import label_plainly, plain_number
from mlmc_torch.runtime.layout import Layout, leaves

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["plot_coefficients", "plot_traces"]

_LABEL_WIDTH = 40
_SHOWN_TRACES, _SHOWN_CHAINS = 6, 8


def plot_coefficients(
    source: Any, *, title: str | None = None, max_rows: int = 40, ax: "Axes | None" = None
) -> "Figure":
    """Draw each parameter's posterior mean and credible interval.

    Intervals that contain 0 are grey. The numbers are printed on the right, since a coefficient in
    small units may be too close to 0 to see.

    Args:
        source: `Draws`, a `Fit`, a fitted estimator, or rows of the ``summary()`` of one.
        title: Shown as it is.
        max_rows: The most parameters to show. If there are more, those farthest from 0 relative to
            their interval's width are chosen.
        ax: Where to draw. The default is a new figure.
    """
    from matplotlib import pyplot

    table = _summary(source)
    total, label = len(table), "posterior mean and credible interval"
    if total > integer("max_rows", max_rows):
        clarity = (table["mean"].abs() / (table["upper"] - table["lower"])).fillna(0).to_numpy()
        table = table.iloc[np.sort(np.argsort(-clarity, kind="stable")[:max_rows])]
        label += f"\nthe {max_rows} of {total:,} that are most clearly not 0"
    if ax is None:
        _, ax = pyplot.subplots(figsize=(9, 1.5 + 0.24 * len(table)), layout="constrained")
    mean, lower, upper = (table[name].to_numpy() for name in ("mean", "lower", "upper"))
    rows = np.arange(len(table))
    colours = np.where((lower <= 0) & (upper >= 0), "0.55", "C0").tolist()
    ax.axvline(0, color="0.2", linewidth=0.8)
    ax.hlines(rows, lower, upper, colors=colours, linewidth=2)
    ax.scatter(mean, rows, c=colours, s=22, zorder=3)
    names = [_shortened(name) for name in table.index]
    plain = _plain_text([*names, *(title or "").split()])
    ax.set_yticks(rows, names, **plain)
    numbers = [
        "{} ({} to {})".format(*(plain_number(value, within=row[2] - row[1]) for value in row))
        for row in zip(mean, lower, upper, strict=True)
    ]
    side = ax.secondary_yaxis("right")
    side.set_yticks(rows, numbers, size=8, color="0.35")
    side.tick_params(length=0)
    side.spines["right"].set_visible(False)
    ax.set(ylim=(len(table) - 0.4, -0.6), xlabel=label)
    if title:
        ax.set_title(title, **plain)
    label_plainly(ax.xaxis)
    ax.grid(alpha=0.25)
    ax.set_axisbelow(True)
    ax.spines[["top", "right"]].set_visible(False)
    return ax.figure.figure


def plot_traces(draws: Draws, parameters: str | Sequence[str] | None = None) -> "Figure":
    """Draw the paths of the first eight chains, and beside them the histogram of each.

    Args:
        draws: What `sample` returned.
        parameters: Names of parameters, such as ``"w"``, or of components, such as ``"w[0]"``.
            The default is the first six components.
    """
    from matplotlib import pyplot

    if not isinstance(draws, Draws):
        raise TypeError(f"draws must be what sample() returns, got {type(draws).__name__}")
    named = leaves(draws.values, "values")
    layout = Layout.of(named, 2)
    chains = {name: leaf[:_SHOWN_CHAINS] for name, leaf in named.items()}
    flat = layout.flatten(chains, next(iter(chains.values())).shape[:2])
    chosen = _chosen(layout, parameters)
    figure, axes = pyplot.subplots(
        len(chosen),
        2,
        figsize=(9, 0.7 + 1.3 * len(chosen)),
        width_ratios=(5, 1),
        sharex="col",
        sharey="row",
        squeeze=False,
        layout="constrained",
    )
    for (path, histogram), component in zip(axes, chosen, strict=True):
        values = flat[..., component].double().cpu().numpy()
        edges = np.histogram_bin_edges(values, math.ceil(2 * values.shape[1] ** (1 / 3)))
        for chain in values:
            path.plot(chain, linewidth=0.5, alpha=0.7)
            histogram.stairs(np.histogram(chain, edges)[0], edges, orientation="horizontal")
        name = layout.label(component, LONE_NAME)
        path.set_title(name, loc="left", size=10, **_plain_text([name]))
        path.margins(x=0)
        label_plainly(path.xaxis, path.yaxis)
        histogram.set_axis_off()
    axes[-1, 0].set_xlabel("draw")
    return figure


def plot_histograms(
    edges: np.ndarray,
    observed: np.ndarray,
    replicated: np.ndarray,
    name: str,
    classes: Sequence[str],
    ax: "Axes | None",
) -> "Figure":
    """Draw a histogram ``(bins,)`` over the range of ``(replicates, bins)`` simulated ones."""
    from matplotlib import pyplot

    if ax is None:
        _, ax = pyplot.subplots(figsize=(7, 4), layout="constrained")
    lower, middle, upper = np.quantile(replicated, (0.05, 0.5, 0.95), axis=0)
    ax.stairs(
        upper,
        edges,
        baseline=lower,
        fill=True,
        color="C0",
        alpha=0.25,
        label="90% of simulated tables",
    )
    ax.stairs(middle, edges, baseline=None, color="C0", label="their median")
    ax.plot(
        (edges[1:] + edges[:-1]) / 2, observed, "ko", markersize=4, label="observed", clip_on=False
    )
    label_plainly(ax.xaxis, ax.yaxis)
    labels = [_shortened(label) for label in classes]
    plain = _plain_text([name, *labels])
    if labels:
        ax.set_xticks(
            range(len(labels)), labels, rotation=90 * (len("".join(labels)) > 60), **plain
        )
    ax.set_xlabel(_shortened(name), **plain)
    ax.set(ylabel="rows", ylim=(0, None))
    ax.legend(frameon=False)
    ax.spines[["top", "right"]].set_visible(False)
    return ax.figure.figure


def _summary(source: Any) -> pd.DataFrame:
    is_model = not isinstance(source, pd.DataFrame) and hasattr(source, "summary")
    table = source.summary() if is_model else source
    if not (isinstance(table, pd.DataFrame) and {"mean", "lower", "upper"} <= set(table)):
        raise TypeError(
            "source must be Draws, a Fit, a fitted estimator, or a DataFrame with the columns "
            f"mean, lower and upper, got {type(source).__name__}"
        )
    if table.empty:
        raise ValueError("source has no rows to draw")
    return table


def _plain_text(texts: Sequence[str]) -> dict[str, Any]:
    """Return properties that show users' text literally, in fonts that have its characters."""
    from matplotlib import font_manager, rcParams

    families = list(rcParams["font.family"])
    usual = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    missing = set(map(ord, "".join(texts))) - usual.get_charmap().keys()
    for font in font_manager.fontManager.ttflist:
        # The last-resort font claims every character, and draws boxes.
        if missing and font.style == "normal" and not font.name.startswith("Last Resort"):
            with suppress(OSError, RuntimeError):
                if found := missing & font_manager.get_font(font.fname).get_charmap().keys():
                    families.append(font.name)
                    missing -= found
    return {"parse_math": False, "usetex": False, "fontfamily": families}


def _shortened(name: object) -> str:
    """Cut a long name in the middle, since its end tells a category or class from the next."""
    text, half = " ".join(str(name).split()), _LABEL_WIDTH // 2
    return text if len(text) <= _LABEL_WIDTH else f"{text[: half - 1]}…{text[-half:]}"


def _chosen(layout: Layout, parameters: str | Sequence[str] | None) -> list[int]:
    if parameters is None:
        return list(range(min(layout.size, _SHOWN_TRACES)))
    labels = [layout.label(component, LONE_NAME) for component in range(layout.size)]
    chosen = []
    for name in [parameters] if isinstance(parameters, str) else parameters:
        found = [i for i, label in enumerate(labels) if name in (label, label.rpartition("[")[0])]
        if not found:
            raise ValueError(f"there is no parameter {name!r}; the first are {labels[:8]}")
        chosen += found
    if not 0 < len(chosen) <= 8 * _SHOWN_TRACES:
        raise ValueError(
            f"parameters must name 1 to {8 * _SHOWN_TRACES} components, got {len(chosen):,}; "
            f"name single ones, such as {labels[0]!r}"
        )
    return chosen
