import pytest
import torch

from mlmc_torch.runtime.deadline import time_limit
from mlmc_torch.runtime.tape import Taped

CONSTANT = torch.arange(3.0)


def through_autograd(x):
    constant = CONSTANT.to(x)
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        return torch.autograd.grad(torch.vmap(lambda v: (v * constant).logsumexp(0))(x).sum(), x)


def in_place_through_a_view(x):
    buffer = torch.zeros(5, 3, device=x.device)
    buffer[:, 1].add_(x[:, 0])
    return buffer, x.max(1).indices


def vector_products(x):
    return torch.vmap(lambda v: v @ v + v @ x.T)(x), CONSTANT.to(x) @ x.T


def squeezing_what_was_read(x):
    column = CONSTANT.to(x)[:, None] + 1
    product = x @ column
    return product, column.squeeze_(1) * x


def branching(x):
    return (x.exp() if x[0, 0] > 0 else x.sin(),)


def masking(x):
    return (x[x > 0].mean(),)


def round_the_dispatcher(x):
    return (x + torch.from_numpy(x.cpu().numpy() ** 2).to(x),)


@pytest.mark.parametrize(
    ("function", "replayed"),
    [
        (through_autograd, True),
        (in_place_through_a_view, True),
        (vector_products, True),
        (squeezing_what_was_read, False),
        (branching, False),
        (masking, False),
        (round_the_dispatcher, False),
    ],
)
def test_a_tape_gives_what_the_function_gives(function, replayed, device):
    calls = []
    taped = Taped(lambda x: calls.append(1) or function(x))
    for x in torch.randn(20, 5, 3, generator=torch.Generator().manual_seed(0)).to(device):
        torch.testing.assert_close(taped(x), function(x), rtol=0, atol=0)
    assert (len(calls) < 20) == replayed


def test_nothing_is_recorded_once_time_is_up(device):
    calls, x = [], torch.ones(5, 3, device=device)
    taped = Taped(lambda x: calls.append(1) or through_autograd(x))
    with time_limit(-1):
        for _ in range(6):
            before = len(calls)
            torch.testing.assert_close(taped(x), through_autograd(x))
            assert len(calls) > before


def test_random_numbers_are_not_frozen(device):
    taped = Taped(lambda x: (x + torch.rand((), device=device),))
    assert len({float(taped(torch.zeros((), device=device))[0]) for _ in range(10)}) == 10


def test_an_input_that_leaves_torch_is_not_frozen_by_repeating_at_first(device):
    taped = Taped(round_the_dispatcher)
    for x in [torch.ones(3, device=device)] * 6 + [torch.zeros(3, device=device)]:
        torch.testing.assert_close(taped(x), round_the_dispatcher(x))
