"""The density of data that is split over ranks. Each pass is summed across them.

Each of R ranks has the density of its own rows, counted R times, and the whole prior. The mean of
those is the posterior, so every rank keeps the closed forms and short cuts of its model.
"""

import math
from collections.abc import Callable
from dataclasses import astuple
from typing import Any

import torch
from torch import Generator, Tensor

from mlmc_torch.bayes.density.base import Expansion, LogDensity, Remainder, defined
from mlmc_torch.bayes.model.sharding import ShardedRows
from mlmc_torch.bayes.native.passes import Passes
from mlmc_torch.bayes.transforms.affine import DenseReference, Reference
from mlmc_torch.runtime.compilation import Mode, compilation, current_policy
from mlmc_torch.runtime.deadline import time_limit
from mlmc_torch.runtime.parallel.shards import Session
from mlmc_torch.runtime.streams import Streams, seed_from


def sharded_density(session: Session) -> LogDensity:
    """Return the density of all ranks' rows, on rank 0."""
    own = session.shard.owner._density()
    whole = own.on(ShardedRows(session, own.model.data))
    if whole.sums is not None:
        # After one pass it needs no rows.
        whole.sums.copy_(torch.stack(session.ask(_sums)).sum(0))
        whole.meter.rows = whole.rows
        return whole
    session.ask(_open, current_policy().mode)
    session.kept["own"] = session.kept.get("densities") or (own, own.in_float64())
    return ShardedDensity(session, whole)


class ShardedDensity(LogDensity):
    """``whole`` is the model's own density on `ShardedRows`, which serves for a few rows."""

    def __init__(self, session: Session, whole: LogDensity) -> None:
        super().__init__(whole.model)
        self.session, self.whole = session, whole
        self.meter, self.concave = whole.meter, whole.concave

    @property
    def sweep_cost(self) -> float:
        return self.whole.sweep_cost

    @property
    def passes(self) -> Passes | None:
        """Rank 0's own, which serve for the rows that it fetches."""
        return self.session.kept["own"][self.model.in_float64].passes

    def in_float64(self) -> LogDensity:
        return ShardedDensity(self.session, self.whole.in_float64())

    def subset(self, rows: int, generator: Generator) -> LogDensity:
        if self.rows <= 2 * rows:
            return self
        counts = [math.ceil(rows * size / self.rows) for size in self.session.shard.sizes]
        parts = self.ask(_draw_subset, counts, seed_from(generator))
        # A rank may have weighted its rows, where the others have not.
        width = max(map(len, parts))
        parts = [part + (torch.ones_like(part[-1]),) * (width - len(part)) for part in parts]
        return self.whole.standing_for(tuple(map(torch.cat, zip(*parts, strict=True))), sum(counts))

    def value(self, x: Tensor) -> Tensor:
        return defined(_mean(self.ask(_call, "value", x)))

    def gradient(self, x: Tensor) -> Tensor:
        return _mean(self.ask(_call, "gradient", x))

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        value, slope = map(_mean, zip(*self.ask(_call, "value_and_gradient", x), strict=True))
        return defined(value), slope

    def curvature(self, point: Tensor, directions: Tensor) -> tuple[float, Tensor, Tensor]:
        parts = self.ask(_call, "curvature", point, directions)
        value, slope, products = map(_mean, zip(*parts, strict=True))
        return value, slope, products

    def expand(self, reference: DenseReference) -> Expansion:
        *parts, exact = zip(*map(astuple, self.ask(_call, "expand", reference)), strict=True)
        value, slope, hessian = map(_mean, parts)
        return Expansion(value, slope, hessian, all(exact))

    def batch_gradient(self, x: Tensor, rows: Tensor, weights: Tensor) -> Tensor:
        return self.whole.batch_gradient(x, rows, weights)

    def remainder(self, reference: Reference) -> Remainder:
        return self.whole.remainder(reference)

    def ask(self, task: Callable[..., Any], *arguments: Any) -> list[Any]:
        """Return ``task(session, the rank's density, *arguments)`` of each rank with rows."""
        replies = self.session.ask(_metered, self.model.in_float64, task, arguments)
        self.meter.rows += sum(rows for _, rows in replies)
        return [answer for answer, _ in replies]


def generator_on(session: Session, density: LogDensity, seed: int) -> Generator:
    """Return this rank's own stream under a seed of rank 0's."""
    return Streams(seed).generator(density.model.start.device, session.shard.rank)


def _mean(parts: Any) -> Any:
    return sum(parts) / len(parts)


def _open(session: Session, mode: Mode) -> None:
    # All ranks choose alike whether to compile, and only the first has a time limit.
    with compilation(mode), time_limit(None):
        density = session.shard.owner._density()
    density.scale = float(sum(map(bool, session.shard.sizes)))
    session.kept["densities"] = density, density.in_float64()


def _sums(session: Session) -> Tensor:
    return session.shard.owner._density().sums


def _metered(
    session: Session, in_float64: bool, task: Callable[..., Any], arguments: tuple[Any, ...]
) -> tuple[Any, float]:
    density = session.kept["densities"][in_float64]
    before = density.meter.rows
    return task(session, density, *arguments), density.meter.rows - before


def _call(session: Session, density: LogDensity, method: str, *arguments: Any) -> Any:
    return getattr(density, method)(*arguments)


def _draw_subset(
    session: Session, density: LogDensity, counts: list[int], seed: int
) -> tuple[Tensor, ...]:
    return density._draw_subset(counts[session.shard.rank], generator_on(session, density, seed))
