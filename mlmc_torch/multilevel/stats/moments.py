"""Central moments of a stream of samples, merged pairwise in float64."""

from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mlmc_torch.runtime.layout import Named

Array: TypeAlias = NDArray[np.float64]


def ratio(numerator: Array, denominator: Array, otherwise: float = 0.0) -> Array:
    """Divide where the denominator is positive, and give ``otherwise`` elsewhere."""
    out = np.full(np.broadcast(numerator, denominator).shape, otherwise)
    return np.divide(numerator, denominator, out=out, where=denominator > 0)


@dataclass(frozen=True)
class Moments:
    """The count, the mean and the summed central powers 2 to 4, each ``(components,)``."""

    count: int
    mean: Array
    m2: Array
    m3: Array
    m4: Array

    @classmethod
    def empty(cls, components: int) -> "Moments":
        """Return the moments of no samples."""
        return cls(0, *np.zeros((4, components)))

    @classmethod
    def of(cls, values: Tensor) -> "Moments":
        """Summarise float64 ``values`` of shape ``(n, components)``."""
        # Shifting by one sample makes the moments of a constant exactly zero.
        deviation = values - values[0]
        shift = deviation.mean(0)
        deviation -= shift
        square = deviation.square()
        sums = [square.sum(0), deviation.mul_(square).sum(0), square.square_().sum(0)]
        return cls(len(values), *torch.stack([values[0] + shift, *sums]).cpu().numpy())

    def __add__(self, other: "Moments") -> "Moments":
        """Return the moments of both sets of samples together."""
        if not (self.count and other.count):
            return self if self.count else other
        count = self.count + other.count
        p, q = self.count / count, other.count / count
        gap = other.mean - self.mean
        between = count * p * q * gap**2
        m3 = between * gap * (p - q) + 3 * gap * (p * other.m2 - q * self.m2)
        m4 = (
            between * gap**2 * (p * p - p * q + q * q)
            + 6 * gap**2 * (p * p * other.m2 + q * q * self.m2)
            + 4 * gap * (p * other.m3 - q * self.m3)
        )
        return Moments(
            count,
            self.mean + q * gap,
            self.m2 + other.m2 + between,
            self.m3 + other.m3 + m3,
            self.m4 + other.m4 + m4,
        )

    @property
    def variance(self) -> Array:
        """The unbiased sample variance."""
        return self.m2 / max(self.count - 1, 1)

    @property
    def squared_error(self) -> Array:
        """The variance of the mean."""
        return self.variance / max(self.count, 1)

    @property
    def kurtosis(self) -> Array:
        """The kurtosis: 3 for a Gaussian, and 0 for a constant."""
        return ratio(self.count * self.m4, self.m2**2)

    @property
    def variance_noise(self) -> Array:
        """The variance of `variance`."""
        return self.variance**2 * np.maximum(self.kurtosis - 1, 0.5) / max(self.count, 1)

    @property
    def finite(self) -> bool:
        """Whether no moment is NaN or has overflowed."""
        return bool(np.isfinite(self.mean).all() and np.isfinite(self.m4).all())


@dataclass
class RunningMoments:
    """Welford's sums of named tensors, on their own device. A `Collector` saves them by name.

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
