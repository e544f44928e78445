"""Every family: its density is SciPy's, and its draws, derivatives and saved fits go with that."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import mlmc_torch as mt
from calibration.responses import LAWS, TRIALS, log_density
from mlmc_torch.regression import priors
from mlmc_torch.regression.families import FAMILIES, family_named
from mlmc_torch.regression.families.base import REAL, Family
from mlmc_torch.regression.parameters import Link
from mlmc_torch.regression.predictive import Predictive

CLASSES = 3
each_family = pytest.mark.parametrize("name", FAMILIES)


def case(name, rows, draws, seed=0):
    """Return the laws of some rows under some draws: ours, and SciPy's."""
    family, random = family_named(name), np.random.default_rng(seed)
    eta = random.normal(0.3, 1, (rows, *(family.outputs(CLASSES) or (1,)), draws))
    params = [
        np.sort(random.normal(size=(CLASSES - 1, draws)), 0)
        if own.link is Link.CUTPOINTS
        else random.uniform(0.4, 0.9, (1, draws)) * 6**place
        for place, own in enumerate(family.parameters)
    ]
    trials = np.full(rows, 1.0 * TRIALS) if family.has_trials else None
    truth = LAWS[name](*eta.swapaxes(0, 1), *(row for own in params for row in own))
    return Predictive(family, eta, params, trials), truth


def observed(law, truth):
    y = truth.rvs(random_state=np.random.default_rng(1))[:, 0]
    return y, 1.0 * y


@each_family
def test_the_density_and_the_mean_are_scipys(name):
    law, truth = case(name, 40, 3)
    y, numbers = observed(law, truth)
    assert law.family.name == name
    assert law.family.support.allows(y).all()
    np.testing.assert_allclose(law.log_density(numbers), log_density(truth, y[:, None]), rtol=1e-9)
    if hasattr(truth, "chances"):
        np.testing.assert_allclose(law.mean(), truth.chances.swapaxes(1, 2))
    else:
        np.testing.assert_allclose(law.mean() * (1 if law.trials is None else TRIALS), truth.mean())


@each_family
@pytest.mark.parametrize("shared", [False, True])
def test_simulations_follow_the_density(name, shared):
    """The density is summed, or integrated on a grid, to give the distribution function."""
    law, n = case(name, 2, 1)[0], 20_000
    many = Predictive(
        law.family, law.eta.repeat(n, 2), [x.repeat(n, 1) for x in law.params], law.trials
    )
    values = np.sort(many.simulate(np.random.default_rng(2), shared)[1])
    low, high = values[[n // 100, -n // 100]]
    is_discrete = law.family.support.is_discrete
    grid = (
        np.arange(high + 1) if is_discrete else np.quantile(values, np.linspace(0.01, 0.99, 4001))
    )
    trials = None if law.trials is None else law.trials[1:].repeat(len(grid))
    at = Predictive(law.family, law.eta[1:].repeat(len(grid), 0), law.params, trials)
    density = np.exp(at.log_density(grid)[:, 0])
    if is_discrete:
        expected, found = density.cumsum(), values.searchsorted(grid, "right") / n
    else:
        expected = np.cumsum((density[1:] + density[:-1]) / 2 * np.diff(grid))
        found = (values.searchsorted(grid[1:]) - values.searchsorted(low)) / n
    # Kolmogorov's statistic exceeds this once in 10,000 times.
    assert np.abs(found - expected).max() < 2.3 / n**0.5


def as_tensors(law, y, device):
    eta, seen, *params = (
        torch.tensor(x, device=device) for x in (law.eta, y[:, None, None], *law.params)
    )
    trials = [] if law.trials is None else [torch.full_like(seen, TRIALS)]
    return eta, law.family.working(seen, *trials), params


@each_family
def test_the_derivatives_are_autograds(name, device):
    law, truth = case(name, 40, 3)
    family, (eta, y, params) = law.family, as_tensors(law, observed(law, truth)[1], device)
    move = eta.flip(0)
    kernel = family.kernel(eta.requires_grad_(), y, *params).sum()
    (slope,) = torch.autograd.grad(kernel, eta, create_graph=True)
    (bend,), eta = torch.autograd.grad(slope, eta, move), eta.detach()
    torch.testing.assert_close(family.slope(eta, y, *params), slope.detach())
    if not params:
        both = family.kernel_and_slope_(eta.clone(), y, with_kernel=True)
        torch.testing.assert_close(both, [family.kernel(eta, y), slope.detach()])
    information = family.information(eta, y, *params)
    assert (information.diagonal > 0).all()
    if name != "student":
        torch.testing.assert_close(information.times(move), -bend)


def test_the_information_of_student_is_the_variance_of_its_slope():
    family, params = family_named("student"), torch.tensor([[0.7], [2.5]], dtype=torch.float64)
    eta = params.new_zeros(1, 1, 1)
    variance = stats.t(2.5, 0, 0.7).expect(lambda y: float(family.slope(eta, y, *params)) ** 2)
    assert float(family.information(eta, eta, *params).diagonal) == pytest.approx(variance)


@each_family
def test_a_fit_finds_the_truth_and_its_file_gives_the_same(name, tmp_path):
    law, random, rows = case(name, 1, 1)[0], np.random.default_rng(3), 300
    table = pd.DataFrame({"x": random.normal(size=rows), "g": np.arange(rows) % 10, "n": TRIALS})
    eta = 0.6 * table.x + random.normal(0, 0.3, 10)[table.g]
    etas = [eta.to_numpy()] * law.eta.shape[1]
    table["y"] = LAWS[name](*etas, *(x for own in law.params for x in own[:, 0])).rvs(
        random_state=random
    )
    formula = f"{'p(y, n)' if law.family.has_trials else 'y'} ~ x + (1 | g)"
    fit = mt.fit(formula, table, name, tol=0.15, draws=100, seed=0)
    slopes = fit.summary().filter(regex="^x", axis=0)
    assert fit.converged
    assert len(slopes) == len(etas)
    assert ((slopes["mean"] - 0.6).abs() < 4 * slopes["sd"]).all()
    assert (slopes["sd"] < 0.25).all()

    fit.save(tmp_path / "fit")
    loaded, new = mt.Fit.load(tmp_path / "fit"), table[:20].assign(g=np.arange(20))
    assert (loaded.family, repr(loaded)) == (name, repr(fit))
    pd.testing.assert_frame_equal(loaded.predict(new), fit.predict(new))
    np.testing.assert_array_equal(loaded.predictive_draws(new), fit.predictive_draws(new))


class Logistic(Family):
    """Logistic noise of scale 1, given by nothing but what a family must have."""

    name, support, link, effect = "logistic noise", REAL, Link.IDENTITY, "the target"

    def kernel(self, eta, y):
        return (y - eta) - 2 * torch.nn.functional.softplus(y - eta)

    def mean(self, eta):
        return eta

    def simulate(self, random, size, eta):
        return eta + random.logistic(size=size)


def test_a_family_needs_no_derivatives(monkeypatch):
    monkeypatch.setattr("mlmc_torch.regression.families.gaussian.FAMILY", Logistic())
    y, grid = np.array([0.3, 2.5, -1.0, 4.0, 1.2]), np.linspace(-5, 7, 2001)
    row = mt.fit("y ~ 1", {"y": y}, "gaussian", tol=0.03, seed=0).summary().iloc[0]
    shares = stats.logistic.pdf(y, grid[:, None]).prod(1) * stats.norm.pdf(grid, 0, 2.5)
    assert abs(row["mean"] - np.average(grid, weights=shares)) < 4 * row["error"]


@pytest.mark.parametrize(
    "law",
    [
        priors.Normal(),
        priors.HalfNormal(),
        priors.Exponential(),
        priors.Gamma(0.5),
        priors.LogNormal(),
        priors.HalfStudent(3),
        priors.OneResidual(),
    ],
    ids=lambda law: type(law).__name__,
)
def test_a_default_prior_is_the_one_that_is_printed(law):
    values, (centre, scale) = (
        torch.tensor([0.2, 1.0, 3.5]).double(),
        torch.tensor([0, 1.7]).double(),
    )
    gaps = law.log_density(values, scale) - law.distribution(centre, scale).log_prob(values)
    assert gaps.std() < 1e-6


def test_a_lognormal_fit_is_a_gaussian_one_of_the_log():
    random = np.random.default_rng(0)
    table = pd.DataFrame({"x": random.normal(size=30), "n": random.uniform(1, 9, 30)})
    table["y"] = 1e4 * table.n * random.lognormal(0.5 * table.x, 0.8)
    ours = mt.fit("y ~ x + offset(log(n))", table, "lognormal", seed=0)
    logs = mt.fit("log(y) ~ x + offset(log(n))", table, seed=0)
    pd.testing.assert_frame_equal(ours.summary(), logs.summary())
    ends = [fit.predict(kind="observation")[["lower", "upper"]] for fit in (ours, logs)]
    np.testing.assert_allclose(np.log(ends[0]), ends[1])
    assert ours.loo().elpd_loo == pytest.approx(logs.loo().elpd_loo - np.log(table.y).sum())
    with pytest.raises(ValueError, match="lognormal family needs positive numbers, but 'x' is -"):
        mt.fit("x ~ n", table, "lognormal")
