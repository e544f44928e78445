"""Shapes, seeds, time limits, devices and refusals."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from long_runs.test_devices import OneDevice
from scipy import stats
from toys import Geometric

import mlmc_torch as mt
from mlmc_torch.distributions.density import kernels
from mlmc_torch.distributions.grid import Question
from mlmc_torch.distributions.output import inspect_output
from mlmc_torch.distributions.view import COLUMN, Softening, View
from mlmc_torch.runtime.streams import Streams

ESTIMATORS = [mt.estimate_cdf, mt.estimate_quantiles, mt.estimate_density]
SHIFTS = torch.arange(6.0).view(2, 3) / 4


def nested(**options):
    return Geometric(
        quantity=lambda x: {"a": x, "b": (x[:, None, None] + SHIFTS).float()}, **options
    )


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_shapes_seeds_and_files(estimator, tmp_path):
    state = torch.get_rng_state()
    result, again = (estimator(nested(), [0.7, 0.4], atol=0.2, seed=3) for _ in range(2))
    assert torch.equal(state, torch.get_rng_state())
    assert {name: leaf.shape for name, leaf in result.error.items()} == {"a": (2,), "b": (2, 2, 3)}
    result.save(tmp_path / "result")
    torch.testing.assert_close(
        mt.Result.load(tmp_path / "result").value, again.value, rtol=0, atol=0
    )
    assert (result.seed, len(result.summary())) == (3, 14)
    assert result.cost > (result.levels["samples"] * result.levels["cost"]).sum()
    assert estimator(Geometric(), 0.5, atol=0.2, seed=0).value.shape == ()


def test_each_component_may_have_its_own_points():
    points = {"b": torch.stack([SHIFTS + 1, SHIFTS + 2])}
    result = mt.estimate_cdf(nested(), points, atol=0.02, seed=0)
    miss = result.value["b"] - torch.tensor(stats.norm.cdf([0, 1]))[:, None, None]
    assert list(result.value) == ["b"]
    assert (miss.abs() < 4 * result.error["b"]).all()


def test_a_distribution_function_rises_from_zero_to_one():
    values = mt.estimate_cdf(Geometric(), np.linspace(7, -5, 300), atol=0.05, seed=0).value
    assert (values.diff() <= 0).all()
    assert values[[0, -1]].tolist() == [1, 0]


def test_a_point_meets_an_atom_in_the_type_of_the_output():
    problem = Geometric(quantity=lambda x: x.float().clamp(min=0.1))
    result = mt.estimate_cdf(problem, 0.1, atol=0.02, seed=0)
    assert abs(result.value - stats.norm.cdf(-0.9)) < 4 * result.error
    assert result.value.dtype == torch.float32


def test_antithetic_members_count_one_by_one():
    class Mirrored(Geometric):
        def sample_level(self, level, n, generator):
            sample = super().sample_level(level, n, generator)
            coarse = (sample.coarse, -sample.coarse) if level else None
            return replace(sample, fine=(sample.fine, -sample.fine), coarse=coarse)

    problem = Mirrored(bias=0, quantity=lambda x: x - 1)
    result = mt.estimate_quantiles(problem, 0.9, atol=0.05, seed=0)
    assert abs(result.value - stats.norm.ppf(0.9)) < 4 * result.error


def test_threads_leave_no_trace():
    class Wide(Geometric):
        thread_safe = True

        def chunk_size(self, level):
            return 256

    before, values = torch.get_num_threads(), []
    try:
        for threads in (1, 2):
            torch.set_num_threads(threads)
            values.append(mt.estimate_quantiles(Wide(), [0.2, 0.5], atol=0.08, seed=0).value)
    finally:
        torch.set_num_threads(before)
    assert torch.equal(*values)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_results_are_on_the_device_of_the_problem(estimator, device):
    problem = Geometric(bias=0.01, noise=0.01, device=device)
    result = estimator(problem, torch.tensor([0.5], device=device), sd_tol=0.1, seed=0)
    assert result.converged
    assert result.value.device.type == result.error.device.type == device.type


def test_confidence_bounds_the_interval():
    result = mt.estimate_quantiles(Geometric(), 0.3, atol=0.1, confidence=0.95, seed=0)
    low, high = result.interval(0.95)
    assert result.converged
    assert high - low <= 0.2


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_running_out_of_time_returns_what_there_is(estimator):
    with pytest.warns(mt.ConvergenceWarning, match=r"max_seconds=0\.2 passed") as caught:
        result = estimator(Geometric(), 0.5, atol=1e-6, seed=0, max_seconds=0.2)
    assert not result.converged
    assert result.value.isfinite()
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_lost_path_is_never_counted_as_large(estimator):
    problem = Geometric(quantity=lambda x: torch.where(x > 4.3, math.nan, x))
    with pytest.raises(mt.DivergenceError):
        estimator(problem, 0.5, atol=0.005, seed=0)


def test_a_divergence_is_answered_with_the_safer_problem():
    class Fragile(Geometric):
        def after_divergence(self):
            return Geometric()

    problem = Fragile(quantity=lambda x: torch.where(x > 4.3, math.nan, x - 1))
    result = mt.estimate_quantiles(problem, 0.5, atol=0.02, seed=0)
    assert abs(result.value - 1) < 4 * result.error


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_the_doubts_of_the_problem_carry_over(estimator):
    doubted, biased = Geometric(), Geometric()
    doubted.setup = mt.Setup(concerns=("a second mode",))
    biased.extra_bias = lambda level, sd: sd
    for problem, message in ((doubted, "a second mode"), (biased, "finer levels do not remove")):
        with pytest.warns(mt.ConvergenceWarning, match=message):
            assert not estimator(problem, 0.5, atol=0.05, seed=0).converged


def test_samples_that_keep_only_the_mean_are_refused():
    sde, weighted = mt.SDE(lambda t, x: -x, 1.0), Geometric()
    weighted.keeps_law = False
    barrier = mt.FiniteHorizon(sde, [0.0], 1.0, running={"alive": mt.Survival(upper=1.0)})
    for problem in (weighted, barrier, mt.ControlVariates(nested(), {"a": 1.0})):
        with pytest.raises(ValueError, match=r"not (its|the) distribution"):
            mt.estimate_cdf(problem, 0.5, seed=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mt.estimate_quantiles(Geometric(), [2.5, 97.5]), "between 0 and 1, got 2.5"),
        (lambda: mt.estimate_quantiles(Geometric(), 0), "strictly between"),
        (lambda: mt.estimate_cdf(Geometric(), [0, math.nan]), "be finite"),
        (lambda: mt.estimate_cdf(Geometric(), []), "at least one"),
        (lambda: mt.estimate_cdf(Geometric(), "high"), "must be a number"),
        (lambda: mt.estimate_cdf(Geometric(), {"a": 1}), "is one tensor"),
        (lambda: mt.estimate_cdf(nested(), {"c": 1}), r"has the names \['a', 'b'\]"),
        (lambda: mt.estimate_cdf(nested(), {"b": SHIFTS}), r"\(k, 2, 3\).*got shape \(2, 3\)"),
        (lambda: mt.estimate_density(Geometric(), 0, atol=-1), "atol must be positive"),
        (lambda: mt.estimate_density(None, 0), "must be a Problem"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_a_view_stays_on_its_device_and_never_reads_it():
    output = inspect_output(Geometric(), Question.parse("points", [0.0, 1.0]), Streams(0))
    output = replace(output, problem=Geometric(device="meta"), device=torch.device("meta"))
    ones = torch.ones(6, device="meta")
    view = View(
        output,
        np.zeros(6, dtype=int),
        lambda x: kernels(x[:, :2]),
        None,
        Softening(2, ones, ones, 1),
    )
    with OneDevice():
        plain, soft = (view.sample_level(level, 5, torch.Generator()) for level in (1, 2))
    for values in (plain.fine[0], plain.coarse[0], soft.fine, soft.coarse):
        assert values[COLUMN].is_meta
        assert values[COLUMN].shape == (5, 6)
