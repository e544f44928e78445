"""Run on rank 0 alone, while the other ranks answer its questions about the rows that they hold.

Only one process decides anything, so clocks, rounding and errors cannot put ranks out of step.
"""

import functools
import io
import pickle
import threading
import weakref
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
import torch.distributed as dist

from mlmc_torch.runtime.modes import holding, numerical_mode
from mlmc_torch.runtime.parallel.ranks import IS_ALONE, Team, portable
from mlmc_torch.runtime.recognition.identity import data_checksum
from mlmc_torch.runtime.recognition.reach import reachable

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")

NOT_ALL_ROWS = "this needs all rows, and a sharded posterior holds only this rank's part of them"
_SHARDS: "weakref.WeakSet[Shard]" = weakref.WeakSet()


class Shard:
    """This rank's place among the holders of some rows.

    Attributes:
        owner: What holds the rows, in its attribute ``_data``.
        sizes: How many each rank has.
        checksums: Of each rank's rows, once a checkpoint needs them.
    """

    def __init__(self, owner: Any, rank: int, sizes: list[int]) -> None:
        self.owner, self.rank, self.sizes = owner, rank, sizes
        self.checksums: np.ndarray | None = None
        _SHARDS.add(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        _SHARDS.add(self)

    @property
    def session(self) -> "Session":
        """The call under way, in which the other ranks can be asked."""
        if (session := _SESSION.get()) is None or session.shard is not self:
            raise ValueError(NOT_ALL_ROWS)
        return session


@dataclass
class Session:
    """One rank's side of a call. ``kept`` is what its answers keep between questions."""

    team: Team
    shard: Shard
    kept: dict[Any, Any] = field(default_factory=dict)
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def ask(self, task: Callable[..., Value], *arguments: Any) -> list[Value]:
        """Return ``task(session, *arguments)`` of each rank that has rows, in their order."""
        with self._lock:
            self._tell((task, arguments))
            answers = [self._answer(task, arguments), *map(self._receive, range(1, self.team.size))]
        if errors := [answer for answer in answers if isinstance(answer, Exception)]:
            raise errors[0]
        return [answer for answer, size in zip(answers, self.shard.sizes, strict=True) if size]

    def lead(self, run: Callable[[], Value]) -> Value:
        """Return ``run()``, and send the others its result or its error."""
        try:
            with holding(_SESSION, self), holding(IS_ALONE, True):
                outcome = run()
        except Exception as error:
            # The cause may be that a rank has died.
            with suppress(RuntimeError):
                self._tell((None, portable(error, 0)))
            raise
        self._tell((None, outcome))
        return outcome

    def follow(self) -> Any:
        """Answer until rank 0 has finished, and return its result."""
        while True:
            task, arguments = self._receive(0)
            if task is None:
                if isinstance(arguments, Exception):
                    raise arguments
                return arguments
            if isinstance(answer := self._answer(task, arguments), Exception):
                answer = portable(answer, self.team.rank)
            dist.send_object_list([self._packed(answer)], group=self.team.group, group_dst=0)

    def _answer(self, task: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        try:
            with numerical_mode():
                return task(self, *arguments) if self.shard.sizes[self.team.rank] else None
        except Exception as error:
            return error

    def _tell(self, message: Any) -> None:
        """Send to each rank in turn. A collective would wait for a thread of the backend's."""
        box = [self._packed(message)]
        for rank in range(1, self.team.size):
            dist.send_object_list(box, group=self.team.group, group_dst=rank)

    def _receive(self, rank: int) -> Any:
        dist.recv_object_list(box := [None], group=self.team.group, group_src=rank)
        return _Unpickler(box[0], self.shard.owner).load()

    def _packed(self, message: Any) -> bytes:
        _Pickler(file := io.BytesIO(), self.shard.owner).dump(message)
        return file.getvalue()


class _Pickler(pickle.Pickler):
    """Tensors travel as arrays, and the owner as a mere name: each rank has its own."""

    def __init__(self, file: io.BytesIO, owner: Any) -> None:
        super().__init__(file, protocol=5)
        self.owner = owner

    def persistent_id(self, value: Any) -> Any:
        if type(value) is torch.Tensor:
            return value.detach().cpu().numpy(), value.device == self.owner._data.template.device
        return "owner" if value is self.owner else None


class _Unpickler(pickle.Unpickler):
    def __init__(self, packed: Any, owner: Any) -> None:
        super().__init__(io.BytesIO(packed))
        self.owner = owner

    def persistent_load(self, name: Any) -> Any:
        if isinstance(name, str):
            return self.owner
        return torch.from_numpy(name[0]).to(self.owner._data.template.device if name[1] else "cpu")


_SESSION: ContextVar[Session | None] = ContextVar("session of shards", default=None)


def over_shards(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Let a public function take a sharded posterior. All ranks call it, and get its result."""

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Value:
        is_open = _SHARDS and _SESSION.get() is None
        shards = [x for x in reachable((args, kwargs)) if isinstance(x, Shard)] if is_open else []
        if not shards:
            return function(*args, **kwargs)
        session = _open(shards, kwargs)
        try:
            if session.team.leads:
                return session.lead(lambda: function(*args, **kwargs))
            return session.follow()
        finally:
            session.kept.clear()

    return call


def _open(shards: list[Shard], options: dict[str, Any]) -> Session:
    if len(shards) > 1:
        raise ValueError("one call can use only one sharded posterior")
    if options.get("distributed") is False:
        raise ValueError("a sharded posterior needs all its ranks, so leave distributed unset")
    (shard,), team = shards, Team.join(True)
    places = team.gather(lambda: (shard.rank, shard.sizes))
    if places != [(rank, shard.sizes) for rank in range(len(shard.sizes))]:
        raise ValueError("every rank must pass its own part of the same sharded posterior")
    if any(team.gather(lambda: options.get("checkpoint") is not None)):
        shard.checksums = np.array(team.gather(lambda: data_checksum(shard.owner._data)))
    return Session(team, shard)
