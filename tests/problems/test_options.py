"""The options of the gallery against published values and independent integrals."""

import math

import numpy as np
import pytest
import torch
from marks import slow, slow_but
from scipy import integrate, stats

import mlmc_torch as mt
from mlmc_torch.problems import basket_option, gbm_option, heston_option

SINGLE = {"dtype": torch.float32}
PUBLISHED = {
    "european": 10.4505835722,
    "asian": 5.7630881,
    "lookback": 17.2168022374,
    "digital": 53.2324815454,
    "barrier": 9.9492703086,
}


def assert_meets(problem, truth, atol):
    result = mt.estimate(problem, atol=atol, seed=0)
    assert result.converged
    assert abs(result.value - truth) < 3 * atol


def fitted_beta(problem, first, last, samples):
    variances = mt.check_levels(problem, last, samples, seed=0).levels["variance"].to_numpy()
    return -np.polyfit(range(first, last + 1), np.log2(variances[first:]), 1)[0]


@pytest.mark.parametrize("kind", slow_but(PUBLISHED, "european", "asian", "digital"))
def test_published_values(kind, device):
    problem = gbm_option(kind, device=device)
    assert float(problem.true_value) == pytest.approx(PUBLISHED[kind], abs=1e-9)
    assert_meets(problem, PUBLISHED[kind], 0.015)


@pytest.mark.parametrize("atol", [0.1, slow(0.03)])
def test_heston(atol, device):
    problem = heston_option(device=device, **SINGLE)
    assert float(problem.true_value) == pytest.approx(10.4596717, abs=1e-7)
    assert_meets(problem, 10.4596717, atol)
    assert 1.5 - 0.3 < fitted_beta(problem, 3, 5, 8000) < 2 + 0.3


# The fit spans all levels from the first that follows the rates.
# With kurtosis k, n samples give a variance to sqrt(k / n); each fit is good to under 0.1.
@pytest.mark.parametrize(
    ("kind", "options", "beta", "samples"),
    [
        ("european", {}, 2, 4000),
        slow("asian", {}, 2, 4000),
        slow("lookback", {}, 2, 4000),
        slow("barrier", {}, 1.5, 40000),
        ("digital", {}, 1.5, 10000),
        ("digital", {"smoothing": mt.Splitting()}, 1.5, 10000),
        ("digital", {"smoothing": mt.ChangeOfMeasure()}, 1.5, 10000),
        slow("digital", {"smoothing": None}, 1, 40000),
    ],
)
def test_variance_rates(kind, options, beta, samples):
    problem = gbm_option(kind, **options, **SINGLE)
    assert fitted_beta(problem, 2, 8, samples) == pytest.approx(beta, abs=0.3)


@pytest.mark.parametrize("kind", ["european", "lookback", "digital", "barrier"])
@pytest.mark.parametrize("terms", [slow((50, 40, 0.0, 0.35, 2.0)), (100, 110, -0.02, 0.25, 0.5)])
def test_other_terms_meet_their_closed_forms(kind, terms):
    problem = gbm_option(kind, *terms, **SINGLE)
    assert_meets(problem, problem.true_value, 0.04)


def test_an_asian_call_that_is_sure_to_pay():
    problem = gbm_option("asian", 100, 1, 0.1, 0.2, 2.0)
    assert problem.true_value is None
    mean = integrate.quad(lambda t: 100 * math.exp(0.1 * t), 0, 2)[0] / 2
    assert_meets(problem, math.exp(-0.2) * (mean - 1), 0.03)


def test_heston_with_a_steady_variance_is_black_scholes():
    problem = heston_option(strike=90, variance_volatility=1e-3, correlation=0.0)
    assert abs(problem.true_value - gbm_option(strike=90).true_value) < 1e-5


@pytest.mark.parametrize(("kind", "beta"), [("european", 2), slow("digital", 1.5)])
def test_basket_against_exact_lognormal_prices(kind, beta):
    sigma = np.array([0.2, 0.25, 0.3, 0.35, 0.4])
    covariance = np.outer(sigma, sigma) * (0.25 + 0.75 * np.eye(5))
    logs = stats.qmc.MultivariateNormalQMC(0.05 - sigma**2 / 2, covariance, seed=0).random(2**19)
    excess = 100 * np.exp(logs).mean(1) - 100
    payoff = excess.clip(0) if kind == "european" else 100 * (excess > 0)
    problem = basket_option(kind, **SINGLE)
    assert_meets(problem, math.exp(-0.05) * payoff.mean(), 0.05)
    assert fitted_beta(problem, 4, 6, 4000) == pytest.approx(beta, abs=0.3)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: gbm_option("american"), "kind must be one of"),
        (lambda: gbm_option(volatility=-0.2), "volatility must be positive"),
        (lambda: gbm_option(rate=math.nan), "rate must be finite"),
        (lambda: gbm_option("barrier", barrier=100), "below the spot"),
        (lambda: gbm_option("asian", barrier=90), "is only for kind='barrier'"),
        (lambda: basket_option(correlation=-0.3), "between -0.25 and 1"),
        (lambda: basket_option(volatilities=0.2), "a number for each asset"),
        (lambda: heston_option(correlation=2), "between -1 and 1"),
    ],
)
def test_bad_terms(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
