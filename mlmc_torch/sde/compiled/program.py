"""A scheme's step, traced into C++.

Every number that the step reads, from the step size to a network's weights, is left out of the
code and passed when it runs. One compilation so serves all levels, batch sizes and parameters, and
tracing afresh in each run, which is quick, means that none of them can be stale.
"""

import copy
import functools
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from mlmc_torch.runtime.native.effects import Snapshot, random_state
from mlmc_torch.runtime.native.graph import Nodes, UnsupportedError
from mlmc_torch.runtime.native.tracing import Tracer, UntraceableError
from mlmc_torch.sde.derivatives import scatter_like
from mlmc_torch.sde.integrators.base import Scheme

_MOST_PROGRAMS = 256
_SIGNATURES = """
constexpr long SIZE = {size}, WIDTH = {width};
INLINE void step(
    const real* p, const real* table, long rows, const vec* t, const vec* x, const vec* z, vec* next
) {{
{step}
}}
INLINE void coarsen(const real* p, const vec* early, const vec* late, vec* z) {coarsen}
"""
_STAGES = """
vec carry[{size}], after[{size}];
{entry}
for (const real* at = table; at < table + 3 * rows; at += 3) {{
const vec row[] = {{splat(at[0]), splat(at[1]), splat(at[2])}};
{stage}
for (long j = 0; j < {size}; j++) carry[j] = after[j];
}}
"""


@dataclass(frozen=True)
class Program:
    """The C++ functions ``step`` and ``coarsen``, and the numbers that they read.

    Attributes:
        source: The same for every step size.
        constants: The array ``p``.
        table: A row for each stage of a Chebyshev scheme after its first, ``(rows, 3)``.
        work: About how many statements one step runs.
    """

    source: str
    constants: Tensor
    table: Tensor
    work: int


def pack(state: Tensor | tuple[Tensor, ...]) -> Tensor:
    """Return a scheme's state as one tensor ``(B, size)``."""
    return state if isinstance(state, Tensor) else torch.cat(state, dim=1)


def unpack(packed: Tensor, like: Any) -> Any:
    """Undo `pack`, for a state of the form of ``like``."""
    if isinstance(like, Tensor):
        return packed
    return tuple(part.contiguous() for part in packed.split([x.shape[1] for x in like], dim=1))


class Programs:
    """The programs of one run's schemes, traced again if what they read has changed."""

    def __init__(self) -> None:
        self._programs: dict[Hashable, tuple[Scheme, Program]] = {}
        self._layouts: dict[Hashable, _Layout] = {}
        self._snapshot = Snapshot(None)

    def of(self, scheme: Scheme) -> Program:
        """Return the program of ``scheme``, or of an earlier one with the very same numbers."""
        numbers = (x for x in vars(scheme).values() if isinstance(x, int | float))
        key = type(scheme), id(scheme.dynamics), *numbers
        if not self._snapshot.is_current():
            self._programs.clear()
        if key not in self._programs:
            program = _Trace(scheme, 2, scheme.dynamics.probe.times[0]).program(0, self._layouts)
            if not self._programs:
                self._confirm(scheme, program)
            if len(self._programs) == _MOST_PROGRAMS:
                del self._programs[next(iter(self._programs))]
            self._programs[key] = scheme, program
        return self._programs[key][1]

    def _confirm(self, scheme: Scheme, program: Program) -> None:
        """Trace another row of another batch at another time, which must give the same program."""
        sde = scheme.dynamics
        self._snapshot = Snapshot([sde.drift, sde.diffusion])
        before = random_state()
        other = _Trace(scheme, 3, sde.probe.times[1]).program(2, self._layouts)
        if random_state() != before:
            raise UntraceableError("it draws random numbers")
        if not self._snapshot.is_current():
            raise UntraceableError("it changes a Python object, such as a counter or a generator")
        if other.source != program.source or not torch.allclose(
            other.constants, program.constants, rtol=0, atol=0, equal_nan=True
        ):
            raise UnsupportedError("it differs from one call or path to the next")


class _Layout(NamedTuple):
    source: str
    constants: list[int]
    stage_work: int


class _Trace:
    """One traced step of ``rows`` paths, and one merger of two noises."""

    def __init__(self, scheme: Scheme, rows: int, time: float) -> None:
        start = scheme.dynamics.probe.x[:1].expand(rows, -1)
        self.like, self.width = start, scheme.width
        self.tracer = tracer = Tracer(start.dtype)
        self.stages: tuple[Nodes, Nodes] | None = None
        copied: Any = copy.copy(scheme)
        self.scheme = copied
        if hasattr(scheme, "run_stages"):
            copied.run_stages = self._one_stage
        try:
            state = scheme.enter(start + 0.01 * start.abs() * scatter_like(start))
            x = tracer.declare("x", pack(state))
            # Eagerly each coefficient has a time of its own, where here they share one.
            now: Any = tracer.declare("t", start.new_tensor([time]), read_only=True)[0]
            noise = scatter_like(start.new_empty(rows, scheme.width))
            z, early, late = (tracer.declare(name, noise) for name in ("z", "early", "late"))
            with tracer.watching():
                moved = pack(self.scheme.step(now, unpack(x, state), z))
                merged = scheme.coarsen(early, late, Generator())
        except (UnsupportedError, UntraceableError):
            raise
        except Exception as error:
            raise UnsupportedError(f"it fails on a batch of {rows} paths") from error
        if moved.shape != x.shape:
            raise UnsupportedError("it holds a parameter for each path")
        self.moved, self.merged = tracer.read(moved), tracer.read(merged)

    def _one_stage(self, time: Tensor, before: Tensor, stage: Tensor) -> tuple[Tensor, Tensor]:
        """Stand in for a Chebyshev scheme's ``run_stages``, whose loop becomes one in C++."""
        tracer, entry = self.tracer, pack((before, stage))
        offset, weight, nu = tracer.declare("row", entry.new_tensor(self.scheme.recurrence[0]))
        before, stage = unpack(tracer.declare("carry", entry), (before, stage))
        blend = stage + (nu - 1) * (stage - before)
        after = pack((stage, blend + weight * self.scheme.dynamics.drift(time + offset, stage)))
        self.stages = tracer.read(entry), tracer.read(after)
        return unpack(tracer.declare("carry", entry), (before, stage))

    def program(self, row: int, layouts: dict[Hashable, _Layout]) -> Program:
        """Return what happened to one row. ``layouts`` saves writing the same source again."""
        graph, outputs = self.tracer.graph, (self.moved, self.merged, *(self.stages or ()))
        key = graph.structure(), *(nodes.tobytes() for nodes in outputs)
        if key not in layouts:
            layouts[key] = self._write(row)
        source, constants, stage_work = layouts[key]
        table, tensor = self.scheme.recurrence if self.stages else [], self.like.new_tensor
        work = source.count(";") + len(table) * stage_work
        return Program(source, tensor(graph.values(constants)), tensor(table), work)

    def _write(self, row: int) -> _Layout:
        constants: list[int] = []
        write = functools.partial(self.tracer.graph.write, row=row, constants=constants)
        loop = stage = ""
        if self.stages:
            entry, stage = write("carry", self.stages[0]), write("after", self.stages[1])
            loop = _STAGES.format(size=self.stages[0].shape[1], entry=entry, stage=stage)
        source = _SIGNATURES.format(
            size=self.moved.shape[1],
            width=self.width,
            step=loop + write("next", self.moved),
            coarsen=write("z", self.merged),
        )
        return _Layout(source, constants, stage.count(";"))
