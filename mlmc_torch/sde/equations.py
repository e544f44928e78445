"""The equations that users write. The shapes that their coefficients return are read once."""

import itertools
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import Any

import torch
from torch import Tensor, nn

from mlmc_torch.runtime.arguments import function, one_of, real
from mlmc_torch.sde.derivatives import Map, nearly_equal, pull_back
from mlmc_torch.sde.dynamics import Dynamics, Field, Mechanics, Probe, require_derivative
from mlmc_torch.sde.noise import (
    NoiseProduct,
    add_batched_matrix,
    add_elementwise,
    add_shared_matrix,
    add_to_momenta,
)

# The shapes of the diffusion, for each type of noise.
_EXPECTED = {
    "diagonal": "(B, {d}), or a number or ({d},) for all paths",
    "scalar": "(B, {d}) or (B, {d}, 1), or a number or ({d},) for all paths",
    "additive": "(B, {d}, m) or ({d}, m), or a number, ({d},) or (B, {d}) for independent noises",
    "general": "(B, {d}, m), or ({d}, m) for all paths",
}
_NOISE_REMEDY = (
    "noise='diagonal' gives each component its own Brownian motion, 'scalar' gives all the same "
    "one, and 'general' takes a matrix"
)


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
        self.noise = one_of("noise", noise, _EXPECTED)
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

        def diffusion(time: float, x: Tensor) -> Tensor:
            return sigma

        mechanics = Mechanics(force, friction, self.sigma)
        return Dynamics(
            drift, diffusion, add_to_momenta, "additive", n, probe, tracks_gradient, mechanics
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


@dataclass(frozen=True)
class Coefficient:
    """A user's coefficient, made to return tensors like the state.

    Attributes:
        field: Takes time as a float.
        batched: Whether its first axis runs over paths.
        shape: Its other axes.
        tracks_gradient: Whether it depends on a tensor that requires a gradient.
    """

    field: Field
    batched: bool
    shape: tuple[int, ...]
    tracks_gradient: bool

    @classmethod
    def inspect(cls, name: str, source: Callable[..., Any] | Tensor, probe: Probe) -> "Coefficient":
        """Try out a function ``(t, x)``, or take a constant."""
        x = probe.x
        if isinstance(source, Tensor):
            constant = source.to(x)
            return cls(lambda *_: constant, False, tuple(constant.shape), constant.requires_grad)

        dtype, device = x.dtype, x.device

        def call(time: float | Tensor, state: Tensor) -> Any:
            if isinstance(time, Tensor):
                return source(time, state)
            return source(torch.scalar_tensor(time, dtype=dtype, device=device), state)

        def convert(time: float, state: Tensor) -> Tensor:
            return torch.as_tensor(call(time, state), dtype=dtype, device=device)

        values = [_try(name, call, time, x) for time in probe.times]
        native = all(
            isinstance(value, Tensor) and (value.dtype, value.device) == (x.dtype, x.device)
            for value in values
        )
        shape = tuple(torch.as_tensor(values[0]).shape)
        batched = shape[:1] == (len(x),)
        if batched and len(x) == x.shape[1] and len(shape) < 3:
            # With as many paths as components, only another batch size tells the axes apart. A
            # function that holds a parameter for each path refuses one, and so is batched.
            with suppress(RuntimeError, IndexError):
                batched = len(call(probe.times[0], torch.cat([x, x[:1]]))) > len(x)
        tracks = any(getattr(value, "requires_grad", False) for value in values)
        return cls(call if native else convert, batched, shape[batched:], tracks)

    def is_vector(self, d: int) -> bool:
        """Whether this broadcasts to ``(B, d)`` in only one way."""
        return self.shape == (d,) if self.batched else self.shape in ((), (1,), (d,), (1, d))

    @property
    def described(self) -> str:
        """The shape for messages, with B for the number of paths."""
        return str(("B", *self.shape) if self.batched else self.shape).replace("'", "")


def resolve_drift(drift: Coefficient, probe: Probe, name: str = "drift") -> Field:
    """Return the drift as a field of shape ``(B, d)``."""
    d = probe.x.shape[1]
    if not drift.is_vector(d):
        raise ValueError(
            f"the {name} must return shape (B, {d}) for B paths of {d} components, got "
            f"{drift.described}; keep the last axis, as in x[:, :1], or join components with "
            "torch.stack([...], dim=1)"
        )
    return drift.field if drift.batched else lambda time, x: drift.field(time, x).expand_as(x)


def resolve_diffusion(
    diffusion: Coefficient, noise: str, probe: Probe
) -> tuple[Field, NoiseProduct, int]:
    """Return the diffusion, its product with increments, and the number of Brownian motions."""
    d, field, shape = probe.x.shape[1], diffusion.field, diffusion.shape

    def ignores_state(g: Map, nearby: Tensor) -> bool:
        return nearly_equal(g(nearby), g(probe.x))

    if noise == "additive" and diffusion.batched and not probe.holds(ignores_state, field):
        raise ValueError(
            f"with noise='additive' the diffusion must not depend on the state, but it does; "
            f"{_NOISE_REMEDY}"
        )
    if noise != "general" and diffusion.is_vector(d):
        return field, add_elementwise, 1 if noise == "scalar" else d
    if not diffusion.batched and len(shape) == 3 and shape[0] == 1:
        field, shape = lambda time, x: diffusion.field(time, x)[0], shape[1:]
    if noise == "scalar" and shape == (d, 1):
        return lambda time, x: field(time, x)[..., 0], add_elementwise, 1
    if noise in ("additive", "general") and len(shape) == 2 and shape[0] == d and shape[1]:
        return field, add_batched_matrix if diffusion.batched else add_shared_matrix, shape[1]
    raise ValueError(
        f"with noise={noise!r} the diffusion must have shape {_EXPECTED[noise].format(d=d)}, "
        f"got {diffusion.described}; {_NOISE_REMEDY}"
    )


def _try(name: str, call: Callable[[float, Tensor], Any], time: float, x: Tensor) -> Any:
    try:
        value = call(time, x)
    except (RuntimeError, IndexError) as error:
        raise ValueError(
            f"the {name} failed on a batch of shape {tuple(x.shape)} and type {x.dtype}: {error}. "
            "It must take all paths at once; check the size, dtype and device of x0"
        ) from error
    if not isinstance(value, Tensor | Real) or torch.as_tensor(value).is_complex():
        kind = value.dtype if isinstance(value, Tensor) else type(value).__name__
        raise TypeError(f"the {name} must return a real tensor, got {kind}")
    return value
