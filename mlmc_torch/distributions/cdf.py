"""Distribution functions."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from mlmc_torch.distributions.grid import Grid, as_request
from mlmc_torch.distributions.output import Output
from mlmc_torch.distributions.rounds import Estimates, Rounds, solve
from mlmc_torch.multilevel.moments import Array
from mlmc_torch.multilevel.problem import Problem
from mlmc_torch.multilevel.result import Result
from mlmc_torch.multilevel.tolerance import Tolerance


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
    progress: bool | None = None,
) -> Result:
    """Estimate ``P(output ≤ point)`` for each component of a problem's quantity.

    Nothing is smoothed, so atoms, counts and the edges of a support are served like the rest.

    Args:
        problem: Any problem. Its quantity is the output.
        points: A number; ``(k,)`` for all components; ``(k, *shape)`` to give each component its
            own; or, for a dict quantity, a dict of these for the names wanted.
        atol: The tolerance, as a probability.
        rtol: The tolerance relative to the probability F.
        sd_tol: The tolerance in units of ``sqrt(F (1 − F))``. The default is 0.01.
        confidence: As for `estimate`, and so are ``seed``, ``max_seconds`` and ``progress``.

    Returns:
        A result whose tensors are ``(k, *shape)``, or ``shape`` for one number.
    """
    request, tolerance = (
        as_request("points", points),
        Tolerance.parse(atol, rtol, sd_tol, confidence),
    )

    def method(rounds: Rounds) -> tuple[Grid, Estimates]:
        grid = Grid.of("points", request, rounds.output.layout)
        thresholds = rounds.tensor(rounded_like_output(grid, rounds.output))
        found = rounds.run(
            grid.components,
            lambda x: (x <= thresholds).double(),
            grid.layout.label,
            atol=atol,
            rtol=rtol,
            sd_tol=sd_tol,
        )
        return grid, replace(found, value=grid.rising(found.value.clip(0, 1)))

    return solve(method, problem, tolerance, seed, max_seconds, progress=progress)


def rounded_like_output(grid: Grid, output: Output) -> Array:
    """Round the points as ``x <= point`` would, so that 0.1 meets an atom at float32's 0.1."""
    points = torch.from_numpy(grid.at)
    owners = np.repeat(np.arange(len(output.dtypes)), output.layout.sizes)[grid.components]
    rounded = grid.at
    for owner, dtype in enumerate(output.dtypes):
        if dtype.is_floating_point:
            rounded = np.where(owners == owner, points.to(dtype).double().numpy(), rounded)
    return rounded
