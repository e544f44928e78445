"""Notice a function that changes Python's state, which compiled code would stop doing."""

import itertools
import types
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from mlmc_torch.runtime.native.tracing import UntraceableError
from mlmc_torch.runtime.reach import names_in, reachable

# Larger arrays are data, which take long to compare, and not counters.
_SMALL_ARRAY = 2**12


@contextmanager
def without_effects(root: Any) -> Iterator[None]:
    """Refuse the enclosed code if it changes anything that ``root`` leads to."""
    before = [(value, _contents(value)) for value in reachable(root)]
    yield
    for value, old in before:
        new = _contents(value)
        if len(new) != len(old) or not all(map(_same, old, new)):
            raise UntraceableError("it changes a Python object, such as a counter or a list")


def _contents(value: Any) -> list[Any]:
    if isinstance(value, dict):
        return list(value.values())
    if isinstance(value, list | set | deque):
        return list(value)
    if isinstance(value, np.ndarray):
        return [value.tobytes()] if value.size <= _SMALL_ARRAY else []
    if isinstance(value, itertools.count):
        return [repr(value).encode()]
    held = list(getattr(value, "__dict__", {}).values())
    if isinstance(value, types.FunctionType):
        held += map(value.__globals__.get, names_in(value.__code__))
        for cell in value.__closure__ or ():
            with suppress(ValueError):
                held.append(cell.cell_contents)
    return held


def _same(old: Any, new: Any) -> bool:
    return old is new or (isinstance(old, bytes) and old == new)
