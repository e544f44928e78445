"""The estimators against quadrature, closed forms and the truth behind simulated data."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats
from sklearn.datasets import load_iris
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import mlmc_torch as mt
from mlmc_torch.sklearn import BayesianLinearRegression as Linear
from mlmc_torch.sklearn import BayesianLogisticRegression as Logistic
from mlmc_torch.sklearn import BayesianPoissonRegression as Poisson

QUICK = {"tol": 0.1, "n_draws": 200, "random_state": 0}
pytestmark = pytest.mark.filterwarnings("error")


def simulated(kind, rows=300, seed=0):
    random = np.random.default_rng(seed)
    X = random.normal(size=(rows, 2))
    eta = 0.5 + X @ [0.8, -0.4]
    if kind is Logistic:
        return X, (random.random(rows) < special.expit(eta)).astype(int)
    return X, random.poisson(np.exp(eta)) if kind is Poisson else random.normal(eta, 0.7)


def grid_moments(points, log_density):
    shares = special.softmax(log_density)
    mean = shares @ points
    return shares, mean, np.sqrt(shares @ (points - mean) ** 2)


def grid(*axes):
    return np.stack(np.meshgrid(*axes), -1).reshape(-1, len(axes))


@pytest.mark.parametrize("kind", [Logistic, Poisson])
def test_the_stated_prior_gives_the_posterior_of_quadrature(kind, device):
    X, y = simulated(kind, rows=15)
    x, weights = X[:, :1] + 1, np.linspace(0.2, 1.5, 15)
    points = grid(*[np.linspace(-5, 5, 301)] * 2)
    eta = points[:, :1] + points[:, 1:] * x.T
    cumulant, link = (np.exp, np.exp)
    if kind is Logistic:
        cumulant, link = lambda eta: np.logaddexp(0, eta), special.expit
    density = (y * eta - cumulant(eta)) @ weights - 0.5 * (points**2).sum(1) / 0.8**2
    shares, mean, sd = grid_moments(points, density)

    model = kind(0.8, standardize=False, n_draws=4000, random_state=0, device=device)
    table = model.fit(x, y, weights).summary()
    assert model.converged_
    assert (table["error"] <= 0.01 * table["sd"]).all()
    assert (abs(table["mean"] - mean) < 4 * table["error"]).all()
    assert (abs(table["sd"] - sd) < 4 * model.result_.sd_error.numpy().ravel() + 0.01 * sd).all()
    for end, level in {"lower": 0.025, "upper": 0.975}.items():
        below = shares @ (points < table[end].to_numpy())
        assert np.allclose(below, level, atol=4 * np.sqrt(0.025 * 0.975 / 4000))

    _, (expected,), (spread,) = grid_moments(link(points @ [[1], [3.0]]), density)
    found = model.predict_proba([[3.0]])[0, 1] if kind is Logistic else model.predict([[3.0]])[0]
    assert abs(found - expected) < 4 * spread / np.sqrt(4000)
    assert abs(link(mean @ [1, 3.0]) - expected) > 8 * spread / np.sqrt(4000)


def test_three_classes_match_quadrature(device):
    x = np.array([[-1.0], [0.5], [2.0], [1.0], [-2.0], [0.3], [1.5]])
    y = np.array([0, 1, 2, 2, 0, 0, 1])
    points = grid(*[np.linspace(-5, 5, 51)] * 3)
    logs = special.log_softmax(points[:, None] * x, axis=-1)[:, np.arange(7), y]
    _, mean, sd = grid_moments(points, logs.sum(1) - 0.5 * (points**2).sum(1))
    model = Logistic(standardize=False, fit_intercept=False, random_state=0, device=device).fit(
        x, y
    )
    assert (abs(model.coef_[:, 0] - mean) < 4 * model.coef_error_[:, 0]).all()
    assert np.allclose(model.coef_std_[:, 0], sd, rtol=0.03)
    assert not model.intercept_.any()
    assert list(model.summary().index) == ["x0[0]", "x0[1]", "x0[2]"]


@pytest.mark.parametrize("shape", [(40, 3), (6, 5), (5, 12)])
def test_the_linear_model_matches_a_dense_calculation(shape, device):
    random = np.random.default_rng(1)
    X, y = random.normal(size=shape), random.normal(2, 1.5, size=shape[0])
    A, noise = np.c_[np.ones(len(X)), X], np.exp(np.linspace(-14, 8, 700))
    covariances = 4 * A @ A.T + noise[:, None, None] ** 2 * np.eye(len(A))
    solved = np.linalg.solve(covariances, np.c_[y, A][None])
    density = -0.5 * (solved[..., 0] @ y + np.linalg.slogdet(covariances)[1])
    density += stats.t.logpdf(noise, 3, scale=y.std()) + np.log(noise)
    density[np.linalg.cond(covariances) > 1e12] = -np.inf
    shares, mean, between = grid_moments(np.c_[4 * solved[..., 0] @ A, noise], density)
    within = np.einsum("k,ij,kij->j", shares, A, solved[..., 1:])
    sd = np.sqrt(between**2 + np.r_[4 - 16 * within, 0])

    table = Linear(2.0, standardize=False, device=device).fit(X, y).summary()
    assert np.allclose(table["mean"], mean, rtol=0, atol=1e-4 * sd)
    assert np.allclose(table["sd"], sd, rtol=1e-4)


def test_a_wide_prior_gives_the_intervals_of_least_squares(device):
    X, y = simulated(Linear)
    fit = stats.linregress(X[:, 0], y)
    row = Linear(100.0, device=device).fit(X[:, :1], y).summary().loc["x0"]
    # The priors of the noise differ by about one degree of freedom in 298.
    ends = stats.t.interval(0.95, 298, fit.slope, fit.stderr)
    assert np.allclose(row[["lower", "upper"]], ends, rtol=0, atol=0.01 * fit.stderr)


@pytest.mark.parametrize("kind", [Linear, Poisson])
def test_predictive_intervals_and_sds_match_simulation(kind, device):
    X, y = simulated(kind, rows=12)
    model = kind(**QUICK, device=device).fit(X, y)
    new = np.array([[0.0, 0.0], [2.0, -2.0], [-3.0, 3.0]])
    eta = np.tile(new @ model.coef_draws_.T + model.intercept_draws_, 1000)
    random = np.random.default_rng(0)
    if kind is Linear:
        future = random.normal(eta, np.tile(model.sigma_draws_, 1000))
    else:
        future = random.poisson(np.exp(eta))
    slack = 4 * np.sqrt(0.1 * 0.9 / future.shape[1])
    for end, level in zip(model.predict_interval(new, 0.8), (0.1, 0.9), strict=True):
        assert ((future <= end[:, None]).mean(1) > level - slack).all()
        assert ((future < end[:, None]).mean(1) < level + slack).all()
    mean, sd = model.predict(new, return_std=True)
    assert np.allclose(mean, future.mean(1), rtol=0, atol=4 * sd / np.sqrt(future.shape[1]))
    assert np.allclose(sd, future.std(1), rtol=0.02)


@pytest.mark.parametrize("kind", [Linear, Logistic, Poisson])
def test_units_of_the_columns_do_not_matter(kind, device):
    X, y = simulated(kind)
    units, moved = np.array([1e-9, 1e7]), X * [1e-9, 1e7] + [0, 1e12]
    first, second = (kind(**QUICK, device=device).fit(columns, y) for columns in (X, moved))
    error = np.hypot(first.coef_error_, second.coef_error_ * units) + 1e-9
    assert (abs(first.coef_ - second.coef_ * units) < 4 * error).all()
    gap = (
        first.intercept_ - second.intercept_ - second.coef_[..., 1] * 1e12
    ) / first.intercept_std_
    assert abs(gap) < 4 * np.sqrt(2) * QUICK["tol"]


def test_large_targets_are_not_shrunk(device):
    X, y = simulated(Linear)
    small, large = (Linear(device=device).fit(X, target) for target in (y, 1e6 + 1e3 * y))
    assert np.allclose(large.predict(X), 1e6 + 1e3 * small.predict(X), rtol=1e-12)
    assert large.sigma_ == pytest.approx(1e3 * small.sigma_)
    counts = np.random.default_rng(0).poisson(np.exp(9 + 0.3 * X[:, 0]))
    table = Poisson(0.5, **QUICK, device=device).fit(X, counts).summary()
    assert (abs(table["mean"] - [9, 0.3, 0]) < 4 * table["sd"]).all()


@pytest.mark.parametrize("slopes", [(2.0, -1.0), (0.0, 0.0)])
def test_an_exact_fit_is_recovered(slopes, device):
    X, _ = simulated(Linear)
    model = Linear(device=device).fit(X, X @ slopes + 3)
    assert np.allclose([model.intercept_, *model.coef_, model.sigma_], [3, *slopes, 0], atol=1e-7)


def test_constant_collinear_and_separating_columns(device):
    x = np.linspace(-1, 1, 40)
    model = Logistic(**QUICK, device=device).fit(np.c_[x, x, np.full(40, 0.1)], x > 0)
    (first, second, constant), errors = model.coef_[0], model.coef_error_[0]
    assert model.converged_
    assert first > 0
    assert abs(first - second) < 4 * errors[:2].sum()
    assert (model.summary().loc["x2"] == constant).all()
    assert constant == 0


def test_a_rare_category_has_the_prior_of_a_common_one(device):
    X = (np.arange(100) < 2)[:, None]
    # So tight a prior is all but the posterior.
    model = Logistic(0.01, tol=0.02, random_state=0, device=device).fit(X, np.arange(100) % 2)
    assert abs(model.coef_std_.item() - 0.02) < 4 * model.result_.sd_error[0, 1]


@pytest.fixture
def iris(device):
    data = load_iris(as_frame=True)
    X, y = data.data, data.target_names[data.target]
    return X, y, Logistic(**QUICK, device=device).fit(X, y)


def test_labels_and_names(iris):
    X, y, model = iris
    assert model.score(X, y) > 0.95
    assert model.summary().loc["petal width (cm)[virginica]", "mean"] == model.coef_[2, 3]
    assert np.allclose(model.coef_draws_.sum(1), 0)
    lower, upper = model.predict_proba_interval(X, 0.99)
    assert ((lower <= model.predict_proba(X)) & (model.predict_proba(X) <= upper)).all()


def test_row_order_batches_and_pickling_change_nothing(iris, device):
    X, y, model = iris
    again = pickle.loads(pickle.dumps(Logistic(**QUICK, device=device).fit(X[::-1], y[::-1])))
    assert np.array_equal(again.coef_, model.coef_)
    many = again.predict_proba(pd.concat([X] * 30))
    assert np.allclose(many[-1], model.predict_proba(X.tail(1)), rtol=1e-12, atol=0)


@pytest.mark.parametrize("kind", [Linear, Logistic])
def test_a_pickle_holds_no_data(kind, device):
    X, y = simulated(kind, rows=20_000)
    assert len(pickle.dumps(kind(**QUICK, device=device).fit(X, y))) < X.nbytes / 8


def test_grid_search_over_a_sparse_pipeline(device):
    random = np.random.default_rng(0)
    groups = random.integers(6, size=(300, 1))
    pipeline = make_pipeline(OneHotEncoder(), Poisson(**QUICK, device=device))
    search = GridSearchCV(pipeline, {"bayesianpoissonregression__prior_scale": [1e-3, 1]}, cv=2)
    search.fit(groups, random.poisson(1 + 3 * groups[:, 0]))
    assert search.best_estimator_[-1].prior_scale == 1


def test_running_out_of_time_is_reported():
    with pytest.warns(mt.ConvergenceWarning, match="max_seconds"):
        model = Logistic(tol=1e-6, max_seconds=0.01).fit(*simulated(Logistic))
    assert not model.converged_


@pytest.mark.parametrize(
    "bad",
    [
        {"prior_scale": 0},
        {"tol": -1},
        {"n_draws": 1},
        {"device": "gpu"},
        {"standardize": "no"},
        {"random_state": -1},
        {"max_seconds": 0},
    ],
)
def test_a_bad_parameter_is_named_and_leaves_no_stale_fit(bad):
    X, y = simulated(Linear)
    model = Linear().fit(X, y)
    with pytest.raises((ValueError, TypeError), match=next(iter(bad))):
        model.set_params(**bad).fit(X, y)
    with pytest.raises(NotFittedError):
        model.predict(X)


def test_bad_targets_and_weights():
    X = np.eye(3)
    with pytest.raises(ValueError, match="one class: a"):
        Logistic().fit(X, ["a", "a", "b"], [1, 1, 0])
    with pytest.raises(ValueError, match="got -2 in row 1"):
        Poisson().fit(X, [1, -2, 0])
    with pytest.raises(ValueError, match="sample_weight must not be negative"):
        Linear().fit(X, [1, 2, 3], [1, -1, 1])


@pytest.mark.parametrize("dtype", ["float32", np.float32, torch.float32])
def test_a_fit_in_float32_agrees_with_one_in_float64(dtype, device):
    rng = np.random.default_rng(0)
    X = rng.normal([2000, 0], size=(300, 2))
    y = X[:, 1] + rng.logistic(size=300) > 0
    single, double = (
        Logistic(tol=0.05, device=device, dtype=kind, random_state=seed).fit(X, y)
        for seed, kind in enumerate([dtype, "float64"])
    )
    assert (single.converged_, single.coef_.dtype) == (True, np.float64)
    gap = (single.summary() - double.summary())["mean"].abs()
    assert (gap < 4 * np.hypot(single.summary()["error"], double.summary()["error"])).all()
    with pytest.raises(ValueError, match="dtype must be one of"):
        single.set_params(dtype="float16").fit(X, y)
