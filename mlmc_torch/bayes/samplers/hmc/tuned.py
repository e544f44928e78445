"""Warmed-up Hamiltonian chains. A step is a whole transition, and leaves no bias."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Generator, Tensor

from mlmc_torch.bayes.samplers.faults import parameter_faults
from mlmc_torch.bayes.samplers.hmc.kernel import State
from mlmc_torch.bayes.samplers.hmc.run.problem import HMCProblem
from mlmc_torch.bayes.samplers.hmc.sampler import HMC
from mlmc_torch.bayes.samplers.hmc.stored import STAGE, warmed_up
from mlmc_torch.bayes.samplers.hmc.tuning import HMCTuning
from mlmc_torch.bayes.samplers.protocol import Schedule, Supply, Task, TunedSampler, Verdict
from mlmc_torch.multilevel.chains.problem import Chains, Leg, Tallies
from mlmc_torch.multilevel.result import Result
from mlmc_torch.multilevel.stats.ledger import Ledger
from mlmc_torch.runtime.layout import Tree, flattened

# The transitions between the draws that go with an estimate, where there is a choice.
_THIN = 2


class HMCWalk(NamedTuple):
    """Positions and gradients, the log density, and which chains diverged since the last draw."""

    state: Tensor
    value: Tensor
    diverged: Tensor


class TunedHMC(TunedSampler[HMCWalk]):
    """The kernel and the chains that a warm-up left."""

    stage = STAGE

    def __init__(self, task: Task, tuning: HMCTuning) -> None:
        self.task, self.tuning, self.reference = task, tuning, tuning.kernel.reference
        self.settings, self.concerns, self.notes = tuning.settings, tuning.concerns, tuning.notes

    @classmethod
    def serves(cls, task: Task) -> bool:
        return isinstance(task.sampler, HMC | None)

    @classmethod
    def adapt(cls, task: Task, notes: tuple[str, ...] = ()) -> Self:
        tuning = warmed_up(
            task.density,
            task.sampler if isinstance(task.sampler, HMC) else HMC(),
            task.generator(),
            quantity=task.quantity,
            notes=notes,
            draws_from=task.chains,
        )
        return cls(task, tuning)

    def start(self, chains: int, generator: Generator) -> HMCWalk:
        state = self.tuning.state.take(slice(chains))
        diverged = torch.zeros_like(state.value, dtype=torch.bool)
        return HMCWalk(torch.stack([state.z, state.gradient]), state.value, diverged)

    def advance(self, walk: HMCWalk, elapsed: int, steps: int, generator: Generator) -> HMCWalk:
        kernel, diverged = self.tuning.kernel, torch.zeros_like(walk.diverged)
        state = State(walk.state[0], walk.value, walk.state[1])
        for number in range(elapsed, elapsed + steps):
            state, facts = kernel.transition(state, kernel.length(number), generator)
            diverged |= facts.diverged
        return HMCWalk(torch.stack([state.z, state.gradient]), state.value, diverged)

    def parameters(self, z: Tensor) -> Tree:
        return self.tuning.parameters(z)

    def schedule(self, chains: int, draws: int, warmup: int | None, thin: int | None) -> Schedule:
        return Schedule(chains, draws, warmup or 0, thin or 1)

    def probe(self, generator: Generator) -> Tensor:
        # The stored warm-up vouches for the model, and an accept step could flip by rounding.
        return self.tuning.state.z[:2]

    def diverged(self, walk: HMCWalk) -> Tensor:
        return walk.diverged

    def step_bias(self, schedule: Schedule, walk: HMCWalk, generator: Generator) -> Tensor:
        return torch.zeros_like(self.flat_parameters(walk.state[0, :1])).expand(4, -1)

    def verdict(self, values: Tensor, walk: HMCWalk, biases: Tensor) -> Verdict:
        return Verdict({}, parameter_faults(values, biases, self.task.posterior.init))

    @cached_property
    def problem(self) -> HMCProblem:
        task = self.task
        if not task.draws:
            return HMCProblem.fitted(self.tuning, task.quantity, task.is_linear)
        problem = _Trailing.fitted(self.tuning, task.quantity, task.is_linear)
        problem.last = problem.first_chains()
        problem.trail = deque(maxlen=_THIN * math.ceil(task.draws / problem.size))
        return problem

    def supplies(self, result: Result, ledger: Ledger) -> Iterator[Supply]:
        """The run's latest draws, spread out. If it made too few, its chains go on."""
        problem = self.problem
        assert isinstance(problem, _Trailing)
        needed = math.ceil(self.task.draws / problem.size)
        # The length leaves out transitions that turned out to be warm-up still.
        latest = list(reversed(problem.trail))[: int(result.levels["length"].sum())]
        problem.trail.clear()
        if len(latest) < needed:
            kept = latest[::_THIN]
        else:
            kept = [latest[index * len(latest) // needed] for index in range(needed)]
        chains = {name: rows.to(problem.device) for name, rows in problem.last.items()}
        tuning = problem.tuning_at(chains)
        schedule = Schedule(problem.size, needed - len(kept), 0, _THIN)
        yield Supply(TunedHMC(self.task, tuning), schedule, kept)


class _Trailing(HMCProblem):
    """Chains that leave a ``trail`` of their latest values, each ``(chains, components)``.

    Groups of chains finish in any order, so the values travel with them until all are joined.
    """

    last: Chains
    trail: deque[Tensor]

    def advance(self, chains: Chains, elapsed: int, transitions: int, generator: Generator) -> Leg:
        leg = super().advance(chains, elapsed, transitions, generator)
        if not transitions:
            return leg
        values = flattened(leg.values, 1).unflatten(0, (transitions, -1))
        return replace(leg, chains=leg.chains | {"trail": values.transpose(0, 1)})

    def retuned(self, chains: Chains, tallies: Tallies) -> Chains:
        self.trail.extend(chains.pop("trail").unbind(1))
        self.last = super().retuned(chains, tallies)
        return self.last
