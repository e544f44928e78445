"""Run traced programs in the C++ time loop, many steps to a call, with the interpreter let go."""

import ctypes
import functools
from collections.abc import Sequence
from importlib.resources import files
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from mlmc_torch.runtime.deadline import check_deadline
from mlmc_torch.runtime.native import normals, toolchain
from mlmc_torch.runtime.native.tracing import UntraceableError
from mlmc_torch.runtime.streams import Streams
from mlmc_torch.sde.compiled.program import Program, pack, unpack
from mlmc_torch.sde.derivatives import scatter_like
from mlmc_torch.sde.integrators.base import Scheme
from mlmc_torch.stepping.coupled import advance

# A call runs about this many statements for a single path, which takes some milliseconds. Between
# calls, the time limit and Ctrl-C are heard.
_CALL_WORK = 2**28
_NORMAL_WORK, _MOST_STEPS = 30, 2**10
# A step may differ from torch's by this many roundings for each squared evaluation, and by this
# share of the way that it moves.
_ROUNDINGS, _SHARE = 16, 1e-4
# The trial's states are spread by a pattern of this prime length, which is quicker than draws.
_PATTERN = 1021


class Member(NamedTuple):
    """The fine or the coarse paths."""

    scheme: Scheme
    program: Program
    state: Any


class _Paths(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_void_p) for name in ("state", "constants", "table")),
        ("rows", ctypes.c_long),
        ("step_size", ctypes.c_double),
    )


def compile_loop(program: Program) -> ctypes.CDLL:
    """Return the loop around ``program``, and around all others with its source."""
    source = normals.source_code(program.constants.dtype) + program.source + _loop_code()
    library = toolchain.build(source, program.constants.dtype)
    library.advance.argtypes = [*[ctypes.c_void_p] * 4, ctypes.c_double, *[ctypes.c_long] * 4]
    library.advance.restype = None
    return library


def run_loop(
    library: ctypes.CDLL, members: Sequence[Member], steps: int, generator: Generator, start: float
) -> list[Any]:
    """Return the states after `advance` for one member, or `advance_coupled` for two."""
    packed = [pack(member.state) for member in members]
    tiles, like = [_to_tiles(x) for x in packed], packed[0]
    count, padded, width = len(like), len(tiles[0]) * tiles[0].shape[2], members[0].scheme.width
    stride = padded * width + normals.SLACK
    room = like.new_zeros(len(members), stride)
    fine, coarse, *_ = *map(_describe, members, tiles), None
    work = padded * len(members) * (members[0].program.work + _NORMAL_WORK * width)
    block = min(max(1, _CALL_WORK // work), _MOST_STEPS)
    for begin in range(0, steps, block):
        check_deadline()
        end = min(begin + block, steps)
        draws = (end - begin) * len(members)
        with normals.supply(library, generator, like, count * width, draws, stride) as source:
            library.advance(fine, coarse, source, room.data_ptr(), start, count, stride, begin, end)
    rows = (x.mT.reshape(padded, -1)[:count].contiguous() for x in tiles)
    return [unpack(x, member.state) for x, member in zip(rows, members, strict=True)]


def verify_loop(library: ctypes.CDLL, scheme: Scheme, program: Program) -> None:
    """Refuse a loop unless it takes the step that torch takes, on the whole batch of the probe.

    A trace of a few rows cannot show what the equation does with the others.
    """
    probe = scheme.dynamics.probe
    state, time = scheme.enter(_spread(probe.x)), probe.times[1]
    before = pack(state).clone()
    ours, theirs = (Streams(0).generator("cpu") for _ in range(2))
    compiled = pack(run_loop(library, [Member(scheme, program, state)], 1, ours, time)[0])
    eager = pack(advance(scheme, state, 1, theirs, time))
    rounding = _ROUNDINGS * scheme.cost**2 * torch.finfo(eager.dtype).eps

    def slack(rows: slice) -> Tensor:
        start = before[rows]
        return rounding * _largest(start) + (rounding + _SHARE) * _largest(eager[rows] - start)

    # A few rows give a stricter bound, which is nearly always met.
    if (compiled - eager).abs_().max() <= slack(slice(_PATTERN)).min():
        return
    # The same infinity or NaN on both sides leaves a gap of NaN, and on one side an endless one.
    gap = compiled.nan_to_num(torch.inf, torch.inf, -torch.inf)
    gap -= eager.nan_to_num(torch.inf, torch.inf, -torch.inf)
    if (gap.abs_().nan_to_num_(0.0) > slack(slice(None))).any():
        raise UntraceableError(
            "a compiled step differs from torch's, as happens when the equation treats some "
            "paths differently"
        )


def _spread(x: Tensor) -> Tensor:
    """Move ``x`` into general position, since a start is often a special point."""
    pattern = 0.1 * scatter_like(x.new_empty(_PATTERN))
    shifts = pattern.repeat(x.numel() // _PATTERN + 1)[: x.numel()].view(x.shape)
    return shifts.mul_(x.abs().add_(0.1)).add_(x)


def _largest(x: Tensor) -> Tensor:
    """Return the largest finite size in each column."""
    # A reduction down a few long columns is several times slower than one along rows.
    return x.T.contiguous().abs().nan_to_num_(0.0, 0.0).amax(1)


def _to_tiles(x: Tensor) -> Tensor:
    """Copy ``(B, size)`` into ``(tiles, size, lanes)``. Spare lanes repeat the first path."""
    lanes = toolchain.lanes(x.dtype)
    padded = torch.cat([x, x[:1].expand(-len(x) % lanes, -1)])
    return padded.view(-1, lanes, x.shape[1]).mT.contiguous()


def _describe(member: Member, tiles: Tensor) -> Any:
    program = member.program
    arrays = (x.data_ptr() for x in (tiles, program.constants, program.table))
    return ctypes.byref(_Paths(*arrays, len(program.table), member.scheme.step_size))


@functools.cache
def _loop_code() -> str:
    return files(__package__).joinpath("loop.cpp").read_text("utf-8")
