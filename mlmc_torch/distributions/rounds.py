"""Several runs of the driver on one problem, with one pilot, one seed and one time limit."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mlmc_torch.distributions.grid import Indices, Question
from mlmc_torch.distributions.output import Output, inspect_output, with_own_law
from mlmc_torch.distributions.view import COLUMN, ChainView, Softening, View
from mlmc_torch.multilevel.chains.problem import ChainProblem
from mlmc_torch.multilevel.driver import drive, warn_unconverged
from mlmc_torch.multilevel.methods.base import Method
from mlmc_torch.multilevel.methods.choice import Multilevel
from mlmc_torch.multilevel.problem import Problem
from mlmc_torch.multilevel.reasons import Kind, Reason
from mlmc_torch.multilevel.result import Result
from mlmc_torch.multilevel.resume.start import begin
from mlmc_torch.multilevel.stats.ledger import add_counts
from mlmc_torch.multilevel.stats.moments import Array, ratio
from mlmc_torch.multilevel.summary import ROUGH_GUESS
from mlmc_torch.multilevel.tolerance import Tolerance
from mlmc_torch.runtime.call import Call
from mlmc_torch.runtime.compilation import compilation
from mlmc_torch.runtime.deadline import time_limit
from mlmc_torch.runtime.errors import restarting
from mlmc_torch.runtime.layout import leaves
from mlmc_torch.runtime.persistence.checkpoint import Checkpoint, Part
from mlmc_torch.runtime.persistence.pilot_log import logging_to, remembered
from mlmc_torch.runtime.recognition.identity import data_checksum
from mlmc_torch.runtime.streams import Streams

FILE_KIND = "checkpoint of a distribution"
# Beside the streams that `estimate` takes from the same seed.
_OUTPUT_STREAMS, _ROUND_STREAMS = 2, 3


@dataclass
class Estimates:
    """The numbers of a `Result`, each ``(columns,)``."""

    value: Array
    std_error: Array
    bias: Array
    sd: Array
    sd_error: Array


@dataclass
class Rounds:
    """The runs so far.

    Attributes:
        output: The problem and what its pilot saw.
        tolerance: What the user asked for.
        streams: Gives each run its seed.
        thread_safe: What the user's own problem said of itself.
        call: The time limit of all runs together, the ranks that share each, and their file.
        kept: The last run's `Record.kept`, for each level in its sum.
        results: What each run returned.
        reasons: Why the answer will not count as converged.
    """

    output: Output
    tolerance: Tolerance
    streams: Streams
    thread_safe: bool | None
    call: Call
    kept: list[Array] = field(default_factory=list)
    results: list[Result] = field(default_factory=list)
    reasons: list[Reason] = field(default_factory=list)

    def run(
        self,
        components: Indices,
        function: Callable[[Tensor], Tensor],
        label: Callable[[int], str],
        settings: list[Array],
        keeper: Callable[[int, Tensor], Array] | None = None,
        softening: Softening | None = None,
        **tolerance: float | None,
    ) -> Estimates:
        """Estimate the columns of a `View`. ``label`` names a column in `reasons`.

        ``settings`` are the numbers that define ``function`` and ``keeper``. Stored samples are
        reused where those are the same.
        """
        kind = ChainView if isinstance(self.output.problem, ChainProblem) else View
        view = kind(self.output, components, function, keeper, softening, self.thread_safe)
        generator = self.streams.generator("cpu", len(self.results))
        unset: dict[str, Any] = dict.fromkeys(("atol", "rtol", "sd_tol"))
        wanted = Tolerance.parse(**unset | {"confidence": self.tolerance.confidence} | tolerance)
        seed = int(torch.randint(2**62, (), generator=generator, device="cpu"))
        if softening is not None:
            settings = [*settings, np.array([softening.level]), softening.widths.cpu().numpy()]
        key = f"{seed:x}-{data_checksum([components, *settings]):08x}"
        call = replace(self.call, seed=seed, file=Part(self.call.file, key))
        with compilation("auto"):
            result, reasons, ledger = drive(view, Multilevel(wanted), call)
        records = (ledger.records[level] for level in ledger.levels)
        self.kept = [np.concatenate(record.kept) for record in records if record.kept]
        levels = result.levels.rename(index=lambda level: level + self.output.base)
        self.results.append(replace(result, levels=levels))
        for reason in reasons:
            self.give_up(reason.named(label))
        names = Estimates.__dataclass_fields__
        return Estimates(*(getattr(result, name)[COLUMN].cpu().numpy() for name in names))

    def leave_unsettled(self, first: str, count: int) -> None:
        """Give up on ``count`` columns, with the reason for the ``first`` of them."""
        others = f" (and {count - 1} more)" if count > 1 else ""
        self.give_up(Reason(Kind.UNSETTLED, first + others))

    def give_up(self, reason: Reason) -> None:
        """Record a reason, once."""
        if reason not in self.reasons:
            self.reasons.append(reason)

    @property
    def halted(self) -> bool:
        """Whether the last run failed, so that another would fare no better."""
        return not self.results[-1].converged

    def spread(self) -> tuple[Array, Array]:
        """Return the output's sd and its standard error for each column of the answer.

        They are the pilot's, unless the tolerance depends on them.
        """
        output, components = self.output, self.output.grid.components
        if not self.tolerance.sd_tol:
            squares = (output.samples - output.samples.mean(0))[:, components] ** 2
            sd = np.sqrt(squares.mean(0))
            return sd, ratio(squares.std(0) / math.sqrt(len(squares)), 2 * sd)
        wanted, positions = np.unique(components, return_inverse=True)
        found = self.run(
            wanted,
            lambda x: x,
            lambda column: output.layout.label(wanted[column], "the output"),
            [],
            sd_tol=float(np.clip(4 * self.tolerance.sd_tol, 0.03, 0.1)),
            confidence=None,
        )
        if any(reason.kind is Kind.HEAVY_TAILS for reason in self.reasons):
            advice = "sd_tol needs the output's sd, so give atol or rtol instead"
            self.give_up(Reason(Kind.NO_SCALE, advice))
        return found.sd[positions], found.sd_error[positions]

    def tensor(self, values: Array) -> Tensor:
        """Put ``values`` beside the output."""
        return torch.as_tensor(values, device=self.output.device)


def solve(
    name: str,
    method: Callable[[Rounds], Estimates],
    problem: Problem,
    question: Question,
    tolerance: Tolerance,
    call: Call,
) -> Result:
    """Run the pilots and then ``method``, afresh on a safer problem if a path diverges."""
    started, problem, streams = time.monotonic(), with_own_law(problem), Streams(call.seed)
    prepared: Problem

    def attempt() -> Result:
        nonlocal streams
        output = _inspected(prepared, question, streams.branch(_OUTPUT_STREAMS), first)
        streams = streams.branch(_ROUND_STREAMS)
        # A pilot that was cut short is not the one to resume.
        own = replace(first, file=Checkpoint(call.file.kind)) if output.cut_short else first
        rounds = Rounds(output, tolerance, streams, problem.thread_safe, own)
        return _result(rounds, method(rounds))

    def retreat() -> bool:
        nonlocal prepared
        safer = prepared.after_divergence()
        prepared = safer or prepared
        return safer is not None

    with time_limit(call.seconds), call.running():
        asked = [[key, x.tolist()] for key, x in leaves(question.values, question.name).items()]
        facts = {"method": name, f"choice of {question.name}": asked}
        sampler, first = begin(problem, Method(tolerance), call, facts=facts)
        prepared = sampler.problem
        result = restarting(attempt, retreat)
    if call.team.leads:
        warn_unconverged(result.reasons, stacklevel=4)
    return replace(result, seed=call.seed, seconds=time.monotonic() - started)


def _inspected(problem: Problem, question: Question, streams: Streams, first: Call) -> Output:
    """Return what rank 0 sees of the output, or saw when it began the checkpoint."""

    def inspect() -> dict[str, Any]:
        with logging_to(first.file.log):
            return remembered(
                "output",
                streams.generator("cpu"),
                lambda: inspect_output(problem, question, streams).pack(),
            )

    return Output.unpack(first.team.from_leader(inspect), problem, question)


def _result(rounds: Rounds, estimates: Estimates) -> Result:
    output, setup = rounds.output, rounds.output.problem.setup
    numbers = vars(estimates) | {"error": np.hypot(estimates.std_error, estimates.bias)}
    trees: dict[str, Any] = {
        name: output.grid.layout.unflatten(rounds.tensor(values).to(output.dtype))
        for name, values in numbers.items()
    }
    notes, reasons = setup.notes, tuple(reason.text for reason in rounds.reasons)
    costliest = max(rounds.results, key=lambda result: result.cost)
    if isinstance(output.problem, ChainProblem):
        notes += tuple(note for note in costliest.notes if note not in (*notes, ROUGH_GUESS))
    if output.base:
        notes += (
            f"started from level {output.base}: the output's values on coarser levels are too far "
            "from those on finer ones",
        )
    if reasons and np.isinf(estimates.bias).all():
        notes += (ROUGH_GUESS,)
    return replace(
        costliest,
        **trees,
        converged=not reasons,
        reasons=reasons,
        notes=notes,
        settings={**setup.settings, "rounds": len(rounds.results)},
        counts=add_counts(dict(setup.counts), *(result.counts for result in rounds.results)),
        cost=setup.cost + output.cost + sum(result.cost for result in rounds.results),
    )
