"""Built-in regressions on a sparse X, against the same on a dense one, and closed forms."""

import pickle

import numpy as np
import pytest
import torch
from scipy import sparse

import mlmc_torch as mt
from mlmc_torch.bayes.density.base import LogDensity
from mlmc_torch.bayes.model.rows.sparse_rows import SparseRows
from mlmc_torch.bayes.posterior import log_density
from mlmc_torch.bayes.samplers.hmc.run.controls import SHRINKAGE, WideControls
from mlmc_torch.bayes.transforms.affine import LowRankReference

MODELS = {
    "logistic": (mt.LogisticRegression, 2, {}),
    "poisson": (mt.PoissonRegression, 5, {}),
    "multinomial": (mt.MultinomialRegression, 3, {}),
    "linear": (mt.LinearRegression, 5, {}),
    "known noise": (mt.LinearRegression, 5, {"noise_scale": 0.7}),
}


def matrix(rows, features, each=3):
    random = np.random.default_rng(0)
    entries = random.normal(size=rows * each), random.integers(features, size=rows * each)
    return sparse.csr_array((*entries, each * np.arange(rows + 1)), (rows, features))


def model(name, X, **options):
    kind, values, own = MODELS[name]
    return kind(X, np.random.default_rng(1).integers(values, size=X.shape[0]), **own, **options)


@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_the_density_is_that_of_dense_rows_by_autograd(name, centred, device):
    X, random = matrix(4200, 30), np.random.default_rng(2)
    centre = np.r_[0, random.normal(size=29)] if centred else None
    full = X.toarray() - (X[:, [0]].toarray() * centre if centred else 0)
    options = {"weights": random.random(4200), "prior_scale": 0.5 + random.random(30)}
    posterior = model(name, SparseRows(X, centre), **options).to(device)
    dense = model(name, full, **options).to(device)
    ours = log_density(posterior)
    spec = dense._model()
    truth = LogDensity(type(spec)(**vars(spec) | {"space": ours.model.space}))
    x = torch.tensor(random.normal(0, 0.2, (70, ours.dimension)), device=device)
    value, slope = truth.value_and_gradient(x)
    found = ours.value_and_gradient(x)
    torch.testing.assert_close(found[0] - found[0][0], value - value[0])
    torch.testing.assert_close((found[1], ours.gradient(x)), (slope, slope))
    torch.testing.assert_close(ours.value(x), found[0])
    torch.testing.assert_close(ours.curvature(x[0], x)[2], truth.curvature(x[0], x)[2])
    rows = torch.tensor(random.integers(4200, size=(70, 8)), device=device)
    batch = x, rows, x[:, :8].abs()
    torch.testing.assert_close(ours.batch_gradient(*batch), truth.batch_gradient(*batch))
    params = ours.model.space.constrain(x[0])
    torch.testing.assert_close(posterior(params), dense(params))


@pytest.mark.filterwarnings("ignore:Sparse .* tensor support", "ignore:Constructing a DIA")
@pytest.mark.parametrize(
    "form", ["csr", "csc", "coo", "lil", "dok", "bsr", "dia", torch.sparse_coo, torch.sparse_csc]
)
def test_every_format_stays_sparse(form):
    X = sparse.eye_array(40, 50) * 2 + sparse.eye_array(40, 50, k=3)
    full = torch.tensor(X.toarray())
    given = X.asformat(form) if isinstance(form, str) else full.to_sparse(layout=form)
    data = model("logistic", given)._data
    assert len(data.sparse.values) == 80
    assert torch.equal(data.take(slice(None))[0], full)


def test_bad_entries_are_named():
    X = matrix(50, 40).tolil()
    X[7, 3] = np.nan
    with pytest.raises(ValueError, match="X has NaN in column 3, row 7"):
        model("logistic", X)
    with pytest.raises(ValueError, match="X has 50, y has 3"):
        mt.LogisticRegression(matrix(50, 40), [0, 1, 1])


@pytest.mark.parametrize(("rows", "features"), [(300, 800), (6000, 40)])
def test_a_linear_model_has_its_closed_form(rows, features, device):
    X, y = matrix(rows, features), np.random.default_rng(1).normal(size=rows)
    covariance = np.linalg.inv((X.T @ X).toarray() + np.eye(features))
    mean, sd = covariance @ (X.T @ y), np.sqrt(covariance.diagonal())
    posterior = mt.LinearRegression(X, y, noise_scale=1.0)
    posterior = pickle.loads(pickle.dumps(posterior)).to(device)
    result = mt.estimate(mt.PosteriorExpectation(posterior), sd_tol=0.1, seed=0)
    assert result.converged
    assert (np.abs(result.value.cpu().numpy() - mean) < 4.5 * result.error.cpu().numpy()).all()
    assert (np.abs(result.sd.cpu().numpy() - sd) < 5 * result.sd_error.cpu().numpy()).all()


def test_wide_controls_cancel_the_noise_of_a_gaussian(device):
    random = np.random.default_rng(0)
    z, mixing, diagonal = (
        torch.tensor(random.normal(size=shape), device=device)
        for shape in ((50, 900), (900, 5), 900)
    )
    reference = LowRankReference(
        diagonal, diagonal.abs(), torch.linalg.qr(mixing).Q, z[0, :5].exp()
    )
    first, second = WideControls.fit(lambda x: x @ mixing, reference, z, -z)(z, -z) / SHRINKAGE
    offsets, variance = reference.push(z) @ mixing, reference.pull(mixing.T).square().sum(1)
    torch.testing.assert_close(first, -offsets)
    torch.testing.assert_close(second, variance - offsets.square())


def test_the_gaussian_finds_what_crossed_indicators_leave_to_the_prior(device):
    random, rows = np.random.default_rng(0), 20_000
    codes = np.c_[random.integers(800, size=rows), 800 + random.integers(3, size=rows)]
    X = sparse.csr_array((np.ones(2 * rows), codes.ravel(), 2 * np.arange(rows + 1)))
    truth = np.sqrt(np.linalg.inv((X.T @ X).toarray() + np.eye(803)).diagonal())
    posterior = mt.LinearRegression(X, random.normal(size=rows), noise_scale=1.0).to(device)
    np.testing.assert_allclose(
        log_density(posterior).own_reference(None).sd.cpu(), truth, rtol=0.02
    )


def test_the_gaussian_leaves_a_softmax_its_common_shift(device):
    density = log_density(model("multinomial", matrix(3000, 300), prior_scale=2.0).to(device))
    sd = density.own_reference(None).sd.view(300, 3)
    torch.testing.assert_close(sd[:, 0], torch.full_like(sd[:, 0], 2.0), rtol=1e-3, atol=0)
    assert sd[:, 1:].median() < 0.7


@pytest.mark.parametrize("name", ["multinomial", "linear"])
def test_a_matrix_too_large_to_be_dense_is_evaluated_and_predicted(name, device):
    X = matrix(300_000, 200_000, each=1)
    posterior = model(name, X).to(device)
    density = log_density(posterior)
    x = torch.linspace(-1, 1, 2 * density.dimension, device=device).double().view(2, -1)
    assert density.gradient(x).isfinite().all()
    values, blank = density.model.space.constrain(x[None]), posterior.init
    facts = {"warnings": (), "settings": {}, "seconds": 0.0, "seed": 0, "posterior": posterior}
    draws = mt.Draws(values=values, bias=blank, sd_bias=blank, bias_error=blank, **facts)
    torch.testing.assert_close(draws.predict(X)[:, :, :5], draws.predict(X[:5].toarray()))


def test_a_checkpoint_resumes_and_knows_the_entries(tmp_path):
    X, path = matrix(100, 30), tmp_path / "run"

    def run(X):
        problem = mt.PosteriorExpectation(model("logistic", X))
        return mt.estimate(problem, sd_tol=0.2, seed=0, checkpoint=path)

    assert torch.equal(run(X).value, run(X).value)
    with pytest.raises(ValueError, match="data"):
        run(2 * X)


def test_a_likelihood_of_the_users_gets_dense_rows():
    def likelihood(beta, X):
        assert X.layout == torch.strided
        return -(X * beta).square().sum(1)

    X = matrix(50, 40)
    posterior = mt.Posterior(likelihood, lambda beta: 0.0, X, torch.ones(40).double())
    assert float(posterior(posterior.init)) == pytest.approx(-np.square(X.toarray()).sum())
