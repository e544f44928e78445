"""Hand a generator to compiled code, which then draws what `streams.normal` would have drawn."""

import ctypes
import functools
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.resources import files
from typing import Any

import numpy as np
import torch
from numpy.polynomial import Chebyshev, chebyshev
from torch import Generator, Tensor

from mlmc_torch.runtime.streams import TWISTER, Streams, bulk_keys, is_bulk, normal

# How far compiled code may write past the normals that it was asked for.
SLACK = 256
_WORDS = 624
# torch draws fewer than this many normals one by one, and keeps a spare between calls.
GROUP = 16
# The quantile's polynomials meet at this w, and 32 bits reach a root of w of 4.64.
_SPLIT, _FURTHEST = 5.0, 4.7


class _Twister(ctypes.Structure):
    _fields_ = (("word", ctypes.c_uint32 * (_WORDS + 16)), ("next", ctypes.c_long))


class _Source(ctypes.Structure):
    _fields_ = tuple((name, ctypes.c_void_p) for name in ("given", "seeds", "twister"))


@functools.cache
def source_code(dtype: torch.dtype) -> str:
    """Return normals.cpp, after the coefficients of its polynomials."""

    def quantile_ratio(w: Any) -> Any:
        u = np.sqrt(-np.expm1(-w))
        return -torch.special.ndtri(torch.from_numpy(np.exp(-w) / (1 + u) / 2)).numpy() / u

    def fit(function: Callable[[Any], Any], degree: int, low: float, high: float) -> list[float]:
        series = Chebyshev.interpolate(function, degree, [low, high])
        return chebyshev.cheb2poly(series.coef).tolist()

    root, turn = math.sqrt(_SPLIT), 2 * math.pi
    terms = range(11 if dtype == torch.float64 else 6)
    coefficients = {
        "LOG": [2 / (2 * k + 1) for k in terms[:-1]],
        "SINE": [(-1) ** k * turn ** (2 * k + 1) / math.factorial(2 * k + 1) for k in terms],
        "CENTRE": fit(quantile_ratio, 17, 0, _SPLIT),
        "TAIL": fit(lambda s: quantile_ratio(s * s), 21, root, _FURTHEST),
    }
    numbers = {
        "SPLIT": _SPLIT,
        "TAIL_MIDDLE": (_FURTHEST + root) / 2,
        "TAIL_RADIUS": (_FURTHEST - root) / 2,
    }
    lines = [
        *(
            f"constexpr real {k}[] = {{{', '.join(map(repr, v))}}};"
            for k, v in coefficients.items()
        ),
        *(f"constexpr real {name} = {value!r};" for name, value in numbers.items()),
    ]
    return "\n".join([*lines, files(__package__).joinpath("normals.cpp").read_text("utf-8")])


@contextmanager
def supply(
    library: ctypes.CDLL, generator: Generator, like: Tensor, count: int, draws: int, stride: int
) -> Iterator[Any]:
    """Yield a ``Source*`` for ``draws`` of ``count`` normals, and move ``generator`` past them."""
    if count >= GROUP and draws_alike(library, like.dtype):
        with _lend(generator, like, count, draws) as source:
            yield source
    else:
        given = like.new_zeros(draws, stride)
        given[:, :count] = torch.stack([normal((count,), like, generator) for _ in range(draws)])
        yield ctypes.byref(_Source(given=given.data_ptr()))


def draw(library: ctypes.CDLL, generator: Generator, like: Tensor, count: int) -> Tensor:
    """Return ``count`` normals, at least 16, that ``library`` made."""
    out = like.new_empty(count + SLACK)
    with _lend(generator, like, count, 1) as source:
        library.draw(source, ctypes.c_void_p(out.data_ptr()), ctypes.c_long(count))
    return out[:count]


@functools.cache
def draws_alike(library: ctypes.CDLL, dtype: torch.dtype) -> bool:
    """Whether this torch makes normals as ``library`` does. If not, torch draws them for it."""
    like = torch.zeros((), dtype=dtype, device="cpu")
    ours, theirs = (Streams(0).generator("cpu") for _ in range(2))
    slack = 256 * torch.finfo(dtype).eps
    return all(
        torch.allclose(draw(library, ours, like, n), normal((n,), like, theirs), slack, slack)
        for n in (16, 701, 2**14 + 1, 48)
    )


@contextmanager
def _lend(generator: Generator, like: Tensor, count: int, draws: int) -> Iterator[Any]:
    if is_bulk(count, like):
        seeds = bulk_keys(generator, draws)
        yield ctypes.byref(_Source(seeds=seeds.ctypes.data))
    else:
        with lent_twister(generator) as source:
            yield source


@contextmanager
def lent_twister(generator: Generator) -> Iterator[Any]:
    """Yield a ``Source*`` with the generator's own twister, and take back what is left of it."""
    state = generator.get_state()
    # The header holds one more than the words that are left, and then the next word's place.
    words, left = state.numpy().view(np.uint64), state.numpy()[8:12].view(np.int32)
    twister = _Twister(next=_WORDS + 1 - int(left[0]))
    np.asarray(twister.word)[:_WORDS] = words[TWISTER]
    yield ctypes.byref(_Source(twister=ctypes.addressof(twister)))
    words[TWISTER] = np.asarray(twister.word)[:_WORDS]
    left[0], words[2] = _WORDS + 1 - twister.next, twister.next
    generator.set_state(state)
