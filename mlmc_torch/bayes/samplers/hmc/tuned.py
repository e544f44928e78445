"""Warmed-up Hamiltonian chains. A step is a whole transition, and leaves no bias."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import fields, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import torch
from torch import Generator, Tensor

from mlmc_torch.bayes.density.base import LogDensity
from mlmc_torch.bayes.density.multipliers import Multipliers
from mlmc_torch.bayes.density.transformed import TransformedDensity
from mlmc_torch.bayes.model.quantity import Quantity
from mlmc_torch.bayes.samplers.hmc.kernel import Kernel, State
from mlmc_torch.bayes.samplers.hmc.run.problem import HMCProblem, rehearsed
from mlmc_torch.bayes.samplers.hmc.sampler import HMC
from mlmc_torch.bayes.samplers.hmc.tuning import HMCTuning
from mlmc_torch.bayes.samplers.hmc.warmup.funnels.bending import bent_by
from mlmc_torch.bayes.samplers.hmc.warmup.stages import warm_up
from mlmc_torch.bayes.samplers.hmc.warmup.workload import Workload
from mlmc_torch.bayes.samplers.protocol import Schedule, Supply, Task, TunedSampler
from mlmc_torch.bayes.samplers.stored import facts_at, model_facts, pack_reference, unpack_reference
from mlmc_torch.bayes.transforms.conditional import ConditionalCoordinates
from mlmc_torch.bayes.transforms.scales import ScaleCoordinates
from mlmc_torch.multilevel.chains.problem import Chains, Leg, Tallies
from mlmc_torch.multilevel.reasons import Kind, Reason
from mlmc_torch.multilevel.result import Result
from mlmc_torch.multilevel.stats.ledger import Ledger
from mlmc_torch.runtime.layout import Tree, flattened
from mlmc_torch.runtime.persistence.pilot_log import MismatchError, remembered

# The transitions between the draws that go with an estimate, where there is a choice.
_THIN = 2
# A stored model is compared this much further out than its chains, down to about this depth.
_STRETCH, _DEPTH = 2.0, 30.0
_PLAIN_FIELDS = ("state", "smooth_draws", "group", "passes", "notes")


class HMCWalk(NamedTuple):
    """Positions and gradients, the log density, and which chains diverged since the last draw."""

    state: Tensor
    value: Tensor
    diverged: Tensor


class TunedHMC(TunedSampler[HMCWalk]):
    """The kernel and the chains that a warm-up left."""

    stage = "hmc"

    def __init__(self, task: Task, tuning: HMCTuning) -> None:
        self.task, self.tuning, self.reference = task, tuning, tuning.kernel.reference
        self.settings, self.concerns, self.notes = tuning.settings, tuning.concerns, tuning.notes

    @classmethod
    def serves(cls, task: Task) -> bool:
        return isinstance(task.sampler, HMC | None)

    @classmethod
    def adapt(cls, task: Task, notes: tuple[str, ...] = ()) -> Self:
        """Warm up, or recall the warm-up. ``notes`` join its own."""
        sampler = task.sampler if isinstance(task.sampler, HMC) else HMC()
        density, generator = task.density, task.generator()

        def find() -> HMCTuning:
            tuning = warm_up(density, sampler, generator, task.chains or 1)
            tuning = rehearsed(tuning, generator) if task.chains else tuning
            return replace(tuning, notes=tuning.notes + notes)

        unpack = partial(_unpack, density=density, sampler=sampler)
        facts = partial(_facts, sampler=sampler, quantity=task.quantity)
        tuning = remembered(cls.stage, generator, find, _pack, unpack, facts)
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


def _facts(tuning: HMCTuning, sampler: HMC, quantity: Quantity | None) -> dict[str, Any]:
    kernel, z = tuning.kernel, tuning.state.z
    near = model_facts(kernel.density, kernel.reference, quantity)
    # No stored draw is made again, so a change in the tails has to show here.
    x = kernel.reference(z.mean(0).lerp(z, _STRETCH))
    far = facts_at(kernel.density, x, quantity, _DEPTH + _STRETCH**2 * z.shape[1])
    asked = ["HMC", sampler.step_size, sampler.chains]
    return {name: [near[name], far[name]] for name in near} | {"sampler": asked}


def _pack(tuning: HMCTuning) -> dict[str, Any]:
    kernel, coordinates = tuning.kernel, bent_by(tuning.kernel.density)
    multipliers = coordinates.log_scales if isinstance(coordinates, ScaleCoordinates) else None
    return {
        "coordinates": coordinates and _numbers(coordinates),
        "multipliers": multipliers and _numbers(multipliers),
        "in_float64": kernel.density.model.in_float64,
        "reference": pack_reference(kernel.density, kernel.reference),
        "kernel": (kernel.step_size, kernel.steps),
        "concerns": [(reason.kind.name, reason.text) for reason in tuning.concerns],
        **{name: getattr(tuning, name) for name in _PLAIN_FIELDS},
    }


def _unpack(plain: dict[str, Any], density: LogDensity, sampler: HMC) -> HMCTuning:
    state, draws, start = State(*plain["state"]), plain["smooth_draws"], density.model.start
    if (state.z.shape[1:], state.z.dtype) != (start.shape, start.dtype):
        raise MismatchError("problem")
    density = Workload.of(density).suited(density, len(state.z))
    density = density.in_float64() if plain["in_float64"] else density
    if (numbers := plain["coordinates"]) and "ranks" in numbers:
        density = TransformedDensity(density, ConditionalCoordinates(**numbers))
    elif numbers:
        multipliers = plain["multipliers"] and Multipliers(density, **plain["multipliers"])
        density = TransformedDensity(density, ScaleCoordinates(**numbers, log_scales=multipliers))
    return HMCTuning(
        Kernel(density, unpack_reference(plain["reference"], density), *plain["kernel"]),
        state,
        plain["group"],
        plain["passes"],
        draws and State(*draws),
        tuple(Reason(Kind[kind], text) for kind, text in plain["concerns"]),
        plain["notes"],
        has_given_step=sampler.step_size is not None,
    )


def _numbers(record: Any) -> dict[str, Any]:
    parts = {field.name: getattr(record, field.name) for field in fields(record)}
    return {name: part for name, part in parts.items() if isinstance(part, torch.Tensor | list)}
