"""Compiled code draws the published generators' streams, and torch's normals from them."""

import shutil

import numpy as np
import pytest
import torch
from scipy import special, stats

from mlmc_torch.runtime.native import normals, toolchain
from mlmc_torch.runtime.streams import Streams, bulk_keys, normal

pytestmark = pytest.mark.skipif(not shutil.which("g++"), reason="needs a C++ compiler")
DTYPES = [torch.float32, torch.float64]


def draw(dtype, generator, count):
    library = toolchain.build(normals.source_code(dtype), dtype)
    return normals.draw(library, generator, torch.zeros((), dtype=dtype), count)


def test_the_twister_gives_the_word_that_the_cpp_standard_requires():
    # The 10,000th word of MT19937 from seed 5489 is 4123659995. Here it is the last angle.
    values = draw(torch.float32, torch.Generator().manual_seed(5489), 10_000).double()
    turns = torch.atan2(values[-1], values[-9]) / (2 * torch.pi) % 1
    assert abs(turns * 2**24 - 4123659995 % 2**24) < 2


def test_bulk_normals_are_the_quantiles_of_numpys_sfc64_words():
    count = 2**20
    bits, (key,) = np.random.SFC64(), bulk_keys(Streams(3).generator("cpu"), 1)
    bits.state = bits.state | {"state": {"state": np.append(key, np.uint64(1))}}
    bits.random_raw(12)
    words = bits.random_raw(count // 2).view(np.int32)
    expected = special.ndtri((words + 0.5) * 2.0**-32 + 0.5)
    assert np.abs(expected).max() > 4.5
    values = draw(torch.float64, Streams(3).generator("cpu"), count)
    np.testing.assert_allclose(values, expected, rtol=1e-13, atol=1e-15)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("vector_bytes", [None, 16, 32, 64])
@pytest.mark.parametrize("compiler", [c for c in ("g++", "clang++") if shutil.which(c)])
def test_compiled_and_eager_draws_may_take_turns(dtype, vector_bytes, compiler, monkeypatch):
    monkeypatch.setenv("CXX", compiler)
    if vector_bytes == 32 and torch.backends.cpu.get_cpu_capability() == "AVX512":
        monkeypatch.setattr(torch.backends.cpu, "get_cpu_capability", lambda: "AVX2")
    elif vector_bytes:
        # Without a processor's flags, the compiler builds vectors of any width from narrower ones.
        monkeypatch.setattr(toolchain, "_processor", lambda: (vector_bytes, "", ""))
    ours, theirs = (Streams(1).generator("cpu") for _ in range(2))
    like, slack = torch.zeros((), dtype=dtype), 64 * torch.finfo(dtype).eps
    for count in (624, 16, 17, 255, 257, 4095, 4097, 50_001):
        expected = normal((count,), like, theirs)
        torch.testing.assert_close(draw(dtype, ours, count), expected, rtol=slack, atol=slack)
        assert torch.equal(normal((3,), like, ours), normal((3,), like, theirs))


@pytest.mark.parametrize("dtype", DTYPES)
def test_compiled_normals_are_normal(dtype):
    values = draw(dtype, Streams(0).generator("cpu"), 500_000).double()
    assert stats.kstest(values, "norm").pvalue > 1e-4
    assert abs(values.var() - 1) < 4 * (2 / len(values)) ** 0.5
