"""An equation as integrators see it: in Itô form, with its shapes and noise type resolved."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeAlias

import torch
from torch import Tensor

from mlmc_torch.sde.derivatives import (
    Map,
    acts_elementwise,
    column_derivatives,
    nearly_equal,
    pull_back,
    scatter_like,
)
from mlmc_torch.sde.noise import Draw, NoiseProduct, gaussian

Field: TypeAlias = Callable[[float, Tensor], Tensor]


@dataclass(frozen=True)
class Probe:
    """Where an equation is tried out before it is integrated.

    Attributes:
        x: Starting states ``(B, d)``, which also fix the dtype and the device.
        times: The first time, one in between, and the last.
    """

    x: Tensor
    times: tuple[float, float, float]

    @classmethod
    def over(cls, x: Tensor, start: float, end: float) -> "Probe":
        """Return the probe of paths that leave ``x`` at ``start`` and run until ``end``."""
        return cls(x.detach(), (start, start + 0.382 * (end - start), end))

    @cached_property
    def nearby(self) -> Tensor:
        """States close to `x` but in general position, since a start is often a special point."""
        return self.x + 0.1 * (self.x.abs() + 0.1) * scatter_like(self.x)

    def holds(self, test: Callable[[Map, Tensor], bool], field: Field) -> bool:
        """Whether ``test(field at a time, nearby states)`` passes at each of the times."""
        with torch.no_grad():
            return all(test(partial(field, time), self.nearby) for time in self.times)


@dataclass(frozen=True)
class Mechanics:
    """The parts of a Langevin equation. ``force`` maps positions ``(B, n)`` to ``(B, n)``."""

    force: Map
    friction: float
    sigma: float


@dataclass(frozen=True)
class Dynamics:
    """``dX = drift(t, X) dt + diffusion(t, X) dW``, with time as a Python float.

    Attributes:
        drift: Returns ``(B, d)``.
        diffusion: Returns whatever ``add_noise`` takes.
        add_noise: Computes ``base + scale g ξ``.
        noise: ``"additive"`` if the diffusion ignores the state. Otherwise ``"diagonal"`` or
            ``"scalar"``, where it is ``(B, d)``, or ``"general"``, where it is ``(B, d, m)``.
        brownians: The number m of Brownian motions.
        probe: Where structure is looked for.
        tracks_gradient: Whether the coefficients depend on tensors that require a gradient.
        mechanics: Set for a Langevin equation.
        draw: Draws increments of mean 0 and variance 1.
    """

    drift: Field
    diffusion: Field
    add_noise: NoiseProduct
    noise: str
    brownians: int
    probe: Probe
    tracks_gradient: bool = False
    mechanics: Mechanics | None = None
    draw: Draw = gaussian

    @cached_property
    def has_separate_noise(self) -> bool:
        """Whether each component has its own Brownian motion, scaled by that component alone."""
        is_diagonal = self.noise in ("diagonal", "scalar") and self.brownians == self.dimension
        return is_diagonal and self.probe.holds(acts_elementwise, self.diffusion)

    @cached_property
    def has_commuting_noise(self) -> bool:
        """Whether ``J_j g_k = J_k g_j`` for all columns, so that no Lévy area is needed."""
        if self.noise == "additive" or self.brownians == 1 or self.has_separate_noise:
            return True

        def is_symmetric(matrix: Map, x: Tensor) -> bool:
            derivatives = column_derivatives(matrix, x)[1]
            return nearly_equal(derivatives, derivatives.mT)

        return self.probe.holds(is_symmetric, self.diffusion_matrix)

    @property
    def dimension(self) -> int:
        """The size d of the state."""
        return self.probe.x.shape[1]

    @property
    def width(self) -> int:
        """The number of values in the largest coefficient of one path."""
        return self.dimension * (self.brownians if self.noise == "general" else 1)

    def diffusion_matrix(self, time: float, x: Tensor) -> Tensor:
        """Return a diffusion that depends on the state as matrices ``(B, d, m)``."""
        g = self.diffusion(time, x)
        if self.noise == "general":
            return g
        return g[..., None] if self.noise == "scalar" else torch.diag_embed(g)

    def from_stratonovich(self) -> "Dynamics":
        """Read the coefficients as Stratonovich's, and add ``½ Σ J_j g_j`` to the drift."""
        if self.noise == "additive":
            return self
        require_derivative("diffusion", self.diffusion, self.probe, "A Stratonovich equation")
        separate = self.has_separate_noise

        def drift(time: float, x: Tensor) -> Tensor:
            if separate:
                shift = pull_back(partial(self.diffusion, time), x, lambda g: g)[1]
            else:
                derivatives = column_derivatives(partial(self.diffusion_matrix, time), x)[1]
                shift = derivatives.diagonal(dim1=2, dim2=3).sum(2)
            return torch.add(self.drift(time, x), shift, alpha=0.5)

        return replace(self, drift=drift)


def require_derivative(name: str, field: Field, probe: Probe, user: str) -> None:
    """Refuse a coefficient that varies with the state out of autograd's sight."""
    message = (
        f"{user} needs the derivative of the {name}, but autograd cannot differentiate it; write "
        "it in torch operations, without detach, item or NumPy"
    )
    time = probe.times[1]
    try:
        with torch.enable_grad():
            value = field(time, probe.nearby.clone().requires_grad_())
    except RuntimeError as error:
        raise ValueError(message) from error
    if not (value.requires_grad or nearly_equal(value, field(time, probe.x))):
        raise ValueError(message)
