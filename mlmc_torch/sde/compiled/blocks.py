"""Euler steps in blocks through ``torch.compile``, for accelerators and for unusual operations.

A block's noise is drawn beside it, just as its steps would draw it one by one.
"""

from typing import Any

import torch
from torch import Generator, Tensor

from mlmc_torch.runtime.compilation import Kernel
from mlmc_torch.sde.dynamics import Dynamics
from mlmc_torch.sde.integrators.base import Scheme

BLOCK = 8


def euler_kernel(sde: Dynamics) -> Kernel:
    """Return the one kernel that serves an equation at every step size and batch size."""

    def block(time: Tensor, step_size: Tensor, x: Tensor, *noises: Tensor) -> Tensor:
        for index, noise in enumerate(noises):
            # Coefficients take a tensor for the time as readily as a float.
            now: Any = (time + index * step_size).to(x)
            moved = x + step_size * sde.drift(now.clone(), x)
            x = sde.add_noise(moved, sde.diffusion(now, x), step_size.sqrt() * noise, 1.0)
        return x

    return Kernel(block)


class Blocks:
    """A `Stepper` whose noise is the list of its block's noises."""

    def __init__(self, scheme: Scheme, kernel: Kernel) -> None:
        self.scheme, self.kernel, self.step_size = scheme, kernel, BLOCK * scheme.step_size

    def noise(self, state: Tensor, generator: Generator) -> list[Tensor]:
        return [self.scheme.noise(state, generator) for _ in range(BLOCK)]

    def step(self, time: float, state: Tensor, noise: list[Tensor]) -> Tensor:
        times = (time, self.scheme.step_size)
        scalars = (torch.scalar_tensor(t, dtype=torch.float64, device=state.device) for t in times)
        # torch would compile again for a view that starts inside another tensor.
        state = state.clone() if state.storage_offset() else state
        return self.kernel(*scalars, state.contiguous().detach(), *(x.detach() for x in noise))

    def coarsen(
        self, first: list[Tensor], second: list[Tensor], generator: Generator
    ) -> list[Tensor]:
        both = first + second
        return [
            self.scheme.coarsen(a, b, generator) for a, b in zip(both[::2], both[1::2], strict=True)
        ]
