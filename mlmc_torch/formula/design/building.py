"""From a formula and a table to a regression that is ready to fit."""

from dataclasses import dataclass

import numpy as np

from mlmc_torch.formula.design.coding import Coding, GroupCoding, Naming, unused
from mlmc_torch.formula.design.model import Model, Predictors
from mlmc_torch.formula.design.redundancy import dependent_columns, separating_columns
from mlmc_torch.formula.design.response import Response, require
from mlmc_torch.formula.design.suspects import code_note, twin_note
from mlmc_torch.formula.language.expressions import Evaluator
from mlmc_torch.formula.language.terms import Formula
from mlmc_torch.formula.limits import check_cells, check_width
from mlmc_torch.formula.messages import InputError, counted, listed, shown
from mlmc_torch.formula.table import Table
from mlmc_torch.regression.matrices import as_tensor

_MAX_GROUP_WIDTH = 50


@dataclass(frozen=True)
class Design:
    """A model, its complete rows, what it makes of them, and the notes for the user."""

    model: Model
    table: Table
    predictors: Predictors
    notes: tuple[str, ...]


def build_design(
    formula: Formula, table: Table, family: str | None, naming: Naming, notes: list[str]
) -> Design:
    """Learn a formula from complete rows. Any fault raises `InputError`."""
    table = _rows_that_count(formula, table, notes)
    evaluator = Evaluator(table, {})
    response = Response.learn(formula, evaluator, family)
    has_constant = () in formula.terms or not response.family.has_intercept
    terms = [()] * has_constant + [term for term in formula.terms if term]
    fixed = Coding.learn(terms, evaluator, naming)
    check_width(fixed.widths, 1 if response.family.support.is_ordered else len(response.classes))
    fixed = fixed.without(range(has_constant))
    check_cells(fixed.widths, len(table))
    groups = _groups(formula, response, evaluator, naming, notes)
    offset = sum(evaluator.numbers(each, "an offset") for each in formula.offsets)
    y = response.values(evaluator)
    if response.family.noise:
        y = response.family.working(as_tensor(y)).numpy() - offset
    X = fixed.matrix(evaluator)
    if omitted := _redundant_columns(fixed, X, response, y, has_constant, notes):
        fixed, X = fixed.without(omitted), _drop_columns(X, omitted)
    if not (has_constant or fixed.columns or groups):
        raise InputError("the formula leaves no term to predict the target from.")
    if formula.weights:
        # So that the model has the state of any function in them.
        evaluator(formula.weights)
    notes += _suspects(formula, fixed, table)
    intercept = naming.intercept if has_constant and response.family.has_intercept else None
    model = Model(
        formula.text,
        response,
        intercept,
        fixed,
        groups,
        formula.offsets,
        formula.weights,
        evaluator.states,
    )
    return Design(model, table, model.predictors(table, X=X), tuple(notes))


def _rows_that_count(formula: Formula, table: Table, notes: list[str]) -> Table:
    for expression, noun in ((formula.weights, "weights"), (formula.trials, "trials")):
        if expression is None:
            continue
        evaluator = Evaluator(table, {})
        values = evaluator.numbers(expression, f"a column of {noun}")
        require(values >= 0, f"{noun} must not be negative", expression, evaluator)
        if not values.any():
            raise InputError(f"the {noun}, {shown(expression.text)}, are 0 in every usable row.")
        if empty := int((values == 0).sum()):
            notes.append(f"Skipped {counted(empty, 'row')} in which {shown(expression.text)} is 0.")
            table = table.at(values > 0)
    return table


def _groups(
    formula: Formula, response: Response, evaluator: Evaluator, naming: Naming, notes: list[str]
) -> dict[str, GroupCoding]:
    groups: dict[str, GroupCoding] = {}
    for term in formula.groups:
        coding = Coding.learn(term.terms, evaluator, naming)
        group = GroupCoding.learn(term.by, coding, term.correlated, evaluator)
        name, count = shown(group.name), len(group.cells)
        if not 0 < len(coding.columns) <= _MAX_GROUP_WIDTH:
            raise InputError(
                f"each group of {name} would have {len(coding.columns):,} effects, and there must "
                f"be 1 to {_MAX_GROUP_WIDTH}. For categories within groups, write (1 | g/category)."
            )
        if count == len(evaluator.table) and response.family.noise and () in term.terms:
            raise InputError(
                f"{name} has one row in every group, so in the {response.family.name} family "
                "its effects cannot be separated from the noise. Leave that term out."
            )
        if count == 1:
            notes.append(f"{name} has only one group, so its sd comes from the prior.")
        groups[unused(group.name, groups)] = group
    return groups


def _suspects(formula: Formula, fixed: Coding, table: Table) -> list[str]:
    slopes = [x.expression for x in fixed.used.values() if x.expression.kind == "column"]
    grouping = {name for group in formula.groups for x in group.by for name, _ in x.uses()}
    notes = [code_note(table.columns[each.head]) for each in slopes if each.head not in grouping]
    return list(filter(None, [*notes, *map(twin_note, table.columns.values())]))


def _drop_columns(X: np.ndarray, omitted: set[int]) -> np.ndarray:
    """Move the other columns to the front in place, since X may take gigabytes."""
    kept = [place for place in range(X.shape[1]) if place not in omitted]
    for target, source in enumerate(kept):
        X[:, target] = X[:, source]
    return X[:, : len(kept)]


def _redundant_columns(
    coding: Coding,
    X: np.ndarray,
    response: Response,
    y: np.ndarray,
    has_constant: bool,
    notes: list[str],
) -> set[int]:
    """Return the constant and the collinear columns of X, and add notes on what was found."""
    names = coding.names
    if not np.isfinite([low := X.min(axis=0), high := X.max(axis=0)]).all():
        name = names[int(np.isfinite(high - low).argmin())]
        raise InputError(f"the product {shown(name)} overflows float64. Rescale its columns.")
    constant = np.flatnonzero((low == high) & (has_constant | (low == 0))).tolist()
    single = [x.expression.text for x in coding.variables if x.levels and len(x.levels) == 1]
    if same := [*single * has_constant, *(names[place] for place in constant)]:
        notes.append(f"Left out {listed(same)}: the same value in every usable row.")
    rows, width = len(X), len(names) - len(constant) + has_constant
    if rows <= width:
        notes.append(
            f"With {counted(rows, 'row')} for {width:,} coefficients, the prior decides much "
            "of the answer."
        )
        return set(constant)
    dependent = dependent_columns(X, y, has_constant)
    sources = dependent.pop(len(names), None)
    if sources is not None and response.family.noise:
        raise InputError(
            f"the target {shown(response.expression.text)} is an exact linear function of "
            f"{listed(names[i] for i in sources) or 'the offset'}, so there is no noise to model. "
            "Leave out a column that is computed from it."
        )
    collinear = {place: own for place, own in dependent.items() if place not in constant}
    notes.extend(_collinearity_notes(collinear, names))
    omitted = {*constant, *dependent}
    separating = separating_columns(X, y) if response.family.support.classes == 2 else []
    if separating := [
        place for place in separating if place not in omitted and low[place] < high[place]
    ]:
        notes.append(
            f"The classes are wholly or partly separated by {listed(names[i] for i in separating)}"
            ", so only the prior limits the size of the effect."
        )
    return omitted


def _collinearity_notes(dependent: dict[int, list[int]], names: tuple[str, ...]) -> list[str]:
    explained = list(dependent)[:3]
    notes = [
        f"Left out {shown(names[column])}, which is collinear with "
        f"{listed((names[i] for i in dependent[column]), 4)}."
        for column in explained
    ]
    if others := [names[column] for column in dependent if column not in explained]:
        notes.append(f"Also left out as collinear with earlier columns: {listed(others)}.")
    return notes
