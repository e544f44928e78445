"""Richardson–Romberg weights, and what happens where the expansion that they rest on fails."""

import math

import numpy as np
import pytest
import torch
from toys import Geometric

import mlmc_torch as mt
from calibration.sums import CALL, Series
from mlmc_torch.multilevel.methods.richardson import correction_weights, level_weights


def run(problem, seed=0, **options):
    return mt.estimate(problem, method="richardson", seed=seed, **options)


def test_the_weights_cancel_the_first_terms_of_the_bias():
    np.testing.assert_allclose(level_weights(1, 2), [1 / 3, -2, 8 / 3])
    np.testing.assert_allclose(correction_weights(1, 2), [[0, 0], [2, 0], [2 / 3, 8 / 3]])
    powers = 2.0 ** (-1.5 * np.outer(np.arange(5), np.arange(5)))
    np.testing.assert_allclose(powers @ level_weights(1.5, 4), np.eye(5)[0], atol=1e-12)
    assert correction_weights(0.25, 8).max() < 16


def test_an_euler_call_has_its_price(device):
    problem = mt.problems.gbm_option(integrator=mt.EulerMaruyama(), device=device)
    result = run(problem, atol=0.03)
    assert result.converged
    assert abs(result.value - CALL) < 4 * result.error


def test_few_levels_remove_a_bias_that_the_plain_sum_needs_many_for(device):
    problem = Series(lambda h: h - h**2, device=device)
    result, plain = run(problem, atol=0.002), mt.estimate(problem, atol=0.002, seed=0)
    levels = result.levels
    assert result.converged
    assert abs(result.value) < 4 * result.error
    assert len(levels) <= 6 < 10 <= len(plain.levels)
    assert result.cost < plain.cost / 2
    assert float(result.value) == pytest.approx((levels["weight"] * levels["mean"]).sum())
    noise = (levels["weight"] ** 2 * levels["variance"] / levels["samples"]).sum() ** 0.5
    assert float(result.std_error) == pytest.approx(noise, rel=0.02)


@pytest.mark.parametrize(
    ("bias", "order"),
    [
        (lambda h: 0.3 * h**0.5, 1),
        (lambda h: h, 2),
        (lambda h: h * math.cos(math.pi * math.log2(h)), 1),
    ],
    ids=["half", "first", "alternating"],
)
def test_corrections_without_the_expansion_keep_the_plain_sum_and_say_so(bias, order):
    result = run(Series(bias, order), atol=0.002)
    assert result.converged
    assert abs(result.value) < 4 * result.error
    assert "weight" not in result.levels
    assert f"expansion in powers of the declared weak order {order}" in result.notes[0]


def test_the_bias_covers_a_slow_term_under_a_fast_one():
    problem = Series(lambda h: h + 0.1 * h**0.5)
    problem.max_level = 3
    with pytest.warns(mt.ConvergenceWarning, match="finest level there is"):
        result = run(problem, atol=0.002)
    left = 0.1 * level_weights(1, 3) @ 2 ** (-np.arange(4) / 2)
    assert "weight" in result.levels
    assert result.bias > 0.9 * left


def test_a_declared_bias_is_weighted_too():
    problem = Series(lambda h: h)
    problem.extra_bias = lambda level, sd: 0 * sd + 1e-4
    result = run(problem, atol=0.005)
    assert result.bias > 1e-4 * np.abs(level_weights(1, len(result.levels) - 1)).sum()


def test_a_loose_tolerance_needs_no_weights():
    result = run(Series(lambda h: h / 100), atol=0.05)
    assert "bias was already small" in result.notes[0]


def test_a_problem_needs_a_weak_order():
    with pytest.raises(ValueError, match="Set weak_order"):
        run(Geometric(), atol=0.1)


def test_a_posterior_serves_too():
    counts = torch.tensor([1.0, 0, 0])
    rate = mt.Posterior(
        lambda r, y: y * r.log() - r, lambda r: -r, counts, torch.ones(()), mt.constraints.positive
    )
    result = run(mt.PosteriorExpectation(rate), atol=0.02)
    assert result.converged
    assert abs(result.value - 0.5) < 4 * result.error
