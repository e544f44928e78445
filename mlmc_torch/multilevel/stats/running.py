"""The running mean and variance of named tensors, kept on their own device."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from mlmc_torch.runtime.layout import Named


@dataclass
class RunningMoments:
    """Welford's sums, in float64. A `Collector`'s state dict holds these fields by name.

    Attributes:
        sums: For each name, the mean and the sum of squared deviations, ``(2, *shape)``.
        dtypes: The type of the values that were added under each name.
    """

    count: int = 0
    sums: Named = field(default_factory=dict)
    dtypes: dict[str | None, torch.dtype] = field(default_factory=dict)

    def add(self, named: Named) -> None:
        """Add one value of each tensor."""
        self.count += 1
        for name, value in named.items():
            self._merge(name, value, value.dtype, 1)

    def add_batch(self, named: Named) -> None:
        """Add the values along each tensor's first axis."""
        size = len(next(iter(named.values())))
        self.count += size
        for name, values in named.items():
            # Shifting by one value makes the variance of a constant exactly zero.
            first = values[0].double()
            gaps = values.double() - first
            shift = gaps.mean(0)
            self._merge(name, first + shift, values.dtype, size)
            self.sums[name][1].add_(gaps.sub_(shift).square_().sum(0))

    def mean_and_variance(self, name: str | None) -> tuple[Tensor, Tensor]:
        """Return the mean and the unbiased variance, in float64."""
        mean, squares = self.sums[name]
        return mean, squares / (self.count - 1)

    def copy(self) -> "RunningMoments":
        """Return a copy that shares no tensor."""
        sums = {name: x.clone() for name, x in self.sums.items()}
        return RunningMoments(self.count, sums, dict(self.dtypes))

    def _merge(self, name: str | None, value: Tensor, dtype: torch.dtype, copies: int) -> None:
        """Add ``copies`` of one value, which ``count`` includes already."""
        if name not in self.sums:
            self.sums[name] = value.new_zeros((2, *value.shape), dtype=torch.float64)
            self.dtypes[name] = dtype
        mean, squares = self.sums[name] = self.sums[name].to(value.device)
        gap = value - mean
        mean += gap / (self.count / copies)
        squares.add_(gap * (value - mean), alpha=copies)
