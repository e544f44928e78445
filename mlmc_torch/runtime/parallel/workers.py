"""Run independent jobs on threads, one core each, and hand back their results in order.

torch spreads a large operation over the cores, but not noise generation, and not the small
operations that fit the cache. A chunk for each core keeps them all busy.
"""

import contextvars
import functools
import itertools
import threading
import types
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

import torch

from mlmc_torch.runtime.deadline import cancellable
from mlmc_torch.runtime.recognition.reach import names_in, reachable

Job = TypeVar("Job")
Outcome = TypeVar("Outcome")

# Held by code that switches something which all threads share, such as a module's parameters.
EXCLUSIVE = threading.RLock()

# Beyond this, threads mostly wait for the interpreter.
_MAX_THREADS = 8
# torch has one forward-mode level for the process, and functional_call rewrites its module.
_SWITCHES = {"functional_call", "dual_level", "jvp", "jacfwd", "hessian", "_jvp_with_argnums"}


def available_threads(device: torch.device) -> int:
    """Return how many chunks may run at once. An accelerator is filled by one."""
    return min(torch.get_num_threads(), _MAX_THREADS) if device.type == "cpu" else 1


@contextmanager
def one_core() -> Iterator[None]:
    """Keep torch from spreading the enclosed operations over the cores."""
    threads = torch.get_num_threads()
    if threads > 1:
        torch.set_num_threads(1)
    try:
        yield
    finally:
        if threads > 1:
            torch.set_num_threads(threads)


def switches_shared_state(root: Any) -> bool:
    """Whether a function that ``root`` leads to names a part of torch that threads would break."""
    functions = (value for value in reachable(root) if isinstance(value, types.FunctionType))
    foreign = (f for f in functions if not str(f.__module__).startswith("mlmc_torch."))
    return any(_SWITCHES.intersection(names_in(function.__code__)) for function in foreign)


def map_in_order(
    work: Callable[[Job], Outcome],
    jobs: Iterable[Job],
    threads: int,
    is_wide: Callable[[Job], bool] = lambda _: True,
) -> Generator[Outcome, None, None]:
    """Yield ``work(job)`` for each job: the wide ones on threads, and the rest in the caller's.

    Close the iterator to stop the jobs under way.
    A wide job has one core even when it is the last one left, so that it always rounds alike.
    """
    _keep_freed_memory()
    for wide, group in itertools.groupby(jobs, lambda job: threads > 1 and is_wide(job)):
        run: Any = functools.partial(_map_on_threads, threads=threads) if wide else map
        yield from run(work, group)


@functools.cache
def _keep_freed_memory() -> None:
    """Stop glibc from returning each step's temporaries to the system, to be faulted in again.

    It keeps free memory up to twice the largest block that it has seen freed. This one is never
    touched, and so costs nothing.
    """
    torch.empty(2**24, dtype=torch.uint8, device="cpu")


def _map_on_threads(
    work: Callable[[Job], Outcome], jobs: Iterable[Job], threads: int
) -> Generator[Outcome, None, None]:
    jobs, restore, work = iter(jobs), torch.get_num_threads(), _in_callers_modes(work)
    context, cancel = cancellable(contextvars.copy_context())

    def submit(job: Job) -> Future[Outcome]:
        return pool.submit(context.copy().run, work, job)

    pool = ThreadPoolExecutor(threads, initializer=_take_one_core)
    try:
        running = deque(map(submit, itertools.islice(jobs, 2 * threads)))
        while running:
            outcome = running.popleft().result()
            running.extend(map(submit, itertools.islice(jobs, 1)))
            yield outcome
    finally:
        cancel()
        try:
            pool.shutdown(cancel_futures=True)
        finally:
            torch.set_num_threads(restore)


def _take_one_core() -> None:
    # Asking first stops torch from applying its process-wide setting to this thread later.
    torch.get_num_threads()
    torch.set_num_threads(1)


def _in_callers_modes(work: Callable[[Job], Outcome]) -> Callable[[Job], Outcome]:
    """Carry over the settings that torch keeps for each thread. The default dtype is shared."""
    gradients, device = torch.is_grad_enabled(), torch.get_default_device()
    lowered = torch.get_autocast_dtype("cpu") if torch.is_autocast_enabled("cpu") else None

    def run(job: Job) -> Outcome:
        with ExitStack() as stack:
            stack.enter_context(torch.set_grad_enabled(gradients))
            # Either mode slows every operation, so neither is entered without need.
            if device.type != "cpu":
                stack.enter_context(device)
            if lowered:
                stack.enter_context(torch.autocast("cpu", lowered))
            return work(job)

    return run
