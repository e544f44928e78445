"""The pilot of an invariant measure, for paths that follow a step rule."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Generator, Tensor

from mlmc_torch.sde.adaptive.rule import StateAdaptiveEuler
from mlmc_torch.sde.adaptive.walk import Member
from mlmc_torch.sde.equilibrium import Equilibrium, EquilibriumPilot
from mlmc_torch.sde.integrators.base import Scheme
from mlmc_torch.sde.integrators.euler import EulerScheme
from mlmc_torch.sde.model import PathModel
from mlmc_torch.sde.stability import Stiffness
from mlmc_torch.stepping.contraction import Contraction, follow_pairs

_ATTEMPTS, _TRIAL_STEPS = 16, 16
# The longest step is at most this many of the rule's typical ones.
_SLACK = 4.0
_PATIENCE = 2**12


class RulePilot(EquilibriumPilot):
    """Its step size only caps the rule's steps, and counts the time.

    Twins take the shorter of their two steps. On meshes of their own they would stay apart by the
    error of the scheme, which says nothing of their memory.
    """

    def __init__(
        self, model: PathModel, integrator: StateAdaptiveEuler, generator: Generator
    ) -> None:
        super().__init__(model, generator)
        self.walker = replace(integrator.walker(model.dynamics, 1.0), together=True)

    def run(self) -> Equilibrium:
        """Find a cap that suits the equilibrium, and measure the contraction under it."""
        x = self.trials.start
        step_size, stiffness = self._cap(x)
        for _ in range(_ATTEMPTS):
            moved = self._advance(self._scheme(step_size, stiffness), x, 2 * _TRIAL_STEPS)
            if not moved.isfinite().all():
                step_size /= 4
                continue
            x, tried = moved, step_size
            step_size, stiffness = self._cap(x)
            if tried / 2 < step_size < 2 * tried:
                break
        found = self._attempt(step_size, stiffness)
        if found is None:
            raise self._explosion(step_size)
        return self._past_jitter(found)

    def has_other_basin(self, found: Equilibrium) -> bool:
        """Send out scouts, some of which may start where the rule fails, or lets them explode."""
        self.walker = replace(self.walker, forgiving=True)
        return super().has_other_basin(found)

    def stable_step(self, found: Equilibrium) -> float:
        """Allow any cap, since stability is the rule's to provide."""
        return math.inf

    def _cap(self, x: Tensor) -> tuple[float, Stiffness]:
        stiffness = self.trials.stiffness((0.0, x))
        # A rule that fails here is reported by the first step.
        typical = float(self.walker.rule(x.new_zeros(len(x)), x).median())
        ruled = _SLACK * typical if 0 < typical < math.inf else math.inf
        resolving = self._resolving_step(Stiffness(stiffness.typical, stiffness.typical), ruled)
        step_size = min(ruled, resolving)
        return step_size if math.isfinite(step_size) else 1.0, stiffness

    def _scheme(self, step_size: float, stiffness: Stiffness) -> Scheme:
        return EulerScheme(self.model.dynamics, step_size / 2)

    def _advance(self, scheme: Scheme, x: Tensor, steps: int) -> Tensor:
        return self._walk(scheme, (x,), steps)[0]

    def _follow(
        self,
        scheme: Scheme,
        pair: tuple[Tensor, Tensor],
        distance: Callable[[Any, Any], float],
        stride: int,
        max_steps: int,
        patience: float = math.inf,
    ) -> tuple[Contraction, tuple[Tensor, Tensor]]:
        def move(states: tuple[Tensor, Tensor], steps: int) -> tuple[Tensor, Tensor]:
            first, second = self._walk(scheme, states, steps)
            return first, second

        limit = min(max_steps, _PATIENCE if math.isinf(patience) else 2 * patience)
        return follow_pairs(move, scheme.step_size, pair, distance, stride, limit)

    def _walk(self, scheme: Scheme, states: tuple[Tensor, ...], steps: int) -> Tensor:
        walker = replace(self.walker, longest=2 * scheme.step_size)
        members = [Member(x, 0.5) for x in states]
        moved, tally = walker.walk(members, (0.0, steps * scheme.step_size), self.generator)
        self.trials.cost += tally.cost
        return moved
