import math

import pytest
import torch
from marks import slow

import mlmc_torch as mt
from mlmc_torch import problems


@pytest.mark.parametrize(
    ("entry", "arguments", "published", "atol"),
    [
        (problems.drift_blowup, (1 / 2,), 1.749802704, 0.02),
        slow(problems.drift_blowup, (2 / 3,), 2.567958188, 0.03),
        slow(problems.drift_blowup, (3 / 4,), 3.797208633, 0.05),
        (problems.drift_blowup, (1 / 2, False), 1.749802704, 0.05),
        (problems.geometric_brownian, (), math.e, 0.05),
        (problems.cubic_martingale, (), 0.0, 0.05),
    ],
)
def test_true_values_are_met(entry, arguments, published, atol, device):
    problem = entry(*arguments, device=device)
    assert problem.true_value.item() == pytest.approx(published, abs=1e-9)
    result = mt.estimate(problem, atol=atol, seed=0)
    assert result.converged
    assert abs(result.value - published) < 3.5 * atol


def test_adaptive_steps_restore_the_rates(device):
    adaptive, uniform = (
        mt.check_levels(problems.drift_blowup(0.75, choice, device=device), levels, 1000, seed=0)
        for choice, levels in ((True, 8), (False, 10))
    )
    assert min(adaptive.alpha, adaptive.beta) > 0.9
    assert (uniform.alpha, uniform.beta) == pytest.approx((0.25, 0.5), abs=0.2)


@pytest.mark.slow
def test_on_fine_levels_the_weak_rate_settles_at_one(device):
    def mean_over_the_noise(level):
        times, states = mt.adaptive_paths(problems.drift_blowup(device=device), level, 32, seed=0)
        rate = 0.2 * (times - states[..., 1]).abs() ** -0.5
        taken = rate[:, :-1].where(rate[:, :-1] < 2 * rate[:, 1:], rate[:, 1:])
        pole = states[:, 0, 1]
        exact = torch.exp(0.4 * (pole.sqrt() + (1 - pole).sqrt()))
        return float(((1 + taken * times.diff()).prod(1) - exact).mean())

    assert math.log2(mean_over_the_noise(9) / mean_over_the_noise(10)) == pytest.approx(1, abs=0.25)


@pytest.mark.slow
def test_the_cubic_martingale_has_less_error_than_on_uniform_steps(device):
    problem = problems.cubic_martingale(device=device)
    times, states = mt.adaptive_paths(problem, level=6, paths=20_000, seed=0)
    (x, w), steps = states[:, -1].T, times.shape[1] - 1
    squares = (x - w**3 + 3 * w).square()
    # By Itô's isometry, N uniform steps have the mean square error (9 − 3 / N) / N.
    assert squares.mean() + 3 * squares.std() / math.sqrt(len(x)) < (9 - 3 / steps) / steps


@pytest.mark.parametrize("bonds", [1, slow(2)])
def test_fene_at_rest(bonds, device):
    stress = problems.fene(bonds, 4.0, dtype=torch.float32, device=device).quantity

    def both(x):
        return {"stress": stress(x), "square": x.square().sum(1) / bonds}

    problem = problems.fene(bonds, 4.0, quantity=both, dtype=torch.float32, device=device)
    result = mt.estimate(problem, sd_tol=0.05, seed=0)
    assert result.converged
    for name, truth in (("stress", torch.eye(3, device=device)), ("square", 3 / 13)):
        assert ((result.value[name] - truth).abs() < 3.5 * result.error[name]).all()
    assert 0 < result.counts["clamped_steps"] < 1e-2 * result.counts["steps"]


@pytest.mark.slow
def test_fene_under_shear_obeys_the_giesekus_relation(device):
    # In equilibrium, Itô's formula for q qᵀ gives stress = I + E[κ q qᵀ + q qᵀ κᵀ] / 4.
    gradient = torch.tensor([[0, 8.0, 0], [0, 0, 0], [0, 0, 0]], device=device)
    stress = problems.fene(1, 6.0, 8.0, dtype=torch.float32, device=device).quantity

    def both(q):
        stretch = gradient @ (q[:, :, None] * q[:, None]) / 4
        return torch.stack([stress(q), stress(q) - stretch - stretch.mT], dim=1)

    problem = problems.fene(1, 6.0, 8.0, quantity=both, dtype=torch.float32, device=device)
    result = mt.estimate(problem, atol=0.06, seed=0)
    assert result.converged
    assert problem.true_value is None
    assert result.value[0, 0, 1] > 2 * result.error[0, 0, 1]
    assert ((result.value[1] - torch.eye(3, device=device)).abs() < 3.5 * result.error[1]).all()


@pytest.mark.parametrize(
    ("entry", "arguments", "message"),
    [
        (problems.drift_blowup, (1.0,), "under 1"),
        (problems.fene, (0,), "bonds"),
        (problems.fene, (1, 0.5), "above 1"),
        (problems.fene, (1, 4, torch.eye(2)), "3 × 3"),
    ],
)
def test_bad_arguments(entry, arguments, message):
    with pytest.raises(ValueError, match=message):
        entry(*arguments)
