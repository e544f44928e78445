"""Values, gradients and coordinates of the densities that samplers work on."""

import pytest
import released
import torch

import mlmc_torch as mt
from mlmc_torch.bayes.density.transformed import TransformedDensity
from mlmc_torch.bayes.laplace import mode
from mlmc_torch.bayes.posterior import log_density
from mlmc_torch.bayes.samplers.langevin.levels import PosteriorLevels
from mlmc_torch.bayes.samplers.langevin.pilot.stages import tune
from mlmc_torch.bayes.transforms.coordinates import Coordinates
from mlmc_torch.runtime.modes import numerical_mode
from mlmc_torch.runtime.streams import Streams


class Widening(Coordinates):
    """x = (v, exp(v / 2) u), which makes Neal's funnel a Gaussian."""

    def forward(self, u):
        v = u[..., :1]
        return torch.cat([v, (v / 2).exp() * u[..., 1:]], -1), (u.shape[-1] - 1) * v[..., 0] / 2

    def inverse(self, x):
        return torch.cat([x[..., :1], (-x[..., :1] / 2).exp() * x[..., 1:]], -1)


@pytest.mark.parametrize("bent", [False, True], ids=["straight", "bent"])
@pytest.mark.parametrize("name", ["own", "module", "logistic", "multinomial", "linear", "poisson"])
def test_one_call_gives_the_value_and_the_gradient_of_autograd(name, bent, device):
    posterior = released.posteriors()[name].to(device, torch.float64)
    density = log_density(posterior)
    density = TransformedDensity(density, Widening()) if bent else density
    x = torch.arange(4.0 * density.dimension).sin().view(4, -1).to(density.model.start)
    points = x.clone().requires_grad_()
    pairs = map(density.model.space.constrain_with_jacobian, points)
    expected = torch.stack([posterior(params) + log_jacobian for params, log_jacobian in pairs])
    (slopes,) = torch.autograd.grad(expected.sum(), points)
    with numerical_mode():
        # Later calls come from a tape.
        for _ in range(5):
            value, gradient = density.value_and_gradient(x)
            torch.testing.assert_close(value - value[0], (expected - expected[0]).detach())
            torch.testing.assert_close(gradient, slopes)
        torch.testing.assert_close(density.value(x), value)
        torch.testing.assert_close(density.gradient(x), slopes)


def test_the_multilevel_engine_runs_in_bent_coordinates():
    def funnel(x):
        return -(x[0] ** 2) / 2 - (x[1:] ** 2 * (-x[0]).exp() + x[0]).sum() / 2

    posterior = mt.Posterior(lambda x, y: y, funnel, torch.zeros(1), torch.zeros(3).double())
    with numerical_mode():
        density = TransformedDensity(log_density(posterior), Widening())
        tuning = tune(density, mt.KineticSGLD(), Streams(0).generator("cpu"))
    result = mt.estimate(PosteriorLevels(tuning, torch.square, None), sd_tol=0.02, seed=0)
    truth = torch.tensor([0, 0.5, 0.5]).exp()
    assert result.converged
    assert ((result.value - truth).abs() < 4 * result.error).all()


def test_a_search_for_other_modes_that_was_not_run_is_noted(monkeypatch):
    monkeypatch.setattr(mode, "MAX_HESSIAN", 2)
    posterior = mt.Posterior(lambda x, y: y, lambda x: -x @ x / 2, torch.zeros(1), torch.ones(200))
    sampler = mt.KineticSGLD()
    result = mt.estimate(mt.PosteriorExpectation(posterior, sampler=sampler), sd_tol=0.1, seed=0)
    assert "search for other modes and flat tails was not run" in result.notes[0]
    assert "was not run" in repr(mt.sample(posterior, 3, 2, sampler=sampler, seed=0))
