"""Several runs of the driver on one problem, with one pilot, one seed and one time limit."""

import math
import re
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mlmc_torch.distributions.grid import Indices, Question
from mlmc_torch.distributions.output import Output, survey, with_own_law
from mlmc_torch.distributions.softening import Softening
from mlmc_torch.distributions.view import COLUMN, View
from mlmc_torch.multilevel.driver import estimate
from mlmc_torch.multilevel.ledger import add_counts
from mlmc_torch.multilevel.moments import Array, ratio
from mlmc_torch.multilevel.problem import Problem
from mlmc_torch.multilevel.result import Result
from mlmc_torch.multilevel.sampling import Sampler
from mlmc_torch.multilevel.tolerance import Tolerance
from mlmc_torch.runtime.arguments import positive
from mlmc_torch.runtime.deadline import time_limit
from mlmc_torch.runtime.errors import ConvergenceWarning, DivergenceError
from mlmc_torch.runtime.modes import numerical_mode
from mlmc_torch.runtime.streams import Streams, resolve_seed

# Beside the streams that `estimate` takes from the same seed.
_SURVEY_STREAMS, _ROUND_STREAMS = 2, 3
_TIMEOUT = re.compile(r"max_seconds=\S+")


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
        deadline: When time runs out, on the monotonic clock.
        options: Further arguments of `estimate`.
        results: What each run returned.
        reasons: Why the answer will not count as converged.
    """

    output: Output
    tolerance: Tolerance
    streams: Streams
    deadline: float
    thread_safe: bool | None
    options: dict[str, Any]
    results: list[Result] = field(default_factory=list)
    reasons: list[str] = field(default_factory=list)

    def run(
        self,
        components: Indices,
        function: Callable[[Tensor], Tensor],
        label: Callable[[int], str],
        listener: Callable[[int, int, Tensor], None] | None = None,
        softening: Softening | None = None,
        **tolerance: float | None,
    ) -> Estimates:
        """Estimate the columns of a `View`. ``label`` names a column in `reasons`."""
        view = View(self.output, components, function, listener, softening, self.thread_safe)
        generator = self.streams.generator("cpu", len(self.results))
        left = max(self.deadline - time.monotonic(), 1e-9)
        arguments: dict[str, Any] = {"confidence": self.tolerance.confidence, **tolerance}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            result = estimate(
                view,
                seed=int(torch.randint(2**62, (), generator=generator, device="cpu")),
                max_seconds=left if math.isfinite(left) else None,
                # A listener has to hear every sample.
                distributed=False,
                **arguments,
                **self.options,
            )
        levels = result.levels.rename(index=lambda level: level + self.output.base)
        self.results.append(replace(result, levels=levels))
        for reason in result.reasons:
            self.give_up(re.sub(COLUMN + r"\[(\d+)\]", lambda match: label(int(match[1])), reason))
        names = Estimates.__dataclass_fields__
        return Estimates(*(getattr(result, name)[COLUMN].cpu().numpy() for name in names))

    def give_up(self, reason: str) -> None:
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
            sd_tol=float(np.clip(4 * self.tolerance.sd_tol, 0.03, 0.1)),
            confidence=None,
        )
        if any("variance" in reason for reason in self.reasons):
            self.give_up("sd_tol needs the output's sd, so give atol or rtol instead")
        return found.sd[positions], found.sd_error[positions]

    def tensor(self, values: Array) -> Tensor:
        """Put ``values`` beside the output."""
        return torch.as_tensor(values, device=self.output.device)


def solve(
    method: Callable[[Rounds], Estimates],
    problem: Problem,
    question: Question,
    tolerance: Tolerance,
    seed: int | None,
    max_seconds: float | None,
    **options: Any,
) -> Result:
    """Run the pilots and then ``method``, afresh on a safer problem if a path diverges."""
    started = time.monotonic()
    seconds = None if max_seconds is None else positive("max_seconds", max_seconds)
    seed, problem = resolve_seed(seed), with_own_law(problem)
    with time_limit(seconds), numerical_mode():
        prepared, streams = Sampler.prepare(problem, seed).problem, Streams(seed)
        while True:
            try:
                output = survey(prepared, question, streams.branch(_SURVEY_STREAMS))
                streams, deadline = streams.branch(_ROUND_STREAMS), started + (seconds or math.inf)
                rounds = Rounds(output, tolerance, streams, deadline, problem.thread_safe, options)
                estimates = method(rounds)
                break
            except DivergenceError:
                if (safer := prepared.after_divergence()) is None:
                    raise
                prepared = safer
    reasons = [_TIMEOUT.sub(f"max_seconds={seconds or 0:g}", reason) for reason in rounds.reasons]
    result = _result(rounds, estimates, tuple(dict.fromkeys(reasons)))
    if result.reasons:
        message = "Not converged: " + "; ".join(result.reasons)
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return replace(result, seed=seed, seconds=time.monotonic() - started)


def _result(rounds: Rounds, estimates: Estimates, reasons: tuple[str, ...]) -> Result:
    output, setup = rounds.output, rounds.output.problem.setup
    numbers = vars(estimates) | {"error": np.hypot(estimates.std_error, estimates.bias)}
    trees: dict[str, Any] = {
        name: output.grid.layout.unflatten(rounds.tensor(values).to(output.dtype))
        for name, values in numbers.items()
    }
    notes = setup.notes
    if output.base:
        notes += (f"started from level {output.base}: coarser levels miss the output's range",)
    return replace(
        max(rounds.results, key=lambda result: result.cost),
        **trees,
        converged=not reasons,
        reasons=reasons,
        notes=notes,
        settings={**setup.settings, "rounds": len(rounds.results)},
        counts=add_counts(dict(setup.counts), *(result.counts for result in rounds.results)),
        cost=setup.cost + output.cost + sum(result.cost for result in rounds.results),
    )
