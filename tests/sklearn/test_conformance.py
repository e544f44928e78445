"""scikit-learn's own checks, with no expected failure."""

import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks

from mlmc_torch.sklearn import (
    BayesianLinearRegression,
    BayesianLogisticRegression,
    BayesianPoissonRegression,
)

# The checks are about the interface and fit some 200 models, so a loose tolerance serves.
QUICK = {"tol": 0.1, "n_draws": 100}


@parametrize_with_checks([BayesianLinearRegression(), BayesianLogisticRegression(**QUICK)])
def test_conformance(estimator, check):
    check(estimator)


# It shares all but its likelihood with the two above.
@pytest.mark.slow
@parametrize_with_checks([BayesianPoissonRegression(**QUICK)])
def test_conformance_for_counts(estimator, check):
    check(estimator)
