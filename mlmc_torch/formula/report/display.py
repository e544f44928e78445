"""A fit as text and as HTML."""

import html
import itertools
import math

import pandas as pd

from mlmc_torch.formula.messages import counted, shown
from mlmc_torch.formula.report.fitted import Fitted

_SHOWN_PRIORS, _SHOWN_NAMES = 16, 3


def as_text(fitted: Fitted) -> str:
    """All that a user should read."""
    notes = [f"Note: {note}" for note in fitted.notes]
    return "\n".join([_heading(fitted), "", body(fitted, 0.95), *_causes(fitted), *notes])


def as_html(fitted: Fitted) -> str:
    """The same, with every text escaped."""
    lines = [*_legend(fitted), *_causes(fitted), *(f"Note: {note}" for note in fitted.notes)]
    below = "\n".join(map(html.escape, lines))
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{html.escape(_heading(fitted))}</b></p>'
        f"{_cells(fitted, 0.95).to_html(escape=True)}"
        f'<pre style="white-space: pre-wrap">{below}</pre></div>'
    )


def body(fitted: Fitted, interval: float) -> str:
    """The table, how to read it, the priors, and whether it can be trusted."""
    with pd.option_context("display.max_colwidth", None):
        table = _cells(fitted, interval).to_string(col_space=9)
    return "\n".join([table, "", *_legend(fitted)])


def _heading(fitted: Fitted) -> str:
    response = fitted.model.response
    formula = _printable(" ".join(fitted.model.formula.split()))
    return f"{response.title(response.family.name)}: {formula}"


def _causes(fitted: Fitted) -> list[str]:
    return [f"  because {_printable(reason)}" for reason in fitted.reasons]


def _cells(fitted: Fitted, interval: float) -> pd.DataFrame:
    table, tail = fitted.summary(interval), 50 * (1 - interval)
    return pd.DataFrame(
        [_rounded(*row) for row in table.to_numpy()],
        index=[_printable(name) for name in table.index],
        columns=["mean", "sd", f"{tail:g}%", f"{100 - tail:g}%", "error"],
    )


def _legend(fitted: Fitted) -> list[str]:
    model, family = fitted.model, fitted.model.response.family
    unit = family.effect
    if not family.support.is_ordered:
        unit += f" against {shown(model.response.classes[0])}"
    lines = [f"Each coefficient is the change in {unit} for one unit of its column."]
    if baselines := model.fixed.baselines:
        pairs = (f"{shown(name)} = {shown(value)}" for name, value in baselines.items())
        lines.append(f"Categories are compared with {', '.join(pairs)}.")
    lines += [family.legend] if family.legend else []
    lines.append("sd is the posterior uncertainty; error is the numerical error of the mean.")
    sizes = {group.name: len(group.cells) for group in model.groups.values()}
    groups = ", ".join(f"{size:,} of {shown(name)}" for name, size in sizes.items())
    status = (
        f"{'NOT converged' if fitted.reasons else 'Converged'} to {fitted.tol:g} sd on "
        f"{counted(fitted.rows, 'row')}{f' (groups: {groups})' if groups else ''} in "
        f"{fitted.seconds:.2f} s, seed {fitted.seed}."
    )
    return [*lines, "Priors:", *_priors(fitted.priors), status]


def _priors(priors: dict[str, str]) -> list[str]:
    lines = []
    for prior, run in itertools.groupby(priors, priors.__getitem__):
        names = [_printable(name) for name in run]
        more = f" and {len(names) - _SHOWN_NAMES:,} more" if len(names) > _SHOWN_NAMES else ""
        lines.append(f"  {', '.join(names[:_SHOWN_NAMES])}{more} ~ {prior}")
    if len(lines) > _SHOWN_PRIORS:
        half = _SHOWN_PRIORS // 2
        lines[half:-half] = [f"  ... and {len(lines) - 2 * half:,} more, each scaled to its column"]
    return lines


def _rounded(mean: float, sd: float, lower: float, upper: float, error: float) -> list[str]:
    """A row of the table, down to the third digit of its sd."""
    last = math.floor(math.log10(sd)) - 2 if 0 < sd < math.inf else -4

    def text(value: float) -> str:
        if -8 <= last <= 6 or not value or not math.isfinite(value):
            return f"{value:.{min(max(-last, 0), 8)}f}"
        return f"{value:.{min(max(math.floor(math.log10(abs(value))) - last, 0), 15)}e}"

    return [*map(text, (mean, sd, lower, upper)), f"{error:.2g}"]


def _printable(name: str) -> str:
    return name if name.isprintable() else repr(name)[1:-1]
