"""Kinetic Langevin steps that tune their own preconditioner and step size.

With a stochastic gradient g, widths s, a momentum p and a standard normal ξ, one step is

    p ← p + h s g,   x ← x + (h / 2) s p,   p ← a p + √(1 − a²) ξ,   x ← x + (h / 2) s p.

The widths are s = (v b / N + c)^(−1/2), where v is the running mean of g², b of the N rows are in a
minibatch, and c is the prior's curvature. In equilibrium v b / N is about the Hessian's diagonal.

A minibatch's noise and an unstable step both heat the momentum along the gradient, whose variance
would otherwise be 1. Each chain holds that variance at a set value by changing its h. All the
tuning slows down as the chains run.
"""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from mlmc_torch.runtime.streams import normal

# The share of the momentum that a step renews. Step t renews about cooling / t if that is more, to
# shed the energy of a poor start.
_DAMPING, _COOLING = 0.015, 10.0
# The momentum's variance along the gradient, at which the step is held. It is 1 without error.
_HEAT, _LONGEST_STEP = 2.0, 0.5
# The first steps change by about this share each, which fades after so many of them.
_GAIN, _PATIENCE = 0.15, 32.0
# The gradients' second moments are averaged over about this share of the steps so far.
_MEMORY = 0.25
# One gradient changes a coordinate's momentum by at most this much.
_MAX_KICK = 6.0
# The share by which `Chains.drift` follows each step, and the most that one step's heat counts.
_FOLLOWING, _HOTTEST = 0.1, 10.0


class Chains(NamedTuple):
    """x, p and v, each ``(chains, d)``, and then two numbers for each chain, ``(chains, 1)``.

    Attributes:
        drift: The running mean of the momentum along the gradient, which is not heat.
    """

    position: Tensor
    momentum: Tensor
    squares: Tensor
    step_size: Tensor
    drift: Tensor


class Dynamics(NamedTuple):
    """``curvature`` is c, and ``share`` is b / N. A step that is not ``tuned`` stays as it is."""

    curvature: Tensor
    share: float
    tuned: bool

    def step(self, chains: Chains, gradient: Tensor, number: int, generator: Generator) -> None:
        """Take step ``number``, in place. The ``gradient`` is overwritten."""
        x, p, squares, h, _ = chains
        # A row that overflows must not end the run. Chains that are lost show in their values.
        gradient.nan_to_num_(0.0, 0.0, 0.0)
        rate = 1 / (1 + _MEMORY * number)
        squares.mul_(1 - rate).addcmul_(gradient, gradient, value=rate)
        widths = torch.add(self.curvature, squares, alpha=self.share).rsqrt_()
        force = gradient.mul_(widths)
        if self.tuned:
            _tune(chains, force, number)
        p += force.mul_(h).clamp_(-_MAX_KICK, _MAX_KICK)
        kept = 1 - max(_DAMPING, _COOLING / (number + 2 * _COOLING))
        x.addcmul_(p, widths.mul_(h), value=0.5)
        p.mul_(kept).add_(normal(p.shape, p, generator), alpha=math.sqrt(1 - kept**2))
        x.addcmul_(p, widths, value=0.5)


def _tune(chains: Chains, force: Tensor, number: int) -> None:
    along = torch.linalg.vecdot(chains.momentum, force)[:, None] / force.norm(dim=1, keepdim=True)
    # A chain that is still falling gains speed downhill alone, so only uphill speed counts.
    uphill = (along.nan_to_num_(0.0, 0.0, 0.0) - chains.drift.clamp_max(0)).clamp_max(0)
    chains.drift.lerp_(along, _FOLLOWING)
    heat = 2 * uphill.square() / _HEAT
    excess = heat.clamp_max(_HOTTEST) - 1
    gain = _GAIN * (1 + number / _PATIENCE) ** -0.75
    chains.step_size.mul_(torch.exp(-gain * excess)).clamp_max_(_LONGEST_STEP)
