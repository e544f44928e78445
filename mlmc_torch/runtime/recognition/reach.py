"""Find what a problem holds, closes over, or reads from the globals of the user's script."""

import functools
import inspect
import logging
import os
import sysconfig
import threading
import types
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor, nn

_PLAIN = (str, bytes, int, float, complex, type(None), np.generic)
# These lead to the state of the whole process.
_UNRELATED = (types.ModuleType, logging.Logger, threading.Thread)
_ARRAYS = (Tensor, np.ndarray, pd.DataFrame, pd.Series)
_LIBRARIES = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    f"{Path(__file__).parents[2]}{os.sep}",
    "<frozen",
)


def reachable(root: Any) -> Iterator[Any]:
    """Yield ``root`` and all that it leads to, once each, in an order that every process shares."""
    # Holding each object keeps its id from passing to a later one.
    seen: dict[int, Any] = {}
    stack = [root]
    while stack:
        value = stack.pop()
        if id(value) not in seen and not isinstance(value, _PLAIN + _UNRELATED):
            seen[id(value)] = value
            yield value
            stack.extend(reversed(_parts(value)))


def names_in(code: types.CodeType) -> list[str]:
    """Return the globals and attributes that ``code`` and the functions inside it mention."""
    inner = (names_in(part) for part in code.co_consts if isinstance(part, types.CodeType))
    return [*code.co_names, *(name for names in inner for name in names)]


def _parts(value: Any) -> list[Any]:
    if isinstance(value, _ARRAYS):
        return list(value.flat) if isinstance(value, np.ndarray) and value.dtype == object else []
    if isinstance(value, Mapping):
        # A mapping may stand for a file that has since been closed.
        with suppress(Exception):
            return list(value.values())
        return []
    if isinstance(value, list | tuple | deque):
        return list(value)
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return [value.__self__, value.__func__]
    if isinstance(value, types.FunctionType):
        return read_by(value)
    return _held_by(value)


def read_by(function: types.FunctionType) -> list[Any]:
    """Return the closure, the globals and the defaults that ``function`` reads."""
    cells = []
    for cell in function.__closure__ or ():
        # A cell is empty until its variable has been assigned.
        with suppress(ValueError):
            cells.append(cell.cell_contents)
    names = names_in(function.__code__)
    shared = [function.__globals__.get(name) for name in names]
    if is_library(function.__code__.co_filename):
        shared = [x for x in shared if isinstance(x, (*_ARRAYS, nn.Module))]
    modules = [x for x in cells + shared if isinstance(x, types.ModuleType) and _is_users(x)]
    shared += [vars(module).get(name) for module in modules for name in names]
    return [*cells, *shared, function.__defaults__, function.__kwdefaults__]


def _held_by(value: Any) -> list[Any]:
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, staticmethod | classmethod):
        return [value.__func__]
    if isinstance(value, type):
        return [x for kind in value.__mro__ if _is_users(kind) for x in vars(kind).values()]
    kind = type(value)
    # A cached property comes and goes with use.
    held = [
        part
        for name, part in getattr(value, "__dict__", {}).items()
        if not isinstance(getattr(kind, name, None), functools.cached_property)
    ]
    slots = (
        name
        for base in kind.__mro__
        if "__slots__" in vars(base)
        for name, member in vars(base).items()
        if isinstance(member, types.MemberDescriptorType)
    )
    return [*held, *(getattr(value, name, None) for name in slots), kind]


def _is_users(owner: type | types.ModuleType) -> bool:
    """Whether a class or module comes from a script or notebook, and not an installed library."""
    # Under a launcher such as a profiler, the file of __main__ is the launcher's.
    if getattr(owner, "__module__", None) == "__main__":
        return True
    try:
        return not is_library(inspect.getfile(owner))
    except (OSError, TypeError):
        return False


def is_library(file: str) -> bool:
    """Whether a source file belongs to Python or to an installed package."""
    return file.startswith(_LIBRARIES) or "site-packages" in file or "dist-packages" in file
