"""A quick part of the calibration study, with bounds that allow for its few seeds."""

import math

import numpy as np
import pytest
from marks import slow
from scipy import stats

from calibration import ranks
from calibration.case import flat
from calibration.catalogue import CASES, FAMILIES, built, study
from calibration.mutations import MUTATIONS, ROOT
from calibration.responses import LAWS
from calibration.study import Score
from calibration.table import line, meets_target, summary

SEEDS = 24
QUICK = ["sdes.ornstein_uhlenbeck"]
LONGER = [
    "posteriors.separable",
    "posteriors.skewed_rate",
    "hmc.wall",
    "choice.rare_category",
    "real_data.wells",
    "sdes.oscillator_euler",
    "options.asian_call",
    "methods.qmc_asian",
    "extensions.birth_death",
    "sums.richardson_sign_change",
]
ONCE = [
    "hierarchical.lopsided_groups",
    "mixed.gamma",
    "sparse.rare_categories",
    "series.local_level",
]
SHARED = "x", "sd", "first effect", "log likelihood"


@pytest.mark.parametrize("name", [*QUICK, *map(slow, LONGER)])
def test_error_bars_are_true(name):
    score = study(name, tight=False, runs=SEEDS)
    assert score.converged * SEEDS >= stats.binom.ppf(0.001, SEEDS, 0.99)
    assert score.ratio < math.sqrt(stats.chi2.ppf(0.999, SEEDS) / SEEDS)
    assert score.coverage * SEEDS >= stats.binom.ppf(0.001, SEEDS, 0.95)
    assert score.sds is None or score.sds * SEEDS >= stats.binom.ppf(0.001, SEEDS, 0.95)


def test_the_study_spans_every_family():
    assert len(CASES) >= 25
    assert {name.partition(".")[0] for name in QUICK + LONGER + ONCE} == set(FAMILIES)


@pytest.mark.parametrize("name", LONGER)
def test_one_run_of_a_longer_case(name):
    score = study(name, tight=False, runs=1)
    assert score.converged
    assert score.ratio < stats.norm.isf(0.0005)


@pytest.mark.parametrize("name", ONCE)
def test_one_run_of_a_slow_case(name):
    case = built(name)
    result = case.run(case.tolerances[0], seed=0)
    limit = stats.norm.isf(0.0005 / len(case.mean))
    assert result.converged
    assert (np.abs(case.miss(result)) < limit * flat(result.error)).all()
    assert (np.abs(flat(result.sd) - case.sd) < limit * flat(result.sd_error)).all()


@pytest.mark.parametrize("families", [["gaussian", "poisson"], slow(LAWS)], ids=["two", "all"])
def test_ranks_among_the_draws_of_fit_are_uniform(families):
    """Two tables in each family, pooled over the values that all families have."""
    runs = [ranks.ranks(family, seed) for family in families for seed in range(2)]
    assert all(converged for converged, _ in runs)
    found = np.array([[own[name][0] for name in SHARED] for _, own in runs])
    assert ranks.least_p_value(found) > 0.001


def test_ranks_show_draws_that_ignore_the_data(monkeypatch):
    def from_prior(family, table, seed):
        random = np.random.default_rng(seed)
        draws = [ranks.simulate(family, random)[0] for _ in range(ranks.DRAWS)]
        return True, {name: np.stack([draw[name] for draw in draws]) for name in draws[0]}

    monkeypatch.setattr(ranks, "fitted", from_prior)
    monkeypatch.setattr(ranks, "DRAWS", 20)
    found = [ranks.ranks("poisson", seed)[1]["log likelihood"] for seed in range(18)]
    assert ranks.least_p_value(np.array(found)) < 0.001


@pytest.mark.parametrize(
    "fault",
    [{"ratio": 1.16}, {"sds": 0.89}, {"coverage": 0.89}, {"converged": 0.94}, {"ratio": math.nan}],
)
def test_a_miss_fails_the_study_and_shows_in_its_table(fault):
    figures = {"converged": 1.0, "ratio": 0.8, "coverage": 0.97, "sds": 0.97, "seconds": 0.1}
    good, bad = (Score("atol", 0.1, 100, **figures | change) for change in ({}, fault))
    assert meets_target([good, good])
    assert not meets_target([good, bad])
    assert "missed" in line("case", good, bad)
    assert summary([good, bad]).endswith("missed.")


@pytest.mark.parametrize("mutation", MUTATIONS, ids=lambda mutation: mutation.name)
def test_each_mutation_fits_the_source_and_names_a_test(mutation):
    original = (ROOT / "mlmc_torch" / mutation.file).read_text(encoding="utf-8")
    assert mutation.source() != original
    file, _, name = mutation.test.partition("::")
    assert f"def {name.partition('[')[0]}" in (ROOT / file).read_text(encoding="utf-8")
