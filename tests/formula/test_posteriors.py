"""The numbers of a fit, against NUTS, closed forms and quadrature."""

import numpy as np
import pandas as pd
import pytest
import torch
from marks import slow_but
from scipy import special, stats
from torch.distributions import Beta, Exponential, HalfNormal, Laplace, LKJCholesky, Normal, Uniform

import mlmc_torch as mt
from calibration.formulas import STUDIES, compare, references
from calibration.hierarchical import read

pytestmark = pytest.mark.filterwarnings("error::mlmc_torch.ConvergenceWarning")


@pytest.mark.parametrize(
    "name", slow_but(STUDIES, "sleepstudy", "cbpp", "insurance", "quine", "housing", "trees")
)
def test_real_tables_agree_with_nuts(name, device):
    fit = STUDIES[name].fit(tol=0.04, draws=1000, seed=0, device=device)
    misses, least = compare(name, fit).abs(), min(row[-1] for row in references()[name].values())
    assert fit.converged
    assert misses["errors"].max() < 4
    # An sd from n effective draws is off by √((kurtosis − 1) / 4n), and the kurtosis is under 10.
    assert misses["sd ratio - 1"].max() < 4 * 1.5 * np.hypot(0.04, least**-0.5)
    assert (fit.summary()["error"] <= 0.04 * fit.summary()["sd"]).all()


def moments(grid, log_density):
    shares = special.softmax(log_density.ravel())
    points = np.column_stack([axis.ravel() for axis in grid])
    return shares @ points, np.sqrt(shares @ (points - shares @ points) ** 2)


def assert_moments(fit, mean, sd):
    table = fit.summary()
    assert (abs(table["mean"] - mean) < 4 * table["error"] + 1e-3 * sd).all()
    np.testing.assert_allclose(table["sd"], sd, rtol=0.1)


def test_the_default_gaussian_priors_are_those_that_are_printed():
    x, y = np.array([1.0, 2, 4, 7, 8, 9]), np.array([310.0, 280, 350, 330, 420, 380])
    fit = mt.fit("y ~ x", {"x": x, "y": y}, prior_scale=0.5)
    assert list(fit.priors.values()) == [
        "Normal(345, 114), where the columns are at their means",
        "Normal(0, 7.56)",
        "Exponential(0.0219)",
    ]
    grid = a, b, s = np.meshgrid(
        np.linspace(50, 600, 111), np.linspace(-30, 40, 71), np.arange(2, 330, 2.0)
    )
    density = stats.norm.logpdf(y, (a[..., None] + b[..., None] * x), s[..., None]).sum(-1)
    density -= ((a + b * x.mean() - 345) / 114.3) ** 2 / 2 + (b / 7.564) ** 2 / 2 + s * 0.02187
    assert_moments(fit, *moments(grid, density))


def test_replaced_priors_are_in_the_units_of_the_data(device):
    x, y, n = (
        np.array([10.0, 12, 13, 15, 18]),
        np.array([2, 1, 5, 4, 9]),
        np.array([1.0, 2, 3, 2, 3]),
    )
    priors = {"Intercept": Normal(-1.0, 0.5), "x": Laplace(0.0, 0.05)}
    fit = mt.fit(
        "y ~ x + offset(log(n))",
        {"x": x, "y": y, "n": n},
        "poisson",
        priors=priors,
        tol=0.03,
        seed=0,
        device=device,
    )
    grid = a, b = np.meshgrid(np.linspace(-3.5, 2, 300), np.linspace(-0.15, 0.3, 300))
    density = stats.poisson.logpmf(y, n * np.exp(a[..., None] + b[..., None] * x)).sum(-1)
    assert_moments(fit, *moments(grid, density - 2 * (a + 1) ** 2 - abs(b) / 0.05))
    assert fit.priors == {"Intercept": "Normal(-1, 0.5)", "x": "Laplace(0, 0.05)"}


def test_a_prior_on_sigma_keeps_the_quadrature():
    y = np.array([3.0, 9, 4, 8]) * 100
    fit = mt.fit("y ~ 1", {"y": y}, priors={"sigma": HalfNormal(100.0)})
    grid = a, s = np.meshgrid(np.linspace(-200, 1400, 300), np.linspace(20, 700, 300))
    density = stats.norm.logpdf(y, a[..., None], s[..., None]).sum(-1) - (s / 100) ** 2 / 2
    assert_moments(fit, *moments(grid, density + stats.norm.logpdf(a, 600, 2.5 * y.std())))
    assert (fit.summary()["error"] < 1e-6).all()


def test_priors_reach_one_sd_and_the_correlation(plants):
    priors = {"sd(plot: z)": Exponential(1e4), "cor(plot)": LKJCholesky(2, 50.0)}
    table = mt.fit(
        "y ~ x + (z | plot)", plants, priors=priors, tol=0.1, draws=200, seed=0
    ).summary()
    # The data cannot see so small a slope, so both keep their priors.
    slope, correlation = table.loc["sd(plot: z)"], table.loc["cor(plot: Intercept, z)"]
    assert abs(slope["mean"] - 1e-4) < 4 * slope["error"]
    assert correlation["sd"] == pytest.approx(101**-0.5, rel=0.2)
    assert slope["lower"] > 0
    assert table.loc["sd(plot: Intercept)", "lower"] > 1


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"xx": Normal(0.0, 1.0)}, "no parameter 'xx'. Did you mean 'x'"),
        ({"x": HalfNormal(1.0)}, "must allow all numbers"),
        ({"sigma": Uniform(0.0, 9.0)}, "must allow all positive numbers"),
        ({"x": Normal(torch.zeros(2), 1.0)}, "of one number"),
        ({"cor(plot)": Beta(2.0, 2.0)}, "LKJCholesky"),
        ({"x": 2.0}, "must be a torch distribution"),
    ],
)
def test_a_prior_that_does_not_suit_is_refused(plants, priors, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mt.fit("y ~ x + (z | plot)", plants, priors=priors)


def test_weights_and_trials_stand_for_repeated_rows(plants):
    long = plants.loc[plants.index.repeat(plants.n)]
    long = long.assign(alive=long.groupby(level=0).cumcount() < long.alive)
    pairs = [
        (mt.fit("y ~ x + soil", plants, weights=plants.n), mt.fit("y ~ x + soil", long)),
        (
            mt.fit("alive ~ x + soil", plants, trials="n", tol=0.03, seed=0),
            mt.fit("alive ~ x + soil", long, tol=0.03, seed=1),
        ),
    ]
    for first, second in pairs:
        assert first.priors == second.priors
        gap, error = (
            (first.summary() - second.summary())["mean"],
            (first.summary() + second.summary())["error"],
        )
        assert (gap.abs() < 4 * error + 1e-12).all()


@pytest.mark.parametrize("family", ["bernoulli", "ordinal", "poisson", "gaussian"])
def test_a_constant_offset_moves_only_the_intercept(plants, family):
    table = plants.assign(grade=plants.grade.clip(upper=2 if family == "bernoulli" else 3))
    first, second = (
        mt.fit(
            f"grade ~ x + offset(z / 9 + {shift})", table, family, tol=0.1, draws=100, seed=0
        ).summary()
        for shift in (0, 20)
    )
    moved = 20 * first.index.str.startswith("cutpoint") - 20 * (first.index == "Intercept")
    assert (
        abs(second["mean"] - first["mean"] - moved) < 4 * (first + second)["error"] + 1e-9
    ).all()


def test_a_prior_that_outweighs_the_data_is_named():
    cars = read("datasets", "mtcars")
    tight, wide = (
        mt.fit("am ~ wt", cars, "bernoulli", prior_scale=s, tol=0.05, seed=0) for s in (1, 10)
    )
    assert "outweighs the data for 'wt'" in tight.notes[0]
    assert wide.notes == ()


def test_counts_that_contradict_their_family_earn_a_note(plants):
    options = {"tol": 0.1, "draws": 100, "seed": 0}
    formula = "count ~ x + soil + offset(log(n))"
    assert "times too small" in mt.fit(formula, plants, "poisson", **options).notes[0]
    assert mt.fit(f"{formula} + (1 | plot)", plants, "poisson", **options).notes == ()


@pytest.mark.filterwarnings("default::mlmc_torch.ConvergenceWarning")
def test_a_fit_that_runs_out_of_time_says_so(plants):
    with pytest.warns(mt.ConvergenceWarning):
        fit = mt.fit(
            "count ~ x + (1 | plot)", plants, "poisson", draws=100, max_seconds=1e-9, seed=0
        )
    assert not fit.converged
    assert "NOT converged" in repr(fit)
    assert fit.reasons[0] in repr(fit)


def test_the_seed_fixes_a_fit_whatever_the_order_of_the_rows(plants):
    first, second = (
        mt.fit("grade ~ soil", table, "ordinal", tol=0.1, draws=100, seed=3).summary()
        for table in (plants, plants[::-1])
    )
    pd.testing.assert_frame_equal(first, second)


def test_draws_from_levels_have_the_shape_of_the_posterior(device):
    """Six events in 6,000 rows: too many rows for HMC, and a log rate that is far from normal."""
    exposure = np.linspace(0.5, 1.5, 6000)
    table = {"y": 1 * (np.arange(6000) % 1000 == 0), "n": exposure}
    options = {"tol": 0.03, "draws": 8000, "seed": 0, "device": device}
    row = mt.fit("y ~ offset(log(n))", table, "poisson", **options).summary(0.9).iloc[0]
    grid = np.linspace(-11, -5, 2000)
    below = special.softmax(
        6 * grid - 6000 * np.exp(grid) - (grid - np.log(1e-3)) ** 2 / 12.5
    ).cumsum()
    found = np.interp(row[["lower", "upper"]], grid, below)
    # The draws' noise, and what 0.03 sd in the mean and in the sd makes of a normal tail.
    assert (abs(found - [0.05, 0.95]) < 4 * np.sqrt(0.0475 / 8000) + 0.103 * 0.03 * 2.64).all()
    assert row["mean"] - row["lower"] > 1.1 * (row["upper"] - row["mean"])


def test_the_sds_of_thousands_of_effects(device):
    """Given the scales, an effect with 8 rows has the variance 1 / (1 / sd² + 8 / σ²)."""
    random, group = np.random.default_rng(0), np.arange(8800) % 1100
    table = {"g": group, "y": random.normal(size=1100)[group] + random.normal(size=8800)}
    fit = mt.fit("y ~ (1 | g)", table, tol=0.05, draws=1000, seed=0, device=device)
    _, sigma, sd = fit.summary()["mean"]
    ratios = fit.group_effects()["sd"] * np.sqrt(sd**-2 + 8 / sigma**2)
    # The intercept's own spread adds 0.4% to each.
    assert abs(ratios - 1.004).max() < 5 / np.sqrt(2 * 1000)
