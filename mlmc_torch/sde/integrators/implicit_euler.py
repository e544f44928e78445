"""The drift-implicit Euler scheme, with a batched Newton solve."""

import math
from functools import partial

import torch
from torch import Tensor

from mlmc_torch.runtime.arguments import integer
from mlmc_torch.sde.derivatives import Map, acts_elementwise, jacobian, nearly_equal, pull_back
from mlmc_torch.sde.dynamics import Dynamics, require_derivative
from mlmc_torch.sde.integrators.base import Integrator, Scheme

# Costs are counted at this many iterations a step, whatever a step takes.
_TYPICAL_ITERATIONS = 3
# A solve that lasts longer than this may be cycling, and searches along each direction.
_PLAIN_ITERATIONS = 6
_SEARCH_FRACTIONS = (1 / 2, 1 / 8, 1 / 32, 1 / 256, 1 / 2048)


class ImplicitEuler(Integrator):
    """``x' = x + h f(t + h, x') + g(t, x) ΔW``, for stiff or superlinear drifts.

    Weak order 1, strong order ½. Newton's method solves for ``x'`` with Jacobians from autograd. A
    path on which it fails ends the run with a `DivergenceError`. If the drift is singular at the
    end time, the last step takes it half a step earlier.

    Args:
        max_iterations: The most Newton iterations in a step. The CPU stops once all paths have
            converged. Other devices run every iteration, since checking would synchronise them.
    """

    stability_limit = math.inf

    def __init__(self, max_iterations: int = 30) -> None:
        super().__init__()
        self.max_iterations = integer("max_iterations", max_iterations)
        self.remedy = (
            f"Newton's method found no solution of the implicit step in {max_iterations} "
            "iterations, or the paths explode: use a smaller step_size, raise max_iterations, or "
            "use EulerMaruyama() if the drift jumps."
        )

    def check(self, dynamics: Dynamics) -> None:
        """Refuse a drift that has no derivative."""
        require_derivative("drift", dynamics.drift, dynamics.probe, "ImplicitEuler")

    def bind(self, dynamics: Dynamics, step_size: float, radius: float) -> Scheme:
        """Return the scheme for one step size."""
        return _ImplicitScheme(dynamics, step_size, self.max_iterations)


def _ends_in_pole(dynamics: Dynamics) -> bool:
    """Whether the drift is finite on the way but not at the last time, as a bridge's is."""
    with torch.no_grad():
        before, last = (dynamics.drift(t, dynamics.probe.nearby) for t in dynamics.probe.times[1:])
    return not last.is_meta and bool((before.isfinite() & ~last.isfinite()).any())


class _ImplicitScheme(Scheme):
    def __init__(self, dynamics: Dynamics, step_size: float, max_iterations: int) -> None:
        super().__init__(dynamics, step_size)
        like, d = dynamics.probe.x, dynamics.dimension
        self.max_iterations = max_iterations
        self.last_time = (
            dynamics.probe.times[-1] - step_size / 2 if _ends_in_pole(dynamics) else None
        )
        # Convergence is quadratic, so what an update this small leaves behind is rounding.
        self.tolerance = math.sqrt(torch.finfo(like.dtype).eps)
        self.elementwise = dynamics.probe.holds(acts_elementwise, dynamics.drift)
        self.identity = torch.eye(1 if self.elementwise else d).to(like)
        self.inverse = None if self.elementwise else self._shared_inverse()
        passes = 1 if self.elementwise else d
        self.cost = 3.0 if self.inverse is not None else 1.0 + _TYPICAL_ITERATIONS * (1 + passes)

    def step(self, time: float, state: Tensor, noise: Tensor) -> Tensor:
        sde, h = self.dynamics, self.step_size
        target = sde.add_noise(state, sde.diffusion(time, state), noise, self.root_step)
        drift = partial(
            sde.drift, time + h if self.last_time is None else min(time + h, self.last_time)
        )
        with torch.no_grad():
            root = self._solve(drift, target)
        if not torch.is_grad_enabled():
            return root
        # One more Newton step from the root carries the gradient of the implicit function.
        with torch.no_grad():
            divide = self._linearise(drift, root)[1]
        return root - divide(self._residual(root, drift(root), target))

    def _solve(self, drift: Map, target: Tensor) -> Tensor:
        """Solve ``y − h drift(y) = target``, with NaN where that fails."""
        y, size = target, target.abs()
        for iteration in range(self.max_iterations):
            if self.inverse is not None and iteration < 2:
                update = self._residual(y, drift(y), target) @ self.inverse.mT
            else:
                value, divide = self._linearise(drift, y)
                update = divide(self._residual(y, value, target))
            scale = size + y.abs()
            if not self.elementwise:
                scale = torch.add(scale, scale.mean(1, keepdim=True), alpha=1e-2)
            unsettled = update.abs() > scale.mul_(self.tolerance)
            if y.is_cpu and not unsettled.any():
                return y - update
            y = (
                y - update
                if iteration < _PLAIN_ITERATIONS
                else self._search(drift, target, y, update)
            )
        return y.masked_fill(unsettled, math.nan)

    def _residual(self, y: Tensor, drift: Tensor, target: Tensor) -> Tensor:
        return torch.sub(y - target, drift, alpha=self.step_size)

    def _linearise(self, drift: Map, y: Tensor) -> tuple[Tensor, Map]:
        """Return ``drift(y)`` and the map ``r -> (I − h J)⁻¹ r``."""
        value, slope = (pull_back if self.elementwise else jacobian)(drift, y)
        matrix = torch.sub(self.identity, slope, alpha=self.step_size)
        if self.elementwise:
            return value, lambda residual: residual / matrix
        return value, lambda residual: torch.linalg.solve_ex(matrix, residual[..., None])[0][..., 0]

    def _search(self, drift: Map, target: Tensor, y: Tensor, update: Tensor) -> Tensor:
        """Take the fraction of ``update`` that leaves the smallest residual."""

        def misfit(trial: Tensor) -> Tensor:
            residual = self._residual(trial, drift(trial), target).abs().nan_to_num(math.inf)
            return residual if self.elementwise else residual.sum(1, keepdim=True)

        best = y - update
        least = misfit(best)
        for fraction in _SEARCH_FRACTIONS:
            trial = torch.sub(y, update, alpha=fraction)
            error = misfit(trial)
            best, least = torch.where(error < least, trial, best), torch.minimum(error, least)
        return best

    def _shared_inverse(self) -> Tensor | None:
        """Return ``(I − h J)⁻¹`` if the drift looks linear. Each solve still checks its result."""
        probe, drift = self.dynamics.probe, self.dynamics.drift
        with torch.no_grad():
            first = jacobian(partial(drift, probe.times[0]), probe.x)[1]
            other = jacobian(partial(drift, probe.times[1]), probe.nearby)[1]
        if not (first.isfinite().all() and nearly_equal(first[:1].expand_as(other), other)):
            return None
        return torch.linalg.inv_ex(self.identity - self.step_size * first[0])[0]
