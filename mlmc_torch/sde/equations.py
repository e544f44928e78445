"""The equations that users write."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from mlmc_torch.runtime.arguments import function, one_of, real
from mlmc_torch.sde.derivatives import Map, pull_back
from mlmc_torch.sde.dynamics import Dynamics, Mechanics, Probe, require_derivative
from mlmc_torch.sde.noise import add_to_momenta
from mlmc_torch.sde.shapes import Coefficient, resolve_diffusion, resolve_drift

_NOISE_TYPES = ("diagonal", "scalar", "additive", "general")


class Equation(nn.Module):
    """What `solve` and the problems integrate."""

    def bind(self, probe: Probe) -> Dynamics:
        """Check the coefficients on ``probe``, and return them ready for an integrator."""
        raise NotImplementedError

    def as_state(self, x0: Any) -> Tensor:
        """Return ``x0`` as a floating tensor.

        A floating tensor is kept. Lists and integers take the dtype of the equation's own tensors,
        or else torch's default.
        """
        tensors = itertools.chain(self.parameters(), self.buffers())
        own = next((tensor for tensor in tensors if tensor.is_floating_point()), None)
        device = None if own is None or isinstance(x0, Tensor) else own.device
        try:
            x = torch.as_tensor(x0, device=device)
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(f"x0 must be a tensor or a list of numbers, got {x0!r}") from error
        if x.is_complex():
            raise TypeError(f"x0 must be real, got {x.dtype}; stack real and imaginary parts")
        if not (x.is_floating_point() and hasattr(x0, "dtype")):
            dtype = torch.get_default_dtype() if own is None else own.dtype
            x = torch.as_tensor(x0, dtype=dtype, device=device)
        if x.dtype not in (torch.float32, torch.float64):
            raise TypeError(f"x0 must be float32 or float64, got {x.dtype}")
        # The sum is the quicker test, but may overflow.
        if not (x.is_meta or x.sum().isfinite() or x.isfinite().all()):
            raise ValueError("x0 must be finite, got NaN or infinity")
        return x


class SDE(Equation):
    """``dX = drift(t, X) dt + diffusion(t, X) dW``.

    Both functions get the time as a 0-d tensor and all paths at once, ``(B, d)``. Either may be an
    `nn.Module`.

    Args:
        drift: Returns ``(B, d)``.
        diffusion: A function, or a constant number or tensor. Leave out the axis ``B`` for a value
            that all paths share.
        noise: ``"diagonal"``: a Brownian motion for each component, and a diffusion ``(B, d)``.
            ``"scalar"``: one for all components; ``(B, d)`` or ``(B, d, 1)``.
            ``"general"``: m of them; ``(B, d, m)``.
            ``"additive"``: as general or diagonal, with no dependence on the state.
        calculus: ``"ito"``, or ``"stratonovich"``, which is converted with autograd.
    """

    def __init__(
        self,
        drift: Callable[[Tensor, Tensor], Tensor],
        diffusion: Callable[[Tensor, Tensor], Tensor | float] | Tensor | float,
        noise: str = "diagonal",
        *,
        calculus: str = "ito",
    ) -> None:
        super().__init__()
        function("drift", drift, "(t, x) -> (B, d)")
        self.noise = one_of("noise", noise, _NOISE_TYPES)
        self.calculus = one_of("calculus", calculus, ("ito", "stratonovich"))
        self.drift = drift
        if isinstance(diffusion, Tensor) and not isinstance(diffusion, nn.Parameter):
            self.register_buffer("diffusion", diffusion)
        else:
            self.diffusion = diffusion
        self._diffusion_source()

    def bind(self, probe: Probe) -> Dynamics:
        """Check the coefficients on ``probe``, and return them ready for an integrator."""
        drift = Coefficient.inspect("drift", self.drift, probe)
        diffusion = Coefficient.inspect("diffusion", self._diffusion_source(), probe)
        field, add_noise, brownians = resolve_diffusion(diffusion, self.noise, probe)
        dynamics = Dynamics(
            resolve_drift(drift, probe),
            field,
            add_noise,
            self.noise if diffusion.batched else "additive",
            brownians,
            probe,
            tracks_gradient=drift.tracks_gradient or diffusion.tracks_gradient,
        )
        return dynamics.from_stratonovich() if self.calculus == "stratonovich" else dynamics

    def extra_repr(self) -> str:
        return f"noise={self.noise!r}, calculus={self.calculus!r}"

    def _diffusion_source(self) -> Callable[..., Any] | Tensor:
        if callable(self.diffusion) or isinstance(self.diffusion, Tensor):
            return self.diffusion
        try:
            return torch.tensor(self.diffusion, dtype=torch.float64)
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(
                f"diffusion must be a function (t, x), a number or a tensor, got {self.diffusion!r}"
            ) from error


class Langevin(Equation):
    """``dQ = P dt``, ``dP = (−∇V(Q) − friction P) dt + sigma dW``, with the state ``cat(q, p)``.

    In equilibrium the density is proportional to ``exp(−(V + |p|² / 2) 2 friction / sigma²)``.

    Args:
        potential: Maps positions ``(B, n)`` to ``V``, ``(B,)``.
        friction: At least 0.
        sigma: At least 0.
        force: Maps positions to ``−∇V``, ``(B, n)``. Faster than autograd, and used in its place.
    """

    def __init__(
        self,
        potential: Map | None = None,
        friction: float = 1.0,
        sigma: float = math.sqrt(2),
        *,
        force: Map | None = None,
    ) -> None:
        super().__init__()
        if force is None:
            function("potential", potential, "(q) -> (B,)")
        else:
            function("force", force, "(q) -> (B, n)")
        self.potential, self.force = potential, force
        self.friction = _non_negative("friction", friction)
        self.sigma = _non_negative("sigma", sigma)

    def bind(self, probe: Probe) -> Dynamics:
        """Check the coefficients on ``probe``, and return them ready for an integrator."""
        n, odd = divmod(probe.x.shape[1], 2)
        if odd:
            raise ValueError(
                "a Langevin state is cat(q, p), so x0 must have an even number of components, "
                f"got {probe.x.shape[1]}; append the momenta"
            )
        force, tracks_gradient = self._bind_force(Probe(probe.x[:, :n], probe.times))
        friction, sigma = self.friction, probe.x.new_full((), self.sigma)

        def drift(time: float, x: Tensor) -> Tensor:
            q, p = x[:, :n], x[:, n:]
            return torch.cat([p, torch.sub(force(q), p, alpha=friction)], dim=1)

        mechanics = Mechanics(force, friction, self.sigma)
        return Dynamics(
            drift,
            lambda *_: sigma,
            add_to_momenta,
            "additive",
            n,
            probe,
            tracks_gradient,
            mechanics,
        )

    def extra_repr(self) -> str:
        return f"friction={self.friction:g}, sigma={self.sigma:g}"

    def _bind_force(self, probe: Probe) -> tuple[Map, bool]:
        name = "potential" if self.force is None else "force"
        source = getattr(self, name)
        given = Coefficient.inspect(name, lambda _, q: source(q), probe)
        if self.force is not None:
            field = resolve_drift(given, probe, name)
            return (lambda q: field(0.0, q)), given.tracks_gradient
        if given.shape not in ((), (1,)) or not (given.batched or len(probe.x) == 1):
            raise ValueError(
                f"the potential must return one value for each path, shape (B,), got "
                f"{given.described}; sum over the components alone, as in (q**2).sum(1)"
            )
        require_derivative(name, given.field, probe, "Without force=, Langevin")

        def force(q: Tensor) -> Tensor:
            return pull_back(source, q, lambda energy: torch.full_like(energy, -1))[1]

        return force, given.tracks_gradient


def as_equation(sde: Any) -> Equation:
    """Accept an `SDE`, a `Langevin`, or an object written for torchsde."""
    if isinstance(sde, Equation):
        return sde
    names = "f", "g", "noise_type", "sde_type"
    found: dict[str, Any] = {name: getattr(sde, name, None) for name in names}
    if hasattr(sde, "f_and_g"):
        halves = {"f": lambda t, x: sde.f_and_g(t, x)[0], "g": lambda t, x: sde.f_and_g(t, x)[1]}
        found |= {name: half for name, half in halves.items() if found[name] is None}
    if missing := [name for name, value in found.items() if value is None]:
        raise TypeError(
            "sde must be an SDE, a Langevin, or an object with f, g, noise_type and sde_type, "
            f"got {type(sde).__name__}, which has no {', '.join(missing)}. f_and_g may replace f "
            "and g, but g_prod and f_and_g_prod may not"
        )
    equation = SDE(found["f"], found["g"], sde.noise_type, calculus=sde.sde_type)
    if isinstance(sde, nn.Module):
        equation.add_module("source", sde)
    return equation


def _non_negative(name: str, value: Any) -> float:
    if getattr(value, "requires_grad", False):
        raise TypeError(f"{name} must be a plain number; to differentiate by it, write an SDE")
    number = real(name, value)
    if not 0 <= number < math.inf:
        raise ValueError(f"{name} must be finite and at least 0, got {value!r}")
    return number
