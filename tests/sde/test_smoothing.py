"""Quantities that jump, and noise that does not commute."""

import math

import pytest
import torch
from marks import slow
from scipy import stats

import mlmc_torch as mt
from mlmc_torch.sde.dynamics import Probe

LOADINGS = torch.tensor([[0.3, 0.1], [-0.1, 0.2]])
PAIR = mt.SDE(lambda t, x: 0.2 * t * x, lambda t, x: x[..., None] * LOADINGS.to(x), noise="general")
# X₂ is the integral of W₁ dW₂, so its characteristic function is known.
CLARK_CAMERON = mt.SDE(lambda t, x: 0 * x, lambda t, x: torch.stack([1 + 0 * x[:, 0], x[:, 0]], 1))


def is_ahead(x):
    return {"ahead": x[:, 0] > x[:, 1]}


def chance_ahead(mean, covariance):
    variance = covariance[:, 0, 0] + covariance[:, 1, 1] - 2 * covariance[:, 0, 1]
    return {"ahead": torch.special.ndtr((mean[:, 0] - mean[:, 1]) / variance.sqrt())}


WAYS = [mt.ConditionalExpectation(chance_ahead), mt.Splitting(), mt.ChangeOfMeasure()]
one_way = pytest.mark.parametrize(
    "way", [WAYS[0], *map(slow, WAYS[1:])], ids=lambda way: type(way).__name__
)
each_way = pytest.mark.parametrize("way", WAYS, ids=lambda way: type(way).__name__)


def race(way, device="cpu", integrator=None):
    x0 = torch.tensor([1.1, 1.0], device=device)
    return mt.FiniteHorizon(PAIR, x0, 1, is_ahead, integrator or mt.Milstein(), smoothing=way)


def averaged(side):
    members = side if isinstance(side, tuple) else (side,)
    return torch.stack([member["ahead"] for member in members]).double().mean(0)


@each_way
@pytest.mark.parametrize("method", ["multilevel", slow("single")])
def test_smoothing_keeps_the_expectation(way, method, device):
    truth = stats.norm.cdf((math.log(1.1) - 0.025) / math.sqrt(0.17))
    result = mt.estimate(race(way, device), atol=0.003, seed=0, method=method)
    assert result.converged
    assert abs(result.value["ahead"] - truth) < 3 * 0.003


@one_way
def test_a_level_has_one_mean_as_fine_and_as_coarse_member(way):
    problem, generator, n = race(way), torch.Generator().manual_seed(0), 200_000
    for level in (0, 1):
        fine = averaged(problem.sample_level(level, n, generator).fine)
        coarse = averaged(problem.sample_level(level + 1, n, generator).coarse)
        assert abs(fine.mean() - coarse.mean()) < 4 * ((fine.var() + coarse.var()) / n).sqrt()


@one_way
def test_smoothing_shrinks_the_corrections(way):
    smooth, plain = (
        race(smoothing).sample_level(5, 40000, torch.Generator().manual_seed(0))
        for smoothing in (way, None)
    )
    smooth, plain = ((averaged(s.fine) - averaged(s.coarse)) ** 2 for s in (smooth, plain))
    assert smooth.mean() < plain.mean() - 3 * (plain - smooth).std() / 200


def test_splitting_serves_running_values_and_keeps_the_sd():
    problem = mt.FiniteHorizon(
        mt.SDE(lambda t, x: 0 * x, 1.0),
        [0.0],
        1,
        lambda x, high: (high < 1) & (x[:, 0] > 0),
        running={"high": mt.Maximum()},
        smoothing=mt.Splitting(8),
    )
    result, cdf = mt.estimate(problem, atol=0.002, seed=0), stats.norm.cdf
    truth = cdf(1) - cdf(0) - (cdf(2) - cdf(1))
    assert abs(result.value - truth) < 3 * 0.002
    assert abs(result.sd - math.sqrt(truth * (1 - truth))) < 4 * result.sd_error


def test_a_change_of_measure_where_the_noise_vanishes_for_some_paths():
    sde = mt.SDE(lambda t, x: 0 * x, lambda t, x: (x > 0).float())
    problem = mt.FiniteHorizon(sde, [0.5], 1, lambda x: x[:, 0], smoothing=mt.ChangeOfMeasure())
    sample = problem.sample_level(2, 10**5, torch.Generator().manual_seed(0))
    for martingale in (sample.fine, sample.coarse):
        assert abs(martingale.mean() - 0.5) < 4 * martingale.std() / 10**2.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"smoothing": "splitting"}, "smoothing must be Splitting"),
        (
            {"smoothing": mt.ConditionalExpectation(lambda m, c: m[:, 0])},
            "same shapes as the quantity",
        ),
        ({"smoothing": mt.ConditionalExpectation(lambda m, c: chance_ahead(m, 2 * c))}, "draws"),
        ({"smoothing": WAYS[0], "integrator": mt.SROCK()}, "ends with an Euler step"),
        ({"smoothing": WAYS[2], "integrator": mt.AntitheticMilstein()}, "Splitting"),
        ({"smoothing": WAYS[2], "quantity": None, "running": {"a": mt.Minimum()}}, "state alone"),
        ({"smoothing": WAYS[2], "sde": mt.SDE(lambda t, x: x, 0.3, "scalar")}, "do not span"),
        ({"smoothing": WAYS[1], "extrapolate": True}, "power series"),
        ({"integrator": mt.AntitheticMilstein(), "increments": "three-point"}, "gaussian"),
    ],
)
def test_refusals(options, message):
    arguments = {"sde": PAIR, "x0": [1.1, 1.0], "horizon": 1, "quantity": is_ahead}
    with pytest.raises((TypeError, ValueError), match=message):
        mt.FiniteHorizon(**arguments | options)


def test_bad_arguments():
    with pytest.raises(ValueError, match="copies must be at least 1"):
        mt.Splitting(0)
    with pytest.raises(TypeError, match="formula must be a function"):
        mt.ConditionalExpectation(0.5)
    with pytest.raises(ValueError, match="FiniteHorizon only"):
        mt.InvariantMeasure(CLARK_CAMERON, [0, 0], integrator=mt.AntitheticMilstein())


@pytest.mark.parametrize("coupling", [0.0, 0.5])
def test_a_step_without_levy_areas_is_milsteins_formula(coupling):
    def matrix(x):
        return (x + coupling * x.flip(-1)).sin()[..., None] * LOADINGS.double() + 0.1

    x, xi = torch.randn(2, 5, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    sde = mt.SDE(lambda t, x: 0 * x, lambda t, x: matrix(x), noise="general")
    scheme = mt.AntitheticMilstein().bind(sde.bind(Probe.over(x, 0, 1)), 1.0, 0.0)
    g, slopes = matrix(x), torch.vmap(torch.func.jacrev(matrix))(x)
    products = xi[:, :, None] * xi[:, None] - torch.eye(2)
    wanted = x + torch.einsum("bij,bj->bi", g, xi)
    wanted += torch.einsum("bijl,blk,bjk->bi", slopes, g, products) / 2
    with torch.no_grad():
        torch.testing.assert_close(scheme.step(0.0, x, xi), wanted)


def levy_area(integrator, device="cpu", **options):
    x0 = torch.zeros(2, device=device)
    return mt.FiniteHorizon(CLARK_CAMERON, x0, 1, lambda x: x[:, 1].cos(), integrator, **options)


@pytest.mark.parametrize("smoothing", [None, slow(mt.Splitting(2))])
def test_antithetic_milstein_meets_the_law_of_an_iterated_integral(smoothing, device):
    problem = levy_area(mt.AntitheticMilstein(), device, smoothing=smoothing)
    result = mt.estimate(problem, atol=0.002, seed=0)
    assert result.converged
    assert abs(result.value - math.cosh(1) ** -0.5) < 3 * 0.002


@pytest.mark.parametrize(("kind", "beta"), [(mt.AntitheticMilstein, 2), (mt.EulerMaruyama, 1)])
def test_the_twin_doubles_the_variance_rate(kind, beta):
    report = mt.check_levels(levy_area(kind()), 5, 10000, seed=0)
    assert report.beta == pytest.approx(beta, abs=0.2)
