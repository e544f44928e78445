"""Chunks on a mock of a GPU's allocator."""

import pytest
import torch
from toys import Geometric

import mlmc_torch as mt
from mlmc_torch.runtime.parallel import memory

WORKSPACE, BYTES_PER_SAMPLE = 10**6, 100


class OnCard(Geometric):
    """A sample of level l takes (l + 1) × 100 bytes of a card, and a chunk 1 MB besides."""

    def __init__(self, monkeypatch, capacity, reported=None):
        super().__init__()
        self.capacity, self.peak, self.failures, self.drawn = capacity, 0, 0, 0
        monkeypatch.setattr(memory, "is_gauged", lambda device: True)
        for name, mock in {
            "mem_get_info": lambda device: ((reported or capacity) - 1000, 10**12),
            "memory_reserved": lambda device: 1500,
            "memory_allocated": lambda device: 500,
            "max_memory_allocated": lambda device: 500 + self.peak,
            "reset_peak_memory_stats": lambda device: setattr(self, "peak", 0),
        }.items():
            monkeypatch.setattr(torch.cuda, name, mock)

    def sample_level(self, level, n, generator):
        need = WORKSPACE + BYTES_PER_SAMPLE * (level + 1) * n
        if need > self.capacity:
            self.failures += 1
            raise torch.cuda.OutOfMemoryError("out of memory")
        self.peak, self.drawn = max(self.peak, need), self.drawn + n
        return super().sample_level(level, n, generator)

    def chunk_size(self, level):
        return 2**18


def run(problem, atol=0.003):
    result = mt.estimate(problem, atol=atol, seed=0)
    assert result.converged
    assert abs(result.value - 1) < 4 * result.error
    return result


@pytest.mark.parametrize("capacity", [10**8, 10**11])
def test_with_room_the_result_depends_on_the_seed_alone(capacity, monkeypatch):
    class Unlimited(Geometric):
        chunk_size = OnCard.chunk_size

    expected, result = run(Unlimited()), run(OnCard(monkeypatch, capacity))
    assert (result.value, result.cost, result.counts) == (expected.value, expected.cost, {})


def test_chunks_are_cut_before_they_run_out_of_memory(monkeypatch):
    result = run(card := OnCard(monkeypatch, 5 * 10**6))
    assert result.counts["halved_chunks"] > 0
    assert card.failures == 0
    assert card.drawn < 1.3 * result.levels["samples"].sum()
    assert run(OnCard(monkeypatch, 5 * 10**6 + 1000)).value == result.value


def test_memory_that_was_promised_and_is_not_there_is_survived(monkeypatch):
    result = run(card := OnCard(monkeypatch, 5 * 10**6, reported=10**10))
    assert result.counts["halved_chunks"] > 0
    assert 0 < card.failures < 20


def test_a_card_too_small_for_one_sample_is_an_error(monkeypatch):
    with pytest.raises(torch.cuda.OutOfMemoryError):
        run(OnCard(monkeypatch, WORKSPACE))


def test_a_fixed_cost_that_nearly_fills_the_card_does_not_shred_the_chunks(monkeypatch):
    result = run(card := OnCard(monkeypatch, int(1.2 * WORKSPACE)), atol=0.02)
    assert result.counts["halved_chunks"] > 0
    assert card.drawn < 1.3 * result.levels["samples"].sum()
