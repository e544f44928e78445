"""Begin a run: have its pilot run or recalled, and see that ranks and file share one problem."""

import copy
import functools
import json
from dataclasses import asdict, replace

import numpy as np

from mlmc_torch.multilevel.chains.problem import NO_LEVELS, ChainProblem
from mlmc_torch.multilevel.drawing.chunks import Sampler
from mlmc_torch.multilevel.drawing.witnesses import rounding_slack
from mlmc_torch.multilevel.methods.base import Method
from mlmc_torch.multilevel.problem import Choosing, Problem, Setback
from mlmc_torch.multilevel.tolerance import aiming_at
from mlmc_torch.runtime.call import Call
from mlmc_torch.runtime.deadline import OutOfTimeError
from mlmc_torch.runtime.errors import DivergenceError
from mlmc_torch.runtime.persistence.checkpoint import Part
from mlmc_torch.runtime.recognition.identity import Identity, choices, data_checksum, roughly


def begin(
    problem: Problem,
    method: Method,
    call: Call,
    setback: Setback | None = None,
    facts: Identity | None = None,
) -> tuple[Sampler, Call]:
    """Return what a run goes on with. Whatever its file still holds is of this very problem.

    ``facts`` are any more that a checkpoint must share with it.
    """
    team, file, sampler = call.team, call.file, _prepared(problem, method, call, setback)
    if isinstance(file, Part) or (team.size == 1 and not file.path):
        return sampler, call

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
        return replace(sampler, problem=doubted), call.alone()
    try:
        behaviour = team.agree(lambda: _behaviour(sampler))
    except OutOfTimeError:
        return sampler, call.alone()
    claim({"seed": call.seed, **data, **behaviour})
    if team.from_leader(lambda: file.outdated_pilot):
        return begin(problem, method, call, setback, facts)
    return sampler, call


def _prepared(problem: Problem, method: Method, call: Call, setback: Setback | None) -> Sampler:
    piloted, tolerance, chooses = problem, method.tolerance, not method.needs_levels
    if call.team.from_leader(lambda: call.file.lacks_pilot):
        piloted = problem._as_written() if isinstance(problem, Choosing) else problem
        tolerance = replace(tolerance, sd_tol=0.0)
    prepare = functools.partial(Sampler.prepare, piloted, call.seed, chooses, setback)
    with aiming_at(tolerance):
        sampler = call.file.prepared(prepare, problem, call.team)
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
