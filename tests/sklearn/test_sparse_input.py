"""The estimators on a sparse X, against the same on a dense one."""

import tracemalloc

import numpy as np
import pytest
from marks import slow
from scipy import sparse

from mlmc_torch.regression.estimation import spectrum
from mlmc_torch.regression.estimation.scaling import Scaling, merge_rows
from mlmc_torch.sklearn import BayesianLinearRegression as Linear
from mlmc_torch.sklearn import BayesianLogisticRegression as Logistic
from mlmc_torch.sklearn import BayesianPoissonRegression as Poisson


def table(rows, features):
    """Return X with an empty, a constant, a far-off and a nearly full column; η; and weights."""
    random = np.random.default_rng(0)
    X = random.normal(size=(rows, features)) * (random.random((rows, features)) < 0.04)
    eta = X @ random.normal(0, 0.5, features)
    X[:, 0], X[:, 1], X[:, 2] = 0, 3, 1e9 + random.normal(size=rows)
    X[:, 3], X[:, 4] = random.random(rows) < 0.9, random.random(rows) < 0.3
    return X, eta, random.integers(3, size=rows).astype(float)


@pytest.mark.parametrize("balance", [False, True])
@pytest.mark.parametrize("centred", [False, True])
def test_standardising_is_the_same_without_filling_in(centred, balance):
    X, _, weights = table(200, 50)
    given = sparse.csr_array(X)
    ours, truth = (Scaling.standard(x, weights + 1, centred, balance) for x in (given, X))
    design = ours.design(given, centred)
    assert len(design.values) < given.nnz + 400
    np.testing.assert_allclose(design.dense(slice(None)), truth.design(X, centred), atol=1e-5)


def test_rows_merge_whatever_their_order():
    X = sparse.csr_array(np.eye(9)[[0, 1, 2, 1, 1, 3]] * [0, *range(1, 9)])
    y, weights = np.array([0.0, 0, 0, 0, 1, 0]), np.array([1.0, 2, 3, 4, 5, 0])
    one, other = merge_rows(X, y, weights), merge_rows(X[::-1], y[::-1].copy(), weights[::-1])
    assert sorted(one[2]) == [1, 3, 5, 6]
    assert (one[0] != other[0]).nnz == 0
    np.testing.assert_array_equal(one[1:], other[1:])


@pytest.mark.parametrize("options", [{}, {"fit_intercept": False}, {"standardize": False}])
@pytest.mark.parametrize("shape", [(300, 60), (90, 200)])
def test_the_linear_model_is_exact(shape, options, device):
    X, eta, weights = table(*shape)
    X[:, 2] -= 1e9 if options else 0
    y = eta + np.random.default_rng(1).normal(size=len(eta))
    ours, truth = (
        Linear(device=device, random_state=0, **options).fit(x, y, weights)
        for x in (sparse.csr_array(X), X)
    )
    assert ours.converged_
    found, known = ours.summary(), truth.summary()
    gaps = (found - known)[["mean", "sd", "lower", "upper"]].abs().max(axis=1)
    assert (gaps[:-1] <= 1e-5 * known["sd"][:-1]).all()
    assert ours.sigma_ == pytest.approx(truth.sigma_)
    # Sds from two sets of 1000 draws differ by 3% or so.
    sds = ours.predict(sparse.csr_array(X), True)[1], truth.predict(X, True)[1]
    np.testing.assert_allclose(*sds, rtol=0.15)


@pytest.mark.parametrize("family", ["logistic", slow("multinomial"), "poisson", "linear"])
def test_chains_agree_with_the_dense_fit(family, device, monkeypatch):
    monkeypatch.setattr(spectrum, "_MAX_RANK", 0)
    (X, eta, weights), random = table(400, 40), np.random.default_rng(1)
    noisy = eta + random.logistic(size=400)
    kind, y = {
        "logistic": (Logistic, noisy > 0),
        "multinomial": (Logistic, np.digitize(noisy, [-1, 1])),
        "poisson": (Poisson, random.poisson(np.exp(eta))),
        "linear": (Linear, noisy),
    }[family]
    ours, truth = (
        kind(tol=0.1, n_draws=50, device=device, random_state=seed).fit(x, y, weights)
        for seed, x in enumerate((sparse.csr_array(X), X))
    )
    assert ours.converged_
    assert ours.result_ is not None
    found, known = ours.summary(), truth.summary()
    error = np.hypot(found["error"], known["error"])
    assert ((found["mean"] - known["mean"]).abs() <= 4.5 * error).all()
    method = getattr(ours, "predict_proba", ours.predict)
    # The far-off column makes η round at 1e9 × eps.
    np.testing.assert_allclose(method(sparse.csr_array(X)), method(X), rtol=1e-6, atol=1e-6)


def test_no_dense_copy_is_made():
    rows, random = 20_000, np.random.default_rng(0)
    X = sparse.csr_array((np.ones(rows), random.integers(400, size=rows), np.arange(rows + 1)))
    tracemalloc.start()
    Linear(n_draws=10).fit(X, random.normal(size=rows)).predict(X, return_std=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * rows * 400 / 4
