"""Nested simulation against closed forms."""

import math

import pytest
import torch

import mlmc_torch as mt
from calibration.sums import gaussian_nest, normals


@pytest.mark.parametrize(("function", "truth"), [(torch.relu, 0.398942), (torch.exp, 1.648721)])
def test_the_gaussian_values(function, truth, device):
    result = mt.estimate(gaussian_nest(function, truth, device=device), rtol=0.015, seed=0)
    assert result.converged
    assert abs(result.value - truth) < 4 * result.error


@pytest.mark.parametrize(("function", "beta"), [(torch.sin, 2), (torch.relu, 1.5)])
def test_antithetic_halves_give_the_rates(function, beta):
    report = mt.check_levels(gaussian_nest(function, None), levels=6, samples=20_000, seed=0)
    # The noise of the fit is 0.04, and these levels are not quite asymptotic.
    assert abs(report.beta - beta) < 0.2
    assert report.gamma == pytest.approx(1)
    assert not report.warnings


def test_noisy_inner_samples_do_not_pass_for_a_small_bias():
    """With few inner samples the probability stays near 1/2, and its corrections near 0."""
    problem = gaussian_nest(lambda mean: mean > 1, None, noise=40)
    result = mt.estimate(problem, atol=0.15, seed=0)
    assert result.settings["inner_samples"] >= 512
    assert abs(result.value - 0.158655) < 2 * result.error < 0.3


def test_rare_inner_events_do_not_pass_for_a_constant():
    def inner(y, m, generator):
        chance = 0.004 * (y > 0)[:, None]
        rare = torch.rand(len(y), m, generator=generator) < chance
        return {"rare": rare, "constant": torch.ones_like(rare)}

    problem = mt.NestedExpectation(outer, inner, lambda means: means["rare"] > 0.001)
    result = mt.estimate(problem, atol=0.1, seed=0)
    assert abs(result.value - 0.5) < 4 * result.error < 0.4
    assert 64 <= result.settings["inner_samples"] <= 1024


def test_a_noisy_component_delays_the_verdict_and_not_the_first_level():
    def inner(y, m, generator):
        noise = normals(generator, len(y[0]), m)
        return {"sharp": y[0][:, None] + noise / 4, "noisy": y[1][:, None] + 5 * noise}

    problem = mt.NestedExpectation(
        lambda n, generator: tuple(normals(generator, 2, n)),
        inner,
        lambda means: torch.maximum(means["sharp"], means["noisy"]),
    )
    result = mt.estimate(problem, atol=0.05, seed=0)
    assert result.settings["inner_samples"] == 1
    assert result.levels["inner_samples"].max() >= 64
    assert abs(result.value - 1 / math.sqrt(math.pi)) < 4 * result.error


def test_a_quantile_of_the_conditional_expectation():
    result = mt.estimate_quantiles(gaussian_nest(lambda mean: mean, None), 0.9, atol=0.06, seed=0)
    assert abs(result.value - 1.281552) < 4 * result.error


def outer(n, generator):
    return normals(generator, n)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((outer, lambda y, m, g: y, abs), r"n = 192 and m = 2, got shape \(192,\)"),
        ((outer, lambda y, m, g: y.expand(m, -1), abs), r"shape \(n, m\).* got shape \(2, 192\)"),
        ((outer, lambda y, m, g: y.numpy(), abs), "what inner returns must be a real tensor"),
        ((lambda n, g: torch.ones(3), lambda y, m, g: y, abs), "outer.* must return one row"),
        ((outer, lambda y, m, g: y[:, None].expand(-1, m), torch.sum), "one row for each"),
        ((outer, lambda y, m, g: y[:, None].expand(-1, m), torch.log), "raise inner_samples"),
        ((outer, None, abs), "inner must be a function"),
    ],
)
def test_a_mistake_is_named(arguments, words):
    with pytest.raises((TypeError, ValueError, mt.DivergenceError), match=words):
        mt.estimate(mt.NestedExpectation(*arguments), atol=0.1, seed=0)
