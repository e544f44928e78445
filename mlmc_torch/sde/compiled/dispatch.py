"""Choose how steps are taken: in the C++ loop, in blocks through ``torch.compile``, or eagerly.

All three draw the very same noise. Compiling therefore changes a result by rounding alone, and may
start in the middle of a run.
"""

import threading
from typing import Any

import torch
from torch import Generator, Tensor
from torch.autograd import forward_ad

from mlmc_torch.runtime.compilation import Policy, current_policy, warn_eager
from mlmc_torch.runtime.native.graph import UnsupportedError
from mlmc_torch.runtime.native.toolchain import NoCompilerError
from mlmc_torch.runtime.native.tracing import UntraceableError
from mlmc_torch.sde.compiled.blocks import BLOCK, Blocks, euler_kernel
from mlmc_torch.sde.compiled.native import Member, compile_loop, run_loop, verify_loop
from mlmc_torch.sde.compiled.program import Programs
from mlmc_torch.sde.dynamics import Dynamics
from mlmc_torch.sde.integrators import euler, milstein, splitting, srock
from mlmc_torch.sde.integrators.base import Scheme
from mlmc_torch.sde.noise import gaussian
from mlmc_torch.stepping.coupled import advance, advance_coupled

# Their schemes take one step on one ``(B, width)`` draw, with no loop that depends on the state.
_PLAIN = {m.__name__ for m in (euler, milstein, splitting, srock)}

# The C++ loop takes this long to build, and this much more for each statement.
_BUILD_SECONDS, _STATEMENT_SECONDS = 1.0, 5e-4
# Builds are kept on disk, and `solve` is called in loops, so this many calls share the cost.
_SOLVES = 50
# For each evaluation of a coefficient, it saves this much on a byte of state and on the call.
_BYTE_SECONDS, _CALL_SECONDS = 2.5e-10, 8e-6
# It costs this much to enter, and to trace for another step size.
_ENTRY_SECONDS, _TRACE_SECONDS = 2e-4, 8e-3
# torch.compile takes longer, and saves less.
_BLOCKS_BUILD_SECONDS, _BLOCKS_BYTE_SECONDS = 30.0, 1e-10


class Fuser:
    """Takes an equation's steps in the fastest way that the run's ``compile`` argument allows."""

    def __init__(self, sde: Dynamics) -> None:
        self._kernel, self._lock = euler_kernel(sde), threading.RLock()
        self._run, self._extra_seconds = _Run(Policy()), 0.0
        self._repeats = 1

    @property
    def is_native(self) -> bool:
        """Whether the run under way has begun to use the C++ loop."""
        return self._run.policy is current_policy() and bool(self._run.libraries)

    def expect(self, paths: int, legs: list[tuple[float, int]]) -> None:
        """Tell ``"auto"`` of the whole run: the step size and the steps of each `advance`."""
        evaluations = Scheme.cost * sum(steps for _, steps in legs)
        current_policy().remaining_cost = paths * evaluations
        traces = len({step_size for step_size, _ in legs})
        overhead = len(legs) * _ENTRY_SECONDS + traces * _TRACE_SECONDS
        self._extra_seconds = evaluations * _CALL_SECONDS - overhead
        self._repeats = _SOLVES

    def prepare(self, scheme: Scheme) -> bool:
        """Build the C++ loop now if the run wants it. If that works, the paths do not interact."""
        return self._native([scheme], [None], 1, Generator()) is not None

    def advance(
        self, scheme: Scheme, x: Tensor, steps: int, generator: Generator, start: float = 0.0
    ) -> Any:
        """Enter the scheme at ``x`` and take ``steps``."""
        state = scheme.enter(x)
        if native := self._native([scheme], [state], steps, generator):
            return run_loop(*native, steps, generator, start)[0]
        blocks = self._blocks(scheme, len(x), steps, generator)
        state = advance(Blocks(scheme, self._kernel), state, blocks, generator, start)
        done = blocks * BLOCK
        return advance(scheme, state, steps - done, generator, start + done * scheme.step_size)

    def advance_coupled(
        self, fine: Scheme, coarse: Scheme, state: Any, y: Tensor, steps: int, generator: Generator
    ) -> tuple[Any, Any]:
        """The same for a fine ``state``, and a coarse path that enters at ``y``."""
        states = state, coarse.enter(y)
        if native := self._native([fine, coarse], list(states), steps, generator):
            state, other = run_loop(*native, steps, generator, 0.0)
            return state, other
        blocks = self._blocks(coarse, len(y), steps, generator)
        fused = Blocks(fine, self._kernel), Blocks(coarse, self._kernel)
        states = advance_coupled(*fused, states, blocks, generator)
        done = blocks * BLOCK
        return advance_coupled(
            fine, coarse, states, steps - done, generator, done * coarse.step_size
        )

    def _native(
        self, schemes: list[Scheme], states: list[Any], steps: int, generator: Generator
    ) -> tuple[Any, list[Member]] | None:
        """Return the C++ loop and what it moves, if it is wanted and can be had."""
        policy, scheme = current_policy(), schemes[0]
        calls = steps * scheme.cost * (2 * len(schemes) - 1)
        in_all = _seconds_saved(scheme, _BYTE_SECONDS) + self._extra_seconds
        saved = max(in_all, calls * _CALL_SECONDS)
        if not (steps and policy.wants(max(saved, self._repeats * in_all), _BUILD_SECONDS)):
            return None
        with self._lock:
            if self._run.policy is not policy:
                self._run = _Run(policy)
            run = self._run
            if cause := _obstacle(scheme, generator):
                run.unsupported = run.unsupported or cause
                return None
            # A gain of a few milliseconds is not worth a warning.
            run.is_quiet = not policy.wants(saved, _BUILD_SECONDS)
            return run.prepare(schemes, states, max(saved, self._repeats * in_all))

    def _blocks(self, scheme: Scheme, paths: int, steps: int, generator: Generator) -> int:
        """Return how many whole blocks of ``steps`` to take through ``torch.compile``."""
        policy, run = current_policy(), self._run
        if run.policy is not policy or not (run.unsupported and steps):
            return 0
        is_plain = type(scheme) is euler.EulerScheme and type(generator) is Generator
        if not is_plain or _differentiates():
            if policy.mode is True:
                with self._lock:
                    run.warn(run.unsupported)
            return 0
        wanted = policy.wants(_seconds_saved(scheme, _BLOCKS_BYTE_SECONDS), _BLOCKS_BUILD_SECONDS)
        # torch would compile again for a batch of one.
        return steps // BLOCK if wanted and paths > 1 and self._kernel.state is not False else 0


class _Run:
    """What one run has traced. The next traces again, since the user's parameters may have moved.

    Attributes:
        libraries: The compiled loop of each source.
        unsupported: Why the C++ loop was passed over, if a general compiler might do better.
    """

    def __init__(self, policy: Policy) -> None:
        self.policy, self.unsupported = policy, ""
        self._programs = Programs()
        self.libraries: dict[str, Any] = {}
        self.is_quiet = self._refused = self._warned = False

    def prepare(
        self, schemes: list[Scheme], states: list[Any], seconds_saved: float
    ) -> tuple[Any, list[Member]] | None:
        """Trace and build what is still missing."""
        if self._refused:
            return None
        try:
            programs = list(map(self._programs.of, schemes))
            source = programs[0].source
            seconds = _BUILD_SECONDS + _STATEMENT_SECONDS * source.count(";")
            if source != programs[-1].source or not self.policy.wants(seconds_saved, seconds):
                return None
            if source not in self.libraries:
                library = compile_loop(programs[0])
                verify_loop(library, schemes[0], programs[0])
                self.libraries[source] = library
            return self.libraries[source], list(map(Member, schemes, programs, states))
        except UnsupportedError as error:
            self.unsupported = f"the equation has no compiled form, since {error}"
        except UntraceableError as error:
            self.warn(f"the equation cannot be traced, since {error}")
        except NoCompilerError as error:
            self.warn(str(error))
        self._refused = True
        return None

    def warn(self, cause: str) -> None:
        """Say once that the run goes on eagerly."""
        if not (self._warned or self.is_quiet):
            self._warned = True
            warn_eager(cause)


def _seconds_saved(scheme: Scheme, per_byte: float) -> float:
    x = scheme.dynamics.probe.x
    return current_policy().remaining_cost * x.shape[1] * x.element_size() * per_byte


def _differentiates() -> bool:
    """Whether derivatives may be carried along: backwards, or forwards even under ``no_grad``."""
    return torch.is_grad_enabled() or forward_ad._current_level >= 0


def _obstacle(scheme: Scheme, generator: Generator) -> str:
    """Return why the C++ loop is out of the question, or nothing."""
    dynamics = scheme.dynamics
    if _differentiates():
        return "steps that track gradients are not compiled"
    if type(scheme).__module__ not in _PLAIN:
        return "this integrator has no compiled form"
    if type(generator) is not Generator or dynamics.draw is not gaussian:
        return "these increments have no compiled form"
    if type(dynamics.probe.x) is not Tensor or not dynamics.probe.x.is_cpu:
        return "only EulerMaruyama is compiled on this device"
    return "steps under autocast are not compiled" if torch.is_autocast_enabled("cpu") else ""
