"""Find where the drift is unbounded in time, like ``|t − ξ|^(−p)`` at a ξ that may differ by path.

Uniform steps then have weak order 1 − p, which their first corrections do not show. Adaptive steps
miss what lies within the shortest step, which no correction shows.
"""

import copy
import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mlmc_torch.sde.adaptive.mesh import Mesh
from mlmc_torch.sde.adaptive.refinement import Refiner
from mlmc_torch.sde.adaptive.rowwise import RowDynamics, Rowwise
from mlmc_torch.sde.derivatives import nearly_equal
from mlmc_torch.sde.dynamics import Dynamics
from mlmc_torch.sde.levels.uniform import Kind, Levels

# Each round of the search looks at this many cells, and keeps the two beside the largest drift.
_CELLS = 32
# The order is read off the drift at these distances from the peak, in units of time's rounding.
_NEAR, _SPACING = 2.0**4, 4.0
# A pole shows nearly the same order at each distance, and a steep but bounded peak does not.
_AGREEMENT = 0.1
# Below the first, a peak is no pole. From the second on, its integral cannot be told from infinite.
_LEAST_ORDER, _NOT_INTEGRABLE = 0.02, 0.99


@dataclass(frozen=True)
class Pole:
    """The strongest pole among trial paths.

    Attributes:
        order: The power p.
        bias: What the shortest adaptive steps miss of the quantity, ``(components,)``.
    """

    order: float
    bias: Tensor | float = 0.0

    @property
    def weak_order(self) -> float:
        """That of uniform steps."""
        return 1 - min(self.order, _NOT_INTEGRABLE)

    def imposed_on(self, levels: Kind, weak_order: float, *notes: str) -> Kind:
        """Return the levels with this bias and weak order, and a concern if it has no integral."""
        integrator, setup = copy.copy(levels.model.integrator), levels.setup
        integrator.weak_order = min(integrator.weak_order, weak_order)
        settings = {**setup.settings, "pole_order": round(self.order, 2)}
        setup = replace(setup, settings=settings, notes=setup.notes + notes)
        if self.order >= _NOT_INTEGRABLE:
            concern = (
                f"the drift has a pole of order {self.order:.2f} in time, whose integral is "
                "infinite, so the bias is unknown; end the horizon before it"
            )
            setup = replace(setup, concerns=(*setup.concerns, concern))
        # Extrapolation assumes a smooth expansion in the step, and a pole has none.
        model = replace(levels.model, integrator=integrator)
        return replace(levels, model=model, extrapolate=False, fixed_bias=self.bias, setup=setup)


def slow_for_pole(levels: Levels) -> Levels:
    """Lower the weak order of levels that do not refine at a pole, if the drift has one."""
    if (pole := _pole_near_start(levels.model.dynamics)) is None:
        return levels
    note = (
        f"the drift has a pole in time, so these steps have weak order {pole.weak_order:.2f}; "
        "MSEAdaptiveEuler() keeps order 1"
    )
    return pole.imposed_on(levels, pole.weak_order, note)


def _pole_near_start(dynamics: Dynamics) -> Pole | None:
    """Examine the drift at states near the start, if it depends on time and can take a batch."""
    probe = dynamics.probe
    first, *later = (dynamics.drift(time, probe.nearby) for time in probe.times)
    if all(nearly_equal(first, other) and other.isfinite().all() for other in later):
        return None
    try:
        drift = RowDynamics.of(dynamics).drift
    except ValueError:
        return None
    x, horizon = torch.cat([probe.x, probe.nearby]), probe.times[-1]
    order = float(_Peak(drift, x, horizon).orders(x).max())
    # A pole with no integral only leaves a solution if it draws paths to where it vanishes, as in
    # a Brownian bridge. The corrections are left to judge that.
    return Pole(order) if _LEAST_ORDER <= order < _NOT_INTEGRABLE else None


def pole_along(refiner: Refiner, x: Tensor, mesh: Mesh, horizon: float) -> Pole | None:
    """Examine the drift along paths from ``x`` on ``mesh``."""
    states = torch.stack([x, *refiner.march(x, mesh)], dim=1)
    peak = _Peak(refiner.sde.drift, states[:, mesh.steps // 2], horizon)
    paths = torch.arange(len(x), device=x.device)
    step = torch.searchsorted(mesh.starts, peak.time[:, None], right=True)[:, 0] - 1
    orders = peak.orders(states[paths, step])
    if orders.max() < _LEAST_ORDER:
        return None
    # The integral of c |t|^(−p) over one shortest step, less the rectangle that stands for it.
    p, h = orders.clamp(0, _NOT_INTEGRABLE)[:, None], refiner.min_step
    size = peak.beside(states[paths, step], _NEAR) * (_NEAR * peak.rounding / h) ** p
    kicks = torch.zeros_like(states[:, 1:])
    kicks[paths, step] = (size * h * p / (1 - p)).nan_to_num(0.0, 0.0).to(x)
    change = refiner.quantity(refiner.finish(x, mesh, kicks)) - refiner.quantity(states[:, -1])
    return Pole(float(orders.max()), change.double().abs().nan_to_num(0.0, 0.0).mean(0).cpu())


class _Peak:
    """The time at which the drift at each row of ``x`` is largest."""

    def __init__(self, drift: Rowwise, x: Tensor, horizon: float) -> None:
        self.drift, self.horizon = drift, horizon
        self.rounding = 2 * torch.finfo(x.dtype).eps * horizon
        offsets = torch.linspace(-0.5, 0.5, _CELLS + 1, dtype=torch.float64, device=x.device)
        self.time, width = offsets.new_full((len(x),), horizon / 2), horizon
        rows = x.repeat_interleave(len(offsets), dim=0)
        while width > self.rounding:
            times = (self.time[:, None] + width * offsets).clamp(0, horizon)
            sizes = drift(times.flatten().to(x), rows).abs().sum(1).nan_to_num(math.inf)
            self.time = times.gather(1, sizes.view_as(times).argmax(1, keepdim=True))[:, 0]
            width *= 2 / _CELLS

    def beside(self, x: Tensor, distance: float) -> Tensor:
        """Sum the size of the drift on the sides of the peak within the horizon, ``(B, d)``."""
        total = torch.zeros_like(x)
        for time in (self.time - distance * self.rounding, self.time + distance * self.rounding):
            inside = time.clamp(0, self.horizon)
            total += self.drift(inside.to(x), x).abs().masked_fill((inside != time)[:, None], 0.0)
        return total.double()

    def orders(self, x: Tensor) -> Tensor:
        """Return the power at which the drift falls away from the peak, or 0, ``(B,)``."""
        logs = torch.stack([self.beside(x, _NEAR * _SPACING**k).sum(1).log() for k in range(3)])
        inner, outer = -logs.diff(dim=0) / math.log(_SPACING)
        return torch.where((inner - outer).abs() < _AGREEMENT, (inner + outer) / 2, 0.0)
