"""What the stored pilots share: a reference as plain data, and the facts that identify a model."""

import math
from typing import Any

import torch
from torch import Tensor

from mlmc_torch.bayes.density.base import LogDensity
from mlmc_torch.bayes.model.batching.vectorise import vectorised
from mlmc_torch.bayes.model.quantity import Quantity
from mlmc_torch.bayes.transforms.affine import DenseReference, LowRankReference, Reference
from mlmc_torch.runtime.deadline import time_limit
from mlmc_torch.runtime.persistence.pilot_log import MismatchError
from mlmc_torch.runtime.recognition.identity import (
    Identity,
    agree,
    fingerprint,
    roughly,
    spread_points,
)

_LOW_RANK = ("diagonal", "directions", "factors")


def model_facts(density: LogDensity, reference: Reference, quantity: Quantity | None) -> Identity:
    """Return the log density and the quantity at fixed points of the reference."""
    return facts_at(density, _points(reference), quantity)


def facts_at(
    density: LogDensity, x: Tensor, quantity: Quantity | None, depth: float = math.inf
) -> Identity:
    """Return both at the points ``x``. Log densities over ``depth`` below the best count alike."""
    rows, epsilon = density.meter.rows, torch.finfo(x.dtype).eps
    # Points a few roundings away show how much of the value is rounding.
    with time_limit(None):
        both = density.value(torch.cat([x, x * (1 + 2 * epsilon)])).cpu()
    density.meter.rows = rows
    values, nudged = both.clamp_min(both.nan_to_num(-math.inf, -math.inf).max() - depth).chunk(2)
    rounding = 8 * (values - nudged).abs().nan_to_num(0, 0).max() + 2 * epsilon * values.abs()
    rises = values - values.max()
    params = density.model.space.constrain(x)
    return {
        "problem": roughly(rises, 1e-3 + 1e-4 * rises.abs() + rounding),
        "quantity": fingerprint(vectorised(quantity, "quantity", params) if quantity else params),
    }


def pack_reference(density: LogDensity, reference: Reference) -> dict[str, Any]:
    """Return the map, with the parameters that it leads to from a few points."""
    names = ("scale",) if isinstance(reference, DenseReference) else _LOW_RANK
    return {name: getattr(reference, name) for name in ("mean", *names)} | {
        "parameters": fingerprint(density.model.space.constrain(_points(reference)))
    }


def unpack_reference(plain: dict[str, Any], density: LogDensity) -> Reference:
    """Undo `pack_reference`, unless the density now has other coordinates."""
    mean, start = plain["mean"], density.model.start
    if (mean.shape, mean.dtype) != (start.shape, start.dtype):
        raise MismatchError("problem")
    reference: Reference
    if "scale" in plain:
        reference = DenseReference(mean, plain["scale"])
    else:
        reference = LowRankReference(mean, *(plain[name] for name in _LOW_RANK))
    found = fingerprint(density.model.space.constrain(_points(reference)))
    if not agree(found, plain["parameters"]):
        raise MismatchError
    return reference


def _points(reference: Reference) -> Tensor:
    return reference(spread_points(reference.mean))
