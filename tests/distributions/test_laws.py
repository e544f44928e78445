"""Distribution functions, quantiles and densities against closed forms."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch.special import ndtr
from toys import Geometric

import mlmc_torch as mt
from calibration.extensions import gamma_posterior, lognormal_path

pytestmark = pytest.mark.filterwarnings("error::mlmc_torch.ConvergenceWarning")
NORMAL = stats.norm()


def normal_through(function, **options):
    """Return levels that tend quickly to ``function(Z)`` for a standard normal Z."""
    settings = {"alpha": 2, "beta": 4, "bias": 0.05, "noise": 0.03, **options}
    return Geometric(quantity=lambda x: function(x - 1), **settings)


def exponential(z):
    return -ndtr(-z).log()


def assert_meets(result, truth, bound):
    value, error = result.value.cpu().numpy(), result.error.cpu().numpy()
    assert result.converged
    assert (error <= 1.001 * bound).all()
    assert (np.abs(value - truth) <= 4 * error).all()


def test_quantiles_of_a_conjugate_posterior():
    (problem, law), probabilities = gamma_posterior(), [0.025, 0.5, 0.975]
    result = mt.estimate_quantiles(problem, probabilities, sd_tol=0.04, seed=0)
    # The normal law at the mode is off by 0.3 sd in the tails.
    assert_meets(result, law.ppf(probabilities), 0.04 * 1.1 * law.std())
    assert abs(result.sd[0] - law.std()) < 4 * result.sd_error[0]


def test_credible_intervals_of_a_regression(device):
    generator = torch.Generator().manual_seed(0)
    X, y = torch.randn(50, 3, generator=generator) * torch.tensor([0.01, 1, 100]), torch.ones(50)
    covariance = torch.linalg.inv(X.double().T @ X.double() + torch.eye(3))
    law = stats.norm(covariance @ X.double().T @ y.double(), covariance.diag().sqrt())
    posterior = mt.LinearRegression(X, y, noise_scale=1.0).to(device)
    result = mt.estimate_quantiles(
        mt.PosteriorExpectation(posterior), [0.05, 0.95], sd_tol=0.1, seed=0
    )
    assert result.value.device.type == device.type
    assert_meets(result, law.ppf([[0.05], [0.95]]), 0.1 * 1.1 * law.std())


def test_all_three_for_an_sde():
    (problem, law), points = lognormal_path(), [0.4, 0.8, 2.0]
    assert_meets(mt.estimate_cdf(problem, points, atol=0.005, seed=0), law.cdf(points), 0.005)
    assert_meets(mt.estimate_density(problem, points, atol=0.06, seed=0), law.pdf(points), 0.06)
    truth = law.ppf([0.1, 0.9])
    assert_meets(
        mt.estimate_quantiles(problem, [0.1, 0.9], rtol=0.02, seed=0), truth, 0.021 * truth
    )


def test_counts_of_a_reaction_network():
    network = mt.ReactionNetwork({"0 -> X": 3.0, "X -> 0": 1.0})
    problem = mt.ReactionExpectation(network, {}, 1.0, lambda x: x[:, 0])
    law, points = stats.poisson(3 * (1 - math.exp(-1))), [-1, 0, 2, 2.5, 40]
    assert_meets(mt.estimate_cdf(problem, points, atol=0.02, seed=0), law.cdf(points), 0.02)
    assert_meets(mt.estimate_quantiles(problem, [0.05, 0.55], seed=0), law.ppf([0.05, 0.55]), 0)
    with pytest.raises(ValueError, match="has no density"):
        mt.estimate_density(problem, 2, seed=0)


@pytest.mark.parametrize(
    ("function", "probabilities", "atol"),
    [
        pytest.param(lambda z: z, [0.001, 0.999], 0.2, id="far tails"),
        pytest.param(ndtr, [0.005, 0.5], 0.01, id="bounded"),
        pytest.param(lambda z: z.clamp(min=0), [0.01, 0.3, 0.52, 0.9], 0.05, id="an atom"),
        pytest.param(lambda z: (2 * z).round().long(), [0.03, 0.5, 0.7], 0.01, id="integers"),
        pytest.param(lambda z: z > 1, [0.8, 0.9], 0.01, id="booleans"),
        pytest.param(lambda z: (100 * z).round(), [0.1, 0.5], 4, id="a fine lattice"),
        pytest.param(lambda z: z + 2 * z.sign(), [0.47, 0.53], 0.1, id="beside a gap"),
        pytest.param(lambda z: (math.pi * (ndtr(z) - 0.5)).tan(), [0.1, 0.75], 0.2, id="no mean"),
        pytest.param(lambda z: 1e6 + 1e-2 * z, [0.2], 1e-3, id="far from zero"),
        pytest.param(lambda z: 0 * z + 3, [0.05, 0.5], 1e-9, id="constant"),
    ],
)
def test_quantiles_of_awkward_laws(function, probabilities, atol):
    truth = function(torch.tensor(NORMAL.ppf(probabilities))).double().numpy()
    result = mt.estimate_quantiles(normal_through(function), probabilities, atol=atol, seed=0)
    assert_meets(result, truth, atol)


@pytest.mark.parametrize("function", [torch.floor, lambda z: z + z.sign() / 2 - 0.5])
def test_a_quantile_at_a_jump_is_known_only_to_the_size_of_the_jump(function):
    with pytest.warns(mt.ConvergenceWarning, match="may be anywhere from -1"):
        result = mt.estimate_quantiles(normal_through(function), 0.5, atol=0.2, seed=0)
    assert not result.converged
    low, high = result.interval()
    assert low <= -1 <= high
    assert_meets(mt.estimate_quantiles(normal_through(function), 0.5, atol=1.1, seed=0), -1, 1.1)


@pytest.mark.parametrize(
    ("estimator", "at", "truth", "atol"),
    [
        (mt.estimate_cdf, 1.0, NORMAL.cdf(1), 0.02),
        (mt.estimate_quantiles, 0.9, NORMAL.ppf(0.9), 0.08),
        (mt.estimate_density, 0.0, NORMAL.pdf(0), 0.04),
    ],
)
def test_errors_are_calibrated_where_coarse_levels_are_biased(estimator, at, truth, atol):
    problem = normal_through(lambda z: z, bias=0.8, noise=0.6)
    results = [estimator(problem, at, atol=atol, seed=seed) for seed in range(25)]
    misses = np.array([float(result.value) - truth for result in results])
    assert np.sum((misses / atol) ** 2) < stats.chi2(25).isf(1e-3)
    # The noise that is reported is the noise that there is.
    noise = np.mean([float(result.std_error) ** 2 for result in results])
    assert misses.var() * 25 / noise < stats.chi2(24).isf(1e-3)


def test_a_quantile_in_a_valley_is_not_judged_by_a_mean_slope():
    def two_modes(z):
        return z + torch.tanh(30 * z)

    problem, truth = normal_through(two_modes), two_modes(torch.tensor(NORMAL.ppf(0.49)))
    results = [mt.estimate_quantiles(problem, 0.49, atol=0.4, seed=seed) for seed in range(6)]
    assert sum(((result.value - truth) / result.error) ** 2 for result in results) < 6 * 1.5**2


def test_levels_that_barely_move_the_output_need_few_samples():
    problem = normal_through(lambda z: z, bias=0.01, noise=0.01)
    smoothed = mt.estimate_quantiles(problem, 0.975, atol=0.02, seed=0)
    plain = mt.estimate_cdf(problem, 1.96, atol=0.02 * NORMAL.pdf(1.96), seed=0)
    assert_meets(smoothed, NORMAL.ppf(0.975), 0.02)
    assert smoothed.levels["samples"].iloc[-1] < plain.levels["samples"].iloc[-1] / 3


def test_a_rare_leap_on_a_smoothed_level_is_seen():
    class Leaping(mt.Problem):
        def sample_level(self, level, n, generator):
            z = torch.randn(n, generator=generator, dtype=torch.float64)
            leaps = 8 * (torch.rand(n, generator=generator) < 0.012)
            fine, coarse = (z + 0.01 / 2**k + (k >= 2) * leaps for k in (level, level - 1))
            return mt.LevelSample(fine, coarse if level else None, 2.0**level)

    result = mt.estimate_quantiles(Leaping(), 0.975, atol=0.04, seed=0)
    assert_meets(result, NORMAL.ppf(0.975 / 0.988), 0.04)


def test_a_bias_of_many_sds_is_not_taken_for_a_settled_indicator():
    problem = normal_through(lambda z: z, alpha=1, bias=200)
    result = mt.estimate_cdf(problem, [0.0, 1.0], atol=0.03, seed=0)
    assert_meets(result, NORMAL.cdf([0, 1]), 0.03)
    assert result.levels.index[0] > 7


def test_an_atom_that_moves_is_reported_unless_it_is_not_asked_about():
    sde = mt.SDE(lambda t, x: -x, lambda t, x: torch.tensor([1.0, 0.0]).to(x).expand_as(x))
    problem = mt.FiniteHorizon(sde, [0.0, 1.0], 1.0, lambda x: {"noisy": x[:, 0], "sure": x[:, 1]})
    # Euler's values rise to exp(−1) = 0.368, and pass this point only on a fine level.
    with pytest.warns(mt.ConvergenceWarning, match="distribution of sure still moves"):
        assert not mt.estimate_cdf(problem, 0.367, atol=0.05, seed=0).converged
    result = mt.estimate_cdf(problem, {"noisy": 0}, atol=0.05, seed=0)
    assert abs(result.value["noisy"] - 0.5) < 4 * result.error["noisy"]


@pytest.mark.parametrize(
    ("function", "law", "points", "atol"),
    [
        pytest.param(lambda z: z, NORMAL, [-9, -2, 0], 0.01, id="smooth"),
        pytest.param(torch.exp, stats.lognorm(1), [0.1, 0.4, 3], 0.04, id="skewed"),
        pytest.param(exponential, stats.expon, [-0.1, 0.1, 1], 0.08, id="beside an edge"),
        pytest.param(lambda z: z.clamp(min=0), NORMAL, [0.5, 1], 0.04, id="beside an atom"),
    ],
)
def test_densities(function, law, points, atol):
    result = mt.estimate_density(normal_through(function), points, atol=atol, seed=0)
    assert_meets(result, law.pdf(points), atol)


def test_the_tolerance_of_a_density_scales_with_the_output():
    law, problem = stats.norm(0, 1e3), normal_through(lambda z: 1e3 * z)
    assert_meets(mt.estimate_density(problem, 0, sd_tol=0.02, seed=0), law.pdf(0), 2.2e-5)
    assert_meets(
        mt.estimate_density(problem, 2e3, rtol=0.1, seed=0), law.pdf(2e3), law.pdf(2e3) / 8
    )


@pytest.mark.parametrize(
    ("function", "message"), [(exponential, "has a jump"), (torch.relu, "on or beside an atom")]
)
def test_no_density_is_claimed_where_there_is_none(function, message):
    with pytest.warns(mt.ConvergenceWarning, match=message):
        assert not mt.estimate_density(normal_through(function), 0, atol=0.07, seed=0).converged


@pytest.mark.parametrize(
    ("estimator", "at"), [(mt.estimate_quantiles, 0.5), (mt.estimate_density, 9)]
)
def test_rtol_of_zero_is_given_up(estimator, at):
    with pytest.warns(mt.ConvergenceWarning, match="cannot be told from zero"):
        assert not estimator(normal_through(lambda z: z), at, rtol=0.1, seed=0).converged


def test_the_maximum_of_a_path_follows_the_reflection_principle():
    sde = mt.SDE(lambda t, x: 0 * x, 1.0)
    running = {"top": mt.Maximum()}
    problem = mt.FiniteHorizon(sde, [0.0], 1.0, lambda x, top: top.flatten(), running=running)
    result = mt.estimate_quantiles(problem, [0.1, 0.8], atol=0.05, seed=0)
    assert_meets(result, stats.halfnorm.ppf([0.1, 0.8]), 0.05)


@pytest.mark.parametrize("option", [{"smoothing": mt.Splitting()}, {"increments": "three-point"}])
def test_options_that_average_samples_are_set_aside(option):
    problem = mt.FiniteHorizon(mt.SDE(lambda t, x: 0 * x, 1.0), [0.0], 1.0, **option)
    assert_meets(mt.estimate_cdf(problem, 1.0, atol=0.02, seed=0), NORMAL.cdf(1), 0.02)
