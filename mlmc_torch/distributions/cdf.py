"""Distribution functions."""

from dataclasses import replace
from typing import Any

from mlmc_torch.distributions.grid import Question
from mlmc_torch.distributions.rounds import FILE_KIND, Estimates, Rounds, solve
from mlmc_torch.multilevel.problem import Problem
from mlmc_torch.multilevel.result import Result
from mlmc_torch.multilevel.tolerance import Tolerance
from mlmc_torch.runtime.call import Call
from mlmc_torch.runtime.parallel.shards import over_shards
from mlmc_torch.runtime.persistence.archive import FilePath


@over_shards
def estimate_cdf(
    problem: Problem,
    points: Any,
    *,
    atol: float | None = None,
    rtol: float | None = None,
    sd_tol: float | None = None,
    confidence: float | None = None,
    seed: int | None = None,
    max_seconds: float | None = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
    distributed: bool | None = None,
) -> Result:
    """Estimate ``P(output ≤ point)`` for each component of a problem's quantity.

    Nothing is smoothed, so atoms, counts and the edges of a support need no special treatment.

    Args:
        problem: Any problem. Its quantity is the output.
        points: A number; ``(k,)`` for all components; ``(k, *shape)`` to give each component its
            own; or, for a dict quantity, a dict of these for the names wanted.
        atol: The tolerance, as a probability.
        rtol: The tolerance relative to the probability F.
        sd_tol: The tolerance in units of ``sqrt(F (1 − F))``. The default is 0.01.
        confidence: As for `estimate`, and so are ``seed``, ``max_seconds``, ``checkpoint``,
            ``progress`` and ``distributed``.

    Returns:
        A result whose tensors are ``(k, *shape)``, or ``shape`` for one number.
    """
    question = Question.parse("points", points)
    tolerance = Tolerance.parse(atol, rtol, sd_tol, confidence)

    def method(rounds: Rounds) -> Estimates:
        grid, thresholds = rounds.output.grid, rounds.tensor(rounds.output.rounded_points())
        found = rounds.run(
            grid.components,
            lambda x: (x <= thresholds).double(),
            grid.layout.label,
            [grid.at],
            atol=atol,
            rtol=rtol,
            sd_tol=sd_tol,
        )
        return replace(found, value=grid.rising(found.value.clip(0, 1)))

    call = Call.open(FILE_KIND, seed, max_seconds, checkpoint, progress, distributed)
    return solve("cdf", method, problem, question, tolerance, call)
