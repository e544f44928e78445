"""The package's own exception and warning."""

from collections.abc import Callable
from typing import TypeVar

Outcome = TypeVar("Outcome")


class DivergenceError(RuntimeError):
    """A path or a quantity became NaN or infinite. Paths are never dropped."""


class ConvergenceWarning(UserWarning):
    """The tolerance was not met, or the error bar cannot be trusted. The text says why."""


def restarting(attempt: Callable[[], Outcome], retreat: Callable[[], bool]) -> Outcome:
    """Repeat ``attempt`` after each divergence, while ``retreat`` moves to a safer problem."""
    while True:
        try:
            return attempt()
        except DivergenceError:
            if not retreat():
                raise
