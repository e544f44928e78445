"""The accuracy asked for, and how it is shared between bias and noise."""

from contextlib import AbstractContextManager
from contextvars import ContextVar
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from mlmc_torch.multilevel.stats.moments import Array
from mlmc_torch.runtime.arguments import positive, probability
from mlmc_torch.runtime.modes import holding

DEFAULT_SD_TOL = 0.01


def normal_width(coverage: float) -> float:
    """Return the z for which ``P(|N(0, 1)| < z) = coverage``."""
    return NormalDist().inv_cdf((1 + coverage) / 2)


@dataclass(frozen=True)
class Tolerance:
    """The bound ``max(atol, rtol |value|, sd_tol sd)`` on each component's error.

    The error is the root mean square, or with ``confidence`` that quantile of the absolute error.
    """

    atol: float
    rtol: float
    sd_tol: float
    confidence: float | None

    @classmethod
    def parse(
        cls, atol: float | None, rtol: float | None, sd_tol: float | None, confidence: float | None
    ) -> "Tolerance":
        """Check the user's arguments. A tolerance that was not given becomes 0."""
        if atol is None and rtol is None and sd_tol is None:
            sd_tol = DEFAULT_SD_TOL
        return cls(
            0.0 if atol is None else positive("atol", atol),
            0.0 if rtol is None else positive("rtol", rtol),
            0.0 if sd_tol is None else positive("sd_tol", sd_tol),
            None if confidence is None else probability("confidence", confidence),
        )

    def bound(self, value: Array, sd: Array) -> Array:
        """Return each component's bound."""
        return np.maximum(self.atol, np.maximum(self.rtol * np.abs(value), self.sd_tol * sd))

    def error(self, std_error: Array, bias: Array) -> Array:
        """Return the measure of error that `bound` applies to."""
        if self.confidence is None:
            return np.hypot(std_error, bias)
        return bias + normal_width(self.confidence) * std_error

    def room_for_noise(self, bound: Array, bias: Array) -> Array:
        """Return the standard error at which `error` reaches ``bound``."""
        if self.confidence is None:
            return np.sqrt(bound**2 - bias**2)
        return (bound - bias) / normal_width(self.confidence)

    @property
    def bias_share(self) -> float:
        """The part of the bound that the bias may take."""
        return 0.5**0.5 if self.confidence is None else 1 / 3

    @property
    def noise_share(self) -> float:
        """The part of the bound that the standard error is aimed at."""
        if self.confidence is None:
            return 0.5**0.5
        return (1 - self.bias_share) / normal_width(self.confidence)


# A standard error, in sds, that will do for the run ahead; 0 if none is known.
_NOISE_AIM: ContextVar[float] = ContextVar("noise aim", default=0.0)
noise_aim = _NOISE_AIM.get


def aiming_at(tolerance: Tolerance) -> AbstractContextManager[float]:
    """Tell the enclosed pilots what the run will ask of them."""
    return holding(_NOISE_AIM, tolerance.noise_share * tolerance.sd_tol)
