import math

import numpy as np
import pytest
import torch
from marks import slow
from quasi_toy import Smooth
from scipy import stats
from toys import Geometric

import mlmc_torch as mt
from calibration.posteriors import conjugate_regression
from mlmc_torch.bayes.samplers.langevin.levels import PosteriorLevels

pytestmark = pytest.mark.filterwarnings("error::mlmc_torch.ConvergenceWarning")


class Integral(mt.Problem):
    """The mean of a function of one uniform, which level 0 already has without bias."""

    def __init__(self, function):
        self.function = function

    def sample_level(self, level, n, generator):
        value = self.function(mt.quasi_uniform(n, 1, generator, dtype=torch.float64)[:, 0])
        return mt.LevelSample(value, value if level else None, cost=2.0**level)


def assert_true(result, truth, atol):
    assert result.converged
    assert (result.error <= atol).all()
    assert ((result.value.cpu() - truth).abs() <= 4 * result.error.cpu()).all()


@pytest.mark.parametrize(
    ("function", "truth"),
    [
        slow(torch.special.ndtri, 0.0),
        slow(torch.exp, math.e - 1),
        # So near the edge of a cell that all scrambles often agree on the wrong count.
        (lambda u: u + (u > 0.5 + 2**-14), 1 - 2**-14),
    ],
)
def test_error_bars_hold_over_seeds(function, truth):
    results = [mt.estimate(Integral(function), atol=5e-4, method="qmc", seed=s) for s in range(50)]
    misses = np.array([float(result.value) - truth for result in results])
    held = sum(low <= truth <= high for low, high in (result.interval() for result in results))
    assert held >= stats.binom.ppf(0.001, 50, 0.95)
    assert np.sqrt(np.mean(misses**2)) < 5e-4


def test_a_problem_of_ones_own_gets_cheaper_and_keeps_its_sd_and_rates():
    plain, quasi = (
        mt.estimate(Smooth(), atol=2e-3, method=m, seed=0) for m in ("multilevel", "qmc")
    )
    assert_true(quasi, Smooth.mean, 2e-3)
    assert quasi.cost < plain.cost / 10
    assert abs(quasi.sd - Smooth.sd) < 4 * quasi.sd_error
    assert quasi.beta == pytest.approx(2, abs=0.4)
    assert quasi.levels["gain"].iloc[0] > 30
    assert all(math.log2(samples).is_integer() for samples in quasi.levels["samples"])


@pytest.mark.parametrize(
    ("name", "options", "atol"),
    [
        ("gbm_option", {"kind": "asian"}, 0.01),
        ("gbm_option", {"kind": "digital"}, 0.05),
        ("harmonic_oscillator", {}, 1e-3),
        ("ornstein_uhlenbeck", {}, 0.02),
    ],
)
def test_equations_meet_their_closed_forms(device, name, options, atol):
    problem = getattr(mt.problems, name)(**options, device=device)
    result = mt.estimate(problem, atol=atol, method="qmc", seed=0)
    assert_true(result, problem.true_value.cpu(), atol)
    assert result.levels["gain"].max() > 3


def test_random_starts_take_the_first_coordinates():
    def x0(n, generator):
        return mt.quasi_normal(n, 2, generator)

    problem = mt.FiniteHorizon(mt.SDE(lambda t, x: -x, 0.1), x0, 1.0, torch.square, step_size=0.25)
    result = mt.estimate(problem, atol=3e-3, method="qmc", seed=0)
    assert_true(result, math.exp(-2) + 0.005 * (1 - math.exp(-2)), 3e-3)
    assert result.levels["gain"].iloc[0] > 10


@pytest.mark.parametrize("method", ["multilevel", "qmc"])
def test_a_posteriors_gaussian_level_takes_points(method):
    posterior, mean, covariance = conjugate_regression(200)
    result = mt.estimate(mt.PosteriorExpectation(posterior), sd_tol=2e-3, method=method, seed=0)
    sd = torch.tensor(np.diag(covariance) ** 0.5)
    assert_true(result, torch.tensor(mean), 2e-3 * 1.01 * sd)
    assert ((result.sd - sd).abs() < 4 * result.sd_error).all()
    # Independent draws would be half a million.
    assert result.levels["samples"].iloc[0] <= 2**16


def test_a_checkpoint_of_independent_draws_goes_on_with_them(tmp_path, monkeypatch):
    problem = mt.PosteriorExpectation(conjugate_regression(200)[0])
    options = {"sd_tol": 0.05, "seed": 0, "checkpoint": tmp_path / "run"}
    with monkeypatch.context() as patch:
        patch.setattr(PosteriorLevels, "quasi_levels", property(lambda _: 0, lambda *_: None))
        first = mt.estimate(problem, **options)
    assert "gain" not in first.levels
    assert torch.equal(mt.estimate(problem, **options).value, first.value)


def test_chunks_that_run_out_of_memory_keep_their_points():
    def short_of_memory(number, n):
        if n > 700:
            raise torch.cuda.OutOfMemoryError

    whole, odd, halved = (
        mt.estimate(problem, atol=1e-3, method="qmc", seed=0)
        for problem in (Smooth(), Smooth(chunk=1000), Smooth(on_chunk=short_of_memory))
    )
    assert halved.counts["halved_chunks"]
    for result in (odd, halved):
        torch.testing.assert_close((result.value, result.error), (whole.value, whole.error))


def test_a_constant_has_no_error():
    result = mt.estimate(Integral(lambda u: 0 * u + 0.3), method="qmc", seed=0)
    assert (float(result.value), float(result.error)) == (0.3, 0)


@pytest.mark.parametrize(
    "problem",
    [
        Geometric,
        lambda: mt.problems.harmonic_oscillator(increments="three-point", step_size=0.5),
        lambda: mt.problems.linear(1, 0.5, integrator=mt.MSEAdaptiveEuler()),
        mt.problems.logistic_regression,
    ],
)
def test_a_problem_that_takes_no_points_is_refused(problem):
    with pytest.raises(ValueError, match=r"does not support.*quasi_normal"):
        mt.estimate(problem(), method="qmc", seed=0)


def test_more_brownian_motions_than_the_tables_hold_are_refused():
    sde = mt.SDE(lambda t, x: -x, 1.0)
    problem = mt.FiniteHorizon(sde, torch.zeros(21_202), 0.01, lambda x: x.mean(1), step_size=1e-4)
    with pytest.raises(ValueError, match=r"21,202 dimensions.*21,201"):
        mt.estimate(problem, method="qmc", seed=0)
