"""A fitted regression as text, JSON, a spreadsheet or a plot."""

import json
import math
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mlmc_torch.cli.design import Request
from mlmc_torch.cli.outputs import write_delimited
from mlmc_torch.formula.report import display
from mlmc_torch.formula.report.fitted import Fitted
from mlmc_torch.plots import plot_coefficients
from mlmc_torch.regression.estimation.settings import Settings
from mlmc_torch.regression.terms.coefficients import COEFFICIENTS


@dataclass(frozen=True)
class Report:
    """A fit, with what was asked of it. ``interval`` is a probability."""

    request: Request
    fitted: Fitted
    settings: Settings
    interval: float

    def text(self) -> str:
        """The table, how to read it, and whether it can be trusted."""
        return display.body(self.fitted, self.interval)

    def json(self) -> str:
        """One object in strict JSON, where an unbounded error is null. A seed fixes all of it."""
        fitted, model, settings = self.fitted, self.fitted.model, self.settings
        rows, parameters = _records(fitted.summary(self.interval)), model.parameters()
        coefficients = {x.name: rows.pop(x.name) for x in parameters if x.block == COEFFICIENTS}
        noise = {
            x.name: rows.pop(x.name) for x in parameters if x.block == model.response.family.noise
        }
        effects: dict[str, Any] = {}
        if model.groups:
            for (factor, term, group), row in _records(fitted.group_effects(self.interval)).items():
                effects.setdefault(factor, {}).setdefault(term, {})[group] = row
        content = {
            "target": model.response.expression.text,
            "formula": model.formula,
            "family": self.request.family,
            "classes": model.response.classes,
            "rows": fitted.rows,
            "rows_dropped": self.request.rows_dropped,
            "coefficients": coefficients,
            **noise,
            "parameters": rows,
            "group_effects": effects,
            "baselines": model.fixed.baselines,
            "priors": fitted.priors,
            "interval": self.interval,
            "prior_scale": settings.prior_scale,
            "standardize": settings.standardize,
            "tol": settings.tol,
            "seed": settings.seed,
            "converged": not fitted.reasons,
            "reasons": fitted.reasons,
            "notes": fitted.notes,
        }
        return json.dumps(content, indent=2, allow_nan=False)

    def save_table(self, path: Path) -> None:
        """Write the table in the format that the path's ending names."""
        table = self.fitted.summary(self.interval).rename_axis("name").reset_index()
        if path.suffix.lower() == ".json":
            path.write_text(self.json() + "\n", encoding="utf-8")
        elif path.suffix.lower() == ".parquet":
            table.to_parquet(path, index=False)
        else:
            write_delimited(table, path)

    def save_plot(self, path: Path) -> None:
        """Draw the columns' effects on one scale, without the intercept and the noise."""
        import matplotlib

        matplotlib.use("agg")
        from matplotlib import pyplot

        model, table = self.fitted.model, self.fitted.summary(self.interval)
        title = model.response.title(self.request.family, 30)
        title += " (NOT converged)" if self.fitted.reasons else ""
        X, what = self.request.design.predictors.X, "All parameters"
        if slopes := [x for x in model.parameters() if x.block == COEFFICIENTS and x.place]:
            steps = [np.ptp(x) if len(np.unique(x)) == 2 else x.std() for x in X.T]
            table = table.loc[[x.name for x in slopes]].mul(
                [steps[x.place - 1] for x in slopes], axis=0
            )
            what = "Effect of a category or of one sd"
        title += f"\n{what}, with {100 * self.interval:g}% intervals"
        figure = plot_coefficients(table, title=title)
        with (
            warnings.catch_warnings(record=True) as caught,
            matplotlib.rc_context({"svg.fonttype": "none"}),
        ):
            warnings.simplefilter("always")
            figure.savefig(path, dpi=150)
        pyplot.close(figure)
        if path.suffix.lower() != ".svg" and any("Glyph" in str(w.message) for w in caught):
            warnings.warn(
                "no installed font has every character of the names, so the plot shows boxes. "
                "A .svg plot keeps them as text.",
                stacklevel=1,
            )


def _records(table: pd.DataFrame) -> dict[Any, dict[str, float | None]]:
    return {
        name: {str(key): x if math.isfinite(x) else None for key, x in zip(table, row, strict=True)}
        for name, row in zip(table.index, table.to_numpy().tolist(), strict=True)
    }
