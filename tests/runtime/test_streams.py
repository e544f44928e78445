import numpy as np
import pytest
import torch
from scipy import stats

from mlmc_torch.runtime import streams
from mlmc_torch.runtime.streams import Streams, integers


def test_cpu_stream_is_a_fully_seeded_mersenne_twister():
    twister = np.random.MT19937()
    key = np.random.SeedSequence(7, spawn_key=(2, 3)).generate_state(624)
    twister.state = {"bit_generator": "MT19937", "state": {"key": key, "pos": 624}}
    drawn = torch.randint(2**16, (2000,), generator=Streams(7).branch(2).generator("cpu", 3))
    assert drawn.tolist() == (twister.random_raw(2000) % 2**16).tolist()


def test_addresses_give_different_streams(device):
    addresses = [
        (seed, level, chunk) for seed in (5, 5 + 2**32) for level in (0, 1) for chunk in (0, 1)
    ]
    draws = {
        tuple(
            torch.rand(4, device=device, generator=Streams(seed).generator(device, *rest)).tolist()
        )
        for seed, *rest in addresses
    }
    assert len(draws) == len(addresses)


def test_integers_are_uniform_under_a_large_bound(device):
    bound, n = 250_000_000, 2_000_000
    favoured = 2**32 % bound
    drawn = integers(bound, (n,), device, Streams(0).generator(device))
    assert stats.binomtest(int((drawn < favoured).sum()), n, favoured / bound).pvalue > 1e-4


def test_another_layout_of_the_state_is_refused(monkeypatch):
    monkeypatch.setattr(streams, "TWISTER", slice(2, 2 + 624))
    streams._require_known_layout.cache_clear()
    with pytest.raises(RuntimeError, match="random numbers could repeat"):
        Streams(0).generator("cpu")
