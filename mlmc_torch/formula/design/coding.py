"""How terms become columns of numbers, and rows fall into groups, as plain data."""

import itertools
import math
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from mlmc_torch.formula.language.expressions import Evaluator, Expression
from mlmc_torch.formula.language.functions import Categories, Contrast
from mlmc_torch.formula.language.terms import Term
from mlmc_torch.formula.limits import check_width
from mlmc_torch.formula.messages import InputError, listed, shown
from mlmc_torch.formula.table import Column


class Naming(NamedTuple):
    """What the intercept is called, and the pattern for a variable and one of its parts."""

    intercept: str = "Intercept"
    pattern: str = "{}[{}]"


@dataclass(frozen=True)
class Variable:
    """An expression that gives categories with these ``levels``, or else ``width`` numbers."""

    expression: Expression
    levels: tuple[str, ...] | None = None
    omitted: int = 0
    sums_to_zero: bool = False
    width: int = 1

    @classmethod
    def learn(
        cls, expression: Expression, evaluator: Evaluator, grouping: bool = False
    ) -> "Variable":
        """See what the expression gives. A ``grouping`` variable is categories in any case."""
        value = evaluator(expression)
        if isinstance(value, Column) and (grouping or value.labels is not None):
            value = Categories(value.as_categories(), Contrast())
        if isinstance(value, Categories):
            return cls._of_categories(expression, value)
        if grouping or not isinstance(value, Column | np.ndarray):
            role = "groups" if grouping else "a term"
            raise InputError(
                f"{shown(expression.text)} gives no column that can be used as {role}."
            )
        return cls(expression, width=1 if isinstance(value, Column) else value.shape[1])

    @classmethod
    def _of_categories(cls, expression: Expression, value: Categories) -> "Variable":
        contrast, levels = value.contrast, value.column.at(np.s_[:]).labels or ()
        if contrast.order:
            if unlisted := [level for level in levels if level not in contrast.order]:
                raise InputError(f"{expression.text}: the levels lack {listed(unlisted)}.")
            levels = tuple(level for level in contrast.order if level in levels)
        omitted = levels[-contrast.sums_to_zero] if contrast.omitted is None else contrast.omitted
        if omitted not in levels:
            raise InputError(
                f"{expression.text}: no row has {shown(omitted)}. The categories are "
                f"{listed(levels)}."
            )
        return cls(expression, levels, levels.index(omitted), contrast.sums_to_zero)

    def categories(self, evaluator: Evaluator) -> Column:
        """The values of a categorical variable, under the table's own labels."""
        value = evaluator(self.expression)
        column = value.column if isinstance(value, Categories) else value
        assert isinstance(column, Column)
        return column.as_categories()

    def values(self, evaluator: Evaluator) -> np.ndarray:
        """(rows,) positions in ``levels``, or (rows, width) numbers."""
        if self.levels is None:
            value = evaluator(self.expression)
            if isinstance(value, np.ndarray):
                return value
            return evaluator.as_numbers(self.expression, value, "the model")[:, None]
        column = self.categories(evaluator)
        positions = column.positions(self.levels)
        if (unseen := positions < 0).any():
            row, count = int(unseen.argmax()), len(np.unique(column.values[unseen]))
            raise InputError(
                f"{shown(self.expression.text)} is {column.cell(row)} in "
                f"{evaluator.table.place(row)}, a category that the fit has not "
                f"seen{f' (one of {count:,})' if count > 1 else ''}. The fitted categories are "
                f"{listed(self.levels)}."
            )
        return positions


class Coded(NamedTuple):
    """A column of the design: a product of ``parts``.

    Each part is a variable's number, one of its levels or columns, and the level whose indicator
    is subtracted, or -1.
    """

    name: str
    term: str
    parts: tuple[tuple[int, int, int], ...]


@dataclass(frozen=True)
class Coding:
    """The columns that some terms give. An intercept is a column with no parts."""

    variables: tuple[Variable, ...]
    columns: tuple[Coded, ...]

    @classmethod
    def learn(cls, terms: Sequence[Term], evaluator: Evaluator, naming: Naming) -> "Coding":
        """Code the terms as R does: a category loses a level if earlier terms span the rest."""
        expressions = list(dict.fromkeys(x for term in terms for x in term))
        variables = {x: Variable.learn(x, evaluator) for x in expressions}
        numbers = {x: number for number, x in enumerate(expressions)}
        numeric = {x for x in expressions if variables[x].levels is None}
        choices: dict[Term, list[list[tuple[str, tuple[int, int, int]]]]] = {}
        for term in terms:
            reduced = {
                x for x in set(term) - numeric if _is_spanned({*term} - {x}, [*choices], numeric)
            }
            choices[term] = [_parts(numbers[x], variables[x], x in reduced, naming) for x in term]
        check_width({_text(term): math.prod(map(len, own)) for term, own in choices.items()})
        columns, taken = [], {naming.intercept, "sigma"}
        for term, own in choices.items():
            for product in itertools.product(*own):
                name = unused(":".join(x[0] for x in product), taken) if term else naming.intercept
                columns.append(Coded(name, _text(term) or name, tuple(x[1] for x in product)))
                taken.add(name)
        return cls(tuple(variables.values()), tuple(columns))

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each column."""
        return tuple(column.name for column in self.columns)

    @property
    def widths(self) -> dict[str, int]:
        """The number of columns of each term. The intercept's name is blank."""
        return Counter(column.term if column.parts else "" for column in self.columns)

    @property
    def used(self) -> dict[int, Variable]:
        """The variables that some column needs, by number."""
        numbers = {part[0] for column in self.columns for part in column.parts}
        return {number: self.variables[number] for number in sorted(numbers)}

    @property
    def baselines(self) -> dict[str, str]:
        """For each variable with a category that has no column, that category."""
        present = {part[:2] for column in self.columns for part in column.parts}
        return {
            variable.expression.text: variable.levels[variable.omitted]
            for number, variable in self.used.items()
            if variable.levels and not variable.sums_to_zero
            if (number, variable.omitted) not in present
        }

    def without(self, places: Collection[int]) -> "Coding":
        """The coding with some columns left out."""
        return replace(
            self, columns=tuple(x for i, x in enumerate(self.columns) if i not in places)
        )

    def matrix(self, evaluator: Evaluator) -> np.ndarray:
        """(rows, columns) float64."""
        values = {number: variable.values(evaluator) for number, variable in self.used.items()}
        X = np.ones((len(evaluator.table), len(self.columns)), order="F")
        for product, column in zip(X.T, self.columns, strict=True):
            for number, place, subtracted in column.parts:
                own = values[number]
                product *= (
                    own[:, place] if own.ndim == 2 else 1 * (own == place) - (own == subtracted)
                )
        return X


@dataclass(frozen=True)
class GroupCoding:
    """A group term. Each of ``cells`` is a group, as its level in each of the variables ``by``."""

    by: tuple[Variable, ...]
    cells: tuple[tuple[int, ...], ...]
    coding: Coding
    correlated: bool

    @classmethod
    def learn(
        cls, by: Term, coding: Coding, correlated: bool, evaluator: Evaluator
    ) -> "GroupCoding":
        """Find the groups that the rows have."""
        variables = tuple(Variable.learn(x, evaluator, grouping=True) for x in by)
        cells = pd.MultiIndex.from_arrays([x.values(evaluator) for x in variables]).unique()
        found = tuple(sorted(tuple(map(int, cell)) for cell in cells))
        return cls(variables, found, coding, correlated and len(coding.columns) > 1)

    @property
    def name(self) -> str:
        """Such as 'school', or 'school:class'."""
        return _text(tuple(variable.expression for variable in self.by))

    @property
    def labels(self) -> list[str]:
        """The name of each group."""
        levels = [variable.levels or () for variable in self.by]
        return [":".join(own[at] for own, at in zip(levels, x, strict=True)) for x in self.cells]

    def codes(self, evaluator: Evaluator) -> np.ndarray:
        """(rows,) positions in ``cells``. Unseen groups get the numbers that follow."""
        columns = [variable.categories(evaluator) for variable in self.by]
        positions = [x.positions(own.levels or ()) for x, own in zip(columns, self.by, strict=True)]
        known = pd.MultiIndex.from_tuples(self.cells)
        codes = known.get_indexer(pd.MultiIndex.from_arrays(positions))
        if (unseen := codes < 0).any():
            labels = np.column_stack([column.values[unseen] for column in columns])
            codes[unseen] = len(known) + np.unique(labels, axis=0, return_inverse=True)[1].ravel()
        return codes


def unused(name: str, taken: Collection[str]) -> str:
    """The name, or 'name (2)' and so on if it is taken."""
    candidates = itertools.chain([name], (f"{name} ({number})" for number in itertools.count(2)))
    return next(candidate for candidate in candidates if candidate not in taken)


def _text(term: Term) -> str:
    return ":".join(expression.text for expression in term)


def _parts(
    number: int, variable: Variable, is_reduced: bool, naming: Naming
) -> list[tuple[str, tuple[int, int, int]]]:
    """The names and the parts of one variable's columns."""
    text = variable.expression.text
    labels = variable.levels or [str(place + 1) for place in range(variable.width)]
    if variable.levels is None and variable.width == 1:
        return [(text, (number, 0, -1))]
    omitted = variable.omitted if variable.levels and is_reduced else -1
    subtracted = omitted if variable.sums_to_zero else -1
    return [
        (naming.pattern.format(text, label), (number, place, subtracted))
        for place, label in enumerate(labels)
        if place != omitted
    ]


def _is_spanned(term: set[Expression], earlier: Sequence[Term], numeric: set[Expression]) -> bool:
    """Whether an earlier term has all of a term's variables, and besides only categories."""
    return any(term.issubset(other) and numeric.intersection(other) <= term for other in earlier)
