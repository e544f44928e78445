"""Results and draws as a notebook shows them. Every name and message is escaped."""

from collections.abc import Iterable
from html import escape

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
