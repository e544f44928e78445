import copy

import numpy as np
import pytest
import torch
from marks import slow
from scipy import stats
from torch import nn
from torch.nn import functional as F
from toys import normal_prior as prior

import mlmc_torch as mt
from calibration import posteriors

RNG = np.random.default_rng(0)
X = RNG.normal(size=(50, 3)).astype(np.float32)
Y = (X @ [1, 0, -1] + RNG.normal(size=50)).astype(np.float32)


def gaussian(output, y):
    return -0.5 * (output[:, 0] - y) ** 2


@pytest.mark.parametrize("kind", ["overdamped", "kinetic", slow("plain")])
def test_draws_match_a_conjugate_model_with_minibatches(kind, device):
    scales = (1.0, 1.0) if kind == "plain" else (1e-3, 1.0, 1e3)
    posterior, mean, covariance = posteriors.conjugate_regression(200, scales)
    sampler = {
        "overdamped": mt.SGLD(batch_size=16),
        "kinetic": mt.KineticSGLD(batch_size=16),
        "plain": mt.SGLD.plain(1e-4, 100),
    }[kind]
    thin = 120 if kind == "plain" else 12
    draws = mt.sample(posterior.to(device), 4, 1000, sampler=sampler, thin=thin, seed=0)
    assert draws.values.shape == (1000, 4, len(mean))
    values = draws.values.flatten(0, 1).double().cpu().numpy()
    z = np.linalg.solve(np.linalg.cholesky(covariance), (values - mean).T)
    assert np.abs(z.mean(1)).max() < 4.5 / np.sqrt(4000)
    assert np.abs(np.cov(z) - np.eye(len(mean))).max() < 4.5 * np.sqrt(2 / 4000)


def test_constrained_draws_follow_their_law(device):
    posterior = posteriors.simplex().problem.posterior.to(device)
    values = mt.sample(posterior, draws=1, chains=2000, seed=0).values.cpu()
    assert torch.allclose(values.sum(-1), torch.tensor(1.0))
    assert stats.kstest(values[:, 0, 3], stats.beta(2, 45).cdf).pvalue > 1e-4


def test_the_reported_bias_is_that_of_the_draws(device):
    posterior = mt.Posterior(lambda x, y: -0.5 * (x - y) ** 2, lambda x: 0.0, torch.zeros(1), 0.0)
    with pytest.warns(mt.ConvergenceWarning, match="step size biases"):
        draws = mt.sample(posterior.to(device), 16, 2048, sampler=mt.SGLD.plain(0.5), seed=0)
    # Euler's stationary variance is 1 / (1 − h / 2).
    extrapolated = 2 * (0.75**-0.5 - 0.875**-0.5)
    assert float(draws.values.std()) == pytest.approx(0.75**-0.5, abs=0.03)
    assert float(draws.sd_bias) == pytest.approx(extrapolated, abs=0.06)
    assert abs(draws.bias) < 4 * draws.bias_error


def test_summary_and_arviz(device):
    case = posteriors.unknown_scale()
    draws = mt.sample(case.problem.posterior.to(device), draws=100, chains=32, seed=0)
    summary = draws.summary()
    assert list(summary.index) == ["mean", "sd"]
    assert (np.abs(summary["mean"] - case.mean) < 4 * summary["mcse"] + summary["bias"].abs()).all()
    assert (summary["r_hat"] < 1.05).all()
    assert (summary["ess_bulk"] > 1000).all()
    half = stats.t(11).ppf(0.975) * case.sd[0] / stats.t(11).std()
    assert summary["upper"]["mean"] == pytest.approx(case.mean[0] + half, abs=0.3 * case.sd[0])
    np.testing.assert_array_equal(draws.to_arviz().posterior["sd"], draws.values["sd"].cpu())


def test_predictions(device):
    draws = mt.sample(mt.LogisticRegression(X, Y > 0).to(device), draws=5, chains=3, seed=0)
    logits = draws.values @ torch.tensor(X, device=device).T
    torch.testing.assert_close(draws.predict(X.astype(float)), logits.sigmoid())
    noisy = draws.predict(X, function=lambda w, X: X @ w + torch.randn(len(X), device=device))
    assert (noisy - logits).std((0, 1)).min() > 0.2


def test_same_seed_same_draws(device):
    posterior, state = mt.LogisticRegression(X, Y > 0).to(device), torch.get_rng_state()
    first, second = (mt.sample(posterior, 5, 2, seed=1).values for _ in range(2))
    assert torch.equal(first, second)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("kind", [mt.SGLD, slow(mt.SGLD.plain)])
def test_trouble_is_reported(kind, device):
    posterior = mt.LinearRegression(X, Y + 100, noise_scale=1.0).to(device)
    with pytest.warns(mt.ConvergenceWarning, match="never moved"):
        mt.sample(posterior, 8, 2, sampler=kind(1e-25), warmup=0, thin=1, seed=0)
    with pytest.warns(mt.ConvergenceWarning, match="not mixed"):
        mt.sample(posterior, 50, 4, sampler=mt.SGLD(step_size=1e-4), warmup=0, thin=1, seed=0)
    with pytest.raises(mt.DivergenceError, match="step size"):
        mt.sample(posterior, sampler=mt.SGLD.plain(10.0), seed=0)
    with pytest.raises(ValueError, match="chains must be at least 1"):
        mt.sample(posterior, chains=0)


@pytest.fixture
def network():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        layers = nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Tanh(), nn.Dropout(), nn.Linear(4, 1)
    return nn.Sequential(*layers)


@pytest.mark.parametrize(
    "choose", [lambda net: "4", lambda net: net[-1], lambda net: net[-1].parameters()]
)
def test_a_bayesian_last_layer_matches_its_closed_form(network, choose, device):
    before = copy.deepcopy(network.to(device).eval().state_dict())
    posterior = mt.Posterior.from_module(
        network, gaussian, prior, (X, Y), parameters=choose(network)
    )
    result = mt.estimate(mt.PosteriorExpectation(posterior, sampler=mt.SGLD(batch_size=8)), seed=0)
    features = F.pad(network[:-1](torch.tensor(X, device=device)), (0, 1), value=1.0).detach().cpu()
    mean = torch.linalg.solve(features.T @ features + torch.eye(5), features.T @ torch.tensor(Y))
    assert list(result.value) == ["4.weight", "4.bias"]
    summary = result.summary()
    assert (np.abs(summary["value"] - mean.numpy()) < 4.5 * summary["error"]).all()
    torch.testing.assert_close(network.state_dict(), before)
    assert all(parameter.requires_grad for parameter in network.parameters())


def test_a_module_in_training_mode_is_refused(network):
    with pytest.raises(ValueError, match=r"BatchNorm1d.*eval\(\)"):
        mt.Posterior.from_module(network, gaussian, prior, (X, Y))
    assert network.training
    with pytest.raises(ValueError, match="no parameter or layer 'head'"):
        mt.Posterior.from_module(network.eval(), gaussian, prior, (X, Y), parameters="head")


@pytest.mark.filterwarnings("ignore::mlmc_torch.ConvergenceWarning")
def test_a_network_with_thousands_of_weights_fits_its_data(device):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        network = nn.Sequential(nn.Linear(3, 450), nn.Tanh(), nn.Linear(450, 1))
    posterior = mt.Posterior.from_module(network.to(device), gaussian, prior, (X, Y))
    draws = mt.sample(posterior, draws=10, chains=4, warmup=100, thin=4, seed=0)
    predictions = draws.predict(X)[..., 0].cpu()
    assert predictions.shape == (4, 10, 50)
    assert (predictions - torch.tensor(Y)).square().mean() < Y.var()
