"""Explicit stabilised schemes for stiff equations, and their Chebyshev polynomials."""

import math
from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor

from mlmc_torch.runtime.arguments import integer, one_of, positive
from mlmc_torch.sde.dynamics import Dynamics
from mlmc_torch.sde.integrators.base import Integrator, Scheme

# SK-ROCK is stable with next to no damping. This much shrinks stiff modes fourfold in each step.
_SK_DAMPING = 2.0
# S-ROCK's mean square amplification stays under this wherever its polynomial oscillates.
_RIPPLE = 0.5
# Power iteration approaches the spectral radius from below.
_RADIUS_MARGIN = 1.15
# Rounding grows with the square of the stages, so a longer step is better cut in two.
_MAX_STAGES = 256


@dataclass(frozen=True)
class Chebyshev:
    """The polynomial ``T_s(ω0 + ω1 z) / T_s(ω0)`` with ``ω0 = 1 + damping / s²``."""

    stages: int
    damping: float

    @classmethod
    def with_stages(cls, stages: int, variant: str) -> "Chebyshev":
        """Return the polynomial damped as ``variant`` needs."""
        return cls(stages, _SK_DAMPING if variant == "sk-rock" else _srock_damping(stages))

    @classmethod
    def covering(cls, length: float, variant: str) -> "Chebyshev":
        """Return the polynomial of fewest stages, at least two, whose `length` is this or more."""
        stages = max(2, int(math.sqrt(length / 2)))
        while (polynomial := cls.with_stages(stages, variant)).length < length:
            stages += 1 + stages // 100
        return polynomial

    @property
    def omega0(self) -> float:
        """``1 + damping / s²``."""
        return 1 + self.damping / self.stages**2

    @property
    def omega1(self) -> float:
        """``T_s(ω0) / T_s′(ω0)``, which makes the scheme consistent."""
        angle = math.acosh(self.omega0)
        return math.sinh(angle) / (self.stages * math.tanh(self.stages * angle))

    @property
    def length(self) -> float:
        """The largest ``h |λ|`` at which the polynomial still oscillates, and so is small."""
        return (1 + self.omega0) / self.omega1

    def value(self, degree: int) -> float:
        """Return ``T_degree(ω0)``."""
        return math.cosh(degree * math.acosh(self.omega0))

    def recurrence(self) -> list[tuple[float, float]]:
        """Return (μ, ν) for stages 2 to s, in ``K_i = μ h f(K_i−1) + ν K_i−1 + (1 − ν) K_i−2``."""
        ratios = (2 * self.value(i - 1) / self.value(i) for i in range(2, self.stages + 1))
        return [(self.omega1 * ratio, self.omega0 * ratio) for ratio in ratios]


@cache
def _srock_damping(stages: int) -> float:
    """Return the least damping that keeps ``dX = λX dt + μX dW`` stable for all ``μ² < 2|λ|``.

    Where the polynomial oscillates, a step multiplies E[X²] by at most
    ``(1 + 2 h |λ|) / T_s−1(ω0)²``.
    """
    polynomial = Chebyshev(stages, 1.0)
    while 1 + 2 * polynomial.length > _RIPPLE * polynomial.value(stages - 1) ** 2:
        polynomial = Chebyshev(stages, 1.02 * polynomial.damping)
    return polynomial.damping


class SROCK(Integrator):
    """Chebyshev stages that make an explicit step stable on a stiff, dissipative drift.

    ``s`` stages cover a step of order ``s² / spectral_radius``, so each level takes as many as its
    step needs. Weak order 1, strong order ½. The drift's large eigenvalues must lie near the
    negative real axis.

    Args:
        spectral_radius: A bound on the drift's Jacobian eigenvalues. Estimated if left out.
        stages: A fixed number of stages, which then limits the step.
        variant: ``"sk-rock"`` adds the noise in the first stage (Abdulle, Almuslimani and
            Vilmart), which needs fewer stages and damps the noise of the stiff modes.
            ``"s-rock"`` adds it in the last, as in Abdulle and Blumenthal (2013).
    """

    remedy = (
        "SROCK is stable only for eigenvalues near the negative real axis and within its "
        "spectral_radius: give a larger one, a smaller step_size, or use ImplicitEuler()."
    )

    def __init__(
        self,
        spectral_radius: float | None = None,
        *,
        stages: int | None = None,
        variant: str = "sk-rock",
    ) -> None:
        super().__init__()
        self.variant = one_of("variant", variant, ("s-rock", "sk-rock"))
        self.stages = None if stages is None else integer("stages", stages, minimum=2)
        self.spectral_radius = (
            None if spectral_radius is None else positive("spectral_radius", spectral_radius)
        )
        self.needs_radius = stages is None and spectral_radius is None
        longest = Chebyshev.with_stages(self.stages or _MAX_STAGES, variant)
        self.stability_limit = longest.length
        # The leading error changes with the number of stages, so it cancels only if that is fixed.
        self.extrapolated_order = None if stages is None else 2.0

    def bind(self, dynamics: Dynamics, step_size: float, radius: float) -> Scheme:
        """Return the scheme for one step size. ``radius`` bounds the drift's along the paths."""
        if self.stages is None:
            length = step_size * (self.spectral_radius or _RADIUS_MARGIN * radius)
            polynomial = Chebyshev.covering(min(length, 4 * self.stability_limit), self.variant)
        else:
            polynomial = Chebyshev.with_stages(self.stages, self.variant)
        scheme = _NoiseFirst if self.variant == "sk-rock" else _NoiseLast
        return scheme(dynamics, step_size, polynomial)

    def extra_repr(self) -> str:
        return f"variant={self.variant!r}"


class _ChebyshevScheme(Scheme):
    def __init__(self, dynamics: Dynamics, step_size: float, polynomial: Chebyshev) -> None:
        super().__init__(dynamics, step_size)
        self.cost = polynomial.stages + 1.0
        self.facts = {"stages": polynomial.stages}
        self.first_step = step_size * polynomial.omega1 / polynomial.omega0
        # Each stage's drift is taken at the time that the stage before it has reached.
        self.recurrence: list[tuple[float, float, float]] = []
        earlier, reached = 0.0, self.first_step
        for mu, nu in polynomial.recurrence():
            self.recurrence.append((reached, mu * step_size, nu))
            earlier, reached = reached, mu * step_size + nu * reached + (1 - nu) * earlier

    def run_stages(self, time: float, before: Tensor, stage: Tensor) -> tuple[Tensor, Tensor]:
        """Go from stages 0 and 1 to stages s − 1 and s."""
        drift = self.dynamics.drift
        for offset, weight, nu in self.recurrence:
            blend = torch.lerp(before, stage, nu)
            before, stage = stage, blend.add_(drift(time + offset, stage), alpha=weight)
        return before, stage


class _NoiseLast(_ChebyshevScheme):
    def step(self, time: float, state: Tensor, noise: Tensor) -> Tensor:
        sde = self.dynamics
        first = torch.add(state, sde.drift(time, state), alpha=self.first_step)
        before, last = self.run_stages(time, state, first)
        g = sde.diffusion(time + self.recurrence[-1][0], before)
        return sde.add_noise(last, g, noise, self.root_step)


class _NoiseFirst(_ChebyshevScheme):
    def __init__(self, dynamics: Dynamics, step_size: float, polynomial: Chebyshev) -> None:
        super().__init__(dynamics, step_size, polynomial)
        reach = polynomial.stages * polynomial.omega1 * math.sqrt(step_size)
        self.inner, self.outer = reach / 2, reach / polynomial.omega0

    def step(self, time: float, state: Tensor, noise: Tensor) -> Tensor:
        sde = self.dynamics
        g = sde.diffusion(time, state)
        drift = sde.drift(time, sde.add_noise(state, g, noise, self.inner))
        first = sde.add_noise(state, g, noise, self.outer).add_(drift, alpha=self.first_step)
        return self.run_stages(time, state, first)[1]
