"""The one time loop, for a single path or for a fine and a coarse path on shared noise."""

from typing import Protocol, TypeVar

from torch import Generator

from mlmc_torch.runtime.deadline import check_deadline

State = TypeVar("State")
Noise = TypeVar("Noise")


class Stepper(Protocol[State, Noise]):
    """A scheme bound to one equation and one step size, acting on a batch of paths."""

    @property
    def step_size(self) -> float:
        """The time that one step covers."""

    def noise(self, state: State, generator: Generator) -> Noise:
        """Draw all the randomness of one step."""

    def step(self, time: float, state: State, noise: Noise) -> State:
        """Return the state one step after ``time``."""

    def coarsen(self, first: Noise, second: Noise, generator: Generator) -> Noise:
        """Merge two successive noises into one with the law of a step twice as long."""


def advance(
    stepper: Stepper[State, Noise],
    state: State,
    steps: int,
    generator: Generator,
    start: float = 0.0,
) -> State:
    """Take ``steps`` steps from time ``start``."""
    for index in range(steps):
        check_deadline()
        # Multiplying, where adding would drift, keeps the grid exact over millions of steps.
        time = start + index * stepper.step_size
        state = stepper.step(time, state, stepper.noise(state, generator))
    return state


def advance_coupled(
    fine: Stepper[State, Noise],
    coarse: Stepper[State, Noise],
    states: tuple[State, State],
    coarse_steps: int,
    generator: Generator,
    start: float = 0.0,
) -> tuple[State, State]:
    """Take two fine steps for each coarse step, on shared noise. ``states`` is (fine, coarse)."""
    x, y = states
    for index in range(coarse_steps):
        check_deadline()
        time = start + index * coarse.step_size
        first, second = fine.noise(x, generator), fine.noise(x, generator)
        x = fine.step(time + fine.step_size, fine.step(time, x, first), second)
        y = coarse.step(time, y, fine.coarsen(first, second, generator))
    return x, y


def advance_twins(
    steppers: tuple[Stepper[State, Noise], Stepper[State, Noise]],
    states: tuple[State, State],
    steps: int,
    generator: Generator,
) -> tuple[State, State]:
    """Move two batches of an autonomous equation with one step size and the very same noise."""
    x, y = states
    for _ in range(steps):
        check_deadline()
        noise = steppers[0].noise(x, generator)
        x, y = steppers[0].step(0.0, x, noise), steppers[1].step(0.0, y, noise)
    return x, y
