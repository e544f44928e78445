"""Equations that have an equilibrium.

The first two are from Giles, Majka, Szpruch, Vollmer and Zygalakis (2020). The Langevin equations
are those of Müller, Scheichl and Shardlow (2015), and start from Q = P = −1. The FENE polymer chain
is from Giles's lectures on multilevel Monte Carlo (2015).
"""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from mlmc_torch.problems.entry import take_start, with_truth
from mlmc_torch.runtime.arguments import integer, positive
from mlmc_torch.sde.adaptive.rule import StateAdaptiveEuler
from mlmc_torch.sde.equations import SDE, Langevin
from mlmc_torch.sde.ergodic.invariant_measure import InvariantMeasure
from mlmc_torch.sde.finite_horizon import FiniteHorizon
from mlmc_torch.sde.integrators.implicit_euler import ImplicitEuler

# The paper's numerical values at friction 2 and sigma 4, by horizon.
_DOUBLE_WELL = {1.0: 4.52782626985, 2.0: 6.11075602345, 4.0: 7.11570774835, 8.0: 7.2125872733}
# A step leaves a bond at least this share of the room that it had before full extension.
_LEAST_ROOM = 0.1


def ornstein_uhlenbeck(rate: float = 1.0, **options: Any) -> InvariantMeasure:
    """E[X²] in the equilibrium of ``dX = −rate X dt + √2 dW``, which is ``1 / rate``."""
    rate = positive("rate", rate)
    sde, x0 = SDE(lambda t, x: -rate * x, math.sqrt(2)), take_start([0.0], options)
    return with_truth(InvariantMeasure(sde, x0, _square, **options), 1 / rate)


def quartic(**options: Any) -> InvariantMeasure:
    """E[X²] in the equilibrium of ``dX = −(X³ + X) dt + √2 dW``, by implicit Euler."""
    sde = SDE(lambda t, x: torch.addcmul(x, x, x * x).neg(), math.sqrt(2))
    x0 = take_start([0.0], options)
    problem = InvariantMeasure(sde, x0, _square, **{"integrator": ImplicitEuler(), **options})
    return with_truth(problem, _second_moment(lambda x: x**4 / 4 + x**2 / 2))


def _square(x: Tensor) -> Tensor:
    return x[:, 0].square()


def harmonic_oscillator(
    friction: float = 4.0, sigma: float = 2.0, horizon: float = 1.0, **options: Any
) -> FiniteHorizon:
    """``E[√(2/π) exp(−2 (P − ½)²)]`` under ``V = Q² / 2``.

    The paper takes (friction, sigma) = (4, 2) and (9, 3), and (1, 0.4) for discrete increments.
    """

    def bump(x: Tensor) -> Tensor:
        return math.sqrt(2 / math.pi) * torch.exp(-2 * (x[:, 1] - 0.5).square())

    sde = Langevin(friction=friction, sigma=sigma, force=torch.neg)
    x0 = take_start([-1.0, -1.0], options)
    problem = FiniteHorizon(sde, x0, horizon, bump, **options)
    mean, variance = _momentum_law(sde.friction, sde.sigma, problem.horizon)
    # The bump is the density of N(½, ¼), so its mean is a Gaussian convolution.
    width = variance + 0.25
    truth = math.exp(-((mean - 0.5) ** 2) / (2 * width)) / math.sqrt(2 * math.pi * width)
    return with_truth(problem, truth)


def double_well(horizon: float = 1.0, **options: Any) -> FiniteHorizon | InvariantMeasure:
    """``E[(Q + 1)² + P²]`` under ``V = (Q² − 1)² / 8``, with friction 2 and sigma 4.

    The true value is known at horizons 1, 2, 4 and 8, and at ``math.inf``, the equilibrium.
    """

    def quantity(x: Tensor) -> Tensor:
        return (x[:, 0] + 1).square() + x[:, 1].square()

    sde = Langevin(friction=2.0, sigma=4.0, force=lambda q: 0.5 * q * (1 - q * q))
    x0 = take_start([-1.0, -1.0], options)
    if horizon != math.inf:
        problem = FiniteHorizon(sde, x0, horizon, quantity, **options)
        return with_truth(problem, _DOUBLE_WELL.get(problem.horizon))
    temperature = sde.sigma**2 / (2 * sde.friction)
    spread = _second_moment(lambda q: (q * q - 1) ** 2 / (8 * temperature))
    return with_truth(InvariantMeasure(sde, x0, quantity, **options), spread + 1 + temperature)


def _momentum_law(friction: float, sigma: float, time: float) -> tuple[float, float]:
    """Return the mean and the variance of the oscillator's momentum."""
    drift = torch.tensor([[0, 1], [-1, -friction]], dtype=torch.float64)
    identity = torch.eye(2, dtype=torch.float64)
    # The covariance solves C′ = A C + C Aᵀ + Σ, which is linear in (C, 1).
    system = torch.zeros(5, 5, dtype=torch.float64)
    system[:4, :4] = torch.kron(drift, identity) + torch.kron(identity, drift)
    system[3, 4] = sigma**2
    return -float((time * drift).matrix_exp()[1].sum()), float((time * system).matrix_exp()[3, 4])


def fene(bonds: int = 1, beta: float = 4.0, flow: Any = None, **options: Any) -> InvariantMeasure:
    """The mean stress ``U′ q qᵀ`` of a bond, 3 × 3, in a chain of finitely extensible bonds.

    The state joins the bond vectors q, ``(3 bonds,)``, each shorter than 1 and with the energy
    ``−beta log(1 − ‖q‖²)``. Steps shrink with the square of the smallest gap between a bond and its
    maximum length. Steps that would still close nine tenths of a gap are clamped, and counted in
    ``Result.counts["clamped_steps"]``.

    Args:
        bonds: The number of bonds.
        beta: The stiffness of a bond, above 1.
        flow: The fluid's velocity gradient, 3 × 3, or the rate of the shear ``v = (rate y, 0, 0)``.
            With none, the true stress is the identity.
        **options: As for the other entries. ``quantity`` replaces the stress.
    """
    bonds, beta = integer("bonds", bonds), positive("beta", beta)
    if beta <= 1:
        raise ValueError(f"beta must be above 1 for the stress to have a variance, got {beta:g}")
    x0 = take_start([0.0] * (3 * bonds), options)
    gradient = _velocity_gradient(flow).to(x0)
    beads, axes = torch.eye(bonds + 1).to(x0), torch.eye(3).to(x0)
    links = torch.kron(beads.diff(dim=0), axes)
    coupling, stretching = links @ links.T, torch.kron(beads[1:, 1:].contiguous(), gradient).T
    ones = x0.new_ones(3)

    def squared_lengths(x: Tensor) -> Tensor:
        return x.square().unflatten(1, (bonds, 3)) @ ones

    def tension(x: Tensor) -> Tensor:
        stiffness = 2 * beta / (1 - squared_lengths(x))
        return stiffness[..., None] * x.unflatten(1, (bonds, 3))

    def drift(t: Tensor, x: Tensor) -> Tensor:
        return torch.addmm(x @ stretching, tension(x).flatten(1), coupling, alpha=-1)

    def stress(x: Tensor) -> Tensor:
        return tension(x).mT @ x.unflatten(1, (bonds, 3)) / bonds

    def rule(t: Tensor, x: Tensor) -> Tensor:
        room = 1 - squared_lengths(x).amax(1).sqrt()
        return room * room.abs() / max(2 * beta, 50)

    def clamp(proposed: Tensor, previous: Tensor) -> Tensor:
        limit = 1 - _LEAST_ROOM * (1 - squared_lengths(previous).sqrt())
        shrink = (limit * squared_lengths(proposed).rsqrt()).clamp(max=1)
        return (shrink[..., None] * proposed.unflatten(1, (bonds, 3))).flatten(1)

    is_known = "quantity" not in options and not gradient.any()
    sde = SDE(drift, math.sqrt(2) * links, noise="additive")
    options = {"quantity": stress, "integrator": StateAdaptiveEuler(rule, clamp=clamp), **options}
    return with_truth(InvariantMeasure(sde, x0, **options), axes if is_known else None)


def _velocity_gradient(flow: Any) -> Tensor:
    if flow is None or isinstance(flow, Real):
        flow = [[0, flow or 0, 0], [0, 0, 0], [0, 0, 0]]
    expected = "flow must be a shear rate or a finite 3 × 3 velocity gradient"
    try:
        gradient = torch.as_tensor(flow, dtype=torch.float64)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"{expected}, got {flow!r}") from error
    if not gradient.ndim:
        return _velocity_gradient(float(gradient))
    if gradient.shape != (3, 3) or not gradient.isfinite().all():
        raise ValueError(f"{expected}, got {gradient.tolist()}")
    return gradient.contiguous()


def _second_moment(energy: Callable[[float], float]) -> float:
    """Return E[x²] under the even density proportional to ``exp(−energy(x))``."""
    from scipy.integrate import quad

    mass, moment = (
        quad(lambda x, k=k: x**k * math.exp(-energy(x)), 0, math.inf, epsabs=0, epsrel=1e-12)[0]
        for k in (0, 2)
    )
    return moment / mass
