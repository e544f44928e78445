"""The horizon stage: how fast chains from the levels' start meet chains in equilibrium."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mlmc_torch.bayes.samplers.langevin.loops import advance_twins
from mlmc_torch.bayes.samplers.langevin.pilot.ensemble import Ensemble
from mlmc_torch.stepping.contraction import (
    JITTER_HALVINGS,
    MERGED,
    Contraction,
    follow_pairs,
    past_jitter,
)

_KEPT_VISITS = 8


@dataclass(frozen=True)
class Race:
    """How pairs of chains are followed: their ``gap``, and the limits of `follow_pairs`.

    ``stride`` and ``patience`` map the halvings of the step to a number of steps.
    """

    gap: Callable[[Tensor, Tensor, Callable[..., Tensor]], float]
    max_steps: int
    stride: Callable[[int], int]
    patience: Callable[[int], int]

    @classmethod
    def whitened(cls, ensemble: Ensemble) -> "Race":
        """Return the race of chains whose time scale is known to be about 1."""
        steps, options = ensemble.tuning.steps, ensemble.options.horizon
        return cls(
            ensemble.whitened_gap,
            options.max_steps,
            lambda halvings: min(steps(1.0) << halvings, options.max_steps // 50),
            lambda halvings: steps(options.patience) << halvings,
        )

    @classmethod
    def plain(cls, ensemble: Ensemble) -> "Race":
        """Return the race of chains in the model's own units."""
        most = ensemble.options.horizon.plain_allowance * ensemble.options.horizon.max_steps
        return cls(ensemble.parameter_gap, most, lambda _: 1, lambda _: most)


def measure_memory(ensemble: Ensemble, race: Race) -> Ensemble:
    """Race the chains against their twins, and enter the contraction in the settings."""
    options, generator = ensemble.options, ensemble.generator
    visits, ends = deque(ensemble.visits, maxlen=_KEPT_VISITS), (ensemble.state, ensemble.twin)

    def distance(x: Tensor, y: Tensor) -> float:
        visits.append(x[0])
        return race.gap(x, y, torch.mean)

    def run(halvings: int) -> Contraction:
        nonlocal ends
        chain = ensemble.tuning.chain(halvings)
        record, ends = follow_pairs(
            lambda pair, steps: advance_twins((chain, chain), pair, steps, generator),
            chain.step_size,
            (ensemble.state, ensemble.twin),
            distance,
            race.stride(halvings),
            race.max_steps,
            race.patience(halvings),
        )
        replace(ensemble, state=ends[0]).checked()
        return record

    found = run(0)
    last = found.distances[-1]
    if last > MERGED and not options.quick and race.gap(*ends, torch.amax) < options.horizon.jitter:
        finer = run(JITTER_HALVINGS)
        found = past_jitter(finer, finer.distances[-1], last) or found
    raced = replace(ensemble, state=ends[0], visits=tuple(visits))
    return raced.tuned(contraction=found, last_state=raced.state)
