"""Begin a run: have its pilot run or recalled, and see that ranks and file share one problem."""

import copy
import functools
import json
from dataclasses import asdict, dataclass, replace

import numpy as np

from mlmc_torch.multilevel.chains.problem import NO_LEVELS, ChainProblem
from mlmc_torch.multilevel.choice import Choosing, Setback
from mlmc_torch.multilevel.drawing.chunks import Sampler
from mlmc_torch.multilevel.drawing.witnesses import rounding_slack
from mlmc_torch.multilevel.methods import Method
from mlmc_torch.multilevel.problem import Problem
from mlmc_torch.multilevel.tolerance import aiming_at
from mlmc_torch.runtime.deadline import OutOfTimeError
from mlmc_torch.runtime.errors import DivergenceError
from mlmc_torch.runtime.identity import Identity, choices, data_checksum, roughly
from mlmc_torch.runtime.parallel.ranks import Team
from mlmc_torch.runtime.persistence.archive import Contents
from mlmc_torch.runtime.persistence.checkpoint import Checkpoint
from mlmc_torch.runtime.persistence.parts import Part


@dataclass(frozen=True)
class Start:
    """What a run goes on with. ``stored`` is what the checkpoint holds of this very problem."""

    sampler: Sampler
    team: Team
    checkpoint: Checkpoint
    stored: Contents | None = None


def begin(
    problem: Problem,
    seed: int,
    method: Method,
    team: Team,
    file: Checkpoint,
    setback: Setback | None = None,
    facts: Identity | None = None,
) -> Start:
    """Return the start of a run. ``facts`` are any more that a checkpoint must share with it."""
    sampler = _prepared(problem, seed, method, team, file, setback)
    if isinstance(file, Part) or (team.size == 1 and not file.path):
        return Start(sampler, team, file, team.from_leader(lambda: file.stored))

    def claim(identity: Identity) -> None:
        team.from_leader(lambda: file.claim(identity, problem, sampler.problem.device, True))

    team.agree(lambda: {"tolerance": asdict(method.tolerance)})
    data = team.agree(
        lambda: {"method": method.name, "data": data_checksum(problem), **(facts or {})}
    )
    # A run with a concern or with no time ends at once, and needs no other rank and no file.
    # In particular, a pilot that ran out of time is not the one to resume.
    if concerns := next(filter(None, team.gather(lambda: sampler.problem.setup.concerns)), ()):
        claim(data)
        doubted = copy.copy(sampler.problem)
        doubted.setup = replace(doubted.setup, concerns=concerns)
        return Start(replace(sampler, problem=doubted), Team(), Checkpoint(file.kind))
    try:
        behaviour = team.agree(lambda: _behaviour(sampler))
    except OutOfTimeError:
        return Start(sampler, Team(), Checkpoint(file.kind))
    claim({"seed": seed, **data, **behaviour})
    if team.from_leader(lambda: file.outdated_pilot):
        return begin(problem, seed, method, team, file, setback, facts)
    return Start(sampler, team, file, team.from_leader(lambda: file.stored))


def _prepared(
    problem: Problem,
    seed: int,
    method: Method,
    team: Team,
    file: Checkpoint,
    setback: Setback | None,
) -> Sampler:
    piloted, tolerance = problem, method.tolerance
    if team.from_leader(lambda: file.lacks_pilot):
        piloted = problem._as_written() if isinstance(problem, Choosing) else problem
        tolerance = replace(tolerance, sd_tol=0.0)
    prepare = functools.partial(Sampler.prepare, piloted, seed, not method.needs_levels, setback)
    with aiming_at(tolerance):
        sampler = file.prepared(prepare, problem, team)
    if isinstance(sampler.problem, ChainProblem) and method.needs_levels:
        raise ValueError(NO_LEVELS)
    return method.suited(sampler)


def _behaviour(sampler: Sampler) -> Identity:
    """Return what the pilot chose, and what a few samples come to."""
    problem = sampler.problem
    pilot: Identity = {"pilot": choices(dict(problem.setup.settings))}
    if isinstance(problem, ChainProblem):
        # Its warm-up has recognised the problem, without random numbers.
        return pilot | {"problem": "chains"}
    try:
        values, layout = sampler.probe()
    except DivergenceError:
        # The run itself may not meet such a path, or may have an answer to it.
        return pilot | {"problem": "diverges"}
    levels = [problem.describe(level).items() for level in range(2)]
    facts = [{name: f"{value:.4g}" for name, value in level} for level in levels]
    slack = rounding_slack(np.abs(values).mean(1), values.std(1))
    return pilot | {
        "problem": json.dumps([list(layout.shapes.items()), facts], default=str),
        "probe": roughly(values.mean(1), slack),
    }
