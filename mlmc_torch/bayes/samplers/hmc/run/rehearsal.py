"""Suit the kernel to the tails before `sample` draws. Its own chains are too few to meet them."""

from contextlib import suppress

from torch import Generator

from mlmc_torch.bayes.samplers.hmc.run.problem import HMCProblem
from mlmc_torch.bayes.samplers.hmc.run.retuning import STABLE_ENTRY
from mlmc_torch.bayes.samplers.hmc.run.tallies import HMCTallies
from mlmc_torch.bayes.samplers.hmc.tuning import HMCTuning
from mlmc_torch.runtime.deadline import OutOfTimeError

# The transitions between two decisions, and those after which a kernel needs no adjustment.
_LEG, _UNEVENTFUL = 4, 24


def rehearsed(tuning: HMCTuning, generator: Generator) -> HMCTuning:
    """Run all the chains as an estimate would, until the kernel has long needed no adjustment."""
    if tuning.concerns or tuning.kernel.density.concave:
        return tuning
    problem, tallies = HMCProblem(tuning, None, None), HMCTallies()
    chains, elapsed, end = problem.first_chains(), 0, _UNEVENTFUL
    with suppress(OutOfTimeError):
        while elapsed < end:
            leg = problem.advance(chains, elapsed, _LEG, generator)
            tallies, elapsed = tallies + leg.tallies, elapsed + _LEG
            chains, before = problem.retuned(leg.chains, tallies), tuning.kernel
            tuning = problem.tuning_at(chains)
            if tuning.kernel != before:
                end = elapsed + STABLE_ENTRY
    return tuning
