"""The quickest of the gallery's everyday models, against stored runs of NUTS."""

import numpy as np
import pytest
from scipy import stats

import mlmc_torch as mt
from calibration.gallery.comparison import compare, posterior, references
from calibration.gallery.models import MODELS


@pytest.mark.parametrize("name", ["tall_zero_inflated", "weibull_survival", "change_point"])
def test_means_and_sds(name):
    result = mt.estimate(mt.PosteriorExpectation(posterior(name)), sd_tol=0.03, seed=0)
    errors, _, sds = compare(name, result)
    assert result.converged
    assert np.abs(errors).max() < stats.norm.isf(0.0005 / len(errors))
    assert np.abs(sds).max() < 0.05


def test_every_model_has_a_reference_of_its_own_shape():
    for name in MODELS:
        sizes = {site: value.numel() for site, value in posterior(name).init.items()}
        assert sizes == {site: len(rows[0]) for site, rows in references()[name].items()}
