"""Draws of whole networks, streamed data, and predictions in batches."""

import copy
import math

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, Dataset, IterableDataset, TensorDataset
from toys import normal_prior as prior

import mlmc_torch as mt
from mlmc_torch.bayes.model.rows import stream
from mlmc_torch.bayes.posterior import streamed_model
from mlmc_torch.bayes.samplers.network import tuned
from mlmc_torch.bayes.samplers.network.gradients import NetworkGradient
from mlmc_torch.bayes.samplers.network.tuned import predictive_r_hat
from mlmc_torch.runtime.modes import numerical_mode
from mlmc_torch.runtime.streams import Streams

pytestmark = [
    pytest.mark.usefixtures("seeded"),
    pytest.mark.filterwarnings("ignore:the chains' predictions have not mixed"),
]


def gaussian(output, y):
    return -0.5 * (output[:, 0] - y).square()


def regression(rows=200):
    X = torch.randn(rows, 3)
    return X, 2 * X[:, 0].sin() + torch.randn(rows)


def mlp():
    return nn.Sequential(nn.Linear(3, 8), nn.Tanh(), nn.Linear(8, 1))


def quick(posterior, draws=4, **options):
    return mt.sample(posterior, draws, 2, warmup=6, thin=2, seed=0, **options)


def test_predictions_of_a_product_of_weights_match_quadrature(device):
    x = torch.randn(12, 1).double()
    y = 0.7 * x[:, 0] + torch.randn(12).double()
    net = nn.Sequential(nn.Linear(1, 1, bias=False), nn.Linear(1, 1, bias=False)).double()
    posterior = mt.Posterior.from_module(net.to(device), gaussian, prior, (x, y))
    draws = mt.sample(posterior, 40, 128, seed=0)
    a, b = torch.meshgrid(*[torch.linspace(-6, 6, 601).double()] * 2, indexing="ij")
    slope = (a * b).flatten()
    mass = (-0.5 * ((slope[:, None] * x.T - y).square().sum(1) + (a**2 + b**2).flatten())).softmax(
        0
    )
    found = draws.predict(torch.ones(1, 1))[..., 0, 0].cpu()
    sd = float((mass @ slope**2 - (mass @ slope) ** 2).sqrt())
    # No accuracy is promised. On all rows, the step's bias should stay under a tenth of an sd.
    assert abs(found.mean() - mass @ slope) < 4 * found.mean(1).std() / math.sqrt(128) + 0.1 * sd
    assert float(found.std()) == pytest.approx(sd, rel=0.1 + 4 / math.sqrt(2 * 128 * 10))
    assert draws.settings["prediction_r_hat"] < 1.2


def test_draws_say_that_they_have_no_guarantee_and_no_known_bias(tmp_path):
    quick(mt.Posterior.from_module(mlp(), gaussian, prior, regression())).save(tmp_path / "d")
    draws = mt.Draws.load(tmp_path / "d")
    assert "no guarantee" in repr(draws)
    assert draws.summary()[["bias", "sd_bias"]].isna().all(axis=None)


def test_a_last_layer_gets_exact_chains_and_a_hidden_one_does_not():
    for layer, sampler in (("2", "HMC"), ("0", "preconditioned SGHMC")):
        posterior = mt.Posterior.from_module(mlp(), gaussian, prior, regression(), parameters=layer)
        assert quick(posterior, 1).settings["sampler"] == sampler


class Text(nn.Module):
    def __init__(self, middle):
        super().__init__()
        self.words = nn.Embedding(9, 4, padding_idx=0, sparse=True)
        self.middle, self.head = middle, nn.Linear(4, 1)

    def forward(self, tokens):
        states = self.middle(self.words(tokens))
        return self.head((states[0] if isinstance(states, tuple) else states).mean(1))


def images():
    layers = nn.Conv2d(1, 2, 3), nn.BatchNorm2d(2), nn.ReLU(), nn.MaxPool2d(2), nn.Conv2d(2, 1, 2)
    return nn.Sequential(*layers, nn.Flatten()), torch.randint(
        256, (30, 1, 6, 6), dtype=torch.uint8
    )


def texts(middle):
    return Text(middle), torch.randint(9, (30, 5))


LAYERS = {
    "convolution": images,
    "attention": lambda: texts(nn.TransformerEncoderLayer(4, 2, 8, batch_first=True)),
    "recurrent": lambda: texts(nn.LSTM(4, 4, 2, batch_first=True, dropout=0.5)),
}


@pytest.mark.filterwarnings("error:There is a performance drop")
@pytest.mark.parametrize("name", LAYERS)
def test_each_kind_of_layer_has_the_same_gradient_in_a_batch_and_alone(name, device):
    net, X = LAYERS[name]()
    net = net.double().eval().to(device)
    posterior = mt.Posterior.from_module(net, gaussian, prior, (X, torch.randn(30)))
    model, _ = streamed_model(posterior)
    x = torch.stack([model.start, 0.5 * model.start]).requires_grad_()
    total = sum(posterior(model.space.constrain(point)) for point in x)
    (expected,) = torch.autograd.grad(total, x)
    with numerical_mode():
        gradient, batch = NetworkGradient(model, None, None), model.data.whole()
        torch.testing.assert_close(gradient(x.detach(), batch), expected)
        torch.testing.assert_close(gradient(x.detach()[1:], batch), expected[1:])
    draws = quick(posterior)
    assert len(draws.notes) == 1
    last = {name: values[1, -1] for name, values in draws.values.items()}
    expected = posterior.predict(last, model.data.whole()[0])
    torch.testing.assert_close(draws.predict(X)[1, -1], expected)


@pytest.mark.parametrize("scale", [1e-3, 1.0, 1e3])
def test_the_chains_tune_themselves_to_any_scale(scale, device):
    X, y = regression(2000)
    net = mlp().to(device)
    net[0].weight.data /= scale

    def scaled(params):
        return prior(params | {"0.weight": scale * params["0.weight"]})

    posterior = mt.Posterior.from_module(net, gaussian, scaled, (scale * X, y))
    draws = mt.sample(posterior, 10, 4, sampler=mt.KineticSGLD(batch_size=200), warmup=300, seed=0)
    errors = (draws.predict(scale * X)[..., 0].cpu() - y).square().mean(2)
    # The noise has variance 1, and the signal 1.7.
    assert errors.max() < 1.15


def test_chains_start_at_the_members_of_an_ensemble(device):
    members = [nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Linear(4, 1)) for _ in range(2)]
    X, y = regression()
    for member in members:
        member(X + 3)
        member.eval()
    posterior = mt.Posterior.from_module(members[0], gaussian, prior, (X, y)).to(device)
    still, init = mt.KineticSGLD(step_size=1e-9), [members[0], members[1].state_dict()]
    draws = mt.sample(posterior, 1, 3, sampler=still, init=init, warmup=0, seed=0)
    expected = torch.stack([members[index](X).detach() for index in (0, 1, 0)])
    torch.testing.assert_close(draws.predict(X)[:, 0].cpu(), expected)


@pytest.mark.parametrize(
    ("parameters", "init", "message"),
    [
        (None, mlp, "list of modules"),
        (None, lambda: [mlp()] * 3, "chains=2"),
        (None, lambda: [nn.Linear(3, 1)], r"init\[0\] must have a '0.weight'"),
        ("0", lambda: [mlp()], "'2.weight', which is not random"),
        ("2", lambda: [mlp()], "whole network"),
    ],
)
def test_unusable_starts_are_refused(parameters, init, message):
    posterior = mt.Posterior.from_module(
        mlp(), gaussian, prior, regression(), parameters=parameters
    )
    with pytest.raises((TypeError, ValueError), match=message):
        quick(posterior, init=init())


def test_mixing_is_judged_on_predictions_and_not_on_weights():
    posterior = mt.Posterior.from_module(mlp(), gaussian, prior, regression())
    model, _ = streamed_model(posterior)
    values = model.start + 0.01 * torch.randn(4, 40, len(model.start))
    mirrored = values.clone()
    # tanh is odd, so this leaves every prediction as it was.
    mirrored[:2, :, :-1] *= -1
    assert predictive_r_hat(model, mirrored)[0] < 1.03
    values[:2, :, -1] += 0.3
    assert predictive_r_hat(model, values)[0] > 1.5
    with pytest.warns(mt.ConvergenceWarning, match="predictions have not mixed"):
        quick(posterior, 20, sampler=mt.KineticSGLD(step_size=1e-4), init=[mlp(), mlp()])


def test_the_default_number_of_draws_fits_in_memory(monkeypatch):
    monkeypatch.setattr(tuned, "_ROOM", 5 * 8 * 41 * 4)
    posterior = mt.Posterior.from_module(mlp(), gaussian, prior, regression())
    assert mt.sample(posterior, warmup=0, thin=1).values["2.bias"].shape == (8, 5, 1)
    assert mt.sample(posterior, 6, warmup=0, thin=1).values["2.bias"].shape == (8, 6, 1)


class Rows(Dataset):
    def __init__(self, X, y):
        self.X, self.y = X, y

    def __len__(self):
        return len(self.y)

    def __getitem__(self, row):
        return self.X[row], self.y[row]


class Flow(IterableDataset):
    def __init__(self, *arrays):
        self.arrays = arrays

    def __iter__(self):
        return zip(*self.arrays, strict=True)


@pytest.mark.parametrize("streamed", [False, True])
def test_a_run_resumes_exactly_and_a_stream_changes_nothing(streamed, device, tmp_path):
    net, data, sampler = mlp().to(device), regression(), mt.KineticSGLD(batch_size=40)
    whole = quick(mt.Posterior.from_module(net, gaussian, prior, data), 6, sampler=sampler)
    loader = DataLoader(Rows(*data), 16, shuffle=True)
    posterior = mt.Posterior.from_module(net, gaussian, prior, loader, stream=streamed)
    for draws in (3, 6):
        resumed = quick(posterior, draws, sampler=sampler, checkpoint=tmp_path / "run")
    torch.testing.assert_close(resumed.values, whole.values)
    with pytest.raises(ValueError, match="different"):
        quick(posterior, 8, sampler=sampler, init=[mlp()], checkpoint=tmp_path / "run")


@pytest.mark.parametrize("kind", [Rows, Flow])
def test_a_large_loader_stays_out_of_memory_and_gives_each_row_once_in_a_pass(kind, monkeypatch):
    monkeypatch.setattr(stream, "_ROOM", 1000)
    monkeypatch.setattr(stream, "_POOL", 1000)
    net, (X, y) = mlp(), regression()
    posterior = mt.Posterior.from_module(net, gaussian, prior, DataLoader(kind(X, y), 20))
    assert (posterior.rows, posterior._data.size) == (200, 20)
    expected = gaussian(net(X), y).sum() + prior(posterior.init)
    torch.testing.assert_close(posterior(posterior.init), expected.detach())
    batches = NetworkGradient(*streamed_model(posterior), 40).minibatches(Streams(0), 0)
    seen = torch.cat([next(batches)[1] for _ in range(5)])
    assert not torch.equal(seen, y)
    assert torch.equal(seen.sort().values, y.sort().values)


def test_batches_of_different_lengths_are_streamed():
    batches = [(torch.randint(9, (8, length)), torch.randn(8)) for length in (3, 5, 4)]
    loader = DataLoader(batches, batch_size=None)
    posterior = mt.Posterior.from_module(Text(nn.Tanh()), gaussian, prior, loader)
    assert quick(posterior).predict(loader).shape == (2, 4, 24, 1)


def test_a_bad_stream_is_refused_with_the_cause():
    X, y = regression()
    once = Flow(iter(X), iter(y))
    with pytest.raises(ValueError, match="gave 0 rows, where 200"):
        quick(mt.Posterior.from_module(mlp(), gaussian, prior, once, stream=True))
    with pytest.raises(TypeError, match="Dataset or a DataLoader"):
        mt.Posterior.from_module(mlp(), gaussian, prior, (X, y), stream=True)
    X[150, 1] = math.nan
    with pytest.raises(ValueError, match="batch of the stream, has NaN"):
        quick(
            mt.Posterior.from_module(mlp(), gaussian, prior, DataLoader(Rows(X, y), 8), stream=True)
        )


def test_moments_and_batches_agree_with_all_predictions_at_once(device):
    X, y = regression(1500)
    posterior = mt.Posterior.from_module(mlp().to(device), gaussian, prior, (X[:50], y[:50]))
    draws = quick(posterior, 20)
    flat = {name: values.flatten(0, 1) for name, values in draws.values.items()}
    every = torch.vmap(lambda params: F.softplus(posterior.predict(params, X.to(device))))(flat)
    for inputs, size in ((X, None), (X.numpy(), 700), (DataLoader(TensorDataset(X, y), 999), None)):
        options = {"transform": F.softplus, "batch_size": size}
        torch.testing.assert_close(draws.predict(inputs, **options).flatten(0, 1), every)
        found = draws.predict(inputs, moments=True, **options)
        torch.testing.assert_close(found.mean, every.mean(0))
        torch.testing.assert_close(found.variance, every.var(0), rtol=1e-3, atol=1e-9)
    torch.testing.assert_close(
        draws.predict(X, transform=lambda output: F.softplus(output).mean()).flatten(),
        every.mean((1, 2)),
    )
    with pytest.raises(ValueError, match="rows on its first axis"):
        draws.predict(X, transform=torch.mean, batch_size=1000)
    assert copy.deepcopy(draws).predict(function=lambda p: p["2.bias"], moments=True)[0].shape == (
        1,
    )


def test_rows_that_depend_on_each_other_are_not_streamed():
    loader = DataLoader(Rows(*regression()), 1)
    for likelihood, rows in ((gaussian, 8), (lambda output, y: gaussian(output.cumsum(0), y), 200)):
        posterior = mt.Posterior.from_module(mlp(), likelihood, prior, loader, stream=True)
        assert posterior._data.size == rows


def test_a_loader_with_workers_streams_the_same_minibatches():
    net, data, sampler = mlp(), Rows(*regression()), mt.KineticSGLD(batch_size=50)
    alone, helped = (
        quick(mt.Posterior.from_module(net, gaussian, prior, loader, stream=True), sampler=sampler)
        for loader in (DataLoader(data, 50), DataLoader(data, 50, num_workers=1))
    )
    torch.testing.assert_close(alone.values, helped.values)
