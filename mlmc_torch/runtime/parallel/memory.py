"""Foresee whether a batch fits a GPU's free memory, from what smaller batches took."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch

# The rest is left for fragmentation, for the batch's statistics, and for other processes.
_USABLE_SHARE = 0.8


class _Reading(NamedTuple):
    samples: int
    peak_bytes: int


class MemoryGauge:
    """The peak memory of the largest batch of each kind so far. Off CUDA, every batch fits."""

    def __init__(self) -> None:
        self._readings: dict[Hashable, _Reading] = {}

    def admits(
        self, device: torch.device, kind: Hashable, samples: int, trial: Callable[[int], None]
    ) -> bool:
        """Whether a batch should fit. The first of its kind, and any size that did fit, are tried.

        Fixed costs make a small batch look costly. Before saying no, this measures ``trial(n)``
        at the size that is known to fit, for as long as that at least doubles what it has seen.
        """
        while reading := self._readings.get(kind):
            most = int(_USABLE_SHARE * free_bytes(device) * reading.samples / reading.peak_bytes)
            if samples <= max(most, reading.samples):
                break
            if most < 2 * reading.samples:
                return False
            with self.measuring(device, kind, most):
                trial(most)
        return True

    @contextmanager
    def measuring(self, device: torch.device, kind: Hashable, samples: int) -> Iterator[None]:
        """Read the peak of the enclosed batch, if it is the largest of its kind."""
        if not is_gauged(device) or samples <= self._readings.get(kind, _Reading(0, 0)).samples:
            yield
            return
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        yield
        peak = torch.cuda.max_memory_allocated(device) - before
        self._readings[kind] = _Reading(samples, max(peak, 1))


def is_gauged(device: torch.device) -> bool:
    """Whether torch reports the memory of ``device``."""
    return device.type == "cuda"


def free_bytes(device: torch.device) -> int:
    """Return what the device has free, and what torch has cached and is not using."""
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + cached
