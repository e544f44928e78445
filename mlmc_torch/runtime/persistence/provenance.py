"""Tell a change in the user's problem from a change in the software that runs it.

Another release may choose other levels, draw other streams or hold other tensors, and so give one
problem another identity. The facts here are those that no release should move.
"""

import functools
import json
import types
import zlib
from collections.abc import Iterator
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import torch

from mlmc_torch.runtime.identity import Identity, array_checksum, arrays_in, differences
from mlmc_torch.runtime.reach import is_library, reachable, read_by


@functools.cache
def release() -> str:
    """Name the software. The source is summed too, since a checkout changes under one version."""
    version, checksum = "unpackaged", 0
    with suppress(metadata.PackageNotFoundError):
        version = metadata.version("mlmc_torch")
    for file in sorted(Path(__file__).parents[1].rglob("*.py")):
        checksum = zlib.crc32(file.read_bytes(), checksum)
    ours = f"mlmc_torch {version} ({checksum:08x})"
    return f"{ours}, torch {torch.__version__}, numpy {np.__version__}"


def users_facts(root: Any) -> Identity:
    """Describe the longest arrays that ``root`` leads to, and the floats in the user's code."""
    arrays = list(arrays_in(root))
    rows = max(map(len, arrays), default=0)
    tables = {
        (f"{x.dtype}{list(x.shape[1:])}", array_checksum(x)) for x in arrays if len(x) == rows
    }
    functions = (value for value in reachable(root) if isinstance(value, types.FunctionType))
    floats = {number.hex() for function in functions for number in _floats(function)}
    return {"tables": sorted(tables), "constants": zlib.crc32(" ".join(sorted(floats)).encode())}


def users_changes(ours: Identity, theirs: Identity) -> list[str]:
    """Name the differences that two releases cannot account for."""
    names = [name for name in differences(ours, theirs) if name in ("seed", "method")]
    if "data" in differences(ours, theirs) and _replaced(ours, theirs):
        names.append("data")
    first, second = _described(ours)[0], _described(theirs)[0]
    return names + ["quantity"] * bool(first and second and first != second)


def levels_moved(ours: Identity, theirs: Identity) -> bool:
    """Whether a fact that both give of a level, such as its step size, differs."""
    pairs = zip(_described(ours)[1], _described(theirs)[1], strict=False)
    return any(differences(*pair) for pair in pairs)


def was_edited(ours: Identity, theirs: Identity) -> bool:
    """Whether the numbers in the user's functions are known to differ."""
    return "constants" in differences(ours, theirs)


def _replaced(ours: Identity, theirs: Identity) -> bool:
    """Whether a table gave way to another of its kind. A release may add or drop one."""
    first, second = (set(map(tuple, facts.get("tables", ()))) for facts in (ours, theirs))
    return not {kind for kind, _ in first - second}.isdisjoint(kind for kind, _ in second - first)


def _described(identity: Identity) -> list[Any]:
    """Return the quantity's shapes and the facts of the first levels, where they are known."""
    described = identity.get("problem", "")
    return json.loads(described) if described.startswith("[") else [[], []]


def _floats(function: types.FunctionType) -> Iterator[float]:
    if is_library(function.__code__.co_filename):
        return
    values = [function.__code__, *read_by(function)]
    while values:
        value = values.pop()
        if isinstance(value, float):
            yield value
        elif isinstance(value, types.CodeType | tuple):
            values.extend(value if isinstance(value, tuple) else value.co_consts)
