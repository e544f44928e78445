"""From a file and the user's options to the matrix and target of a regression."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from mlmc_torch.cli.messages import InputError, counted, listed, shown
from mlmc_torch.cli.options import MAX_COEFFICIENTS, DataOptions
from mlmc_torch.cli.reading.columns import Column, ColumnReader, Unusable
from mlmc_torch.cli.reading.kinds import disguise
from mlmc_torch.cli.reading.spelling import find_name, find_names
from mlmc_torch.cli.reading.tables import read_table
from mlmc_torch.cli.redundancy import dependent_columns, separating_columns
from mlmc_torch.cli.targets import Target, code_target

MAX_CELLS = 500_000_000
RESERVED_NAMES = ("intercept", "sigma")
"""Kept for the model's own parameters: a feature of this name is renamed 'sigma (2)'."""


@dataclass(frozen=True)
class Design:
    """A regression ready to fit.

    Attributes:
        X: (rows, d) finite float64 in the file's units, with no intercept and no constant column.
            A categorical column has a 0/1 indicator for each category but its baseline.
        columns: The d distinct names; an indicator is called 'column_category'.
        target: The values to predict, the family and the classes.
        baselines: For each categorical column, the category the others are compared with.
        rows_dropped: How many rows were left out for a missing value.
        notes: Sentences on all that was skipped, dropped or assumed. Show every one to the user.
    """

    X: np.ndarray
    columns: tuple[str, ...]
    target: Target
    baselines: dict[str, str]
    rows_dropped: int
    notes: tuple[str, ...]


@dataclass
class _Selection:
    """The columns that the options ask for, under the names the file gives them."""

    options: DataOptions
    target: str = ""
    features: list[str] = field(default_factory=list)
    categorical: list[str] = field(default_factory=list)

    def choose(self, names: list[str]) -> list[str]:
        self.target = find_name(self.options.target, names, "--target")
        self.categorical = find_names(self.options.categorical, names, "--categorical")
        asked = find_names(self.options.features, names, "--features")
        if self.target in asked:
            raise InputError(f"--features: {shown(self.target)} is the target. Take it out.")
        excluded = {self.target, *find_names(self.options.drop, names, "--drop")}
        wanted = dict.fromkeys([*asked, *self.categorical] if asked else names)
        self.features = [name for name in wanted if name not in excluded]
        if len(self.features) >= MAX_COEFFICIENTS:
            raise InputError(
                f"there are {len(self.features):,} feature columns, and the limit is "
                f"{MAX_COEFFICIENTS:,} coefficients. Choose columns with --features."
            )
        return [self.target, *self.features]


def load_design(path: str | Path, options: DataOptions) -> Design:
    """Read a CSV, TSV or Parquet file and code it. Any fault in it raises `InputError`."""
    notes: list[str] = []
    selection = _Selection(options)
    table = read_table(path, options, selection.choose, notes)
    reader = ColumnReader(table, options, notes)
    outcome = _read_target(reader, selection)
    features = _read_features(reader, selection, notes)
    complete = _complete_rows([outcome, *features], reader, notes)
    rows_dropped = int((~complete).sum())
    if complete[-1] and _ends_in_totals([outcome, *features]):
        complete[-1] = False
        notes.append(f"Skipped {table.place(-1)}, which is the sum of the rows above it.")
    target = code_target(outcome.at(complete), options)
    features = _varying([feature.at(complete) for feature in features], notes)
    if not features:
        raise InputError(" ".join(["no column is left to predict the target from.", *notes]))
    _check_size(features, target)
    X, names = _without_redundancy(*_matrix(features), target, notes)
    baselines = {feature.name: feature.labels[0] for feature in features if feature.labels}
    return Design(X, tuple(names), target, baselines, rows_dropped, tuple(notes))


def _read_target(reader: ColumnReader, selection: _Selection) -> Column:
    column = reader.read(selection.target, selection.target in selection.categorical)
    if isinstance(column, Unusable):
        raise InputError(
            f"the target {shown(column.name)} {column.reason}. Choose another, or use "
            f"--categorical {shown(column.name)} if its values are classes."
        )
    return column


def _read_features(reader: ColumnReader, selection: _Selection, notes: list[str]) -> list[Column]:
    features = []
    named, limit = bool(selection.options.features), selection.options.max_categories
    for name in selection.features:
        column, quoted = reader.read(name, name in selection.categorical), shown(name)
        if isinstance(column, Unusable):
            advice = f"To use its values as categories, add --categorical {quoted}."
            if named:
                raise InputError(f"column {quoted} {column.reason}. {advice}")
            notes.append(f"Left out {quoted}, which {column.reason}. {advice}")
        elif np.isnan(column.values).all():
            # A delimiter at the end of each line makes an empty column that nobody meant.
            if not name.removeprefix("column").isdecimal():
                notes.append(f"Left out {quoted}, which has no values.")
        elif not (named or column.labels) and (kind := disguise(name, column.values)):
            notes.append(
                f"Left out {quoted}, which looks like {kind}. To use it, name it in "
                "--features or --categorical."
            )
        elif column.labels and len(column.labels) > limit:
            raise InputError(
                f"column {quoted} has {len(column.labels):,} categories "
                f"({listed(column.labels, 3)}), and the limit is {limit:,}. Use --drop {quoted}, "
                "or raise --max-categories."
            )
        else:
            features.append(column)
    # Here too, so that the gaps in a useless column cost no rows.
    return _varying(features, notes)


def _varying(features: list[Column], notes: list[str]) -> list[Column]:
    constant = [each.name for each in features if np.nanmin(each.values) == np.nanmax(each.values)]
    if constant:
        notes.append(f"Left out {listed(constant)}: the same value in every usable row.")
    return [feature for feature in features if feature.name not in constant]


def _complete_rows(columns: list[Column], reader: ColumnReader, notes: list[str]) -> np.ndarray:
    """(rows,) true where no column is missing."""
    gaps = {column.name: np.isnan(column.values) for column in columns}
    incomplete = np.logical_or.reduce(list(gaps.values()))
    if not incomplete.any():
        return ~incomplete
    counts = {name: int(gap.sum()) for name, gap in gaps.items() if gap.any()}
    worst = sorted(counts, key=counts.__getitem__, reverse=True)
    where = ", ".join(f"{counts[name]:,} in {shown(name)}" for name in worst[:5])
    where += ", ..." if len(worst) > 5 else ""
    if incomplete.all():
        raise InputError(
            f"every row has a missing value ({where}). Fill them in, or leave out the emptiest "
            "columns with --drop."
        )
    notes.append(
        f"Dropped {incomplete.sum():,} of {counted(len(incomplete), 'row')} for missing values "
        f"({where}; first: {reader.table.place(int(incomplete.argmax()))})."
    )
    return ~incomplete


def _ends_in_totals(columns: list[Column]) -> bool:
    """Whether the last row is an unlabelled sum, which would pass for a huge observation."""
    return len(columns) > 1 and all(
        column.labels is None
        and np.count_nonzero(np.nan_to_num(column.values[:-1])) > 2
        and np.isclose(np.nansum(column.values[:-1]), column.values[-1], rtol=1e-4, atol=0)
        for column in columns
    )


def _width(feature: Column) -> int:
    return len(feature.labels) - 1 if feature.labels else 1


def _check_size(features: list[Column], target: Target) -> None:
    rows, width = len(target.values), sum(map(_width, features))
    coefficients = (width + 1) * (len(target.classes) if target.family == "multinomial" else 1)
    widest = sorted(features, key=_width, reverse=True)[:3]
    advice = f"Use --features or --drop; the widest columns are {listed(f.name for f in widest)}."
    if coefficients > MAX_COEFFICIENTS:
        raise InputError(
            f"the model would have {coefficients:,} coefficients, and the limit is "
            f"{MAX_COEFFICIENTS:,}. {advice}"
        )
    if rows * width > MAX_CELLS:
        raise InputError(
            f"the design would have {rows:,} rows by {width:,} columns, and the limit is "
            f"{MAX_CELLS:,} cells. {advice}"
        )


def _matrix(features: list[Column]) -> tuple[np.ndarray, list[str]]:
    X = np.empty((len(features[0].values), sum(map(_width, features))), order="F")
    names: list[str] = []
    for feature in features:
        if feature.labels is None:
            X[:, len(names)] = feature.values
            names.append(_unused(feature.name, names))
            continue
        for code, label in enumerate(feature.labels[1:], start=1):
            X[:, len(names)] = feature.values == code
            names.append(_unused(f"{feature.name}_{label}", names))
    return X, names


def _unused(name: str, names: list[str]) -> str:
    candidate, number = name, 1
    while candidate in names or candidate in RESERVED_NAMES:
        number += 1
        candidate = f"{name} ({number})"
    return candidate


def _without_redundancy(
    X: np.ndarray, names: list[str], target: Target, notes: list[str]
) -> tuple[np.ndarray, list[str]]:
    rows, width = X.shape
    if rows <= width + 1:
        notes.append(
            f"With {counted(rows, 'row')} for {width + 1:,} coefficients, the prior decides much "
            "of the answer."
        )
        return X, names
    dependent = dependent_columns(X, target.values)
    sources = dependent.pop(width, None)
    if sources is not None and target.family == "linear":
        raise InputError(
            f"the target {shown(target.name)} is an exact linear function of "
            f"{listed(names[i] for i in sources)}, so there is no noise to model. Leave out a "
            "column that is computed from it with --drop."
        )
    notes.extend(_collinearity_notes(dependent, names))
    if dependent:
        X = np.delete(X, list(dependent), axis=1)
        names = [name for position, name in enumerate(names) if position not in dependent]
    if target.family == "logistic" and (separating := separating_columns(X, target.values)):
        notes.append(
            f"The classes are wholly or partly separated by {listed(names[i] for i in separating)}"
            ", so only the prior limits the size of the effect."
        )
    return X, names


def _collinearity_notes(dependent: dict[int, list[int]], names: list[str]) -> list[str]:
    explained = list(dependent)[:3]
    notes = [
        f"Left out {shown(names[column])}, which is collinear with "
        f"{listed((names[i] for i in dependent[column]), 4)}."
        for column in explained
    ]
    if others := [names[column] for column in dependent if column not in explained]:
        notes.append(f"Also left out as collinear with earlier columns: {listed(others)}.")
    return notes
