"""One suite for every integrator: orders, the coupling's law, dtypes and devices."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

import mlmc_torch as mt
from mlmc_torch.sde.dynamics import Probe
from mlmc_torch.sde.integrators.srock import Chebyshev

GENERAL = [
    mt.EulerMaruyama(),
    mt.Milstein(),
    mt.ImplicitEuler(),
    mt.SROCK(),
    mt.SROCK(variant="s-rock"),
    mt.SROCK(stages=7),
    mt.SROCK(stages=7, variant="s-rock"),
]
SPLITTINGS = [mt.SymplecticEulerOU(), mt.StormerVerletOU()]
RATE, NOISE = -1.0, 0.8
GBM = mt.SDE(lambda t, x: RATE * x, lambda t, x: NOISE * x)
OSCILLATOR = mt.Langevin(lambda q: q.square().sum(1) / 2, friction=4.0, sigma=2.0)
STEPS = np.array([32, 64, 128])


def bind(integrator, sde, x, step_size, radius=1.0):
    return integrator.bind(sde.bind(Probe.over(x, 0.0, 1.0)), step_size, radius)


def order(errors):
    return -np.polyfit(np.log(STEPS), np.log(np.abs(errors)), 1)[0]


def square_growth(integrator, sde, step_size, device):
    """E[X²] after one step of a linear equation from 1, by exact quadrature."""
    nodes, weights = torch.tensor(np.array(np.polynomial.hermite_e.hermegauss(5))).to(device)
    x = torch.ones(5, 1, dtype=torch.float64, device=device)
    after = bind(integrator, sde, x, step_size).step(0.0, x, nodes[:, None])
    return float(weights @ after.detach()[:, 0] ** 2 / weights.sum())


@pytest.mark.parametrize("integrator", GENERAL, ids=repr)
def test_weak_order_on_multiplicative_noise(integrator, device):
    sde, exact = mt.SDE(lambda t, x: x / 2, lambda t, x: x), math.exp(2)
    errors = [square_growth(integrator, sde, 1 / n, device) ** n - exact for n in STEPS]
    assert order(errors) == pytest.approx(integrator.weak_order, abs=0.1)


def oscillator_error(integrator, steps, device):
    """The error in the paper's quantity, from the mean and covariance of the linear scheme."""
    x = torch.eye(4, dtype=torch.float64, device=device)
    scheme = bind(integrator, OSCILLATOR, x[:, :2], 1 / steps)
    with torch.no_grad():
        images = scheme.leave(scheme.step(0.0, scheme.enter(x[:, :2]), x[:, 2 : 2 + scheme.width]))
    A, B = images[:2].T.cpu().numpy(), images[2:].T.cpu().numpy()
    mean, covariance = -np.ones(2), np.zeros((2, 2))
    for _ in range(steps):
        mean, covariance = A @ mean, A @ covariance @ A.T + B @ B.T
    return stats.norm.pdf(0.5, mean[1], math.sqrt(covariance[1, 1] + 0.25)) - 0.447904416997582


@pytest.mark.parametrize("integrator", GENERAL + SPLITTINGS, ids=repr)
def test_weak_order_on_the_oscillator(integrator, device):
    errors = [oscillator_error(integrator, n, device) for n in STEPS]
    assert order(errors) == pytest.approx(integrator.weak_order, abs=0.15)


@pytest.mark.parametrize("integrator", [mt.EulerMaruyama(), *SPLITTINGS], ids=repr)
def test_extrapolated_order(integrator, device):
    growth = 2**integrator.weak_order
    errors = [
        growth * oscillator_error(integrator, 2 * n, device)
        - oscillator_error(integrator, n, device)
        for n in STEPS
    ]
    assert order(errors) == pytest.approx(integrator.extrapolated_order, abs=0.15)


@pytest.mark.parametrize("integrator", GENERAL, ids=repr)
def test_strong_order_against_the_exact_path(integrator, device):
    generator, errors = torch.Generator(device).manual_seed(0), []
    for n in STEPS:
        x, brownian = torch.ones(4000, 1, device=device), 0
        scheme = bind(integrator, GBM, x, 1 / n)
        for _ in range(n):
            noise = scheme.noise(x, generator)
            x, brownian = scheme.step(0.0, x, noise).detach(), brownian + noise / math.sqrt(n)
        errors.append(float((x - torch.exp(RATE - NOISE**2 / 2 + NOISE * brownian)).abs().mean()))
    assert order(errors) == pytest.approx(integrator.strong_order, abs=0.1)


@pytest.mark.parametrize("integrator", GENERAL[:5] + SPLITTINGS, ids=repr)
def test_strong_order_is_one_for_additive_noise(integrator, device):
    x0 = -torch.ones(2, device=device)
    problem = mt.FiniteHorizon(OSCILLATOR, x0, 1, None, integrator, step_size=1 / 32)
    assert mt.check_levels(problem, 3, 1000, seed=0).beta == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("integrator", GENERAL + SPLITTINGS, ids=repr)
def test_a_level_has_one_law_as_fine_and_as_coarse_member(integrator, device):
    sde = mt.SDE(lambda t, x: t - 3 * x.tanh(), lambda t, x: 1 + x.sin() / 3)
    sde = OSCILLATOR if integrator in SPLITTINGS else sde
    x0 = torch.tensor([0.5, -1.0], device=device)
    problem = mt.FiniteHorizon(sde, x0, 0.5, None, integrator, step_size=0.25)
    generator = torch.Generator(device).manual_seed(0)
    fine = problem.sample_level(1, 20000, generator).fine.cpu()
    coarse = problem.sample_level(2, 20000, generator).coarse.cpu()
    for direction in torch.tensor([[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]]):
        assert stats.ks_2samp(fine @ direction, coarse @ direction).pvalue > 1e-4
        assert stats.ks_2samp(fine @ direction, 1.1 * coarse @ direction).pvalue < 1e-4


@pytest.mark.parametrize("integrator", GENERAL[:5] + SPLITTINGS, ids=repr)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_dtype_and_device_follow_the_start(integrator, dtype, device):
    sde = OSCILLATOR if integrator in SPLITTINGS else GBM
    for place in (device, torch.device("meta")):
        x0 = torch.ones(3, 2, dtype=dtype, device=place)
        paths = mt.solve(sde, x0, [0, 0.2], step_size=0.1, integrator=integrator, seed=0)
        assert (paths.dtype, paths.device.type, paths.shape) == (dtype, place.type, (2, 3, 2))
        assert not paths.requires_grad


@pytest.mark.parametrize("integrator", GENERAL[:5] + SPLITTINGS, ids=repr)
def test_gradients_match_finite_differences(integrator, device):
    def final(x0, k):
        sde = mt.SDE(lambda t, x: -k * x**3 + x.flip(1), lambda t, x: k * x.sin())
        if integrator in SPLITTINGS:
            sde = mt.Langevin(lambda q: k * (q**4).sum(1), friction=1, sigma=1)
        return mt.solve(sde, x0, [0, 0.2], step_size=0.1, integrator=integrator, seed=0)[-1]

    x0 = torch.tensor([[0.3, -0.6]], dtype=torch.float64, device=device, requires_grad=True)
    assert torch.autograd.gradcheck(final, (x0, x0.new_tensor(0.7).requires_grad_()))


@pytest.mark.parametrize("shape", [(-1, 2), (-1, 2, 1)])
def test_milstein_is_exact_for_nilpotent_scalar_noise(shape, device):
    A = torch.tensor([[0.0, 1.0], [0.0, 0.0]], device=device)
    sde = mt.SDE(lambda t, x: 0 * x, lambda t, x: (x @ A.T).view(shape), noise="scalar")
    milstein, euler = (
        mt.solve(sde, A.new_ones(5, 2), [0, 1], step_size=0.25, integrator=scheme, seed=0)
        for scheme in (mt.Milstein(), mt.EulerMaruyama())
    )
    # Y = (1 + W, 1), which Euler gets exactly because J g = A² Y = 0.
    torch.testing.assert_close(milstein, euler)


def test_milstein_has_order_one_for_commuting_matrices(device):
    loadings = torch.tensor([[0.4, 0.3], [-0.2, 0.5]], device=device)
    sde = mt.SDE(lambda t, x: 0 * x, lambda t, x: x[..., None] * loadings, noise="general")
    problem = mt.FiniteHorizon(sde, loadings.new_ones(2), 1, None, mt.Milstein(), step_size=1 / 8)
    assert mt.check_levels(problem, 3, 4000, seed=0).beta == pytest.approx(2, abs=0.2)


def test_milstein_refuses_what_it_cannot_do():
    crossed = mt.SDE(lambda t, x: 0 * x, lambda t, x: x.flip(1))
    with pytest.raises(ValueError, match=r"commutes.*EulerMaruyama"):
        mt.FiniteHorizon(crossed, [0, 0], 1, integrator=mt.Milstein())
    with pytest.raises(ValueError, match="commutes"):
        mt.problems.population(integrator=mt.Milstein())
    opaque = mt.SDE(lambda t, x: 0 * x, lambda t, x: x.detach())
    with pytest.raises(ValueError, match="autograd cannot differentiate"):
        mt.FiniteHorizon(opaque, [1], 1, integrator=mt.Milstein())


@pytest.mark.parametrize(
    "drift",
    [
        lambda t, x: -(x**3),
        lambda t, x: -500 * x.tanh(),
        lambda t, x: -x * x.square().sum(1, keepdim=True),
        lambda t, x: x @ x.new_tensor([[-1e4, 3], [50, -1]]),
        lambda t, x: x.flip(1) - x - 30 * (x - 20).relu(),
    ],
)
def test_newton_solves_the_implicit_equation(drift, device):
    x0 = torch.tensor([[0.0, 0.0], [3.0, -1.0], [15.0, 19.0], [-7.0, 0.1]], dtype=torch.float64)
    x0 = x0.to(device)
    push = x0.new_tensor([25.0, 2.0])
    sde = mt.SDE(lambda t, x: drift(t, x) + push, 0.0)
    y = mt.solve(sde, x0, [0, 1], step_size=1, integrator=mt.ImplicitEuler(), seed=0)[-1]
    torch.testing.assert_close(y, x0 + drift(1, y) + push, atol=1e-9, rtol=0)


def test_newton_reports_failure(device):
    rootless, x0 = mt.SDE(lambda t, x: x**2, 0.0), torch.tensor([[0.1], [2.0]], device=device)
    with pytest.raises(mt.DivergenceError, match=r"1 of 2 paths.*Newton"):
        mt.solve(rootless, x0, [0, 1], step_size=1, integrator=mt.ImplicitEuler())


@pytest.mark.parametrize("variant", ["s-rock", "sk-rock"])
@pytest.mark.parametrize("stages", [2, 3, 5, 10, 25, 100])
def test_srock_is_mean_square_stable_wherever_the_equation_is(variant, stages, device):
    length = Chebyshev.with_stages(stages, variant).length
    rates = torch.linspace(1e-3, length, 2000, dtype=torch.float64, device=device)[:, None]
    sde = mt.SDE(lambda t, x: -rates * x, lambda t, x: (2 * rates).sqrt() * x)
    x = torch.ones_like(rates)
    scheme = bind(mt.SROCK(stages=stages, variant=variant), sde, x, 1.0)
    assert ((scheme.step(0.0, x, x) ** 2 + scheme.step(0.0, x, -x) ** 2) / 2).max() <= 1
    assert length > 0.33 * stages**2


@pytest.mark.parametrize("variant", ["s-rock", "sk-rock"])
def test_srock_stages_keep_time(variant, device):
    """Carrying the time as a component must give the same path as reading it."""
    clock = mt.SDE(lambda t, x: torch.stack([x[:, 1].sin(), 1 + 0 * x[:, 1]], 1), 0.0)
    direct = mt.SDE(lambda t, x: t.sin().expand_as(x), 0.0)
    integrator, x0 = mt.SROCK(stages=6, variant=variant), torch.zeros(1, 2, device=device)
    first, second = (
        mt.solve(sde, x0, [0, 2], step_size=1, integrator=integrator)[-1, 0, 0]
        for sde in (clock, direct)
    )
    torch.testing.assert_close(first, second)


def test_srock_takes_fewer_stages_on_finer_levels(device):
    levels = mt.check_levels(mt.problems.linear(-1e4, device=device), 4, 16, seed=0).levels
    assert np.allclose(levels["stages"] ** 2 / levels["step_size"] / 1e4, 1.2, atol=0.1)


@pytest.mark.parametrize("integrator", SPLITTINGS, ids=repr)
@pytest.mark.parametrize("friction", [0.0, 1e-12, 3.0, 1e4])
def test_free_momenta_are_exact_at_any_step(integrator, friction, device):
    sde = mt.Langevin(lambda q: q.new_zeros(len(q)), friction, sigma=1.5)
    x0 = torch.zeros(20000, 6, dtype=torch.float64, device=device)
    p = mt.solve(sde, x0, [0, 1], step_size=0.5, integrator=integrator, seed=0)[-1, :, 3:].cpu()
    variance = 2.25 * (-math.expm1(-2 * friction) / (2 * friction) if friction else 1)
    assert (p.T.cov() / variance - torch.eye(3)).abs().max() < 4 * math.sqrt(2 / len(p))


def test_integrators_that_do_not_fit_are_refused():
    with pytest.raises(TypeError, match="needs a Langevin"):
        mt.FiniteHorizon(GBM, [1, 1], 1, integrator=mt.StormerVerletOU())
    for wrong in (mt.Milstein, "euler"):
        with pytest.raises(TypeError, match="must be an instance"):
            mt.FiniteHorizon(GBM, [1], 1, integrator=wrong)
    with pytest.raises(ValueError, match="stages="):
        mt.FiniteHorizon(GBM, [1], 1, integrator=mt.SROCK(), extrapolate=True)
