"""The steps that a level's chains take: one level at a time, or several on each gradient call."""

from collections import abc
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from mlmc_torch.bayes.samplers.langevin.chains import Chain, StepNoise
from mlmc_torch.bayes.samplers.langevin.loops import (
    Pair,
    advance,
    advance_coupled,
    advance_twins,
    compiled_loop,
)
from mlmc_torch.runtime.deadline import check_deadline


class _Move(NamedTuple):
    chain: Chain
    state: Tensor
    noise: StepNoise


@dataclass(frozen=True)
class Course:
    """A head start of the ``fine`` chains, and then two of their steps for each ``coarse`` one.

    Attributes:
        head_start: The fine steps before the coarse chains set out.
        twin: Carries the coarse chains' start along meanwhile, on the same noise, at no cost in
            gradients. Without one, they set out from ``start``.
        shared: The coarse steps.
    """

    fine: Chain
    start: Tensor
    generator: Generator
    head_start: int
    twin: Chain | None = None
    coarse: Chain | None = None
    shared: int = 0

    def run(self) -> Pair:
        """Return the states in which the fine and the coarse chains end."""
        fine, start, generator = self.fine, self.start, self.generator
        if self.twin:
            x, y = advance_twins((fine, self.twin), (start, start), self.head_start, generator)
        else:
            x, y = advance(fine, start, self.head_start, generator), start
        if self.coarse is None:
            return x, y
        return advance_coupled(fine, self.coarse, (x, fine.replicate(y)), self.shared, generator)

    def moves(self) -> abc.Generator[list[_Move], list[Tensor], Pair]:
        """Like `run`, but yield the steps that need a gradient, and be sent where they lead."""
        fine, x, y, generator = self.fine, self.start, self.start, self.generator
        for _ in range(self.head_start):
            noise = fine.noise(x, generator)
            y = self.twin.step(0.0, y, noise) if self.twin else y
            (x,) = yield [_Move(fine, x, noise)]
        if self.coarse is None:
            return x, y
        y = fine.replicate(y)
        for _ in range(self.shared):
            first, second = fine.noise(x, generator), fine.noise(x, generator)
            (x,) = yield [_Move(fine, x, first)]
            both = fine.coarsen(first, second, generator)
            x, y = yield [_Move(fine, x, second), _Move(self.coarse, y, both)]
        return x, y


def run_together(courses: list[Course]) -> list[Pair]:
    """Run courses on one gradient estimate, with no more calls of it than the longest one has.

    Each keeps its own random numbers. A compiled loop has no calls to save.
    """
    if compiled_loop(courses[0].fine, courses[0].start):
        return [course.run() for course in courses]
    ends: dict[int, Pair] = {}

    def follow(index: int) -> abc.Generator[list[_Move], list[Tensor], None]:
        ends[index] = yield from courses[index].moves()

    due = {walk: moves for walk in map(follow, range(len(courses))) if (moves := next(walk, []))}
    while due:
        check_deadline()
        states = iter(_step([move for moves in due.values() for move in moves]))
        made, due = due, {}
        for walk, moves in made.items():
            with suppress(StopIteration):
                due[walk] = walk.send([next(states) for _ in moves])
    return [ends[index] for index in range(len(courses))]


def _step(moves: list[_Move]) -> list[Tensor]:
    gradient = moves[0].chain.gradient
    assert gradient is not None
    middles = [chain.begin_step(state, noise) for chain, state, noise in moves]
    rows = [move.noise.rows for move in moves if move.noise.rows is not None]
    slopes = gradient(_joined([middle[0] for middle in middles]), _joined(rows) if rows else None)
    parts = slopes.split([middle.shape[1] for middle in middles])
    return [
        move.chain.end_step(middle, move.noise, slope)
        for move, middle, slope in zip(moves, middles, parts, strict=True)
    ]


def _joined(parts: list[Tensor]) -> Tensor:
    return torch.cat(parts) if len(parts) > 1 else parts[0]
