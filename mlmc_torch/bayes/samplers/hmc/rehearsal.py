"""Suit the kernel to the tails before `sample` draws. Its own chains are too few to meet them."""

from contextlib import suppress
from dataclasses import replace

from torch import Generator

from mlmc_torch.bayes.samplers.hmc.kernel import State
from mlmc_torch.bayes.samplers.hmc.problem import HMCProblem
from mlmc_torch.bayes.samplers.hmc.retuning import STABLE_ENTRY
from mlmc_torch.bayes.samplers.hmc.tuning import HMCTuning
from mlmc_torch.multilevel.stats.ledger import add_counts
from mlmc_torch.runtime.deadline import OutOfTimeError

# The transitions between two decisions, and those after which a kernel needs no adjustment.
_LEG, _UNEVENTFUL = 4, 24


def rehearsed(tuning: HMCTuning, generator: Generator) -> HMCTuning:
    """Run all the chains as an estimate would, until the kernel has long needed no adjustment."""
    if tuning.concerns or tuning.kernel.density.concave:
        return tuning
    problem = HMCProblem(tuning, None, None)
    chains, kernel, elapsed, end = problem.first_chains(), tuning.kernel, 0, _UNEVENTFUL
    counts: dict[str, float] = {}
    with suppress(OutOfTimeError):
        while elapsed < end:
            leg = problem.advance(chains, elapsed, _LEG, generator)
            counts, elapsed = add_counts(counts, dict(leg.counts)), elapsed + _LEG
            chains = problem.retuned(leg.chains, counts)
            latest = problem.kernel_of(chains)
            if (latest.step_size, latest.steps) != (kernel.step_size, kernel.steps):
                kernel, end = latest, elapsed + STABLE_ENTRY
    return replace(tuning, kernel=kernel, state=State.among(chains))
