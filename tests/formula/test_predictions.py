"""Predictions, predictive draws, leave-one-out scores and ArviZ."""

import io
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import mlmc_torch as mt
from mlmc_torch.bayes.draws import import_arviz

pytestmark = pytest.mark.filterwarnings("ignore:Leave-one-out is", "ignore:Estimated shape")


def draws_of(fit):
    posterior = fit.to_arviz().posterior
    return {name: x.values.reshape(-1, *x.shape[2:]) for name, x in posterior.items()}


def test_seen_and_unseen_groups(grouped):
    new = pd.DataFrame({"x": 60, "soil": "sand", "plot": ["p3", "new", "newer", None]}, [*"abcd"])
    found, draws = grouped.predict(new, 0.9), draws_of(grouped)
    fixed = draws["Intercept"] + 60 * draws["x"] + draws["soil[sand]"]
    seen = fixed + draws["Intercept | plot"][:, 3]
    assert (list(found), list(found.index)) == (["mean", "lower", "upper"], [*"abcd"])
    np.testing.assert_allclose(found.loc["a"], [seen.mean(), *np.quantile(seen, (0.05, 0.95))])
    assert found.loc["b"].equals(found.loc["c"])
    assert found.loc["d"].isna().all()
    assert found.loc["b", "mean"] == pytest.approx(fixed.mean())
    error = np.sqrt(0.05 * 0.95 / len(fixed))
    upper = stats.norm.cdf(found.loc["b", "upper"], fixed, draws["sd(plot: Intercept)"]).mean()
    assert abs(upper - 0.95) < 4 * error
    upper = grouped.predict(new, 0.9, kind="observation").loc["a", "upper"]
    assert abs(stats.norm.cdf(upper, seen, draws["sigma"]).mean() - 0.95) < 4 * error
    typical = grouped.predict(new.drop(columns="plot"), 0.9, group_effects=False)
    assert typical.loc["d", "lower"] == pytest.approx(np.quantile(fixed, 0.05))
    effect = grouped.group_effects().loc["plot", "Intercept", "p3"]
    assert effect["mean"] == pytest.approx(draws["Intercept | plot"][:, 3].mean())


def test_rows_of_one_unseen_group_share_its_effect(grouped):
    new = {"x": [50] * 3, "soil": ["clay"] * 3, "plot": ["new", "new", "newer"]}
    simulated, draws = grouped.predictive_draws(new, seed=1), draws_of(grouped)
    noise, between = (np.mean(draws[name] ** 2) for name in ("sigma", "sd(plot: Intercept)"))
    for other, variance in ((1, 2 * noise), (2, 2 * noise + 2 * between)):
        squares = (simulated[:, 0] - simulated[:, other]) ** 2
        assert abs(squares.mean() - variance) < 4 * stats.sem(squares)
    np.testing.assert_array_equal(simulated, grouped.predictive_draws(new, seed=1))


def test_an_unseen_group_has_the_correlation_of_the_others():
    random, group = np.random.default_rng(0), np.arange(300) % 30
    x, effect = random.uniform(0, 2, 300), random.normal(size=30)[group]
    table = {
        "x": x,
        "g": group,
        "y": effect * (1 - x) + 0.3 * random.normal(size=30)[group] + random.normal(0, 0.2, 300),
    }
    fit = mt.fit("y ~ x + (x | g)", table, tol=0.1, draws=1000, seed=0)
    draws, upper = draws_of(fit), fit.predict({"x": [1.0], "g": [-1]}, 0.8)["upper"][0]
    a, b, r = (draws[name] for name in ("sd(g: Intercept)", "sd(g: x)", "cor(g: Intercept, x)"))
    below = stats.norm.cdf(
        upper, draws["Intercept"] + draws["x"], np.sqrt(a**2 + b**2 + 2 * r * a * b)
    )
    assert r.mean() < -0.8
    assert abs(below.mean() - 0.9) < 4 * np.sqrt(0.09 / 1000)


def test_a_new_table_that_will_not_do_says_why(grouped, plants):
    with pytest.raises(ValueError, match="new has no column 'x'"):
        grouped.predict(plants.drop(columns="x"))
    with pytest.raises(
        ValueError, match=r"'soil' is 'peat' in row 4, .* categories are 'clay', 'loam'"
    ):
        grouped.predict(plants.assign(soil=plants.soil.mask(plants.index == 4, "peat")))
    with pytest.raises(ValueError, match="'x' holds text"):
        grouped.predict(plants.assign(x="many"))
    assert grouped.predict(plants[:0]).shape == (0, 3)


@pytest.mark.parametrize(
    ("fitted", "given"),
    [([1, 2], [2.0]), (["007", "008"], [8]), ([1, 2], ["02"]), ([False, True], ["TRUE"])],
)
def test_a_category_is_known_under_another_type(plants, fitted, given):
    fit = mt.fit("y ~ C(kind)", plants.assign(kind=np.resize(fitted, 120)), draws=100)
    assert fit.predict({"kind": given}).equals(fit.predict({"kind": fitted[1:]}))


@pytest.mark.parametrize("family", ["ordinal", "categorical"])
def test_classes_get_their_chances(plants, family):
    fit = mt.fit("grade ~ 1", plants, family, tol=0.05, draws=1000, seed=0)
    (row,), shares = fit.predict(plants[:1]).to_dict("records"), plants.grade.value_counts() / 120
    chances = np.array([row[f"mean[{grade}]"] for grade in shares.index])
    # The prior is worth about one row.
    np.testing.assert_allclose(chances, shares, atol=2 / 120)
    assert row["class"] == str(shares.idxmax())
    assert row["mean"] == pytest.approx(
        chances @ shares.index if family == "ordinal" else chances.max()
    )


@pytest.mark.parametrize(("formula", "family"), [("y ~ x", "gaussian"), ("count ~ x", "poisson")])
def test_leave_one_out_agrees_with_exact_refits(plants, formula, family):
    table, options = plants[:16], {"family": family, "tol": 0.05, "draws": 4000, "seed": 0}
    exact, errors = [], []
    for row in table.itertuples():
        draws = draws_of(mt.fit(formula, table.drop(row.Index), **options))
        eta = draws["Intercept"] + row.x * draws["x"]
        is_normal = family == "gaussian"
        density = (
            stats.norm.pdf(row.y, eta, draws["sigma"])
            if is_normal
            else stats.poisson.pmf(row.count, np.exp(eta))
        )
        exact.append(np.log(density.mean()))
        errors.append(stats.sem(density) / density.mean())
    fit = mt.fit(formula, table, **options)
    found, weights = (
        fit.loo(),
        np.exp(-fit.to_arviz().log_likelihood[formula.split()[0]].values.reshape(4000, -1)),
    )
    errors = np.hypot(errors, stats.sem(weights) / weights.mean(0))
    assert (abs(found.loo_i.values - exact) < 4 * errors).all()
    assert abs(found.elpd_loo - sum(exact)) < 4 * errors.sum() < found.p_loo


def test_blocks_of_rows_give_the_scores_of_arviz(grouped, monkeypatch):
    monkeypatch.setattr("mlmc_torch.formula.report.prediction._BLOCK", 50 * 2000)
    ours, theirs = grouped.loo(), import_arviz().loo(grouped.to_arviz(), pointwise=True, reff=1.0)
    for name in ("elpd_loo", "se", "p_loo", "n_data_points", "loo_i", "pareto_k"):
        np.testing.assert_allclose(ours[name], theirs[name])
    assert str(ours) == str(theirs)


def test_checks_hold_no_rows_by_draws(plants, monkeypatch):
    monkeypatch.setattr("mlmc_torch.formula.report.prediction._BLOCK", 20 * 4000)
    fit = mt.fit("y ~ x", pd.concat([plants] * 4), draws=4000, seed=0)
    import_arviz()
    tracemalloc.start()
    fit.loo(), fit.predict()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 480 * 4000 / 2


def test_comparison_ranks_fits_of_the_same_rows(grouped, plants):
    plain = mt.fit("y ~ x", plants, seed=0)
    assert list(mt.Fit.compare({"plain": plain, "grouped": grouped}).index) == ["grouped", "plain"]
    for other in (mt.fit("log(y) ~ x", plants), mt.fit("y ~ x", plants[1:])):
        with pytest.raises(ValueError, match="cannot be compared"):
            mt.Fit.compare({"plain": plain, "other": other})


def test_predictive_checks_are_drawn(grouped, plants):
    labels = plants.soil.replace("clay", r"$\oops{$")
    classes = mt.fit("soil ~ 1", plants.assign(soil=labels), tol=0.1, draws=100, seed=0)
    for fit in (grouped, classes):
        import_arviz().plot_ppc(fit.to_arviz(100), num_pp_samples=3)
        figure = fit.plot_predictive()
        figure.savefig(io.BytesIO())
        assert figure.axes[0].lines[0].get_ydata().sum() == 120
    assert figure.axes[0].get_xticklabels()[0].get_text() == r"$\oops{$"
    pyplot.close("all")
