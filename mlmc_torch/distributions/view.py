"""The problem that the driver sees: functions of single components of another problem's output."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Generator, Tensor

from mlmc_torch.distributions.grid import Indices
from mlmc_torch.distributions.output import Output
from mlmc_torch.multilevel.chains.problem import ChainProblem, Chains, Leg, Review, Tallies
from mlmc_torch.multilevel.drawing.chunks import KeptSample
from mlmc_torch.multilevel.drawing.values import flat_members
from mlmc_torch.multilevel.problem import LevelSample, Problem, Setup
from mlmc_torch.multilevel.stats.assessment import declared_bias
from mlmc_torch.multilevel.stats.moments import Array, ratio

# The name of the columns in the driver's results.
COLUMN = "~column"


@dataclass(frozen=True)
class Softening:
    """From ``level`` on, corrections use ``Φ((thresholds − x) / widths)``, each ``(columns,)``.

    Members that hardly differ seldom straddle a threshold, so an indicator needs many expensive
    samples to show that such a level does not matter. A smooth step shows it with few, and keeps
    the cancellation between antithetic members.

    Attributes:
        samples: The fewest samples of a level. They still meet any rare, large move that matters.
    """

    level: int
    thresholds: Tensor
    widths: Tensor
    samples: int

    def __call__(self, x: Tensor) -> Tensor:
        """Return the smooth step of ``x`` ``(n, columns)``."""
        return torch.special.ndtr((self.thresholds - x) / self.widths)


@dataclass(eq=False)
class View(Problem):
    """Column j is ``function(x)[:, j]``, where ``x[:, j]`` is component ``components[j]``.

    Level 0 is the output's base level.

    Attributes:
        output: The problem and what its pilot saw.
        components: ``(columns,)``.
        function: Maps ``(n, columns)`` to ``(n, columns)``, in float64.
        keeper: Turns a batch of outputs ``(n, components)``, given +1 for fine or −1 for coarse,
            into rows for the ledger to keep.
        softening: Stands in for ``function`` in the corrections of fine levels, of which nothing
            is kept.
    """

    output: Output
    components: Indices
    function: Callable[[Tensor], Tensor]
    keeper: Callable[[int, Tensor], Array] | None = None
    softening: Softening | None = None
    thread_safe: bool | None = None

    def __post_init__(self) -> None:
        inner, base = self.output.problem, self.output.base
        self._inner, self._base = inner, base
        self._index = torch.as_tensor(self.components, device=self.output.device)
        self.device, self.weak_order = inner.device, inner.weak_order
        self.first_refinement = 1 if base else inner.first_refinement
        self.max_level, self.warmup_samples = inner.max_level - base, inner.warmup_samples
        self.may_skip_levels = inner.may_skip_levels and self.softening is None
        if self.softening is not None:
            self.warmup_samples = max(self.warmup_samples, self.softening.samples)
        self.divergence_remedy = inner.divergence_remedy
        self.extra_bias_cause = inner.extra_bias_cause
        self.setup = Setup(concerns=inner.setup.concerns + self.output.concerns)

    def sample_level(self, level: int, n: int, generator: Generator) -> LevelSample:
        """Draw ``n`` coupled values of ``level``."""
        if not level:
            return self.sample_single(level, n, generator)
        return self._map(level, self._inner.sample_level(self._base + level, n, generator))

    def sample_single(self, level: int, n: int, generator: Generator) -> LevelSample:
        """Draw the fine values alone."""
        own = self._base + level
        draw = self._inner.sample_single if own else self._inner.sample_level
        return self._map(level, replace(draw(own, n, generator), coarse=None))

    def chunk_size(self, level: int) -> int:
        """Return the inner problem's limit."""
        return self._inner.chunk_size(self._base + level)

    def runs_on_threads(self, level: int, n: int) -> bool:
        """Return the inner problem's answer."""
        return self._inner.runs_on_threads(self._base + level, n)

    def describe(self, level: int) -> Mapping[str, float]:
        """Return the inner problem's facts."""
        return self._inner.describe(self._base + level)

    def extra_bias(self, level: int, sd: Tensor) -> Tensor:
        """Carry a hidden bias over in units of the sd.

        Moving a normal law by δ sds moves the mean of any function by at most δ of its own sds,
        to first order.
        """
        own_sd = self.output.samples.std(0)
        hidden = declared_bias(self._inner, self._base + level, own_sd)
        relative = np.where(hidden > 0, ratio(hidden, own_sd, otherwise=np.inf), 0.0)
        return torch.from_numpy(relative[self.components]) * sd

    def _map(self, level: int, sample: LevelSample) -> LevelSample:
        level += self._base
        fine, coarse = (
            [] if side is None else flat_members(side, None, self.output.layout)
            for side in (sample.fine, sample.coarse)
        )
        if (soft := self.softening) is not None and level >= soft.level:
            x, y, below = (
                torch.stack([self._apply(function, flat) for flat in side]).mean(0)
                for function, side in ((soft, fine), (soft, coarse), (self.function, coarse))
            )
            # Both sides keep the mean of the indicator, as the telescoping check expects.
            return replace(sample, fine={COLUMN: below + (x - y)}, coarse={COLUMN: below})
        upper, lower = (
            tuple({COLUMN: self._apply(self.function, flat)} for flat in side)
            for side in (fine, coarse)
        )
        sample = replace(sample, fine=upper, coarse=lower or None)
        if self.keeper is None:
            return sample
        rows = [
            self.keeper(sign, flat) for sign, side in ((1, fine), (-1, coarse)) for flat in side
        ]
        return KeptSample(**vars(sample), rows=np.concatenate(rows))

    def _rough_guess(self, generator: Generator) -> LevelSample:
        outputs = torch.as_tensor(self.output.samples, device=self.output.device)
        return self._map(0, LevelSample(self.output.layout.unflatten(outputs), None, 1.0))

    def _apply(self, function: Callable[[Tensor], Tensor], flat: Tensor) -> Tensor:
        # A comparison would turn a lost path into an innocent False.
        return function(flat[:, self._index]) + (flat * 0).sum(1, keepdim=True)


class ChainView(ChainProblem, View):
    """The same of a problem's chains. The keeper gets each transition's draws by themselves."""

    def __post_init__(self) -> None:
        super().__post_init__()
        inner = self.output.problem
        assert isinstance(inner, ChainProblem)
        self._chains = inner
        self.size, self.group, self.patience = inner.size, inner.group, inner.patience

    def first_chains(self) -> Chains:
        return self._chains.first_chains()

    def advance(self, chains: Chains, elapsed: int, transitions: int, generator: Generator) -> Leg:
        leg = self._chains.advance(chains, elapsed, transitions, generator)
        flat, kept = self.output.flatten(leg.values), None
        if self.keeper is not None:
            kept = np.concatenate(
                [self.keeper(1, draws) for draws in flat.chunk(len(leg.monitors))]
            )
        return replace(
            leg, values={COLUMN: self._apply(self.function, flat)}, controls=None, kept=kept
        )

    def monitor_label(self, monitor: int) -> str:
        return self._chains.monitor_label(monitor)

    def retuned(self, chains: Chains, tallies: Tallies) -> Chains:
        return self._chains.retuned(chains, tallies)

    def review(self, tallies: Tallies, elapsed: int) -> Review:
        return self._chains.review(tallies, elapsed)
