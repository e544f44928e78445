"""The compiled passes and chains of built-in and traced models, against the eager ones."""

import shutil

import pytest
import torch
from marks import slow
from scipy import special
from torch import distributions as D

import mlmc_torch as mt
from mlmc_torch.bayes.density.branches import takes_branches
from mlmc_torch.bayes.laplace import newton
from mlmc_torch.bayes.native import passes
from mlmc_torch.bayes.posterior import log_density
from mlmc_torch.bayes.samplers.hmc.warmup.workload import Workload
from mlmc_torch.bayes.samplers.langevin import gradients, loops
from mlmc_torch.bayes.transforms.affine import DenseReference
from mlmc_torch.runtime.compilation import compilation
from mlmc_torch.runtime.deadline import time_limit
from mlmc_torch.stepping import coupled

pytestmark = [
    pytest.mark.skipif(not shutil.which("g++"), reason="needs a C++ compiler"),
    pytest.mark.filterwarnings("error"),
]
MODELS = pytest.mark.parametrize(
    ("kind", "dtype", "features", "weighted"),
    [
        (mt.LogisticRegression, torch.float32, 20, False),
        (mt.LogisticRegression, torch.float32, 1, True),
        (mt.LogisticRegression, torch.float64, 32, False),
        (mt.PoissonRegression, torch.float64, 3, True),
        (mt.PoissonRegression, torch.float32, 128, False),
    ],
)


def model(kind=mt.LogisticRegression, dtype=torch.float32, features=5, weighted=False, rows=9001):
    generator = torch.Generator().manual_seed(0)
    X = torch.randn(rows, features, generator=generator, dtype=dtype)
    eta, weights = X.sum(1) / features**0.5 / 2, 2 * torch.rand(rows, generator=generator)
    y = torch.poisson(eta.exp(), generator)
    y = y > 0 if kind is mt.LogisticRegression else y
    return kind(X, y, weights=weights if weighted else None)


@MODELS
def test_passes(kind, dtype, features, weighted, monkeypatch):
    monkeypatch.setattr(passes, "_BLOCK_VALUES", 4000 * features)
    posterior = model(kind, dtype, features, weighted)
    noise = torch.randn(features + 1, features, generator=torch.Generator().manual_seed(1))
    reference = DenseReference(noise[0].to(dtype) / features**0.5, 0.01 * noise[1:])

    def results(compiled, threads):
        monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
        with compilation(compiled):
            density = log_density(posterior)
            assert bool(density.passes) == compiled
            found = density.expand(reference)
            slope, influence = (
                density.gradient(reference.mean[None]),
                density.influence(reference, None),
            )
        return torch.tensor(found.value), found.gradient, found.hessian, slope, influence

    with compilation(True):
        units, X = noise[0].abs().to(dtype), posterior._data.take_one(0, slice(None))
        torch.testing.assert_close(log_density(posterior).passes.squares(units), X.square() @ units)
    ours = results(True, 1)
    assert all(map(torch.equal, ours, results(True, 3)))
    for found, expected in zip(ours, results(False, 1), strict=True):
        assert (found - expected).norm() <= 100 * torch.finfo(dtype).eps * expected.norm()


@pytest.fixture
def _one_root_and_one_lottery(monkeypatch):
    """Settle two free choices that rounding can tip, each of which changes every chain.

    One is the square root of the covariance, since a whitened Hessian has nearly equal
    eigenvalues. The other is the whole number of tickets that each row holds.
    """
    whitening, deal, dealt = newton._whitening, gradients._deal_tickets, []

    def symmetric(hessian, dtype):
        root, *rest = whitening(hessian, dtype)
        axes, lengths, _ = torch.linalg.svd(root)
        return (axes * lengths) @ axes.T, *rest

    def as_at_first(counts):
        dealt.append(counts.clone())
        assert (counts - dealt[0]).abs().sum() <= 1e-3 * len(counts)
        return deal(counts.copy_(dealt[0]))

    monkeypatch.setattr(newton, "_whitening", symmetric)
    monkeypatch.setattr(gradients, "_deal_tickets", as_at_first)


@MODELS
@pytest.mark.usefixtures("_one_root_and_one_lottery")
def test_a_seed_gives_the_eager_estimate(kind, dtype, features, weighted, monkeypatch):
    posterior = model(kind, dtype, features, weighted)
    problem = mt.PosteriorExpectation(posterior, sampler=mt.KineticSGLD(batch_size=21))
    expected = mt.estimate(problem, sd_tol=0.1, seed=0, compile=False)
    monkeypatch.setattr(coupled, "advance_coupled", None)
    monkeypatch.setattr(coupled, "advance_twins", None)
    found = mt.estimate(problem, sd_tol=0.1, seed=0, compile=True)
    assert found.counts == pytest.approx(expected.counts)
    assert ((found.value - expected.value).abs() < 0.01 * expected.error).all()
    assert list(found.levels.variance) == pytest.approx(list(expected.levels.variance), 0.01, 0)


def test_without_a_compiler_the_run_is_eager(monkeypatch):
    monkeypatch.setenv("CXX", "no-such-compiler")
    problem = mt.PosteriorExpectation(model(features=16, rows=2**16))
    expected = mt.estimate(problem, sd_tol=0.1, seed=0)
    with pytest.warns(RuntimeWarning, match="no C\\+\\+ compiler"):
        assert torch.equal(
            mt.estimate(problem, sd_tol=0.1, seed=0, compile=True).value, expected.value
        )


def test_a_short_time_limit_is_not_spent_on_a_build():
    posterior = model(features=16, rows=2**16)
    for seconds in (2, 60):
        with compilation("auto"), time_limit(seconds):
            assert bool(log_density(posterior).passes) == (seconds == 60)


def test_chains_that_draw_other_numbers_are_not_used(monkeypatch):
    monkeypatch.setattr(loops, "_AGREES", {})
    monkeypatch.setattr(torch, "randn", lambda *args, randn=torch.randn, **k: -randn(*args, **k))
    with pytest.warns(RuntimeWarning, match="differ from the eager"):
        assert mt.estimate(
            mt.PosteriorExpectation(model()), sd_tol=0.1, seed=0, compile=True
        ).converged


def bernoulli(p, X, y):
    return D.Bernoulli(logits=X @ p["w"] + p["s"]).log_prob((y > 0).to(X.dtype))


def student(p, X, y):
    return D.StudentT(2 + p["s"], X @ p["w"], p["s"]).log_prob(y)


def negative_binomial(p, X, y):
    return D.NegativeBinomial(p["s"], logits=X @ p["w"]).log_prob(y)


def zero_inflated(p, X, y):
    counts = D.Poisson((X @ p["w"]).exp()).log_prob(y.to(X.dtype)) - p["s"].log1p()
    return torch.where(y == 0, torch.logaddexp(counts, (p["s"] / (1 + p["s"])).log()), counts)


def mixture(p, X, y):
    return D.MixtureSameFamily(D.Categorical(logits=X * p["w"]), D.Normal(X, p["s"])).log_prob(y)


def written(likelihood, dtype=torch.float32, features=9, rows=5003):
    generator = torch.Generator().manual_seed(0)
    X = torch.randn(rows, features, generator=generator, dtype=dtype)
    y = torch.poisson((X.sum(1) / features).exp(), generator).long()

    def prior(p):
        return D.StudentT(3.0, 0.0, p["s"]).log_prob(p["w"]).sum() + p["s"].log() - p["s"]

    init = {"w": X.new_zeros(features), "s": 1.0}
    return mt.Posterior(likelihood, prior, (X, y), init, {"s": mt.constraints.positive})


@pytest.mark.parametrize(
    ("likelihood", "dtype", "features"),
    [
        (bernoulli, torch.float32, 9),
        slow(student, torch.float32, 9),
        slow(negative_binomial, torch.float32, 9),
        (zero_inflated, torch.float64, 9),
        (mixture, torch.float32, 3),
    ],
)
def test_traced_models(likelihood, dtype, features):
    posterior, generator = written(likelihood, dtype, features), torch.Generator().manual_seed(1)
    x = 0.3 * torch.randn(5, features + 1, generator=generator, dtype=dtype)
    reference = DenseReference(x[0], 0.1 * torch.eye(features + 1))
    rows, weights = torch.randint(5003, (5, 21), generator=generator), x.new_ones(5, 21).cumsum(1)

    def results(compiled):
        with compilation(compiled), torch.no_grad():
            density = log_density(posterior)
            assert bool(density.passes) == compiled
            part = density.subset(100, torch.Generator().manual_seed(2))
            return (
                density.value(x),
                density.gradient(x),
                *part.value_and_gradient(x),
                *density.curvature(x[0], x[1:])[1:],
                density.remainder(reference)(x, rows, weights),
                torch.tensor(density.meter.rows),
            )

    for found, expected in zip(results(True), results(False), strict=True):
        assert (found - expected).norm() <= 100 * torch.finfo(dtype).eps * expected.norm()


@pytest.mark.usefixtures("_one_root_and_one_lottery")
def test_a_seed_gives_the_eager_estimate_of_a_traced_model(monkeypatch):
    posterior = written(bernoulli, torch.float64, rows=30_001)
    problem = mt.PosteriorExpectation(posterior, sampler=mt.KineticSGLD())
    expected = mt.estimate(problem, sd_tol=0.1, seed=0, compile=False)
    monkeypatch.setattr(coupled, "advance_coupled", None)
    monkeypatch.setattr(coupled, "advance_twins", None)
    found = mt.estimate(problem, sd_tol=0.1, seed=0, compile=True)
    assert found.counts == pytest.approx(expected.counts)
    for name, value in found.value.items():
        assert ((value - expected.value[name]).abs() < 0.01 * expected.error[name]).all()


@pytest.mark.parametrize(
    ("likelihood", "cause"),
    [
        (lambda p, X, y: -((p["w"][y.clamp_max(8)] - 1) ** 2), "indexes|integers"),
        (lambda p, X, y: bernoulli(p, X, y) * (2 if len(X) == 1 else 1), "differ from torch's"),
    ],
)
def test_a_model_with_no_compiled_form_runs_eagerly(likelihood, cause):
    with compilation(True), torch.no_grad():
        density = log_density(written(likelihood))
        with pytest.warns(RuntimeWarning, match=cause):
            assert density.value(density.model.start[None]).isfinite()
        assert density.passes is None


def test_integers_that_float32_would_round_are_not_compiled():
    codes = 2**24 + torch.arange(4000) % 2
    posterior = mt.Posterior(lambda p, g: p * (g == 2**24), lambda p: -p * p, codes, 0.0)
    with compilation(True), pytest.warns(RuntimeWarning, match="integers are too large"):
        assert log_density(posterior).passes is None


def test_what_watches_a_models_operations_still_sees_them():
    posterior = written(lambda p, X, y: bernoulli(p, X, y) + (p["s"] > 2))
    x = torch.linspace(0, 1, 4)[:, None].expand(4, 10)
    with compilation(True), torch.no_grad():
        density = log_density(posterior)
        assert density.passes
        assert takes_branches(density, x[0], x)
        workload = Workload.of(density)
    assert workload == Workload.of(log_density(posterior))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_gamma_functions(dtype):
    """Each parameter has its own argument, from far below zero to far above."""
    x = torch.tensor(
        [-7.3, -0.4, 1e-4, 0.3, 1.0, 1.46, 2.0, 4.99, 11.9, 12.1, 1e3, 1e7], dtype=dtype
    )
    posterior = mt.Posterior(lambda p, y: y, lambda p: p.lgamma().sum(), torch.zeros(9), x * 0 + 3)
    with compilation(True), torch.no_grad():
        density = log_density(posterior)
        values = density.value(torch.ones_like(x).expand(12, 12).diagonal_scatter(x))
        _, slopes, bends = density.curvature(x, torch.ones_like(x)[None])
    exact = special.gammaln, special.digamma, lambda x: special.polygamma(1, x)
    for found, function in zip((values, slopes, bends[0]), exact, strict=True):
        expected = torch.tensor(function(x.double().numpy()))
        assert (
            (found - expected).abs() < 200 * torch.finfo(dtype).eps * (1 + expected.abs())
        ).all()
