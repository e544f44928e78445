import math

import pytest
import torch
from marks import slow

import mlmc_torch as mt
from mlmc_torch import problems

SPLITTING = {"integrator": mt.SymplecticEulerOU(), "extrapolate": True}
CLASSIC = {"integrator": mt.SROCK(variant="s-rock")}

PUBLISHED = [
    (problems.ornstein_uhlenbeck, (0.4,), {}, 2.5, 0.03),
    (problems.quartic, (), {}, 0.467919916974, 0.03),
    slow(problems.quartic, (), {}, 0.467919916974, 8e-3),
    (problems.harmonic_oscillator, (4, 2), {}, 0.447904416997582, 1e-3),
    (problems.harmonic_oscillator, (9, 3), SPLITTING, 0.418086875513087, 1e-3),
    (
        problems.harmonic_oscillator,
        (1, 0.4),
        {**SPLITTING, "increments": "four-point"},
        0.711186917097573,
        5e-5,
    ),
    (problems.double_well, (1,), SPLITTING, 4.52782626985, 0.02),
    (problems.double_well, (2,), {}, 6.11075602345, 0.03),
    (problems.double_well, (4,), {}, 7.11570774835, 0.05),
    (problems.double_well, (8,), {}, 7.2125872733, 0.05),
    (problems.double_well, (math.inf,), {}, 7.212805640223, 0.05),
    (problems.linear, (-1, 0.5), {}, [math.exp(-1), math.exp(-1.75)], 2e-3),
    (problems.linear, (-100,), {}, [0, 0], 1e-3),
    (problems.linear, (-10_000,), {}, [0, 0], 1e-3),
    (problems.linear, (-10_000,), CLASSIC, [0, 0], 1e-3),
]


@pytest.mark.parametrize(("entry", "arguments", "options", "published", "atol"), PUBLISHED)
def test_published_values_are_met(entry, arguments, options, published, atol, device):
    problem = entry(*arguments, **options, device=device)
    assert problem.true_value.tolist() == pytest.approx(published, abs=1e-11)
    result = mt.estimate(problem, atol=atol, seed=0)
    assert result.converged
    assert (result.error <= atol).all()
    assert ((result.value - problem.true_value).abs() < 3.5 * atol).all()


def test_heat_equation(device):
    problem = problems.heat_equation(40, dtype=torch.float32, device=device)
    assert problem.true_value[[19, 39]].tolist() == pytest.approx([4.678636697, 4.541138367], 1e-9)
    result = mt.estimate(problem, atol=3e-3, seed=0)
    assert result.converged
    assert (result.value - problem.true_value).abs().max() < 3.5 * 3e-3


@pytest.mark.parametrize(("rate", "noise"), [(-1, math.sqrt(1.99)), (-100, 10)])
def test_population_agrees_with_a_fine_single_level(rate, noise, device):
    problem = problems.population(rate, noise, dtype=torch.float32, device=device)
    assert problem.true_value is None
    result = mt.estimate(problem, atol=1e-3, seed=0)
    x0, euler = problem.x0.expand(8000, 2), mt.EulerMaruyama()
    fine = mt.solve(problem.sde, x0, [0, 1], step_size=2**-10, integrator=euler, seed=1)[-1] ** 2
    error = torch.hypot(result.error, fine.std(0) / math.sqrt(len(fine)))
    assert result.converged
    assert ((result.value - fine.mean(0)).abs() < 3.5 * error).all()
