import math

import pytest
import torch
from marks import slow

import mlmc_torch as mt

CUBIC = mt.SDE(lambda t, x: -(x**3) - x, math.sqrt(2))
BROWNIAN = mt.SDE(lambda t, x: 0 * x, 1.0)


def taming(t, x):
    return 0.5 / (1 + x[:, 0] ** 2)


def ruled(sde, rule, x0=(0.0,), **settings):
    return mt.FiniteHorizon(sde, x0, 1.0, integrator=mt.StateAdaptiveEuler(rule, **settings))


def test_members_on_different_times_share_one_brownian_path(device):
    problem = ruled(BROWNIAN, taming, torch.zeros(1, dtype=torch.float64, device=device))
    pairs = problem.sample_level(2, 20_000, torch.Generator(device).manual_seed(0))
    assert torch.allclose(pairs.fine, pairs.coarse)
    assert abs(pairs.fine.var() - 1) < 3.5 * math.sqrt(2 / 20_000)


def test_each_step_is_the_rule_halved_for_each_level(device):
    problem = ruled(
        CUBIC, lambda t, x: (1 + t) * taming(t, x) / 2, torch.ones(1, device=device).double()
    )
    times, states = mt.adaptive_paths(problem, level=2, paths=50, seed=0)
    asked = (1 + times) * 0.25 / (1 + states[..., 0] ** 2) / 4
    assert torch.allclose(times[:, 1:], (times + asked).clamp(max=1)[:, :-1])
    assert (times[:, -1] == 1).all()


def test_a_start_that_uniform_steps_cannot_leave(device):
    # Without noise, x(t)² = 1 / (2 t + 1 / x(0)²).
    problem = ruled(
        mt.SDE(lambda t, x: -(x**3), 0.0), taming, torch.tensor([1e6], device=device).double()
    )
    result = mt.estimate(problem, atol=0.01, seed=0)
    assert result.converged
    assert abs(result.value - math.sqrt(0.5)) < 0.015


def test_equilibrium(device):
    x0, integrator = torch.zeros(1, device=device), mt.StateAdaptiveEuler(taming)
    problem = mt.InvariantMeasure(CUBIC, x0, torch.square, integrator)
    result = mt.estimate(problem, atol=5e-3, seed=0)
    assert result.converged
    assert abs(result.value - 0.467919916974) < 3.5 * 5e-3
    report = mt.check_levels(problem, levels=3, samples=4000, seed=0)
    assert report.levels["telescoping"].max() < 3.5
    assert report.beta > 1.5


def test_far_starts_that_the_rule_lets_explode_do_not_stall_the_pilot(device):
    # Out there the force is too strong for these steps, which shrink as the path grows.
    sde = mt.SDE(lambda t, x: torch.where(x.abs() < 6, -x, 30 * x), 1.0)
    integrator = mt.StateAdaptiveEuler(taming, max_steps=2**13)
    problem = mt.InvariantMeasure(sde, torch.zeros(1, device=device), torch.square, integrator)
    result = mt.estimate(problem, atol=0.05, seed=0)
    assert abs(result.value - 0.5) < 3.5 * result.error < 0.2


def test_a_second_well_is_noticed(device):
    sde = mt.SDE(lambda t, x: 4 * x * (1 - x * x), 0.3)
    integrator = mt.StateAdaptiveEuler(lambda t, x: taming(t, x) / 4)
    with pytest.warns(mt.ConvergenceWarning, match="several wells"):
        mt.estimate(
            mt.InvariantMeasure(sde, torch.ones(1, device=device), None, integrator),
            atol=0.01,
            seed=0,
        )


@pytest.mark.parametrize("strength", [slow(1), 5])
def test_a_drift_that_jumps_has_its_equilibrium(strength, device):
    sde, truth = mt.SDE(lambda t, x: -strength * x.sign(), math.sqrt(2)), 2 / strength**2
    problem = mt.InvariantMeasure(sde, torch.zeros(1, device=device), torch.square)
    result = mt.estimate(problem, atol=truth / 25, seed=0)
    assert result.converged
    assert abs(result.value - truth) < 3.5 * truth / 25


def test_clamped_steps_are_counted(device):
    sde = mt.SDE(lambda t, x: 1 + 0 * x, 0.0)
    x0 = torch.zeros(1, device=device)
    problem = ruled(sde, lambda t, x: 0.125, x0, clamp=lambda new, old: new.clamp(max=0.75))
    sample = problem.sample_level(1, 10, torch.Generator(device))
    assert sample.counts == {"steps": 10 * (16 + 8), "clamped_steps": 10 * (4 + 2)}


def test_solve_hits_its_times_and_has_a_gradient(device):
    x0 = torch.tensor([[0.0], [3.0], [1.0]], device=device, requires_grad=True)
    sde, integrator = mt.SDE(lambda t, x: 2 + 0 * x, 0.0), mt.StateAdaptiveEuler(taming)
    paths = mt.solve(sde, x0, [1, 1.3, 3], step_size=0.2, integrator=integrator)
    assert torch.allclose(paths, x0 + x0.new_tensor([0, 0.6, 4])[:, None, None])
    assert torch.autograd.grad(paths[-1].sum(), x0)[0].tolist() == [[1.0]] * 3


@pytest.mark.parametrize("kind", [mt.FiniteHorizon, mt.InvariantMeasure])
@pytest.mark.parametrize("bad", [0.0, -0.1, math.nan])
def test_a_step_that_is_not_positive(bad, kind, device):
    integrator = mt.StateAdaptiveEuler(lambda t, x: torch.where(x[:, 0] > 0.5, bad, 0.05))
    horizon = {"horizon": 1.0} if kind is mt.FiniteHorizon else {}
    with pytest.raises(ValueError, match=f"positive step for every path, got {bad:g} at time"):
        mt.estimate(
            kind(CUBIC, torch.zeros(1, device=device), integrator=integrator, **horizon), seed=0
        )


@pytest.mark.parametrize(
    ("rule", "settings", "message"),
    [
        (lambda t, x: 1e-3, {"max_steps": 100}, "more than max_steps=100 steps"),
        (lambda t, x: 1e-12, {}, "more than max_steps=262,144 steps"),
        (lambda t, x: torch.where(t < 0.5, 0.1, 1e-30), {}, "too short to advance"),
        (lambda t, x: x.repeat(1, 2), {}, "one step for each path"),
        (taming, {"clamp": lambda new, old: new[:, 0]}, "clamp must return the states"),
    ],
)
def test_bad_rules(rule, settings, message):
    with pytest.raises(ValueError, match=message):
        mt.estimate(ruled(BROWNIAN, rule, **settings), seed=0)


def test_a_path_that_is_not_finite_is_not_blamed_on_the_rule():
    with pytest.raises(mt.DivergenceError, match="clamp"):
        mt.estimate(ruled(mt.SDE(lambda t, x: x.sqrt(), 1.0), taming), seed=0)
