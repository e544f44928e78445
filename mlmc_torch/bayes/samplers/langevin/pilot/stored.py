"""A `Tuning` as plain data, for checkpoints and other ranks."""

import math
from dataclasses import asdict
from typing import Any

import torch

from mlmc_torch.bayes.density.base import Expansion, LogDensity
from mlmc_torch.bayes.density.sharded import ShardedDensity
from mlmc_torch.bayes.model.quantity import Quantity
from mlmc_torch.bayes.samplers.langevin import gradients
from mlmc_torch.bayes.samplers.langevin.couplings import coupling_name
from mlmc_torch.bayes.samplers.langevin.gradients import Gradient
from mlmc_torch.bayes.samplers.langevin.pilot.tuning import Tuning
from mlmc_torch.bayes.samplers.langevin.samplers import SGLD
from mlmc_torch.bayes.samplers.langevin.sharded_sampler import ShardedRowSampler
from mlmc_torch.bayes.samplers.stored import model_facts, pack_reference, unpack_reference
from mlmc_torch.bayes.transforms.affine import DenseReference, Reference
from mlmc_torch.multilevel.reasons import Kind, Reason
from mlmc_torch.runtime.persistence.pilot_log import MismatchError
from mlmc_torch.runtime.recognition.identity import Identity
from mlmc_torch.stepping.contraction import Contraction

_PLAIN_FIELDS = ("step_size", "origin", "last_state", "notes")
_MINIBATCHES: dict[str, Any] = {
    "minibatch": gradients.MinibatchGradient,
    "anchored": gradients.AnchoredGradient,
    "controlled": gradients.ControlledGradient,
}


def pack_tuning(tuning: Tuning) -> dict[str, Any]:
    """Return all that defines the chains, but for the model and the user's sampler."""
    density = tuning.gradient.density
    return {
        "reference": pack_reference(density, tuning.reference),
        "gradient": _pack_gradient(tuning.gradient),
        "contraction": tuning.contraction and asdict(tuning.contraction),
        "concerns": [(reason.kind.name, reason.text) for reason in tuning.concerns],
        "was_chosen": tuning.was_chosen,
        "in_float64": density.model.in_float64,
        "rows_read": density.meter.rows,
        **{name: getattr(tuning, name) for name in _PLAIN_FIELDS},
    }


def unpack_tuning(plain: dict[str, Any], density: LogDensity, sampler: SGLD) -> Tuning:
    """Undo `pack_tuning`."""
    if plain.get("in_float64"):
        density = density.in_float64()
    reference = unpack_reference(plain["reference"], density)
    tuning = Tuning(
        sampler,
        _unpack_gradient(plain["gradient"], density, reference),
        contraction=plain["contraction"] and Contraction(**plain["contraction"]),
        concerns=tuple(Reason(Kind[kind], text) for kind, text in plain["concerns"]),
        was_chosen=plain.get("was_chosen", False),
        **{name: plain[name] for name in _PLAIN_FIELDS},
    )
    density.meter.rows = plain["rows_read"]
    return tuning


def tuning_facts(tuning: Tuning, quantity: Quantity | None) -> Identity:
    """Return `model_facts`, and what the user asked of the sampler."""
    sampler = tuning.sampler
    asked = [sampler.step_size, sampler.batch_size, getattr(sampler, "friction", None)]
    return model_facts(tuning.gradient.density, tuning.reference, quantity) | {
        "sampler": [type(sampler).__name__, coupling_name(sampler.coupling), *asked]
    }


def _pack_gradient(gradient: Gradient) -> dict[str, Any]:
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


def _unpack_gradient(plain: dict[str, Any], density: LogDensity, reference: Reference) -> Gradient:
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
