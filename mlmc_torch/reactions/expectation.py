"""Expectations of a reaction network's counts at a fixed time."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Generator, Tensor

from mlmc_torch.multilevel.problem import LevelSample, Piloted, Problem, Setup
from mlmc_torch.reactions.leaping import MAX_FIRINGS, TRIAL_PATHS, Leap, Paths, stable_steps
from mlmc_torch.reactions.network import ReactionNetwork, require_counts
from mlmc_torch.runtime.arguments import function, positive
from mlmc_torch.runtime.errors import DivergenceError
from mlmc_torch.runtime.layout import Tree
from mlmc_torch.runtime.persistence.pilot_log import MismatchError, remembered
from mlmc_torch.runtime.streams import Streams
from mlmc_torch.sde.levels.uniform import RETREAT, paths_per_chunk, retreated
from mlmc_torch.sde.model import Quantity, Start
from mlmc_torch.sde.solve import count_steps

_MAX_STEPS = 2**22
# A molecule passes through one reaction a step, so a cascade needs as many steps as it has
# reactions before its end moves at all. A longer one than this gets them for stability.
_CASCADE_STEPS = 16
_RETREATS = 2


class ReactionExpectation(Piloted):
    """``E[quantity(X(horizon))]`` for the counts X of a reaction network, by tau-leaping.

    A leap may take more molecules than there are. The count then stays negative until reactions
    refill it, while the rates and the quantity see zero. Fine and coarse paths follow the same
    rule, so the effect is part of the bias that ``error`` covers. ``Result.counts`` holds
    ``"steps"`` and ``"negative_steps"``.

    Args:
        network: The reactions.
        x0: The initial counts: ``(species,)``, a dict by name in which absent species have none, or
            a function ``(n, generator) -> (n, species)``.
        horizon: The final time.
        quantity: Maps counts ``(B, species)`` to a tensor ``(B, ...)`` or a dict of them. By
            default, the dict of counts by name.
        step_size: The longest step of level 0. By default, and if this one is unstable, a pilot
            finds the longest that is stable.
    """

    def __init__(
        self,
        network: ReactionNetwork,
        x0: Any,
        horizon: float,
        quantity: Quantity | None = None,
        *,
        step_size: float | None = None,
    ) -> None:
        if not isinstance(network, ReactionNetwork):
            raise TypeError(f"network must be a ReactionNetwork, got {type(network).__name__}")
        if quantity is not None:
            function("quantity", quantity, "(x) -> (B, ...)")
        self.network, self.x0, self.quantity = network, x0, quantity
        self.horizon = positive("horizon", horizon)
        self.step_size = None if step_size is None else positive("step_size", step_size)
        self.device = network.change.device
        with torch.no_grad():
            _try_rates(network, self._start(3, Streams(0).generator(self.device)))

    def prepare(self, streams: Streams) -> Problem:
        """Find a stable step."""
        network, horizon = self.network, self.horizon
        network.check_rates()
        asked = count_steps(horizon, self.step_size) if self.step_size else 1
        generator = streams.generator(network.change.device)
        start = self._start(TRIAL_PATHS, generator)
        fewest = max(asked, min(len(network.reactions), _CASCADE_STEPS))
        steps, cost, *given = remembered(
            "stable leap",
            generator,
            lambda: (*stable_steps(network, start, horizon, fewest, generator), horizon, fewest),
        )
        if given != [horizon, fewest]:
            raise MismatchError("problem")
        notes: tuple[str, ...] = ()
        if self.step_size and steps > asked:
            notes = (
                f"step_size={self.step_size:g} is too long; level 0 uses {horizon / steps:.3g}",
            )
        setup = Setup({"step_size": horizon / steps}, notes, cost=cost)
        return LeapLevels(network, self._start, self._observe, horizon, steps, setup)

    def _start(self, n: int, generator: Generator) -> Tensor:
        x0, species = self.x0, self.network.species
        if isinstance(x0, Mapping):
            if unknown := [name for name in x0 if name not in species]:
                raise ValueError(f"x0 names {unknown}, but the species are {list(species)}")
            x0 = [x0.get(name, 0) for name in species]
        drawn = callable(x0)
        x = torch.atleast_1d(
            torch.as_tensor(x0(n, generator) if drawn else x0, dtype=torch.float64)
        )
        if x.shape != (shape := (n, len(species)) if drawn else (len(species),)):
            raise ValueError(
                f"x0 must give counts of shape {shape} for {list(species)}, got {tuple(x.shape)}"
            )
        require_counts("x0", x)
        return x.detach().to(self.network.change).expand(n, -1)

    def _observe(self, x: Tensor) -> Tree:
        if self.quantity is None:
            return dict(zip(self.network.species, x.unbind(1), strict=True))
        return self.quantity(x)


@dataclass(eq=False)
class LeapLevels(Problem):
    """Level l reaches the horizon in ``steps · 2^l`` leaps."""

    network: ReactionNetwork
    start: Start
    quantity: Quantity
    horizon: float
    steps: int
    setup: Setup = field(default_factory=Setup)
    retreats: int = _RETREATS

    weak_order = 1.0
    may_skip_levels = True
    # Paths of a few molecules often agree, and a wide batch takes little longer than a narrow one.
    warmup_samples = 128
    divergence_remedy = "Check that the quantity is finite for every count, zero included."

    def __post_init__(self) -> None:
        self.device = self.network.change.device
        self.first_refinement = 2 if self.steps < 4 else 1
        self.max_level = max(4, int(math.log2(_MAX_STEPS / self.steps)))

    def leap(self, level: int) -> Leap:
        """Return the one scheme that ``level`` uses as fine member and as coarse member."""
        steps = self.steps * 2**level
        return Leap(self.network, self.horizon / steps, steps)

    def sample_single(self, level: int, n: int, generator: Generator) -> LevelSample:
        """Draw the fine values alone."""
        leap = self.leap(level)
        paths = leap.enter(self.start(n, generator), generator)
        paths = leap.advance(paths, range(leap.steps), generator)
        counts = {"steps": n * leap.steps, "negative_steps": int(paths.negative.sum())}
        return LevelSample(self._observe(leap, paths), None, leap.steps, counts)

    def sample_level(self, level: int, n: int, generator: Generator) -> LevelSample:
        """Draw ``n`` coupled values of ``level``."""
        if level == 0:
            return self.sample_single(0, n, generator)
        fine, coarse = self.leap(level), self.leap(level - 1)
        x, y = fine.beside(coarse, self.start(n, generator), generator)
        steps = fine.steps + coarse.steps
        counts = {"steps": n * steps, "negative_steps": int((x.negative + y.negative).sum())}
        return LevelSample(self._observe(fine, x), self._observe(coarse, y), steps, counts)

    def chunk_size(self, level: int) -> int:
        """Return the most paths to simulate at once."""
        return paths_per_chunk(self.device, max(self.network.change.shape))

    def runs_on_threads(self, level: int, n: int) -> bool:
        """Whether a chunk is wide enough for its kernels to outlast the interpreter's share."""
        return 4 * n >= self.chunk_size(level)

    def describe(self, level: int) -> Mapping[str, float]:
        """Return the step size of ``level``."""
        return {"step_size": self.leap(level).step_size}

    def after_divergence(self) -> "LeapLevels | None":
        """Start again from a smaller step."""
        if not self.retreats:
            return None
        steps, setup = RETREAT * self.steps, retreated(self.setup)
        return replace(self, steps=steps, setup=setup, retreats=self.retreats - 1)

    def _observe(self, leap: Leap, paths: Paths) -> Tree:
        """Return the quantity, unless something went wrong on the way."""
        _refuse_negative(self.network, paths.lowest / leap.step_size)
        if not (highest := paths.highest.amax(0)).max() <= MAX_FIRINGS:
            index = int(highest.nan_to_num(math.inf).argmax())
            raise DivergenceError(
                f"At step size {leap.step_size:.3g}, the rate of '{self.network.reactions[index]}' "
                f"reached {highest[index] / leap.step_size:.3g}. If the network itself does not "
                "explode, give a smaller step_size."
            )
        if (peak := float(paths.peak.max())) >= 2 / torch.finfo(paths.peak.dtype).eps:
            raise ValueError(
                f"a count reached {peak:.3g}, where {paths.peak.dtype} cannot represent every "
                "whole number; use network.double(), or shorten the horizon"
            )
        return self.quantity(paths.counts.clamp(min=0))


def _try_rates(network: ReactionNetwork, x: Tensor) -> None:
    try:
        rates = network(x.new_zeros(len(x)), x)
    except (RuntimeError, TypeError, ValueError) as error:
        if not re.search("ambiguous|Scalar|Python scalars", str(error)):
            raise
        raise TypeError(
            "propensity gets a time for each path, (B,), and counts (B, species); write "
            f"torch.where and torch.sin in place of `if` and math.sin. It failed with: {error}"
        ) from error
    _refuse_negative(network, rates)


def _refuse_negative(network: ReactionNetwork, rates: Tensor) -> None:
    rate, index = rates.nan_to_num(0.0).amin(0).min(0)
    if rate < 0:
        raise ValueError(
            f"propensity returned the negative rate {rate:.3g} for "
            f"'{network.reactions[int(index)]}'. Rates must not be negative at any counts, "
            "including counts that are reached only when a step overshoots; write "
            "(...).clamp(min=0) if zero is meant"
        )
