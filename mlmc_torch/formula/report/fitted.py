"""All that is kept of a fit."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mlmc_torch.formula.design.model import Model, Row
from mlmc_torch.formula.messages import InputError
from mlmc_torch.formula.table import Table
from mlmc_torch.regression.estimation.marginals import Marginals


@dataclass(frozen=True, eq=False, kw_only=True)
class Fitted:
    """What stands behind a `Fit`, which describes the fields that they share.

    Attributes:
        blocks: The parameters in raw units, named and shaped as in `Standardised`. The
            coefficients have a place for the intercept even if there is none.
        table: The rows that were fitted, unless they were left out of a file.
        missing: The values that the command was told to read as missing.
        dispersion: The variance of counts over the model's, if it is clearly not 1.
    """

    model: Model
    blocks: dict[str, Marginals]
    table: Table | None
    rows: int
    priors: dict[str, str]
    notes: tuple[str, ...]
    reasons: tuple[str, ...]
    tol: float
    seed: int
    seconds: float
    missing: tuple[str, ...] = ()
    dispersion: float | None = None

    @property
    def draws(self) -> int:
        """How many draws there are."""
        return len(self.blocks["coefficients"].draws)

    def draws_of(self, row: Row) -> np.ndarray:
        """(draws,)."""
        draws = self.blocks[row.block.name].draws
        return draws.reshape(len(draws), -1, draws.shape[-1])[:, row.output, row.place]

    def own_rows(self) -> Table:
        """The rows that were fitted."""
        if self.table is None:
            raise InputError(
                "this needs the rows that were fitted, but the fit was saved without them "
                "(data=False)."
            )
        return self.table

    def summary(self, interval: float) -> pd.DataFrame:
        """A row for each of the model's parameters."""
        parameters = self.model.parameters()
        tables = {
            name: self.blocks[name].table(range(self.blocks[name].mean.size), interval)
            for name in dict.fromkeys(each.block.name for each in parameters)
        }
        places = [
            (
                each.block.name,
                each.output * self.blocks[each.block.name].mean.shape[-1] + each.place,
            )
            for each in parameters
        ]
        return pd.concat(tables).loc[places].set_axis([each.name for each in parameters])

    def group_effects(self, interval: float) -> pd.DataFrame:
        """A row for each factor, term and group."""
        tables = []
        for key, group in self.model.groups.items():
            terms = self.effect_names(key)
            index = pd.MultiIndex.from_product(
                [[group.name], terms, group.labels], names=["factor", "term", "group"]
            )
            effects = self.blocks[self.model.effects[key].effects.name].map(
                lambda values: values.swapaxes(-1, -2)
            )
            tables.append(effects.table(range(len(index)), interval).set_axis(index))
        if not tables:
            raise InputError(
                f"the formula {self.model.formula!r} has no group term such as (1 | g)."
            )
        return pd.concat(tables)

    def effect_names(self, key: str) -> list[str]:
        """The names of a group's effects, output by output."""
        names = self.model.groups[key].coding.names
        return [name + suffix for suffix in self.model.response.outputs for name in names]
