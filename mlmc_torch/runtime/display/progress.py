"""A progress bar that shows itself only on long runs, on a terminal or in a notebook."""

import sys
import threading
from contextvars import ContextVar
from typing import Any

from tqdm import tqdm

_QUIET_SECONDS = 2.0
_WORK = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
# A pilot cannot tell how much work it has left, so a mark goes to and fro.
_TRACK = 12
_ACTIVE: ContextVar["Progress | None"] = ContextVar("progress", default=None)


class Progress:
    """Work done against work planned. It begins with a pilot, and lasts until it is closed.

    ``show=True`` draws the bar at once, ``False`` never, and ``None`` on a terminal or in a
    notebook once the run has lasted two seconds. A run inside another uses the outer one's bar.
    """

    def __init__(self, show: bool | None) -> None:
        if show is not None and not isinstance(show, bool):
            raise TypeError(f"progress must be True, False or None, got {show!r}")
        outer = None if show is False else _ACTIVE.get()
        self._bar: Any = outer._bar if outer else _new_bar(show)
        self._is_outermost, self._thread = outer is None, threading.get_ident()
        if self._is_outermost:
            self._token = None if self._bar.disable else _ACTIVE.set(self)

    def begin_pilot(self) -> None:
        """Show that work of unknown length is under way, until the next `plan`."""
        self._bar.bar_format = _pilot_format(0)

    def plan(self, remaining: float, label: str) -> None:
        """Revise how much work is left."""
        self._bar.total = self._bar.n + max(remaining, 1e-9)
        self._bar.bar_format = _WORK
        self._bar.set_description_str(label, refresh=False)

    def advance(self, work: float) -> None:
        """Count work as done."""
        self._bar.total = max(self._bar.total or 0, self._bar.n + work)
        self._bar.update(work)

    def close(self) -> None:
        """Remove the bar."""
        if self._is_outermost:
            self._bar.close()
            if self._token:
                _ACTIVE.reset(self._token)


def show_activity() -> None:
    """Move the clock of the bar that is showing, if there is one. Any long loop may call this."""
    if (progress := _ACTIVE.get()) and progress._thread == threading.get_ident():
        bar = progress._bar
        if bar.bar_format != _WORK:
            bar.bar_format = _pilot_format(int(4 * bar.last_print_t))
        bar.update(0)


def _pilot_format(beat: int) -> str:
    place = abs((beat + _TRACK) % (2 * _TRACK) - _TRACK)
    return f"tuning |{' ' * place}<=>{' ' * (_TRACK - place)}| {{elapsed}}"


def _new_bar(show: bool | None) -> tqdm:
    options: dict[str, Any] = {"disable": None if show is None else not show}
    if show is not False and _in_notebook():
        options = {"file": _Cell(), "ncols": 72, "ascii": False, "mininterval": 0.25}
    return tqdm(
        total=1.0,
        delay=0 if show else _QUIET_SECONDS,
        leave=False,
        miniters=0,
        smoothing=0,
        bar_format=_pilot_format(0),
        **options,
    )


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return hasattr(ipython and ipython.get_ipython(), "kernel")


class _Cell:
    """A file that shows its latest line as one output of a notebook's cell. It needs no widgets."""

    def __init__(self) -> None:
        self._handle: Any = None

    def write(self, text: str) -> None:
        from IPython.display import display

        # An output with no content leaves no trace of a bar that has closed.
        content = {"text/plain": line} if (line := text.strip()) else {"text/html": ""}
        if self._handle:
            self._handle.update(content, raw=True)
        elif line:
            self._handle = display(content, raw=True, display_id=True)

    def flush(self) -> None:
        """Do nothing, since each line is sent at once."""
