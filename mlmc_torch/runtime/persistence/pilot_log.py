"""What pilots found, as plain data, so that a resumed run or another rank need not repeat them.

A problem's `prepare` always runs. Each expensive or random stage of it goes through `remembered`,
which returns the logged findings where there are some. Problems that wrap others need do nothing.
"""

from collections import Counter
from collections.abc import Callable
from contextlib import AbstractContextManager
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Generator, Tensor

from mlmc_torch.runtime.deadline import time_limit
from mlmc_torch.runtime.modes import holding
from mlmc_torch.runtime.persistence.archive import Contents
from mlmc_torch.runtime.recognition.identity import Identity, differences

Found = TypeVar("Found")

_PREFIX = "pilot/"


class MismatchError(ValueError):
    """Logged findings do not fit this problem. ``names`` are the user's changes, if known."""

    def __init__(self, *names: str) -> None:
        super().__init__(*names)
        self.names = names


class PilotLog:
    """The findings of each stage, beginning with those in a checkpoint's ``contents``.

    Attributes:
        entries: By the stage's name and how many of that name came before, in plain JSON.
        arrays: The arrays that the entries refer to.
        recalled: Whether any stage was taken from the log.
        vouches: Whether a recalled stage has recognised the problem without random numbers.
    """

    def __init__(self, contents: Contents | None = None) -> None:
        header, arrays = contents or ({}, {})
        self.entries: dict[str, Any] = dict(header.get("pilot", {}))
        self.arrays = {name: array for name, array in arrays.items() if name.startswith(_PREFIX)}
        self.recalled = self.vouches = False
        self.calls: Counter[str] = Counter()

    @property
    def contents(self) -> Contents:
        """The log's share of a checkpoint."""
        return {"pilot": self.entries}, self.arrays

    def next_key(self, name: str) -> str:
        """Return the key of the next stage of this name."""
        return f"{name}/{self.calls[name]}"

    def encode(self, value: Any) -> Any:
        """Return dicts, sequences and numbers as JSON, with their arrays set aside."""
        if isinstance(value, dict):
            return {name: self.encode(part) for name, part in value.items()}
        if isinstance(value, list | tuple):
            return [self.encode(part) for part in value]
        if not isinstance(value, Tensor | np.ndarray):
            return value
        name = f"{_PREFIX}{len(self.arrays)}"
        if isinstance(value, np.ndarray):
            self.arrays[name] = value.copy()
            return {"@": name}
        # A product rounds by the order in which its matrix lies in memory.
        transposed = value.ndim == 2 and value.stride(0) < value.stride(1)
        self.arrays[name] = (value.T if transposed else value).detach().cpu().numpy().copy()
        return {"@": name, "transposed": transposed}

    def decode(self, value: Any, device: torch.device) -> Any:
        """Undo `encode`. Sequences come back as tuples, and tensors on ``device``."""
        if isinstance(value, list):
            return tuple(self.decode(part, device) for part in value)
        if not isinstance(value, dict):
            return value
        if "@" not in value:
            return {name: self.decode(part, device) for name, part in value.items()}
        if "transposed" not in value:
            return self.arrays[value["@"]].copy()
        tensor = torch.from_numpy(self.arrays[value["@"]]).clone().to(device)
        return tensor.T if value["transposed"] else tensor


_LOG: ContextVar[PilotLog | None] = ContextVar("pilot log", default=None)


def logging_to(log: PilotLog | None) -> AbstractContextManager[object]:
    """Have the enclosed pilots read and write ``log``, or none."""
    return holding(_LOG, log)


def is_logged(name: str) -> bool:
    """Whether the next stage of this name will be recalled."""
    return bool((log := _LOG.get()) and log.next_key(name) in log.entries)


def remembered(
    name: str,
    generator: Generator,
    find: Callable[[], Found],
    pack: Callable[[Found], Any] = lambda found: found,
    unpack: Callable[[Any], Found] = lambda plain: plain,
    facts: Callable[[Found], Identity] = lambda found: {},
) -> Found:
    """Return ``find()``, or what it returned in the run that wrote the current log.

    Args:
        name: The stage. It is part of the file format.
        generator: The one that ``find`` draws from. It ends in the same state either way, and
            stored tensors come back on its device.
        find: Runs the stage.
        pack: Turns the findings into dicts, sequences, numbers, strings, tensors and arrays.
        unpack: Undoes that. It may raise `MismatchError`.
        facts: Describes all that the user gave the stage, without random numbers, so that every
            device and release arrives at the same. A fact that differs is refused by its name.
    """
    if (log := _LOG.get()) is None:
        return find()
    key, device = log.next_key(name), generator.device
    log.calls[name] += 1
    if (entry := log.entries.get(key)) is None:
        with logging_to(PilotLog()):
            found = find()
        with time_limit(None):
            log.entries[key] = {
                "found": log.encode(pack(found)),
                "facts": facts(found),
                "generators": {device.type: log.encode(generator.get_state().numpy())},
            }
        return found
    with time_limit(None):
        try:
            found = unpack(log.decode(entry["found"], device))
        except KeyError as error:
            raise MismatchError from error
        if names := differences(facts(found), entry["facts"]):
            raise MismatchError(*names)
    if state := entry["generators"].get(device.type):
        generator.set_state(torch.from_numpy(log.decode(state, device)))
    log.recalled, log.vouches = True, log.vouches or bool(entry["facts"])
    return found
