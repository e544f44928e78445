"""The stages of HMC's warm-up, each on a posterior that needs it."""

import numpy as np
import torch
from scipy import stats

import mlmc_torch as mt
from calibration import reference_models
from mlmc_torch.bayes.posterior import log_density
from mlmc_torch.bayes.samplers.hmc.kernel import Kernel, State
from mlmc_torch.bayes.samplers.hmc.warmup.climb import without_stragglers
from mlmc_torch.bayes.samplers.hmc.warmup.ensemble import Ensemble, Progress
from mlmc_torch.bayes.samplers.hmc.warmup.funnels.bending import bent_by
from mlmc_torch.bayes.samplers.hmc.warmup.funnels.scale_fit import fit_scales, links_in_draws
from mlmc_torch.bayes.samplers.hmc.warmup.metric import fit_metric, unit_reference
from mlmc_torch.bayes.samplers.hmc.warmup.scouting import _stay_apart
from mlmc_torch.bayes.samplers.hmc.warmup.settle import settle
from mlmc_torch.bayes.samplers.hmc.warmup.stages import warm_up
from mlmc_torch.runtime.modes import numerical_mode

density = mt.Posterior.from_density


def seeded():
    return torch.Generator().manual_seed(0)


def warmed(posterior):
    with numerical_mode():
        return warm_up(log_density(posterior), mt.HMC(), seeded())


def outcome(stage):
    while True:
        try:
            next(stage)
        except StopIteration as end:
            return end.value


def chains_at(z, target):
    kernel = Kernel(log_density(density(target, 0 * z[0])), unit_reference(0 * z[0]), 0.5, 3)
    with numerical_mode():
        state = kernel.at(z)
    return Ensemble(kernel, state, state)


def test_the_metric_of_a_gaussian_comes_from_points_anywhere():
    generator = torch.Generator().manual_seed(0)
    root = torch.eye(5).double() + 0.4 * torch.randn(5, 5, generator=generator).tril()
    x = 3 + torch.rand(400, 5, generator=generator).double()
    scale = fit_metric(unit_reference(0 * x[0]), x, -x @ (root @ root.T).inverse()).scale
    torch.testing.assert_close(scale @ scale.T, root @ root.T, rtol=0.02, atol=0.02)


def test_scales_and_hubs_are_read_from_gradients():
    """θ ~ N(μ, τ²) with one observation y = 1 of sd 2 each, at arbitrary points."""
    x = torch.randn(600, 8, generator=torch.Generator().manual_seed(0)).double()
    mu, tau = x[:, 2:3], x[:, 5:6].exp()
    effects = torch.tensor([0, 1, 3, 4, 6, 7])
    precision = tau**-2 + 1 / 4
    mean = (mu / tau**2 + 1 / 4) / precision
    u, gradients = x[:, effects].clone(), -x.clone()
    x[:, effects], gradients[:, effects] = mean + u / precision.sqrt(), -u * precision.sqrt()
    found = fit_scales(x, gradients, links_in_draws(x, gradients))
    assert (found.effects.tolist(), set(found.scales.tolist())) == (effects.tolist(), {5})
    torch.testing.assert_close(found.inverse(x)[:, effects], u, rtol=1e-4, atol=1e-4)


def test_effects_with_a_scale_each_are_found_from_the_draws_alone():
    funnels = density(
        lambda x: -(x[:5] @ x[:5] + (x[5:] / x[:5].exp()).square().sum()) / 2 - x[:5].sum(),
        torch.zeros(10),
    )
    found = bent_by(warmed(funnels).kernel.density)
    assert (found.effects.tolist(), found.scales.tolist()) == ([5, 6, 7, 8, 9], [0, 1, 2, 3, 4])


def test_a_horseshoes_scales_are_read_from_its_likelihood():
    X = np.random.default_rng(0).normal(size=(60, 4))
    problem = reference_models.horseshoe(X, 3 * X[:, 0] + np.sin(np.arange(60) ** 2), expected=1)
    bent = warmed(problem.posterior).kernel.density
    found, x = bent_by(bent), torch.randn(5, bent.dimension, generator=seeded())
    x[:, :4], x[:, -1] = 1, 0
    scales = torch.stack([problem.quantity(bent.base.model.space.constrain(row)) for row in x])
    assert 0 in found.effects
    with numerical_mode():
        constant = found.log_scales(x) - scales.log()
    assert constant.std(0).max() < 1e-4


def test_chains_in_a_hopeless_mode_follow_the_few_in_a_far_higher_one(device):
    value = -torch.linspace(0, 5, 64, dtype=torch.float64).to(device)
    value[[7, 40]] += 65
    z = torch.zeros(64, 6).to(device)
    assert set(without_stragglers(State(z, value, z), follow=True).tolist()) == {7, 40}
    assert without_stragglers(State(z, value, z)).tolist() == list(range(64))
    # The neck of a funnel is high too, but the chains' heights lead up to it.
    funnel = 13.5 * torch.tensor(stats.norm.ppf(np.linspace(0.01, 0.9999, 64))).to(device)
    assert without_stragglers(State(z, funnel, z), follow=True).tolist() == list(range(64))


def test_the_rounds_end_in_the_far_higher_mode_that_two_chains_have_found():
    z = torch.randn(64, 2, generator=seeded())
    z[:2] = 20 + 0.1 * z[:2]
    ensemble = chains_at(z, lambda x: torch.logaddexp(-x @ x / 2, 80 - 50 * (x - 20) @ (x - 20)))
    with numerical_mode():
        ensemble = outcome(settle(ensemble, seeded()))
    assert ensemble.progress is Progress.SETTLED
    assert stats.kstest(ensemble.positions.flatten(), stats.norm(20, 0.1).cdf).pvalue > 1e-3


def test_a_mode_in_the_midst_of_a_ring_is_apart_from_it():
    z = torch.randn(64, 2, generator=seeded())
    ensemble = chains_at(
        10 * z / z.norm(dim=1, keepdim=True),
        lambda x: torch.logaddexp(-((x.norm() - 10) ** 2) / 2, 5 - x @ x / 2),
    )
    with numerical_mode():
        apart = _stay_apart(ensemble, seeded(), torch.tensor([[0.1, 0.0], [10.0, 0.0]]))
    assert apart.tolist() == [True, False]


def test_a_factorisation_that_fails_by_rounding_is_no_wall():
    times = torch.linspace(0, 1, 8)
    squares = (times[:, None] - times) ** 2

    def process(p):
        root = torch.linalg.cholesky((-squares / 2 / (2 * p[0]).exp()).exp() + 1e-9 * torch.eye(8))
        misses = torch.cat([(p[:1] + 1.6) / 0.4, p[1:], root @ p[1:] - (2 * times).sin()])
        return -misses @ misses / 2

    assert warmed(density(process, -2.0 * (torch.arange(9) == 0))).kernel.density.model.in_float64


def test_a_low_rank_metric_does_not_hold_the_chains_together():
    """It is fitted to the chains' own positions. Only all parameters together can show that."""
    size, generator = 800, torch.Generator().manual_seed(0)
    soft = torch.linalg.qr(torch.randn(size, 100, generator=generator)).Q
    precisions = torch.logspace(-1.3, -0.5, 100)
    posterior = mt.Posterior.from_density(
        lambda x: -(x @ x + (x @ soft).square() @ (precisions - 1)) / 2, torch.zeros(size)
    )
    first = mt.sample(posterior, 1, 64, sampler=mt.HMC(), seed=0).values[:, 0]
    squares = (first @ soft).square() * precisions
    assert abs(squares.mean() - 1) < 4 * (2 / squares.numel()) ** 0.5
