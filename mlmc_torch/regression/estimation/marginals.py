"""What is reported of a block of parameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from mlmc_torch.regression.estimation.mixtures import normal_quantile
from mlmc_torch.runtime.arguments import probability


@dataclass(frozen=True, eq=False)
class Marginals:
    """Posterior means, sds and the means' errors, all of one shape, and draws ``(n, *shape)``.

    Attributes:
        mixture: ``(2, components, *shape)``. If each marginal is an equal mixture of normals,
            their offsets from the mean and their sds, which give intervals free of noise.
        bounded: Whether the parameters have a bound, which their intervals must keep to.
    """

    mean: np.ndarray
    sd: np.ndarray
    error: np.ndarray
    draws: np.ndarray
    mixture: np.ndarray | None = None
    bounded: bool = False

    @classmethod
    def of(cls, *tensors: Tensor) -> "Marginals":
        """Build from tensors on any device."""
        arrays: list[Any] = [tensor.cpu().numpy() for tensor in tensors]
        return cls(*arrays)

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Marginals":
        """Apply a rearrangement or a positive scaling of the last axes to every field."""
        mean, sd, error, draws = map(function, (self.mean, self.sd, self.error, self.draws))
        mixture = None if self.mixture is None else function(self.mixture)
        return Marginals(mean, sd, error, draws, mixture, self.bounded)

    def table(self, names: Sequence[str | int], interval: float) -> pd.DataFrame:
        """Return a row for each parameter: mean, sd, central credible interval and error."""
        tail = (1 - probability("interval", interval)) / 2
        mean, sd = self.mean.ravel(), self.sd.ravel()
        lower, upper = (mean + self._offset(level) for level in (tail, 1 - tail))
        columns = {"mean": mean, "sd": sd, "lower": lower, "upper": upper}
        return pd.DataFrame(columns | {"error": self.error.ravel()}, index=list(names))

    def _offset(self, level: float) -> np.ndarray:
        """Return each parameter's quantile less its mean, flattened."""
        sd = self.sd.ravel()
        unit = np.where(sd > 0, sd, 1)
        if self.mixture is not None:
            offsets, widths = self.mixture.reshape(2, -1, len(sd)).swapaxes(1, 2) / unit[:, None]
            return sd * normal_quantile(offsets, np.where(widths > 0, widths, 1), level)
        if self.bounded:
            return np.quantile(self.draws, level, axis=0).ravel() - self.mean.ravel()
        # The mean and sd are known better than the draws tell them, so these give only the shape.
        shape = (self.draws - self.draws.mean(0)).reshape(-1, len(sd)) / unit
        spread = shape.std(0)
        return sd * np.quantile(shape, level, axis=0) / np.where(spread > 0, spread, 1)
