"""Rows that depend on each other are kept together, and missing cells may be masked."""

import numpy as np
import pytest
import torch
from torch.distributions import MultivariateNormal

import mlmc_torch as mt
from mlmc_torch.bayes.posterior import log_density

NOISE = torch.randn(200_000, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def assert_mean(posterior, truth, device):
    result = mt.estimate(mt.PosteriorExpectation(posterior.to(device)), sd_tol=0.05, seed=0)
    assert result.converged
    assert ((result.value.cpu() - truth).abs() < 4 * result.error.cpu()).all()
    return result


def lagged(x):
    return torch.cat([0 * x[:1], x[:-1]])


def one_pair(w, x, row):
    return -((x - w * lagged(x) * (row == 131_073)) ** 2)


def matched_pairs(w, x, row):
    strata = row % 100_000
    return w * x - x.new_zeros(100_000).index_add(0, strata, (w * x).exp())[strata].log()


DEPENDENT = {
    "a running sum": lambda w, x, row: w * x - (w * x).logcumsumexp(0),
    "a batch mean": lambda w, x, row: -((x - w * (x - x.mean())) ** 2),
    "a lag, for negative values only": lambda w, x, row: -((x - w.clamp(max=0) * lagged(x)) ** 2),
    "a lag, to second order": lambda w, x, row: -((x - w**2 * lagged(x)) ** 2),
    "one pair of neighbours": one_pair,
    "pairs that lie far apart": matched_pairs,
}


@pytest.mark.parametrize("name", DEPENDENT)
def test_dependence_is_found_wherever_it_lies(name, device):
    data = NOISE.to(device), torch.arange(len(NOISE), device=device)
    density = log_density(mt.Posterior(DEPENDENT[name], lambda w: 0.0, data, 0.0))
    assert not density.model.divisible
    assert "depends on other rows" in density.notes[0]


def test_rounding_is_not_taken_for_dependence(device):
    X = (2000 + NOISE[:9009].view(-1, 9)).to(device)
    start = torch.tensor([1e3, -1e3] * 4 + [0])
    posterior = mt.Posterior(lambda w, X: (X @ w).sin(), lambda w: 0.0, X, start)
    assert log_density(posterior).model.divisible


def test_an_autoregression_in_the_middle_of_the_data_agrees_with_quadrature(device):
    x = NOISE[:3000] + 0.5 * lagged(NOISE[:3000])
    seen = ((torch.arange(3000) - 1500).abs() < 100).double()

    def log_likelihood(w, x, seen):
        return -seen * (x - w * lagged(x)).cosh().log()

    grid = torch.linspace(-0.5, 1.5, 200, dtype=torch.float64)
    truth = log_likelihood(grid, x[:, None], seen[:, None]).sum(0).softmax(0) @ grid
    result = assert_mean(mt.Posterior(log_likelihood, lambda w: 0.0, (x, seen), 0.0), truth, device)
    assert result.settings["batch_size"] == 3000
    assert "depends on other rows" in result.notes[0]


def test_a_recursion_in_python_is_called_a_few_times():
    calls = []

    def log_likelihood(theta, y):
        calls.append(len(y))
        residuals = [y[0]]
        for value in y[1:]:
            residuals.append(value - theta * residuals[-1])
        return -0.5 * torch.stack(residuals) ** 2

    mt.Posterior(log_likelihood, lambda theta: 0.0, NOISE[:5000], 0.0)
    assert sum(calls) < 3 * 5000


@pytest.mark.parametrize("shape", [(), (1, 1)])
def test_a_joint_likelihood_of_any_shape_is_summed(shape, device):
    y, covariance = NOISE[:6].float(), torch.eye(6) + 0.5

    def log_likelihood(mean, y):
        return MultivariateNormal(mean.expand(6), covariance.to(y)).log_prob(y).view(shape)

    posterior = mt.Posterior(log_likelihood, lambda mean: 0.0, y, 0.0, independent_rows=False)
    (note,) = assert_mean(posterior, y.mean(), device).notes
    assert note.startswith("HMC was chosen")


def test_many_chains_on_rows_that_stay_together_go_in_groups():
    calls = []

    def log_likelihood(w, x):
        calls.append(w)
        return -0.5 * (x - w) ** 2

    posterior = mt.Posterior(log_likelihood, lambda w: 0.0, NOISE, 0.0, independent_rows=False)
    density, x = log_density(posterior), torch.linspace(-1, 1, 50)[:, None]
    calls.clear()
    value, slope = density.value_and_gradient(x)
    assert len(calls) == 2
    torch.testing.assert_close(slope, NOISE.sum().float() - len(NOISE) * x, rtol=1e-4, atol=0)
    torch.testing.assert_close(density.value(x), value)


def with_missing_cells():
    y = 1 + NOISE[:9000].view(-1, 3).numpy()
    return np.where(NOISE[9000:18_000].view(-1, 3) > 1, np.nan, y)


def test_missing_cells_that_the_likelihood_masks(device):
    y = with_missing_cells()
    posterior = mt.Posterior(
        lambda m, y: (-0.5 * (y.nan_to_num() - m) ** 2 * ~y.isnan()).sum(1),
        lambda m: 0.0,
        y,
        torch.zeros(3),
        allow_nan=True,
    )
    assert_mean(posterior, torch.tensor(np.nanmean(y, 0)), device)


@pytest.mark.parametrize(
    ("log_likelihood", "message"),
    [
        (lambda m, y: -((y - m) ** 2).sum(1), "Mask every NaN"),
        (lambda m, y: -((y - m) ** 2).nansum(1), "before computing with them"),
    ],
)
def test_missing_cells_that_leak_are_refused(log_likelihood, message):
    with pytest.raises(ValueError, match=message):
        mt.Posterior(log_likelihood, lambda m: 0.0, with_missing_cells(), 0.0, allow_nan=True)
