"""Climbs by gradients alone, where a Hessian costs too much or says too little."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mlmc_torch.bayes.density.base import LogDensity
from mlmc_torch.bayes.laplace.newton import CLOSE
from mlmc_torch.bayes.transforms.affine import DenseReference, Reference
from mlmc_torch.runtime.deadline import check_deadline

_QUASI_NEWTON_STEPS, _CLIMB_STEPS = 25, 300
# A quasi-Newton step shorter than this all but surely ends close.
_LAST_STEP = 10 * CLOSE


def refine(density: LogDensity, reference: DenseReference) -> DenseReference | None:
    """Approach the mode by BFGS from a subset's curvature, since a Hessian costs many gradients.

    Return ``None`` if the other rows rule out the subset's mode.
    """

    def look(z: Tensor) -> tuple[float, Tensor]:
        """A concave density needs no heights."""
        check_deadline()
        x = reference(z[None].to(reference.mean))
        value, slope = (
            (0, density.gradient(x)) if density.concave else density.value_and_gradient(x)
        )
        return float(value), reference.pull(slope)[0].double()

    z = torch.zeros_like(reference.mean, dtype=torch.float64)
    (first, slope), inverse = look(z), torch.diag(z + 1)
    height = first
    for _ in range(_QUASI_NEWTON_STEPS):
        step = inverse @ slope
        if not (rise := float(step @ slope)) > _LAST_STEP:
            z = z + step
            if rise >= 0 and height >= first > -math.inf:
                return reference.moved(z)
            break
        new_height, new_slope = look(z + step)
        turn = slope - new_slope
        if not (bend := float(turn @ step)) > 0:
            break
        mix = torch.diag(torch.ones_like(z)) - step.outer(turn) / bend
        inverse = mix @ inverse @ mix.T + step.outer(step) / bend
        # By the trapezoid rule, a step that bends more than this ends lower than it began.
        if bend < 2 * rise:
            z, height, slope = z + step, new_height, new_slope
    moved = reference.moved(z)
    heights = density.value(torch.stack([reference.mean, moved.mean]))
    if not heights.isfinite().any():
        return None
    return moved if heights[1] > heights[0] else reference


def climb(density: LogDensity, reference: Reference, report: Callable[[Tensor], None]) -> Tensor:
    """Return the highest point that L-BFGS finds, and ``report`` each higher one on the way."""
    from scipy.optimize import minimize

    mean, highest = reference.mean, -math.inf

    def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal highest
        check_deadline()
        x = reference(torch.tensor(z[None]).to(mean))
        height, slope = density.value_and_gradient(x)
        value, slope = float(height), reference.pull(slope)[0]
        if not (math.isfinite(value) and slope.isfinite().all()):
            return 1e30, np.zeros_like(z)
        if value > highest:
            highest = value
            report(x[0])
        return -value, -slope.double().cpu().numpy()

    options: Any = {"maxiter": _CLIMB_STEPS, "ftol": 0.0, "gtol": 1e-3}
    found = minimize(objective, np.zeros(len(mean)), jac=True, method="L-BFGS-B", options=options)
    return reference(torch.tensor(found.x[None]).to(mean))[0]
