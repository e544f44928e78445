"""A fit as a file of JSON and arrays.

The file holds the formula's parsed expressions, and its text only for display. Reading it builds
plain data, in which a function is a name that must be one of `FUNCTIONS`.
"""

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from mlmc_torch.formula.design.coding import Coded, Coding, GroupCoding, Variable
from mlmc_torch.formula.design.model import Model
from mlmc_torch.formula.design.response import Response
from mlmc_torch.formula.language.expressions import Expression
from mlmc_torch.formula.language.functions import FUNCTIONS
from mlmc_torch.formula.messages import InputError, shown
from mlmc_torch.formula.report.fitted import Fitted
from mlmc_torch.formula.table import Column, Table
from mlmc_torch.regression.estimation.marginals import Marginals
from mlmc_torch.regression.families import FAMILIES, family_named
from mlmc_torch.runtime.persistence.archive import FilePath, read_archive, write_archive

_KIND = "saved fit"
_PLAIN = ("rows", "priors", "notes", "reasons", "tol", "seed", "seconds", "missing")
_ARRAYS = ("mean", "sd", "error", "draws", "mixture")


def save(fitted: Fitted, path: FilePath) -> None:
    """Write the fit, with its rows if it has them."""
    header = {name: getattr(fitted, name) for name in _PLAIN} | {"model": asdict(fitted.model)}
    header["model"]["response"]["family"] = fitted.model.response.family.name
    header["blocks"] = [[name, block.bounded] for name, block in fitted.blocks.items()]
    arrays = {
        f"{name}.{number}": array
        for number, block in enumerate(fitted.blocks.values())
        for name in _ARRAYS
        if (array := getattr(block, name)) is not None
    }
    if (table := fitted.table) is not None:
        header["columns"] = [[name, column.labels] for name, column in table.columns.items()]
        header["unit"] = table.unit
        arrays |= {f"column.{i}": x.values for i, x in enumerate(table.columns.values())}
        is_numbered = table.index.dtype.kind == "i"
        arrays["index"] = np.asarray(table.index if is_numbered else range(len(table)), np.int64)
    write_archive(path, _KIND, header, arrays)


def load(path: FilePath) -> Fitted:
    """Read what `save` wrote, or say by name why the file will not do."""
    header, arrays = read_archive(path, _KIND)
    try:
        fields = {name: header[name] for name in _PLAIN}
        fields |= {name: tuple(header[name]) for name in ("notes", "reasons", "missing")}
        blocks = {
            name: _block(arrays, i, *rest) for i, (name, *rest) in enumerate(header["blocks"])
        }
        table = _table(header, arrays) if "columns" in header else None
        fitted = Fitted(model=_model(header["model"]), blocks=blocks, table=table, **fields)
        _check_shapes(fitted)
    except InputError as error:
        raise ValueError(f"{path} is refused: {error}") from error
    except (KeyError, IndexError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise ValueError(f"{path} is a damaged {_KIND}: its parts do not fit together") from error
    return fitted


def _block(arrays: dict[str, np.ndarray], number: int, bounded: bool) -> Marginals:
    mean, sd, error, draws = (arrays[f"{name}.{number}"] for name in _ARRAYS[:-1])
    return Marginals(mean, sd, error, draws, arrays.get(f"mixture.{number}"), bounded)


def _table(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Table:
    columns = {
        name: Column(name, arrays[f"column.{number}"], _labels(labels))
        for number, (name, labels) in enumerate(header["columns"])
    }
    return Table(columns, pd.Index(arrays["index"]), header["unit"])


def _labels(stored: Any) -> tuple[str, ...] | None:
    return None if stored is None else tuple(map(str, stored))


def _expression(stored: dict[str, Any]) -> Expression:
    kind, head = stored["kind"], stored["head"]
    arguments = tuple(map(_expression, stored["arguments"]))
    if kind not in ("column", "constant") and head not in FUNCTIONS:
        raise InputError(f"its formula calls {shown(str(head))}, which is not a listed function")
    if kind in ("column", "constant") and (arguments or isinstance(head, list | dict)):
        raise TypeError
    if kind not in ("column", "constant") and (parameters := FUNCTIONS[head].parameters):
        # A function may have gained parameters since.
        arguments += (Expression("constant", None),) * (len(parameters) - len(arguments))
        if len(arguments) > len(parameters):
            raise TypeError
    return Expression(kind, head, arguments, str(stored["text"]))


def _variable(stored: dict[str, Any]) -> Variable:
    changed = {"expression": _expression(stored["expression"]), "levels": _labels(stored["levels"])}
    return Variable(**(stored | changed))


def _coding(stored: dict[str, Any]) -> Coding:
    columns = (
        Coded(name, term, tuple(map(tuple, parts))) for name, term, parts in stored["columns"]
    )
    return Coding(tuple(map(_variable, stored["variables"])), tuple(columns))


def _group(stored: dict[str, Any]) -> GroupCoding:
    by, cells = tuple(map(_variable, stored["by"])), tuple(map(tuple, stored["cells"]))
    return GroupCoding(by, cells, _coding(stored["coding"]), stored["correlated"])


def _model(stored: dict[str, Any]) -> Model:
    own = stored["response"]
    if own["family"] not in FAMILIES:
        raise InputError(
            f"its family, {shown(str(own['family']))}, is not supported by this release"
        )
    trials, weights = (x and _expression(x) for x in (own["trials"], stored["weights"]))
    return Model(
        str(stored["formula"]),
        Response(
            _expression(own["expression"]),
            family_named(own["family"]),
            tuple(own["classes"]),
            trials,
        ),
        stored["intercept"],
        _coding(stored["fixed"]),
        {key: _group(group) for key, group in stored["groups"].items()},
        tuple(map(_expression, stored["offsets"])),
        weights,
        dict(stored["states"]),
    )


def _check_shapes(fitted: Fitted) -> None:
    model = fitted.model
    terms = model.coefficients, *model.effects.values()
    shapes = {name: shape for term in terms for name, shape in term.shapes.items()}
    for name, block in fitted.blocks.items():
        shape = shapes.pop(name, block.mean.shape)
        if block.draws.shape != (fitted.draws, *shape) or block.sd.shape != shape:
            raise ValueError(name)
    if shapes:
        raise KeyError(*shapes)
    model.needs(trials=True)
    for parameter in model.parameters():
        fitted.draws_of(parameter)
