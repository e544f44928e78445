"""Posterior sampling inside a training loop that already exists."""

from mlmc_torch.optim.collector import Collector
from mlmc_torch.optim.schedule import CyclicalSchedule
from mlmc_torch.optim.sgld import SGLD, SGNHT, PreconditionedSGLD
from mlmc_torch.optim.stein import kernel_stein_discrepancy

__all__ = [
    "SGLD",
    "SGNHT",
    "Collector",
    "CyclicalSchedule",
    "PreconditionedSGLD",
    "kernel_stein_discrepancy",
]
