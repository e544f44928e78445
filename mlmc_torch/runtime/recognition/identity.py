"""Recognise a problem again, in another process or after its script was edited.

An identity is a dict of named facts, in plain JSON. A fact must match exactly, unless `roughly`
made it.
"""

import json
import zlib
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mlmc_torch.runtime.layout import Tree, leaves
from mlmc_torch.runtime.recognition.reach import reachable

Identity: TypeAlias = dict[str, Any]

_BLOCK_VALUES = 2**22
_POINTS, _SHOWN_COMPONENTS = 6, 256


def data_checksum(root: Any) -> int:
    """Return a checksum of every array and table that ``root`` leads to.

    Plain numbers are left out, since counters and flags change without changing the problem. What
    they do to its values, a probe sample shows.
    """
    checksum = 0
    for array in arrays_in(root):
        checksum = array_checksum(array, checksum)
    return checksum


def arrays_in(root: Any) -> Iterator[Tensor | np.ndarray]:
    """Yield the arrays that ``root`` leads to, and a hash of each column of its tables."""
    return (array for value in reachable(root) for array in _arrays(value))


def array_checksum(array: Tensor | np.ndarray, checksum: int = 0) -> int:
    """Continue ``checksum`` over the values of ``array``."""
    # Whole rows at a time, so that a transposed or memory-mapped array is never copied whole.
    stride = max(1, _BLOCK_VALUES // max(1, int(np.prod(array.shape[1:]))))
    for start in range(0, len(array), stride):
        checksum = zlib.crc32(_bytes(array[start : start + stride]), checksum)
    return checksum


def _arrays(value: Any) -> Iterator[Tensor | np.ndarray]:
    if isinstance(value, pd.DataFrame | pd.Series):
        frame = pd.DataFrame(value)
        for column in (frame.iloc[:, index] for index in range(frame.shape[1])):
            hashable = column.astype(str) if column.dtype == object else column
            yield pd.util.hash_pandas_object(hashable, index=False).to_numpy()
    elif isinstance(value, np.ndarray):
        if value.ndim and value.dtype.kind != "O":
            yield value
    elif isinstance(value, Tensor) and not value.is_meta and value.ndim:
        if value.layout == torch.strided:
            yield value.detach()
        else:
            entries = value.detach().to_sparse_coo().coalesce()
            yield from (entries.indices(), entries.values())


def _bytes(block: Tensor | np.ndarray) -> memoryview:
    if isinstance(block, Tensor):
        # A fresh tensor has the unit stride that viewing it as bytes needs.
        flat = torch.empty(block.shape, dtype=block.dtype, device="cpu").copy_(block).flatten()
        block = flat.view(torch.uint8).numpy()
    return np.ascontiguousarray(block).reshape(-1).view(np.uint8).data


def roughly(values: Any, slack: Any) -> dict[str, Any]:
    """Return a fact whose ``values`` may differ by ``slack``, as rounding makes them."""
    return {"values": np.asarray(values).tolist(), "slack": np.asarray(slack).tolist()}


def spread_points(like: Tensor) -> Tensor:
    """Return a few points ``(n, len(like))`` of unit variance, the same on every device."""
    rows, columns = np.ogrid[1 : _POINTS + 1, 1 : len(like) + 1]
    return torch.from_numpy(2**0.5 * np.sin(rows * (rows + 2.0) * columns**1.5)).to(like)


def fingerprint(values: Tree) -> list[Any]:
    """Return a batch of values as a fact: their shapes, and columns from all over each entry."""
    facts: list[Any] = []
    for name, leaf in leaves(values, "the quantity").items():
        flat = leaf.detach().reshape(len(leaf), -1)
        flat = flat[:, :: flat.shape[1] // _SHOWN_COMPONENTS + 1].cpu().double().nan_to_num(0, 0, 0)
        slack = (
            1e-3 * flat.std(0, correction=0) + 1e-5 * flat.abs().amax(0) + 1e-6 * flat.abs().mean()
        )
        facts.append([name, list(leaf.shape[1:]), roughly(flat, slack)])
    return facts


def choices(settings: dict[str, Any]) -> list[Any]:
    """Return a pilot's settings as a fact."""
    return [
        [name, roughly(value, 1e-3 * abs(value)) if isinstance(value, float) else str(value)]
        for name, value in sorted(settings.items())
        if isinstance(value, str | int | float)
    ]


def differences(ours: Identity, theirs: Identity) -> list[str]:
    """Name the facts in which two identities differ. One that either lacks is not compared."""
    return [name for name in ours if name in theirs and not agree(ours[name], theirs[name])]


def agree(ours: Any, theirs: Any) -> bool:
    """Whether two facts are the same."""
    if isinstance(ours, dict) and isinstance(theirs, dict) and "slack" in ours:
        first, second = np.array(ours["values"]), np.array(theirs["values"])
        slack = np.nan_to_num(ours["slack"], posinf=0)
        return first.shape == second.shape and np.allclose(first, second, 0, slack, equal_nan=True)
    if isinstance(ours, list | tuple) and isinstance(theirs, list | tuple):
        return len(ours) == len(theirs) and all(map(agree, ours, theirs))
    return json.dumps(ours, default=str) == json.dumps(theirs, default=str)
