"""What every sampler does: adapt to a posterior, start chains, and move them from draw to draw."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, Self, TypeVar

from torch import Generator, Tensor, nn

from mlmc_torch.bayes.density.base import LogDensity
from mlmc_torch.bayes.model.quantity import Quantity
from mlmc_torch.bayes.posterior import Posterior, log_density
from mlmc_torch.bayes.samplers.faults import parameter_faults
from mlmc_torch.bayes.transforms.affine import Reference
from mlmc_torch.multilevel.problem import Problem
from mlmc_torch.multilevel.reasons import Reason
from mlmc_torch.multilevel.result import Result
from mlmc_torch.multilevel.stats.ledger import Ledger
from mlmc_torch.runtime.layout import Tree, flattened
from mlmc_torch.runtime.streams import Streams

# A warm-up can be saved after every so many steps.
_WARMUP_LEG = 32


@dataclass(frozen=True)
class Task:
    """What a sampler is adapted for: an estimate of ``quantity``, or draws from ``chains`` chains.

    Attributes:
        sampler: The user's choice, if there is one.
        streams: The random numbers of an estimate's pilot, or all those of `sample`.
        as_written: Whether to keep the model's own parameters, and treat it as any other model.
        init: The members of an ensemble, from which a whole network's chains start.
        horizon: As in `PosteriorExpectation`.
        draws: How many draws of the quantity will be wanted after the estimate.
        is_linear: Whether the quantity is linear in the parameters.
        sharpens_sd: Whether levels spend work on the quantity's sd.
    """

    posterior: Posterior
    sampler: nn.Module | None
    streams: Streams
    as_written: bool = False
    chains: int | None = None
    init: Sequence[Any] | None = None
    quantity: Quantity | None = None
    horizon: Callable[[int], float] | None = None
    draws: int = 0
    is_linear: bool = False
    sharpens_sd: bool = True

    @cached_property
    def density(self) -> LogDensity:
        """The log density, which counts the work of every pilot that is tried on it."""
        return log_density(self.posterior, self.as_written)

    def generator(self) -> Generator:
        """Return the pilot's stream from its start."""
        streams = self.streams.branch(0) if self.chains else self.streams
        return streams.generator(self.density.model.start.device)


@dataclass(frozen=True)
class Schedule:
    """``chains`` run ``warmup`` steps, and then keep every ``thin``-th until each has ``draws``.

    With several ``lanes``, so many chains run for each, and take turns to give its draws.
    """

    chains: int
    draws: int
    warmup: int
    thin: int
    lanes: int = 1

    @property
    def rounds(self) -> int:
        """How often the running chains give a draw each."""
        return math.ceil(self.draws / self.lanes)

    @property
    def steps(self) -> int:
        """All the steps of one running chain."""
        return self.warmup + self.rounds * self.thin


class Walk(Protocol):
    """A sampler's chains between steps: a named tuple of tensors, which is saved by those names."""

    @property
    def state(self) -> Tensor:
        """``(k, chains, d)``, with the positions first."""

    def _asdict(self) -> dict[str, Any]: ...


State = TypeVar("State", bound=Walk)
# The settings that the chains ended with, and what is wrong with their draws.
Verdict = tuple[dict[str, Any], list[str]]


class Supply(NamedTuple):
    """Draws to be had after an estimate: those ``kept`` from its run, and then more by schedule."""

    sampler: "TunedSampler[Any]"
    schedule: Schedule
    kept: Sequence[Tensor] = ()


class TunedSampler(ABC, Generic[State]):
    """A sampler that has adapted to a task. `choice.SAMPLERS` lists the kinds.

    Attributes:
        stage: The name under which a checkpoint holds its pilot.
        reference: The map from the chains' positions to the unconstrained parameters.
        settings: What was chosen before the first step.
        concerns: Reasons not to trust the draws.
        notes: Other remarks.
    """

    stage: ClassVar[str]
    task: Task
    reference: Reference
    settings: dict[str, Any]
    concerns: tuple[Reason, ...]
    notes: tuple[str, ...]

    @classmethod
    @abstractmethod
    def serves(cls, task: Task) -> bool:
        """Whether this kind can do the task, and the user has not asked for another."""

    @classmethod
    @abstractmethod
    def adapt(cls, task: Task) -> Self:
        """Run the pilot, or recall it from the checkpoint."""

    @abstractmethod
    def start(self, chains: int, generator: Generator) -> State:
        """Return the chains before their first step."""

    @abstractmethod
    def advance(self, walk: State, elapsed: int, steps: int, generator: Generator) -> State:
        """Return the chains ``steps`` on, of which they have taken ``elapsed``."""

    def run(
        self, walk: State, schedule: Schedule, generator: Generator, elapsed: int = 0
    ) -> Iterator[tuple[int, State]]:
        """Yield the steps so far and the chains, now and then in the warm-up and at every draw."""
        while elapsed < schedule.steps:
            is_warm = elapsed >= schedule.warmup
            steps = schedule.thin if is_warm else min(schedule.warmup - elapsed, _WARMUP_LEG)
            walk = self.advance(walk, elapsed, steps, generator)
            elapsed += steps
            yield elapsed, walk

    @abstractmethod
    def parameters(self, z: Tensor) -> Tree:
        """Return the model's own parameters at the positions ``z``."""

    def flat_parameters(self, z: Tensor) -> Tensor:
        """Return the same as ``(n, parameters)``."""
        return flattened(self.parameters(z), 1)

    @abstractmethod
    def schedule(self, chains: int, draws: int, warmup: int | None, thin: int | None) -> Schedule:
        """Fill in what the user left open."""

    def in_lanes(self, schedule: Schedule) -> Schedule:
        """Return a schedule with more chains and fewer steps, if that is quicker."""
        return schedule

    def affordable(self, chains: int, draws: int) -> int:
        """Return how many of the default ``draws`` there is room for."""
        return draws

    @abstractmethod
    def probe(self, generator: Generator) -> Tensor:
        """Return a few positions that any change to the sampler would move."""

    def diverged(self, walk: State) -> Tensor | None:
        """Return which chains diverged in the last call of `advance`, if the sampler can tell."""
        return None

    @abstractmethod
    def step_bias(self, schedule: Schedule, walk: State, generator: Generator) -> Tensor:
        """Return ``(4, parameters)``: the means' bias, its error, and the same for the sds."""

    def verdict(self, values: Tensor, walk: State, biases: Tensor) -> Verdict:
        """Judge the draws ``(chains, draws, parameters)``, given their `step_bias`."""
        return {}, parameter_faults(values, biases, self.task.posterior.init)

    @cached_property
    def problem(self) -> Problem:
        """The task's estimate, for the driver. A kind that `serves` only draws has none."""
        raise NotImplementedError

    def supplies(self, result: Result, ledger: Ledger) -> Iterator[Supply]:
        """Yield ways to get the task's draws after the run of `problem`, the cheapest first."""
        raise NotImplementedError
