"""A first look at a problem's output: its form, its scale, and where its levels start to agree."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Generator, Tensor

from mlmc_torch.distributions.grid import Grid, Question
from mlmc_torch.multilevel.chains.problem import ChainProblem
from mlmc_torch.multilevel.drawing.chunks import Request, Sampler
from mlmc_torch.multilevel.drawing.values import first_member, flat_members
from mlmc_torch.multilevel.problem import LevelSample, Problem
from mlmc_torch.multilevel.stats.moments import Array
from mlmc_torch.runtime.deadline import OutOfTimeError
from mlmc_torch.runtime.layout import Layout, Tree
from mlmc_torch.runtime.parallel.ranks import Team
from mlmc_torch.runtime.streams import Streams
from mlmc_torch.sde.finite_horizon import FiniteHorizon
from mlmc_torch.sde.paths.functionals import Survival

_SAMPLES = 256
_SEEN = ("level", "samples", "distances", "cost", "concerns", "cut_short")
# Two levels overlap once their quantiles differ by less than this share of their spread.
_OVERLAP = 0.3
# An atom with this many samples on one level is all but sure to have one on the next.
_HEAVY_ATOM = 16
# The search gives up at levels that cost this many times the first, or lie this far above it.
_MAX_EFFORT, _MAX_CLIMB = 2**12, 16
# It gives up sooner on a component that is not random at all.
_CERTAIN_CLIMB = 5


@dataclass(frozen=True)
class Output:
    """What the pilot saw.

    Attributes:
        problem: The problem after its own pilot.
        layout: The names and shapes of the output.
        grid: What is wanted of it.
        dtypes: The type of each of its tensors.
        device: Where it lives.
        level: The first level whose law overlaps that of the level below.
        samples: Samples of that level, each component sorted, ``(samples, components)``.
        distances: The root mean square of that level's correction, ``(components,)``.
        cost: The work of this pilot.
        concerns: Why no distribution can be trusted.
        cut_short: Whether time ran out during this pilot.
    """

    problem: Problem
    layout: Layout
    grid: Grid
    dtypes: tuple[torch.dtype, ...]
    device: torch.device
    level: int = 0
    samples: Array = field(default_factory=lambda: np.empty(0))
    distances: Array = field(default_factory=lambda: np.empty(0))
    cost: float = 0.0
    concerns: tuple[str, ...] = ()
    cut_short: bool = False

    def pack(self) -> dict[str, Any]:
        """Return what the pilot saw as plain data."""
        return {name: getattr(self, name) for name in _SEEN} | {
            "shapes": list(self.layout.shapes.items()),
            "dtypes": [str(dtype).removeprefix("torch.") for dtype in self.dtypes],
            "elsewhere": self.device.type != torch.device(self.problem.device).type
            and self.device.type,
        }

    @classmethod
    def unpack(cls, plain: dict[str, Any], problem: Problem, question: Question) -> "Output":
        """Undo `pack`."""
        layout, dtypes = Layout(dict(plain["shapes"])), [getattr(torch, x) for x in plain["dtypes"]]
        device = torch.device(plain["elsewhere"] or problem.device)
        seen = {name: plain[name] for name in _SEEN}
        return cls(problem, layout, Grid.of(question, layout), tuple(dtypes), device, **seen)

    @property
    def base(self) -> int:
        """The level to start from. Coarser ones say nothing of where the output lies."""
        return self.level - 1 if self.level > self.problem.first_refinement else 0

    @property
    def dtype(self) -> torch.dtype:
        """The floating type of results: the widest there is, and float64 for whole numbers."""
        floating = {dtype for dtype in self.dtypes if dtype.is_floating_point}
        return torch.float64 if torch.float64 in floating or not floating else torch.float32

    def rounded_points(self) -> Array:
        """Round the points as ``x <= point`` would, so that 0.1 meets an atom at float32's 0.1."""
        owners = np.repeat(np.arange(len(self.dtypes)), self.layout.sizes)[self.grid.components]
        points, rounded = torch.from_numpy(self.grid.at), self.grid.at
        for owner, dtype in enumerate(self.dtypes):
            if dtype.is_floating_point:
                rounded = np.where(owners == owner, points.to(dtype).double().numpy(), rounded)
        return rounded

    def flatten(self, values: Tree) -> Tensor:
        """Return a batch of outputs, or its first antithetic member, as ``(n, components)``."""
        return flat_members(values, None, self.layout)[0]


def with_own_law(problem: Problem) -> Problem:
    """Return a form of ``problem`` whose samples are outputs, and not averages of outputs."""
    if isinstance(problem, FiniteHorizon):
        for name, functional in problem.running.items():
            if isinstance(functional, Survival):
                raise ValueError(
                    f"the Survival {name!r} averages each sample over the chance of a crossing, "
                    "which keeps the mean but not the distribution; compare a Minimum or a "
                    "Maximum with the barrier in the quantity instead"
                )
        # These options change the cost of a mean, and no part of the answer.
        problem = copy.copy(problem)
        problem.smoothing, problem.increments, problem.extrapolate = None, "gaussian", False
    return problem


def inspect_output(problem: Problem, question: Question, streams: Streams) -> Output:
    """Climb the levels of a prepared problem until two of them overlap.

    An indicator cannot see a bias that is large against the output's spread: it is the same on
    every level until the whole law sweeps past its threshold.
    """
    tap = _Tap(problem)
    sampler = Sampler(tap, streams)
    try:
        is_chains = isinstance(problem, ChainProblem)
        ledger = sampler.guess_ledger() if is_chains else sampler.open_ledger(_SAMPLES)
    except OutOfTimeError as late:
        ledger = sampler.guess_ledger(late)
    first = tap.drawn[0]
    if first.exact or not problem.keeps_law:
        raise ValueError(
            "the samples of this problem have the mean of its output but not its distribution; "
            "leave out control variates, weights and exact levels"
        )
    dtypes = tuple(leaf.dtype for leaf in first_member(first.fine).values())
    layout, device = ledger.quantity.layout, ledger.quantity.device
    output = Output(problem, layout, Grid.of(question, layout), dtypes, device)
    wanted = np.isin(np.arange(layout.size), output.grid.components)
    output = replace(output, samples=tap.sorted(output, "fine"), cost=tap.cost)
    start, first_cost, apart = max(problem.first_refinement, 1), math.inf, None
    for level in range(start, min(problem.max_level, start + _MAX_CLIMB) + 1):
        tap.drawn.clear()
        try:
            batches = list(sampler.draw(ledger, [Request(level, _SAMPLES, coupled=True)], Team()))
        except OutOfTimeError:
            return replace(output, cut_short=True)
        fine, coarse = tap.sorted(output, "fine"), tap.sorted(output, "coarse")
        moves = reduce(add, (record.correction for batch in batches for _, record in batch))
        distances = np.sqrt(moves.mean**2 + moves.variance)
        output = replace(output, level=level, samples=fine, distances=distances, cost=tap.cost)
        apart, first_cost = wanted & _apart(fine, coarse), min(first_cost, tap.drawn[0].cost)
        if not apart.any() or problem.setup.concerns:
            return output
        is_certain = level >= start + _CERTAIN_CLIMB and (fine[0] == fine[-1])[apart].any()
        if is_certain or tap.drawn[0].cost >= _MAX_EFFORT * first_cost:
            break
    if apart is None:
        return output
    concern = (
        f"the distribution of {output.layout.label(int(apart.argmax()))} still moves by more than "
        "its spread, or has an atom (a single value with positive probability) that moves, on "
        f"level {output.level}; if that component is not random, leave it out of the quantity, and "
        "use estimate for it"
    )
    return replace(output, concerns=(concern,))


def _apart(fine: Array, coarse: Array) -> NDArray[np.bool_]:
    """Return which components have not settled, from the sorted samples of two levels."""
    low, high = np.quantile(fine, [0.1, 0.9], axis=0)
    shifted = np.median(np.abs(fine - coarse), axis=0) > _OVERLAP * (high - low) / 2.56
    heavy = fine[_HEAVY_ATOM - 1 :] == fine[: 1 - _HEAVY_ATOM]
    for component in np.flatnonzero(heavy.any(0)):
        atoms = fine[_HEAVY_ATOM - 1 :, component][heavy[:, component]]
        shifted[component] |= not np.isin(atoms, coarse[:, component]).all()
    return shifted


@dataclass(eq=False)
class _Tap(Problem):
    """Keeps the samples that a `Sampler` draws and checks."""

    problem: Problem
    drawn: list[LevelSample] = field(default_factory=list)
    cost: float = 0.0

    def __post_init__(self) -> None:
        self.device, self.divergence_remedy = self.problem.device, self.problem.divergence_remedy

    def sample_level(self, level: int, n: int, generator: Generator) -> LevelSample:
        sample = self.problem.sample_level(level, n, generator)
        if isinstance(sample, LevelSample):
            self.drawn.append(sample)
            self.cost += n * sample.cost
        return sample

    def _rough_guess(self, generator: Generator) -> LevelSample | None:
        if guess := self.problem._rough_guess(generator):
            self.drawn.append(guess)
        return guess

    def chunk_size(self, level: int) -> int:
        return self.problem.chunk_size(level)

    def describe(self, level: int) -> Mapping[str, float]:
        return self.problem.describe(level)

    def sorted(self, output: Output, side: str) -> Array:
        batches = [output.flatten(getattr(sample, side)) for sample in self.drawn]
        return np.sort(torch.cat(batches).cpu().numpy(), axis=0)
