"""What `Draws` takes from ArviZ and hands to it. These hold under ArviZ 0.x and 1.x."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from scipy import signal, special, stats

import mlmc_torch as mt


def draws_of(values):
    zeros = {name: torch.zeros_like(leaf[0, 0]) for name, leaf in values.items()}
    biases = dict.fromkeys(["bias", "sd_bias", "bias_error"], zeros)
    return mt.Draws(values=values, **biases, warnings=(), settings={}, seconds=0.0, seed=0)


def test_diagnostics_match_those_of_an_autoregression():
    chains, length, correlation = 16, 4000, 0.5
    noise = np.random.default_rng(0).normal(size=(chains, length))
    mixed = signal.lfilter([math.sqrt(1 - correlation**2)], [1, -correlation], noise)
    apart = mixed + np.arange(chains)[:, None] % 2
    values = {"mixed": mixed, "independent": noise, "apart": apart}
    summary = draws_of({name: torch.tensor(x) for name, x in values.items()}).summary()
    effective = noise.size * (1 - correlation) / (1 + correlation)
    # A sum of autocorrelations up to lag M has a relative variance of (4 M + 2) / n (Sokal).
    slack = 4 * math.sqrt((4 * 10 + 2) / noise.size)
    assert summary["ess_bulk"]["mixed"] == pytest.approx(effective, rel=slack)
    assert summary["mcse"]["mixed"] == pytest.approx(effective**-0.5, rel=slack / 2)
    assert summary["ess_tail"]["independent"] == pytest.approx(noise.size, rel=slack)
    assert summary["r_hat"]["mixed"] < 1.01 < 1.1 < summary["r_hat"]["apart"]


@pytest.mark.filterwarnings("error:.*chain")
def test_axes_keep_their_meaning_when_chains_outnumber_draws():
    values = {"0.weight": torch.arange(240.0).view(8, 5, 2, 3), "sd": torch.ones(8, 5)}
    posterior = draws_of(values).to_arviz().posterior
    for name, leaf in values.items():
        assert posterior[name].dims[:2] == ("chain", "draw")
        np.testing.assert_array_equal(posterior[name], leaf)


@pytest.mark.parametrize("name", ["chain", "draw", "w_dim_0"])
def test_a_parameter_named_like_an_axis_is_not_lost(name):
    values = torch.arange(40.0).view(2, 10, 2)
    draws = draws_of({"w": values, name: values[..., 0]})
    assert name in draws.summary().index
    with pytest.raises(ValueError, match=f"'{name}' for an axis"):
        draws.to_arviz()


X = np.sin(np.arange(1.0, 61.0) ** 2).reshape(30, 2)
COUNTS = np.arange(30) % 3
LAWS = {
    "logistic": (
        mt.LogisticRegression,
        COUNTS % 2,
        lambda eta: stats.bernoulli(special.expit(eta)),
    ),
    "poisson": (mt.PoissonRegression, COUNTS, lambda eta: stats.poisson(np.exp(eta))),
    "linear": (partial(mt.LinearRegression, noise_scale=2), COUNTS, lambda eta: stats.norm(eta, 2)),
}


def fixed_draws(posterior):
    values = torch.randn(4, 100, *posterior.init.shape, generator=torch.Generator().manual_seed(0))
    return replace(draws_of({"": values}), values=values.double(), posterior=posterior)


@pytest.mark.parametrize("name", LAWS)
def test_built_in_models_export_their_log_likelihood_and_simulate(name):
    model, y, law_of = LAWS[name]
    draws, state = fixed_draws(model(X, y)), torch.get_rng_state()
    data = draws.to_arviz(log_likelihood=True, predictive=True)
    law = law_of(draws.values.numpy() @ X.T)
    expected = law.logpdf(y) if name == "linear" else law.logpmf(y)
    np.testing.assert_allclose(data.log_likelihood["y"], expected)
    np.testing.assert_array_equal(data.observed_data["y"], y)
    scores = (data.posterior_predictive["y"].to_numpy() - law.mean()) / law.std()
    for moment in (scores, scores**2 - 1):
        assert abs(moment.mean()) < 4 * moment.std() / math.sqrt(moment.size)
    assert torch.equal(state, torch.get_rng_state())
    again = draws.to_arviz(predictive=True).posterior_predictive["y"]
    np.testing.assert_array_equal(again, data.posterior_predictive["y"])


def test_a_multinomial_simulates_its_classes():
    draws = fixed_draws(mt.MultinomialRegression(X, COUNTS))
    data, chances = draws.to_arviz(log_likelihood=True, predictive=True), draws.predict(X).numpy()
    np.testing.assert_allclose(np.exp(data.log_likelihood["y"]), chances[..., range(30), COUNTS])
    surprises = (data.posterior_predictive["y"].to_numpy() == 2) - chances[..., 2]
    assert abs(surprises.mean()) < 4 * surprises.std() / math.sqrt(surprises.size)


def test_a_users_model_gives_its_own_simulator():
    posterior = mt.Posterior(
        lambda w, X, y: -(X @ w - y).square(), lambda w: 0.0, (X, COUNTS), torch.zeros(2).double()
    )
    draws = fixed_draws(posterior)
    data = draws.to_arviz(log_likelihood=True, predictive=lambda w, X, y: X @ w)
    residuals = data.posterior_predictive["y"] - data.observed_data["y"]
    np.testing.assert_allclose(data.log_likelihood["y"], -(residuals**2))
    with pytest.raises(TypeError, match="pass predictive="):
        draws.to_arviz(predictive=True)
    with pytest.raises(TypeError, match="no posterior"):
        replace(draws, posterior=None).to_arviz(log_likelihood=True)
    with pytest.raises(ValueError, match="for each row"):
        fixed_draws(mt.Posterior.from_density(torch.sum, [0.0])).to_arviz(log_likelihood=True)
