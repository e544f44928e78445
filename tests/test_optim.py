"""The optimizers against a conjugate posterior and torch's own SGD."""

import copy
import io
import pickle

import pytest
import torch
from torch import nn

import mlmc_torch as mt
from mlmc_torch.optim import (
    SGLD,
    SGNHT,
    Collector,
    CyclicalSchedule,
    PreconditionedSGLD,
    kernel_stein_discrepancy,
)

OPTIMIZERS = [SGLD, PreconditionedSGLD, SGNHT]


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


@pytest.mark.parametrize("kind", OPTIMIZERS)
@pytest.mark.parametrize("cyclical", [False, True])
def test_a_checkpoint_resumes_exactly_under_a_scheduler(kind, cyclical, device):
    def build(seed):
        module = nn.Linear(3, 2).to(device)
        optimizer = kind(module.parameters(), 0.1, 50, seed=seed)
        if cyclical:
            return module, optimizer, CyclicalSchedule(optimizer, 4, exploration=0.5)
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


@pytest.mark.parametrize("kind", OPTIMIZERS)
def test_the_global_seed_fixes_the_noise_and_sparse_gradients_work(kind, device):
    def run(sparse):
        torch.manual_seed(3)
        table = nn.Embedding(5, 2, sparse=sparse).to(device)
        table(torch.tensor([1, 1, 3], device=device)).sum().backward()
        kind(table.parameters(), 0.1, 10, prior_scale=1).step()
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


def test_a_pickle_that_names_the_released_module_loads():
    assert pickle.loads(b"cmlmc_torch.optim\nSGLD\n.") is SGLD


def conjugate_chains(build, steps, device, noise_sd=1.0, batch=None):
    """Return chains for the mean of 40 rows, standardised by the posterior. They start far off."""
    torch.manual_seed(0)
    rows, chains = 40, 4000
    y = 2 + noise_sd * torch.randn(rows, device=device)
    theta = torch.zeros(chains, device=device, requires_grad=True)
    optimizer, scheduler = build([theta], rows)
    for _ in range(steps):
        # The mean of a minibatch is close to normal, and quicker to draw so.
        error = y.std() / batch**0.5 * torch.randn(chains, device=device) if batch else 0
        theta.grad = (theta.detach() - y.mean() - error) / noise_sd**2
        optimizer.step()
        if scheduler:
            scheduler.step()
    precision = rows / noise_sd**2 + 1
    return (theta.detach() - y.sum() / noise_sd**2 / precision) * precision**0.5


def is_standard(z):
    return abs(z.mean()) < 4 / len(z) ** 0.5 and abs(z.std() - 1) < 4 / (2 * len(z)) ** 0.5


@pytest.mark.parametrize(("noise_sd", "momentum", "batch"), [(1, 0, None), (3, 0.5, 40)])
def test_preconditioned_chains_reach_a_conjugate_posterior(noise_sd, momentum, batch, device):
    def build(params, rows):
        lr = 0.005 * noise_sd * (1 - momentum)
        return PreconditionedSGLD(params, lr, rows, prior_scale=1, momentum=momentum), None

    assert is_standard(conjugate_chains(build, 3000, device, noise_sd, batch))


def test_a_preconditioner_keeps_a_weight_without_data_within_its_prior(device):
    theta = torch.zeros(4000, device=device, requires_grad=True)
    optimizer = PreconditionedSGLD([theta], 0.02, 10**6, prior_scale=0.5, seed=0)
    theta.grad = torch.zeros_like(theta)
    for _ in range(1500):
        optimizer.step()
        assert theta.abs().max() < 3.5
    assert is_standard(theta.detach() / 0.5)


def test_the_thermostat_absorbs_the_noise_of_small_batches(device):
    def chains(kind):
        def build(params, rows):
            return kind(params, 0.02, rows, prior_scale=1, momentum=0.9), None

        return conjugate_chains(build, 1500, device, batch=4)

    assert is_standard(chains(SGNHT))
    assert chains(SGLD).std() > 1.3


@pytest.mark.parametrize(("kind", "lr"), [(SGLD, 0.1), (PreconditionedSGLD, 0.02), (SGNHT, 0.02)])
def test_a_cycle_ends_in_the_conjugate_posterior(kind, lr, device):
    def build(params, rows):
        optimizer = kind(params, lr, rows, prior_scale=1)
        return optimizer, CyclicalSchedule(optimizer, 1000)

    assert is_standard(conjugate_chains(build, 1800, device, batch=40))


def test_a_cycle_explores_without_noise_and_then_samples():
    optimizer = SGLD(nn.Linear(1, 1).parameters(), 0.2, 10, temperature=0.5)
    schedule, (group,), seen = CyclicalSchedule(optimizer, 4, 0.5), optimizer.param_groups, []
    for _ in range(8):
        seen.append((round(group["lr"], 3), group["temperature"], schedule.sampling))
        optimizer.step()
        schedule.step()
    assert seen == 2 * [(0.2, 0, False), (0.171, 0, False), (0.1, 0.5, False), (0.029, 0.5, True)]
    with pytest.raises(TypeError, match="got Adam"):
        CyclicalSchedule(torch.optim.Adam(nn.Linear(1, 1).parameters()), 4)
    with pytest.raises(ValueError, match="exploration"):
        CyclicalSchedule(optimizer, 4, exploration=1)


def test_a_collector_averages_all_draws_and_stores_an_even_few(device):
    theta = torch.zeros(2, device=device)
    collector = Collector(theta, burn_in=10, thin=2, keep=8)
    with pytest.raises(ValueError, match="no draw yet"):
        collector.average()
    for step in range(1, 61):
        theta.fill_(step)
        collector.step()
        if step == 31:
            torch.save(collector.state_dict(), file := io.BytesIO())
            collector = Collector(theta, burn_in=10, thin=2, keep=8)
            collector.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    taken = torch.arange(12.0, 61, 2)
    mean, sd = collector.average()
    torch.testing.assert_close((mean[0].cpu(), sd[0].cpu()), (taken.mean(), taken.std()))
    assert torch.equal(collector.draws[:, 0], taken[::4])
    assert collector.average(lambda: theta**2).mean[0] == taken[::4].square().mean()
    assert theta[0] == 60


def test_a_collector_restores_a_module_and_keeps_its_buffers_with_each_draw():
    module = nn.Sequential(nn.Linear(3, 3).requires_grad_(False), nn.BatchNorm1d(3))
    collector, X, outputs = Collector(module), torch.randn(8, 3), []
    for shift in range(3):
        module.train()(X + shift)
        outputs.append(module.eval()(X).detach())
        collector.step()
    assert list(collector.draws) == ["1.weight", "1.bias"]
    torch.testing.assert_close(collector.average(lambda: module(X)).sd, torch.stack(outputs).std(0))
    with pytest.raises(ZeroDivisionError):
        collector.average(lambda: 1 / 0)
    torch.testing.assert_close(module(X), outputs[-1])
    with pytest.raises(ValueError, match="another model"):
        Collector(nn.Linear(2, 2)).load_state_dict(collector.state_dict())


def test_the_stein_discrepancy_is_that_of_its_definition(device, monkeypatch):
    monkeypatch.setattr("mlmc_torch.optim.stein._BLOCK", 4)
    x = torch.randn(10, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))

    def log_density(x):
        return -(x**4).sum() - x[0] * x[1]

    def weighted(x, y):
        return (log_density(x) + log_density(y)).exp() / (1 + (x - y).square().sum() / 4).sqrt()

    # The Stein kernel is the trace of ∂ₓ∂ᵧ (p(x) p(y) k(x, y)), over p(x) p(y).
    mixed = torch.func.jacrev(torch.func.grad(weighted), 1)
    terms = [mixed(a, b).trace() / (log_density(a) + log_density(b)).exp() for a in x for b in x]
    expected = pytest.approx(float(torch.stack(terms).mean().sqrt()))
    scores = torch.vmap(torch.func.grad(log_density))(x)
    assert kernel_stein_discrepancy(x.to(device), log_density, scale=2) == expected
    assert kernel_stein_discrepancy({"x": x.to(device)}, {"x": scores}, scale=2) == expected


def test_the_stein_discrepancy_falls_only_for_draws_from_a_constrained_posterior(device):
    torch.manual_seed(0)
    law = torch.distributions.Gamma(3.0, 2.0)
    start, draws = torch.ones((), device=device), law.sample((2000,))
    posterior = mt.Posterior.from_density(lambda x: 2 * x.log() - 2 * x, start, law.support)
    # The square has the mean (E[score²] + d) / n, where the score of log x has variance 3.
    typical = (4 / 2000) ** 0.5
    assert kernel_stein_discrepancy(draws, posterior) < 3 * typical
    assert kernel_stein_discrepancy(1.2 * draws, posterior) > 6 * typical
    sampled = mt.sample(posterior, 100, 20, seed=0)
    assert kernel_stein_discrepancy(sampled) < 5 * typical


@pytest.mark.parametrize(
    ("draws", "target", "words"),
    [
        (torch.zeros(5, 2), None, "target is required"),
        (torch.zeros(5, 2), torch.zeros(5), "shaped like the draws"),
        (torch.zeros(5, 2), lambda x: -x, "one log density"),
        (torch.zeros(5, 2), lambda x: x.sqrt().sum(), "5 of 5 draws"),
        (torch.zeros(0, 2), torch.zeros(0, 2), "not empty"),
    ],
)
def test_the_stein_discrepancy_names_bad_input(draws, target, words):
    with pytest.raises((TypeError, ValueError), match=words):
        kernel_stein_discrepancy(draws, target)
