"""Constants among the outputs, runs with no time, and devices that will not do."""

import math

import pytest
import torch
from marks import slow, slow_but
from pretend_cuda import pretend_cuda
from toys import Geometric

import mlmc_torch as mt
from mlmc_torch.bayes.samplers.langevin.chains import Chain
from mlmc_torch.runtime import deadline

X = torch.randn(60, 3, generator=torch.Generator().manual_seed(0))
LABELS = X[:, 0] > 2 * X[:, 1].sin() + X[:, 2] ** 2 - 1
CONSTANTS = {
    "one": lambda w: torch.ones_like(w[..., 0]),
    "zero": lambda w: 0 * w[..., 0],
    "nearly one": lambda w: w.softmax(-1).sum(-1),
    "nearly zero": lambda w: (w - w.mean(-1, keepdim=True)).sum(-1),
}


def regression(quantity=None, device="cpu", **options):
    posterior = mt.LogisticRegression(X, LABELS).to(device)
    return mt.PosteriorExpectation(posterior, quantity, **{"sampler": mt.KineticSGLD()} | options)


def diffusion(quantity, device):
    sde = mt.SDE(lambda t, x: -x, 1.0)
    return mt.FiniteHorizon(sde, torch.ones(3, device=device), 1.0, quantity)


@pytest.mark.parametrize("make", [regression, diffusion])
@pytest.mark.parametrize("tolerance", [{"sd_tol": 0.03}, {"rtol": 0.03}])
def test_constants_among_the_outputs_cost_nothing(make, tolerance, device):
    def whole(w):
        return {"w": w[..., 0]} | {name: constant(w) for name, constant in CONSTANTS.items()}

    alone, result = (
        mt.estimate(make(quantity, device), seed=0, **tolerance)
        for quantity in (lambda w: w[..., 0], whole)
    )
    assert result.converged
    assert result.cost < 1.2 * alone.cost
    for name in CONSTANTS:
        assert abs(result.value[name] - float("one" in name)) < 1e-6
        assert result.error[name] < 0.01


def test_an_event_in_the_far_tail_is_not_taken_for_a_constant():
    def quantity(x):
        return {"x": x[:, 0], "rare": (x[:, 0] > 4).double()}

    result = mt.estimate(diffusion(quantity, "cpu"), sd_tol=0.03, seed=0)
    assert result.levels["samples"].iloc[-1] > 1 / 0.03**2
    assert result.error["rare"] > 0


@pytest.fixture
def steps(monkeypatch):
    """Make each step of a chain take a millisecond on the clock of time limits, and count them."""
    taken, noise = [], Chain.noise

    def counted(*arguments):
        taken.append(1)
        return noise(*arguments)

    monkeypatch.setattr(Chain, "noise", counted)
    monkeypatch.setattr(
        deadline, "time", type("Clock", (), {"monotonic": lambda: len(taken) / 1e3})
    )
    return taken


@pytest.mark.parametrize(
    "how", [slow("estimate"), "checkpoint", slow("quantiles"), "saved quantiles"]
)
def test_a_first_chunk_that_takes_too_long_leaves_a_rough_guess(how, steps, tmp_path):
    problem = regression(sampler=mt.SGLD.plain(0.01), horizon=lambda level: 1000.0 + level)
    options = {"seed": 0, "max_seconds": 1}
    options["checkpoint"] = tmp_path / "run" if how in ("checkpoint", "saved quantiles") else None
    arguments = (problem, 0.5) if "quantiles" in how else (problem,)
    with pytest.warns(mt.ConvergenceWarning, match="max_seconds"):
        result = (mt.estimate_quantiles if "quantiles" in how else mt.estimate)(
            *arguments, **options
        )
    assert len(steps) < 2100
    assert "rough guess" in repr(result).splitlines()[0]
    assert (result.error == math.inf).all()
    settled = mt.estimate(regression(), sd_tol=0.1, seed=0)
    assert ((result.value - settled.value).abs() < settled.sd).all()
    assert not (tmp_path / "run").exists()


def test_a_run_that_ends_in_its_pilot_is_marked(steps):
    with pytest.warns(mt.ConvergenceWarning, match="during the pilot"):
        result = mt.estimate(regression(), seed=0, max_seconds=0.003)
    assert "a rough guess" in repr(result).splitlines()[0]
    assert "rough guess" not in repr(mt.estimate(regression(), sd_tol=0.1, seed=0))


def test_sample_returns_the_draws_that_it_has_and_goes_on_from_them(steps, tmp_path, device):
    problem = regression(device=device)
    options = {"draws": 150, "thin": 4, "seed": 0, "sampler": problem.sampler}
    with pytest.warns(mt.ConvergenceWarning, match="rough guess"):
        early = mt.sample(problem.posterior, max_seconds=0.003, **options)
    assert early.values.shape == (8, 1, 3)
    options["checkpoint"] = tmp_path / "draws"
    with pytest.warns(mt.ConvergenceWarning, match=r"passed after \d+ of 150 draws"):
        part = mt.sample(problem.posterior, max_seconds=0.4, **options)
    assert 1 < part.values.shape[1] < 100
    assert part.bias.isnan().all()
    resumed = mt.sample(problem.posterior, **options).values
    assert torch.equal(resumed[:, : part.values.shape[1]], part.values)
    assert torch.equal(
        resumed, mt.sample(problem.posterior, **options | {"checkpoint": None}).values
    )


def test_a_device_without_float64_is_refused_before_any_work(monkeypatch):
    def as_on_mps(*shape, dtype, device):
        raise TypeError(f"Cannot convert a MPS Tensor to {dtype}")

    monkeypatch.setattr(torch, "empty", as_on_mps)
    with pytest.raises(ValueError, match="'mps' has no float64"):
        mt.estimate(Geometric(device="mps"))


def controlled():
    problem = diffusion(lambda x: {"f": x[:, 0].exp(), "g": x[:, 0]}, "cuda")
    return mt.ControlVariates(problem, {"g": math.exp(-1)})


ON_THE_DEFAULT_DEVICE = {
    "posterior": lambda: regression(device="cuda"),
    "horizon": lambda: diffusion(None, "cuda"),
    "stiff": lambda: mt.FiniteHorizon(mt.SDE(lambda t, x: -200 * x, 1.0), torch.ones(1), 1.0),
    "equilibrium": lambda: mt.InvariantMeasure(mt.SDE(lambda t, x: -x, 1.0), torch.ones(1)),
    "controls": controlled,
    "reactions": lambda: mt.ReactionExpectation(mt.ReactionNetwork({"A -> 0": 1.0}), [50], 1.0),
}


@pytest.mark.parametrize("name", slow_but(ON_THE_DEFAULT_DEVICE, "horizon", "posterior"))
def test_cuda_as_the_default_device(name, tmp_path):
    with pretend_cuda() as cuda, cuda:
        problem = ON_THE_DEFAULT_DEVICE[name]()
        for _ in range(2):
            assert mt.estimate(problem, sd_tol=0.2, seed=0, checkpoint=tmp_path / "run").converged
        assert mt.Result.load(tmp_path / "run").summary()["error"].max() < math.inf
        if name == "horizon":
            assert mt.estimate(problem, sd_tol=0.2, seed=0, method="qmc").converged
            assert mt.estimate(problem, sd_tol=0.2, seed=0, method="unbiased").converged
            for estimator in (mt.estimate_quantiles, mt.estimate_cdf, mt.estimate_density):
                assert estimator(problem, 0.5, sd_tol=0.2, seed=0).converged
