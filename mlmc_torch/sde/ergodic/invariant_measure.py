"""Expectations in equilibrium."""

import math
from collections.abc import Callable
from dataclasses import asdict
from functools import cache
from typing import Any

import torch
from torch import Generator, Tensor

from mlmc_torch.multilevel.problem import Problem, Setup
from mlmc_torch.runtime.arguments import positive
from mlmc_torch.runtime.streams import Streams
from mlmc_torch.sde.adaptive.mse import MSEAdaptiveEuler
from mlmc_torch.sde.adaptive.rule import StateAdaptiveEuler, follow_rule
from mlmc_torch.sde.derivatives import nearly_equal
from mlmc_torch.sde.dynamics import Dynamics
from mlmc_torch.sde.ergodic.pilot import Equilibrium, EquilibriumPilot, RulePilot
from mlmc_torch.sde.integrators.base import Integrator
from mlmc_torch.sde.levels.resolution import guard_resolution
from mlmc_torch.sde.levels.stability import instability_note
from mlmc_torch.sde.levels.uniform import BiasBound, Levels
from mlmc_torch.sde.model import PathModel, PathProblem, Quantity
from mlmc_torch.sde.solve import count_steps

# Level 0 ends when paths from the start are this near to equilibrium, in standard deviations.
_FIRST_DISTANCE = 0.1
# The horizon's bias shrinks this much faster than the step's, so that it adds no levels.
_HORIZON_LEAD = 1.3
# The measured contraction rate is uncertain by about the rest.
_RATE_TRUST = 0.9
_RETREATS = 2
_UNMIXED_STEPS = 32
_SURVEY_STEPS = 2**11
_MANY_STEPS = 2000

_NO_CONTRACTION = (
    "paths with the same noise had not come together by time {time:.3g}, so the bias of a finite "
    "horizon is unknown. The equation is not ergodic, is chaotic, or mixes too slowly for this "
    "step: use FiniteHorizon for a fixed time, or ImplicitEuler() or SROCK() if it is stiff"
)
_OTHER_BASIN = (
    "paths that start far from x0 settle elsewhere, so the equation has several wells or is not "
    "ergodic, and this average covers only the region around x0"
)


class InvariantMeasure(PathProblem):
    """``E[quantity(X)]`` in the equilibrium of an ergodic equation that does not depend on time.

    Each level halves the step and lengthens the horizon (Giles, Majka, Szpruch, Vollmer and
    Zygalakis, 2020). A pilot measures how fast paths on the same noise come together, which bounds
    the horizon's bias. If they do not, the result is not converged and says why.

    Args:
        sde: An `SDE`, a `Langevin`, or an object written for torchsde.
        x0: Where paths start: one state ``(d,)``, or a function ``(n, generator) -> (n, d)``.
        quantity: Maps states ``(B, d)`` to a tensor ``(B, ...)`` or a dict of them. By default,
            the state itself.
        integrator: By default `EulerMaruyama`, or `StormerVerletOU` for a `Langevin`.
            `StateAdaptiveEuler` gives each path its own steps, of which ``step_size`` is the cap.
        step_size: The step of level 0, halved if it is unstable. By default the pilot's choice.
        horizon: The horizon of level 0, which the pilot lengthens on finer levels, or a
            non-decreasing function of the level. Rounded up to whole steps of level 0.
        extrapolate: Cancel the leading bias of the step by Richardson extrapolation.
    """

    def __init__(
        self,
        sde: Any,
        x0: Any,
        quantity: Quantity | None = None,
        integrator: Integrator | None = None,
        *,
        step_size: float | None = None,
        horizon: float | Callable[[int], float] | None = None,
        extrapolate: bool = False,
    ) -> None:
        super().__init__(sde, x0, quantity, integrator, step_size, extrapolate)
        fixed = horizon is not None and not callable(horizon)
        self.horizon = positive("horizon", horizon) if fixed else horizon
        if isinstance(integrator, MSEAdaptiveEuler):
            raise ValueError(
                "MSEAdaptiveEuler refines a path for its value at a fixed time, so it needs "
                "FiniteHorizon; for adaptive steps in equilibrium, use StateAdaptiveEuler(rule)"
            )
        _require_autonomous(self._bind(None).dynamics)

    def prepare(self, streams: Streams) -> Problem:
        """Choose the step and the horizons, and bound the bias of the latter."""
        model = self._bind(None)
        generator, integrator = streams.generator(self.device), model.integrator
        plain = self._remembered(
            "equilibrium", model, generator, lambda: self._pilot(model, generator)
        )
        found = Equilibrium.of(plain["equilibrium"])
        step_size, notes, concerns = plain["step_size"], [*plain["notes"]], plain["concerns"]
        order = integrator.extrapolated_order if self.extrapolate else None
        horizon = _whole_steps(self._horizons(found, order or integrator.weak_order), step_size)
        if horizon(0) > _MANY_STEPS * step_size and not (plain["stabilised"] or concerns):
            notes.append("the equation is stiff: ImplicitEuler() or SROCK() can take longer steps")
        settings = {
            "integrator": repr(integrator),
            "step_size": step_size,
            "horizon": horizon(0),
            "contraction_rate": found.contraction.rate,
        }
        levels = Levels(
            model,
            step_size,
            horizon,
            found.stiffness.bound,
            self.extrapolate,
            bounds=(_horizon_bias(found),),
            retreats=_RETREATS if self.step_size is None else 0,
            setup=Setup(settings, tuple(notes), tuple(concerns), plain["cost"]),
            may_skip_levels=self.may_skip_levels,
            extra_bias_cause="the horizon is too short to forget x0; let it grow with the level",
        )
        if isinstance(integrator, StateAdaptiveEuler):
            return follow_rule(levels, integrator, generator)
        if concerns or step_size * found.stiffness.typical <= 2:
            return levels
        return guard_resolution(levels, generator, _SURVEY_STEPS)

    def _pilot(self, model: PathModel, generator: Generator) -> dict[str, Any]:
        """Race paths to equilibrium, and return the findings as plain data."""
        pilot = (
            RulePilot(model, model.integrator, generator)
            if isinstance(model.integrator, StateAdaptiveEuler)
            else EquilibriumPilot(model, generator)
        )
        found = pilot.run()
        step_size, notes, concerns = self.step_size or found.step_size, [], []
        if self.step_size and step_size > (stable := pilot.stable_step(found)):
            while step_size > stable:
                step_size /= 2
            notes.append(instability_note(model, self.step_size, step_size, found.stiffness))
        if not found.contraction.contracts:
            concerns.append(_NO_CONTRACTION.format(time=found.contraction.times[-1]))
        elif pilot.has_other_basin(found):
            # Noise that depends on the state can fence off the other region for good.
            (concerns if model.dynamics.noise == "additive" else notes).append(_OTHER_BASIN)
        return {
            "equilibrium": asdict(found),
            "step_size": step_size,
            "notes": notes,
            "concerns": concerns,
            "stabilised": pilot.stabilised,
            "cost": pilot.trials.cost,
        }

    def _horizons(self, found: Equilibrium, order: float) -> Callable[[int], float]:
        if callable(self.horizon):
            return self.horizon
        contraction, step_size = found.contraction, found.step_size
        if contraction.contracts:
            first = max(contraction.time_to(_FIRST_DISTANCE), 2 * step_size)
            rate = max(contraction.rate, 1 / contraction.times[-1])
            growth = _HORIZON_LEAD * order * math.log(2) / rate
        else:
            first = growth = _UNMIXED_STEPS * step_size
        start = self.horizon or first
        return lambda level: start + level * growth


def _horizon_bias(found: Equilibrium) -> BiasBound:
    """Return the bound that the distance to equilibrium at the horizon gives."""
    # An explicit step contracts by 1 − h κ, faster than the exp(−h κ) of the fine levels. So one
    # unit of time is only sure to be worth `pace` in the pilot's record.
    decay = found.contraction.rate * found.step_size / 2
    pace = _RATE_TRUST * (-math.expm1(-decay) / decay if decay else 1.0)
    unit = found.scale[: -found.states.shape[1]].cpu()

    def bound(step_size: float, horizon: float, sd: Tensor) -> Tensor:
        # The pilot gives a unit of 1 to a component that it never saw vary.
        scale = torch.where(unit == 1, sd, torch.maximum(sd, unit))
        return found.contraction.distance(pace * horizon) * scale

    return bound


def _whole_steps(horizon: Callable[[int], float], step_size: float) -> Callable[[int], float]:
    """Round horizons up to whole steps, and refuse those that fall."""

    @cache
    def rounded(level: int) -> float:
        time = step_size * count_steps(positive(f"horizon({level})", horizon(level)), step_size)
        if level and time < rounded(level - 1):
            raise ValueError(
                f"horizon must not fall with the level, got {horizon(level):g} on level {level} "
                f"after {horizon(level - 1):g}"
            )
        return time

    return rounded


def _require_autonomous(dynamics: Dynamics) -> None:
    x = dynamics.probe.nearby
    with torch.no_grad():
        for name, field in (("drift", dynamics.drift), ("diffusion", dynamics.diffusion)):
            if not all(nearly_equal(field(0.0, x), field(t, x)) for t in (0.382, 7.3, 1234.5)):
                raise ValueError(
                    f"an invariant measure needs an equation that does not depend on time, but "
                    f"the {name} does; use FiniteHorizon"
                )
