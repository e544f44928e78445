"""Models that torch cannot vectorise or differentiate as they stand."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn
from torch.distributions import Gamma

import mlmc_torch as mt
from mlmc_torch.bayes.model.batching.vectorise import Batching
from mlmc_torch.bayes.posterior import log_density
from mlmc_torch.runtime.modes import numerical_mode

NOISE = torch.randn(240, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
Y, A = NOISE[:12], NOISE[12:36].view(12, 2).relu()


def prior(w):
    return -0.5 * w.square().sum()


def filled(w, y):
    state = torch.zeros(len(y), dtype=y.dtype, device=y.device)
    for t in range(1, len(y)):
        state[t] = w[0] * state[t - 1].sin() + w[1] * y[t - 1]
    return -((y - state) ** 2)


def stacked(w, y):
    state = [0 * y[0]]
    for value in y[:-1]:
        state.append(w[0] * state[-1].sin() + w[1] * value)
    return -((y - torch.stack(state)) ** 2)


def dense(w, y):
    return -(y - A.to(y) @ w).cosh()


def sparse(layout, product):
    matrix = A.to_sparse(layout=layout)
    return lambda w, y: -(y - product(matrix.to(y.device), w)).cosh()


def smooth(w, y):
    return -((y - w[0].exp() * w[1].abs()) ** 2)


class Exp(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.result = x.new_tensor(math.exp(x))
        return ctx.result.clone()

    @staticmethod
    def backward(ctx, change):
        return change * ctx.result


VMAP, REWRITTEN, LOOP = Batching
# The likelihood, an equal one that torch handles, the batching, and words of the note.
CASES = {
    "filled": (filled, stacked, REWRITTEN, None),
    "coo": (sparse(torch.sparse_coo, lambda S, w: S @ w), dense, VMAP, None),
    "mm": (
        sparse(torch.sparse_coo, lambda S, w: torch.sparse.mm(S, w[:, None])[:, 0]),
        dense,
        VMAP,
        None,
    ),
    "literal": (
        lambda w, y: smooth(torch.tensor([w[0], w[1], 1.0], dtype=y.dtype, device=y.device), y),
        smooth,
        REWRITTEN,
        None,
    ),
    "if": (
        lambda w, y: -((y - w[0].exp() * (w[1] if w[1] > 0 else -w[1])) ** 2),
        smooth,
        LOOP,
        "one chain at a time",
    ),
    "own function": (
        lambda w, y: -((y - Exp.apply(w[0]) * w[1].abs()) ** 2),
        smooth,
        LOOP,
        "one chain at a time",
    ),
    "math": (
        lambda w, y: -((y - math.exp(w[0]) * w[1].abs()) ** 2),
        smooth,
        LOOP,
        "finite differences",
    ),
    "numpy": (
        lambda w, y: -((y - np.exp(w.cpu().numpy()[0]) * w[1].abs()) ** 2),
        smooth,
        LOOP,
        "finite differences",
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_a_slower_path_has_the_true_values_and_derivatives(name, device):
    awkward, plain, how, words = CASES[name]
    ours, true = (
        log_density(mt.Posterior(f, prior, Y, Y[:2], independent_rows=False).to(device))
        for f in (awkward, plain)
    )
    assert ours.model.batching == (how, VMAP)
    assert words in ours.notes[0] and "log_likelihood" in ours.notes[0] if words else not ours.notes
    with numerical_mode():
        # Later calls come from a tape.
        for x in NOISE[:30].view(5, 3, 2).to(device) / 2:
            expected = true.value_and_gradient(x)
            torch.testing.assert_close(ours.value_and_gradient(x), expected, rtol=1e-5, atol=1e-5)
        axes = 0.1 * torch.eye(2, device=device).double()
        found, expected = (density.second_order(x[0], axes)[2] for density in (ours, true))
        if name != "own function":
            torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.filterwarnings("ignore:LSTM with projections")
@pytest.mark.parametrize(
    "layer",
    [
        lambda: nn.GRU(2, 3, batch_first=True),
        lambda: nn.LSTM(2, 3, 2, batch_first=True, bidirectional=True, proj_size=2),
        lambda: nn.RNN(2, 3, nonlinearity="relu", bias=False, batch_first=True),
        lambda: nn.Sequential(nn.Flatten(), nn.LSTMCell(8, 3)),
    ],
    ids=["gru", "lstm", "rnn", "cell"],
)
def test_recurrent_layers_are_batched_over_their_weights(layer, device):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        module = layer().double()
    posterior = mt.Posterior.from_module(
        module,
        lambda output, y: -((output[0].flatten(1).sum(1) - y) ** 2),
        lambda params: 0.0,
        (NOISE[:96].view(12, 4, 2), Y),
    ).to(device)
    density = log_density(posterior)
    x = torch.stack([density.model.start, -density.model.start]).requires_grad_()
    expected = torch.stack([posterior(density.model.space.constrain(point)) for point in x])
    with numerical_mode():
        found = density.value_and_gradient(x.detach())
    torch.testing.assert_close(found, (expected, *torch.autograd.grad(expected.sum(), x)))
    assert not density.notes


def censored(shape, y):
    law = Gamma(shape, torch.ones_like(y))
    return torch.where(y >= 4, (1 - law.cdf(y)).log(), law.log_prob(y))


def test_a_function_with_no_derivative_agrees_with_quadrature(device):
    y = np.minimum(np.random.default_rng(0).gamma(3, 1, 40), 4)
    grid = np.linspace(1, 6, 300)[:, None]
    logs = np.where(y == 4, stats.gamma.logsf(y, grid), stats.gamma.logpdf(y, grid)).sum(1)
    posterior = mt.Posterior(censored, lambda a: 0.0, y, 1.0, mt.constraints.positive).to(device)
    result = mt.estimate(mt.PosteriorExpectation(posterior), sd_tol=0.05, seed=0)
    truth = np.average(grid[:, 0], weights=np.exp(logs - logs.max()))
    assert result.converged
    assert abs(result.value - truth) < 4 * result.error
    assert "differentiate log_likelihood (the derivative for 'igamma" in result.notes[0]


def test_too_many_parameters_for_differences_names_the_function_and_the_operation():
    posterior = mt.Posterior(lambda w, y: censored(w.sum(), y), prior, Y.exp(), torch.ones(65))
    with pytest.raises(ValueError, match=r"differentiate log_likelihood.*igamma"):
        mt.estimate(mt.PosteriorExpectation(posterior), seed=0)


def test_a_prior_and_a_quantity_that_branch(device):
    posterior = mt.Posterior(
        lambda w, y: -0.5 * (y - w) ** 2, lambda w: 0.0 if w < 100 else -math.inf, Y, 0.0
    ).to(device)
    problem = mt.PosteriorExpectation(posterior, lambda w: w if w > -100 else 0 * w)
    result = mt.estimate(problem, sd_tol=0.1, seed=0)
    assert result.converged
    assert abs(result.value.cpu() - Y.mean()) < 4 * result.error.cpu()
    assert result.notes[0].startswith("log_prior is called for one chain at a time")


def test_random_numbers_get_no_slower_path():
    posterior = mt.Posterior.from_density(lambda x: prior(x + torch.rand(())), 0.0)
    with pytest.raises(ValueError, match="log_density must be deterministic"):
        mt.estimate(mt.PosteriorExpectation(posterior), seed=0)
