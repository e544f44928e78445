"""A quick part of the calibration study, with bounds that allow for its few seeds."""

import math

import pytest
from scipy import stats

from calibration.catalogue import CASES, FAMILIES, study
from calibration.study import Score
from calibration.table import line, meets_target, summary

SEEDS = 24
QUICK = [
    "posteriors.skewed_rate",
    "posteriors.separable",
    "hmc.wall",
    "real_data.wells",
    "sdes.oscillator_euler",
    "sdes.ornstein_uhlenbeck",
    "options.asian_call",
    "methods.qmc_asian",
    "extensions.birth_death",
    "sums.richardson_sign_change",
]


@pytest.mark.parametrize("name", QUICK)
def test_error_bars_are_true(name):
    score = study(name, tight=False, seeds=range(SEEDS))
    assert score.converged * SEEDS >= stats.binom.ppf(0.001, SEEDS, 0.99)
    assert score.ratio < math.sqrt(stats.chi2.ppf(0.999, SEEDS) / SEEDS)
    assert score.coverage * SEEDS >= stats.binom.ppf(0.001, SEEDS, 0.95)


def test_the_study_spans_every_family():
    assert len(CASES) >= 25
    # The hierarchical cases are slow for so many seeds, and tests/bayes runs each of them once.
    assert {name.partition(".")[0] for name in QUICK} == set(FAMILIES) - {"hierarchical"}


@pytest.mark.parametrize(
    "fault", [{"ratio": 1.16}, {"coverage": 0.89}, {"converged": 0.94}, {"ratio": math.nan}]
)
def test_a_miss_fails_the_study_and_shows_in_its_table(fault):
    figures = {"converged": 1.0, "ratio": 0.8, "coverage": 0.97, "seconds": 0.1}
    good, bad = (Score("atol", 0.1, 100, **figures | change) for change in ({}, fault))
    assert meets_target([good, good])
    assert not meets_target([good, bad])
    assert "missed" in line("case", good, bad)
    assert summary([good, bad]).endswith("missed.")
