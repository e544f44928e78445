"""The short cuts taken on many rows, against plain autograd and plain Newton steps."""

from unittest import mock

import pytest
import torch
from torch import nn
from torch.distributions import Bernoulli, Normal, StudentT, constraints

import mlmc_torch as mt
from mlmc_torch.bayes.density import linear_predictor
from mlmc_torch.bayes.density.base import LogDensity
from mlmc_torch.bayes.laplace.mode import find_mode
from mlmc_torch.bayes.posterior import log_density
from mlmc_torch.bayes.samplers.langevin import gradients
from mlmc_torch.bayes.samplers.langevin.gradients import RowSampler
from mlmc_torch.bayes.transforms.affine import DenseReference
from mlmc_torch.runtime.streams import Streams

ROWS, FEATURES = 3000, 8


def rows(size=ROWS):
    generator = torch.Generator().manual_seed(0)
    X = torch.randn(size, FEATURES, generator=generator, dtype=torch.float64)
    return X, torch.bernoulli((X.sum(1) / 3).sigmoid(), generator=generator)


def classifier(logits):
    return mt.Posterior(
        lambda w, X, y: Bernoulli(logits=logits(w, X)).log_prob(y),
        lambda w: -w.cosh().sum() - w.sum() ** 2,
        rows(),
        torch.zeros(FEATURES).double(),
    )


def robust():
    return mt.Posterior(
        lambda p, y, X: StudentT(4.0, p["b"] + X @ p["w"], p["s"]).log_prob(y),
        lambda p: -(p["w"] / p["s"]).square().sum() - p["b"] ** 2 - p["s"],
        rows()[::-1],
        {"b": 0.0, "w": torch.zeros(FEATURES).double(), "s": 1.0},
        {"s": constraints.positive},
    )


def two_predictors(shared):
    X, y = rows()
    return mt.Posterior(
        lambda p, y, X, *Z: Normal(X @ p["w"], (p["c"] + (X, *Z)[-1] @ p["v"]).exp()).log_prob(y),
        lambda p: -((p["w"][:5] + p["v"][:5]).cosh().sum()) - p["c"] ** 2,
        (y, X) if shared else (y, X, X.roll(1, 0)[:, :5]),
        {"w": 0 * X[0], "c": 0.0, "v": 0 * X[0, : None if shared else 5]},
    )


def layer():
    return mt.Posterior.from_module(
        nn.Linear(FEATURES, 1).double(),
        lambda output, y: Bernoulli(logits=output[:, 0]).log_prob(y),
        lambda p: -p["weight"].square().sum(),
        rows(),
    )


class WrongWidthError(Exception):
    pass


def insists_on_its_columns(w, X):
    if X.shape[-1] != FEATURES:
        raise WrongWidthError
    return X @ w


LAST = float(rows()[0][-1, 0])


def one_row_differs(w, X):
    return X @ w * torch.where(X[:, 0] == LAST, 2, 1)


REGRESSIONS = {
    "logistic": lambda: classifier(lambda w, X: X @ w),
    "sum of products": lambda: classifier(lambda w, X: (X * w).sum(1)),
    "intercept and scale": robust,
    "linear layer": layer,
    "two predictors": lambda: two_predictors(shared=True),
    "two matrices": lambda: two_predictors(shared=False),
}
LOOKALIKES = {
    "bent coefficients": lambda: classifier(lambda w, X: X @ w.sinh()),
    "bent features": lambda: classifier(lambda w, X: X.tanh() @ w),
    "a column by number": lambda: classifier(lambda w, X: X @ w + X[:, 3]),
    "insists on its columns": lambda: classifier(insists_on_its_columns),
    "one row differs": lambda: classifier(one_row_differs),
}


@pytest.mark.parametrize("name", REGRESSIONS | LOOKALIKES)
def test_a_regression_has_the_hessian_of_autograd_in_fewer_passes(name, device, monkeypatch):
    monkeypatch.setattr(linear_predictor, "_WORTHWHILE", 0)
    density = log_density((REGRESSIONS | LOOKALIKES)[name]().to(device))
    size, generator = density.dimension, Streams(0).generator(device)
    noise = torch.randn(size + 1, size, generator=generator, device=device).double()
    reference = DenseReference(0.3 * noise[0], 0.02 * noise[1:])
    ours, expected = density.expand(reference), LogDensity(density.model).expand(reference)
    torch.testing.assert_close(vars(ours), vars(expected))
    assert (density.meter.rows <= 4 * ROWS) == (name in REGRESSIONS)


@pytest.mark.parametrize("error", [NameError, torch.OutOfMemoryError])
def test_a_fault_that_is_not_the_likelihoods_is_not_hidden(error, monkeypatch):
    monkeypatch.setattr(linear_predictor, "_WORTHWHILE", 0)
    density = log_density(robust())
    monkeypatch.setattr(density, "_coefficient_hessian", mock.Mock(side_effect=error))
    start = density.model.start
    with pytest.raises(error):
        density.expand(DenseReference(start, torch.eye(len(start))))


@pytest.mark.parametrize("name", REGRESSIONS)
def test_influence_through_the_predictor_quietens_minibatches(name, device, monkeypatch):
    monkeypatch.setattr(linear_predictor, "_WORTHWHILE", 0)
    density, generator = log_density(REGRESSIONS[name]().to(device)), Streams(0).generator(device)
    reference = find_mode(density, density.model.start, generator).reference
    general, before = LogDensity.influence(density, reference, generator), density.meter.rows
    ours = density.influence(reference, generator)
    assert density.meter.rows - before <= 9 * ROWS
    # Every row's mean squared remainder gives the variance of each way to draw rows.
    z = torch.randn(20, ROWS, density.dimension, generator=generator, device=device).double()
    each, remainder = torch.arange(ROWS, device=device)[:, None], density.remainder(reference)
    ones = torch.ones_like(each).double()
    squares = sum(
        reference.pull(remainder(x, each, ones) - remainder(x, each, 0 * ones)).square().sum(1)
        for x in reference.push(z)
    )
    ours, general, uniform = (
        float(squares @ RowSampler(ROWS, ones, scores).weights(each)[:, 0])
        for scores in (ours, general, None)
    )
    assert ours < min(1.1 * general, uniform)


def test_a_rare_category_does_not_mislead_the_search_for_the_mode(device):
    X, y = rows(40_000)
    X[:, 0] = torch.arange(len(X)) < 3
    density = log_density(mt.LogisticRegression(X, y).to(device))
    mode = find_mode(density, density.model.start, Streams(0).generator(device))
    slope = LogDensity(density.model).gradient(mode.point[None])
    assert mode.reference.pull(slope).norm() < 0.01
    assert density.meter.rows < 12 * len(X)


def test_a_few_long_chains_are_drawn_as_many_short_ones(device, tmp_path):
    posterior = mt.LogisticRegression(*rows(20_000)).to(device)
    first = mt.sample(posterior, 100, 4, seed=0, checkpoint=tmp_path / "run")
    draws = mt.sample(posterior, 1000, 4, checkpoint=tmp_path / "run").values
    assert torch.equal(draws[:, :100], first.values)
    assert torch.equal(draws, mt.sample(posterior, 1000, 4, seed=0).values)
    exact = mt.estimate(mt.PosteriorExpectation(posterior), seed=0)
    z = (draws - exact.value) / exact.sd
    # They count as independent: at every lag, and in their moments.
    assert all((z[:, lag:] * z[:, :-lag]).mean().abs() < 0.1 for lag in range(1, 130))
    assert z.mean((0, 1)).abs().max() < 4 * 4000**-0.5
    assert (z.std((0, 1)) - 1).abs().max() < 4 * 8000**-0.5


def test_rows_are_drawn_as_often_as_their_weights_say(device, monkeypatch):
    monkeypatch.setattr(gradients, "_DEALT_ROWS", 3)
    influence = torch.tensor([0, 5, 1, torch.nan, 0, 0, 2], device=device)
    sampler, draws = RowSampler(7, influence, influence), 100_000
    counts = sampler.draw((1, draws), Streams(0).generator(device))[0].bincount()
    chances = 1 / sampler.weights(torch.arange(7, device=device)[:, None])[:, 0]
    assert float(chances.sum()) == pytest.approx(1)
    assert chances[1] == chances[3] > chances[6] > chances[2] > chances[0] > 0
    assert ((counts - draws * chances).abs() < 4 * (draws * chances).sqrt()).all()
