"""What `Draws` takes from ArviZ and hands to it. These hold under ArviZ 0.x and 1.x."""

import math

import numpy as np
import pytest
import torch
from scipy import signal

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
