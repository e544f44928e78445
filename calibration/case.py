"""What the study needs to know of a problem."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from scipy import special

import mlmc_torch as mt


@dataclass(frozen=True)
class Case:
    """A problem with its true mean and, where known, the quantity's true sd, both flattened.

    The study runs it at each of ``tolerances``, passed to `estimate` as ``kind`` along with
    ``options``. Under ``sd_tol`` the true sd is needed. ``estimator`` stands in for `estimate`.
    ``seeds`` is how many runs the whole study makes, which is fewer for a slow case.
    """

    problem: mt.Problem
    mean: Any
    sd: Any = None
    kind: str = "sd_tol"
    tolerances: tuple[float, float] = (0.03, 0.01)
    options: dict[str, Any] = field(default_factory=dict)
    estimator: Callable[..., Any] = mt.estimate
    seeds: int = 100

    @classmethod
    def of_mixture(cls, problem, log_weights, means, variances, **settings):
        """Return the case of a mixture over a grid, with moments ``(points, parameters)``."""
        weights = special.softmax(log_weights)
        mean = weights @ means
        sd = np.sqrt(weights @ (variances + (means - mean) ** 2))
        return cls(problem, mean, sd, **{"tolerances": (0.05, 0.02)} | settings)

    def run(self, tolerance, seed):
        return self.estimator(self.problem, seed=seed, **{self.kind: tolerance}, **self.options)

    def bound(self, tolerance):
        """The error that ``tolerance`` asks for, by the true values."""
        scale = {"atol": 1.0, "rtol": self.mean, "sd_tol": self.sd}[self.kind]
        return tolerance * np.abs(np.ravel(scale))

    def miss(self, result):
        return flat(result.value) - np.ravel(self.mean)


def flat(tree):
    """Return a tensor or a dict of tensors as one NumPy vector."""
    parts = tree.values() if isinstance(tree, dict) else [tree]
    return torch.cat([part.flatten() for part in parts]).double().cpu().numpy()
