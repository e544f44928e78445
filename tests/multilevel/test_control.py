"""Control variates: the same expectation, for less."""

import math

import pytest
import torch
from scipy import stats
from toys import Geometric

import mlmc_torch as mt


def call_and_stock(device="cpu", **options):
    def quantity(x):
        return {"call": math.exp(-0.05) * (x[:, 0] - 100).relu(), "stock": x}

    sde = mt.SDE(lambda t, x: 0.05 * x, lambda t, x: 0.2 * x)
    x0 = torch.tensor([100.0], device=device)
    return mt.FiniteHorizon(sde, x0, 1, quantity, **{"integrator": mt.Milstein(), **options})


FORWARD = {"stock": 100 * math.exp(0.05)}


def test_the_stock_controls_the_call(device, tmp_path):
    plain = mt.estimate(call_and_stock(device), atol=0.02, seed=0)
    problem = mt.ControlVariates(call_and_stock(device), FORWARD)
    result, again = (
        mt.estimate(problem, atol=0.02, seed=0, checkpoint=tmp_path / "run") for _ in range(2)
    )
    assert result.converged
    assert result.value == again.value
    assert list(result.value) == ["call"]
    assert abs(result.value["call"] - 10.4505835722) < 3 * 0.02
    assert result.cost < plain.cost / 3
    result.save(tmp_path / "result")
    assert mt.Result.load(tmp_path / "result").settings == result.settings


def test_antithetic_members_are_each_controlled():
    problem = mt.ControlVariates(call_and_stock(smoothing=mt.Splitting(2)), FORWARD)
    assert abs(mt.estimate(problem, atol=0.02, seed=0).value["call"] - 10.4505835722) < 3 * 0.02


def test_several_controls_and_targets_of_any_scale():
    def quantity(x):
        powers = torch.stack([1e6 * x, 1e-6 * x**2, 1e-6 * x**2], dim=1)
        return {"powers": powers, "f": torch.stack([x**3, x**2 - 2 * x], dim=1), "one": 1 + 0 * x}

    toy = Geometric(quantity=quantity, bias=0.1)
    problem = mt.ControlVariates(toy, {"powers": [1e6, 2e-6, 2e-6], "one": 1})
    result = mt.estimate(problem, atol=0.02, seed=0)
    assert (result.value["f"] - torch.tensor([4, 0])).abs().max() < 3 * 0.02
    assert result.cost < mt.estimate(Geometric(quantity=lambda x: x**3), atol=0.02, seed=0).cost / 2


class BiasedControl(mt.Problem):
    """The target is exact on every level, and the control only in the limit."""

    def sample_level(self, level, n, generator):
        z, w = torch.randn(2, n, generator=generator, dtype=torch.float64)
        fine, coarse = ({"f": z + 0.1 * w, "g": z + 2.0**-k} for k in (level, level - 1))
        return mt.LevelSample(fine, coarse if level else None, 2.0**level)


def test_the_error_covers_the_bias_of_the_control():
    result = mt.estimate(mt.ControlVariates(BiasedControl(), {"g": 0}), atol=0.01, seed=0)
    slope, finest = result.settings["f per g"], result.levels.index[-1]
    assert slope == pytest.approx(1, abs=0.01)
    assert result.bias["f"] >= 0.99 * slope * 2.0**-finest
    assert abs(result.value["f"]) < 3 * 0.01


def test_a_declared_bias_of_the_control_is_inherited():
    class Declared(BiasedControl):
        def extra_bias(self, level, sd):
            return torch.tensor([0.0, 0.5], dtype=torch.float64)

    with pytest.warns(mt.ConvergenceWarning, match="finer levels do not remove it"):
        result = mt.estimate(mt.ControlVariates(Declared(), {"g": 0}), atol=0.01, seed=0)
    assert result.bias["f"] > 0.49


def test_a_useless_control_is_left_out():
    toy = Geometric(quantity=lambda x: {"rare": x > 4, "x": x}, bias=0, noise=0)
    result = mt.estimate(mt.ControlVariates(toy, {"x": 1}), atol=2e-4, seed=0)
    assert result.settings["rare per x"] == 0
    assert abs(result.value["rare"] - stats.norm.sf(3)) < 3 * 2e-4


def test_a_control_that_seems_perfect_does_not_end_the_run_at_once():
    toy = Geometric(quantity=lambda x: {"f": x.clamp(min=-3), "x": x}, bias=0, noise=0)
    result = mt.estimate(mt.ControlVariates(toy, {"x": 1}), atol=1e-4, seed=0)
    truth = 1 + stats.norm.pdf(4) - 4 * stats.norm.sf(4)
    assert abs(result.value["f"] - truth) < 3 * result.error["f"]


def test_a_posterior_and_an_equilibrium():
    def quantity(x):
        return {"fourth": x[:, 0] ** 4, "second": x[:, 0] ** 2}

    ergodic = mt.InvariantMeasure(mt.SDE(lambda t, x: -x, math.sqrt(2)), [0.0], quantity)
    result = mt.estimate(mt.ControlVariates(ergodic, {"second": 1}), atol=0.05, seed=0)
    assert abs(result.value["fourth"] - 3) < 3 * 0.05

    data = torch.ones(3)
    posterior = mt.Posterior(lambda m, y: -((y - m) ** 2) / 2, lambda m: -(m**2) / 2, data, data[0])
    moments = mt.PosteriorExpectation(posterior, lambda m: {"exp": m.exp(), "m": m})
    result = mt.estimate(mt.ControlVariates(moments, {"m": 0.75}), atol=0.005, seed=0)
    assert abs(result.value["exp"] - math.exp(0.75 + 1 / 8)) < 3 * 0.005


def test_a_wrong_mean_is_not_converged():
    with pytest.warns(mt.ConvergenceWarning, match=r"stock\[0\] averages .* stated mean 100"):
        result = mt.estimate(mt.ControlVariates(call_and_stock(), {"stock": 100}), atol=0.1, seed=0)
    assert not result.converged


@pytest.mark.parametrize(
    ("problem", "means", "message"),
    [
        (None, {"x": 1}, "must be a Problem"),
        (Geometric(), 1.0, "means must be a dict"),
        (Geometric(), {"x": 1}, "got one tensor"),
        (BiasedControl(), {"h": 1}, r"got the entries \['f', 'g'\]"),
        (BiasedControl(), {"f": 0, "g": 0}, "at least one entry to estimate"),
        (BiasedControl(), {"g": [0, 0]}, "the control's shape"),
        (BiasedControl(), {"g": math.nan}, "must be finite"),
        (BiasedControl(), {"g": "0"}, "a number or an array"),
    ],
)
def test_refusals(problem, means, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mt.estimate(mt.ControlVariates(problem, means), atol=0.1, seed=0)
