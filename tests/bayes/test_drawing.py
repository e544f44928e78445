"""The draws that go with an estimate, against closed forms, and the work that they take."""

import pytest
import torch
from scipy import stats

import mlmc_torch as mt
from mlmc_torch.bayes import drawing
from mlmc_torch.bayes.samplers.hmc.tuned import TunedHMC
from mlmc_torch.bayes.samplers.langevin.tuned import TunedLangevin


def log_rate(events, rows):
    """The logarithm of a Gamma(events, 1) variable. On many rows, it gets Langevin chains."""
    counts = torch.zeros(rows, dtype=torch.float64)
    return mt.Posterior(lambda x, row: row, lambda x: events * x - x.exp(), counts, counts[0] + 1)


@pytest.fixture
def steps(monkeypatch):
    """The steps that all chains take after the estimate."""
    taken = []
    for kind in (TunedHMC, TunedLangevin):

        def counted(self, walk, elapsed, count, generator, advance=kind.advance):
            taken.append(count * walk.state.shape[1])
            return advance(self, walk, elapsed, count, generator)

        monkeypatch.setattr(kind, "advance", counted)
    return taken


@pytest.mark.parametrize(
    ("events", "rows", "sd_tol", "n", "sampler", "is_free"),
    [
        pytest.param(2.0, 8, 0.005, 1000, "HMC", True, id="the run's own transitions"),
        pytest.param(2.0, 8, 0.1, 100_000, "HMC", False, id="its chains go on"),
        pytest.param(1e4, 5000, 0.03, 20_000, "KineticSGLD", True, id="the Gaussian"),
        pytest.param(8.0, 5000, 0.002, 500, "KineticSGLD", True, id="the levels' own samples"),
        pytest.param(2.0, 5000, 0.05, 20_000, "KineticSGLD", False, id="more chains of a level"),
    ],
)
def test_draws_have_the_posteriors_law(events, rows, sd_tol, n, sampler, is_free, steps, device):
    posterior, truth = log_rate(events, rows).to(device), stats.loggamma(events)
    found = drawing.estimate_and_draw(posterior, lambda x: {"x": x}, n, sd_tol=sd_tol, seed=0)
    draws = found.draws["x"].cpu().numpy()
    assert (found.result.settings["sampler"], found.reasons) == (sampler, ())
    assert draws.shape == (n,)
    assert (not steps) == is_free
    # Kolmogorov's 0.1% bound for half as many independent draws, and a shift of 0.03 sd.
    assert stats.kstest(draws, truth.cdf).statistic < 1.95 * (2 / n) ** 0.5 + 0.012
    assert float(found.sd["x"]) == pytest.approx(
        truth.std(), abs=4 * float(found.result.sd_error["x"]) + 0.02 * truth.std()
    )


def test_draws_that_disagree_with_the_estimate_give_way_to_a_finer_level(monkeypatch):
    monkeypatch.setattr("mlmc_torch.bayes.samplers.langevin.tuned._NEAR", float("inf"))
    found = drawing.estimate_and_draw(log_rate(6.0, 5000), None, 20_000, sd_tol=0.03, seed=0)
    # The Gaussian has no skew. Its standard error is √(6 / n) = 0.017, and more with a long tail.
    (draws,) = found.draws.values()
    assert stats.skew(draws.numpy()) == pytest.approx(stats.loggamma(6.0).stats("s"), abs=0.15)
