"""The frozen part of a module runs once, and wide heads get Kronecker coordinates."""

import copy
import math
import pickle

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.distributions import Categorical, Normal
from torch.utils.data import DataLoader, TensorDataset
from toys import normal_prior as prior

import mlmc_torch as mt
from calibration import last_layer
from calibration.case import flat
from mlmc_torch.bayes.last_layer import density as kronecker_density
from mlmc_torch.bayes.last_layer.density import KroneckerDensity
from mlmc_torch.bayes.last_layer.heads import structure_of
from mlmc_torch.bayes.posterior import log_density
from mlmc_torch.runtime.modes import numerical_mode

pytestmark = pytest.mark.usefixtures("seeded")


def gaussian(output, y):
    return -0.5 * (output - y).square().sum(1)


class Net(nn.Module):
    """A frozen ``body``, a random ``head``, and whatever ``join`` makes of them."""

    def __init__(self, body, join, width=4):
        super().__init__()
        self.body, self.head, self.join = body.requires_grad_(False), nn.Linear(width, 2), join

    def forward(self, x):
        return self.join(self, x)


def attention():
    return nn.TransformerEncoderLayer(4, 2, 8, batch_first=True)


def overwritten(net, x):
    total = net.body(x[:, 0])[:, :2].clone()
    total += net.head(x[:, 1])
    return total


SEPARABLE = {
    "convolution": lambda: Net(
        nn.Conv1d(3, 2, 3), lambda net, x: net.head(net.body(x).relu_().view(len(x), -1))
    ),
    "recurrent": lambda: Net(
        nn.GRU(4, 4, batch_first=True), lambda net, x: net.head(net.body(x)[1][0]).tanh_()
    ),
    "attention": lambda: Net(attention(), lambda net, x: net.head(net.body(x)).mean(1)),
    "time first": lambda: Net(
        nn.Linear(4, 4), lambda net, x: net.head(net.body(x.transpose(0, 1))).sum(0)
    ),
    "skip and sizes": lambda: Net(
        nn.Linear(4, 4),
        lambda net, x: net.head(net.body(x)).view(x.size(0) * 3, 2)[::3] + x[:, 0, :2],
    ),
}
INSEPARABLE = {
    "rows mix": lambda: Net(
        nn.Linear(4, 4), lambda net, x: net.head(net.body(x - x.mean(0))[:, 0])
    ),
    "a number from the inputs": lambda: Net(
        nn.Linear(4, 4), lambda net, x: net.head(net.body(x[:, 0])) / float(x.abs().max())
    ),
    "overwritten": lambda: Net(nn.Linear(4, 4), overwritten),
}


@pytest.mark.parametrize("name", SEPARABLE | INSEPARABLE)
def test_the_frozen_part_runs_once_and_leaves_the_density_as_it_was(name, device):
    net, seen = (SEPARABLE | INSEPARABLE)[name]().double().eval().to(device), []
    X, y = torch.randn(1500, 3, 4).double(), torch.randn(1500, 2).double()
    net.body.register_forward_hook(lambda _, inputs, output: seen.append(inputs[0].numel()))
    posterior = mt.Posterior.from_module(net, gaussian, prior, (X, y))
    density = log_density(posterior)
    x = torch.randn(2, density.dimension).double().to(device)
    with numerical_mode():
        found = density.value_and_gradient(x)
    assert (sum(seen) < 1.1 * X.numel()) == (name in SEPARABLE)
    x.requires_grad_()
    expected = torch.stack([posterior(density.model.space.constrain(point)) for point in x])
    torch.testing.assert_close(found, (expected, *torch.autograd.grad(expected.sum(), x)))


def test_predictions_keep_the_features_of_their_inputs_until_those_change(device):
    net, seen = nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 2)).to(device), []
    net[0].register_forward_hook(lambda *_: seen.append(1))
    X = torch.randn(50, 3).to(device)
    posterior = mt.Posterior.from_module(net, gaussian, prior, (X, X[:, :2]), parameters="2")
    for new in (X[:9].clone(), X[9:11].clone()):
        for change in (0, 1):
            expected, before = net(new.add_(change)).detach(), len(seen)
            for _ in range(3):
                torch.testing.assert_close(posterior.predict(posterior.init, new), expected)
            assert len(seen) == before + 1
    (slope,) = torch.autograd.grad(posterior.predict(posterior.init, X.requires_grad_()).sum(), X)
    torch.testing.assert_close(slope, *torch.autograd.grad(net(X).sum(), X))


def test_features_follow_a_change_of_type_or_of_state_and_are_not_pickled():
    X = torch.randn(50, 3)
    first, second = (
        mt.Posterior.from_module(
            nn.Sequential(nn.Linear(3, 4), nn.Linear(4, 2)),
            gaussian,
            prior,
            (X, X[:, :2]),
            parameters="1",
        )
        for _ in range(2)
    )
    first.load_state_dict(second.state_dict())
    for posterior in (first, copy.deepcopy(second).double(), pickle.loads(pickle.dumps(second))):
        density = log_density(posterior)
        expected = float(second(second.init))
        assert float(density.value(density.model.start[None])) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("predictor", "shapes"),
    [
        (lambda p, X: X @ p["W"] + p["b"], [(2, 4)]),
        (lambda p, X: p["b"] + X.tanh() @ p["W"], [(2, 4)]),
        (lambda p, X: X @ p["W"] * p["b"], [(2, 3)]),
        (lambda p, X: X @ p["W"].sinh() + p["b"], []),
    ],
)
def test_heads_are_found_in_a_plain_likelihood(predictor, shapes):
    X, init = torch.randn(20, 3), {"b": torch.ones(2), "W": torch.zeros(3, 2)}
    posterior = mt.Posterior(lambda p, X: -predictor(p, X).square().sum(1), prior, X, init)
    assert [head.shape for head in structure_of(posterior._model()).heads] == shapes


def wide_gaussian(device, **options):
    """Return a last layer of 808 weights, with the exact mean and covariance of each output's."""
    net = nn.Sequential(nn.Linear(6, 100), nn.ReLU(), nn.Linear(100, 8)).double()
    X = torch.randn(150, 6).double()
    y = X.sin() @ torch.randn(6, 8).double()
    features = F.pad(net[:2](X).detach(), (0, 1), value=1.0)
    covariance = (features.T @ features + torch.eye(101)).inverse()
    data = DataLoader(TensorDataset(X, y), 64) if options else (X, y)
    posterior = mt.Posterior.from_module(
        copy.deepcopy(net).to(device), gaussian, prior, data, parameters="2", **options
    )
    return posterior, net, covariance @ features.T @ y, covariance


def test_a_wide_last_layer_matches_its_closed_form(device):
    posterior, _, mean, covariance = wide_gaussian(device)
    result = mt.estimate(mt.PosteriorExpectation(posterior), sd_tol=0.1, seed=0)
    assert result.converged
    value, error, sd, sd_error = (
        torch.column_stack([part["2.weight"], part["2.bias"]]).cpu()
        for part in (result.value, result.error, result.sd, result.sd_error)
    )
    assert ((value - mean.T).abs() < 5 * error).all()
    assert ((sd - covariance.diag().sqrt()).abs() < 6 * sd_error).all()


def test_predictions_of_a_streamed_last_layer_match_their_closed_form(device):
    posterior, net, mean, covariance = wide_gaussian(device, stream=True)
    new = 2 * torch.randn(3, 6).double()
    features, new = F.pad(net[:2](new).detach(), (0, 1), value=1.0), new.to(device)
    problem = mt.PosteriorExpectation(posterior, lambda p: posterior.predict(p, new))
    result = mt.estimate(problem, sd_tol=0.1, seed=0)
    assert result.converged
    sd = (features @ covariance @ features.T).diag().sqrt()[:, None]
    assert ((result.value.cpu() - features @ mean).abs() < 4 * result.error.cpu()).all()
    assert ((result.sd.cpu() - sd).abs() < 4.5 * result.sd_error.cpu()).all()


def classes():
    X = torch.randn(300, 80).relu()
    return X, Categorical(logits=(X - X.mean(0)) @ (0.3 * torch.randn(80, 10))).sample()


def test_the_common_shift_of_a_softmax_gets_the_prior_even_when_time_runs_out(device):
    posterior = mt.MultinomialRegression(*classes(), prior_scale=2.0).to(device)
    density = log_density(posterior)
    axes = density.coordinates.push(torch.eye(800, device=device)).view(800, 80, 10).sum(2)
    torch.testing.assert_close((axes.T @ axes).cpu(), 40 * torch.eye(80), atol=0.05, rtol=0)
    with pytest.warns(mt.ConvergenceWarning, match="rough guess"):
        result = mt.estimate(mt.PosteriorExpectation(posterior), seed=0, max_seconds=1e-3)
    assert result.sd.median() > 2 / math.sqrt(10)


class Noisy(nn.Linear):
    def __init__(self):
        super().__init__(100, 8)
        self.log_scale = nn.Parameter(torch.zeros(()))

    def forward(self, x):
        return super().forward(x), self.log_scale


def noisy_regression():
    X = 5 + torch.randn(600, 100) * torch.logspace(-1, 1, 100)
    y = X @ torch.randn(100, 8) + 0.05 * torch.randn(600, 8)
    return mt.Posterior.from_module(
        Noisy(),
        lambda output, y: Normal(output[0], output[1].exp()).log_prob(y).sum(1),
        prior,
        (X, y),
    )


def counts():
    X = torch.randn(2000, 800).relu() / 4
    return mt.PoissonRegression(X, torch.poisson(((X - 0.1) @ torch.randn(800) / 4 + 2).exp()))


@pytest.mark.parametrize(
    ("build", "slack", "unexplained"),
    [
        # Three pairs of draws fix a softmax's widths to about 4%, which scales the gradient by 8%.
        (lambda: mt.MultinomialRegression(*classes()), 0.1, 0.5),
        # Given its noise this is Gaussian, with a Hessian that is a Kronecker product.
        (noisy_regression, 0.02, 1e-3),
        (counts, 0.05, 0.2),
    ],
)
def test_the_coordinates_make_the_gradient_that_of_a_standard_normal(
    build, slack, unexplained, device
):
    density = log_density(build().to(device))
    assert isinstance(density, KroneckerDensity)
    z = torch.randn(8, density.dimension).to(device)
    with numerical_mode():
        ahead, behind = density.gradient(density.centre + torch.cat([z, -z])).chunk(2)
    # A standard normal's gradient is −z.
    odd, even = (behind - ahead) / 2, (ahead + behind) / 2
    assert float((odd * z).sum() / z.square().sum()) == pytest.approx(1, abs=slack)
    assert (odd - z).square().mean() < unexplained
    # The mean gradient is the centre's distance from the mean, in sds.
    assert even.mean(0).square().mean() < unexplained / 3


@pytest.mark.filterwarnings("ignore:the chains have not mixed")
def test_a_run_resumes_in_the_coordinates_that_it_stored(tmp_path, monkeypatch):
    posterior, path = wide_gaussian("cpu")[0], tmp_path / "draws"
    first = mt.sample(posterior, 3, 4, sampler=mt.HMC(), seed=0, checkpoint=path)
    monkeypatch.delattr("mlmc_torch.bayes.last_layer.density.fit_gaussian")
    second = mt.sample(posterior, 5, 4, sampler=mt.HMC(), checkpoint=path)
    torch.testing.assert_close(second.values["2.bias"][:, :3], first.values["2.bias"])


@pytest.mark.parametrize("is_regression", [True, False])
def test_minibatches_of_a_tall_head_are_unbiased_and_far_quieter(
    is_regression, device, monkeypatch
):
    monkeypatch.setattr(kronecker_density.affine, "MAX_DENSE", 0)
    X, y = torch.randn(4000, 4).double(), torch.randint(3, (4000,))

    def log_likelihood(p, X, y):
        # A weight that is used twice spoils the Hessian's form.
        logits = (X @ p["W"] + p["b"]).add(0 if is_regression else p["W"][0].square())
        return Categorical(logits=logits + p["tilt"] * X[:, 1:] ** 2).log_prob(y)

    init = {"W": torch.zeros(4, 3).double(), "tilt": 0.0, "b": torch.zeros(3)}
    density = log_density(mt.Posterior(log_likelihood, prior, (X, y), init).to(device))
    x, rows = density.centre + torch.randn(1, 16).to(device), torch.arange(4000).to(device)
    with numerical_mode():
        assert density.controls_batches == is_regression
        weights = x.new_full((40, 100), 40.0)
        estimates = density.batch_gradient(x.expand(40, -1), rows.view(40, 100), weights)
        torch.testing.assert_close(estimates.mean(0), density.gradient(x)[0])
    assert (estimates.var(0).mean() < 0.1) == is_regression


def test_a_softmax_layer_matches_quadrature_and_its_weights_share_no_error():
    case = last_layer.last_layer()
    result = case.run(0.1, seed=0)
    miss, error, truth = case.miss(result), flat(result.error), case.mean.ravel()
    assert result.converged
    # The largest of 810 values of Student's t, with 31 degrees of freedom.
    assert (abs(miss) < 5.5 * error).all()
    assert abs(miss @ truth) < 4 * math.sqrt(error**2 @ truth**2)
    assert (abs(flat(result.sd) - case.sd.ravel()) < 6 * flat(result.sd_error)).all()
