"""max_seconds in the searches for modes, on a clock that the model itself winds on."""

import time
import warnings

import numpy as np
import pytest
import torch

import mlmc_torch as mt
from mlmc_torch.bayes import drawing
from mlmc_torch.bayes.density.base import LogDensity
from mlmc_torch.bayes.laplace import mode
from mlmc_torch.regression.likelihood import Likelihood
from mlmc_torch.sklearn import BayesianLogisticRegression

PASS = 0.05
X = torch.randn(400, 140, generator=torch.Generator().manual_seed(0))


@pytest.fixture
def clock(monkeypatch):
    """Each block of rows takes `PASS` seconds, and nothing else takes any."""
    now = [0.0]
    for kind in (LogDensity, Likelihood):

        def slow_blocks(*arguments, blocks=kind._blocks):
            for block in blocks(*arguments):
                now[0] += PASS
                yield block

        monkeypatch.setattr(kind, "_blocks", slow_blocks)
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    return now


# In 4 seconds, the small model is past its search and its first levels.
@pytest.mark.parametrize(
    ("size", "most_dense", "seconds"),
    [
        (size, most_dense, seconds)
        for size, most_dense, last in [(3, 2000, 3.0), (140, 2000, 4.0), (140, 100, 4.0)]
        for seconds in (1e-6, 1.0, 2.5, last)
    ],
)
def test_every_stage_of_the_search_ends_with_a_sensible_guess(
    size, most_dense, seconds, clock, monkeypatch, device
):
    monkeypatch.setattr(mode, "MAX_HESSIAN", most_dense)
    design, y = 10 * X[:, :size], 10 * X[:, :size].sum(1)
    posterior = mt.Posterior(
        lambda w, X, y: -0.5 * (y - X @ w) ** 2, lambda w: 0.0, (design, y), torch.zeros(size)
    )
    problem = mt.PosteriorExpectation(posterior.to(device), sampler=mt.KineticSGLD())
    with pytest.warns(mt.ConvergenceWarning, match="rough guess"):
        result = mt.estimate(problem, max_seconds=seconds, seed=0)
    assert clock[0] < seconds + 2
    assert result.error.isinf().all()
    ratios = result.sd.cpu() / torch.linalg.inv(design.T @ design).diagonal().sqrt()
    assert 0.5 < ratios.median() < 2
    assert (result.value - 1).abs().max() < 0.5


@pytest.mark.parametrize("converges", [False, True])
def test_the_estimators_draws_keep_to_the_limit(converges, clock, monkeypatch):
    draws = drawing._agreeing_draws

    def at_the_last_moment(*arguments):
        clock[0] = seconds + 0.9
        return draws(*arguments)

    seconds, labels = (1e4 if converges else 1.0), X[:, 0] + X[:, 5] > 0
    monkeypatch.setattr(drawing, "_agreeing_draws", at_the_last_moment)
    model = BayesianLogisticRegression(tol=0.05, n_draws=10**5, max_seconds=seconds, random_state=0)
    with warnings.catch_warnings(record=True, action="always") as caught:
        model.fit(X[:, :2].numpy(), labels.numpy())
    assert clock[0] < seconds + 2
    assert (model.converged_, model.result_.converged) == (False, converges)
    assert ("during the draws" if converges else "max_seconds=1 passed") in str(caught[0].message)
    np.testing.assert_allclose(model.coef_draws_.std(0), model.coef_std_, rtol=0.15)
