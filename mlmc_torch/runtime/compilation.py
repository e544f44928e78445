"""When a run compiles, and a kernel for ``torch.compile`` that runs eagerly if that fails."""

import threading
import types
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from contextvars import ContextVar
from typing import Literal, TypeAlias

import torch
from torch import Tensor

from mlmc_torch.runtime.modes import holding
from mlmc_torch.runtime.parallel.workers import one_core

Mode: TypeAlias = bool | Literal["auto"]


class Policy:
    """A run's ``compile`` argument, and the most work that it has had ahead, as counted cost.

    ``"auto"`` goes by counts alone, not by timings or by what happens to be compiled already, so
    that the same call rounds alike. Only a short time limit also keeps a posterior eager.
    """

    def __init__(self, mode: Mode = False) -> None:
        self.mode = mode
        self._most = 0.0

    @property
    def remaining_cost(self) -> float:
        """It never falls, so that a run which has paid for compilation goes on using it."""
        return self._most

    @remaining_cost.setter
    def remaining_cost(self, cost: float) -> None:
        self._most = max(self._most, cost)

    def wants(self, seconds_saved: float, seconds_to_compile: float) -> bool:
        """Whether to compile."""
        return seconds_saved > seconds_to_compile if self.mode == "auto" else bool(self.mode)


_NEVER = Policy()
_POLICY: ContextVar[Policy] = ContextVar("compilation", default=_NEVER)
current_policy = _POLICY.get
_WATCHED = ContextVar("watched", default=False)
is_watched = _WATCHED.get


def compilation(mode: Mode) -> AbstractContextManager[Policy]:
    """Apply a user's ``compile`` argument to the enclosed code."""
    if not isinstance(mode, bool) and mode != "auto":
        raise ValueError(f"compile must be 'auto', True or False, got {mode!r}")
    return holding(_POLICY, Policy(mode))


def eagerly() -> AbstractContextManager[bool]:
    """Keep a user's model out of compiled code, for a caller that watches its torch operations."""
    return holding(_WATCHED, True)


def warn_eager(cause: str) -> None:
    """Say in one line that the run goes on without compilation."""
    warnings.warn(f"Running eagerly: {cause}", RuntimeWarning, stacklevel=2)


class Kernel:
    """A function of tensors, compiled on its first call for every batch size at once.

    Attributes:
        state: ``None`` before the first call, and then whether compilation worked.
    """

    def __init__(self, function: Callable[..., Tensor]) -> None:
        self._eager = self._compiled = function
        self._lock = threading.Lock()
        self.state: bool | None = None

    def __call__(self, *inputs: Tensor) -> Tensor:
        """Run it. The first axis of every input that has one is the batch."""
        # Chunks have a core each, and torch would compile again for another number of threads.
        with one_core():
            with self._lock:
                if self.state is None:
                    self.state = self._compile(inputs)
            return self._compiled(*inputs)

    def _compile(self, inputs: tuple[Tensor, ...]) -> bool:
        eager = self._eager
        # torch caps the compilations of one code object, so each kernel gets its own.
        own = types.FunctionType(
            eager.__code__.replace(), eager.__globals__, None, None, eager.__closure__
        )
        try:
            compiled = torch.compile(own, fullgraph=True)
            for batch in (x for x in inputs if x.ndim):
                torch._dynamo.mark_dynamic(batch, 0)
            compiled(*inputs)
        except Exception as error:
            cause = (str(error).strip().splitlines() or [type(error).__name__])[0]
            warn_eager(f"torch.compile failed ({cause})")
            return False
        self._compiled = compiled
        return True
