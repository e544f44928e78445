"""The functions that a formula may call. It can reach no other code."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, TypeAlias

import numpy as np

from mlmc_torch.formula.language import bases
from mlmc_torch.formula.messages import InputError, listed, shown
from mlmc_torch.formula.table import Column, label_of


@dataclass(frozen=True)
class Contrast:
    """How categories become columns: against a baseline, or as differences from their mean.

    Attributes:
        omitted: The category that gets no column. The default is the first, or the last in a sum.
        order: All the categories in order, if the user has listed them.
    """

    sums_to_zero: bool = False
    omitted: str | None = None
    order: tuple[str, ...] | None = None


@dataclass(frozen=True)
class Categories:
    """A column with the coding that the formula asks for."""

    column: Column
    contrast: Contrast


Value: TypeAlias = Column | np.ndarray | Categories | Contrast | list[Any] | str | float | None


@dataclass(frozen=True)
class Function:
    """An entry of `FUNCTIONS`.

    Attributes:
        apply: Takes the arguments, or with ``learn`` the columns and what that returned.
        parameters: Their names, with | between synonyms. None stands for any number of them.
        columns: How many of the first are required. The others are None if they are not given.
        takes: What those hold.
        learn: Returns plain data about the training rows.
        domain: What the result needs to be finite.
    """

    apply: Callable[..., Value]
    parameters: tuple[str, ...] | None = ("x",)
    columns: int = 1
    takes: Literal["numbers", "categories", "anything"] = "numbers"
    learn: Callable[..., Any] | None = None
    domain: str = "a finite result"


def check_call(name: str, keywords: Sequence[str | None]) -> tuple[str, list[int | None]]:
    """Return a function's own name, and for each parameter the argument that gives it, if any.

    ``keywords`` has each argument's keyword, or None.
    """
    own = name.removeprefix("np.").removeprefix("numpy.")
    own = _SYNONYMS.get(own, own)
    if own not in FUNCTIONS:
        known = ", ".join(each for each in FUNCTIONS if each.isidentifier())
        raise InputError(f"a formula may not call {shown(name)} here. Its functions are {known}")
    function = FUNCTIONS[own]
    parameters = function.parameters or ("value",) * len(keywords)
    usage = f"{name} takes ({', '.join(each.partition('|')[0] for each in parameters)})"
    places: list[int | None] = [None] * len(parameters)
    for index, keyword in enumerate(keywords):
        named = [at for at, each in enumerate(parameters) if keyword in each.split("|")]
        place = index if keyword is None else (named or [len(places)])[0]
        if place >= len(places) or places[place] is not None:
            raise InputError(usage)
        places[place] = index
    if None in places[: function.columns]:
        raise InputError(usage)
    return own, places


def _compare(test: Callable[[Any, Any], Any], left: Value, right: Value) -> Column:
    sides = [side.column if isinstance(side, Categories) else side for side in (left, right)]
    columns = [side for side in sides if isinstance(side, Column)]
    if not columns or not all(isinstance(side, Column | str | int | float) for side in sides):
        raise InputError(
            "a comparison needs a column on one side, and a number, quoted text or a column on "
            "the other."
        )
    if any(isinstance(side, str) or getattr(side, "labels", None) for side in sides):
        if test not in (operator.eq, operator.ne):
            raise InputError("text can be compared only with == and !=.")
        result = test(*map(_texts, sides))
    else:
        result = test(*(side.values if isinstance(side, Column) else side for side in sides))
    return Column("", result.astype(float), ("False", "True"), ordered=True)


def _texts(value: Value) -> Any:
    if not isinstance(value, Column):
        return label_of(value)
    coded = value.as_categories()
    return np.array(coded.labels, dtype=object)[coded.values.astype(int)]


def _contrast(sums_to_zero: bool, omitted: Value = None) -> Contrast:
    if not isinstance(omitted, str | int | float | None):
        raise InputError("a category must be a number or quoted text.")
    return Contrast(sums_to_zero, None if omitted is None else label_of(omitted))


def _categories(x: Value, contrast: Value = None, levels: Value = None, ref: Value = None) -> Value:
    if not isinstance(x, Column):
        raise InputError("the first argument must be one column.")
    if not isinstance(contrast, Contrast):
        contrast = _contrast(False, ref if contrast is None else contrast)
    if levels is not None:
        order = tuple(map(label_of, levels)) if isinstance(levels, list) else ()
        if len(set(order)) < max(len(order), 2):
            raise InputError(
                f"levels must list different categories, got {listed(order) or levels}."
            )
        contrast = replace(contrast, order=order)
    return Categories(x.as_categories(), contrast)


def _coded(sums_to_zero: bool, x: Value, omitted: Value, levels: Value) -> Value:
    return _categories(x, _contrast(sums_to_zero, omitted), levels)


def _constants(*items: Value) -> list[Any]:
    if not all(isinstance(item, str | int | float) for item in items):
        raise InputError("a list may contain only numbers or quoted text.")
    return list(items)


def _moments(x: np.ndarray) -> list[float]:
    if not np.ptp(x):
        raise InputError("the column has the same value in every row.")
    return [float(x.mean()), float(x.std())]


def _binary(apply: Callable[..., Any], domain: str = "a finite result") -> Function:
    return Function(apply, ("x", "y"), 2, domain=domain)


_POSITIVE = "positive numbers"
_COMPARISONS = {"==": "eq", "!=": "ne", "<": "lt", "<=": "le", ">": "gt", ">=": "ge"}
_SYNONYMS = {
    "factor": "C",
    "relevel": "T",
    "standardize": "scale",
    "cr": "ns",
    "pmin": "minimum",
    "pmax": "maximum",
}
FUNCTIONS: dict[str, Function] = {
    "+": _binary(np.add),
    "-": _binary(np.subtract),
    "*": _binary(np.multiply),
    "/": _binary(np.divide, "a divisor other than 0"),
    "**": _binary(np.power),
    **{
        symbol: Function(partial(_compare, getattr(operator, name)), ("x", "y"), 2, "anything")
        for symbol, name in _COMPARISONS.items()
    },
    "I": Function(lambda x: x, takes="anything"),
    "log": Function(np.log, domain=_POSITIVE),
    "log2": Function(np.log2, domain=_POSITIVE),
    "log10": Function(np.log10, domain=_POSITIVE),
    "log1p": Function(np.log1p, domain="numbers above -1"),
    "sqrt": Function(np.sqrt, domain="numbers that are not negative"),
    **{name: Function(getattr(np, name)) for name in ("exp", "abs", "sin", "cos", "tanh", "floor")},
    "minimum": _binary(np.minimum),
    "maximum": _binary(np.maximum),
    "center": Function(np.subtract, learn=lambda x: float(x.mean())),
    "scale": Function(lambda x, state: (x - state[0]) / state[1], learn=_moments),
    "poly": Function(bases.polynomials, ("x", "degree", "raw"), learn=bases.learn_polynomials),
    "bs": Function(bases.b_splines, ("x", "df", "knots", "degree"), learn=bases.learn_b_splines),
    "ns": Function(bases.natural_splines, ("x", "df", "knots"), learn=bases.learn_natural_splines),
    "C": Function(_categories, ("x", "contrast", "levels", "ref|reference"), takes="categories"),
    "T": Function(partial(_coded, False), ("x", "ref|reference", "levels"), takes="categories"),
    "S": Function(partial(_coded, True), ("x", "omit", "levels"), takes="categories"),
    "Treatment": Function(partial(_contrast, False), ("reference|ref",), 0, "anything"),
    "Sum": Function(partial(_contrast, True), ("omit",), 0, "anything"),
    "c": Function(_constants, None, 0, "anything"),
}
