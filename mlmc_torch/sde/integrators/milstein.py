"""The Milstein scheme, with derivatives from autograd."""

from functools import partial

import torch
from torch import Tensor

from mlmc_torch.sde.derivatives import (
    Map,
    acts_elementwise,
    column_derivatives,
    pull_back,
    scatter_like,
)
from mlmc_torch.sde.dynamics import Dynamics, require_derivative
from mlmc_torch.sde.integrators.base import Integrator, Scheme
from mlmc_torch.sde.integrators.euler import EulerScheme
from mlmc_torch.sde.noise import add_batched_matrix


class Milstein(Integrator):
    """Euler's step plus ``½ Σ J_j g_k (ΔW_j ΔW_k − h δ_jk)``. Weak and strong order 1.

    ``J_j`` is the Jacobian of column j of the diffusion. The noise must commute,
    ``J_j g_k = J_k g_j``, as scalar noise does, and diagonal noise whose components depend on
    themselves alone. For other noise there is `AntitheticMilstein`.
    """

    strong_order = 1.0
    follows_diffusion = True

    def check(self, dynamics: Dynamics) -> None:
        """Refuse noise that has no derivative or does not commute."""
        if dynamics.noise != "additive":
            require_derivative("diffusion", dynamics.diffusion, dynamics.probe, "Milstein")
        if not (self.antithetic or dynamics.has_commuting_noise):
            raise ValueError(
                "Milstein needs noise that commutes, and this diffusion does not: one Brownian "
                "motion moves a component on which another one's coefficient depends. Without "
                "Lévy areas the strong order would be that of EulerMaruyama(), so use that, or "
                "AntitheticMilstein() in a FiniteHorizon"
            )

    def bind(self, dynamics: Dynamics, step_size: float, radius: float) -> Scheme:
        """Return the scheme for one step size."""
        if dynamics.noise == "additive":
            return EulerScheme(dynamics, step_size)
        if dynamics.has_separate_noise:
            return _SeparateScheme(dynamics, step_size)
        scheme = _RowScheme if _has_separate_rows(dynamics) else _MatrixScheme
        return scheme(dynamics, step_size)


class AntitheticMilstein(Milstein):
    """Milstein's step without Lévy areas, for noise that does not commute.

    One path has strong order ½. `FiniteHorizon` averages each fine path with a twin that swaps each
    pair of increments, which cancels the missing areas: the variance of the corrections falls like
    h² for a smooth quantity and h^1.5 for one with a kink (Giles and Szpruch, 2014).
    """

    strong_order = 0.5
    antithetic = True


class _SeparateScheme(Scheme):
    cost = 3.0

    def step(self, time: float, state: Tensor, noise: Tensor) -> Tensor:
        sde, h = self.dynamics, self.step_size
        g, slope = pull_back(partial(sde.diffusion, time), state, lambda g: g)
        moved = torch.add(state, sde.drift(time, state), alpha=h)
        moved = torch.addcmul(moved, g, noise, value=self.root_step)
        return torch.addcmul(moved, _finite(slope), noise.square().sub_(1), value=h / 2)


class _RowScheme(Scheme):
    """For correlated noise whose row i depends on component i alone: one backward pass in all."""

    cost = 3.0

    def step(self, time: float, state: Tensor, noise: Tensor) -> Tensor:
        sde, h, xi = self.dynamics, self.step_size, noise[:, None]
        g, slope = pull_back(
            partial(sde.diffusion, time), state, lambda g: ((g * xi).sum(2, True) * xi).sub_(g)
        )
        moved = torch.add(state, sde.drift(time, state), alpha=h)
        moved = add_batched_matrix(moved, g, noise, self.root_step)
        return torch.add(moved, _finite(slope), alpha=h / 2)


class _MatrixScheme(Scheme):
    def __init__(self, dynamics: Dynamics, step_size: float) -> None:
        super().__init__(dynamics, step_size)
        self.cost = 3.0 + dynamics.brownians
        like = dynamics.probe.x
        self.identity = torch.eye(dynamics.brownians, dtype=like.dtype, device=like.device)

    def step(self, time: float, state: Tensor, noise: Tensor) -> Tensor:
        sde, h = self.dynamics, self.step_size
        g, slopes = column_derivatives(partial(sde.diffusion_matrix, time), state)
        products = noise[:, :, None] * noise[:, None] - self.identity
        moved = torch.add(state, sde.drift(time, state), alpha=h)
        moved = add_batched_matrix(moved, g, noise, self.root_step)
        return add_batched_matrix(moved, _finite(slopes).flatten(2), products.flatten(1), h / 2)


def _has_separate_rows(dynamics: Dynamics) -> bool:
    def is_separate(matrix: Map, x: Tensor) -> bool:
        mix = 0.5 + scatter_like(x.new_empty(dynamics.brownians))
        return acts_elementwise(lambda x: matrix(x) @ mix, x)

    return dynamics.noise == "general" and dynamics.probe.holds(is_separate, dynamics.diffusion)


def _finite(slope: Tensor) -> Tensor:
    """Take Euler's step where ``g′ g`` is ∞ × 0, as for a clamped square root at zero.

    The term has mean zero, so leaving it out adds no bias. A NaN in g itself still shows.
    """
    return slope.nan_to_num(0.0, 0.0, 0.0)
