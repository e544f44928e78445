"""Both members of a level against the exact law of a linear chain, well short of equilibrium."""

import numpy as np
import pytest
import torch
from scipy import linalg

import mlmc_torch as mt
from mlmc_torch.bayes.posterior import log_density
from mlmc_torch.bayes.samplers.langevin.levels import PosteriorLevels
from mlmc_torch.bayes.samplers.langevin.pilot.batching import plain_gradient
from mlmc_torch.bayes.samplers.langevin.pilot.tuning import Tuning
from mlmc_torch.runtime.streams import Streams

# The posterior is four times as wide as the reference, so its chains spread for a long time.
PRECISION, ROWS = 1 / 16, 8
STEP, FRICTION, CHAINS = 0.5, 1.8, 40_000


def euler_variance(h, steps):
    decay = (1 - h * PRECISION) ** 2
    return 2 * h * (1 - decay**steps) / (1 - decay)


def exponential_variance(h, steps):
    decay = (1 + np.expm1(-h) * PRECISION) ** 2
    return decay**steps - np.expm1(-2 * h) * (1 - decay**steps) / (1 - decay)


def kinetic_variance(h, steps):
    flow = linalg.expm(np.array([[0, 1], [-1, -FRICTION]]) * h / 2)
    kick = np.array([[1, 0], [h * (1 - PRECISION), 1]])
    covariance, added = np.eye(2), np.eye(2) - flow @ flow.T
    for _ in range(steps):
        for matrix in (flow, flow @ kick):
            covariance = matrix @ covariance @ matrix.T + added
    return covariance[0, 0]


SAMPLERS = {
    "plain": (mt.SGLD.plain(STEP), euler_variance),
    "exponential": (mt.SGLD(), exponential_variance),
    "kinetic": (mt.KineticSGLD(friction=FRICTION), kinetic_variance),
}


def second_refinement(sampler, batch_size, device):
    """Sample the level whose chains run for a time of 3, and for 2 at twice the step."""
    # Equal rows make a minibatch's gradient exact, provided that it is scaled by N / s.
    shares = torch.full((ROWS,), PRECISION / ROWS, dtype=torch.float64, device=device)
    mode = shares.new_zeros(1)
    posterior = mt.Posterior(lambda x, share: -share * x**2 / 2, lambda x: 0.0, shares, mode[0])
    gradient = plain_gradient(log_density(posterior), mode, batch_size)
    tuning = Tuning(sampler, gradient, STEP, "mode")
    first = PosteriorLevels(tuning, None, None).first_chain
    levels = PosteriorLevels(tuning, None, lambda level: 1 + level - first)
    with torch.no_grad():
        return levels.sample_level(first + 2, CHAINS, Streams(0).generator(device))


@pytest.mark.parametrize("batch_size", [None, 2], ids=["exact", "minibatch"])
@pytest.mark.parametrize("name", SAMPLERS)
def test_each_member_has_the_variance_of_its_own_horizon(name, batch_size, device):
    sampler, variance = SAMPLERS[name]
    sample = second_refinement(sampler, batch_size, device)
    bound = 4 * np.sqrt(2 / CHAINS)
    assert float(sample.fine.square().mean()) == pytest.approx(variance(STEP / 4, 24), rel=bound)
    for member in sample.coarse:
        assert float(member.square().mean()) == pytest.approx(variance(STEP / 2, 8), rel=bound)


def test_plain_chains_share_the_last_of_their_noise(device):
    sample = second_refinement(mt.SGLD.plain(STEP), None, device)
    h = STEP / 4
    # What each fine increment, from the last to the first, adds to the end of either chain.
    fine = (1 - h * PRECISION) ** np.arange(24)
    coarse = np.pad((1 - 2 * h * PRECISION) ** np.arange(8).repeat(2), (0, 8))
    gap = float((sample.fine - sample.coarse[0]).square().mean())
    assert gap == pytest.approx(2 * h * ((fine - coarse) ** 2).sum(), rel=4 * np.sqrt(2 / CHAINS))
