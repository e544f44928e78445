"""Components that relax within a step, and drifts that are singular at the end time."""

import torch

import mlmc_torch as mt

BRIDGE = mt.SDE(lambda t, x: (1 - x) / (1 - t), 1.0)


def test_the_sd_of_a_stiff_component_is_right_or_carries_a_note(device):
    def notes(rate, atol):
        sde = mt.SDE(lambda t, x: rate * (1 - x), 1.0)
        problem = mt.FiniteHorizon(sde, torch.ones(1, device=device), 1.0)
        result = mt.estimate(problem, atol=atol, seed=0)
        return float(result.sd) * (2 * rate) ** 0.5, any("sd_error" in n for n in result.notes)

    assert notes(1000.0, 0.003)[1]
    ratio, noted = notes(2.0, 0.005)
    assert not noted
    assert abs(ratio - 1) < 0.2


def test_an_implicit_bridge_ends_at_its_end(device):
    x0, step = torch.zeros(2000, 1, device=device), 0.01
    paths = mt.solve(BRIDGE, x0, [0, 0.5, 1], step_size=step, integrator=mt.ImplicitEuler(), seed=0)
    assert abs(paths[1].mean() - 0.5) < 4 * 0.5 / 2000**0.5 + step
    assert (paths[2] - 1).square().mean() < step
    problem = mt.FiniteHorizon(BRIDGE, [0.0], 1.0, integrator=mt.ImplicitEuler())
    result = mt.estimate(problem, atol=0.01, seed=0)
    assert result.converged
    assert abs(result.value - 1) < 4 * result.error
