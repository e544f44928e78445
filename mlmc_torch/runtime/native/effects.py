"""Notice a change in the Python objects behind a function, which compiled code would miss."""

import itertools
import pickle
import random
import types
from collections import deque
from contextlib import suppress
from typing import Any

import numpy as np
import torch

from mlmc_torch.runtime.recognition.reach import names_in, reachable

# Larger arrays take long to compare, and could not be traced whole.
_SMALL_ARRAY = 2**15
_GENERATORS = (random.Random, np.random.Generator, np.random.RandomState)


class Snapshot:
    """The contents of all that ``root`` leads to."""

    def __init__(self, root: Any) -> None:
        self._held = [(value, _contents(value)) for value in reachable(root)]

    def is_current(self) -> bool:
        """Whether nothing has changed since."""
        pairs = ((old, _contents(value)) for value, old in self._held)
        return all(len(old) == len(new) and all(map(_same, old, new)) for old, new in pairs)


def random_state() -> bytes:
    """Return the state of Python's and NumPy's global generators, which any draw changes."""
    return pickle.dumps((random.getstate(), np.random.get_state(legacy=False)))  # noqa: NPY002


def _contents(value: Any) -> list[Any]:
    if isinstance(value, _GENERATORS) and not isinstance(value, random.SystemRandom):
        return [pickle.dumps(value)]
    if isinstance(value, dict):
        return list(value.values())
    if isinstance(value, list | set | deque):
        return list(value)
    if isinstance(value, torch.Tensor):
        # One that NumPy cannot read, such as a sparse one, is not traced either.
        with suppress(RuntimeError, TypeError):
            value = value.detach().numpy()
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
