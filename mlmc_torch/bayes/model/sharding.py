"""Data whose rows are split over ranks: how a posterior is built on it, and how rank 0 reads it."""

import functools
import itertools
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from mlmc_torch.bayes.model.batching.vectorise import without_validation
from mlmc_torch.bayes.model.rows.data import RowData, Rows, arrays_of, take_rows
from mlmc_torch.bayes.model.spec import ModelSpec
from mlmc_torch.runtime.parallel.ranks import Team
from mlmc_torch.runtime.parallel.shards import Session, Shard
from mlmc_torch.runtime.recognition.identity import differences, roughly

Value = TypeVar("Value")

# Each rank shows the others so many rows. The checks of a model need a few.
_SHOWN = 64
# A coarse step reads the minibatches of two fine ones, or a third.
_HELD_BATCHES = 3


class Assembly:
    """The ranks while they build one posterior. An error on any of them is raised on all."""

    def __init__(self, sharded: bool) -> None:
        self.team = Team.join(None, patiently=True) if sharded else Team()
        self._sizes: Sequence[int] = [1]
        self._has_failed = False

    @contextmanager
    def together(self) -> Iterator[None]:
        """Share whatever the enclosed code raises."""
        try:
            yield
        except Exception as error:
            if self.team.size > 1 and not self._has_failed:
                self._gather(functools.partial(_raise, error))
            raise
        self._gather(lambda: None)

    def read(self, given: Any, reader: Callable[[Any], RowData]) -> RowData:
        """Read this rank's part. If it has none, some of the others' stand in, and never count."""
        if self.team.size == 1:
            return reader(given)
        arrays = arrays_of(given)
        is_empty = all(getattr(array, "shape", (1,))[:1] == (0,) for array in arrays)
        data = None if is_empty else reader(tuple(arrays))
        if data and data.sparse is not None:
            raise ValueError("sharded=True needs dense data")
        shown = data and [array.cpu().clone() for array in data.stored(slice(_SHOWN))]
        self._sizes, parts = zip(
            *self._gather(lambda: (data.size if data else 0, shown)), strict=True
        )
        kinds = {
            rank: [(x.shape[1:], x.dtype) for x in own] for rank, own in enumerate(parts) if own
        }
        if not kinds:
            raise ValueError("the data has no rows on any rank")
        for (rank, one), (other, two) in itertools.pairwise(kinds.items()):
            if one != two:
                raise ValueError(
                    f"ranks {rank} and {other} differ in the columns or types of their data: "
                    f"{_described(one)} against {_described(two)}"
                )
        self._shown = tuple(torch.cat(x)[:_SHOWN] for x in zip(*filter(None, parts), strict=True))
        return data or reader(self._shown)

    def from_all(self, value: Value) -> list[Value]:
        """Return the ``value`` of each rank that has rows."""
        return list(itertools.compress(self._gather(lambda: value), self._sizes))

    def enough_rows(self, data: RowData, like: Tensor) -> RowData:
        """Return rows to check a model on: these, with some of the others' if they are few."""
        if self.team.size == 1 or data.size >= _SHOWN:
            return data
        own = (array.cpu() for array in data.stored(slice(None)))
        padded = RowData(tuple(map(torch.cat, zip(own, self._shown, strict=True))), allow_nan=True)
        padded.cast(data.casts)
        return padded.to(like.device, like.dtype)

    def shard(self, owner: Any, model: ModelSpec) -> Shard | None:
        """Return this rank's place, unless it is the only one. Refuse models that differ."""
        if self.team.size == 1:
            return None
        if not model.divisible:
            raise ValueError(
                "sharded=True needs independent rows, each with a log likelihood of its own that "
                "does not depend on which others it is given with"
            )
        ours, *others = self._gather(lambda: self._behaviour(model))
        for rank, other in enumerate(others, start=1):
            if names := differences(ours, other):
                raise ValueError(
                    f"ranks 0 and {rank} differ in their {' and '.join(names)}. Only their rows "
                    "may differ: compute any constants of the model from all ranks' data"
                )
        return Shard(owner, self.team.rank, list(self._sizes))

    def _behaviour(self, model: ModelSpec) -> dict[str, Any]:
        """Return what the model makes of the same few rows, beside its start."""
        start = model.start
        params = model.space.constrain(model.beside_start(0.01))
        with without_validation():
            likelihood = model.log_likelihood(params, *model.data.serve(self._shown))
            parts = {
                "init": start,
                "log_likelihood": likelihood,
                "log_prior": model.log_prior(params),
            }
        values = {name: torch.as_tensor(x).flatten().cpu() for name, x in parts.items()}
        return {name: roughly(x, 1e-5 * x.abs() + 1e-6) for name, x in values.items()}

    def _gather(self, task: Callable[[], Value]) -> list[Value]:
        self._has_failed = True
        found = self.team.gather(task)
        self._has_failed = False
        return found


def _raise(error: Exception) -> None:
    raise error


def _described(kinds: list[tuple[torch.Size, torch.dtype]]) -> str:
    return ", ".join(f"{dtype}{list(shape)}".removeprefix("torch.") for shape, dtype in kinds)


class ShardedRows(RowData):
    """All ranks' rows, one rank after another, as rank 0 sees them. Each `take` is a question.

    Negative row numbers stand for the latest minibatches, which rank 0 holds.
    """

    def __init__(self, session: Session, own: RowData) -> None:
        nn.Module.__init__(self)
        self.session, self.template, self._casts = session, own.template, own.casts
        self.size, self.width = sum(session.shard.sizes), own.width
        self._batches: deque[tuple[Tensor, ...]] = deque(maxlen=_HELD_BATCHES)
        self._held: tuple[Tensor, ...] = ()
        self._issued = 0

    def take(self, rows: Rows) -> tuple[Tensor, ...]:
        if isinstance(rows, slice):
            rows = torch.arange(*rows.indices(self.size), device=self.template.device)
        if rows.numel() and rows.flatten()[0] < 0:
            return tuple(self.held(index, rows) for index in range(self.arrays))
        owners = _owners(self.session, rows.flatten())
        arrays = in_order(self.session.ask(_own_rows, rows.flatten()), owners)
        return tuple(array.view(rows.shape + array.shape[1:]) for array in arrays)

    def take_one(self, index: int, rows: Rows) -> Tensor:
        return self.take(rows)[index]

    def hold(self, arrays: tuple[Tensor, ...]) -> Tensor:
        """Keep a minibatch, with any more arrays after the data's. Return its row numbers."""
        self._batches.append(arrays)
        self._held = tuple(map(torch.cat, zip(*self._batches, strict=True)))
        first, self._issued = self._issued, self._issued + len(arrays[0])
        return -1 - torch.arange(first, self._issued, device=self.template.device)

    def held(self, index: int, rows: Tensor) -> Tensor:
        """Return rows of one of the arrays that are held."""
        return take_rows(self._held[index], (len(self._held[0]) - self._issued - 1) - rows)


def in_order(parts: Sequence[Sequence[Tensor]], owners: Tensor) -> tuple[Tensor, ...]:
    """Join the ranks' arrays, so that each row is in the place that ``owners`` gave its rank."""
    places = owners.argsort(stable=True).argsort()
    return tuple(torch.cat(arrays).index_select(0, places) for arrays in zip(*parts, strict=True))


def _owners(session: Session, rows: Tensor) -> Tensor:
    return torch.bucketize(rows, rows.new_tensor(session.shard.sizes).cumsum(0), right=True)


def _own_rows(session: Session, rows: Tensor) -> tuple[Tensor, ...]:
    shard = session.shard
    own = rows[_owners(session, rows) == shard.rank]
    return shard.owner._data.take(own - sum(shard.sizes[: shard.rank]))
