"""Cycles of large steps that find a mode, and small ones that sample it."""

import math

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from mlmc_torch.runtime.arguments import integer, real


class CyclicalSchedule(LRScheduler):
    """The schedule of cyclical stochastic-gradient MCMC (Zhang, Li, Zhang, Chen and Wilson, 2020).

    In each cycle the learning rate falls from the optimizer's own to 0, along half a cosine. Call
    ``step()`` after each step of the optimizer, and collect draws while `sampling` is true.

    Args:
        optimizer: An optimizer from `mlmc_torch.optim`.
        cycle_steps: The steps in a cycle.
        exploration: The share of each cycle, at its start, that runs at temperature 0.
    """

    def __init__(self, optimizer: Optimizer, cycle_steps: int, exploration: float = 0.25) -> None:
        groups = getattr(optimizer, "param_groups", [{}])
        if not all("temperature" in group for group in groups):
            raise TypeError(
                f"optimizer must come from mlmc_torch.optim, got {type(optimizer).__name__}"
            )
        self.cycle_steps = integer("cycle_steps", cycle_steps, minimum=2)
        self.exploration = real("exploration", exploration)
        if not 0 <= self.exploration < 1:
            raise ValueError(f"exploration must be at least 0 and below 1, got {exploration!r}")
        for group in groups:
            group.setdefault("initial_temperature", group["temperature"])
        super().__init__(optimizer)

    @property
    def sampling(self) -> bool:
        """Whether to collect draws: true in the second half of the steps after exploration.

        The first half lets the chain spread out from the mode that exploration left it in.
        """
        return self._phase >= min((1 + self.exploration) / 2, 1 - 1 / self.cycle_steps)

    def get_lr(self) -> list[float | Tensor]:
        """Return each group's learning rate at this step."""
        return [lr * (1 + math.cos(math.pi * self._phase)) / 2 for lr in self.base_lrs]

    def step(self, epoch: int | None = None) -> None:
        """Set the learning rate and the temperature of the next step."""
        super().step(epoch)
        for group in self.optimizer.param_groups:
            group["temperature"] = group["initial_temperature"] * (self._phase >= self.exploration)

    @property
    def _phase(self) -> float:
        return self.last_epoch % self.cycle_steps / self.cycle_steps
