"""The FENE polymer chain of Giles's lectures on multilevel Monte Carlo (2015)."""

import math
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from mlmc_torch.problems.entry import take_start, with_truth
from mlmc_torch.runtime.arguments import integer, positive
from mlmc_torch.sde.adaptive.rule import StateAdaptiveEuler
from mlmc_torch.sde.equations import SDE
from mlmc_torch.sde.invariant_measure import InvariantMeasure

# A step leaves a bond at least this share of the room that it had before full extension.
_LEAST_ROOM = 0.1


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
