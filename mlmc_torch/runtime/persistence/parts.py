"""One checkpoint for a job that runs the driver many times."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from mlmc_torch.runtime.parallel.ranks import Team
from mlmc_torch.runtime.persistence.archive import Contents
from mlmc_torch.runtime.persistence.checkpoint import Checkpoint, Prepared


class Parts:
    """The runs in a ``file`` that has been claimed. Each has a key that says what it estimates."""

    def __init__(self, file: Checkpoint) -> None:
        self.file = file
        self._latest: dict[str, Callable[[], Contents]] = {}

    def stored(self, key: str) -> Contents | None:
        """Return what the file held under ``key``."""
        header, arrays = self.file.stored or ({}, {})
        if key not in header.get("runs", {}):
            return None
        own = {name[len(key) + 1 :]: x for name, x in arrays.items() if name.startswith(f"{key}/")}
        return header["runs"][key], own

    def update(self, key: str, contents: Callable[[], Contents]) -> None:
        """Take note of one run's state."""
        self._latest[key] = contents
        self.file.update(self._contents)

    def _contents(self) -> Contents:
        # Stored runs that this job has not come to, or has no use for, stay in the file.
        keys = self.file.stored[0]["runs"] if self.file.stored else ()
        runs: dict[str, Any] = {key: self.stored(key) for key in keys}
        runs |= {key: contents() for key, contents in self._latest.items()}
        arrays = {f"{key}/{name}": x for key, run in runs.items() for name, x in run[1].items()}
        return {"runs": {key: run[0] for key, run in runs.items()}}, arrays


class Part(Checkpoint):
    """What one of those runs takes for its checkpoint. The job has recognised the problem."""

    def __init__(self, parts: Parts, key: str) -> None:
        file = parts.file
        super().__init__(file.kind)
        self._parts, self._key = parts, key
        self.stored, self.inherited, self.moved = parts.stored(key), file.inherited, file.moved

    def prepared(self, prepare: Callable[[], Prepared], source: Any, team: Team) -> Prepared:
        return prepare()

    def verify(self, reproduces: Callable[[], bool], conclusive: bool) -> bool:
        return self._parts.file.verify(reproduces, conclusive)

    def update(self, contents: Callable[[], Contents]) -> None:
        self._parts.update(self._key, contents)

    @contextmanager
    def guard(self) -> Iterator[None]:
        yield
