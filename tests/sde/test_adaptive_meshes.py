import math

import pytest
import torch
from marks import slow

import mlmc_torch as mt
from mlmc_torch.sde.adaptive.mesh import Mesh
from mlmc_torch.sde.dynamics import Probe

ONE = torch.ones(1, dtype=torch.float64)
GROWTH = mt.SDE(lambda t, x: x, lambda t, x: x)


def adaptive(sde, x0=ONE, quantity=None, step_size=None, **settings):
    integrator = mt.MSEAdaptiveEuler(**settings)
    return mt.FiniteHorizon(sde, x0, 1.0, quantity, integrator, step_size=step_size)


def pole_at_half(p):
    return mt.SDE(lambda t, x: 0.2 * x / (t - 0.5).abs() ** p, lambda t, x: 0.5 * x)


def levy_area(t, x):
    ones, zeros = torch.ones_like(x[:, 0]), torch.zeros_like(x[:, 0])
    return torch.stack([-x[:, 2], x[:, 1], ones, zeros, zeros, ones], 1).view(-1, 3, 2)


def assert_meets(problem, truth, atol):
    result = mt.estimate(problem, atol=atol, seed=0)
    assert result.converged
    assert ((result.value.cpu() - torch.tensor(truth)).abs() < 3.5 * atol).all()
    return result


def test_refinement_keeps_the_path_and_its_law(device):
    generator, x = torch.Generator(device).manual_seed(0), ONE.to(device).expand(20_000, 1)
    mesh = Mesh.shared(x.new_tensor([0, 0.5, 1]), x, 2, generator)
    finer = mesh.refined(lambda _, t, h: h / (t + 0.1), [1, 2, 3], (0, math.inf), generator)
    assert torch.allclose(finer.times.diff(dim=1), finer.lengths)
    early = (finer.increments * (finer.starts < 0.5)[..., None]).sum(1)
    assert torch.allclose(early, mesh.increments[:, 0])
    normals = (finer.increments / finer.lengths.sqrt()[..., None]).flatten(1)
    gaps = normals.T.cov() - torch.eye(16, device=device)
    assert gaps.abs().max() < 4.5 * math.sqrt(2 / len(x))


@pytest.mark.parametrize("updates", [1, slow(3)])
def test_meshes_are_nested_and_within_their_limits(updates, device):
    problem = adaptive(
        pole_at_half(0.75), ONE.to(device), step_size=0.25, min_step=2**-12, updates=updates
    )
    coarse, fine = (mt.adaptive_paths(problem, level, 5, seed=0).times for level in (3, 4))
    assert fine.shape == (5, 129)
    assert all(torch.isin(a, b).all() for a, b in zip(coarse, fine, strict=True))
    assert (fine.diff(dim=1).min(), fine.diff(dim=1).max()) == (2**-12, 2**-6)


@pytest.mark.parametrize(
    ("noise", "diffusion", "density"),
    [
        # Examples 2.4 and 2.3 of the paper, and (16) in each of two components.
        ("scalar", lambda t, x: torch.stack([3 * (x[:, 1] ** 2 - t), 1 + 0 * x[:, 0]], 1), 72),
        ("general", levy_area, 1),
        ("diagonal", lambda t, x: x**2, 2 * 3**6),
    ],
)
def test_error_density(noise, diffusion, density, device):
    x = torch.tensor([[3.0, 2.0, 5.0][: 3 if noise == "general" else 2]] * 7, device=device)
    dynamics = mt.SDE(lambda t, x: 0 * x, diffusion, noise).bind(Probe.over(x, 0, 1))
    refiner, dual = (
        mt.MSEAdaptiveEuler().refiner(dynamics, None),
        torch.eye(x.shape[1])[[0] * 7].to(x),
    )
    with torch.no_grad():
        assert refiner._noise_density(x.new_zeros(7), x, dual).tolist() == [density] * 7


def test_a_mesh_that_sees_the_future_still_leads_to_the_ito_solution(device):
    # The pole takes a share of the steps, so that equal steps compete for the rest.
    x0 = ONE.to(device).expand(4000, 1)
    sde = mt.SDE(lambda t, x: 0.1 * x / (t - 0.5).abs().sqrt(), lambda t, x: x)
    paths = mt.solve(sde, x0, [0, 1], step_size=2**-7, integrator=mt.MSEAdaptiveEuler(), seed=0)
    logs = paths[-1].log()
    assert abs(logs.mean() - (0.4 * math.sqrt(0.5) - 0.5)) < 3.5 / math.sqrt(len(logs))


@pytest.mark.parametrize("atol", [0.1, slow(0.03)])
def test_a_pole_on_the_mesh(atol, device):
    truth = math.exp(0.2 * 6 * 0.5 ** (1 / 3))
    result = assert_meets(adaptive(pole_at_half(2 / 3), ONE.to(device)), truth, atol)
    assert result.settings["pole_order"] == 0.67


@pytest.mark.parametrize(("dtype", "min_step"), [(torch.float32, None), (torch.float64, 2**-20)])
def test_what_the_shortest_step_misses_is_bias(dtype, min_step, device):
    problem = adaptive(pole_at_half(0.8), ONE.to(device, dtype), min_step=min_step)
    with pytest.warns(mt.ConvergenceWarning, match="shortest step"):
        assert not mt.estimate(problem, atol=0.1, seed=0).converged


def test_a_pole_with_no_integral_is_not_converged(device):
    with pytest.warns(mt.ConvergenceWarning, match="integral is infinite"):
        mt.estimate(adaptive(pole_at_half(1.0), ONE.to(device)), atol=0.1, seed=0)


def test_uniform_steps_declare_the_order_that_a_pole_leaves(device):
    def order(drift):
        problem = mt.FiniteHorizon(mt.SDE(drift, 1.0), ONE.to(device), 1.0)
        return problem._levels.weak_order

    assert order(lambda t, x: (t - 0.3).abs() ** -0.75 + 0 * x) == pytest.approx(0.25, abs=0.01)
    assert order(lambda t, x: torch.exp(-1e4 * t) - x) == 1


@pytest.mark.parametrize(
    ("drift", "diffusion", "noise"),
    [
        (lambda t, x: t * torch.ones_like(x), lambda t, x: t, "diagonal"),
        (lambda t, x: torch.stack([t + 0 * x[:, 0]] * 2, 1), lambda t, x: t + 0 * x, "scalar"),
        slow(lambda t, x: torch.stack([t, t]), lambda t, x: t * torch.eye(2).to(x), "additive"),
    ],
)
def test_time_may_be_used_as_one_number(drift, diffusion, noise, device):
    problem = adaptive(mt.SDE(drift, diffusion, noise), torch.zeros(2, device=device), torch.square)
    assert_meets(problem, [1 / 4 + 1 / 3] * 2, 0.03)


def test_other_equations_and_quantities(device):
    stratonovich = mt.SDE(lambda t, x: 0 * x, lambda t, x: 0.5 * x, calculus="stratonovich")
    assert_meets(adaptive(stratonovich, ONE.to(device)), math.exp(1 / 8), 0.02)
    stock = mt.SDE(lambda t, x: 0.05 * x, lambda t, x: 0.2 * x)
    call = adaptive(stock, 100 * ONE.to(device), lambda x: math.exp(-0.05) * (x[:, 0] - 100).relu())
    with torch.inference_mode():
        assert_meets(call, 10.4505835722, 0.1)
    oscillator = mt.problems.harmonic_oscillator(integrator=mt.MSEAdaptiveEuler(), device=device)
    assert_meets(oscillator, 0.447904416997582, 0.01)


def test_solve_hits_its_times_and_has_a_gradient(device):
    rate = torch.tensor(2.0, device=device, requires_grad=True)
    sde, integrator = mt.SDE(lambda t, x: rate + 0 * x, 0.0), mt.MSEAdaptiveEuler()
    paths = mt.solve(sde, rate.new_zeros(3, 1), [1, 1.3, 2], step_size=0.2, integrator=integrator)
    assert paths[:, 0, 0].tolist() == pytest.approx([0, 0.6, 2])
    assert torch.autograd.grad(paths[-1].mean(), rate)[0].item() == pytest.approx(1)


@pytest.mark.parametrize(
    "quantity",
    [
        lambda x: x > 1,
        lambda x: {"smooth": x, "rough": (x > 1).double()},
        lambda x: torch.from_numpy(x.numpy() ** 2),
        lambda x: x.floor(),
    ],
)
def test_a_quantity_with_no_derivative_is_refused(quantity):
    with pytest.raises(ValueError, match="derivative of the quantity"):
        mt.estimate(adaptive(GROWTH, quantity=quantity), atol=0.1, seed=0)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: adaptive(mt.SDE(lambda t, x: math.sin(t) * x, 1.0)), "batch of times"),
        (lambda: adaptive(mt.SDE(lambda t, x: -x.detach(), 1.0)), "derivative of the drift"),
        (lambda: mt.estimate(adaptive(GROWTH, step_size=0.01, max_steps=99)), "max_steps=99"),
        (lambda: mt.InvariantMeasure(GROWTH, ONE, None, mt.MSEAdaptiveEuler()), "FiniteHorizon"),
        (lambda: mt.problems.geometric_brownian(extrapolate=True), "needs uniform steps"),
        (lambda: mt.adaptive_paths(mt.problems.linear()), "use solve"),
        (lambda: mt.MSEAdaptiveEuler(min_step=0), "min_step"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()
