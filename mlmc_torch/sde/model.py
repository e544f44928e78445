"""What the SDE problems have in common: an equation, a start, a quantity and an integrator."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import torch
from torch import Generator, Tensor

from mlmc_torch.multilevel.problem import Piloted
from mlmc_torch.runtime.arguments import flag, function, positive
from mlmc_torch.runtime.layout import Tree, as_tree, flattened, leaves
from mlmc_torch.runtime.persistence.pilot_log import MismatchError, remembered
from mlmc_torch.runtime.recognition.identity import Identity, fingerprint
from mlmc_torch.runtime.streams import Streams
from mlmc_torch.sde.dynamics import Dynamics, Probe
from mlmc_torch.sde.equations import as_equation
from mlmc_torch.sde.integrators.base import Integrator, require_uniform_steps
from mlmc_torch.sde.integrators.choice import choose_integrator
from mlmc_torch.sde.noise import INCREMENTS

Quantity: TypeAlias = Callable[..., Tree]
Start: TypeAlias = Callable[[int, Generator], Tensor]

# A prime, so that the batch axis is unlikely to be mistaken for another.
_PROBE_PATHS = 7


@dataclass(frozen=True)
class PathModel:
    """A problem's parts, checked and bound to a dtype and a device."""

    dynamics: Dynamics
    integrator: Integrator
    start: Start
    quantity: Quantity

    @property
    def is_plain(self) -> bool:
        """Whether each level has one path, whose steps are close to Euler's on the same noise."""
        return self.integrator.follows_diffusion and not self.integrator.antithetic

    def observe(self, x: Tensor, running: Mapping[str, Tensor] | None = None) -> Tree:
        """Return the quantity, with NaN on paths that are not finite, which it might hide."""
        taint, running = _taint(x), running or {}
        for value in running.values():
            taint += _taint(value)
        named = leaves(self.quantity(x, **running), "the quantity")
        for leaf in named.values():
            if leaf.shape[:1] != x.shape[:1]:
                raise ValueError(
                    f"the quantity must return a row for each of the {len(x)} paths, got shape "
                    f"{tuple(leaf.shape)}; the state is (B, d), so x[:, 0] is its first component"
                )
        return as_tree(
            {name: leaf + taint.view(-1, *[1] * (leaf.ndim - 1)) for name, leaf in named.items()}
        )

    def observe_flat(self, x: Tensor) -> Tensor:
        """Return `observe` as ``(B, components)``."""
        return flatten(self.observe(x))


def _taint(values: Tensor) -> Tensor:
    """Return 0 for each finite row, and NaN for the others."""
    zeros = (values * 0).reshape(len(values), -1)
    return zeros[:, 0] if zeros.shape[1] == 1 else zeros.sum(1)


def flatten(values: Any) -> Tensor:
    """Join a batch of quantities into ``(B, components)``, averaging a tuple of members."""
    if isinstance(values, tuple):
        return torch.stack([flatten(member) for member in values]).mean(0)
    return flattened(values, 1)


class PathProblem(Piloted):
    """The expectation of a function of an equation's state. `prepare` lays out its levels."""

    may_skip_levels = True

    def __init__(
        self,
        sde: Any,
        x0: Any,
        quantity: Quantity | None,
        integrator: Integrator | None,
        step_size: float | None,
        extrapolate: bool,
    ) -> None:
        if quantity is not None:
            function("quantity", quantity, "(x) -> (B, ...)")
        self.sde, self.x0, self.quantity = as_equation(sde), x0, quantity
        self.integrator, self.extrapolate = integrator, flag("extrapolate", extrapolate)
        self.step_size = None if step_size is None else positive("step_size", step_size)

    def _bind(self, horizon: float | None, increments: str = "gaussian") -> PathModel:
        """Check every part against the others."""
        with torch.inference_mode(False), torch.no_grad():
            start = self._start()
            x = start(_PROBE_PATHS, Streams(0).generator(self.device))
            if x.shape[1] == _PROBE_PATHS:
                x = x[1:]
            dynamics = self.sde.bind(Probe.over(x, 0.0, horizon or 1.0))
            dynamics = replace(dynamics, draw=INCREMENTS[increments])
            stiff_over = None if self.extrapolate else horizon
            integrator = choose_integrator(self.integrator, dynamics, stiff_over)
            if self.extrapolate:
                require_uniform_steps("extrapolate=True", integrator)
            if increments != "gaussian":
                require_uniform_steps(f"increments={increments!r}", integrator)
            if self.extrapolate and integrator.extrapolated_order is None:
                raise ValueError(
                    f"extrapolate=True needs the same scheme on every level, and {integrator} "
                    "changes its stages; fix them with stages=, or do not extrapolate"
                )
            quantity = _everything if self.quantity is None else self.quantity
            model = PathModel(dynamics, integrator, start, quantity)
            self._try_out(model)
        return model

    def _remembered(
        self,
        name: str,
        model: PathModel,
        generator: Generator,
        find: Callable[[], dict[str, Any]],
        *arguments: float | None,
    ) -> dict[str, Any]:
        """Run a stage of the pilot, or recall it for this equation and these ``arguments``."""
        dynamics, x = model.dynamics, model.dynamics.probe.nearby

        def facts(found: dict[str, Any]) -> Identity:
            if (points := found["points"]).shape[1:] != x.shape[1:] or points.dtype != x.dtype:
                raise MismatchError("problem")
            fields = (f(0.0, points) for f in (dynamics.drift, dynamics.diffusion))
            values = [fingerprint(torch.atleast_1d(torch.as_tensor(field))) for field in fields]
            return {"problem": [repr(model.integrator), self.step_size, *arguments, values]}

        return remembered(name, generator, lambda: find() | {"points": x}, facts=facts)

    def _try_out(self, model: PathModel) -> None:
        """Call the quantity once, and refuse an integrator that the problem cannot serve."""
        if model.integrator.antithetic:
            raise ValueError(
                f"{type(model.integrator).__name__} works in a FiniteHorizon only; in "
                f"{type(self).__name__}, use EulerMaruyama(), or Milstein() if noise commutes"
            )
        model.observe(model.dynamics.probe.x)

    def _start(self) -> Start:
        """Return the function that draws starting states, and set `device` by them."""
        if callable(self.x0):
            self.device = self._sampler_device()
            return self._draw_start
        x0 = torch.atleast_1d(self.sde.as_state(self.x0)).detach().clone()
        if x0.shape[:-1] not in ((), (1,)) or not x0.numel():
            raise ValueError(
                f"x0 must be one state of shape (d,), got {tuple(x0.shape)}; for random starts, "
                "pass a function (n, generator) -> (n, d)"
            )
        self.device = x0.device
        return lambda n, generator: x0.repeat(n, 1)

    def _draw_start(self, n: int, generator: Generator) -> Tensor:
        x = self.sde.as_state(self.x0(n, generator))
        if x.ndim != 2 or len(x) != n or not x.numel():
            raise ValueError(f"x0({n}, generator) must return shape ({n}, d), got {tuple(x.shape)}")
        return x.detach()

    def _sampler_device(self) -> torch.device:
        """Find where ``x0(n, generator)`` draws: torch refuses a generator from elsewhere."""
        try:
            return self._draw_start(_PROBE_PATHS, Streams(0).generator("cpu")).device
        except RuntimeError:
            if not torch.cuda.is_available():
                raise
            return self._draw_start(_PROBE_PATHS, Streams(0).generator("cuda")).device


def _everything(x: Tensor, /, **running: Tensor) -> Tree:
    return running or x
