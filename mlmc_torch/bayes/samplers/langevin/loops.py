"""The time loops of Langevin chains: that of chains.cpp where it can be had, else the general ones.

The compiled one moves kinetic chains on a controlled minibatch gradient. It draws the same random
numbers as the others, and so differs by rounding alone.
"""

import ctypes
import weakref
from collections.abc import Sequence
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

Pair = tuple[Tensor, Tensor]

# Rows × features between two looks at the clock, and in one request to other ranks.
_LEG_WORK, _FETCHED_WORK = 2**26, 2**22


def advance(chain: Chain, state: Tensor, steps: int, generator: Generator) -> Tensor:
    """As `coupled.advance`."""
    if loop := compiled_loop(chain, state):
        return loop((chain,), (state,), steps, generator)[0]
    return coupled.advance(chain, state, steps, generator)


def advance_twins(
    chains: tuple[Chain, Chain], states: Pair, steps: int, generator: Generator
) -> Pair:
    """As `coupled.advance_twins`."""
    if loop := compiled_loop(chains[0], states[0]):
        return loop(chains, states, steps, generator)
    return coupled.advance_twins(chains, states, steps, generator)


def advance_coupled(
    fine: Chain, coarse: Chain, states: Pair, steps: int, generator: Generator
) -> Pair:
    """As `coupled.advance_coupled`."""
    if type(fine.coupling) is AntitheticCoupling and (loop := compiled_loop(fine, states[0])):
        return loop((fine, coarse), states, steps, generator)
    return coupled.advance_coupled(fine, coarse, states, steps, generator)


class _Noise:
    """Room for the minibatches and the Gaussian noise of two steps of ``state``'s chains."""

    def __init__(self, state: Tensor, batch: int) -> None:
        _, n, d = state.shape
        self.rows = state.new_empty(2, n * batch, dtype=torch.int32)
        self.gaussians = state.new_empty(2, 4 * n * d + normals.SLACK)
        self.is_bulk = c_long(is_bulk(4 * n * d, state))
        parts = self.rows[0], self.gaussians[0], self.rows[1], self.gaussians[1]
        self.addresses = (c_void_p * 4)(*map(address, parts))


class CompiledLoop:
    """The loop on one gradient estimate, whose rows and matrices it holds in the C++ layout."""

    def __init__(self, passes: Passes, gradient: ControlledGradient) -> None:
        self.passes, self.sampler, self.mean = passes, gradient.sampler, gradient.reference.mean
        self.tables = passes.tables(passes.data.take(slice(None)), self.mean)
        scale = gradient.reference.pull(torch.ones_like(self.mean).diag())
        matrices = self.mean, scale.T, scale, gradient.hessian, gradient.slope
        self.matrices = list(map(self.tables[0].widened, matrices))

    def __call__(
        self, chains: Sequence[Chain], states: Sequence[Tensor], steps: int, generator: Generator
    ) -> Pair:
        """Return the first and the last of one or two ``states``, ``steps`` on.

        A second state has a follower for each chain of the first, on the same noise, or else two:
        antithetic coarse chains, for each of whose steps the first takes two.
        """
        gradient, (_, n, d) = chains[0].gradient, states[0].shape
        assert gradient is not None
        moved = [state.clone(memory_format=torch.contiguous_format) for state in states]
        followers = sum(state.shape[1] for state in states[1:]) // n
        gradients = 4 if followers == 2 else sum(chain.gradient is not None for chain in chains)
        rows_per_step = gradients * n * gradient.rows_read
        schemes = (c_double * 20)(*(x for chain in chains for x in _scheme(chain)))
        noise, is_sharded = _Noise(moved[0], gradient.rows_read), self.sampler.tickets is None
        estimator = self._estimator(self.tables, self.sampler.row_weights, gradient.rows_read)
        leg = max((_FETCHED_WORK if is_sharded else _LEG_WORK) // (rows_per_step * d), 1)
        for done in range(0, steps, leg):
            check_deadline()
            count = min(leg, steps - done)
            if is_sharded:
                batches = count * max(followers, 1)
                estimator = self._fetched(estimator, schemes, noise, batches, generator)
            with normals.lent_twister(generator) as source:
                self.passes.library.advance(
                    ctypes.byref(estimator),
                    schemes,
                    source,
                    noise.is_bulk,
                    address(moved[0]),
                    address(moved[-1]),
                    *map(c_long, (n, followers, count)),
                    noise.addresses,
                )
        gradient.density.meter.rows += steps * rows_per_step
        return moved[0], moved[-1]

    def _fetched(
        self, estimator: Estimator, schemes: Any, noise: _Noise, steps: int, generator: Generator
    ) -> Estimator:
        """Return an estimator on the rows that so many steps will draw, fetched in one request."""
        assert isinstance(self.sampler, ShardedRowSampler)
        words = noise.rows.new_empty(steps * noise.rows.shape[1], dtype=torch.int64)
        with normals.lent_twister(generator.clone_state()) as source:
            self.passes.library.foresee(
                ctypes.byref(estimator),
                schemes,
                source,
                noise.is_bulk,
                *map(c_long, (noise.rows.shape[1] // estimator.batch, steps)),
                noise.addresses,
                address(words),
            )
        *arrays, weights = self.sampler.fetch(words)
        tables = self.passes.tables(tuple(arrays), self.mean)
        return self._estimator(tables, weights, estimator.batch)

    def _estimator(self, tables: tuple[Table, ...], weights: Tensor, batch: int) -> Estimator:
        tickets = self.sampler.tickets
        pointers = map(address, (tickets, weights, *self.matrices))
        count = 0 if tickets is None else len(tickets)
        estimator = Estimator(tables[0], tables[-1], *pointers, count, batch)
        # It holds mere addresses of these.
        estimator.owners = tables, weights
        return estimator


_LOOPS: weakref.WeakKeyDictionary[ControlledGradient, CompiledLoop | None] = (
    weakref.WeakKeyDictionary()
)
# Whether each library, for each kind of model, was found to move chains as the general loop does.
_AGREES: dict[tuple[ctypes.CDLL, type], bool] = {}


def compiled_loop(chain: Chain, state: Tensor) -> CompiledLoop | None:
    """Return the loop that can move these chains, if there is one."""
    gradient = chain.gradient
    if type(chain) is not KineticChain or type(gradient) is not ControlledGradient:
        return None
    if gradient not in _LOOPS:
        _LOOPS[gradient] = _checked_loop(chain, gradient)
    return _LOOPS[gradient] if 2 * state.numel() >= normals.GROUP else None


def _scheme(chain: Chain) -> list[float]:
    """Return the fields of a ``Scheme``."""
    assert isinstance(chain, KineticChain)
    matrices = [x for matrix in chain.half_step for row in matrix for x in row]
    return [*matrices, chain.step_size, chain.kick_limit if chain.gradient else 0.0]


def _checked_loop(chain: KineticChain, gradient: ControlledGradient) -> CompiledLoop | None:
    density, sampler = gradient.density, gradient.sampler
    if not ((passes := density.passes) and passes.data.is_flat and _draws_words(sampler)):
        return None
    loop, kind = CompiledLoop(passes, gradient), (passes.library, type(passes))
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


def _agrees(loop: CompiledLoop, chain: KineticChain, like: Tensor) -> bool:
    """Compare a few steps, with both ways in which torch may draw the normals."""
    ours, theirs = (Streams(0).generator("cpu") for _ in range(2))
    starts = (like.new_zeros(2, n, len(like)) for n in (5, 1 + 1024 // len(like)))
    return all(
        torch.allclose(
            loop((chain,), (x,), 2, ours)[0], coupled.advance(chain, x, 2, theirs), 0.01, 0.01, True
        )
        for x in starts
    )
