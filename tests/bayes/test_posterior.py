"""What users hand to a Posterior, and what they are told when it is wrong."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import Bernoulli, Normal, constraints
from torch.nn import functional as F
from torch.utils.data import DataLoader, Dataset, TensorDataset

import mlmc_torch as mt

RNG = np.random.default_rng(0)
X = RNG.normal(size=(40, 2))
Y = X @ [1, -2] + RNG.normal(size=40)
MEAN = np.linalg.solve(X.T @ X + np.eye(2), X.T @ Y)


def likelihood(w, X, y):
    return Normal(X @ w, 1.0).log_prob(y)


def prior(w):
    return Normal(0.0, 1.0).log_prob(w).sum()


def build(data=(X, Y), log_likelihood=likelihood, log_prior=prior, init=None, **options):
    init = torch.zeros(2) if init is None else init
    return mt.Posterior(log_likelihood, log_prior, data, init, **options)


@pytest.fixture
def fit(device):
    def fit(posterior, sampler=None, **options):
        problem = mt.PosteriorExpectation(posterior.to(device), sampler=sampler)
        return mt.estimate(problem, **{"sd_tol": 0.05, "seed": 0} | options)

    return fit


def assert_exact(result, mean=MEAN):
    assert result.converged
    assert (np.abs(result.value.cpu().numpy() - mean) < 4.5 * result.error.cpu().numpy()).all()


class Pairs(Dataset):
    def __len__(self):
        return 40

    def __getitem__(self, index):
        return X[index], Y[index]


@pytest.mark.parametrize(
    "data",
    [
        (pd.DataFrame(X), pd.Series(Y)),
        [X[::-1], Y[::-1]],
        (X.tolist(), Y.tolist()),
        (X.astype(">f8"), Y),
        (torch.tensor(X, requires_grad=True), torch.tensor(Y)),
        TensorDataset(torch.tensor(X), torch.tensor(Y)),
        Pairs(),
        DataLoader(Pairs(), batch_size=7, shuffle=True, drop_last=True),
    ],
    ids=lambda data: type(data).__name__,
)
def test_kinds_of_data(data, fit):
    posterior = build(data)
    result = fit(posterior)
    assert posterior.rows == 40
    assert result.value.dtype == torch.float32
    assert not result.value.requires_grad
    assert_exact(result)


def test_memory_mapped_data_stays_on_disk(tmp_path, fit):
    np.save(tmp_path / "X.npy", X)
    posterior = build((np.load(tmp_path / "X.npy", mmap_mode="r"), Y))
    assert all(buffer.numel() < X.size for buffer in posterior.buffers())
    assert_exact(fit(posterior, mt.SGLD(batch_size=8)))


@pytest.mark.parametrize("batch_size", [999, 20_000])
def test_batches_need_not_divide_the_rows_or_fit_in_them(batch_size, fit):
    data = np.tile(X, (250, 1)), np.tile(Y, 250)
    result = fit(build(data), mt.SGLD(batch_size=batch_size))
    assert_exact(result, np.linalg.solve(250 * X.T @ X + np.eye(2), 250 * X.T @ Y))
    assert result.settings["batch_size"] == min(batch_size, 10_000)


@pytest.mark.parametrize("dtype", [bool, np.int64, np.uint8])
@pytest.mark.parametrize(
    "log_likelihood",
    [
        lambda w, X, y: Bernoulli(logits=X @ w).log_prob(y),
        lambda w, X, y: F.logsigmoid((2 * y - 1) * (X @ w)),
        lambda w, X, y: -F.cross_entropy(F.pad((X @ w)[:, None], (1, 0)), y, reduction="none"),
    ],
)
def test_integer_and_boolean_labels(log_likelihood, dtype, device):
    w, labels = torch.tensor([0.3, -0.2]), Y > 0
    posterior = build((X, labels.astype(dtype)), log_likelihood, lambda w: 0.0).to(device)
    expected = -np.logaddexp(0, -np.where(labels, 1, -1) * (X @ w.numpy())).sum()
    assert float(posterior(w.to(device))) == pytest.approx(expected, rel=1e-5)


def test_a_likelihood_with_a_parameter_for_each_row(fit):
    posterior = build(Y[:9], lambda z, y: Normal(z, 1.0).log_prob(y), init=torch.zeros(9))
    assert_exact(fit(posterior), Y[:9] / 2)
    with pytest.raises(ValueError, match="all rows at once"):
        fit(posterior, mt.SGLD(batch_size=4))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_with_gradients_off(mode, fit):
    with mode():
        assert_exact(fit(build((torch.tensor(X), torch.tensor(Y)))))


def test_to_moves_the_posterior_and_pickle_keeps_it(fit):
    posterior = pickle.loads(pickle.dumps(build())).to(torch.float64)
    result = fit(posterior)
    assert result.value.dtype == torch.float64
    assert_exact(result)


def test_seeds_and_global_state(fit):
    state, validating = torch.get_rng_state(), Normal._validate_args
    first, second = (fit(build(DataLoader(Pairs())), mt.SGLD(batch_size=8)) for _ in range(2))
    assert torch.equal(first.value, second.value)
    assert torch.equal(state, torch.get_rng_state())
    assert Normal._validate_args == validating


def test_the_result_shows_what_the_pilot_chose():
    text = repr(
        mt.estimate(mt.PosteriorExpectation(build(), sampler=mt.KineticSGLD()), sd_tol=0.05, seed=0)
    )
    assert all(word in text for word in ("reference", "step_size", "horizon", "batch_size"))


def spoiled(value):
    copy = X.copy()
    copy[17, 1] = value
    return copy


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"data": (spoiled(np.nan), Y)}, r"data\[0\] has NaN in column 1, row 17.*allow_nan"),
        ({"data": (pd.DataFrame(spoiled(np.inf), columns=["a", "b"]), Y)}, "infinite.*'b', row 17"),
        ({"data": (X, pd.Series([None, *range(39)], dtype="Int64", name="y"))}, "'y', row 0"),
        ({"data": (pd.DataFrame({"a": Y, "town": "Oslo"}), Y)}, "'town'"),
        ({"data": (X, Y[:39])}, "40.*39"),
        ({"data": (X[:0], Y[:0])}, "no rows"),
        ({"data": (X, Y[:, None])}, r"\(7, 7\).*broadcast"),
        (
            {"log_likelihood": lambda *a: likelihood(*a).sum()},
            r"shape \(\).*Do not sum.*independent_rows=False",
        ),
        ({"log_likelihood": lambda *a: likelihood(*a).mean()[None]}, "Do not sum or average"),
        ({"log_likelihood": lambda w, X, y: likelihood(w, X, y) / len(y)}, "batch size"),
        ({"log_likelihood": lambda w, X, y: likelihood(w, F.dropout(X), y)}, "deterministic"),
        ({"log_likelihood": lambda w, X, y: (X @ w).log()}, "not finite at the start"),
        ({"log_prior": lambda w: w.log().sum()}, "not finite at the start"),
        ({"log_prior": lambda w: -w * w}, r"scalar, got shape \(2,\)"),
        ({"constraints": constraints.positive}, "strictly inside"),
        ({"constraints": {"sigma": constraints.positive}}, "sigma"),
        ({"constraints": constraints.boolean}, "continuous"),
        ({"init": "zeros"}, "init must be a tensor"),
        ({"init": torch.zeros(3)}, r"params = float32\[3\], data\[0\] = float32\[40, 2\]"),
        ({"log_likelihood": lambda w, X, y: X["age"] * w[0]}, "columns by position"),
        ({"log_likelihood": lambda w, X, y: w[y]}, "an integer type"),
        ({"log_likelihood": lambda w, X: X @ w}, "one batch of each array"),
        ({"log_prior": lambda p: p["v"], "init": {"w": torch.ones(2)}}, "log_prior.*'v'.*'w'"),
    ],
)
def test_bad_models_are_refused_with_the_cause(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build(**arguments)


def test_a_quantity_that_is_not_finite_on_the_gaussian_level_names_no_step():
    with pytest.raises(mt.DivergenceError, match=r"level 0 \(horizon 0\).*quantity must be finite"):
        mt.estimate(mt.PosteriorExpectation(build(), torch.log, sampler=mt.KineticSGLD()), seed=0)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: mt.LogisticRegression(X, np.sign(Y)), "0 or 1, got -1 in row"),
        (lambda: mt.PoissonRegression(X, Y), "negative"),
        (lambda: mt.MultinomialRegression(X, Y), "class number"),
        (lambda: mt.LinearRegression(X[:, 0], Y), r"\(rows, features\)"),
        (lambda: mt.LinearRegression(spoiled(np.nan), Y), "X has NaN"),
        (lambda: mt.LinearRegression(X, Y, prior_scale=0), "prior_scale"),
        (lambda: mt.LinearRegression(X, Y, weights=0 * Y), "all be zero"),
    ],
)
def test_bad_regressions_are_refused(model, message):
    with pytest.raises(ValueError, match=message):
        model()
