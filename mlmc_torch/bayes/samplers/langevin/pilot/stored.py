"""A `Tuning` as plain data, and the facts by which its posterior is known again."""

import math
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import torch
from torch import Generator, Tensor

from mlmc_torch.bayes.density.base import Expansion, LogDensity
from mlmc_torch.bayes.density.sharded import ShardedDensity
from mlmc_torch.bayes.model.batching.vectorise import vectorised
from mlmc_torch.bayes.samplers.langevin import gradients
from mlmc_torch.bayes.samplers.langevin.couplings import coupling_name
from mlmc_torch.bayes.samplers.langevin.pilot.tuning import Tuning
from mlmc_torch.bayes.samplers.langevin.samplers import SGLD
from mlmc_torch.bayes.samplers.langevin.sharded_sampler import ShardedRowSampler
from mlmc_torch.bayes.transforms.affine import DenseReference, LowRankReference, Reference
from mlmc_torch.multilevel.reasons import Kind, Reason
from mlmc_torch.runtime.deadline import time_limit
from mlmc_torch.runtime.layout import Tree
from mlmc_torch.runtime.persistence.pilot_log import MismatchError, remembered
from mlmc_torch.runtime.recognition.identity import (
    Identity,
    agree,
    fingerprint,
    roughly,
    spread_points,
)
from mlmc_torch.stepping.contraction import Contraction

STAGE = "langevin"
_MINIBATCHES: dict[str, Any] = {
    "minibatch": gradients.MinibatchGradient,
    "anchored": gradients.AnchoredGradient,
    "controlled": gradients.ControlledGradient,
}


def remembered_tuning(
    density: LogDensity,
    sampler: SGLD,
    generator: Generator,
    find: Callable[[], Tuning],
    quantity: Callable[[Any], Tree] | None = None,
) -> Tuning:
    """Return ``find()``, or what it gave in the run that is being resumed."""
    return remembered(
        STAGE,
        generator,
        find,
        pack_tuning,
        lambda plain: unpack_tuning(plain, density, sampler),
        lambda tuning: tuning_facts(tuning, quantity),
    )


def pack_tuning(tuning: Tuning) -> dict[str, Any]:
    """Return all that defines the chains, but for the model and the user's sampler."""
    density = tuning.gradient.density
    return {
        "reference": pack_reference(density, tuning.reference),
        "gradient": _pack_gradient(tuning.gradient),
        "step_size": tuning.step_size,
        "origin": tuning.origin,
        "contraction": tuning.contraction and asdict(tuning.contraction),
        "last_state": tuning.last_state,
        "concerns": [(reason.kind.name, reason.text) for reason in tuning.concerns],
        "notes": tuning.notes,
        "was_chosen": tuning.was_chosen,
        "in_float64": density.model.in_float64,
        "rows_read": density.meter.rows,
    }


def unpack_tuning(plain: dict[str, Any], density: LogDensity, sampler: SGLD) -> Tuning:
    """Undo `pack_tuning`."""
    if plain.get("in_float64"):
        density = density.in_float64()
    reference = unpack_reference(plain["reference"], density)
    tuning = Tuning(
        sampler,
        _unpack_gradient(plain["gradient"], density, reference),
        plain["step_size"],
        plain["origin"],
        contraction=plain["contraction"] and Contraction(**plain["contraction"]),
        last_state=plain["last_state"],
        concerns=tuple(Reason(Kind[kind], text) for kind, text in plain["concerns"]),
        notes=plain["notes"],
        was_chosen=plain.get("was_chosen", False),
    )
    density.meter.rows = plain["rows_read"]
    return tuning


def tuning_facts(tuning: Tuning, quantity: Callable[[Any], Tree] | None = None) -> Identity:
    """Return `model_facts`, and what the user asked of the sampler."""
    sampler = tuning.sampler
    asked = [sampler.step_size, sampler.batch_size, getattr(sampler, "friction", None)]
    return model_facts(tuning.gradient.density, tuning.reference, quantity) | {
        "sampler": [type(sampler).__name__, coupling_name(sampler.coupling), *asked]
    }


def model_facts(
    density: LogDensity, reference: Reference, quantity: Callable[[Any], Tree] | None = None
) -> Identity:
    """Return the log density and the quantity at fixed points of the reference."""
    return facts_at(density, _points(reference), quantity)


def facts_at(
    density: LogDensity,
    x: Tensor,
    quantity: Callable[[Any], Tree] | None,
    depth: float = math.inf,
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


_LOW_RANK = ("diagonal", "directions", "factors")


def unpack_reference(plain: dict[str, Any], density: LogDensity) -> Reference:
    """Undo `pack_reference`, unless the density now has other coordinates."""
    mean, start = plain["mean"], density.model.start
    if (mean.shape, mean.dtype) != (start.shape, start.dtype):
        raise MismatchError("problem")
    reference = (
        DenseReference(mean, plain["scale"])
        if "scale" in plain
        else LowRankReference(mean, *(plain[name] for name in _LOW_RANK))
    )
    found = fingerprint(density.model.space.constrain(_points(reference)))
    if not agree(found, plain["parameters"]):
        raise MismatchError
    return reference


def _points(reference: Reference) -> Tensor:
    return reference(spread_points(reference.mean))


def _pack_gradient(gradient: gradients.Gradient) -> dict[str, Any]:
    if not isinstance(gradient, gradients.MinibatchGradient):
        return {"kind": "exact"}
    rows, tickets = gradient.sampler, None
    if rows.tickets is not None:
        counts = (len(rows.tickets) / rows.row_weights).round_()
        tickets = counts.to(torch.uint8 if counts.max() < 256 else torch.int32)
    plain = {
        "kind": {kind: name for name, kind in _MINIBATCHES.items()}[type(gradient)],
        "batch_size": gradient.batch_size,
        "rows": rows.rows,
        "tickets": tickets,
    }
    if isinstance(rows, ShardedRowSampler):
        plain["seed"] = rows.seed
    if isinstance(gradient, gradients.ControlledGradient):
        plain["expansion"] = gradient.slope, gradient.hessian
    return plain


def _unpack_gradient(
    plain: dict[str, Any], density: LogDensity, reference: Reference
) -> gradients.Gradient:
    if plain["kind"] == "exact":
        return gradients.ExactGradient(density, reference)
    if plain["rows"] != density.rows or not density.model.divisible:
        raise MismatchError
    rows = gradients.RowSampler(density.rows, reference.mean)
    if "seed" in plain:
        if not (isinstance(density, ShardedDensity) and isinstance(reference, DenseReference)):
            raise MismatchError
        # An expansion decides how a rank measures influence.
        density.expand(reference)
        rows = ShardedRowSampler(density, reference, plain["seed"])
    elif plain["tickets"] is not None:
        counts = plain["tickets"].to(reference.mean.dtype)
        rows.tickets = gradients._deal_tickets(counts)
        rows.row_weights = counts.reciprocal_().mul_(len(rows.tickets))
    expansion = [Expansion(math.nan, *plain["expansion"])] if "expansion" in plain else []
    kind = _MINIBATCHES[plain["kind"]]
    return kind(density, reference, rows, plain["batch_size"], *expansion)
