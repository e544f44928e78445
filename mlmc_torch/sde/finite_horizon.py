"""Expectations at a fixed time."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Generator

from mlmc_torch.multilevel.problem import Problem, Setup
from mlmc_torch.runtime.arguments import one_of, positive
from mlmc_torch.runtime.compilation import current_policy, warn_eager
from mlmc_torch.runtime.streams import Streams
from mlmc_torch.sde.adaptive.mse import MSEAdaptiveEuler, refine_levels, require_sensitivity
from mlmc_torch.sde.adaptive.poles import slow_for_pole
from mlmc_torch.sde.adaptive.rule import StateAdaptiveEuler, follow_rule
from mlmc_torch.sde.adaptive.semi_implicit import SemiImplicitEuler
from mlmc_torch.sde.integrators.base import Integrator, require_uniform_steps
from mlmc_torch.sde.levels.resolution import guard_resolution
from mlmc_torch.sde.levels.stability import Trials, instability_note
from mlmc_torch.sde.levels.tree import sum_coarsest_level, tree_steps
from mlmc_torch.sde.levels.uniform import Levels
from mlmc_torch.sde.model import PathModel, PathProblem, Quantity
from mlmc_torch.sde.noise import INCREMENTS
from mlmc_torch.sde.paths.functionals import Functional, TimeAverage, as_running, try_functional
from mlmc_torch.sde.paths.levels import PathLevels, declare_jumps
from mlmc_torch.sde.paths.smoothing import Smoothing
from mlmc_torch.sde.solve import count_steps

_RETREATS = 3
# Needing this many steps for stability is worth a note even if the user asked for no step.
_MANY_STEPS = 32


class FiniteHorizon(PathProblem):
    """``E[quantity(X(horizon))]`` for paths that start from ``x0`` at time 0.

    Args:
        sde: An `SDE`, a `Langevin`, or an object written for torchsde.
        x0: One state ``(d,)``, or a function ``(n, generator) -> (n, d)``.
        horizon: The final time.
        quantity: Maps states ``(B, d)`` to a tensor ``(B, ...)`` or a dict of them. By default,
            the state itself, or the running values if there are any.
        integrator: By default `EulerMaruyama`; `SROCK` if the drift is stiff at the start; and
            `StormerVerletOU` for a `Langevin`. `MSEAdaptiveEuler` and `StateAdaptiveEuler` give
            each path its own steps.
        step_size: The longest step of level 0. By default, and if this one is unstable, a pilot
            finds the longest that is stable.
        extrapolate: Cancel the leading bias by Richardson extrapolation. It helps with smooth
            coefficients and quantities.
        increments: ``"gaussian"``, ``"three-point"`` or ``"four-point"``. With the last two,
            level 0 is summed exactly, at the price of a small bias that ``error`` includes.
        running: Summaries of the whole path by name: `TimeAverage`, `Minimum`, `Maximum` or
            `Survival`. The quantity gets them as keyword arguments after the final state.
        smoothing: For a quantity that jumps in the final state: `ConditionalExpectation`,
            `Splitting` or `ChangeOfMeasure`. It changes the cost, and not the expectation.
    """

    def __init__(
        self,
        sde: Any,
        x0: Any,
        horizon: float,
        quantity: Quantity | None = None,
        integrator: Integrator | None = None,
        *,
        step_size: float | None = None,
        extrapolate: bool = False,
        increments: str = "gaussian",
        running: Mapping[str, Functional] | None = None,
        smoothing: Smoothing | None = None,
    ) -> None:
        super().__init__(sde, x0, quantity, integrator, step_size, extrapolate)
        self.horizon = positive("horizon", horizon)
        self.increments = one_of("increments", increments, INCREMENTS)
        self.running, self.smoothing = as_running(running, quantity), smoothing
        if not isinstance(smoothing, Smoothing | None):
            raise TypeError(
                "smoothing must be Splitting(), ChangeOfMeasure() or "
                f"ConditionalExpectation(formula), got {smoothing!r}"
            )
        if increments != "gaussian" and callable(x0):
            raise ValueError(
                f"increments={increments!r} sums over all paths from one state, but x0 is a "
                "function; give a fixed x0, or use increments='gaussian'"
            )
        model = self._bind(self.horizon, increments)
        self._first_steps(model)
        if isinstance(model.integrator, MSEAdaptiveEuler):
            require_sensitivity(model, model.dynamics.probe.nearby)
        if self.smoothing is not None:
            with torch.inference_mode(False), torch.no_grad():
                self.smoothing.check(model, self.horizon, bool(self.running))

    def prepare(self, streams: Streams) -> Problem:
        """Find a stable step, and look for what coarse steps miss."""
        model = self._bind(self.horizon, self.increments)
        generator, integrator = streams.generator(self.device), model.integrator
        levels: Levels
        if (feature := self._path_feature(integrator)) and current_policy().mode is True:
            warn_eager(f"{feature} has no compiled form")
        if isinstance(integrator, StateAdaptiveEuler):
            # Stability is the rule's to provide.
            uniform = self._uniform_levels(model, self._first_steps(model), 0.0, Setup())
            levels = follow_rule(uniform, integrator, generator)
        elif isinstance(integrator, MSEAdaptiveEuler):
            uniform = self._stable_levels(model, generator, stand_in=SemiImplicitEuler())
            levels = refine_levels(uniform, integrator, generator)
        else:
            levels = slow_for_pole(self._stable_levels(model, generator))
        levels = guard_resolution(levels, generator)
        if isinstance(levels, PathLevels):
            return declare_jumps(levels, generator)
        return levels if self.increments == "gaussian" else sum_coarsest_level(levels, generator)

    def _path_feature(self, integrator: Integrator) -> str | None:
        """Name what calls for `PathLevels`, if anything does."""
        if self.running or self.smoothing is not None:
            return "running=" if self.running else "smoothing="
        return type(integrator).__name__ if integrator.antithetic else None

    def _try_out(self, model: PathModel) -> None:
        probe, running = model.dynamics.probe, self.running
        if feature := self._path_feature(model.integrator):
            require_uniform_steps(feature, model.integrator)
            if self.increments != "gaussian":
                raise ValueError(f"{feature} needs increments='gaussian', got {self.increments!r}")
        only_averages = all(isinstance(value, TimeAverage) for value in running.values())
        if self.extrapolate and not (only_averages and self.smoothing is None):
            raise ValueError(
                "extrapolate=True needs a bias that is a power series in the step, which may not "
                "hold for extremes, barriers and jumps; leave it out"
            )
        values = {name: try_functional(name, value, probe) for name, value in running.items()}
        model.observe(probe.x, values)

    def _stable_levels(
        self, model: PathModel, generator: Generator, stand_in: Integrator | None = None
    ) -> Levels:
        """Return uniform levels from the longest step at which trial paths are stable."""
        horizon, is_free, asked = self.horizon, self.step_size is None, self._first_steps(model)
        trials = Trials(replace(model, integrator=stand_in or model.integrator), generator)

        def find() -> dict[str, Any]:
            steps, stiffness = trials.settle(horizon, asked, cautious=is_free)
            notes = []
            if steps > (_MANY_STEPS if is_free else asked):
                notes.append(instability_note(model, horizon / asked, horizon / steps, stiffness))
            return {"steps": steps, "radius": stiffness.bound, "notes": notes, "cost": trials.cost}

        found = self._remembered("stable step", model, generator, find, horizon, asked)
        setup = Setup(notes=tuple(found["notes"]), cost=found["cost"])
        return self._uniform_levels(model, found["steps"], found["radius"], setup)

    def _uniform_levels(self, model: PathModel, steps: int, radius: float, setup: Setup) -> Levels:
        horizon = self.horizon
        settings = {"integrator": repr(model.integrator), "step_size": horizon / steps}
        paths = partial(PathLevels, running=self.running, smoothing=self.smoothing)
        return (paths if self._path_feature(model.integrator) else Levels)(
            model,
            horizon / steps,
            lambda level: horizon,
            radius,
            self.extrapolate,
            retreats=_RETREATS if self.step_size is None else 0,
            setup=replace(setup, settings=settings),
            may_skip_levels=self.may_skip_levels,
        )

    def _first_steps(self, model: PathModel) -> int:
        """Return the number of steps that level 0 takes if they are stable."""
        steps = None if self.step_size is None else count_steps(self.horizon, self.step_size)
        return (steps or 1) if self.increments == "gaussian" else tree_steps(model, steps)
