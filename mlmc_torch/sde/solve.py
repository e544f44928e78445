"""Plain paths on a grid of times."""

import itertools
import math
from contextlib import nullcontext
from functools import lru_cache, partial
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from mlmc_torch.runtime.arguments import positive
from mlmc_torch.runtime.compilation import Mode, compilation
from mlmc_torch.runtime.errors import DivergenceError
from mlmc_torch.runtime.parallel.workers import (
    available_threads,
    map_in_order,
    one_core,
    switches_shared_state,
)
from mlmc_torch.runtime.streams import Streams, resolve_seed
from mlmc_torch.sde.compiled.dispatch import Fuser
from mlmc_torch.sde.derivatives import Map, nearly_equal
from mlmc_torch.sde.dynamics import Dynamics, Probe
from mlmc_torch.sde.equations import Equation, as_equation
from mlmc_torch.sde.integrators.base import AdaptiveIntegrator, Integrator
from mlmc_torch.sde.integrators.choice import choose_integrator

# An integrator that needs the spectral radius has it measured again after at most this many steps.
_LONGEST_LEG = 64
# Paths that grow by this factor are checked for an unstable step.
_SUSPECT_GROWTH = 1e3
# Smaller chunks fit the cache better, but their threads wait more for the interpreter.
_CHUNK_VALUES = 2**17


def solve(
    sde: Any,
    x0: Any,
    ts: Any,
    *,
    step_size: float,
    integrator: Integrator | None = None,
    seed: int | None = None,
    compile: Mode = "auto",
) -> Tensor:
    """Simulate paths. Autograd can differentiate them by ``x0`` and by the equation's parameters.

    Args:
        sde: An `SDE`, a `Langevin`, or an object written for torchsde.
        x0: The states at ``ts[0]``, ``(B, d)``.
        ts: Increasing times. Each is hit exactly, with no interpolation.
        step_size: The longest step. Each interval of ``ts`` is cut into equal steps, which
            an adaptive integrator shortens further.
        integrator: By default `EulerMaruyama`, or `StormerVerletOU` for a `Langevin`.
        seed: Fixes the noise. ``None`` draws one from torch's global generator.
        compile: As in `estimate`.

    Returns:
        The states at ``ts``, ``(len(ts), B, d)``.

    Raises:
        DivergenceError: A path became NaN or infinite, or blew up under an unstable step.
    """
    equation, step_size = as_equation(sde), positive("step_size", step_size)
    times, rounding = _read_times(ts)
    slack, spans = min(rounding, step_size / 4), list(itertools.pairwise(times))
    counts = [count_steps(end - start - slack, step_size) for start, end in spans]
    legs = [((end - start) / n, n) for (start, end), n in zip(spans, counts, strict=True)]
    wants_gradient = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(wants_gradient), compilation(compile):
        # After an operation that they shared, torch's own threads spin on the chunks' cores.
        with one_core() if _is_wide(x0) else nullcontext():
            x = _read_start(equation, x0)
            dynamics = equation.bind(Probe.over(x, times[0], times[-1]))
            integrator = choose_integrator(integrator, dynamics)
            streams, fuser = Streams(resolve_seed(seed)), Fuser(dynamics)
            tracks = wants_gradient and (x.requires_grad or dynamics.tracks_gradient)
            # The mode is put back as the outer block ends.
            torch.set_grad_enabled(tracks)
            is_compiled = _compile_ahead(fuser, integrator, dynamics, legs)
            chunks = _chunks(x, dynamics, known_rowwise=is_compiled)
        marchers: list[_Marcher] = []

        def march(job: tuple[int, Tensor]) -> Tensor:
            generator, states = streams.generator(x.device, job[0]), [job[1]]
            marchers.append(marcher := _Marcher(integrator, dynamics, fuser, generator))
            if spans and isinstance(integrator, AdaptiveIntegrator):
                return integrator.visit(dynamics, job[1], times, counts, generator)
            for start, leg in zip(times, legs, strict=False):
                states.append(marcher.cross(states[-1], start, *leg))
            return torch.stack(states)

        is_serial = tracks or len(chunks) == 1 or switches_shared_state(dynamics)
        threads = 1 if is_serial else available_threads(x.device)
        parts = list(map_in_order(march, enumerate(chunks), threads))
        paths = parts[0] if len(parts) == 1 else torch.cat(parts, dim=1)
        if not paths.is_meta:
            marchers[0].check(paths.detach(), times)
    return paths


def _read_start(equation: Equation, x0: Any) -> Tensor:
    x = equation.as_state(x0).clone()
    if x.ndim != 2 or not x.numel():
        raise ValueError(
            f"x0 must have shape (B, d), a row for each path, got {tuple(x.shape)}; "
            "for B paths from one state, pass x0.expand(B, -1)"
        )
    return x


def _compile_ahead(
    fuser: Fuser, integrator: Integrator, dynamics: Dynamics, legs: list[tuple[float, int]]
) -> bool:
    """Tell the fuser what is coming, and return whether the C++ loop is ready for it."""
    fuser.expect(len(dynamics.probe.x), legs)
    if not legs or integrator.needs_radius or isinstance(integrator, AdaptiveIntegrator):
        return False
    return fuser.prepare(integrator.bind(dynamics, legs[0][0], 0.0))


def _is_wide(x: Any) -> bool:
    return isinstance(x, Tensor) and x.is_cpu and x.numel() >= _CHUNK_VALUES // 2


def _chunks(x: Tensor, dynamics: Dynamics, known_rowwise: bool) -> tuple[Tensor, ...]:
    """Cut a wide CPU batch into pieces that fit a core's cache, if its paths do not interact."""
    count = min(2 * math.ceil(x.numel() / _CHUNK_VALUES / 2), len(x) // 2)
    if not _is_wide(x) or count < 2:
        return (x,)

    def is_rowwise(field: Map, states: Tensor) -> bool:
        whole, part = field(states), field(states[-2:])
        return nearly_equal(part, whole if part.shape == whole.shape else whole[-2:])

    try:
        rowwise = known_rowwise or all(
            dynamics.probe.holds(is_rowwise, f) for f in (dynamics.drift, dynamics.diffusion)
        )
    except (RuntimeError, IndexError, ValueError):
        # The coefficients hold a parameter for each path.
        rowwise = False
    return x.tensor_split(count) if rowwise else (x,)


def count_steps(duration: float, step_size: float) -> int:
    """Return the fewest equal steps, none longer than ``step_size`` by more than rounding."""
    return max(1, math.ceil(duration / step_size * (1 - 1e-12)))


class _Marcher:
    """Carries paths across intervals, and keeps the spectral radius up to date if it is needed."""

    def __init__(
        self, integrator: Integrator, dynamics: Dynamics, fuser: Fuser, generator: Generator
    ) -> None:
        self.integrator, self.dynamics, self.generator = integrator, dynamics, generator
        self.fuser = fuser
        self.bind = lru_cache(maxsize=32)(partial(integrator.bind, dynamics))
        self.radius = self.longest_step = 0.0
        self.taken = 0
        self.next_measurement = 0 if integrator.needs_radius else math.inf

    def cross(self, x: Tensor, start: float, step_size: float, steps: int) -> Tensor:
        """Take ``steps`` steps from time ``start``."""
        self.longest_step = max(self.longest_step, step_size)
        done = 0
        while done < steps:
            time = start + done * step_size
            if self.taken >= self.next_measurement:
                self.radius = max(self.radius, self._stiffness(time, x))
                self.next_measurement = self.taken + min(1 + self.taken // 2, _LONGEST_LEG)
            leg = int(min(steps - done, self.next_measurement - self.taken))
            scheme = self.bind(step_size, self.radius)
            x = scheme.leave(self.fuser.advance(scheme, x, leg, self.generator, time))
            done, self.taken = done + leg, self.taken + leg
        return x

    def check(self, paths: Tensor, times: list[float]) -> None:
        """Raise `DivergenceError` if the paths are not finite, or grew through instability."""
        step, integrator = self.longest_step, self.integrator
        steps = f"step size {step:g}" if step else "adaptive steps"
        sizes = torch.maximum(paths.amax((1, 2)), -paths.amin((1, 2)))
        if not sizes.isfinite().all():
            first = int((~sizes.isfinite()).int().argmax())
            lost = int((~paths[first].isfinite().all(1)).sum())
            raise DivergenceError(
                f"With {steps}, {lost} of {paths.shape[1]} paths are not finite by "
                f"time {times[first]:g}. {integrator.advice}"
            )
        if sizes[-1] > _SUSPECT_GROWTH * (1 + sizes[0]):
            rate = self._stiffness(times[-1], paths[-1])
            if step * rate > integrator.stability_limit:
                raise DivergenceError(
                    f"Paths grew to {float(sizes[-1]):.2g}: step size {step:g} is unstable, and "
                    f"must be under {integrator.stability_limit / rate:.2g}. {integrator.remedy}"
                )

    def _stiffness(self, time: float, x: Tensor) -> float:
        rates = self.integrator.stiffness(self.dynamics, time, x.detach())
        return 0.0 if x.is_meta else float(rates.max())


def _read_times(ts: Any) -> tuple[list[float], float]:
    """Return the times, and how far rounding may have stretched an interval between them."""
    try:
        given = np.asarray(ts.detach().cpu() if isinstance(ts, Tensor) else ts)
        times = given.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"ts must be a sequence of times, got {ts!r}") from error
    if times.ndim != 1 or not times.size:
        raise ValueError(f"ts must list the times from the start on, such as [0, 1], got {ts!r}")
    if not (np.isfinite(times).all() and (np.diff(times) > 0).all()):
        raise ValueError(f"ts must be finite and strictly increasing, got {ts!r}")
    epsilon = np.finfo(given.dtype if given.dtype.kind == "f" else np.float64).eps
    return times.tolist(), 2 * float(epsilon) * float(np.abs(times).max())
