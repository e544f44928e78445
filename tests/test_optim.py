"""The optimizer against a conjugate posterior and torch's own SGD."""

import copy
import io

import pytest
import torch
from torch import nn

from mlmc_torch.optim import SGLD


def train(module, optimizer, steps, scheduler=None):
    X = torch.linspace(-1, 1, 12).view(4, 3).to(module.weight.device)
    for _ in range(steps):
        optimizer.zero_grad()
        (module(X) - 1).square().mean().backward()
        optimizer.step()
        if scheduler:
            scheduler.step()
    return nn.utils.parameters_to_vector(module.parameters())


@pytest.mark.parametrize(("lr", "momentum", "temperature"), [(0.01, 0, 1), (0.003, 0.7, 2)])
def test_minibatch_chains_reach_a_conjugate_posterior(lr, momentum, temperature, device):
    torch.manual_seed(0)
    rows, chains, prior_scale = 40, 4000, 0.2
    y = 2 + torch.randn(rows, device=device)
    theta = torch.zeros(chains, device=device, requires_grad=True)
    options = {"prior_scale": prior_scale, "momentum": momentum, "temperature": temperature}
    optimizer = SGLD([theta], lr, rows, **options)
    for _ in range(600):
        batch = y[torch.randint(rows, (20, chains), device=device)]
        optimizer.zero_grad()
        (0.5 * (batch - theta).square()).mean(0).sum().backward()
        optimizer.step()
    precision = rows + prior_scale**-2
    sd, theta = (temperature / precision) ** 0.5, theta.detach()
    assert abs(theta.mean() - y.sum() / precision) < 4 * sd / chains**0.5
    # The step and the minibatches widen the law by about 1%.
    assert abs(theta.std() / sd - 1.01) < 4 / (2 * chains) ** 0.5


@pytest.mark.parametrize("momentum", [0, 0.9])
def test_at_zero_temperature_it_is_sgd(momentum, device):
    ours = nn.Linear(3, 2).to(device)
    theirs = copy.deepcopy(ours)
    cold = SGLD(ours.parameters(), 0.1, 50, prior_scale=0.5, temperature=0, momentum=momentum)
    plain = torch.optim.SGD(theirs.parameters(), 0.1, momentum, weight_decay=1 / (50 * 0.5**2))
    torch.testing.assert_close(train(ours, cold, 10), train(theirs, plain, 10))


def test_a_checkpoint_resumes_exactly_under_a_scheduler(device):
    def build(seed):
        module = nn.Linear(3, 2).to(device)
        optimizer = SGLD(module.parameters(), 0.1, 50, seed=seed)
        return module, optimizer, torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.1, 20)

    first, second, file = build(1), build(None), io.BytesIO()
    train(*first[:2], 5, first[2])
    torch.save([part.state_dict() for part in first], file)
    file.seek(0)
    for part, state in zip(second, torch.load(file, weights_only=True), strict=True):
        part.load_state_dict(state)
    assert torch.equal(train(*first[:2], 5, first[2]), train(*second[:2], 5, second[2]))


def test_groups_have_their_own_settings_and_independent_noise(device):
    a, b, c, frozen = (torch.zeros(10_000, device=device, requires_grad=True) for _ in range(4))
    optimizer = SGLD([a, b, frozen], lr=0.5, data_size=1, seed=0)
    optimizer.add_param_group({"params": [c], "lr": 2.0})
    state = torch.get_rng_state()
    assert optimizer.step(lambda: (0 * (a + b + c)).sum().backward() or 7) == 7
    covariance = torch.stack([a, b, c / 2]).detach().cov().cpu()
    torch.testing.assert_close(covariance, torch.eye(3), rtol=0, atol=4 * (2 / 10_000) ** 0.5)
    assert not frozen.any()
    assert torch.equal(state, torch.get_rng_state())


def test_the_global_seed_fixes_the_noise_and_sparse_gradients_work(device):
    def run(sparse):
        torch.manual_seed(3)
        table = nn.Embedding(5, 2, sparse=sparse).to(device)
        table(torch.tensor([1, 1, 3], device=device)).sum().backward()
        SGLD(table.parameters(), 0.1, 10, prior_scale=1).step()
        return table.weight

    torch.testing.assert_close(run(sparse=True), run(sparse=False))


@pytest.mark.parametrize(
    "bad",
    [
        {"lr": -1},
        {"data_size": 0},
        {"momentum": 1},
        {"temperature": float("nan")},
        {"prior_scale": 0},
        {"weight_decay": 0.1},
    ],
)
def test_a_bad_setting_is_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        SGLD([{"params": nn.Linear(1, 1).parameters(), **bad}], 0.1, 10)


def test_half_precision_is_refused():
    theta = torch.zeros(2, dtype=torch.bfloat16, requires_grad=True)
    theta.sum().backward()
    with pytest.raises(TypeError, match="autocast"):
        SGLD([theta], 0.1, 10).step()
