"""The level protocol, where every simulator meets the driver."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Generator, Tensor

from mlmc_torch.multilevel.reasons import Reason
from mlmc_torch.runtime.layout import Tree
from mlmc_torch.runtime.modes import numerical_mode
from mlmc_torch.runtime.persistence.pilot_log import logging_to
from mlmc_torch.runtime.streams import Streams, normal


@dataclass(frozen=True)
class LevelSample:
    """``n`` independent, coupled values of a quantity on a level and on the one below.

    Attributes:
        fine: A tensor ``(n, ...)`` or a dict of them. A tuple of these holds antithetic members,
            which the driver averages.
        coarse: The same for the level below, with the distribution that ``fine`` has there.
            ``None`` on level 0.
        cost: The work for one of the ``n`` samples, in any unit that all levels share. Count it
            rather than time it, so that a seed fixes the result.
        counts: Totals over the ``n`` samples of whatever is worth reporting, summed into
            ``Result.counts``.
        exact: On level 0, says that every row of ``fine`` is the level's expectation itself.
    """

    fine: Tree | tuple[Tree, ...]
    coarse: Tree | tuple[Tree, ...] | None
    cost: float
    counts: Mapping[str, float] = field(default_factory=dict)
    exact: bool = False


@dataclass(frozen=True)
class Setup:
    """What a problem's pilot chose and found, for the result to show.

    Attributes:
        settings: The choices, such as the step size.
        notes: Remarks for the user.
        concerns: Reasons why the error bar cannot be trusted. Any of them ends the run after its
            first samples, with ``converged=False``.
        cost: The pilot's work, in the unit of `LevelSample.cost`.
        counts: The pilot's share of `LevelSample.counts`.
    """

    settings: Mapping[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    concerns: tuple[str, ...] = ()
    cost: float = 0.0
    counts: Mapping[str, float] = field(default_factory=dict)


def survey_points(like: Tensor, generator: Generator) -> tuple[Tensor, Tensor, Tensor]:
    """Return the inputs of `Problem._surveyed`, each ``(n, len(like))``, in standard deviations."""
    n = min(max(2**20 // len(like), 64), 1024)
    z, nudges = normal((2, n, len(like)), like, generator)
    stretches = torch.logspace(0, 6, n, base=2, dtype=like.dtype, device=like.device)
    return z, z + nudges / 100, stretches[:, None] * nudges


class Problem(ABC):
    """An expectation, approximated with rising accuracy and cost on levels 0, 1, 2, ...

    A subclass defines `sample_level`. The rest has defaults. For ``method="qmc"``, it draws its
    inputs with `quasi_normal` or `quasi_uniform`.

    Attributes:
        device: Where the generator handed to `sample_level` lives.
        weak_order: A known bound on the rate α in ``bias ∝ 2^(−α level)``. The driver measures α
            and never assumes more than this.
        extrapolated_order: The weak order left by Richardson extrapolation. Setting it, together
            with ``weak_order``, turns extrapolation on.
        first_refinement: The first level whose correction follows the rates.
        max_level: The finest level there is.
        warmup_samples: How many samples a new level starts with.
        may_skip_levels: Whether the driver may start above level 0 when that is cheaper.
        sharpens_sd: Whether the quantity's sd is a result in its own right. Under ``sd_tol``, the
            driver then spends up to twice the work to bring the sd's standard error to half that
            tolerance.
        keeps_law: Whether each sample has the distribution of its level's output, and not only its
            mean. Distribution functions need it.
        quasi_levels: How many of the coarsest levels get Sobol points under the default method too.
        smoothed_jumps: The size of a jump that each sample averages over, ``(components,)`` in
            float64 on the CPU. Until a level has varied by that much, the error allows for it.
        thread_safe: True lets large CPU chunks run on several threads at once, and false forbids
            it. By default only the built-in problems use threads.
        divergence_remedy: The advice in a `DivergenceError`.
        extra_bias_cause: What to tell the user when `extra_bias` is too large on every level.
        setup: What `prepare` chose and found.
        true_value: The exact answer, for test problems that have one. The driver never reads it.
    """

    device: torch.device = torch.device("cpu")
    weak_order: float | None = None
    extrapolated_order: float | None = None
    first_refinement: int = 1
    max_level: int = 20
    warmup_samples: int = 64
    may_skip_levels: bool = False
    sharpens_sd: bool = False
    keeps_law: bool = True
    quasi_levels: int = 0
    smoothed_jumps: Tensor | None = None
    thread_safe: bool | None = None
    divergence_remedy: str = "Make the coarsest level finer, or check the quantity."
    extra_bias_cause: str = "the problem declares it"
    setup: Setup = Setup()
    true_value: Tree | None = None

    @abstractmethod
    def sample_level(self, level: int, n: int, generator: Generator) -> LevelSample:
        """Draw ``n`` coupled values of ``level``, taking all randomness from ``generator``."""

    def sample_single(self, level: int, n: int, generator: Generator) -> LevelSample:
        """Draw the fine values alone. Override this to save the cost of the coarse ones."""
        return replace(self.sample_level(level, n, generator), coarse=None)

    def prepare(self, streams: Streams) -> "Problem":
        """Run any pilot, and return the problem to sample. ``self`` is left as it is."""
        return self

    def after_divergence(self) -> "Problem | None":
        """Return a safer problem with which to start afresh, or None to raise the error."""
        return None

    def chunk_size(self, level: int) -> int:
        """Return the most samples of ``level`` to draw in one call."""
        return 2**14

    def runs_on_threads(self, level: int, n: int) -> bool:
        """Whether CPU chunks of this size may run side by side, and gain from it.

        Return true only if `sample_level` is safe to call from several threads at once. Small
        chunks spend their time in the interpreter, and are slower on threads.
        """
        return bool(self.thread_safe) and 2 * n >= self.chunk_size(level)

    def roundings(self, level: int) -> int:
        """Return how many rounding errors add up in one value, such as its number of steps."""
        return 1

    def describe(self, level: int) -> Mapping[str, float]:
        """Return facts about ``level``, such as its step size, for tables and messages."""
        return {}

    def sobol_path_steps(self, level: int) -> int:
        """Return the uniform steps in a path of ``level``, or 0 if it has none.

        Sobol points set such a path's end first, then its midpoint, and so on. The default reads
        ``"horizon"`` and ``"step_size"`` from `describe`.
        """
        facts = self.describe(level)
        horizon, step_size = facts.get("horizon", 0.0), facts.get("step_size", 0.0)
        return round(horizon / step_size) if 0 < step_size <= 2 * horizon < math.inf else 0

    def extra_bias(self, level: int, sd: Tensor) -> Tensor:
        """Bound the bias that the corrections may hide when ``level`` is the finest.

        ``sd`` is the quantity's standard deviation, flattened to ``(components,)``, in float64 on
        the CPU. The bound has the same form.
        """
        return torch.zeros_like(sd)

    def _rough_guess(self, generator: Generator) -> LevelSample | None:
        """Return values that cost next to nothing, for a run that had no time for level 0."""
        return None

    def _surveyed(self, generator: Generator) -> tuple[Tree, Tree, Tree] | None:
        """Return the quantity at typical inputs, at those nudged, and at inputs of all sizes.

        This tells a constant from an event that is merely rare. `survey_points` makes the inputs.
        """
        return None

    def _relaxations_per_step(self, level: int) -> float:
        """Return the step of ``level`` over the shortest time in which anything relaxes."""
        return 0.0


class Piloted(Problem):
    """A problem whose `prepare` returns the one to sample."""

    @abstractmethod
    def prepare(self, streams: Streams) -> Problem:
        """Run the pilot, and return the levels that it chose."""

    def sample_level(self, level: int, n: int, generator: Generator) -> LevelSample:
        """Draw ``n`` coupled values of ``level``, on levels chosen once by a pilot of seed 0."""
        with numerical_mode():
            return self._levels.sample_level(level, n, generator)

    @cached_property
    def _levels(self) -> Problem:
        with logging_to(None):
            return self.prepare(Streams(0))


class Batching(Problem):
    """A problem for which a few wide calls are cheaper than many narrow ones."""

    @abstractmethod
    def _joins_batches(self, level: int) -> bool:
        """Whether ``level`` may be drawn with others. Every rank must give the same answer."""

    @abstractmethod
    def _sample_together(
        self, chunks: Sequence[tuple[int, int, bool]], generators: Sequence[Generator]
    ) -> list[LevelSample]:
        """Return what each (level, samples, coupled) gives alone, up to rounding."""


@dataclass(frozen=True)
class Outlook:
    """How a multilevel run is faring.

    Attributes:
        spent: The work so far, the pilot's included.
        remaining: The work that it still expects.
        draws: How many independent draws of the quantity would meet the tolerance.
        reasons: Why it would now give up, if it would.
    """

    spent: float
    remaining: float
    draws: float
    reasons: list[Reason]


@dataclass(frozen=True)
class Setback:
    """Why levels were abandoned, and the work that they took."""

    cause: str
    cost: float = 0.0


class Choosing(Problem):
    """A problem that `prepare` turns into levels, but that may have something cheaper."""

    @abstractmethod
    def _prepare_cheapest(self, streams: Streams, setback: Setback | None) -> Problem:
        """Like `prepare`, but free to return chains. After a ``setback``, it must."""

    @abstractmethod
    def _setback(self, prepared: Problem, outlook: Outlook) -> Setback | None:
        """Say why the levels ``prepared`` should give way to chains, if they should."""

    @abstractmethod
    def _as_written(self) -> Problem:
        """Return the problem that chooses nothing: it has levels, in the model's own parameters."""
