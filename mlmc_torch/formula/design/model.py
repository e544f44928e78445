"""A formula as it was learned from a table, and the numbers that it makes of any other."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mlmc_torch.formula.design.coding import Coding, GroupCoding, unused
from mlmc_torch.formula.design.response import Response
from mlmc_torch.formula.language.expressions import Evaluator, Expression
from mlmc_torch.formula.language.terms import uses
from mlmc_torch.formula.table import Table
from mlmc_torch.regression.parameters import Link, Parameter
from mlmc_torch.regression.terms.base import RandomEffects
from mlmc_torch.regression.terms.coefficients import COEFFICIENTS, Coefficients
from mlmc_torch.regression.terms.groups import GroupEffects


class Predictors(NamedTuple):
    """X without the intercept, the offset, and the arrays of each other term."""

    X: np.ndarray
    offset: np.ndarray | None
    terms: dict[RandomEffects, tuple[np.ndarray, np.ndarray]]


class Row(NamedTuple):
    """A row of the summary.

    Attributes:
        block: The parameter that it is an entry of.
        output: Its class's number among the outputs.
        place: Its position on the array's last axis.
        handles: The names by which a prior reaches it, from the narrowest to the widest.
    """

    name: str
    block: Parameter
    output: int
    place: int
    handles: tuple[str, ...]


@dataclass(frozen=True)
class Model:
    """Plain data, which a file can hold.

    Attributes:
        intercept: Its name, or None. An ordinal model has cutpoints in its place.
        fixed: The other columns.
        groups: By key, which is the group term's name, made unique.
        states: What the functions have learned; see `Evaluator`.
    """

    formula: str
    response: Response
    intercept: str | None
    fixed: Coding
    groups: dict[str, GroupCoding]
    offsets: tuple[Expression, ...]
    weights: Expression | None
    states: dict[str, Any]

    @property
    def effects(self) -> dict[str, GroupEffects]:
        """The term of each of ``groups``."""
        outputs = (len(self.response.outputs),)
        return {
            key: GroupEffects(
                key, len(x.cells), (len(x.coding.columns),), True, x.correlated, outputs
            )
            for key, x in self.groups.items()
        }

    @property
    def coefficients(self) -> Coefficients:
        """Their term, which has a place for the intercept even if there is none."""
        return Coefficients(1 + len(self.fixed.columns), (len(self.response.outputs),))

    def evaluator(self, table: Table) -> Evaluator:
        """One for complete rows, which applies what was learned."""
        return Evaluator(table, dict(self.states))

    def needs(self, groups: bool = True, trials: bool = False) -> dict[str, bool]:
        """Map each column that a prediction reads to whether it is read only as categories."""
        chosen = list(self.groups.values()) if groups else []
        codings = [self.fixed, *(group.coding for group in chosen)]
        variables = [x for coding in codings for x in coding.used.values()]
        variables += [x for group in chosen for x in group.by]
        numeric = [x.expression for x in variables if x.levels is None] + list(self.offsets)
        numeric += [self.response.trials] if trials and self.response.trials else []
        return uses(numeric, [x.expression for x in variables if x.levels is not None])

    def predictors(
        self, table: Table, groups: bool = True, X: np.ndarray | None = None
    ) -> Predictors:
        """Code complete rows. ``X`` is their matrix of fixed columns, if it is already built."""
        evaluator = self.evaluator(table)
        offsets = [evaluator.numbers(offset, "an offset") for offset in self.offsets]
        grouped: dict[RandomEffects, Any] = {
            term: (group.codes(evaluator), group.coding.matrix(evaluator))
            for term, group in zip(self.effects.values(), self.groups.values(), strict=True)
            if groups
        }
        offset = np.sum(offsets, axis=0) if offsets else None
        return Predictors(self.fixed.matrix(evaluator) if X is None else X, offset, grouped)

    def observed(self, table: Table) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
        """Return y, any trials and the weights of complete rows."""
        evaluator, weights = self.evaluator(table), np.ones(len(table))
        if self.weights:
            weights = evaluator.numbers(self.weights, "a weight")
        return self.response.values(evaluator), self.response.trial_counts(evaluator), weights

    def parameters(self) -> list[Row]:
        """Those of the summary: all parameters but the group effects, under distinct names."""
        found: dict[str, Row] = {}
        for each in (
            *self._of_outputs(self._coefficients()),
            *self._of_family(),
            *self._of_outputs(self._scales()),
        ):
            name = unused(each.name, found)
            found[name] = each._replace(
                name=name, handles=(name,) if name != each.name else each.handles
            )
        return list(found.values())

    def _of_outputs(self, rows: list[Row]) -> Iterator[Row]:
        for output, suffix in enumerate(self.response.outputs):
            yield from (row._replace(name=row.name + suffix, output=output) for row in rows)

    def _coefficients(self) -> list[Row]:
        named = [(0, (self.intercept,))] if self.intercept else []
        own = [(i, (x.name, x.term, "coefficients")) for i, x in enumerate(self.fixed.columns, 1)]
        return [Row(handles[0], COEFFICIENTS, 0, i, handles) for i, handles in [*named, *own]]

    def _of_family(self) -> Iterator[Row]:
        for own in self.response.family.parameters:
            names = [label := own.label or own.name]
            if own.link is Link.CUTPOINTS:
                names = [f"cutpoint[{a}|{b}]" for a, b in itertools.pairwise(self.response.classes)]
            yield from (Row(name, own, 0, place, (label,)) for place, name in enumerate(names))

    def _scales(self) -> list[Row]:
        rows = []
        for key, group in self.groups.items():
            names, by, term = group.coding.names, group.name, self.effects[key]
            for place, name in enumerate(names):
                handles = f"sd({by}: {name})", f"sd({by})"
                rows.append(Row(handles[0], term.sd, 0, place, handles))
            pairs = [(a, b) for i, b in enumerate(names) for a in names[:i] if group.correlated]
            rows += [
                Row(f"cor({by}: {a}, {b})", term.correlation, 0, place, (f"cor({by})",))
                for place, (a, b) in enumerate(pairs)
            ]
        return rows
