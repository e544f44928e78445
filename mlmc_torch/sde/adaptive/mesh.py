"""A mesh and a Brownian path for each sample, with the same number of steps in all."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import torch
from torch import Generator, Tensor

from mlmc_torch.runtime.deadline import check_deadline
from mlmc_torch.runtime.streams import normal

# (the step of the unrefined mesh that each piece lies in, starts, lengths) -> error indicators
Indicator: TypeAlias = Callable[[Tensor, Tensor, Tensor], Tensor]

# Lengths differ by factors of two, so this tells a longer step from rounding.
_LONGER = 1.5


@dataclass(frozen=True)
class Mesh:
    """Steps in order of time.

    Attributes:
        starts: ``(B, N)``, in float64.
        lengths: ``(B, N)``, in float64.
        increments: Of the Brownian motion, ``(B, N, m)``, in the dtype of the state.
    """

    starts: Tensor
    lengths: Tensor
    increments: Tensor

    @classmethod
    def shared(cls, times: Tensor, x: Tensor, brownians: int, generator: Generator) -> "Mesh":
        """Draw a Brownian path on ``times``, ``(N + 1,)``, for each row of ``x``."""
        starts, lengths = times[:-1].expand(len(x), -1), times.diff().expand(len(x), -1)
        noise = normal((*starts.shape, brownians), x, generator)
        return cls(starts, lengths, noise * times.diff().sqrt().to(x)[:, None])

    @property
    def steps(self) -> int:
        """The number N of steps in each path."""
        return self.starts.shape[1]

    @property
    def times(self) -> Tensor:
        """The points of the mesh, ``(B, N + 1)``."""
        return torch.cat([self.starts, self.starts[:, -1:] + self.lengths[:, -1:]], dim=1)

    def refined(
        self,
        indicator: Indicator,
        sweeps: list[int],
        limits: tuple[float, float],
        generator: Generator,
    ) -> "Mesh":
        """In each sweep, halve that many of each path's steps: those with the largest indicators.

        ``limits`` is (shortest, longest). Steps over the longest go first, and none is cut to
        less than the shortest.
        """
        shortest, longest = limits

        def priority(origins: Tensor, starts: Tensor, lengths: Tensor) -> Tensor:
            error = indicator(origins, starts, lengths).nan_to_num(0.0)
            # Where the error is nil or unknown, the longest steps go first.
            error.add_(lengths, alpha=1e-200).masked_fill_(lengths < 2 * shortest, -1.0)
            return error.masked_fill_(lengths > _LONGER * longest, torch.inf)

        size, room = self.steps, sum(sweeps)
        origins = torch.arange(size, device=self.starts.device).expand_as(self.starts)
        given = origins, self.starts, self.lengths
        # The steps are in no order, so halving one moves no other: its second half goes at the end.
        *pool, priorities = (
            torch.cat([values, values.new_empty(len(values), room, *values.shape[2:])], dim=1)
            for values in (*given, self.increments, priority(*given))
        )
        for count in sweeps:
            check_deadline()
            chosen = priorities[:, :size].topk(count, dim=1, sorted=False).indices
            halves = _halves([_take(values, chosen) for values in pool], shortest, generator)
            if size + count < self.steps + room:
                halves.append(priority(*halves[:3]))
            for values, both in zip([*pool, priorities], halves, strict=False):
                values.scatter_(1, _spread_over(chosen, values), both[:, :count])
                values[:, size : size + count] = both[:, count:]
            size += count
        _, starts, lengths, increments = pool
        starts, order = starts.sort(dim=1)
        return Mesh(starts, _take(lengths, order), _take(increments, order))


def _halves(steps: list[Tensor], shortest: float, generator: Generator) -> list[Tensor]:
    """Cut (origins, starts, lengths, increments) in two. The first halves come first."""
    origin, start, length, whole = steps
    # A path with too few steps left to halve gains empty ones, and so keeps its count.
    share = torch.where(length < 2 * shortest, 1.0, 0.5).to(length)
    first = share * length
    spread = (first * (1 - share)).sqrt().to(whole)[..., None]
    bridge = normal(tuple(whole.shape), whole, generator).mul_(spread)
    bridge.addcmul_(whole, share.to(whole)[..., None])
    halves = (origin, origin), (start, start + first), (first, length - first)
    return [torch.cat(pair, dim=1) for pair in (*halves, (bridge, whole - bridge))]


def _take(values: Tensor, steps: Tensor) -> Tensor:
    return values.gather(1, _spread_over(steps, values))


def _spread_over(steps: Tensor, values: Tensor) -> Tensor:
    return steps if values.ndim == 2 else steps[..., None].expand(-1, -1, values.shape[2])
