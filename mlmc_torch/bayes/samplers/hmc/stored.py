"""A `HMCTuning` as plain data, and the warm-up as a stage that checkpoints and ranks remember."""

from dataclasses import fields, replace
from typing import Any

import torch
from torch import Generator

from mlmc_torch.bayes.density.base import LogDensity
from mlmc_torch.bayes.density.multipliers import Multipliers
from mlmc_torch.bayes.density.transformed import TransformedDensity
from mlmc_torch.bayes.model.quantity import Quantity
from mlmc_torch.bayes.samplers.hmc.kernel import Kernel, State
from mlmc_torch.bayes.samplers.hmc.run.rehearsal import rehearsed
from mlmc_torch.bayes.samplers.hmc.sampler import HMC
from mlmc_torch.bayes.samplers.hmc.tuning import HMCTuning
from mlmc_torch.bayes.samplers.hmc.warmup.funnels.bending import bent_by
from mlmc_torch.bayes.samplers.hmc.warmup.stages import warm_up
from mlmc_torch.bayes.samplers.hmc.warmup.workload import Workload
from mlmc_torch.bayes.samplers.langevin.pilot.stored import (
    facts_at,
    model_facts,
    pack_reference,
    unpack_reference,
)
from mlmc_torch.bayes.transforms.conditional import ConditionalCoordinates
from mlmc_torch.bayes.transforms.scales import ScaleCoordinates
from mlmc_torch.multilevel.reasons import Kind, Reason
from mlmc_torch.runtime.persistence.pilot_log import MismatchError, remembered

STAGE = "hmc"
_STRETCH, _DEPTH = 2.0, 30.0


def warmed_up(
    density: LogDensity,
    sampler: HMC,
    generator: Generator,
    *,
    quantity: Quantity | None = None,
    notes: tuple[str, ...] = (),
    draws_from: int | None = None,
) -> HMCTuning:
    """Return `warm_up` with more ``notes``, or what it gave in the run that is being resumed.

    ``draws_from`` is a number of chains, if those are for draws and not for an estimate.
    """
    has_given_step = sampler.step_size is not None

    def find() -> HMCTuning:
        tuning = warm_up(density, sampler, generator, draws_from or 1)
        if draws_from:
            tuning = rehearsed(replace(tuning, has_given_step=has_given_step), generator)
        return replace(tuning, notes=tuning.notes + notes)

    def facts(tuning: HMCTuning) -> dict[str, Any]:
        kernel, z = tuning.kernel, tuning.state.z
        near = model_facts(kernel.density, kernel.reference, quantity)
        # No stored draw is made again, so a change in the tails has to show here.
        x = kernel.reference(z.mean(0).lerp(z, _STRETCH))
        far = facts_at(kernel.density, x, quantity, _DEPTH + _STRETCH**2 * z.shape[1])
        asked = ["HMC", sampler.step_size, sampler.chains]
        return {name: [near[name], far[name]] for name in near} | {"sampler": asked}

    tuning = remembered(STAGE, generator, find, _pack, lambda plain: _unpack(plain, density), facts)
    return replace(tuning, has_given_step=has_given_step)


def _pack(tuning: HMCTuning) -> dict[str, Any]:
    kernel, coordinates = tuning.kernel, bent_by(tuning.kernel.density)
    multipliers = coordinates.log_scales if isinstance(coordinates, ScaleCoordinates) else None
    return {
        "coordinates": coordinates and _numbers(coordinates),
        "multipliers": multipliers and _numbers(multipliers),
        "in_float64": kernel.density.model.in_float64,
        "reference": pack_reference(kernel.density, kernel.reference),
        "kernel": (kernel.step_size, kernel.steps),
        "concerns": [(reason.kind.name, reason.text) for reason in tuning.concerns],
        **{
            name: getattr(tuning, name)
            for name in ("state", "smooth_draws", "group", "passes", "notes")
        },
    }


def _unpack(plain: dict[str, Any], density: LogDensity) -> HMCTuning:
    state, draws, start = State(*plain["state"]), plain["smooth_draws"], density.model.start
    if (state.z.shape[1:], state.z.dtype) != (start.shape, start.dtype):
        raise MismatchError("problem")
    density = Workload.of(density).suited(density, len(state.z))
    density = density.in_float64() if plain["in_float64"] else density
    if (numbers := plain["coordinates"]) and "ranks" in numbers:
        density = TransformedDensity(density, ConditionalCoordinates(**numbers))
    elif numbers:
        multipliers = plain["multipliers"] and Multipliers(density, **plain["multipliers"])
        density = TransformedDensity(density, ScaleCoordinates(**numbers, log_scales=multipliers))
    return HMCTuning(
        Kernel(density, unpack_reference(plain["reference"], density), *plain["kernel"]),
        state,
        plain["group"],
        plain["passes"],
        draws and State(*draws),
        tuple(Reason(Kind[kind], text) for kind, text in plain["concerns"]),
        plain["notes"],
    )


def _numbers(record: Any) -> dict[str, Any]:
    parts = {field.name: getattr(record, field.name) for field in fields(record)}
    return {name: part for name, part in parts.items() if isinstance(part, torch.Tensor | list)}
