"""The compiled passes and chains of the built-in regressions, against the eager ones."""

import shutil

import pytest
import torch

import mlmc_torch as mt
from mlmc_torch.bayes.coordinates.affine import DenseReference
from mlmc_torch.bayes.mcmc import loops
from mlmc_torch.bayes.native import passes
from mlmc_torch.bayes.posterior import log_density
from mlmc_torch.runtime.compilation import compilation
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

    def results(mode, threads):
        monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
        with compilation(mode):
            density = log_density(posterior)
            assert bool(density.passes) == mode
            found = density.expand(reference)
            slope, influence = (
                density.gradient(reference.mean[None]),
                density.influence(reference, None),
            )
        return torch.tensor(found.value), found.gradient, found.hessian, slope, influence

    ours = results(True, 1)
    assert all(map(torch.equal, ours, results(True, 3)))
    for found, expected in zip(ours, results(False, 1), strict=True):
        assert (found - expected).norm() <= 100 * torch.finfo(dtype).eps * expected.norm()


@MODELS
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


def test_chains_that_draw_other_numbers_are_not_used(monkeypatch):
    monkeypatch.setattr(loops, "_AGREES", {})
    monkeypatch.setattr(torch, "randn", lambda *args, randn=torch.randn, **k: -randn(*args, **k))
    with pytest.warns(RuntimeWarning, match="differ from the eager"):
        assert mt.estimate(
            mt.PosteriorExpectation(model()), sd_tol=0.1, seed=0, compile=True
        ).converged
