"""Trial runs that find how stiff an equation is along its paths, and so a step that is stable."""

import itertools
import math
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from mlmc_torch.runtime.errors import DivergenceError
from mlmc_torch.sde.model import PathModel
from mlmc_torch.stepping.coupled import advance

_TRIAL_VALUES, _FEWEST_PATHS, _MOST_PATHS = 2**10, 16, 256
_CHECKPOINTS, _EARLY_CHECK = 6, 32
# The stiffness is a lower bound, and a step at the very limit does not damp.
_MARGIN = 0.9
# The search gives up after this many trials once they have also taken this many steps in all.
_FEWEST_TRIALS, _PATIENCE = 4, 2**14
_MAX_STEPS = 2**22
# Evaluations of the drift in one measurement of a path's stiffness, at most.
_MEASUREMENT_COST = 20


@dataclass(frozen=True)
class Stiffness:
    """The median and the largest of the rates seen along trial paths."""

    typical: float
    largest: float

    @property
    def bound(self) -> float:
        """Allow for the many more paths of a run, which reach further into the tails."""
        return self.largest + (self.largest - self.typical) / 2


class Trials:
    """Runs a few paths, and counts the work."""

    def __init__(self, model: PathModel, generator: Generator) -> None:
        self.model, self.generator = model, generator
        paths = _TRIAL_VALUES // model.dynamics.dimension
        self.start = model.start(min(max(paths, _FEWEST_PATHS), _MOST_PATHS), generator)
        self.cost, self.steps_taken = 0.0, 0

    def stiffness(self, *snapshots: tuple[float, Tensor]) -> Stiffness:
        """Measure the stiffness over states at given times."""
        model = self.model
        rates = torch.cat([model.integrator.stiffness(model.dynamics, *at) for at in snapshots])
        self.cost += len(rates) * min(_MEASUREMENT_COST, 6 * model.dynamics.dimension)
        return Stiffness(float(rates.median()), float(rates.max()))

    def stable_step(self, rate: float) -> float:
        """Return the longest step that the integrator can take at this stiffness."""
        return _MARGIN * self.model.integrator.stability_limit / rate if rate else math.inf

    def run(self, step_size: float, steps: int, radius: float) -> Stiffness | None:
        """Return the stiffness along paths of ``steps`` steps, or None if they are not finite."""
        model, x = self.model, self.start
        scheme = model.integrator.bind(model.dynamics, step_size, radius)
        snapshots, done = [(0.0, x)], 0
        stops = {math.ceil(steps * (k + 1) / _CHECKPOINTS) for k in range(_CHECKPOINTS)}
        # An unstable step shows early.
        for stop in sorted(stops | {min(steps, _EARLY_CHECK)}):
            leg = stop - done
            x = scheme.leave(
                advance(scheme, scheme.enter(x), leg, self.generator, done * step_size)
            )
            done, self.steps_taken = stop, self.steps_taken + leg
            self.cost += len(x) * leg * scheme.cost
            if not x.isfinite().all():
                return None
            snapshots.append((done * step_size, x))
        return self.stiffness(*snapshots)

    def settle(self, horizon: float, steps: int, cautious: bool) -> tuple[int, Stiffness]:
        """Double ``steps`` until trial paths over ``horizon`` are stable.

        With ``cautious``, the step also leaves room for paths that the trials did not see.
        """
        stiffness = self.stiffness((0.0, self.start))
        while horizon / steps > self.stable_step(stiffness.largest) and steps <= _MAX_STEPS:
            steps *= 2
        radius, needs_radius = stiffness.bound, self.model.integrator.needs_radius
        tried = horizon / steps
        for trial in itertools.count():
            if steps > _MAX_STEPS or (trial >= _FEWEST_TRIALS and self.steps_taken > _PATIENCE):
                break
            tried = horizon / steps
            seen = self.run(tried, steps, radius)
            if seen is not None:
                if needs_radius and seen.largest > 1.1 * radius:
                    # An unstable path exaggerates the stiffness, so it is believed by degrees.
                    limit = max(4 * radius, 4 / tried)
                    radius, steps = min(seen.bound, limit), steps * (1 + (seen.bound > limit))
                    continue
                if tried <= self.stable_step(seen.bound if cautious else _MARGIN * seen.largest):
                    return steps, seen
            steps *= 2
        raise DivergenceError(
            f"On level 0, trial paths are unstable or not finite at every step size down to "
            f"{tried:.3g}, so the equation itself may explode. {self.model.integrator.advice}"
        )


def instability_note(model: PathModel, asked: float, used: float, stiffness: Stiffness) -> str:
    """Tell the user that the coarsest levels were left out."""
    note = (
        f"{type(model.integrator).__name__} is unstable at step size {asked:.3g}, with rates up "
        f"to {stiffness.largest:.3g}, so the levels start from {used:.3g}"
    )
    is_explicit = model.integrator.stability_limit <= 2 and model.dynamics.mechanics is None
    return note + ("; SROCK() or ImplicitEuler() can take longer steps" if is_explicit else "")
