"""The time loops of Langevin chains: compiled where that can be had, and else the general ones.

Both draw the same random numbers, and so differ by rounding alone.
"""

import ctypes
import weakref
from ctypes import c_double, c_long, c_void_p
from typing import Any

import torch
from torch import Generator, Tensor

from mlmc_torch.bayes.native.library import Estimator, Table, address
from mlmc_torch.bayes.native.passes import Passes
from mlmc_torch.bayes.samplers.langevin.chains import Chain, KineticChain
from mlmc_torch.bayes.samplers.langevin.couplings import AntitheticCoupling
from mlmc_torch.bayes.samplers.langevin.gradients import ControlledGradient, RowSampler
from mlmc_torch.bayes.samplers.langevin.sharded_sampler import ShardedRowSampler
from mlmc_torch.runtime.compilation import warn_eager
from mlmc_torch.runtime.deadline import check_deadline, time_limit
from mlmc_torch.runtime.native import normals
from mlmc_torch.runtime.streams import WIDE_BOUND, Streams, is_bulk
from mlmc_torch.stepping import coupled

# Rows × features between two looks at the clock, and in one request to other ranks.
_LEG_WORK, _FETCHED_WORK = 2**26, 2**22
# Whether each library, for each kind of model, was found to move chains as the general loop does.
_AGREES: dict[tuple[ctypes.CDLL, type], bool] = {}


def advance(chain: Chain, state: Tensor, steps: int, generator: Generator) -> Tensor:
    """As `coupled.advance`."""
    if loop := _loop_of(chain, state):
        return loop((chain,), (state,), steps, generator)[0]
    return coupled.advance(chain, state, steps, generator)


def advance_twins(
    chains: tuple[Chain, Chain], states: tuple[Tensor, Tensor], steps: int, generator: Generator
) -> tuple[Tensor, Tensor]:
    """As `coupled.advance_twins`."""
    if loop := _loop_of(chains[0], states[0]):
        x, y = loop(chains, states, steps, generator)
        return x, y
    return coupled.advance_twins(chains, states, steps, generator)


def advance_coupled(
    fine: Chain, coarse: Chain, states: tuple[Tensor, Tensor], steps: int, generator: Generator
) -> tuple[Tensor, Tensor]:
    """As `coupled.advance_coupled`."""
    if type(fine.coupling) is AntitheticCoupling and (loop := _loop_of(fine, states[0])):
        x, y = loop((fine, coarse), states, steps, generator)
        return x, y
    return coupled.advance_coupled(fine, coarse, states, steps, generator)


def is_compiled(chain: Chain, state: Tensor) -> bool:
    """Whether these loops run ``chain`` without the interpreter."""
    return _loop_of(chain, state) is not None


class _Loop:
    """The loop of chains.cpp, on one gradient estimate."""

    def __init__(self, passes: Passes, gradient: ControlledGradient) -> None:
        self.passes, self.sampler, self.mean = passes, gradient.sampler, gradient.reference.mean
        self.tables = passes.tables(passes.data.take(slice(None)), self.mean)
        scale = gradient.reference.pull(torch.ones_like(self.mean).diag())
        matrices = self.mean, scale.T, scale, gradient.hessian, gradient.slope
        self.matrices = list(map(self.tables[0].widened, matrices))

    def __call__(
        self,
        chains: tuple[Chain, ...],
        states: tuple[Tensor, ...],
        steps: int,
        generator: Generator,
    ) -> list[Tensor]:
        assert chains[0].gradient is not None
        gradient, (_, n, d) = chains[0].gradient, states[0].shape
        batch, sampler, library = gradient.rows_read, self.sampler, self.passes.library
        moved = [state.clone(memory_format=torch.contiguous_format) for state in states]
        followers = moved[-1].shape[1] // n * (len(moved) - 1)
        rows = moved[0].new_empty(2, n * batch, dtype=torch.int32)
        gaussians = moved[0].new_empty(2, 4 * n * d + normals.SLACK)
        noises = (c_void_p * 4)(*(address(x[i]) for i in (0, 1) for x in (rows, gaussians)))
        schemes = (c_double * 20)(*(x for chain in chains for x in _numbers(chain)))
        bulk = c_long(is_bulk(4 * n * d, gaussians))
        calls = 4 if followers == 2 else sum(chain.gradient is not None for chain in chains)
        work = _FETCHED_WORK if isinstance(sampler, ShardedRowSampler) else _LEG_WORK
        leg = max(work // (calls * n * batch * d), 1)
        tables, weights = self.tables, sampler.row_weights
        for done in range(0, steps, leg):
            check_deadline()
            count = min(leg, steps - done)
            if isinstance(sampler, ShardedRowSampler):
                # One request fetches the rows of many steps.
                words = rows.new_empty(count * max(followers, 1), n * batch, dtype=torch.int64)
                with normals.lent_twister(generator.clone_state()) as source:
                    sizes = c_long(n), c_long(len(words))
                    estimator = self._estimator(tables, weights, batch)
                    library.foresee(
                        estimator, schemes, source, bulk, *sizes, noises, address(words)
                    )
                *arrays, weights = sampler.fetch(words.flatten())
                tables = self.passes.tables(tuple(arrays), self.mean)
            with normals.lent_twister(generator) as source:
                library.advance(
                    self._estimator(tables, weights, batch),
                    schemes,
                    source,
                    bulk,
                    address(moved[0]),
                    address(moved[-1]),
                    *map(c_long, (n, followers, count)),
                    noises,
                )
        gradient.density.meter.rows += steps * calls * n * batch
        return moved

    def _estimator(self, tables: tuple[Table, ...], weights: Tensor, batch: int) -> Any:
        tickets = self.sampler.tickets
        pointers = map(address, (tickets, weights, *self.matrices))
        count = 0 if tickets is None else len(tickets)
        return ctypes.byref(Estimator(tables[0], tables[-1], *pointers, count, batch))


_LOOPS: weakref.WeakKeyDictionary[ControlledGradient, _Loop | None] = weakref.WeakKeyDictionary()


def _numbers(chain: Chain) -> list[float]:
    """Return the fields of a ``Scheme``."""
    assert isinstance(chain, KineticChain)
    matrices = [x for matrix in chain.half_step for row in matrix for x in row]
    return [*matrices, chain.step_size, chain.kick_limit if chain.gradient else 0.0]


def _loop_of(chain: Chain, state: Tensor) -> _Loop | None:
    gradient = chain.gradient
    if type(chain) is not KineticChain or type(gradient) is not ControlledGradient:
        return None
    if gradient not in _LOOPS:
        _LOOPS[gradient] = _checked_loop(chain, gradient)
    return _LOOPS[gradient] if 2 * state.numel() >= normals.GROUP else None


def _checked_loop(chain: KineticChain, gradient: ControlledGradient) -> _Loop | None:
    density, sampler = gradient.density, gradient.sampler
    if not ((passes := density.passes) and passes.data.is_flat and _draws_words(sampler)):
        return None
    loop, kind = _Loop(passes, gradient), (passes.library, type(passes))
    if kind not in _AGREES:
        rows = density.meter.rows
        with time_limit(None):
            _AGREES[kind] = _agrees(loop, chain, gradient.reference.mean)
        density.meter.rows = rows
        if not _AGREES[kind]:
            warn_eager("the compiled chains differ from the eager ones")
    return loop if _AGREES[kind] else None


def _draws_words(sampler: RowSampler) -> bool:
    """Whether the sampler takes a 62-bit number for each row, as the compiled loop does."""
    if (tickets := sampler.tickets) is None:
        return isinstance(sampler, ShardedRowSampler)
    return len(tickets) >= WIDE_BOUND and tickets.dtype == torch.int32


def _agrees(loop: _Loop, chain: KineticChain, like: Tensor) -> bool:
    """Compare a few steps, with both ways in which torch may draw the normals."""
    ours, theirs = (Streams(0).generator("cpu") for _ in range(2))
    starts = (like.new_zeros(2, n, len(like)) for n in (5, 1 + 1024 // len(like)))
    return all(
        torch.allclose(
            loop((chain,), (x,), 2, ours)[0], coupled.advance(chain, x, 2, theirs), 0.01, 0.01, True
        )
        for x in starts
    )
