"""Guess the family of a regression, and apply the options that recode its target."""

from dataclasses import replace

import numpy as np

from mlmc_torch.cli.options import DataOptions
from mlmc_torch.cli.reading.numbers import parse_number
from mlmc_torch.formula.design.response import are_counts
from mlmc_torch.formula.language.terms import Formula
from mlmc_torch.formula.messages import InputError, listed, shown
from mlmc_torch.formula.spelling import find_name, find_names
from mlmc_torch.formula.table import Column
from mlmc_torch.regression.families import FAMILIES, family_named


def choose_family(column: Column, formula: Formula, options: DataOptions) -> tuple[str, str]:
    """The family for a target with no missing values, and if it was guessed, why."""
    family, reason = (options.family, "") if options.family else _guess(column, formula, options)
    own = family_named(family)
    classes, is_ordered = own.support.classes, own.support.is_ordered
    if options.positive is not None and classes != 2:
        raise InputError(f"--positive is only for the logistic family, not for {family}.")
    if options.order and not (classes > 2 and is_ordered):
        raise InputError(f"--order is only for the ordinal family, not for {family}.")
    if options.exposure and not own.takes_exposure:
        names = [name for name in FAMILIES if family_named(name).takes_exposure]
        raise InputError(
            "--exposure multiplies the mean, so it is only for the families "
            f"{', '.join(names)}, not for {family}. Use --offset or --weights."
        )
    labels = () if is_ordered else column.as_categories().labels or ()
    if len(labels) > max(options.max_categories, 2):
        raise InputError(
            f"the target {shown(column.name)} has {len(labels):,} values ({listed(labels, 5)}), "
            f"and the limit is {options.max_categories} classes. Use --positive VALUE to model "
            "one value against the rest, or raise --max-categories."
        )
    return family, reason


def recoded(column: Column, options: DataOptions) -> Column:
    """The target as `--positive` or `--order` has it."""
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
        values = (coded.values == labels.index(positive)).astype(float)
        return Column(column.name, values, (negative, positive))
    order = tuple(find_names(options.order, labels, "--order", "value of the target"))
    if unlisted := [label for label in labels if label not in order]:
        raise InputError(f"--order must list every class, and lacks {listed(unlisted)}.")
    return replace(coded, values=coded.positions(order).astype(float), labels=order, ordered=True)


def _guess(column: Column, formula: Formula, options: DataOptions) -> tuple[str, str]:
    if options.positive is not None:
        return "logistic", ""
    if options.order or formula.trials:
        return "ordinal" if options.order else "binomial", ""
    if options.exposure:
        return "poisson", "has an exposure"
    distinct = len(np.unique(column.values))
    if distinct == 2:
        return "logistic", "has two values"
    if column.labels is not None:
        return "multinomial", f"has {distinct} categories"
    if are_counts(column.values).all():
        # Ages, prices and scores are whole numbers too, but seldom start at zero.
        if column.values.min() == 0:
            return "poisson", "holds whole numbers from 0 up"
        if formula.offsets:
            return "poisson", "holds whole numbers and has an offset"
    return "linear", "is numeric"
