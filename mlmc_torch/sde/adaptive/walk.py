"""The time loop for paths that choose their own steps, alone or on a shared Brownian path."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import torch
from torch import Generator, Tensor

from mlmc_torch.runtime.deadline import check_deadline
from mlmc_torch.runtime.streams import normal
from mlmc_torch.sde.adaptive.rowwise import RowDynamics, Rowwise

Span: TypeAlias = tuple[float, float]
Clamp: TypeAlias = Callable[[Tensor, Tensor], Tensor]

# The loop synchronises, and removes finished paths, once in this many rounds.
_ROUNDS_PER_READ = 16
# After this many steps at the rule's full length, a pace this far short of the need is hopeless.
_FAIR_TRIAL, _HOPELESS = 2**12, 16
# A forgiving walk gives up a path that needs this many times the fewest steps, and these besides.
_CRAWLING, _HEAD_START = 32, 2**10


class Member(NamedTuple):
    """Paths that leave ``x``, ``(B, d)``, after ``delay``, on ``scale`` times the rule's steps."""

    x: Tensor
    scale: float
    delay: float = 0.0


class _Front(NamedTuple):
    """The unfinished samples. Axes are (member, sample), then any of the state or the noise."""

    x: Tensor
    increment: Tensor  # Of the Brownian motion since the last step.
    last: Tensor  # The time of x.
    due: Tensor  # The end of the step under way; infinite once the path has ended.
    steps: Tensor
    clamped: Tensor
    fault: Tensor  # What the rule returned, if that could not be taken; otherwise infinite.

    def select(self, samples: Tensor) -> "_Front":
        return _Front(*(values[:, samples] for values in self))


@dataclass(frozen=True)
class Walker:
    """Euler steps of ``scale × min(rule(t, x), longest)``.

    The members of a sample each keep their own times. The Brownian path is drawn on the union of
    those times, and each member adds up the increments since its last step.

    Attributes:
        sde: The equation.
        rule: Maps times ``(B,)`` and states to steps ``(B,)``.
        clamp: Maps proposed and previous states to those that are allowed.
        max_steps: The most steps in a path.
        longest: Caps the rule.
        together: Whether all members take the shortest of their steps, so that they can merge.
        forgiving: Whether a path on which the rule fails or crawls becomes NaN, with no error.
    """

    sde: RowDynamics
    rule: Rowwise
    clamp: Clamp | None
    max_steps: int
    longest: float
    together: bool = False
    forgiving: bool = False

    def walk(
        self,
        members: Sequence[Member],
        span: Span,
        generator: Generator,
        record: list[tuple[Tensor, Tensor]] | None = None,
    ) -> tuple[Tensor, float, dict[str, float]]:
        """Return the states at the end of ``span``, ``(members, B, d)``, their cost and counts.

        ``record`` receives the first member's times and states after each round.
        """
        journey = _Journey(self, members, span, generator)
        while journey.samples.numel():
            for _ in range(_ROUNDS_PER_READ):
                check_deadline()
                journey.advance()
                if record is not None:
                    record.append((journey.front.last[0], journey.front.x[0]))
            journey.check()
            journey.retire(all_at_once=record is not None)
        samples, *ended = zip(*journey.finished, strict=True)
        x, steps, clamped = (torch.cat(parts, dim=1) for parts in ended)
        counts = {"steps": float(steps.sum())}
        if self.clamp is not None:
            counts["clamped_steps"] = float(clamped.sum())
        return x[:, torch.cat(samples).argsort()], journey.cost, counts


class _Journey:
    """One call of `Walker.walk`."""

    def __init__(
        self, walker: Walker, members: Sequence[Member], span: Span, generator: Generator
    ) -> None:
        self.walker, self.span, self.generator, self.cost = walker, span, generator, 0.0
        self.finished: list[tuple[Tensor, ...]] = []
        x = torch.stack([member.x for member in members])
        zero = x.new_zeros(x.shape[:2], dtype=torch.float64)
        self.scales = zero.new_tensor([[member.scale] for member in members])
        self.delays = zero.new_tensor([[member.delay] for member in members])
        # Each member opens with an empty step, at which it first asks the rule.
        start = zero + self.delays + self.span[0]
        increment = x.new_zeros(*x.shape[:2], self.walker.sde.source.brownians)
        self.front = _Front(x, increment, start, start, zero, zero, zero + math.inf)
        self.now = zero[0] + self.span[0]
        self.samples = torch.arange(x.shape[1], device=x.device)

    def advance(self) -> None:
        """Move each sample to the next time at which one of its members is due."""
        front, end = self.front, self.span[1]
        now = front.due.amin(0).clamp(max=end)
        noise = normal(tuple(front.increment.shape[1:]), front.x, self.generator)
        increment = torch.addcmul(
            front.increment, noise, (now - self.now).sqrt().to(noise)[:, None]
        )
        is_due = front.due == now
        moves = is_due & (front.last < now)
        x, clamped = self._step(now, increment, moves)
        due, fault = self._schedule(now, x, is_due)
        increment = increment.masked_fill(is_due[..., None], 0.0)
        last = torch.where(is_due, now, front.last)
        self.front = _Front(x, increment, last, due, front.steps + moves, clamped, fault)
        self.now, self.cost = now, self.cost + 2 * moves.numel()

    def _step(self, now: Tensor, increment: Tensor, moves: Tensor) -> tuple[Tensor, Tensor]:
        front, sde, clamp = self.front, self.walker.sde, self.walker.clamp
        x, clamped = front.x.flatten(0, 1), front.clamped
        time, h = self._clock(front.last), (now - front.last).to(x).view(-1, 1)
        moved = sde.step(time, x, sde.drift(time, x), h, increment.flatten(0, 1))
        if clamp is not None:
            moved, proposed = clamp(moved, x), moved
            change = (moved - proposed).detach().abs() @ x.new_ones(x.shape[1])
            clamped = clamped + (moves & (change.view_as(moves) > 0))
        return torch.where(moves[..., None], moved.view_as(front.x), front.x), clamped

    def _schedule(self, now: Tensor, x: Tensor, is_due: Tensor) -> tuple[Tensor, Tensor]:
        """Ask the rule for the next steps. Return when they end, and `_Front.fault`."""
        front, walker, end = self.front, self.walker, self.span[1]
        x = x.detach()
        with torch.no_grad():
            asked = walker.rule(self._clock(now), x.flatten(0, 1)).double().view_as(is_due)
        due = torch.addcmul(now, asked.clamp(max=walker.longest), self.scales)
        # A path that is no longer finite ends here, and is reported as a divergence.
        goes_on = (now < end) & (x @ x.new_ones(x.shape[2])).isfinite()
        advances = due > now
        fault = torch.where(is_due & goes_on & ~advances, asked, front.fault)
        due = due.clamp_(max=end).masked_fill_(~(goes_on & advances), math.inf)
        return torch.where(is_due, due.amin(0) if walker.together else due, front.due), fault

    def _clock(self, time: Tensor) -> Tensor:
        """Return each member's own time, which leaves out its delay, as rows."""
        return (time - self.delays).to(self.front.x).flatten()

    def check(self) -> None:
        """Raise an error if the rule failed, or a path needs too many steps."""
        front, walker = self.front, self.walker
        failed = front.fault != math.inf
        if walker.forgiving:
            uniform = (self.span[1] - self.span[0]) / (walker.longest * self.scales)
            allowed = (_CRAWLING * uniform + _HEAD_START).clamp(max=walker.max_steps)
            lost = (failed | (front.steps > allowed)).any(0)
            self.front = front._replace(
                x=front.x.masked_fill(lost[:, None], math.nan),
                due=front.due.masked_fill(lost, math.inf),
            )
            return
        if failed.any():
            raise ValueError(_rule_fault(front, failed))
        covered = (self.now - self.span[0]) / (self.span[1] - self.span[0])
        hopeless = front.steps > _HOPELESS * walker.max_steps * covered
        over = (front.steps > walker.max_steps) | hopeless & (
            front.steps * self.scales > _FAIR_TRIAL
        )
        if over.any():
            raise ValueError(
                f"a path would need more than max_steps={walker.max_steps:,} steps: after "
                f"{int(front.steps[over][0]):,} it is at time {float(front.last[over][0]):.3g} of "
                f"{self.span[1]:.3g}, in state {_show(front.x[over][0])}. Raise max_steps, or give "
                "the rule a lower bound; if the state is huge, the equation may explode"
            )

    def retire(self, all_at_once: bool) -> None:
        """Set aside the samples whose members have all ended."""
        ended = self.front.due.isinf().all(0)
        if not (ended.all() if all_at_once else ended.any()):
            return
        done, rest = ended.nonzero()[:, 0], (~ended).nonzero()[:, 0]
        gone = self.front.select(done)
        self.finished.append((self.samples[done], gone.x, gone.steps, gone.clamped))
        self.front = self.front.select(rest)
        self.now, self.samples = self.now[rest], self.samples[rest]


def _rule_fault(front: _Front, failed: Tensor) -> str:
    step, time = float(front.fault[failed][0]), float(front.last[failed][0])
    where = f"{step:.3g} at time {time:.3g} in state {_show(front.x[failed][0])}"
    if step > 0:
        return (
            f"the step rule returned {where}, which is too short to advance the time; give the "
            "rule a lower bound. If the state is huge, the equation may explode"
        )
    return (
        f"the step rule must return a positive step for every path, got {where}; bound it from "
        "below, as in step.clamp(min=1e-6), or pass clamp= to keep the state in its domain"
    )


def _show(state: Tensor) -> str:
    shown = [f"{value:.3g}" for value in state[:6].tolist()]
    return f"[{', '.join(shown + ['...'] * (len(state) > len(shown)))}]"
