"""Averages, extremes and barriers against what is known of Brownian motion."""

import math

import pytest
import torch
from marks import slow_but
from scipy import integrate, stats

import mlmc_torch as mt

BROWNIAN = mt.SDE(lambda t, x: 0 * x, 1.0)
MAXIMUM = math.sqrt(2 / math.pi)
CORRIDOR = sum(
    4 / math.pi * (-1) ** k / (2 * k + 1) * math.exp(-((2 * k + 1) ** 2) * math.pi**2 / 8)
    for k in range(9)
)
# Each is a quantity, its running values, and its mean on a standard Brownian motion until time 1.
FACTS = {
    "area": (lambda x, a: a**2, {"a": mt.TimeAverage()}, 1 / 3),
    "energy": (lambda x, a: a, {"a": mt.TimeAverage(lambda t, x: t * x[:, 0] ** 2)}, 1 / 3),
    "arcsine": (lambda x, a: a**2, {"a": mt.TimeAverage(lambda t, x: x[:, 0] > 0)}, 3 / 8),
    "maximum": (lambda x, high: high, {"high": mt.Maximum()}, MAXIMUM),
    "range": (
        lambda x, low, high: (high - low) ** 2,
        {"low": mt.Minimum(), "high": mt.Maximum()},
        4 * math.log(2),
    ),
    "maximum and area": (lambda x, m, a: m * a, {"m": mt.Maximum(), "a": mt.TimeAverage()}, 5 / 16),
    "corridor": (lambda x, s: s, {"s": mt.Survival(lower=-1, upper=1)}, CORRIDOR),
    "two barriers": (
        lambda x, s, u: s + u == 2,
        {"s": mt.Survival(lower=-1), "u": mt.Survival(upper=1)},
        CORRIDOR,
    ),
    "moving barrier": (
        lambda x, s: s,
        {"s": mt.Survival(lambda t, x: x[:, 0] - t, upper=0.5)},
        stats.norm.cdf(1.5) - math.exp(-1) * stats.norm.cdf(0.5),
    ),
}


def assert_meets(problem, truth, atol, **options):
    result = mt.estimate(problem, atol=atol, seed=0, **options)
    assert result.converged
    assert (result.value.cpu() - torch.as_tensor(truth)).abs().max() < 3 * atol


def on_brownian(name, device="cpu", **options):
    quantity, running, _ = FACTS[name]
    x0 = torch.zeros(1, device=device)
    return mt.FiniteHorizon(BROWNIAN, x0, 1, quantity, running=running, **options)


@pytest.mark.parametrize("name", FACTS)
def test_facts_of_brownian_motion(name, device):
    assert_meets(on_brownian(name, device), FACTS[name][2], 0.01 * FACTS[name][2])


@pytest.mark.parametrize("name", slow_but(FACTS, *list(FACTS)[:3]))
def test_a_level_has_one_mean_as_fine_and_as_coarse_member(name):
    problem, generator, n = on_brownian(name), torch.Generator().manual_seed(0), 400_000
    for level in (0, 1):
        fine = problem.sample_level(level, n, generator).fine.double()
        coarse = problem.sample_level(level + 1, n, generator).coarse.double()
        assert abs(fine.mean() - coarse.mean()) < 4 * ((fine.var() + coarse.var()) / n).sqrt()


@pytest.mark.parametrize("name", ["area", "maximum"])
def test_bridges_make_one_step_of_brownian_motion_exact(name):
    sample = on_brownian(name).sample_level(1, 10**5, torch.Generator().manual_seed(0))
    torch.testing.assert_close(sample.fine, sample.coarse)
    assert abs(sample.fine.mean() - FACTS[name][2]) < 4 * sample.fine.std() / 10**2.5


def test_two_extremes_share_the_midpoint_and_keep_a_fast_rate():
    assert mt.check_levels(on_brownian("range"), 6, 20000, seed=0).beta > 1.2


@pytest.mark.parametrize(
    ("diffusion", "noise", "variance"),
    [
        (torch.tensor([1.0, 2.0]), "diagonal", 5),
        (torch.tensor([1.0, 2.0]), "scalar", 9),
        (torch.tensor([[1.0, 0.0, 1.0], [2.0, 1.0, -1.0]]), "additive", 10),
        (lambda t, x: 0 * x[..., None] + torch.tensor([[1.0, 0.0], [2.0, 1.0]]), "general", 10),
    ],
)
def test_a_function_of_several_components(diffusion, noise, variance):
    sde, running = mt.SDE(lambda t, x: 0 * x, diffusion, noise), mt.Minimum(lambda t, x: x.sum(1))
    problem = mt.FiniteHorizon(sde, [0, 0], 2, running={"low": running})
    sample = problem.sample_level(1, 10**5, torch.Generator().manual_seed(0))
    torch.testing.assert_close(sample.fine, sample.coarse)
    low = sample.fine["low"]
    assert abs(low.mean() + math.sqrt(2 * variance) * MAXIMUM) < 4 * low.std() / 10**2.5


@pytest.mark.parametrize(
    "integrator", [mt.EulerMaruyama(), mt.ImplicitEuler(), mt.SROCK(), mt.AntitheticMilstein()]
)
def test_other_integrators(integrator):
    def quantity(x, mean, alive):
        return torch.stack([mean[:, 0], alive], dim=1)

    running = {"mean": mt.TimeAverage(lambda t, x: x), "alive": mt.Survival(lower=0)}
    problem = mt.FiniteHorizon(
        mt.SDE(lambda t, x: -x, 1.0), [1.0], 1, quantity, integrator, running=running
    )
    # The process is a Brownian motion on the clock (e^2t − 1) / 2, scaled.
    survival = 2 * stats.norm.cdf(1 / math.sqrt(math.expm1(2) / 2)) - 1
    assert_meets(problem, [1 - math.exp(-1), survival], 0.005)


def test_a_langevin_equation():
    free = mt.Langevin(force=lambda q: 0 * q, friction=0.0, sigma=1.0)
    running = {"q": mt.TimeAverage(lambda t, x: x[:, 0] ** 2), "p": mt.Maximum(1)}
    problem = mt.FiniteHorizon(
        free, [0, 0], 1, lambda x, q, p: torch.stack([q, p], dim=1), running=running
    )
    assert_meets(problem, [1 / 12, MAXIMUM], 0.005)


@pytest.mark.parametrize("options", [{"method": "single"}, {}])
def test_random_starts_and_extrapolation(options):
    def start(n, generator):
        return torch.randn(n, 1, generator=generator)

    energy = {"a": mt.TimeAverage(lambda t, x: x[:, 0] ** 2)}
    sde = mt.SDE(lambda t, x: -x, 1.0)
    problem = mt.FiniteHorizon(sde, start, 2, lambda x, a: a, running=energy, extrapolate=True)
    truth = integrate.quad(lambda t: (1 + math.exp(-2 * t)) / 2, 0, 2)[0] / 2
    assert_meets(problem, truth, 0.005, **options)


@pytest.mark.parametrize(("start", "alive"), [(1.0, 1), (0.0, 0), (-1.0, 0)])
def test_a_path_without_noise(start, alive):
    running = {"alive": mt.Survival(lower=0), "high": mt.Maximum()}
    sde = mt.SDE(lambda t, x: 1 + 0 * x, 0.0)
    sample = mt.FiniteHorizon(sde, [start], 3, running=running).sample_level(
        2, 2, torch.Generator()
    )
    for side in (sample.fine, sample.coarse):
        assert (side["alive"].tolist(), side["high"].tolist()) == ([alive] * 2, [start + 3] * 2)


def test_a_comparison_does_not_hide_a_running_value_that_is_not_finite():
    running = {"a": mt.TimeAverage(lambda t, x: x[:, 0].log())}
    problem = mt.FiniteHorizon(BROWNIAN, [1.0], 1, lambda x, a: a > 0, running=running)
    with pytest.raises(mt.DivergenceError):
        mt.estimate(problem, atol=0.01, seed=0)


def test_a_quantity_need_not_be_defined_beyond_its_barrier():
    def quantity(x, alive):
        return torch.where(alive > 0, x[:, 0].sqrt() ** 2, 0)

    running = {"alive": mt.Survival(lower=0)}
    # Stopped at zero, the path is a martingale.
    assert_meets(mt.FiniteHorizon(BROWNIAN, [0.5], 1, quantity, running=running), 0.5, 0.005)


def test_a_run_resumes(tmp_path):
    first, again = (
        mt.estimate(on_brownian("range"), atol=0.05, seed=0, checkpoint=tmp_path / "run")
        for _ in range(2)
    )
    assert first.value == again.value


LOW = {"low": mt.Minimum()}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"running": mt.Minimum()}, "running must be a dict"),
        ({"running": {"low": mt.Minimum}}, "instances"),
        ({"running": LOW, "quantity": lambda x: x}, "lambda x, low"),
        ({"running": {"low": mt.Minimum(1)}}, "component 1, but the state has 1"),
        ({"running": {"low": mt.Minimum(lambda x: x)}}, r"must take \(t, x\)"),
        ({"running": {"low": mt.Minimum(lambda t, x: x)}}, r"shape \(B,\)"),
        ({"running": {"a": mt.TimeAverage(lambda t, x: x.sum())}}, r"shape \(B, \.\.\.\)"),
        ({"running": {"a": mt.TimeAverage(lambda t, x: 1.0)}}, "real tensor"),
        ({"running": {"low": mt.Minimum(lambda t, x: x.detach()[:, 0])}}, "autograd"),
        ({"running": {f"s{i}": mt.Survival(upper=i) for i in range(7)}}, "at most 6"),
        ({"running": LOW, "integrator": mt.MSEAdaptiveEuler()}, "uniform steps"),
        ({"running": LOW, "increments": "three-point"}, "increments='gaussian'"),
        ({"running": LOW, "extrapolate": True}, "power series"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mt.FiniteHorizon(BROWNIAN, [0.0], 1, **options)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "needs a barrier"),
        ({"lower": 1, "upper": 0}, "below upper"),
        ({"lower": math.nan}, "below upper"),
        ({"lower": "1"}, "must be a number"),
        ({"of": 85.0}, "index of a component"),
    ],
)
def test_bad_barriers(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mt.Survival(**arguments)
