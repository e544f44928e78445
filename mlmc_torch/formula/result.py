"""What `fit` returns."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mlmc_torch.bayes.draws import import_arviz
from mlmc_torch.formula.frames import Frame
from mlmc_torch.formula.messages import InputError, shown
from mlmc_torch.formula.report import arviz_export, checks, display, prediction, storage
from mlmc_torch.formula.report.fitted import Fitted
from mlmc_torch.formula.table import Table
from mlmc_torch.plots import plot_histograms
from mlmc_torch.runtime.arguments import flag, integer, one_of, probability
from mlmc_torch.runtime.persistence.archive import FilePath

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Fit:
    """A fitted formula. Get one from `fit` or `Fit.load`, and print it for a report.

    Attributes:
        formula: As it was given.
        family: The response's family.
        classes: The labels of a Bernoulli, ordinal or categorical response, the baseline first.
        rows: How many rows were fitted.
        converged: Whether the tolerance was met.
        reasons: Why the fit did not converge, if it did not.
        notes: What was dropped or assumed, and what the data contradict.
        priors: The prior of each row of the summary, as text.
        seed: The seed that repeats the fit.
        seconds: Its wall time.
    """

    def __init__(self, fitted: Fitted, /) -> None:
        self._fitted, response = fitted, fitted.model.response
        self.formula = fitted.model.formula
        self.family = response.family.name
        self.classes = response.classes
        self.converged, self.reasons, self.notes = not fitted.reasons, fitted.reasons, fitted.notes
        self.rows, self.priors = fitted.rows, dict(fitted.priors)
        self.seed, self.seconds = fitted.seed, fitted.seconds

    def summary(self, interval: float = 0.95) -> pd.DataFrame:
        """Return a row for each parameter but the group effects.

        The columns are the posterior ``mean`` and ``sd``, the ``lower`` and ``upper`` ends of the
        central credible interval, and the ``error`` of the mean, bias included. The error does not
        cover the interval's ends, which come from the draws.
        """
        return self._fitted.summary(interval)

    def group_effects(self, interval: float = 0.95) -> pd.DataFrame:
        """Return the columns of `summary` for each group's effects, by factor, term and group."""
        return self._fitted.group_effects(interval)

    def predict(
        self,
        new: Any = None,
        interval: float = 0.95,
        *,
        kind: str = "mean",
        group_effects: bool = True,
    ) -> pd.DataFrame:
        """Return the ``mean`` of the response in each row, with ``lower`` and ``upper``.

        In the Bernoulli and binomial families the mean is a probability. An ordinal or categorical
        model adds the most likely ``class``, and a mean and an interval for each class's
        probability. In an ordinal model, ``mean``, ``lower`` and ``upper`` treat the class as a
        number. In a categorical one, they are for the probability of the most likely class.

        Args:
            new: A table; by default the fitted rows. The effects of a group that the fit has not
                seen are drawn from the distribution of all groups. A row with a missing value gets
                NaN.
            interval: The probability of the interval.
            kind: Whether the interval is for the ``"mean"``, or for a new ``"observation"``.
            group_effects: If false, they are taken as 0, and ``new`` needs no groups.
        """
        observation = one_of("kind", kind, ("mean", "observation")) == "observation"
        table = self._table(new, flag("group_effects", group_effects), observation)
        interval = probability("interval", interval)
        return prediction.predict(self._fitted, table, interval, observation, group_effects)

    def predictive_draws(
        self,
        new: Any = None,
        draws: int | None = None,
        *,
        group_effects: bool = True,
        seed: int | None = None,
    ) -> np.ndarray:
        """Return simulated responses, ``(draws, rows)``, jointly over the rows.

        Classes are given as positions in ``classes``, and a binomial as successes. By default
        there is one for each posterior draw, and the seed is the fit's. See also `predict`.
        """
        table = self._table(new, flag("group_effects", group_effects), True)
        chosen = prediction.spread_draws(self._fitted, self._count(draws))
        return prediction.simulate(self._fitted, table, chosen, self._seed(seed), group_effects)

    def loo(self) -> Any:
        """Return ArviZ's pointwise leave-one-out scores, by Pareto-smoothed importance sampling.

        Memory grows with the rows, and not with rows × draws. A weighted row is left out whole.
        """
        return arviz_export.leave_one_out(self._fitted)

    @staticmethod
    def compare(fits: Mapping[str, "Fit"]) -> pd.DataFrame:
        """Rank fits of the same rows, by name, on their `loo` scores. The table is ArviZ's."""
        if not isinstance(fits, Mapping) or not all(isinstance(x, Fit) for x in fits.values()):
            raise TypeError('fits must be a dict of fits by name, such as {"small": a, "large": b}')
        if len(fits) < 2:
            raise ValueError(f"a comparison needs at least two fits, got {len(fits)}")
        (first, outcome), *others = ((name, fit._outcome()) for name, fit in fits.items())
        for name, other in others:
            if not np.array_equal(outcome, other):
                raise InputError(
                    f"{shown(str(first))} and {shown(str(name))} have different responses or "
                    f"weights, in {len(outcome):,} and {len(other):,} rows, so their scores "
                    "cannot be compared. Drop the same missing rows, and transform the response "
                    "in the same way."
                )
        return import_arviz().compare({name: fit.loo() for name, fit in fits.items()})

    def plot_predictive(
        self, replicates: int = 200, *, seed: int | None = None, ax: "Axes | None" = None
    ) -> "Figure":
        """Draw the response's histogram over those of tables simulated from the fit."""
        found = checks.histograms(self._fitted, integer("replicates", replicates), self._seed(seed))
        name = self._fitted.model.response.expression.text
        return plot_histograms(*found, name, self.classes, ax)

    def to_arviz(self, draws: int | None = None, *, seed: int | None = None) -> Any:
        """Return an ``InferenceData`` under ArviZ 0.x, and a ``DataTree`` under 1.x.

        Besides the posterior it has the observed data, the log likelihood and the posterior
        predictive. Those two hold rows × draws numbers, so lower ``draws`` for a large table.
        """
        count = min(self._count(draws), self._fitted.draws)
        return arviz_export.exported(self._fitted, count, self._seed(seed))

    def save(self, path: FilePath, *, data: bool = True) -> None:
        """Write a file that `Fit.load` reads in this and every later release.

        It holds the columns that were fitted, for the checks, unless ``data`` is false.
        """
        storage.save(
            self._fitted if flag("data", data) else replace(self._fitted, table=None), path
        )

    @classmethod
    def load(cls, path: FilePath) -> "Fit":
        """Read what `save` wrote. No code in the file is ever run."""
        return cls(storage.load(path))

    def __repr__(self) -> str:
        return display.as_text(self._fitted)

    def _repr_html_(self) -> str:
        return display.as_html(self._fitted)

    def _table(self, new: Any, groups: bool, trials: bool) -> Table:
        if new is None:
            return self._fitted.own_rows()
        return Frame(new, "new").read(self._fitted.model.needs(groups, trials))

    def _count(self, draws: int | None) -> int:
        return self._fitted.draws if draws is None else integer("draws", draws)

    def _seed(self, seed: int | None) -> int:
        return self.seed if seed is None else integer("seed", seed, minimum=0)

    def _outcome(self) -> np.ndarray:
        """(rows, 2): the response, with classes numbered as they first occur, and the weights."""
        y, _, weights = self._fitted.model.observed(self._fitted.own_rows())
        if self.classes:
            numbers = pd.to_numeric(np.array(self.classes, object), errors="coerce")
            y = pd.factorize(y)[0] if np.isnan(numbers).any() else numbers[y.astype(int)]
        return np.column_stack([y, weights])
