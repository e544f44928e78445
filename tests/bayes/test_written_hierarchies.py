"""Group effects that a user writes, with nothing declared."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Normal

import mlmc_torch as mt
from calibration import hierarchical
from calibration.case import flat
from mlmc_torch.bayes.density.multipliers import find_products
from mlmc_torch.bayes.density.transformed import TransformedDensity
from mlmc_torch.bayes.posterior import log_density
from mlmc_torch.bayes.samplers.hmc import tuned
from mlmc_torch.bayes.samplers.hmc.warmup.funnels.hierarchy import Hierarchy
from mlmc_torch.runtime.modes import numerical_mode
from mlmc_torch.runtime.streams import Streams


def confounded(form):
    """Eight groups around a mean, with a column that is constant within each, and known noise."""
    rng, codes = np.random.default_rng(0), torch.arange(40) % 8
    x, y = torch.tensor(rng.normal(size=8))[codes], torch.tensor(rng.normal(size=40))

    def sd(p):
        return (p["s"] * {"precision": -0.5, "variance": 0.5}.get(form, 1)).exp()

    def likelihood(p, x, y, codes):
        own = p["a"] if form in ("centred", "precision") else p["mu"] + sd(p) * p["a"]
        return Normal(own[codes] + p["b"] * x, 0.7).log_prob(y)

    def prior(p):
        law = Normal(p["mu"], sd(p)) if form in ("centred", "precision") else Normal(0.0, 1.0)
        return law.log_prob(p["a"]).sum() - (p["s"] ** 2 + p["mu"] ** 2 + p["b"] ** 2) / 2

    zero = torch.zeros((), dtype=torch.float64)
    init = {"s": zero, "mu": zero, "b": zero, "a": zero.repeat(8)}
    return mt.Posterior(likelihood, prior, (x, y, codes), init)


@pytest.mark.parametrize("form", ["centred", "precision", "non-centred", "variance"])
def test_a_gaussian_given_its_scale_no_longer_depends_on_it(form, device):
    density, generator = log_density(confounded(form).to(device)), Streams(0).generator(device)
    rng = np.random.default_rng(1)
    x = torch.tensor(rng.normal(0.1, 0.3, (64, 11))).to(device)
    with numerical_mode():
        found = Hierarchy(density, find_products(density, x[0], generator), x, generator)
        assert found.scales.tolist() == [0]
        coordinates = found.fit(density.gradient(x), 64)
        u = x[:1].repeat(3, 1)
        u[:, 0] = u.new_tensor([-1.5, 0, 1.5])
        bent = TransformedDensity(density, coordinates)
        changes = bent.gradient(u + x[1] * (torch.arange(11, device=device) > 0)) - bent.gradient(u)
    torch.testing.assert_close(changes[:, 1:], changes[1:2, 1:].expand(3, -1), rtol=0, atol=0.01)


@pytest.mark.parametrize(
    "build",
    [
        pytest.param(hierarchical.written_centred, marks=pytest.mark.slow),
        hierarchical.written_non_centred,
    ],
)
def test_crossed_effects_agree_with_quadrature_and_resume(build, device, tmp_path, monkeypatch):
    case, options = build(), {"sd_tol": 0.03, "seed": 0, "checkpoint": tmp_path / "run"}
    case.problem.posterior.to(device)
    result = mt.estimate(case.problem, **options)
    width = stats.norm.isf(5e-5 / len(case.mean))
    assert result.converged
    assert (np.abs(case.miss(result)) <= flat(result.bias) + width * flat(result.std_error)).all()
    assert np.abs(flat(result.sd) / case.sd - 1).max() < 0.05
    monkeypatch.setattr(tuned, "warm_up", None)
    torch.testing.assert_close(mt.estimate(case.problem, **options).value, result.value)


def test_negative_codes_count_from_the_end(device):
    codes, y = torch.tensor([0, -1, 2, -3]), torch.tensor([1.0, 2, 3, 4])

    def likelihood(w, codes, y):
        return -((w[codes] - y) ** 2) / 2

    posterior = mt.Posterior(likelihood, lambda w: 0.0, (codes, y), torch.zeros(3)).to(device)
    with numerical_mode():
        slope = log_density(posterior).gradient(torch.zeros(2, 3, device=device))
    assert slope.tolist() == [[5, 0, 5]] * 2
