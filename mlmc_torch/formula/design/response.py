"""What a model predicts: its family, and the classes or the trials."""

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from mlmc_torch.formula.design.coding import Variable
from mlmc_torch.formula.language.expressions import Evaluator, Expression
from mlmc_torch.formula.language.functions import Categories
from mlmc_torch.formula.language.terms import Formula
from mlmc_torch.formula.messages import InputError, listed, shown
from mlmc_torch.formula.table import Column
from mlmc_torch.regression.families import family_named

if TYPE_CHECKING:
    from mlmc_torch.regression.families.base import Family, Support


@dataclass(frozen=True)
class Response:
    """The left side of a formula. ``classes`` has their labels, if the family is one of classes."""

    expression: Expression
    family: "Family"
    classes: tuple[str, ...] = ()
    trials: Expression | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickles up to format 3 hold the family's name.
        own = state["family"]
        vars(self).update(state, family=family_named(own) if isinstance(own, str) else own)

    @classmethod
    def learn(cls, formula: Formula, evaluator: Evaluator, family: str | None) -> "Response":
        """Check the values against the family. With none given, numbers are Gaussian."""
        column = response_column(formula, evaluator)
        name, family = shown(column.name), family or _plain_family(column, formula)
        if np.ptp(column.values) == 0 and not formula.trials:
            raise InputError(
                f"the target {name} is {column.cell(0)} in every usable row, so there is nothing "
                "to predict. At least two different values are needed."
            )
        own = family_named(family)
        if own.has_trials or own.support.classes == 2:
            own = family_named("binomial" if formula.trials else "bernoulli")
        elif formula.trials:
            raise InputError(f"trials are only for the binomial family, not for {family}.")
        if (support := own.support).classes:
            return cls(formula.response, own, _classes(column, support, family))
        response = cls(formula.response, own, trials=formula.trials)
        y = evaluator.numbers(formula.response, f"the {family} family")
        advice = "For a rate, model the count with an offset; for other numbers, use gaussian."
        require(
            support.allows(y) & (are_counts(y) | (not support.is_discrete)),
            f"the {family} family needs {support.values}",
            formula.response,
            evaluator,
            advice * (support.is_discrete and own.takes_exposure),
        )
        if (trials := response.trial_counts(evaluator)) is not None:
            require(y <= trials, "successes cannot exceed trials", formula.response, evaluator)
        return response

    @property
    def outputs(self) -> tuple[str, ...]:
        """The class of each linear predictor as a suffix; one blank if the family has only one."""
        counts = self.family.outputs(len(self.classes))
        return tuple(f"[{label}]" for label in self.classes[-counts[0] :]) if counts else ("",)

    @property
    def has_chances(self) -> bool:
        """Whether the family's mean is a chance for each class."""
        return self.family.support.classes > 2

    def title(self, family: str, width: int = 50) -> str:
        """Such as "Logistic regression of 'churn' = 'yes'", under this name of the family."""
        event = (
            f" = {shown(self.classes[1], width)}" if self.classes and not self.has_chances else ""
        )
        name = family.replace("_", " ").capitalize()
        return f"{name} regression of {shown(self.expression.text, width)}{event}"

    def values(self, evaluator: Evaluator) -> np.ndarray:
        """(rows,) numbers, or positions in ``classes``."""
        if self.classes:
            return Variable(self.expression, self.classes).values(evaluator).astype(float)
        return evaluator.numbers(self.expression, "the target")

    def trial_counts(self, evaluator: Evaluator) -> np.ndarray | None:
        """(rows,), in the binomial family."""
        if self.trials is None:
            return None
        trials = evaluator.numbers(self.trials, "the count of trials")
        require(
            are_counts(trials), "trials must be whole numbers, 0 or more", self.trials, evaluator
        )
        return trials


def response_column(formula: Formula, evaluator: Evaluator) -> Column:
    """The response's values. Categories are in the formula's order, and any baseline is first."""
    text, value = formula.response.text, evaluator(formula.response)
    if isinstance(value, Column):
        return Column(text, value.values, value.labels, value.ordered).at(np.s_[:])
    if not isinstance(value, Categories):
        raise InputError(f"the left side of the formula, {shown(text)}, must give one column.")
    variable = Variable.learn(formula.response, evaluator)
    levels = list(variable.levels or ())
    levels.insert(0, levels.pop(variable.omitted))
    is_ordered = value.column.ordered or value.contrast.order is not None
    return Column(text, value.column.positions((*levels,)).astype(float), (*levels,), is_ordered)


def are_counts(values: np.ndarray) -> np.ndarray:
    """Which values are whole numbers, 0 or more."""
    return (values >= 0) & (values == np.round(values))


def require(
    holds: np.ndarray, rule: str, expression: Expression, evaluator: Evaluator, advice: str = ""
) -> None:
    """Refuse the first row in which a rule on an expression does not hold."""
    if not holds.all():
        row = int(holds.argmin())
        value, place = evaluator.numbers(expression, rule)[row], evaluator.table.place(row)
        found = f"{shown(expression.text)} is {value:g} in {place}"
        raise InputError(f"{rule}, but {found}. {advice}".strip())


def _plain_family(column: Column, formula: Formula) -> str:
    if formula.trials:
        return "binomial"
    if column.labels is None:
        return "gaussian"
    return "bernoulli" if len(column.labels) == 2 else "categorical"


def _classes(column: Column, support: "Support", called: str) -> tuple[str, ...]:
    coded = column.as_categories()
    labels = coded.labels or ()
    found = f"the target {shown(column.name)} has {len(labels):,} values ({listed(labels, 5)})"
    if support.classes == 2 < len(labels):
        raise InputError(
            f"the {called} family needs two classes, but {found}. To model one value against the "
            f"rest, write y == {shown(labels[-1])} in a formula, or use --positive on the command "
            "line. For successes out of trials, write p(successes, trials)."
        )
    if len(labels) > support.classes:
        raise InputError(f"{found}, and an {called} model's limit is {support.classes}.")
    if support.is_ordered and not (coded.ordered or len(labels) == 2 or _tell_their_order(labels)):
        raise InputError(
            f"the {called} family needs classes in order, but {found} in no order. List them from "
            "the lowest up: C(y, levels=['low', 'mid', 'high']) in a formula, an ordered pandas "
            "Categorical, or --order on the command line."
        )
    return labels


def _tell_their_order(labels: tuple[str, ...]) -> bool:
    """Whether labels are letters, or are numbered like '1 = poor' or 'grade 2'."""
    heads = [re.match(r"([^\d-]*)(\d+)(?![.,]\d)", label) for label in labels]
    if not all(heads):
        return all(len(label) == 1 and label.isalpha() for label in labels)
    prefixes, numbers = ({head[part] for head in heads if head} for part in (1, 2))
    return len(prefixes) == 1 and len(numbers) == len(labels)
