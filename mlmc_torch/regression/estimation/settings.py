"""What a regression is asked to do."""

from dataclasses import dataclass
from typing import Any, Literal

import torch

from mlmc_torch.runtime.arguments import one_of


@dataclass(frozen=True, kw_only=True)
class Settings:
    """A model's priors and its accuracy. The estimators describe the fields that they share.

    Attributes:
        style: Whose default priors to use. Those of a formula differ from the estimators' in three
            ways: the intercept's sd is 2.5 and not 5, a Poisson model's is centred on the log of
            the mean rate, and a Gaussian σ has an exponential prior and not a half-Student-t.
        baseline: What multinomial coefficients are measured from: the first class, the mean over
            classes, or nothing, which leaves in them a common shift that only the prior limits.
        dtype: The type of the data and the chains. Quadrature always uses float64.
    """

    seed: int
    style: Literal["estimator", "formula"] = "estimator"
    prior_scale: float = 1.0
    fit_intercept: bool = True
    standardize: bool = True
    baseline: Literal["first", "mean"] | None = None
    tol: float = 0.01
    draws: int = 1000
    max_seconds: float | None = None
    device: torch.device | str = "cpu"
    dtype: str = "float64"
    progress: bool | None = None


def dtype_name(given: Any) -> str:
    """Return the name of a type of NumPy's or torch's."""
    name = getattr(given, "__name__", str(given)).removeprefix("torch.")
    return one_of("dtype", name, ("float32", "float64"))


def device_name(name: torch.device | str | None) -> str:
    """Return the name of a device that can serve. None is the CPU."""
    try:
        return str(torch.zeros(1, dtype=torch.float64, device=name or "cpu").device)
    except (RuntimeError, AssertionError, ImportError, TypeError) as error:
        raise ValueError(
            f"device must be an available torch device with float64, such as 'cpu', got {name!r}"
        ) from error
