"""Scrambled Sobol points, and the generator that carries them into a level sampler.

The samples of a level take turns among `SCRAMBLES` independent copies of the Sobol sequence: sample
i is point ``i // SCRAMBLES`` of copy ``i % SCRAMBLES``. Each copy has a random linear scramble and
digital shift (Matoušek, 1998), so any one sample is uniform, and the copies' means are independent.
"""

import functools
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor
from torch.quasirandom import SobolEngine

from mlmc_torch.runtime.arguments import integer
from mlmc_torch.runtime.streams import Streams, normal

SCRAMBLES = 32
MAX_DIMENSIONS = SobolEngine.MAXDIM
_WORD = 32
# Direction numbers are scrambled this many at a time, since few runs need them all.
_BIT_STRIDE = 6


@dataclass(frozen=True)
class Scrambles:
    """The randomised sequences of one level."""

    streams: Streams
    _tables: dict[tuple[range, torch.device], Tensor] = field(default_factory=dict)

    def words(self, samples: range, dimensions: range, device: torch.device) -> Tensor:
        """Return coordinates as 32-bit fractions, ``(samples, dimensions)`` in int32."""
        first, stop = samples.start // SCRAMBLES, -(-samples.stop // SCRAMBLES)
        shift, *directions = self._table(dimensions, (stop - 1).bit_length(), device)
        # A point is the XOR of the directions that its index's bits select, so one table of low
        # bits serves every aligned block of points.
        low = (stop - first).bit_length() - 1
        table = shift.expand(2**low, -1, -1).clone()
        for bit in range(low):
            torch.bitwise_xor(table[: 2**bit], directions[bit], out=table[2**bit : 2 ** (bit + 1)])
        blocks = []
        for origin in range(first >> low << low, stop, 2**low):
            high = [direction for bit, direction in enumerate(directions) if origin >> bit & 1]
            block = table[max(first - origin, 0) : stop - origin]
            blocks.append(block ^ functools.reduce(torch.bitwise_xor, high) if high else block)
        words = (torch.cat(blocks) if len(blocks) > 1 else blocks[0]).flatten(0, 1)
        return words[samples.start % SCRAMBLES :][: len(samples)]

    def _table(self, dimensions: range, bits: int, device: torch.device) -> Tensor:
        """Return the shift and the first directions, ``(1 + bits, SCRAMBLES, dimensions)``."""
        if bits > SobolEngine.MAXBIT:
            raise ValueError(f"a Sobol sequence ends after 2^{SobolEngine.MAXBIT} points")
        table = self._tables.get((dimensions, device))
        if table is None or len(table) <= bits:
            scrambled = self._scrambled(dimensions, min(bits + _BIT_STRIDE, SobolEngine.MAXBIT))
            table = self._tables[dimensions, device] = torch.from_numpy(scrambled).to(device)
        return table[: 1 + bits]

    def _scrambled(self, dimensions: range, bits: int) -> np.ndarray:
        address = (*self.streams.address, dimensions.start)
        source = np.random.PCG64(np.random.SeedSequence(self.streams.seed, spawn_key=address))
        table = source.random_raw((1 + bits, SCRAMBLES, len(dimensions))).astype(np.uint32)
        directions = _directions(dimensions.stop)[:bits, None, dimensions.start :]
        scrambled = np.zeros_like(table)
        scrambled[0] = table[0]
        for digit, random in enumerate(table[1:]):
            # A column of a random lower triangular matrix with a unit diagonal.
            column = (random | np.uint32(1 << (_WORD - 1))) >> np.uint32(digit)
            present = directions[digit:] >> np.uint32(_WORD - 1 - digit) & np.uint32(1)
            scrambled[1 + digit :] ^= present * column
        return scrambled.view(np.int32)


@functools.lru_cache(maxsize=16)
def _directions(dimensions: int) -> np.ndarray:
    """Return Joe and Kuo's direction numbers as 32-bit fractions, ``(30, dimensions)``."""
    numbers = SobolEngine(dimensions).sobolstate.numpy().T
    return (numbers << (_WORD - SobolEngine.MAXBIT)).astype(np.uint32)


@dataclass
class Points:
    """The points of one chunk, whose coordinates are handed out in order.

    Attributes:
        scrambles: The level's sequences.
        samples: The chunk's place among the level's samples.
        steps: The time steps of the level's paths, or 0 if it has none.
        used: How many coordinates have been taken.
        path: Whatever the time loop keeps from one step to the next.
    """

    scrambles: Scrambles
    samples: range
    steps: int = 0
    used: int = 0
    path: Any = None

    def centred(self, n: int, dimensions: int, like: Tensor) -> Tensor:
        """Take the next coordinates, as ``(n, dimensions)`` uniforms strictly within ±1."""
        if n != len(self.samples):
            raise ValueError(
                f"Sobol points must be drawn for all {len(self.samples)} samples of a call at "
                f"once, got n={n}; draw any other random numbers from the generator itself"
            )
        if (stop := self.used + dimensions) > MAX_DIMENSIONS:
            raise ValueError(
                f"a sample needs {stop:,} dimensions, and the Sobol tables hold "
                f"{MAX_DIMENSIONS:,}; take Sobol points for the most influential inputs alone, "
                "or use method='multilevel'"
            )
        words = self.scrambles.words(self.samples, range(self.used, stop), like.device)
        self.used = stop
        dtype = torch.promote_types(like.dtype, torch.float32)
        edge = 1 - torch.finfo(dtype).eps / 2
        return words.to(dtype).add_(0.5).mul_(2.0 ** (1 - _WORD)).clamp_(-edge, edge)

    def normal(self, n: int, dimensions: int, like: Tensor) -> Tensor:
        """Take the next coordinates as standard normals, with the dtype and device of ``like``."""
        return self.centred(n, dimensions, like).erfinv_().mul_(math.sqrt(2)).to(like.dtype)

    def carried_by(self, plain: Generator) -> Generator:
        """Return a generator with the random numbers of ``plain``, and these points."""
        generator = QuasiGenerator(plain.device)
        generator.set_state(plain.get_state())
        generator.points = self
        return generator


class QuasiGenerator(Generator):
    """An ordinary generator that also carries the chunk's `Points`."""

    points: Points


def points_of(generator: Generator) -> Points | None:
    """Return the points that ``generator`` carries, if any."""
    return generator.points if isinstance(generator, QuasiGenerator) else None


def quasi_normal(
    n: int,
    dimensions: int,
    generator: Generator,
    *,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
) -> Tensor:
    """Draw ``(n, dimensions)`` standard normals: Sobol points under ``method="qmc"``.

    Call it in `Problem.sample_level` or in an ``x0`` function, with the ``n`` and the generator
    given there. Under other methods the numbers are pseudo-random. Each call takes the next
    coordinates of the same points, and the first are the most even, so put the most influential
    inputs first. The device is by default the generator's.
    """
    like = _template(n, dimensions, generator, dtype, device)
    if points := points_of(generator):
        return points.normal(n, dimensions, like)
    return normal((n, dimensions), like, generator)


def quasi_uniform(
    n: int,
    dimensions: int,
    generator: Generator,
    *,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
) -> Tensor:
    """Like `quasi_normal`, for uniforms strictly between 0 and 1."""
    like = _template(n, dimensions, generator, dtype, device)
    if points := points_of(generator):
        uniform = points.centred(n, dimensions, like).add_(1).div_(2).to(like.dtype)
    else:
        uniform = torch.rand(
            n, dimensions, dtype=like.dtype, device=like.device, generator=generator
        )
    gap = torch.finfo(like.dtype).eps / 2
    return uniform.clamp_(gap / 2, 1 - gap)


def _template(
    n: int,
    dimensions: int,
    generator: Generator,
    dtype: torch.dtype | None,
    device: torch.device | str | None,
) -> Tensor:
    integer("n", n)
    integer("dimensions", dimensions)
    if not isinstance(generator, Generator):
        raise TypeError(f"generator must be a torch.Generator, got {type(generator).__name__}")
    like = torch.empty(0, dtype=dtype, device=generator.device if device is None else device)
    if not like.is_floating_point():
        raise TypeError(f"dtype must be a floating type, got {dtype}")
    return like
