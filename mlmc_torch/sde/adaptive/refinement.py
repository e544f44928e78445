"""Solve on a mesh, weigh each step's error by the dual solution, and refine where it is largest.

Equation numbers are those of Hoel, Häppölä and Tempone (2015).
"""

import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from mlmc_torch.runtime.deadline import check_deadline
from mlmc_torch.runtime.streams import normal
from mlmc_torch.sde.adaptive.mesh import Indicator, Mesh
from mlmc_torch.sde.adaptive.rowwise import RowDynamics
from mlmc_torch.sde.adaptive.semi_implicit import calmer_drift, prefers_end
from mlmc_torch.sde.derivatives import Map, pull_back

# A step can be halved once in each sweep. A pole of order p asks for 1 / (1 − p) halvings a level.
SWEEPS = 8
# Coefficients see at most this many values at once, which bounds the memory of a network.
_BLOCK_VALUES = 2**17


@dataclass(frozen=True)
class Refiner:
    """Algorithms 1 and 2 for a batch of paths.

    Attributes:
        sde: The equation.
        quantity: Maps final states to ``(B, components)``.
        min_step: No step is cut to less.
        semi_implicit: Whether steps follow (43).
        updates: How often the path and its dual are solved while a mesh doubles.
    """

    sde: RowDynamics
    quantity: Map
    min_step: float
    semi_implicit: bool
    updates: int

    def march(self, x: Tensor, mesh: Mesh, kicks: Tensor | None = None) -> Iterator[Tensor]:
        """Yield the state after each step. ``kicks``, ``(B, N, d)``, are added to the steps."""
        # An empty step may come after the step that shares its start, so the next start is no end.
        starts, ends, lengths = (
            values.T.to(x).contiguous()
            for values in (mesh.starts, mesh.starts + mesh.lengths, mesh.lengths)
        )
        increments = mesh.increments.transpose(0, 1).contiguous()
        steps = zip(starts, ends, lengths[..., None], increments, strict=True)
        for index, (start, end, h, increment) in enumerate(steps):
            check_deadline()
            x = self.sde.step(start, x, self._drift(start, end, x), h, increment)
            x = x if kicks is None else x + kicks[:, index]
            yield x

    def finish(self, x: Tensor, mesh: Mesh, kicks: Tensor | None = None) -> Tensor:
        """Return the final states."""
        return deque(self.march(x, mesh, kicks), maxlen=1).pop()

    def double(
        self, x: Tensor, mesh: Mesh, max_step: float, generator: Generator
    ) -> tuple[Mesh, Tensor]:
        """Return a mesh of twice the steps, and the final states on the one given.

        At most half of the given steps may be longer than ``max_step``, by a factor of two.
        """
        sweeps, finals = _plan_sweeps(mesh.steps, math.isfinite(max_step)), []
        size = math.ceil(len(sweeps) / self.updates)
        target = 2 * mesh.steps
        for first in range(0, len(sweeps), size):
            states, duals, final = self._solve_with_dual(x, mesh, generator)
            indicator = self._indicator(mesh, states, duals, target)
            limits = self.min_step, max_step
            mesh = mesh.refined(indicator, sweeps[first : first + size], limits, generator)
            finals.append(final)
        return mesh, finals[0]

    @property
    def step_cost(self) -> float:
        """The evaluations of a coefficient in one step."""
        return 2.0 + self.semi_implicit

    @property
    def doubling_cost(self) -> float:
        """The same in `double`, for each step given. A backward pass counts as an evaluation."""
        source, drift = self.sde.source, 2 + 2 * self.semi_implicit
        columns = 1 if source.has_separate_noise else source.brownians
        density = drift + (0 if source.noise == "additive" else 2 * columns)
        return self.updates * (drift + 2 + density) + 2 * drift * self.sde.is_timed

    def _drift(self, start: Tensor, end: Tensor, x: Tensor) -> Tensor:
        drift = self.sde.drift
        if self.semi_implicit and not torch.is_grad_enabled():
            return calmer_drift(drift(start, x), drift(end, x))
        # An infinite drift would turn the gradient to NaN even from the branch not taken.
        return drift(self._drift_time(start, end, x), x)

    def _drift_time(self, start: Tensor, end: Tensor, x: Tensor) -> Tensor:
        if not self.semi_implicit:
            return start
        with torch.no_grad():
            late = prefers_end(self.sde.drift(start, x), self.sde.drift(end, x))
        return torch.where(late, end, start)

    def _solve_with_dual(
        self, x: Tensor, mesh: Mesh, generator: Generator
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return states and duals (14) at the steps' starts, ``(B, N, d)``, and the final states.

        The dual at a step's end would do to the same order, but it ranks equal steps by their own
        Brownian increments, and a mesh chosen so does not lead to the Itô solution.
        """
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            *states, final = x, *self.march(x, mesh)
            values = self.quantity(final)
        # The squared error along a random direction is, on average, the sum over components.
        is_scalar = values.shape[1] == 1
        shape = tuple(values.shape)
        weights = torch.ones_like(values) if is_scalar else normal(shape, values, generator)
        duals = torch.stack(torch.autograd.grad(values, states, weights), dim=1)
        return torch.stack(states, dim=1).detach(), duals.nan_to_num(0.0, 0.0, 0.0), final.detach()

    def _indicator(self, mesh: Mesh, states: Tensor, duals: Tensor, steps: int) -> Indicator:
        """Return (45) for pieces of the steps of ``mesh``, which keep their step's state and dual.

        Only the drift's term is evaluated afresh on a piece, to follow a pole in time.
        """
        noise = _blockwise(self._noise_density, mesh.starts, states, duals)
        fixed_slope = None
        if not self.sde.is_timed:
            fixed_slope = _blockwise(self._drift_slope, mesh.starts, mesh.starts, states, duals)

        def indicator(origins: Tensor, starts: Tensor, lengths: Tensor) -> Tensor:
            if fixed_slope is None:
                rows = origins[..., None].expand(-1, -1, states.shape[2])
                at = states.gather(1, rows), duals.gather(1, rows)
                slope = _blockwise(self._drift_slope, starts, starts + lengths, *at)
            else:
                slope = fixed_slope.gather(1, origins)
            density = noise.gather(1, origins).add_((slope * lengths).square(), alpha=steps / 2)
            return density.mul_(lengths.square())

        return indicator

    def _noise_density(self, time: Tensor, x: Tensor, dual: Tensor) -> Tensor:
        """Return (65), ``½ Σ_jk (dual · J_j g_k)²``, which in one dimension is (16)."""
        source, time, zero = self.sde.source, time.to(x), torch.zeros_like(x)
        if source.noise == "additive":
            return zero[:, 0]

        def along(direction: Tensor) -> tuple[Tensor, Tensor]:
            increment = direction.expand(len(x), -1)
            return pull_back(
                lambda y: self.sde.add_noise(time, y, zero, increment), x, lambda _: dual
            )

        if source.has_separate_noise:
            g, pulled = along(x.new_ones(source.brownians))
            return _row_sums((g * pulled).double().square()) / 2
        pairs = [along(unit) for unit in torch.eye(source.brownians).to(x)]
        if len(pairs) == 1:
            return _row_sums(torch.mul(*pairs[0])).double().square() / 2
        columns, pulls = (torch.stack(parts, dim=1) for parts in zip(*pairs, strict=True))
        return (pulls @ columns.mT).double().square().sum((1, 2)) / 2

    def _drift_slope(self, start: Tensor, end: Tensor, x: Tensor, dual: Tensor) -> Tensor:
        """Return ``dual · (∂a/∂t + J a)``, where the step takes its drift a."""
        time = self._drift_time(start.to(x), end.to(x), x)
        with torch.enable_grad():
            time, x = time.detach().requires_grad_(), x.detach().requires_grad_()
            drift = self.sde.drift(time, x)
        if not drift.requires_grad:
            return torch.zeros_like(start)
        by_time, by_state = torch.autograd.grad(drift, (time, x), dual, materialize_grads=True)
        # A parameter that is kept in the state has no drift, however steep the drift is in it.
        return by_time + _row_sums((by_state * drift).nan_to_num(0.0))


def _plan_sweeps(steps: int, has_long_steps: bool) -> list[int]:
    """Share ``steps`` halvings among sweeps. The first has room for all overlong steps."""
    first = [steps // 2] if has_long_steps else []
    rest = steps - sum(first)
    count = min(rest, SWEEPS - len(first))
    return first + [(rest + index) // count for index in range(count)]


def _blockwise(function: Callable[..., Tensor], *grids: Tensor) -> Tensor:
    """Apply a function of rows to tensors ``(B, N, ...)``. Return ``(B, N)`` in float64."""
    rows = max(1, _BLOCK_VALUES // grids[-1].shape[2])
    blocks = zip(*(grid.flatten(0, 1).split(rows) for grid in grids), strict=True)
    values = torch.cat([function(*block) for block in blocks])
    return values.double().nan_to_num(0.0).view(grids[0].shape)


def _row_sums(values: Tensor) -> Tensor:
    return values @ values.new_ones(values.shape[1])
