"""Pyro models, as its users write them, against hand-written ones and Pyro's own log density."""

import copy
import pickle
import sys

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer.reparam import LocScaleReparam
from pyro.nn import PyroModule, PyroSample
from torch import nn

import mlmc_torch as mt

GENERATOR = torch.Generator().manual_seed(0)
X = torch.randn(60, 2, generator=GENERATOR)
Y = X @ torch.tensor([1.0, -0.5]) + 0.5 * torch.randn(60, generator=GENERATOR)
GROUP = torch.arange(60) % 4
GAPS = torch.where(GROUP == 0, torch.nan, Y)


def regression(X, y=None):
    w = pyro.sample("w", dist.Normal(X.new_zeros(2), 1).to_event(1))
    sigma = pyro.sample("sigma", dist.HalfNormal(X.new_ones(())))
    mean = pyro.deterministic("mean", X @ w)
    with pyro.plate("data", len(X)):
        pyro.sample("y", dist.Normal(mean, sigma), obs=y)


def subsampled_globals():
    w = pyro.sample("w", dist.Normal(0, 1).expand([2]).to_event(1))
    with pyro.plate("data", 60, subsample_size=10) as rows:
        pyro.sample("y", dist.Normal(pyro.subsample(X, event_dim=1) @ w, 1), obs=Y[rows])


def grouped(data):
    tau = pyro.sample("tau", dist.HalfCauchy(1.0))
    with pyro.plate("groups", 4):
        effect = pyro.sample("effect", dist.Normal(0, tau))
    with pyro.plate("data"):
        pyro.sample("y", dist.Poisson(effect[data["group"]].exp()), obs=data["count"])


def prior_from_data(y):
    mu = pyro.sample("mu", dist.Normal(y.mean(), 1))
    with pyro.plate("data", len(y)):
        pyro.sample("y", dist.Normal(mu, 1), obs=y)


def dependent_bounds(y):
    a = pyro.sample("a", dist.Uniform(0, 1))
    b = pyro.sample("b", dist.Uniform(0, 1 - a))
    shifted = dist.TransformedDistribution(
        dist.Exponential(1.0), dist.transforms.AffineTransform(a, 2)
    )
    c = pyro.sample("c", shifted)
    with poutine.scale(scale=0.5), pyro.plate("data", len(y)):
        pyro.sample("y", dist.Normal(a + b, c), obs=y)
    pyro.factor("pull", -(a**2))


def mixture(y):
    weights = pyro.sample("weights", dist.Dirichlet(torch.ones(3)))
    ordered = dist.transforms.OrderedTransform()
    means = pyro.sample(
        "means", dist.TransformedDistribution(dist.Normal(torch.zeros(3), 1), ordered)
    )
    with pyro.plate("data", len(y)):
        law = dist.MixtureSameFamily(dist.Categorical(weights), dist.Normal(means, 0.5))
        pyro.sample("y", law, obs=y)


def correlated(X):
    scales = pyro.sample("scales", dist.LogNormal(torch.zeros(2), 1).to_event(1))
    factor = pyro.sample("factor", dist.LKJCholesky(2, 2.0))
    pyro.sample("matrix", dist.LKJ(3, 2.0))
    with pyro.plate("data", len(X)):
        law = dist.MultivariateNormal(torch.zeros(2), scale_tril=scales[:, None] * factor)
        pyro.sample("x", law, obs=X)


def two_plates(X):
    columns = pyro.plate("columns", 2, dim=-1)
    with columns:
        mu = pyro.sample("mu", dist.ImproperUniform(dist.constraints.real, (), ()))
    with pyro.plate("rows", len(X), dim=-2), columns:
        pyro.sample("x", dist.StudentT(4, mu, 1), obs=X)


def looped(y):
    angle = pyro.sample("angle", dist.VonMises(0.0, 1.0))
    for i in pyro.plate("data", 5):
        pyro.sample(f"y{i}", dist.Normal(angle.sin(), 1), obs=y[i])


def masked(y):
    mu = pyro.sample("mu", dist.Normal(1000.0, 1000.0))
    with pyro.plate("data", len(y)), poutine.mask(mask=~y.isnan()):
        pyro.sample("y", dist.Normal(mu, pyro.param("noise", torch.tensor(2.0))), obs=y)


def local_latents(y):
    with pyro.plate("data", len(y)):
        z = pyro.sample("z", dist.Gamma(0.001, 0.001))
        pyro.sample("y", dist.Normal(z, 1), obs=y)


class Network(PyroModule):
    def __init__(self):
        super().__init__()
        self.layer = PyroModule[nn.Linear](2, 1)
        self.layer.weight = PyroSample(dist.Normal(0.0, 1.0).expand([1, 2]).to_event(2))
        self.layer.bias = PyroSample(dist.Normal(0.0, 1.0).expand([1]).to_event(1))

    def forward(self, X, y=None):
        logits = self.layer(X).squeeze(-1)
        with pyro.plate("data", X.shape[0]):
            pyro.sample("y", dist.Bernoulli(logits=logits), obs=y)


COUNTS = {"group": GROUP, "count": Y.abs().round()}
NON_CENTRED = poutine.reparam(grouped, {"effect": LocScaleReparam(0.0)})
# Each model, its arguments, and whether its rows can be taken apart.
MODELS = {
    "regression": (regression, (X.double(), Y.double()), True),
    "conditioned": (pyro.condition(regression, {"y": Y}), (X,), False),
    "grouped": (grouped, (COUNTS,), True),
    "non_centred": (NON_CENTRED, (COUNTS,), True),
    "prior_from_data": (prior_from_data, (Y,), False),
    "dependent_bounds": (dependent_bounds, (Y,), True),
    "mixture": (mixture, (Y,), True),
    "correlated": (correlated, (X,), True),
    "two_plates": (two_plates, (X,), True),
    "looped": (looped, (Y,), False),
    "masked": (masked, (GAPS,), True),
    "local_latents": (local_latents, (Y,), False),
    "network": (Network(), (X, (Y > 0).float()), True),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_log_density_is_pyros_own(name):
    model, args, divisible = MODELS[name]
    state, posterior = torch.get_rng_state(), mt.Posterior.from_pyro(model, *args)
    assert torch.equal(state, torch.get_rng_state())
    assert posterior._model().divisible == divisible
    start = posterior._start
    for x in start + torch.randn(3, len(start), generator=torch.Generator().manual_seed(1)):
        params = posterior._space.constrain(x)
        with pyro.validation_enabled(name != "masked"):
            trace = poutine.trace(pyro.condition(model, params)).get_trace(*args)
            expected = float(trace.log_prob_sum().detach())
        assert float(posterior(params)) == pytest.approx(expected, rel=1e-4)


def test_a_model_matches_the_same_one_written_by_hand(device):
    data = X.to(device), Y.to(device)
    by_hand = mt.Posterior(
        lambda p, X, y: torch.distributions.Normal(X @ p["w"], p["sigma"]).log_prob(y),
        lambda p: -(p["w"].square().sum() + p["sigma"] ** 2) / 2,
        data,
        {"w": torch.zeros(2), "sigma": torch.ones(())},
        {"sigma": mt.constraints.positive},
    )
    ours, theirs = (
        mt.estimate(mt.PosteriorExpectation(posterior), sd_tol=0.05, seed=0).summary()
        for posterior in (mt.Posterior.from_pyro(regression, data[0], y=data[1]), by_hand)
    )
    assert ((ours - theirs)["value"].abs() < 4 * (ours**2 + theirs**2)["error"] ** 0.5).all()


def test_minibatches_of_a_subsampled_plate_give_the_conjugate_mean():
    posterior = pickle.loads(pickle.dumps(mt.Posterior.from_pyro(subsampled_globals)))
    problem = mt.PosteriorExpectation(posterior, sampler=mt.KineticSGLD(batch_size=8))
    result = mt.estimate(problem, sd_tol=0.05, seed=0)
    truth = torch.linalg.solve(X.T @ X + torch.eye(2), X.T @ Y)
    assert result.converged
    assert result.settings["batch_size"] == 8
    assert ((result.value["w"] - truth).abs() < 4 * result.error["w"]).all()


def test_a_bound_that_moves_has_its_jacobian():
    def triangle():
        a = pyro.sample("a", dist.Uniform(0, 1))
        pyro.sample("b", dist.Uniform(0, 1 - a))

    posterior = copy.deepcopy(mt.Posterior.from_pyro(triangle))
    found = mt.estimate(mt.PosteriorExpectation(posterior), atol=0.005, seed=0)
    for name, truth in {"a": 1 / 2, "b": 1 / 4}.items():
        assert abs(found.value[name] - truth) < 4 * found.error[name]


def branching():
    if pyro.sample("z", dist.Normal(0, 1)) > 0:
        pyro.sample("extra", dist.Normal(0, 1))


def given_a_batch():
    with pyro.plate("data", 60, subsample=torch.arange(5)):
        pyro.sample("z", dist.Normal(0, 1))


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (lambda: pyro.sample("k", dist.Categorical(torch.ones(3))), "'k' is discrete"),
        (lambda: pyro.sample("k", dist.Poisson(torch.ones(3)).to_event(1)), "'k' is discrete"),
        (lambda: pyro.sample("u", dist.ProjectedNormal(torch.ones(3))), "'u' .* no density"),
        (lambda: pyro.sample("y", dist.Normal(0, 1), obs=Y), "no latent site"),
        (lambda: [pyro.sample("z", dist.Normal(0, 1)) for _ in range(2)], "'z' twice"),
        (lambda: regression(X, GAPS), "'y' is not finite"),
        (lambda: Network()(X, Y), "support .* Bernoulli"),
        (branching, "'extra' appears, disappears"),
        (given_a_batch, "5 of its 60 rows"),
    ],
)
def test_a_model_that_cannot_work_is_told_why(model, words):
    with pytest.raises(ValueError, match=words):
        mt.Posterior.from_pyro(model)
    with pyro.plate("afterwards", 10, subsample_size=3) as rows:
        assert len(rows) == 3


def test_pyro_is_optional(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyro", None)
    with pytest.raises(ImportError, match="pip install pyro-ppl"):
        mt.Posterior.from_pyro(regression, X, Y)
