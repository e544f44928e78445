"""The random increments of a step, and how a diffusion coefficient acts on them.

Under quasi-Monte Carlo, Gaussian increments come from a Brownian bridge. The first Sobol
coordinates fix where each Brownian motion ends, the next its middle, and so on down to a few dozen
intervals. Within those the path is filled in pseudo-randomly as the steps are taken, so neither the
dimension nor the memory grows with the level. The map is orthogonal: however many steps are taken,
each path's increments are independent standard normals.
"""

import functools
import itertools
import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import torch
from torch import Generator, Tensor

from mlmc_torch.runtime.sobol import Points, points_of
from mlmc_torch.runtime.streams import normal

# (base, g, ξ, scale) -> base + scale g ξ
NoiseProduct: TypeAlias = Callable[[Tensor, Tensor, Tensor, float], Tensor]
Draw: TypeAlias = Callable[[tuple[int, ...], Tensor, Generator], Tensor]

# Later coordinates are no more even than random ones at the sample sizes of a run.
_MAX_INTERVALS, _MAX_COORDINATES = 32, 256
# Up to this many Brownian motions, a pass for each is faster than a batched matrix product.
_FEW_COLUMNS = 3


def gaussian(shape: tuple[int, ...], like: Tensor, generator: Generator) -> Tensor:
    """Draw the standard normals of the next step ``(B, width)``, or steps ``(k, B, width)``."""
    if (points := points_of(generator)) is None or not points.steps:
        return normal(shape, like, generator)
    if len(shape) == 3:
        return torch.stack([gaussian(shape[1:], like, generator) for _ in range(shape[0])])
    if points.path is None and len(shape) == 2 and shape[0] == len(points.samples):
        points.path = _Bridge(shape, like, points)
    if points.path is None or points.path.shape != tuple(shape):
        return normal(shape, like, generator)
    return points.path.step(like, generator)


class _Bridge:
    """The increments of one chunk's paths, one step at a time."""

    def __init__(self, shape: tuple[int, ...], like: Tensor, points: Points) -> None:
        n, width = shape
        count = max(1, min(points.steps, _MAX_INTERVALS, _MAX_COORDINATES // width))
        lengths, matrix = interval_sums(points.steps, count)
        coordinates = points.normal(n, count * width, like).view(n, count, width)
        by_interval = coordinates.transpose(0, 1).reshape(count, n * width)
        sums = torch.as_tensor(matrix).to(like) @ by_interval
        self.shape = (n, width)
        self._steps: Iterator[tuple[Tensor, int]] = (
            (total, left)
            for total, length in zip(sums.view(count, n, width), lengths, strict=True)
            for left in range(length, 0, -1)
        )

    def step(self, like: Tensor, generator: Generator) -> Tensor:
        """Draw an increment, given what the steps left in its interval must add up to."""
        total, left = next(self._steps, (None, 0))
        if total is None:
            return normal(self.shape, like, generator)
        if left == 1:
            return total
        increment = normal(self.shape, like, generator).mul_(math.sqrt(1 - 1 / left))
        increment.add_(total, alpha=1 / left)
        total.sub_(increment)
        return increment


@functools.lru_cache(maxsize=64)
def interval_sums(steps: int, count: int) -> tuple[list[int], np.ndarray]:
    """Cut ``steps`` into intervals. Return their lengths, and the map from normals to their sums.

    Among the splits of one depth the latest comes first, since equilibrium forgets the earliest.
    """
    edges = [index * steps // count for index in range(count + 1)]
    lengths = [end - start for start, end in itertools.pairwise(edges)]
    columns, spans = [np.full(count, steps**-0.5)], deque([(0, count)])
    while spans:
        start, end = spans.popleft()
        if end - start > 1:
            middle = (start + end) // 2
            before, after = edges[middle] - edges[start], edges[end] - edges[middle]
            column = np.zeros(count)
            column[start:middle], column[middle:end] = 1 / before, -1 / after
            columns.append(column * math.sqrt(before * after / (before + after)))
            spans.extend([(middle, end), (start, middle)])
    return lengths, np.stack(columns, axis=1) * np.array(lengths)[:, None]


@dataclass(frozen=True)
class DiscreteLaw:
    """The symmetric law on ``±inner`` and ``±outer`` that stands in for a standard normal."""

    inner: float
    outer: float
    outer_probability: float

    @property
    def atoms(self) -> dict[float, float]:
        """The probability of each value."""
        tail, middle = self.outer_probability, 0.5 - self.outer_probability
        centre = {-self.inner: middle, self.inner: middle} if self.inner else {0.0: 2 * middle}
        return {-self.outer: tail, **centre, self.outer: tail}

    def __call__(self, shape: tuple[int, ...], like: Tensor, generator: Generator) -> Tensor:
        """Draw values with the dtype and device of ``like``."""
        uniform = torch.rand(shape, dtype=like.dtype, device=like.device, generator=generator)
        uniform -= 0.5
        is_outer = uniform.abs().gt_(0.5 - self.outer_probability)
        return is_outer.mul_(self.outer - self.inner).add_(self.inner).copysign_(uniform)


# These match a normal's moments up to the fifth and the seventh.
INCREMENTS: dict[str, Draw] = {
    "gaussian": gaussian,
    "three-point": DiscreteLaw(0.0, math.sqrt(3), 1 / 6),
    "four-point": DiscreteLaw(math.sqrt(3 - 6**0.5), math.sqrt(3 + 6**0.5), (3 - 6**0.5) / 12),
}


def add_elementwise(base: Tensor, g: Tensor, xi: Tensor, scale: float) -> Tensor:
    """Apply a ``g`` that broadcasts to ``(B, d)`` to ``xi`` of shape ``(B, d)`` or ``(B, 1)``."""
    return torch.addcmul(base, g, xi, value=scale)


def add_shared_matrix(base: Tensor, g: Tensor, xi: Tensor, scale: float) -> Tensor:
    """Apply one matrix ``(d, m)`` to ``xi`` of shape ``(B, m)``."""
    return torch.addmm(base, xi, g.mT, alpha=scale)


def add_batched_matrix(base: Tensor, g: Tensor, xi: Tensor, scale: float) -> Tensor:
    """Apply matrices ``(B, d, m)`` to ``xi`` of shape ``(B, m)``."""
    if g.shape[2] > _FEW_COLUMNS:
        return torch.baddbmm(base[..., None], g, xi[..., None], alpha=scale)[..., 0]
    for column, increment in zip(g.unbind(2), xi.split(1, dim=1), strict=True):
        base = torch.addcmul(base, column, increment, value=scale)
    return base


def add_to_momenta(base: Tensor, g: Tensor, xi: Tensor, scale: float) -> Tensor:
    """Apply a number ``g`` to ``xi`` of shape ``(B, d / 2)``, in the second half of the state."""
    return torch.addcmul(base, g, torch.nn.functional.pad(xi, (xi.shape[1], 0)), value=scale)
