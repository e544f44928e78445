"""Gaussian increments, which under quasi-Monte Carlo come from a Brownian bridge.

The first Sobol coordinates fix where each Brownian motion ends, the next its middle, and so on down
to a few dozen intervals. Within those the path is filled in pseudo-randomly as the steps are taken,
so neither the dimension nor the memory grows with the level. The map is orthogonal: however many
steps are taken, each path's increments are independent standard normals.
"""

import functools
import itertools
import math
from collections import deque
from collections.abc import Iterator

import numpy as np
import torch
from torch import Generator, Tensor

from mlmc_torch.runtime.sobol import Points, points_of
from mlmc_torch.runtime.streams import normal

# Later coordinates are no more even than random ones at the sample sizes of a run.
_MAX_INTERVALS, _MAX_COORDINATES = 32, 256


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
