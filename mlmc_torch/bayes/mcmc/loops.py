"""The time loops of Langevin chains: compiled where that can be had, and else the general ones.

Both draw the same random numbers, and so differ by rounding alone.
"""

import ctypes
import weakref
from ctypes import c_double, c_long, c_void_p

import torch
from torch import Generator, Tensor

from mlmc_torch.bayes.density.glm import CanonicalDensity
from mlmc_torch.bayes.mcmc.chains import Chain, KineticChain
from mlmc_torch.bayes.mcmc.couplings import AntitheticCoupling
from mlmc_torch.bayes.mcmc.gradients import ControlledGradient
from mlmc_torch.bayes.native.library import Table, address
from mlmc_torch.runtime.compilation import warn_eager
from mlmc_torch.runtime.deadline import check_deadline, time_limit
from mlmc_torch.runtime.native import normals
from mlmc_torch.runtime.streams import WIDE_BOUND, Streams, is_bulk
from mlmc_torch.stepping import coupled

# Rows × features between two looks at the clock.
_LEG_WORK = 2**26
# Whether each library was found to move chains as the general loop does.
_AGREES: dict[ctypes.CDLL, bool] = {}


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


class _Estimator(ctypes.Structure):
    _POINTERS = "tickets", "row_weights", "mean", "push", "pull", "hessian", "slope"
    _fields_ = (
        ("table", Table),
        *((name, c_void_p) for name in _POINTERS),
        *((name, c_long) for name in ("ticket_count", "batch")),
    )


class _Loop:
    """The loop of chains.cpp, on one gradient estimate."""

    def __init__(self, library: ctypes.CDLL, table: Table, gradient: ControlledGradient) -> None:
        self.library, self.table = library, table
        tickets, weights = gradient.sampler.tickets, gradient.sampler.row_weights
        assert tickets is not None
        mean = gradient.reference.mean
        scale = gradient.reference.pull(torch.ones_like(mean).diag())
        matrices = mean, scale.T, scale, gradient.hessian, gradient.slope
        self.arrays = [tickets, weights, *map(table.widened, matrices)]

    def __call__(
        self,
        chains: tuple[Chain, ...],
        states: tuple[Tensor, ...],
        steps: int,
        generator: Generator,
    ) -> list[Tensor]:
        assert chains[0].gradient is not None
        gradient, (_, n, d) = chains[0].gradient, states[0].shape
        batch, tickets = gradient.rows_read, len(self.arrays[0])
        estimator = _Estimator(self.table, *map(address, self.arrays), tickets, batch)
        moved = [state.clone(memory_format=torch.contiguous_format) for state in states]
        followers = moved[-1].shape[1] // n * (len(moved) - 1)
        rows = moved[0].new_empty(2, n * batch, dtype=torch.int32)
        gaussians = moved[0].new_empty(2, 4 * n * d + normals.SLACK)
        noises = (c_void_p * 4)(*(address(x[i]) for i in (0, 1) for x in (rows, gaussians)))
        schemes = (c_double * 20)(*(x for chain in chains for x in _numbers(chain)))
        calls = 4 if followers == 2 else sum(chain.gradient is not None for chain in chains)
        leg = max(_LEG_WORK // (calls * n * batch * d), 1)
        with normals.lent_twister(generator) as source:
            for done in range(0, steps, leg):
                check_deadline()
                self.library.advance(
                    ctypes.byref(estimator),
                    schemes,
                    source,
                    c_long(is_bulk(4 * n * d, gaussians)),
                    address(moved[0]),
                    address(moved[-1]),
                    *map(c_long, (n, followers, min(leg, steps - done))),
                    noises,
                )
        gradient.density.meter.rows += steps * calls * n * batch
        return moved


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
    density, tickets = gradient.density, gradient.sampler.tickets
    if not (isinstance(density, CanonicalDensity) and density.passes and tickets is not None):
        return None
    if len(tickets) < WIDE_BOUND or tickets.dtype != torch.int32 or not density.model.data.is_flat:
        return None
    library = density.passes.library
    loop = _Loop(library, Table(density.model.data.take(slice(None)), density.family), gradient)
    if library not in _AGREES:
        rows = density.meter.rows
        with time_limit(None):
            _AGREES[library] = _agrees(loop, chain, gradient.reference.mean)
        density.meter.rows = rows
        if not _AGREES[library]:
            warn_eager("the compiled chains differ from the eager ones")
    return loop if _AGREES[library] else None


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
