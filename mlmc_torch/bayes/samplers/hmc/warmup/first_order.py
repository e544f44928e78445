"""A density that is only ever asked for values and gradients, so that its tapes are reused."""

import torch
from torch import Generator, Tensor

from mlmc_torch.bayes.density.base import LogDensity


class FirstOrderDensity(LogDensity):
    """Takes curvatures from differences of the gradients of ``base``.

    Given a ``size``, it asks for batches of that size alone. Then one tape serves every call, which
    suits a long program such as a loop over time: recording it takes as long as dozens of replays.
    """

    def __init__(self, base: LogDensity, size: int | None = None) -> None:
        super().__init__(base.model)
        self.base, self.size, self.meter, self.scale = base, size, base.meter, base.scale

    def subset(self, rows: int, generator: Generator) -> LogDensity:
        part = self.base if self.size else self.base.subset(rows, generator)
        return self if part is self.base else FirstOrderDensity(part)

    def in_float64(self) -> LogDensity:
        return FirstOrderDensity(self.base.in_float64(), self.size)

    def value(self, x: Tensor) -> Tensor:
        return self.value_and_gradient(x)[0] if self.size else self.base.value(x)

    def gradient(self, x: Tensor) -> Tensor:
        return self.value_and_gradient(x)[1] if self.size else self.base.gradient(x)

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if self.size in (None, len(x)):
            return self.base.value_and_gradient(x)
        assert self.size is not None
        full = torch.cat([x, x[:1].expand(-len(x) % self.size, -1)])
        parts = zip(*map(self.base.value_and_gradient, full.split(self.size)), strict=True)
        values, gradients = (torch.cat(part)[: len(x)] for part in parts)
        return values, gradients

    def second_order(self, point: Tensor, directions: Tensor) -> tuple[float, Tensor, Tensor, bool]:
        return self.by_differences(point, directions)
