"""Expressions over a table's columns, as plain data, and their values."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mlmc_torch.formula.language.functions import FUNCTIONS, Function, Value
from mlmc_torch.formula.messages import InputError, shown
from mlmc_torch.formula.table import Column, Table


@dataclass(frozen=True)
class Expression:
    """A 'column', a 'constant', or a 'call' of one of `FUNCTIONS`.

    Attributes:
        head: The column's name, the constant, or the function's name.
        text: As the user wrote it.
    """

    kind: str
    head: Any
    arguments: tuple["Expression", ...] = ()
    text: str = field(default="", compare=False)

    @classmethod
    def column(cls, name: str) -> "Expression":
        """A column as it is."""
        return cls("column", name, text=name)

    @classmethod
    def call(cls, name: str, argument: "Expression") -> "Expression":
        """A function of one argument."""
        return cls("call", name, (argument,), f"{name}({argument.text})")

    def uses(self, as_categories: bool = False) -> Iterator[tuple[str, bool]]:
        """Yield each column that is read, and whether only as categories."""
        if self.kind == "column":
            yield self.head, as_categories
        for argument in self.arguments:
            yield from argument.uses(FUNCTIONS[self.head].takes == "categories")


class Evaluator:
    """Evaluates expressions on a table's complete rows.

    What a function learns from the training rows, such as a mean, is kept in ``states`` under the
    call's text, and used again for new rows.
    """

    def __init__(self, table: Table, states: dict[str, Any]) -> None:
        self.table, self.states = table, states

    def __call__(self, expression: Expression) -> Value:
        """Return a column, a (rows, width) basis, categories with their coding, or a constant."""
        if expression.kind == "constant":
            return expression.head
        if expression.kind == "column":
            column = self.table.columns[expression.head]
            return self._finite(expression, column, "finite numbers")
        function = FUNCTIONS[expression.head]
        arguments = [self(argument) for argument in expression.arguments]
        if function.takes == "numbers":
            pairs = zip(expression.arguments[: function.columns], arguments, strict=False)
            arguments[: function.columns] = [self.as_numbers(*x, expression.text) for x in pairs]
        try:
            with np.errstate(all="ignore"):
                value = self._apply(function, expression.text, arguments)
        except InputError as error:
            raise InputError(f"{expression.text}: {error}") from None
        if isinstance(value, np.ndarray) and value.ndim == 1:
            value = Column(expression.text, value)
        return self._finite(expression, value, function.domain)

    def numbers(self, expression: Expression, role: str) -> np.ndarray:
        """Return (rows,) numbers, for use as ``role``."""
        return self.as_numbers(expression, self(expression), role)

    def as_numbers(self, expression: Expression, value: Value, user: str) -> np.ndarray:
        """Return a value as (rows,) numbers. False and True count as 0 and 1."""
        if isinstance(value, int | float):
            return np.full(len(self.table), float(value))
        if isinstance(value, Column):
            if value.labels is None:
                return value.values
            words = [label.casefold() for label in value.labels]
            if set(words) <= {"false", "true"}:
                return np.array([word == "true" for word in words], float)[value.values.astype(int)]
            raise InputError(
                f"{user} needs numbers, but {shown(expression.text)} holds text, such as "
                f"{value.cell(0)} in {self.table.place(0)}."
            )
        raise InputError(f"{user} needs one column of numbers, got {shown(expression.text)}.")

    def _apply(self, function: Function, text: str, arguments: list[Any]) -> Value:
        if function.learn is None:
            return function.apply(*arguments)
        if text not in self.states:
            self.states[text] = function.learn(*arguments)
        return function.apply(*arguments[: function.columns], self.states[text])

    def _finite(self, expression: Expression, value: Value, domain: str) -> Value:
        values = value.values if isinstance(value, Column) else value
        if not isinstance(values, np.ndarray) or np.isfinite(values).all():
            return value
        row = int(np.isfinite(values).reshape(len(values), -1).all(1).argmin())
        names = dict(expression.uses())
        cells = [f"column {shown(name)} is {self.table.columns[name].cell(row)}" for name in names]
        who = expression.text if expression.kind == "call" else "a model"
        where = f"{' and '.join(cells)} in {self.table.place(row)}" if cells else "it is constant"
        raise InputError(f"{who} needs {domain}, but {where}.")
