"""The minibatch couplings, alone and on the logistic regression of the 2020 paper."""

import functools

import numpy as np
import pytest
import torch
from scipy import stats

import mlmc_torch as mt
from mlmc_torch.bayes.samplers.langevin.couplings import COUPLINGS
from mlmc_torch.bayes.samplers.langevin.gradients import RowSampler
from mlmc_torch.runtime.streams import Streams


@pytest.mark.parametrize("influence", [None, [0.0, 1.0, 2.0]], ids=["uniform", "by influence"])
@pytest.mark.parametrize("name", COUPLINGS)
def test_coarse_batch_has_the_law_of_a_fine_batch(name, influence, device):
    like, generator = torch.zeros((), device=device), Streams(0).generator(device)
    sampler = RowSampler(3, like, influence and like.new_tensor(influence))
    draw = functools.partial(sampler.draw, (30_000, 4), generator)
    chances = (1 / sampler.weights(torch.arange(3, device=device)[:, None])[:, 0]).double().cpu()
    expected = functools.reduce(torch.kron, [chances / chances.sum()] * 4) * 30_000
    for member in COUPLINGS[name]()(draw(), draw(), draw, generator).cpu().split(30_000):
        # Each of the 81 ordered batches is a cell, so that the whole joint law is tested.
        counts = torch.bincount(member.long() @ 3 ** torch.arange(4), minlength=81)
        common = expected > 5
        cells = [np.append(x[common], x[~common].sum()) for x in (counts, expected)]
        assert stats.chisquare(*(x[cells[1] > 0] for x in cells)).pvalue > 1e-4


def test_which_positions_are_reused(device):
    first, second = torch.arange(12, device=device).repeat(500, 1).chunk(2, dim=1)
    union, stratified = (
        COUPLINGS[name]()(first, second, None, Streams(0).generator(device))
        for name in ("union", "stratified")
    )
    assert all(len(set(batch)) == 6 for batch in [*union.tolist(), *stratified.tolist()])
    assert ((stratified < 6).sum(1) == 3).all()
    assert len((union < 6).sum(1).unique()) > 3


@pytest.mark.slow
def test_rates_and_variances_on_the_papers_problem(device):
    reports, problem = {}, None
    for name in COUPLINGS:
        problem = mt.problems.logistic_regression(name, dtype=torch.float32, device=device)
        # Short horizons keep this quick: the chains forget their start in a time of 0.1.
        problem.horizon = lambda level: 0.4 + 0.04 * level
        reports[name] = mt.check_levels(problem, levels=6, samples=1000, seed=0)
    for name, report in reports.items():
        levels = report.levels
        noise = np.sqrt((levels["variance"] / 1000).sum())
        assert abs(levels["mean"].sum() - float(problem.true_value)) < 4 * noise + abs(
            levels["mean"][6]
        )
        assert levels["telescoping"].max() < 4
        assert report.beta == pytest.approx(2 if name == "antithetic" else 1, abs=0.3)
    fine = {name: report.levels["variance"][4:].sum() for name, report in reports.items()}
    assert max(fine["union"], fine["stratified"]) < fine["independent"] / 2
    assert fine["antithetic"] < fine["union"] / 10


def test_plain_sgld_has_the_stationary_variance_of_its_recursion(device):
    rows, batch, step = 50, 5, 0.01
    y = np.random.default_rng(0).normal(size=rows)
    posterior = mt.Posterior(lambda x, y: -0.5 * (y - x) ** 2, lambda x: 0.0, y, 0.0).to(device)
    problem = mt.PosteriorExpectation(
        posterior, sampler=mt.SGLD.plain(step, batch), horizon=lambda level: 0.3 * (level + 1)
    )
    levels = mt.check_levels(problem, levels=2, samples=20_000, seed=0).levels
    h = step / 2.0 ** np.arange(3)
    variance = (2 * h + h**2 * rows**2 * y.var() / batch) / (1 - (1 - h * rows) ** 2)
    np.testing.assert_allclose(levels["fine_variance"], variance, rtol=4 * np.sqrt(2 / 20_000))
    np.testing.assert_allclose(levels["horizon"], [0.3, 0.6, 0.9])


def test_odd_batch_with_the_stratified_coupling():
    with pytest.raises(ValueError, match=r"even.*21"):
        mt.SGLD.plain(0.02, 21, "stratified")
    with pytest.raises(ValueError, match="'union'"):
        mt.SGLD(coupling="onion")
