import math
import time
from dataclasses import replace

import numpy as np
import pytest
import torch
from marks import slow
from scipy import stats
from toys import Geometric

import mlmc_torch as mt


def rms_limit(runs):
    """What the root mean square of unit normals stays under, with probability 0.999."""
    return math.sqrt(stats.chi2.ppf(0.999, runs) / runs)


@pytest.mark.parametrize(
    ("alpha", "beta"), [(1, 2), slow(1, 1), (2, 4), slow(0.5, 1), slow(0.3, 2)]
)
def test_error_bar_is_true(alpha, beta, device):
    problem = Geometric(alpha, beta, bias=0.2, device=device)
    results = [mt.estimate(problem, atol=0.02, seed=seed) for seed in range(40)]
    misses = np.array([float(result.value) - 1 for result in results])
    errors = np.array([float(result.error) for result in results])
    assert all(result.converged for result in results)
    assert errors.max() <= 0.02
    assert 0.3 < np.sqrt(np.mean((misses / errors) ** 2)) < rms_limit(40)
    covered = sum(bool(low <= 1 <= high) for low, high in (r.interval(0.95) for r in results))
    assert covered >= stats.binom.ppf(0.001, 40, 0.95)


@pytest.mark.parametrize("seeds", [20, slow(100)])
def test_confidence_bounds_the_absolute_error(seeds):
    runs = [mt.estimate(Geometric(), atol=0.05, confidence=0.99, seed=s) for s in range(seeds)]
    missed = sum(abs(float(result.value) - 1) > 0.05 for result in runs)
    assert missed <= stats.binom.ppf(0.999, seeds, 0.01)
    assert all(result.bias + 2.575 * result.std_error <= 0.05 for result in runs)


def test_samples_follow_the_optimal_allocation():
    levels = mt.estimate(Geometric(), atol=2e-3, seed=0).levels.iloc[:4]
    shares = levels["samples"] / np.sqrt(levels["variance"] / levels["cost"])
    assert shares.max() / shares.min() < 1.3


@pytest.mark.parametrize(
    ("tolerance", "bound"),
    [({}, 0.1), ({"rtol": 0.02}, 0.2), ({"sd_tol": 0.05}, 0.5), ({"atol": 0.3, "rtol": 1e-4}, 0.3)],
)
def test_each_tolerance_sets_the_bound(tolerance, bound):
    result = mt.estimate(Geometric(quantity=lambda x: 10 * x), seed=1, **tolerance)
    assert 0.4 * bound < result.error < 1.05 * bound
    assert abs(result.value - 10) < 4 * result.error
    assert abs(result.sd - 10) < 4 * result.sd_error + 0.05


def test_dict_quantities_keep_their_form(device):
    def quantity(x):
        return {"x": x, "powers": torch.stack([x, x * x], 1)[:, None], "positive": x > 0}

    result = mt.estimate(Geometric(quantity=quantity, device=device), sd_tol=0.02, seed=0)
    truth = {"x": 1.0, "powers": [[1.0, 2.0]], "positive": stats.norm.cdf(1)}
    for name, expected in truth.items():
        expected = torch.tensor(expected, device=device)
        assert result.value[name].shape == result.interval()[0][name].shape == expected.shape
        assert ((result.value[name] - expected).abs() < 4 * result.error[name]).all()
    assert "powers[0, 1]" in repr(result)


def test_noise_in_many_components_adds_no_levels():
    class Wide(mt.Problem):
        def sample_level(self, level, n, generator):
            values = torch.randn(n, 200, generator=generator) * 2 ** (-level / 2)
            return mt.LevelSample(values, 0 * values if level else None, 2.0**level)

    result = mt.estimate(Wide(), atol=0.2, seed=0)
    assert result.converged
    assert len(result.levels) <= 4


def test_a_slow_component_is_not_hidden_by_a_fast_one():
    class Two(mt.Problem):
        def sample_level(self, level, n, generator):
            z = torch.randn(n, 2, generator=generator, dtype=torch.float64)
            fine, coarse = (
                z + torch.tensor([8 * 4.0**-i, 0.1 * 2 ** (-i / 3)]) for i in (level, level - 1)
            )
            return mt.LevelSample(fine, coarse, 1.0 + level)

    result = mt.estimate(Two(), atol=0.02, seed=0)
    assert (result.value.abs() < result.bias * 1.01 + 3.5 * result.std_error).all()
    assert result.bias[1] >= 0.099 * 2 ** (-result.levels.index[-1] / 3)


def test_zero_corrections_converge():
    result = mt.estimate(Geometric(bias=0, noise=0), atol=0.01, seed=0)
    assert result.converged
    assert result.bias == 0


@pytest.mark.parametrize("constant", [0.0, 1.0, 0.1, 1e6])
@pytest.mark.parametrize("tolerance", [{}, {"atol": 1e-3}])
def test_constants_converge(constant, tolerance):
    result = mt.estimate(Geometric(quantity=lambda x: 0 * x + constant), seed=0, **tolerance)
    assert result.converged
    assert result.value == constant


def test_large_offset_keeps_its_variance():
    result = mt.estimate(Geometric(quantity=lambda x: 1e6 + 0.01 * x), seed=0)
    assert abs(result.sd - 0.01) < 4 * result.sd_error < 1e-3
    assert abs(result.value - 1e6 - 0.01) < 4 * result.error


def test_unseen_event_claims_no_zero_error():
    result = mt.estimate(Geometric(bias=0, noise=0, quantity=lambda x: x > 7), atol=1e-3, seed=0)
    assert result.value == 0
    assert result.error > stats.norm.sf(6)
    assert "never varied" in result.notes[0]


def test_rare_event_is_found_under_rtol():
    result = mt.estimate(Geometric(bias=0, noise=0, quantity=lambda x: x > 4.7), rtol=0.2, seed=0)
    assert result.converged
    assert abs(result.value - stats.norm.sf(3.7)) < 4 * result.error < stats.norm.sf(3.7)


class Inconsistent(Geometric):
    def sample_level(self, level, n, generator):
        sample = super().sample_level(level, n, generator)
        return replace(sample, coarse=sample.coarse + 0.5) if level == 1 else sample


class Shallow(Geometric):
    max_level = 2


class Drifting(Geometric):
    def value(self, level, z, w):
        return z + 0.1 * level


@pytest.mark.parametrize(
    ("problem", "tolerance", "cause"),
    [
        (Inconsistent(), {"atol": 0.01}, "telescoping"),
        (Shallow(), {"atol": 0.01}, "finest level"),
        (Drifting(), {"atol": 0.01}, "not shrunk"),
        (Geometric(bias=0, noise=0, quantity=lambda x: x - 1), {"rtol": 0.01}, "from zero"),
        (Geometric(bias=0, noise=0, quantity=lambda x: x > 9), {"rtol": 0.1}, "never varied"),
        (Geometric(bias=0, noise=0, quantity=lambda x: 1 / x**2), {"atol": 0.1}, "kurtosis"),
        (Geometric(quantity=lambda x: (1e6 + x).float()), {"atol": 1e-3}, "float64"),
    ],
)
def test_unreachable_tolerances_say_why(problem, tolerance, cause):
    with pytest.warns(mt.ConvergenceWarning, match=cause):
        result = mt.estimate(problem, seed=0, **tolerance)
    assert not result.converged
    assert cause in repr(result)


def test_max_seconds_returns_what_there_is():
    with pytest.warns(mt.ConvergenceWarning, match="max_seconds"):
        result = mt.estimate(Geometric(), atol=1e-5, max_seconds=0.2, seed=0)
    assert not result.converged
    assert abs(result.value - 1) < 5 * result.error


def test_no_time_for_corrections_leaves_the_bias_unbounded():
    class Slow(Geometric):
        def sample_level(self, level, n, generator):
            time.sleep(0.02)
            return super().sample_level(level, n, generator)

    with pytest.warns(mt.ConvergenceWarning, match="max_seconds"):
        assert mt.estimate(Slow(), max_seconds=0.01, seed=0).error == math.inf


def test_divergence_names_the_level():
    with pytest.raises(mt.DivergenceError, match=r"level 0, \d+ of 512 samples"):
        mt.estimate(Geometric(quantity=torch.log), seed=0)


def test_seeds():
    state = torch.get_rng_state()
    first, again, other = (mt.estimate(Geometric(), atol=0.05, seed=s) for s in (5, 5, 5 + 2**32))
    assert first.value == again.value != other.value
    assert torch.equal(state, torch.get_rng_state())
    unseeded = []
    for _ in range(2):
        torch.manual_seed(3)
        unseeded.append(mt.estimate(Geometric(), atol=0.05))
    repeated = mt.estimate(Geometric(), atol=0.05, seed=unseeded[0].seed)
    assert unseeded[0].value == unseeded[1].value == repeated.value


def test_chunks_bound_the_memory():
    sizes = []

    class Watched(Geometric):
        def sample_level(self, level, n, generator):
            sizes.append(n)
            return super().sample_level(level, n, generator)

    result = mt.estimate(Watched(), atol=2e-3, seed=0)
    assert max(sizes) <= Watched().chunk_size(0) < result.levels["samples"][0] / 20


def test_single_level_meets_the_tolerance_at_a_higher_cost():
    single, multi = (
        mt.estimate(Geometric(), atol=0.01, method=m, seed=0) for m in ("single", "multilevel")
    )
    assert single.converged
    assert len(single.levels) == 1
    assert abs(single.value - 1) < 4 * single.error <= 0.04
    assert single.cost > 3 * multi.cost


def test_noisy_coarse_levels_are_skipped():
    problem = Geometric(beta=6, noise=100)
    problem.may_skip_levels = True
    result = mt.estimate(problem, atol=0.02, seed=0)
    assert result.levels.index[0] >= 2
    assert "started from level" in result.notes[0]
    assert abs(result.value - 1) < 4 * result.error


def test_extrapolation_removes_the_leading_bias():
    problem = Geometric(bias=2, noise=0.05)
    problem.weak_order, problem.extrapolated_order = 1, 2
    result = mt.estimate(problem, atol=0.005, seed=0)
    assert result.levels.index[-1] <= 4
    assert abs(result.value - 1) < 4 * result.error


def test_progress_bar(capsys):
    mt.estimate(Geometric(), atol=0.05, seed=0)
    assert capsys.readouterr().err == ""
    mt.estimate(Geometric(), atol=0.05, seed=0, progress=True)
    assert "tuning |" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "error"),
    [
        ({"atol": 0}, ValueError),
        ({"rtol": -1}, ValueError),
        ({"sd_tol": math.nan}, ValueError),
        ({"atol": "0.1"}, TypeError),
        ({"confidence": 95}, ValueError),
        ({"max_seconds": 0}, ValueError),
        ({"method": "mlcm"}, ValueError),
        ({"seed": 1.5}, TypeError),
        ({"progress": "yes"}, TypeError),
    ],
)
def test_bad_arguments_are_named(arguments, error):
    with pytest.raises(error, match=next(iter(arguments))):
        mt.estimate(Geometric(), **arguments)


@pytest.mark.parametrize(
    ("quantity", "message"),
    [
        (torch.mean, "one row for each"),
        (torch.Tensor.tolist, "real tensor"),
        (lambda x: {}, "empty"),
    ],
)
def test_bad_quantities_are_refused(quantity, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mt.estimate(Geometric(quantity=quantity))


def test_check_levels_fits_the_rates():
    report = mt.check_levels(Geometric(alpha=1, beta=3), levels=4, samples=4000, seed=0)
    assert list(report.levels.index) == [0, 1, 2, 3, 4]
    assert (report.levels["samples"] == 4000).all()
    assert (report.alpha, report.beta, report.gamma) == pytest.approx((1, 3, 1), abs=0.06)
    assert not report.warnings
    assert sum(bool(axis.lines) for axis in report.plot().axes) == 5


def test_check_levels_reports_broken_telescoping():
    assert "telescoping" in repr(mt.check_levels(Inconsistent(), levels=2, samples=2000, seed=0))


def test_an_sd_in_doubt_calls_for_samples_and_not_for_levels():
    class Skewed(Geometric):
        """Its first samples leave the sd of a lognormal to a few outliers."""

        warmup_samples = 16

        def extra_bias(self, level, sd):
            return sd / 300

    for seed in range(40):
        problem = Skewed(bias=0, quantity=lambda x: (1.3 * (x - 1)).exp())
        result = mt.estimate(problem, sd_tol=0.03, seed=seed)
        assert result.converged
        assert abs(result.value - math.exp(1.3**2 / 2)) < 4 * result.error
