"""A time limit that long loops consult without having it passed down to them."""

import math
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from contextvars import Context, ContextVar
from dataclasses import dataclass

from mlmc_torch.runtime.display.progress import show_activity
from mlmc_torch.runtime.modes import holding


@dataclass
class _Limit:
    """``overtime`` is the later limit of work without which there is nothing to return."""

    end: float = math.inf
    grace: float = 0.0
    overtime: "_Limit | None" = None


_GRACE_SECONDS = 1.0
_NO_LIMIT = _Limit()
_LIMIT: ContextVar[_Limit] = ContextVar("deadline", default=_NO_LIMIT)


class OutOfTimeError(TimeoutError):
    """The time limit passed before there was anything to return."""


def time_limit(seconds: float | None) -> AbstractContextManager[object]:
    """Set the time limit of the enclosed code; ``None`` lifts it."""
    return holding(_LIMIT, _NO_LIMIT if seconds is None else _Limit(time.monotonic() + seconds))


def overtime() -> AbstractContextManager[object]:
    """Give the enclosed code a little longer, since without it there is nothing to return."""
    limit = _LIMIT.get()
    if limit is not _NO_LIMIT:
        limit.overtime = limit.overtime or _Limit(limit.end, _GRACE_SECONDS)
    return holding(_LIMIT, limit.overtime or limit)


def cancellable(context: Context) -> tuple[Context, Callable[[], None]]:
    """Give ``context`` its own copy of the limit, and return a function that makes that pass."""
    limit = _Limit(_LIMIT.get().end)
    context.run(_LIMIT.set, limit)
    return context, lambda: setattr(limit, "end", -math.inf)


def seconds_left() -> float:
    """Return the time until the limit."""
    return _LIMIT.get().end - time.monotonic()


def check_deadline() -> None:
    """Raise `OutOfTimeError` once the limit has passed, and show that the run is alive."""
    show_activity()
    now, limit = time.monotonic(), _LIMIT.get()
    if now > limit.end and limit.grace:
        # It counts from now, since work that could not be stopped may have made the run late.
        limit.end, limit.grace = now + limit.grace, 0.0
    if now > limit.end:
        raise OutOfTimeError(
            "max_seconds passed before the first sample was drawn; increase max_seconds"
        )
