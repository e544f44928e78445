"""Results and draws as text, and as a notebook shows them, with every name and message escaped."""

import math
from collections.abc import Iterable
from html import escape
from typing import Any

import pandas as pd
import torch

from mlmc_torch.runtime.layout import Layout, Tree, leaves

SHOWN_ROWS = 20


def html_report(title: str, table: pd.DataFrame, remarks: Iterable[str] = (), rows: int = 0) -> str:
    """Return a title, the head of a table and some remarks. ``rows`` counts the whole table."""
    hidden = max(rows, len(table)) - SHOWN_ROWS
    more = [f"... and {hidden:,} more; see summary()"] if hidden > 0 else []
    parts = [
        f"<p><strong>{escape(title)}</strong></p>",
        table.head(SHOWN_ROWS).to_html(escape=True, border=0, float_format="{:.4g}".format),
        *(f"<p>{escape(text)}</p>" for text in (*more, *remarks)),
    ]
    # Without these classes, a name between dollar signs would be typeset as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def html_of_draws(text: str, values: Tree, lone: str) -> str:
    """Return the lines of ``text`` around a table of ``values``, which begin with (chain, draw)."""
    named = leaves(values, "values")
    layout, heads = Layout.of(named, 2), []
    for leaf, size in list(zip(named.values(), layout.sizes, strict=True))[:SHOWN_ROWS]:
        heads.append(leaf.reshape(*leaf.shape[:2], size)[..., :SHOWN_ROWS].flatten(0, 1).cpu())
    shown = pd.DataFrame(torch.cat(heads, 1)[:, :SHOWN_ROWS].double().numpy())
    columns = {"mean": shown.mean(), "sd": shown.std()}
    columns |= {"2.5%": shown.quantile(0.025), "97.5%": shown.quantile(0.975)}
    table = pd.DataFrame(columns).rename(index=lambda component: layout.label(component, lone))
    title, *remarks = text.splitlines()
    return html_report(title, table, remarks, layout.size)


def format_levels(levels: pd.DataFrame) -> str:
    """Return the main columns of a level table as text."""
    shown = levels.drop(columns=["fine_mean", "fine_variance", "telescoping"]).reset_index()
    return shown.to_string(
        index=False, na_rep="", float_format="{:.3g}".format, formatters={"samples": "{:,}".format}
    )


def rounded(summary: pd.DataFrame, heading: str = "value") -> pd.DataFrame:
    """Return values, sds and errors as text, each value down to its error's second digit."""

    def digits(value: float, error: float) -> int:
        if not (value and 0 < error < math.inf):
            return 6
        magnitude = math.floor(math.log10(abs(value))) - math.floor(math.log10(error))
        return min(max(magnitude + 2, 1), 15)

    pairs = zip(summary["value"], summary["error"], strict=True)
    columns = {
        heading: [f"{value:#.{digits(value, error)}g}" for value, error in pairs],
        "sd": summary["sd"].map("{:#.3g}".format),
        "error": summary["error"].map("{:#.2g}".format),
    }
    return pd.DataFrame(columns, index=summary.index)


def format_settings(settings: dict[str, Any]) -> str:
    """Return a pilot's choices on one line."""
    return "Settings: " + ", ".join(
        f"{name}={value:.3g}" if isinstance(value, float) else f"{name}={value}"
        for name, value in settings.items()
    )
