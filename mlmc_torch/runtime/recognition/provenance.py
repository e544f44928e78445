"""Tell a change in the user's problem from a change in the software that runs it.

Another release may choose other levels, draw other streams or hold other tensors, and so give one
problem another identity. The facts here are those that no release should move.
"""

import functools
import json
import types
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import torch

from mlmc_torch.runtime.recognition.identity import (
    Identity,
    array_checksum,
    arrays_in,
    differences,
    roughly,
)
from mlmc_torch.runtime.recognition.reach import is_library, reachable, read_by
from mlmc_torch.runtime.streams import Streams, normal


@functools.cache
def release() -> str:
    """Name the software. The source is summed too, since a checkout changes under one version."""
    version, checksum = "unpackaged", 0
    with suppress(metadata.PackageNotFoundError):
        version = metadata.version("mlmc_torch")
    for file in sorted(Path(__file__).parents[2].rglob("*.py")):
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
    reached = list(reachable(root))
    written = [x for f in reached if isinstance(f, types.FunctionType) for x in _numbers(f)]
    held = [x for value in reached for x in _held_floats(value)]
    return {
        "tables": sorted(tables),
        "constants": _summed(x for x in written if isinstance(x, float)),
        "numbers": _summed(map(float, written + held)),
    }


def streams_on(device: torch.device) -> Identity:
    """Describe a device's random numbers. Models of GPU differ only in those of large batches."""
    generator, size = Streams(0).generator(device), 2**12 if device.type == "cpu" else 2**22
    likes = (
        torch.zeros((), dtype=dtype, device=device) for dtype in (torch.float32, torch.float64)
    )
    values = [
        normal((size,), like, generator)[size // 4 - 1 :: size // 4].tolist() for like in likes
    ]
    return {"streams": [device.type, roughly(values, 1e-3)]}


def same_source(ours: Identity, theirs: Identity) -> bool:
    """Whether one mlmc_torch wrote both, under whatever torch and NumPy."""
    return bool(ours["release"].split(",")[0] == theirs.get("release", "").split(",")[0])


def users_changes(ours: Identity, theirs: Identity) -> list[str]:
    """Name the differences that two releases cannot account for."""
    names = [name for name in differences(ours, theirs) if name in ("seed", "method")]
    if "data" in differences(ours, theirs) and _replaced(ours, theirs):
        names.append("data")
    first, second = described(ours)[0], described(theirs)[0]
    return names + ["quantity"] * bool(first and second and first != second)


def levels_moved(ours: Identity, theirs: Identity) -> bool:
    """Whether a fact that both give of a level, such as its step size, differs."""
    pairs = zip(described(ours)[1], described(theirs)[1], strict=False)
    return any(differences(*pair) for pair in pairs)


def _replaced(ours: Identity, theirs: Identity) -> bool:
    """Whether a table gave way to another of its kind. A release may add or drop one."""
    first, second = (set(map(tuple, facts.get("tables", ()))) for facts in (ours, theirs))
    return not {kind for kind, _ in first - second}.isdisjoint(kind for kind, _ in second - first)


def described(identity: Identity) -> list[Any]:
    """Return the quantity's shapes and the facts of the first levels, where they are known."""
    described = identity.get("problem", "")
    return json.loads(described) if described.startswith("[") else [[], []]


def _numbers(function: types.FunctionType) -> Iterator[float]:
    """Yield the floats that a user's function reads, and the integers written in it."""
    if is_library(function.__code__.co_filename):
        return
    values = [function.__code__, *(x for x in read_by(function) if not isinstance(x, int))]
    while values:
        value = values.pop()
        if isinstance(value, float | int):
            yield value
        elif isinstance(value, types.CodeType | tuple):
            values.extend(value if isinstance(value, tuple) else value.co_consts)


def _held_floats(value: Any) -> list[float]:
    if isinstance(value, torch.Tensor):
        return [] if value.ndim or value.is_meta or value.is_complex() else [float(value.detach())]
    parts = value if isinstance(value, dict) else getattr(value, "__dict__", {})
    return [
        x
        for x in (value if isinstance(value, list | tuple) else parts.values())
        if isinstance(x, float)
    ]


def _summed(floats: Iterable[float]) -> int:
    return zlib.crc32(" ".join(sorted({number.hex() for number in floats})).encode())
