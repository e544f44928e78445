"""Each family's density is SciPy's, and its derivatives are autograd's."""

import numpy as np
import pytest
import torch
from scipy import special, stats

from mlmc_torch.bayes.families import FAMILIES

CUTS = np.array([[-1.0, -0.5], [0.2, 0.1], [1.5, 3.0]])


def ordinal(eta, y, cuts):
    padded = np.vstack([np.full(2, -np.inf), cuts, np.full(2, np.inf)])
    classes = y[:, 0].astype(int)
    return np.log(special.expit(padded[classes + 1] - eta) - special.expit(padded[classes] - eta))


# y, the parameters of two chains, and the log density.
CASES = {
    "bernoulli": ([0, 1, 1, 0], [], lambda e, y: stats.bernoulli.logpmf(y, special.expit(e))),
    "binomial": (
        [0, 0.25, 0.5, 1],
        [],
        lambda e, y: stats.binom.logpmf(4 * y, 4, special.expit(e)) / 4,
    ),
    "poisson": ([0, 1, 4, 30], [], lambda e, y: stats.poisson.logpmf(y, np.exp(e))),
    "negative_binomial": (
        [0, 1, 4, 30],
        [[0.7, 12.0]],
        lambda e, y, r: stats.nbinom.logpmf(y, r, r / (r + np.exp(e))),
    ),
    "gaussian": ([-2, 0, 0.5, 9], [[0.7, 2.0]], lambda e, y, s: stats.norm.logpdf(y, e, s)),
    "student": (
        [-2, 0, 0.5, 9],
        [[0.7, 2.0], [2.5, 30.0]],
        lambda e, y, s, df: stats.t.logpdf(y, df, e, s),
    ),
    "gamma": (
        [0.01, 1, 2.5, 9],
        [[0.7, 12.0]],
        lambda e, y, a: stats.gamma.logpdf(y, a, scale=np.exp(e) / a),
    ),
    "ordinal": ([0, 1, 2, 3], [CUTS], ordinal),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_density_and_derivatives(name, device):
    family, (y, params, truth) = FAMILIES[name], CASES[name]
    arrays = np.random.default_rng(0).normal(size=(4, 2)), np.array(y, float)[:, None]
    arrays += tuple(map(np.array, params))
    eta, y, *params = (torch.tensor(x, device=device) for x in arrays)
    assert family.allows(y).all()
    ours = family.kernel(eta.requires_grad_(), y, *params) + family.normaliser(y, *params)
    # Terms in y alone are the same for both chains.
    assert np.diff(ours.detach().cpu().numpy()) == pytest.approx(np.diff(truth(*arrays)))
    (slope,) = torch.autograd.grad(ours.sum(), eta, create_graph=True)
    assert torch.allclose(family.slope(eta, y, *params), slope)
    if name != "student":
        (bend,) = torch.autograd.grad(slope.sum(), eta)
        assert torch.allclose(family.information(eta, y, *params), -bend)


def test_the_information_of_student_is_the_variance_of_its_slope():
    family, params = FAMILIES["student"], torch.tensor([[0.7], [2.5]], dtype=torch.float64)
    eta = params.new_zeros(1, 1)
    variance = stats.t(2.5, 0, 0.7).expect(lambda y: float(family.slope(eta, y, *params)) ** 2)
    assert float(family.information(eta, eta, *params)) == pytest.approx(variance)
