"""``mlmc-torch predict``: a saved fit's predictions for the rows of a file."""

import argparse
import sys
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import pandas as pd

from mlmc_torch.cli.options import DataOptions
from mlmc_torch.cli.outputs import TABLE_ENDINGS, check_destination, write_delimited, write_whole
from mlmc_torch.cli.reading.columns import ColumnReader, Unusable
from mlmc_torch.cli.reading.tables import read_table
from mlmc_torch.formula.design.model import Model
from mlmc_torch.formula.messages import InputError, counted, shown
from mlmc_torch.formula.report.fitted import Fitted
from mlmc_torch.formula.report.prediction import predict
from mlmc_torch.formula.report.storage import load
from mlmc_torch.formula.spelling import find_name, find_names
from mlmc_torch.formula.table import Column, Table


def run(arguments: argparse.Namespace) -> int:
    """Write a row of predictions for each row of the file. Notes go to standard error."""
    if arguments.output:
        check_destination(
            "--output", arguments.output, TABLE_ENDINGS, arguments.file, arguments.model
        )
    fitted, notes = _load(arguments.model), list[str]()
    observation = arguments.kind == "observation"
    needs = fitted.model.needs(arguments.group_effects, observation)
    table, copied = _read(arguments, fitted, needs, notes)
    found = predict(fitted, table, arguments.interval, observation, arguments.group_effects)
    notes += _remarks(fitted.model, table, arguments.group_effects)
    for note in notes:
        print(f"Note: {note}", file=sys.stderr)
    if fitted.reasons:
        warnings.warn(f"this fit did not converge: {'; '.join(fitted.reasons)}", stacklevel=1)
    copied = copied.rename(columns=lambda name: f"{name} (2)" if name in found else name)
    found = pd.concat([copied, found], axis=1)
    if arguments.output:
        write_whole(arguments.output, partial(_save, found))
    else:
        write_delimited(found, sys.stdout)
    return 0


def _load(path: str) -> Fitted:
    try:
        return load(path)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error
    except ValueError as error:
        raise InputError(str(error)) from error


def _read(
    arguments: argparse.Namespace, fitted: Fitted, needs: dict[str, bool], notes: list[str]
) -> tuple[Table, pd.DataFrame]:
    """Return the columns that the model needs, under its names, and those to copy."""
    given, known = DataOptions.from_arguments(arguments), _known_labels(fitted.model)
    options = replace(
        given,
        target=next(iter(needs), ""),
        missing=(*given.missing, *fitted.missing),
        keep_case=True,
    )
    sources, copied = {}, []

    def choose(names: list[str]) -> list[str]:
        sources.update({name: find_name(name, names, str(arguments.file)) for name in needs})
        copied.extend(find_names(arguments.copy, names, "--copy"))
        return list(dict.fromkeys([*sources.values(), *copied])) or names[:1]

    raw = read_table(arguments.file, options, choose, notes)
    reader, columns = ColumnReader(raw, options, notes), {}
    for name, only_categories in needs.items():
        column = reader.read(sources[name], only_categories, known.get(name, ()))
        column = reader.read(sources[name], True) if isinstance(column, Unusable) else column
        assert isinstance(column, Column)
        columns[name] = column if given.keep_case else _respelled(column, known.get(name, ()))
    return Table(columns, raw.frame.index, raw.unit), raw.frame[copied]


def _known_labels(model: Model) -> dict[str, tuple[str, ...]]:
    """The categories of each column that the model takes as they stand."""
    variables = list(model.fixed.variables)
    for group in model.groups.values():
        variables += [*group.by, *group.coding.variables]
    return {
        name: variable.levels
        for variable in variables
        for name, only_categories in variable.expression.uses(as_categories=True)
        if variable.levels and only_categories
    }


def _respelled(column: Column, known: tuple[str, ...]) -> Column:
    """Categories in the letter case that the fit knows."""
    if not column.labels:
        return column
    exact, spellings = set(known), {label.casefold(): label for label in known}
    labels = (x if x in exact else spellings.get(x.casefold(), x) for x in column.labels)
    return replace(column, labels=tuple(labels))


def _remarks(model: Model, table: Table, with_groups: bool) -> list[str]:
    complete, notes = table.complete(), []
    if gaps := int((~complete).sum()):
        notes.append(
            f"No prediction for {counted(gaps, 'row')} with missing values ({table.gaps()})."
        )
    evaluator = model.evaluator(table.at(complete))
    groups = {x.name: x for x in model.groups.values() if with_groups and complete.any()}
    for name, group in groups.items():
        if unseen := int((group.codes(evaluator) >= len(group.cells)).sum()):
            notes.append(
                f"The fit has not seen the {shown(name)} of {counted(unseen, 'row')}, so its "
                "effect is drawn from the distribution of all groups."
            )
    return notes


def _save(table: pd.DataFrame, path: Path) -> None:
    if path.suffix.lower() == ".parquet":
        table.to_parquet(path, index=False)
    elif path.suffix.lower() == ".json":
        table.to_json(path, orient="records", double_precision=15, indent=2)
    else:
        write_delimited(table, path)
