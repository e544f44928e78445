"""Choose the family of a regression, and code its target."""

from dataclasses import dataclass

import numpy as np

from mlmc_torch.cli.messages import InputError, listed, shown
from mlmc_torch.cli.options import DataOptions
from mlmc_torch.cli.reading.columns import Column
from mlmc_torch.cli.reading.numbers import parse_number
from mlmc_torch.cli.reading.spelling import find_name


@dataclass(frozen=True)
class Target:
    """What is predicted.

    Attributes:
        values: (rows,) float64. For the logistic and multinomial families, positions in `classes`.
        family: 'logistic', 'multinomial', 'linear' or 'poisson'.
        classes: The labels of 0, 1, ...; empty for the linear and Poisson families.
        description: The family, and why if it was guessed, as a sentence for the user.
    """

    name: str
    values: np.ndarray
    family: str
    classes: tuple[str, ...]
    description: str


def code_target(column: Column, options: DataOptions) -> Target:
    """The target for a column with no missing values."""
    name = shown(column.name)
    if column.values.min() == column.values.max():
        raise InputError(
            f"the target {name} is {listed(column.as_categories().labels or ())} in every usable "
            "row, so there is nothing to predict. At least two different values are needed."
        )
    family, reason = (options.family, "") if options.family else _guess(column, options)
    if options.positive is not None and family != "logistic":
        raise InputError(f"--positive belongs to the logistic family, not to {family}.")
    if family in ("linear", "poisson"):
        _check_numbers(column, family)
        values, classes = column.values, tuple[str, ...]()
    else:
        values, classes = _classes(column, family, options)
    event = f" = {shown(classes[1])}" if family == "logistic" else ""
    description = f"{family.capitalize()} regression of {name}{event}"
    if reason:
        description += f" (guessed, as the target {reason}; --family sets another)"
    return Target(column.name, values, family, classes, description + ".")


def _guess(column: Column, options: DataOptions) -> tuple[str, str]:
    if options.positive is not None:
        return "logistic", ""
    distinct = len(np.unique(column.values))
    if distinct == 2:
        return "logistic", "has two values"
    if column.labels is not None:
        return "multinomial", f"has {distinct} categories"
    # Ages, prices and scores are whole numbers too, but seldom start at zero.
    if _are_counts(column.values).all() and column.values.min() == 0:
        return "poisson", "holds whole numbers from 0 up"
    return "linear", "is numeric"


def _are_counts(values: np.ndarray) -> np.ndarray:
    return (values >= 0) & (values == np.round(values))


def _check_numbers(column: Column, family: str) -> None:
    name = shown(column.name)
    if column.labels is not None:
        raise InputError(
            f"the {family} family needs numbers, but the target {name} holds "
            f"{listed(column.labels)}. Use --family logistic or multinomial."
        )
    if family == "poisson" and not (counts := _are_counts(column.values)).all():
        raise InputError(
            f"the poisson family needs whole numbers, 0 or more, but the target {name} holds "
            f"{column.values[~counts][0]:g}. Use --family linear."
        )


def _classes(
    column: Column, family: str, options: DataOptions
) -> tuple[np.ndarray, tuple[str, ...]]:
    coded = column.as_categories()
    labels = coded.labels or ()
    if options.positive is not None:
        wanted = options.positive
        if column.labels is None:
            same = coded.values[column.values == parse_number(wanted, options.decimal or ".")]
            wanted = labels[int(same[0])] if len(same) else wanted
        positive = find_name(wanted, labels, "--positive", "value of the target")
        others = [label for label in labels if label != positive]
        negative = others[0] if len(others) == 1 else f"not {positive}"
        return (coded.values == labels.index(positive)).astype(float), (negative, positive)
    found = f"the target {shown(column.name)} has {len(labels):,} values ({listed(labels, 5)})"
    if family == "logistic" and len(labels) > 2:
        raise InputError(
            f"the logistic family needs two classes, but {found}. Use --positive VALUE to set "
            "one against the rest, or another --family."
        )
    if len(labels) > max(options.max_categories, 2):
        raise InputError(
            f"{found}, and the limit is {options.max_categories} classes. Use --positive VALUE to "
            "set one against the rest, or raise --max-categories."
        )
    return coded.values, labels
