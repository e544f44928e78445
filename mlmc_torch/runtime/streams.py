"""Random streams that depend only on a seed and an address, such as (level, chunk)."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.random.bit_generator import ISeedSequence
from numpy.typing import NDArray
from torch import Generator, Tensor

from mlmc_torch.runtime.arguments import integer
from mlmc_torch.runtime.modes import require_float64

# A CPU generator's state, read as 64-bit words, is a 3-word header and then the Mersenne Twister.
TWISTER = slice(3, 3 + 624)
_BULK = 2**12
# From this bound on, `integers` reduces 62 random bits.
WIDE_BOUND = 2**12


def resolve_seed(seed: int | None) -> int:
    """Check a seed, or draw one from torch's global generator when there is none."""
    if seed is None:
        return int(torch.randint(2**62, (), device="cpu"))
    return integer("seed", seed, minimum=0)


@dataclass(frozen=True)
class Streams:
    """A tree of independent random streams under one seed."""

    seed: int
    address: tuple[int, ...] = ()

    def branch(self, *address: int) -> "Streams":
        """Return the subtree at ``address``."""
        return Streams(self.seed, self.address + address)

    def generator(self, device: torch.device | str, *address: int) -> Generator:
        """Return a fresh generator on ``device`` for the stream at ``address``."""
        entropy = np.random.SeedSequence(self.seed, spawn_key=self.address + address)
        if torch.device(device).type not in ("cpu", "meta"):
            require_float64(device)
            return Generator(device).manual_seed(int(entropy.generate_state(1, np.uint64)[0]))
        # manual_seed keeps 32 bits on the CPU, so that many streams would collide.
        _require_known_layout()
        generator = Generator().manual_seed(0)
        state = generator.get_state()
        state.numpy().view(np.uint64)[TWISTER] = entropy.generate_state(624)
        return generator.set_state(state)


@functools.cache
def _require_known_layout() -> None:
    """torch does not document the state. Seeds written elsewhere in it could give equal streams."""
    state = torch.Generator().manual_seed(1).get_state().numpy()
    words = state[8 * TWISTER.start : 8 * TWISTER.stop]
    twister: Any = np.random.RandomState(1).get_state()
    if words.tobytes() != twister[1].astype(np.uint64).tobytes():
        raise RuntimeError(
            f"torch {torch.__version__} stores its generator's state in a format that mlmc_torch "
            "does not recognise, so random numbers could repeat; use torch 2.13, or a newer "
            "mlmc_torch"
        )


def normal(shape: tuple[int, ...], like: Tensor, generator: Generator) -> Tensor:
    """Draw standard normals with the dtype and device of ``like``."""
    size = math.prod(shape)
    if not is_bulk(size, like):
        return torch.randn(shape, dtype=like.dtype, device=like.device, generator=generator)
    # torch's float64 normals are not vectorised on the CPU, and take four times as long as the
    # quantiles of 32-bit words from NumPy's SFC64. Those have a variance within 1e-9 of 1.
    key: Any = _Key(bulk_keys(generator, 1)[0])
    words = np.random.SFC64(key).random_raw((size + 1) // 2).view(np.int32)[:size]
    uniform = torch.from_numpy(words).double().add_(0.5).mul_(2.0**-31)
    return uniform.erfinv_().mul_(math.sqrt(2)).view(shape)


def is_bulk(size: int, like: Tensor) -> bool:
    """Whether `normal` makes this many values from one of the `bulk_keys`."""
    return like.dtype == torch.float64 and like.is_cpu and size >= _BULK


def bulk_keys(generator: Generator, draws: int) -> NDArray[np.uint64]:
    """Return the three words that seed SFC64 in each of the next bulk calls of `normal`."""
    keys = torch.randint(2**62, (draws, 3), device="cpu", generator=generator)
    return keys.numpy().view(np.uint64)


@dataclass(frozen=True)
class _Key(ISeedSequence):
    """Words that are random already. Hashing them would take as long as thousands of normals."""

    words: NDArray[np.uint64]

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> NDArray[Any]:
        return self.words.view(dtype)[:n_words]


def seed_from(generator: Generator) -> int:
    """Draw a seed for streams in another process."""
    return int(torch.randint(2**62, (), device=generator.device, generator=generator))


def integers(
    bound: int, shape: tuple[int, ...], device: torch.device, generator: Generator
) -> Tensor:
    """Draw uniformly from ``range(bound)``."""
    # randint reduces 32 random bits modulo a small bound, which favours the low values by up to
    # bound / 2**32: several percent for a hundred million rows.
    if bound < WIDE_BOUND:
        return torch.randint(bound, shape, device=device, generator=generator)
    return torch.randint(2**62, shape, device=device, generator=generator).remainder_(bound)
