"""Steps that a user's rule chooses from the state."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import torch
from torch import Generator, Tensor

from mlmc_torch.runtime.arguments import function
from mlmc_torch.sde.adaptive.rowwise import RowDynamics, rowwise, trial_rows
from mlmc_torch.sde.adaptive.walk import Clamp, Member, Walker
from mlmc_torch.sde.dynamics import Dynamics
from mlmc_torch.sde.integrators.adaptive import AdaptiveIntegrator


class StateAdaptiveEuler(AdaptiveIntegrator):
    """Euler steps of ``min(rule(t, x), step_size) / 2^l`` on level l.

    Fine and coarse paths each choose their own times, and share one Brownian path on the union of
    those times (Giles, 2015). For `FiniteHorizon`, `InvariantMeasure` and `solve`.

    Args:
        rule: Maps the time and states ``(B, d)`` to positive steps ``(B,)``.
        clamp: Maps the proposed states and the previous ones, both ``(B, d)``, to states in the
            equation's domain. ``Result.counts["clamped_steps"]`` says how many it changed.
        max_steps: The most steps in a path. A path that needs more raises a ``ValueError``.
    """

    remedy = (
        "The rule's steps are too long to be stable: make it return less than 1 / |∂drift/∂x|, "
        "or pass clamp= to keep the state in its domain."
    )

    def __init__(
        self,
        rule: Callable[[Tensor, Tensor], Tensor | float],
        *,
        clamp: Clamp | None = None,
        max_steps: int = 2**18,
    ) -> None:
        super().__init__(max_steps)
        function("rule", rule, "(t, x) -> (B,)")
        if clamp is not None:
            function("clamp", clamp, "(proposed, previous) -> (B, d)")
        self.rule, self.clamp = rule, clamp

    def check(self, dynamics: Dynamics) -> None:
        """Refuse a rule or a clamp that returns the wrong shape."""
        times, x = trial_rows(dynamics.probe)
        self._steps(times[0], x)
        allowed: Any = x if self.clamp is None else self.clamp(x.clone(), x)
        if getattr(allowed, "shape", None) != x.shape:
            raise ValueError(
                f"clamp must return the states, of shape (B, {x.shape[1]}), got "
                f"{getattr(allowed, 'shape', type(allowed).__name__)} for B = {len(x)}"
            )
        self.walker(dynamics, 1.0)

    def walker(self, dynamics: Dynamics, longest: float) -> Walker:
        """Bind the rule to an equation, and cap it at ``longest``."""
        rule = rowwise("step rule", self._steps, *trial_rows(dynamics.probe))
        return Walker(RowDynamics.of(dynamics), rule, self.clamp, self.max_steps, longest)

    def visit(
        self,
        dynamics: Dynamics,
        x: Tensor,
        times: Sequence[float],
        steps: Sequence[int],
        generator: Generator,
    ) -> Tensor:
        """Return the states at ``times``, on the rule's own steps."""
        walker, states = self.walker(dynamics, 1.0), [x]
        for span, count in zip(itertools.pairwise(times), steps, strict=True):
            walker = replace(walker, longest=(span[1] - span[0]) / count)
            states.append(walker.walk([Member(states[-1], 1.0)], span, generator)[0][0])
        return torch.stack(states)

    def _steps(self, time: Tensor, x: Tensor) -> Tensor:
        steps = self.rule(time, x)
        if isinstance(steps, Real):
            return x.new_full((len(x),), float(steps), dtype=torch.float64)
        if not isinstance(steps, Tensor):
            raise TypeError(f"the step rule must return a tensor, got {type(steps).__name__}")
        if steps.shape not in ((), (len(x),), (len(x), 1)):
            raise ValueError(
                f"the step rule must return one step for each path, shape ({len(x)},), got "
                f"{tuple(steps.shape)}; take the minimum over the components, as in steps.amin(1)"
            )
        return steps.reshape(-1).expand(len(x))
