import math
from functools import partial

import numpy as np
import pytest
import torch
from scipy import stats

import mlmc_torch as mt
from mlmc_torch.sde.noise import INCREMENTS

OU = mt.SDE(lambda t, x: -x, math.sqrt(2))
CUBIC = mt.SDE(lambda t, x: -(x**3) - x, math.sqrt(2))
SPLIT = {"friction": 1, "sigma": 0.4, "integrator": mt.SymplecticEulerOU()}


def first(x):
    return x[:, 0]


def square(x):
    return x[:, 0] ** 2


@pytest.fixture
def at(device):
    return lambda *x0: torch.tensor(x0, dtype=torch.float32, device=device)


def check(problem, truth, atol, **options):
    result = mt.estimate(problem, atol=atol, seed=0, **options)
    assert result.converged
    assert ((result.value - truth).abs() < 3.5 * atol).all()
    return result


@pytest.mark.slow
@pytest.mark.parametrize(
    ("entry", "atol"),
    [
        (partial(mt.problems.harmonic_oscillator, 9, 3), 5e-3),
        (
            partial(mt.problems.double_well, integrator=mt.SymplecticEulerOU(), extrapolate=True),
            0.1,
        ),
        (partial(mt.problems.linear, -1, 0.5, integrator=mt.EulerMaruyama()), 5e-3),
    ],
)
def test_error_bar_is_true(entry, atol, device):
    problem = entry(device=device)
    results = [mt.estimate(problem, atol=atol, seed=seed) for seed in range(30)]
    misses = np.array([(result.value - problem.true_value).tolist() for result in results])
    limit = math.sqrt(stats.chi2.ppf(0.999, 30) / 30)
    assert all(result.converged for result in results)
    assert 0.3 < np.sqrt((misses**2).mean(0)).max() / atol < limit


def test_random_start_time_dependence_and_dict_quantity(device):
    def start(n, generator):
        return torch.randn(n, 2, generator=generator, device=device)

    sde = mt.SDE(lambda t, x: t.expand_as(x), lambda t, x: t)
    problem = mt.FiniteHorizon(sde, start, 2, lambda x: {"mean": x, "above": x[:, 0] > 2})
    result = mt.estimate(problem, atol=0.02, seed=0)
    assert ((result.value["mean"] - 2).abs() < 0.07).all()
    assert abs(result.value["above"] - 0.5) < 0.07
    assert result.sd["mean"].cpu() == pytest.approx([math.sqrt(1 + 8 / 3)] * 2, rel=0.1)


def test_inputs_with_gradients_give_results_without(device, at):
    rate = torch.tensor(1.0, device=device, requires_grad=True)
    sde = mt.SDE(lambda t, x: -rate * x, lambda t, x: rate * x / 2)
    with torch.inference_mode():
        problem = mt.FiniteHorizon(sde, at(1), 1, first, mt.Milstein())
        assert not check(problem, 1 / math.e, 0.01).value.requires_grad


@pytest.mark.parametrize("extrapolate", [False, True])
def test_single_level_meets_the_tolerance(extrapolate, at):
    problem = mt.FiniteHorizon(OU, at(20), 1, first, extrapolate=extrapolate)
    result = check(problem, 20 / math.e, 0.02, method="single")
    assert len(result.levels) == 1 + extrapolate


def test_extrapolation_needs_fewer_levels(at):
    plain, extrapolated = (
        check(mt.FiniteHorizon(OU, at(50), 1, first, extrapolate=flag), 50 / math.e, 0.01)
        for flag in (False, True)
    )
    assert extrapolated.levels.index[-1] <= plain.levels.index[-1] - 3


def test_unstable_levels_are_left_out_with_a_note(at):
    result = check(mt.FiniteHorizon(CUBIC, at(0), 8, square, step_size=1), 0.467919916974, 0.02)
    assert result.settings["step_size"] <= 0.125
    assert "unstable at step size 1" in result.notes[0]
    assert "ImplicitEuler" in result.notes[0]


def test_a_rare_divergence_restarts_a_run_whose_step_was_free(at):
    gbm = mt.SDE(lambda t, x: 0 * x, lambda t, x: 0.35 * x)
    result = check(mt.FiniteHorizon(gbm, at(1), 1, torch.log), -(0.35**2) / 2, 3e-3)
    assert "began again" in result.notes[0]
    with pytest.raises(mt.DivergenceError, match=r"level 0 \(step size 1.*logarithm"):
        mt.estimate(mt.FiniteHorizon(gbm, at(1), 1, torch.log, step_size=1), atol=3e-3, seed=0)


@pytest.mark.parametrize("quantity", [first, lambda x: x > 0.1])
def test_a_square_root_that_goes_negative_is_never_hidden(quantity, at):
    sde = mt.SDE(lambda t, x: 0.1 - x, lambda t, x: x.sqrt())
    with pytest.raises(mt.DivergenceError, match="clamp"):
        mt.estimate(mt.FiniteHorizon(sde, at(0.1), 1, quantity), seed=0)


def test_observing_a_lost_path_gives_nan(at):
    model = mt.FiniteHorizon(OU, at(0), 1, lambda x: x > 0)._bind(1.0)
    assert model.observe(at([1.0], [math.inf])).isnan().tolist() == [[False], [True]]


@pytest.mark.parametrize(
    ("sde", "quantity", "integrator", "truth"),
    [
        (mt.SDE(lambda t, x: torch.cos(32 * math.pi * t), 0.1), first, None, 0.0),
        (mt.SDE(lambda t, x: -200 * x, 20.0), square, mt.SROCK(), 1.0),
        (mt.SDE(lambda t, x: -200 * x, 20.0), square, mt.ImplicitEuler(), 1.0),
    ],
)
def test_coarse_levels_that_agree_on_a_wrong_answer(sde, quantity, integrator, truth, at):
    check(mt.FiniteHorizon(sde, at(0), 1, quantity, integrator), truth, 0.15)


def test_a_stiff_drift_gets_a_stabilised_integrator(at):
    rates = at(1, 1e4)
    problem = mt.FiniteHorizon(mt.SDE(lambda t, x: -rates * x, 0.3), at(1, 1), 1, first)
    result = check(problem, 1 / math.e, 0.01)
    assert "SROCK" in result.settings["integrator"]


@pytest.mark.parametrize("rate", [-100, -1000])
def test_euler_gets_past_levels_that_strong_noise_makes_unstable(rate, device):
    problem = mt.problems.linear(rate, integrator=mt.EulerMaruyama(), device=device)
    check(problem, problem.true_value, 5e-3, max_seconds=20)


def test_exact_schemes_and_tiny_horizons(at):
    brownian = mt.SDE(lambda t, x: 0, 1.0)
    check(mt.FiniteHorizon(brownian, at(0), 1e-10, square), 1e-10, 2e-12)


def test_an_equation_without_noise_asks_for_atol(at):
    problem = mt.FiniteHorizon(mt.SDE(lambda t, x: -x, 0.0), at(1), 1)
    check(problem, 1 / math.e, 2e-3)
    with pytest.warns(mt.ConvergenceWarning, match="give atol"):
        mt.estimate(problem, seed=0)


@pytest.mark.parametrize(("name", "degree"), [("three-point", 5), ("four-point", 7)])
def test_discrete_increments_match_normal_moments(name, degree, device, at):
    law = INCREMENTS[name]
    for power in range(degree + 1):
        moment = sum(p * value**power for value, p in law.atoms.items())
        assert moment == pytest.approx(stats.norm.moment(power), abs=1e-12)
    draws = law((50000,), at(0).double(), torch.Generator(device).manual_seed(0))
    counts = [int(((draws - value).abs() < 1e-12).sum()) for value in law.atoms]
    assert stats.chisquare(counts, 50000 * np.array(list(law.atoms.values()))).pvalue > 1e-3


def test_the_tree_sums_level_zero_exactly(at):
    problem = mt.FiniteHorizon(
        OU, at(1).double(), 1, square, step_size=0.25, increments="three-point"
    )
    levels = check(problem, 1.0, 5e-3).levels
    variance = 0.5 * sum(0.75 ** (2 * k) for k in range(4))
    assert levels["mean"][0] == pytest.approx(0.75**8 + variance, abs=1e-12)
    assert levels["variance"][0] == 0


def test_bias_between_levels_is_counted(at):
    # Three points miss only the sixth moment, by 6 / M² for M steps, and no level makes up for it.
    brownian = mt.SDE(lambda t, x: 0, 1.0)
    problem = mt.FiniteHorizon(
        brownian, at(0), 1, lambda x: x**6, step_size=0.5, increments="three-point"
    )
    with pytest.warns(mt.ConvergenceWarning, match="bias between levels"):
        result = mt.estimate(problem, atol=0.5, seed=0)
    assert 6 / 4 <= result.bias < 2 * 6 / 4


def test_a_kink_is_too_much_for_the_tree(at):
    problem = mt.FiniteHorizon(OU, at(0), 1, torch.relu, increments="three-point")
    with pytest.warns(mt.ConvergenceWarning, match="Gaussian increments"):
        result = mt.estimate(problem, atol=1e-3, seed=0)
    assert abs(result.value - math.sqrt(-math.expm1(-2) / (2 * math.pi))) < 2 * result.error


def test_exact_level_zero_pays(device):
    oscillator = partial(mt.problems.harmonic_oscillator, **SPLIT, step_size=0.2, device=device)
    discrete, gaussian = oscillator(increments="four-point"), oscillator()
    costs = [check(problem, problem.true_value, 3e-4).cost for problem in (discrete, gaussian)]
    assert 5 * costs[0] < costs[1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"horizon": 0}, "horizon"),
        ({"x0": torch.ones(5, 1)}, "for random starts"),
        ({"x0": lambda n, generator: torch.ones(n)}, "must return shape"),
        ({"quantity": torch.sum}, "a row for each"),
        ({"quantity": 3}, "quantity must be a function"),
        ({"increments": "two-point"}, "increments"),
        ({"increments": "four-point", "step_size": 0.01}, "too large to sum.*at most 10 steps"),
        ({"increments": "four-point", "x0": torch.ones(40)}, "too large to sum"),
        ({"increments": "four-point", "x0": lambda n, g: torch.ones(n, 1)}, "fixed x0"),
    ],
)
def test_bad_arguments_are_refused_at_once(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mt.FiniteHorizon(**({"sde": OU, "x0": [1], "horizon": 1} | change))
