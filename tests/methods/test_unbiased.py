import math

import numpy as np
import pytest
import torch
from scipy import stats
from toys import Geometric

import mlmc_torch as mt
from calibration.posteriors import conjugate_regression, skewed_rate

pytestmark = pytest.mark.filterwarnings("error::mlmc_torch.ConvergenceWarning")


def unbiased(problem, seed=0, **options):
    return mt.estimate(problem, method="unbiased", seed=seed, **options)


class Drifting(Geometric):
    """Nearly without noise, so that the random levels make all of the error."""

    weak_order = 1

    def __init__(self):
        super().__init__(noise=0.0)

    def value(self, level, z, w):
        return super().value(level, 1e-4 * z, w)


@pytest.mark.slow
def test_the_random_levels_make_up_the_bias_that_the_certain_ones_leave():
    results = [unbiased(Drifting(), seed, atol=0.05) for seed in range(200)]
    misses = np.array([float(result.value) - 1 for result in results])
    certain = int(results[0].levels["probability"].eq(1).sum()) - 1
    assert abs(misses.mean()) < 3 * misses.std() / math.sqrt(200) < 0.5 * 2.0**-certain
    further = np.array([result.levels.index[-1] - certain for result in results])
    for levels in (1, 2):
        seen = int((further >= levels).sum())
        assert stats.binomtest(seen, 200, 2 ** (-1.5 * levels)).pvalue > 1e-3
    assert all(result.bias == 0 and result.error == result.std_error for result in results)


@pytest.mark.parametrize(("options", "coverage"), [({}, 0.68), ({"confidence": 0.9}, 0.9)])
@pytest.mark.slow
def test_the_tolerance_and_the_error_bar_hold_over_seeds(options, coverage):
    results = [unbiased(Geometric(), seed, atol=0.03, **options) for seed in range(50)]
    misses = np.array([abs(float(result.value) - 1) for result in results])
    errors = np.array([float(result.error) for result in results])
    assert (misses < 0.03).sum() >= stats.binom.ppf(0.001, 50, coverage)
    assert stats.chi2.ppf(0.001, 50) < 1.2 * ((misses / errors) ** 2).sum()
    assert (misses < 1.96 * errors).sum() >= stats.binom.ppf(0.001, 50, 0.95)


def test_the_table_adds_up_to_the_value():
    result = unbiased(Geometric(), atol=0.02)
    assert (result.levels["mean"] / result.levels["probability"]).sum() == pytest.approx(
        float(result.value)
    )
    assert abs(result.sd - 1) < 4 * result.sd_error
    assert (result.beta, result.gamma) == pytest.approx((2, 1), abs=0.3)


@pytest.mark.parametrize(
    ("name", "options", "atol"),
    [
        ("gbm_option", {}, 0.2),
        ("harmonic_oscillator", {"extrapolate": True}, 0.01),
        ("ornstein_uhlenbeck", {}, 0.05),
    ],
)
def test_equations_meet_their_closed_forms(device, name, options, atol):
    problem = getattr(mt.problems, name)(**options, device=device)
    result = unbiased(problem, atol=atol)
    assert result.bias == 0
    assert abs(result.value - problem.true_value) < 4 * result.error <= 4 * atol


def test_a_skewed_posterior_meets_its_closed_form():
    case = skewed_rate()
    result = unbiased(case.problem, sd_tol=0.05)
    assert result.bias == 0
    assert abs(result.value - case.mean) < 4 * result.error


def test_corrections_of_nothing_but_rounding_need_no_rate():
    posterior, mean, _ = conjugate_regression(200)
    result = unbiased(mt.PosteriorExpectation(posterior), sd_tol=0.03)
    assert ((result.value - torch.tensor(mean)).abs() < 4 * result.error).all()
    constant = unbiased(Geometric(quantity=lambda x: 0 * x + 0.3))
    assert (float(constant.value), float(constant.error)) == (0.3, 0)


@pytest.mark.parametrize(
    "problem",
    [
        lambda: Geometric(beta=1),
        lambda: Geometric(quantity=lambda x: x > 1),
        lambda: mt.problems.gbm_option(integrator=mt.EulerMaruyama(), dtype=torch.float32),
    ],
)
def test_variances_that_fall_no_faster_than_costs_grow_are_refused(problem):
    with pytest.raises(ValueError, match=r"beta = [01]\..*gamma = 1.00.*Milstein.*antithetic"):
        unbiased(problem(), atol=0.1)


class Spiky(mt.Problem):
    """The mean is 0. Corrections have β = 2.6 against γ = 1, and a kurtosis of 16,000."""

    warmup_samples = 2**18

    def sample_level(self, level, n, generator):
        base, noise = torch.randn(2, n, generator=generator, dtype=torch.float64)
        spike = torch.rand(n, generator=generator) < 1 / 16_000
        error = 0.01 * noise + 30 * spike * noise.sign()
        fine, coarse = (base + error * 2 ** (-1.3 * k) for k in (level, level - 1))
        return mt.LevelSample(fine, coarse if level else None, 2**level)


def test_rare_large_corrections_are_no_reason_to_refuse_a_wide_lead():
    result = unbiased(Spiky(), atol=0.02)
    assert result.converged
    assert abs(result.value) < 4 * result.error


def test_a_bias_that_no_level_removes_is_reported():
    problem = Geometric()
    problem.max_level = 4
    with pytest.warns(mt.ConvergenceWarning, match="no estimate of it is unbiased"):
        result = unbiased(problem, atol=0.04)
    assert result.bias == pytest.approx(0.5 / 16, rel=0.5)


def test_a_rare_level_that_breaks_the_rates_is_reported():
    class Cliff(Drifting):
        def value(self, level, z, w):
            return super().value(level, z, w) + (level > 7)

    with pytest.warns(mt.ConvergenceWarning, match="rarely drawn"):
        results = [unbiased(Cliff(), seed, atol=0.025) for seed in range(12)]
    for result in results:
        assert result.converged == (result.levels.index[-1] <= 7)
        assert result.converged or result.error > 1
