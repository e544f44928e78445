"""Read the columns of a pandas or polars data frame."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from mlmc_torch.formula.messages import InputError, listed, shown
from mlmc_torch.formula.spelling import near_names
from mlmc_torch.formula.table import Column, Table, label_of, label_order


class Frame:
    """A user's table. Anything whose columns have ``to_pandas`` will do, as polars' and Arrow's."""

    def __init__(self, data: Any, argument: str) -> None:
        if isinstance(data, Mapping):
            data = pd.DataFrame(dict(data))
        elif not isinstance(data, pd.DataFrame) and hasattr(type(data), "collect"):
            data = data.collect()
        is_pandas = isinstance(data, pd.DataFrame)
        if not (is_pandas or (hasattr(data, "to_pandas") and hasattr(data, "columns"))):
            raise TypeError(
                f"{argument} must be a pandas or polars DataFrame, or a dict of columns, "
                f"got {type(data).__name__}"
            )
        self._data, self._argument = data, argument
        self._keys = list(
            data.columns if is_pandas else getattr(data, "column_names", data.columns)
        )
        self.names = [str(key) for key in self._keys]
        self.index = data.index if is_pandas else pd.RangeIndex(len(data))

    def read(self, wanted: Mapping[str, bool]) -> Table:
        """Return columns by name. Those that map to true are categories whatever they hold."""
        columns = {name: _column(name, self._series(name), only) for name, only in wanted.items()}
        return Table(columns, self.index)

    def _series(self, name: str) -> pd.Series:
        if name not in self.names:
            advice = near_names(name, self.names)
            raise InputError(f"{self._argument} has no column {shown(name)}. {advice}")
        if self.names.count(name) > 1:
            raise InputError(f"{self._argument} has more than one column called {shown(name)}.")
        stored = self._data[self._keys[self.names.index(name)]]
        if isinstance(stored, pd.Series):
            return stored
        series = stored.to_pandas()
        # Outside pandas, unordered categories are in no order that anybody chose.
        is_loose = isinstance(series.dtype, pd.CategoricalDtype) and not series.cat.ordered
        return series.astype(object) if is_loose else series


def _column(name: str, series: pd.Series, categorical: bool) -> Column:
    if isinstance(series.dtype, pd.CategoricalDtype):
        labels = [label_of(value) for value in series.cat.categories.to_numpy()]
        chosen = series.cat.ordered or labels != sorted(labels)
        column = _categories(name, series.cat.codes.to_numpy(), labels)
        return replace(column, ordered=chosen or series.cat.categories.dtype.kind in "iuf")
    if series.dtype.kind in "iuf" and not categorical:
        return Column(name, series.to_numpy(dtype=float, na_value=np.nan))
    try:
        codes, distinct = pd.factorize(series)
    except (TypeError, NotImplementedError) as error:
        raise InputError(f"column {shown(name)} holds neither numbers nor labels.") from error
    values = list(distinct.to_numpy() if distinct.dtype.kind == "f" else distinct)
    is_numeric = all(isinstance(x, Number) and not isinstance(x, bool | complex) for x in values)
    if is_numeric and not categorical:
        return Column(name, np.array([*values, np.nan], dtype=float)[codes])
    if not categorical and (
        others := [x for x in values if not isinstance(x, str | bool | np.bool_)]
    ):
        raise InputError(
            f"column {shown(name)} holds {type(others[0]).__name__} values "
            f"({listed(map(str, others), 2)}){' among text' * (len(others) < len(values))}. Turn "
            "them all into numbers, or put the column in C() to use its values as categories."
        )
    labels = [label_of(value) for value in values]
    keys: list[Any] = values if is_numeric else [(label_order(x), x) for x in labels]
    order = sorted(range(len(labels)), key=keys.__getitem__)
    ranks = np.r_[np.argsort(order), -1].astype(int)
    column = _categories(name, ranks[codes], [labels[i] for i in order])
    return replace(column, ordered=is_numeric or series.dtype.kind == "b")


def _categories(name: str, codes: np.ndarray, labels: list[str]) -> Column:
    """Values that print alike, such as 1 and '1', are one category."""
    places = {label: place for place, label in enumerate(dict.fromkeys(labels))}
    return Column(name, np.array([*map(places.get, labels), np.nan])[codes], tuple(places))
