import math

import numpy as np
import pytest
import torch
from marks import slow
from scipy import stats

import mlmc_torch as mt

ROOT2 = math.sqrt(2)
OU = mt.SDE(lambda t, x: -x, ROOT2)
RATES = torch.tensor([1.0, 200.0])
TWO_SCALES = mt.SDE(lambda t, x: -RATES.to(x) * x, (2 * RATES).sqrt())
CIR = mt.SDE(lambda t, x: 1 - x, lambda t, x: x.clamp(min=0).sqrt() / 2)


def at(x0, device):
    return torch.tensor(x0, dtype=torch.float32, device=device)


def square(x):
    return x[:, 0] ** 2


@pytest.mark.slow
@pytest.mark.parametrize("start", [0, 10])
def test_error_bar_is_true(start, device):
    problem = mt.InvariantMeasure(OU, at([start], device), square)
    results = [mt.estimate(problem, atol=0.05, seed=seed) for seed in range(30)]
    misses = np.array([float(result.value) - 1 for result in results])
    assert all(result.converged for result in results)
    assert 0.3 < np.sqrt(np.mean(misses**2)) / 0.05 < math.sqrt(stats.chi2.ppf(0.999, 30) / 30)


@pytest.mark.parametrize(
    ("sde", "x0", "options", "truth"),
    [
        (mt.SDE(lambda t, x: -1e-3 * x, ROOT2), [0], {}, 1e3),
        (mt.SDE(lambda t, x: -1e4 * x, ROOT2), [5], {}, 1e-4),
        (mt.SDE(lambda t, x: -(x**3), ROOT2), [0], {}, 2 * math.gamma(0.75) / math.gamma(0.25)),
        (mt.SDE(lambda t, x: -x.tanh(), ROOT2), [0], {}, math.pi**2 / 4),
        (CIR, [0.2], {"integrator": mt.Milstein()}, 1.125),
        slow(TWO_SCALES, [0, 0], {"integrator": mt.ImplicitEuler()}, 1),
        (TWO_SCALES, [0, 0], {"integrator": mt.SROCK()}, 1),
        (mt.Langevin(force=torch.neg, friction=0.5, sigma=1), [0, 0, 0, 0], {}, 1),
        (OU, [0], {"extrapolate": True}, 1),
        (OU, [0], {"step_size": 0.25, "horizon": lambda level: 3 * (level + 1)}, 1),
        (OU, [3], {"step_size": 5, "horizon": 0.1}, 1),
    ],
)
def test_pilot_adapts_to_the_equation(sde, x0, options, truth, device):
    problem = mt.InvariantMeasure(sde, at(x0, device), square, **options)
    result = mt.estimate(problem, rtol=0.03, seed=0)
    assert result.converged
    assert abs(result.value / truth - 1) < 3.5 * 0.03


def test_a_stiff_component_is_resolved_when_the_quantity_reads_it(device):
    problem = mt.InvariantMeasure(
        TWO_SCALES, at([0, 0], device), lambda x: x[:, 1] ** 2, mt.SROCK()
    )
    result = mt.estimate(problem, atol=0.2, seed=0)
    assert result.converged
    assert abs(result.value - 1) < 3.5 * result.error


def test_levels_follow_eulers_own_limit(device):
    x0 = torch.zeros(1, device=device)
    problem = mt.InvariantMeasure(OU, x0, square, step_size=0.5, horizon=lambda level: 6 + level)
    report = mt.check_levels(problem, 3, 20000, seed=0)
    levels = report.levels
    noise = np.sqrt(levels["fine_variance"] / levels["samples"])
    assert (abs(levels["fine_mean"] - 2 / (2 - levels["step_size"])) < 4 * noise).all()
    assert list(levels["horizon"]) == [6, 7, 8, 9]
    # Only running the fine path alone first, rather than last, keeps the pair together.
    assert report.beta > 1.9
    assert not report.warnings


@pytest.mark.parametrize(
    ("sde", "options", "cause"),
    [
        (mt.SDE(lambda t, x: 0 * x, 1.0), {}, "not ergodic"),
        (mt.SDE(lambda t, x: 1, 1.0), {"integrator": mt.SROCK()}, "not ergodic"),
        (mt.SDE(lambda t, x: x - x**3, 0.15), {}, "several wells"),
        (OU, {"horizon": lambda level: 0.5}, "horizon is too short"),
    ],
)
def test_no_equilibrium_no_claim(sde, options, cause, device):
    with pytest.warns(mt.ConvergenceWarning, match=cause):
        result = mt.estimate(
            mt.InvariantMeasure(sde, at([1], device), **options), atol=0.05, seed=0
        )
    assert not result.converged


def test_an_exploding_equation_is_called_not_ergodic(device):
    with pytest.raises(mt.DivergenceError, match=r"not be ergodic.*FiniteHorizon"):
        mt.estimate(mt.InvariantMeasure(mt.SDE(lambda t, x: x, 1.0), at([0], device)), seed=0)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="does not depend on time"):
        mt.InvariantMeasure(mt.SDE(lambda t, x: t.sin() - x, 1.0), [0])
    with pytest.raises(ValueError, match="horizon must be positive"):
        mt.InvariantMeasure(OU, [0], horizon=-1)
    with pytest.raises(ValueError, match="must not fall"):
        mt.estimate(mt.InvariantMeasure(OU, [0], horizon=lambda level: 9 - level), seed=0)
