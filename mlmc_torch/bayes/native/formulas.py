"""Trace a user's likelihood of one row, and the prior, into C++ with their derivatives.

The numbers that the functions read are passed when the code runs, so one build serves all data and
all values of a model's constants.
"""

import ctypes
import itertools
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from mlmc_torch.bayes.model.batching.vectorise import derivative, user_code
from mlmc_torch.bayes.model.rows.data import RowData
from mlmc_torch.bayes.model.spec import ModelSpec
from mlmc_torch.runtime.native import toolchain
from mlmc_torch.runtime.native.graph import Graph, Nodes, UnsupportedError
from mlmc_torch.runtime.native.tracing import Tracer, UntraceableError

# As in formulas.cpp.
MAX_ARRAYS, _MAX_WIDTH = 16, 256
# More statements take several seconds to compile, and torch's products are as fast.
_MAX_STATEMENTS = 6000
_KEPT_SOURCES, _BLOCK = 64, 2**18
_HEADER = """
struct Splats {
    const real* numbers;
    vec operator[](long index) const { return splat(numbers[index]); }
};
"""
_FUNCTION = """
extern "C" void formula{kind}(
    const real* p, const real* point, const real* direction, const vec* row, vec* __restrict out
) {{
const Splats x{{point}}, u{{direction}};
{arrays}
{body}
}}
"""
_SOURCES: dict[Hashable, tuple[str, list[int]]] = {}


@dataclass(frozen=True)
class Term:
    """The compiled formulas of a likelihood or a prior, and the numbers that they read."""

    library: ctypes.CDLL
    constants: Tensor


def compile_model(model: ModelSpec, x: Tensor) -> tuple[Term, Term]:
    """Return the likelihood and the prior with its Jacobian, traced at the point ``x``.

    Raises:
        UnsupportedError, UntraceableError: The model has no compiled form.
        NoCompilerError: It could not be built.
    """
    if model.data.arrays > MAX_ARRAYS or model.data.width > _MAX_WIDTH:
        raise UnsupportedError("its rows are too wide")
    if not _holds_integers(model.data, x.dtype):
        raise UnsupportedError(f"its integers are too large for {x.dtype}")

    def likelihood(x: Tensor, *row: Tensor) -> Any:
        return model.log_likelihood(model.space.constrain(x), *row)

    def prior(x: Tensor) -> Any:
        params, log_jacobian = model.space.constrain_with_jacobian(x)
        return model.log_prior(params) + log_jacobian

    traces = _traced(likelihood, x, model.data.take(slice(1))), _traced(prior, x, ())
    first, second = (Term(toolchain.build(source, x.dtype), numbers) for source, numbers in traces)
    return first, second


def _holds_integers(data: RowData, dtype: torch.dtype) -> bool:
    """Whether the data's whole numbers are exact in ``dtype``, in which the formulas get them."""
    whole = [i for i, array in enumerate(data.take(slice(1))) if not array.is_floating_point()]
    blocks = (
        data.take_one(i, slice(s, s + _BLOCK)) for i in whole for s in range(0, data.size, _BLOCK)
    )
    return all(block.to(dtype).abs().max() < 1 / torch.finfo(dtype).eps for block in blocks)


def _traced(function: Callable[..., Any], x: Tensor, row: tuple[Tensor, ...]) -> tuple[str, Tensor]:
    """Return the source of a function's three formulas, and their constants."""
    tracer = Tracer(x.dtype)
    point, direction = tracer.declare("x", x).requires_grad_(), tracer.declare("u", x)
    arrays = [
        tracer.declare(f"a{index}", array.flatten(), read_only=True).view(array.shape)
        for index, array in enumerate(row)
    ]
    try:
        with tracer.watching(), user_code(), torch.enable_grad():
            value = torch.as_tensor(function(point, *arrays)).sum()
            slope = derivative(value, point, create_graph=True)
            bend = torch.cat([slope, derivative(slope, point, along=direction)])
    except (UnsupportedError, UntraceableError):
        raise
    except Exception as error:
        raise UnsupportedError("it fails on a single row") from error
    outputs = [tracer.read(part).reshape(1, -1) for part in (value, slope, bend)]
    key = tracer.graph.structure(), *(nodes.tobytes() for nodes in outputs)
    if len(_SOURCES) > _KEPT_SOURCES:
        _SOURCES.clear()
    if (written := _SOURCES.get(key)) is None:
        written = _SOURCES[key] = _written(tracer.graph, outputs, [a.numel() for a in row])
    return written[0], x.new_tensor(tracer.graph.values(written[1]))


def _written(graph: Graph, outputs: list[Nodes], widths: list[int]) -> tuple[str, list[int]]:
    constants: list[int] = []
    starts = itertools.accumulate(widths, initial=0)
    arrays = "".join(f"const vec* a{index} = row + {at};" for index, at in enumerate(starts))
    source = _HEADER + "".join(
        _FUNCTION.format(kind=kind, arrays=arrays, body=graph.write("out", nodes, 0, constants))
        for kind, nodes in enumerate(outputs)
    )
    if source.count(";") > _MAX_STATEMENTS:
        raise UnsupportedError("it takes too many operations")
    return source, constants
