"""What torch's operations do to single numbers. Truth values are the numbers 0 and 1."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mlmc_torch.runtime.native.graph import Graph, Nodes, UnsupportedError, fields
from mlmc_torch.runtime.native.toolchain import UNARY_FUNCTIONS

_COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
_LOGIC = {"and": "&", "or": "|", "xor": "^"}
_TRUTH = "flag({self} != 0)"

# Operands have the names that torch's schemas give them.
POINTWISE = {
    "add": "{self} + {alpha} * {other}",
    "sub": "{self} - {alpha} * {other}",
    "rsub": "{other} - {alpha} * {self}",
    "mul": "{self} * {other}",
    "neg": "-{self}",
    "reciprocal": "1 / {self}",
    "rsqrt": "1 / vsqrt({self})",
    "addcmul": "{self} + {value} * {tensor1} * {tensor2}",
    "addcdiv": "{self} + {value} * {tensor1} / {tensor2}",
    "lerp": "vlerp({self}, {end}, {weight})",
    "abs": "vfabs({self})",
    "sign": "flag({self} > 0) - flag({self} < 0)",
    "sgn": "flag({self} > 0) - flag({self} < 0)",
    "maximum": "vmax({self}, {other})",
    "minimum": "vmin({self}, {other})",
    "clamp_min": "vmax({self}, {min})",
    "clamp_max": "vmin({self}, {max})",
    "hardtanh": "vmin(vmax({self}, {min_val}), {max_val})",
    "relu": "vmax({self}, splat(0))",
    "leaky_relu": "{self} > 0 ? {self} : {negative_slope} * {self}",
    "sigmoid": "1 / (1 + vexp(-{self}))",
    "silu": "{self} / (1 + vexp(-{self}))",
    "softplus": "{self} * {beta} > {threshold} ? {self} : vlog1p(vexp({self} * {beta})) / {beta}",
    "softplus_backward": (
        "{self} * {beta} > {threshold} ? {grad_output} "
        ": {grad_output} / (1 + vexp(-{self} * {beta}))"
    ),
    "xlogy": "({self} == 0) & ({other} == {other}) ? splat(0) : {self} * vlog({other})",
    "special_xlog1py": "({self} == 0) & ({other} == {other}) ? splat(0) : {self} * vlog1p({other})",
    "lgamma": "vlgamma({self})",
    "digamma": "vdigamma({self})",
    "atan2": "vatan2({self}, {other})",
    "hypot": "vhypot({self}, {other})",
    "fmod": "vfmod({self}, {other})",
    "remainder": "vremainder({self}, {other})",
    "where": "{condition} != 0 ? {self} : {other}",
    "masked_fill": "{mask} != 0 ? {value} : {self}",
    "isnan": "flag({self} != {self})",
    "logical_not": "flag({self} == 0)",
    "bitwise_not": "flag({self} == 0)",
    "sigmoid_backward": "{grad_output} * (1 - {output}) * {output}",
    "tanh_backward": "{grad_output} * (1 - {output} * {output})",
    "threshold_backward": "{self} <= {threshold} ? splat(0) : {grad_output}",
    **{name: f"v{name}({{self}})" for name in UNARY_FUNCTIONS},
    **{name: f"flag({{self}} {sign} {{other}})" for name, sign in _COMPARISONS.items()},
    **{
        f"{kind}_{name}": f"flag(({{self}} != 0) {sign} ({{other}} != 0))"
        for name, sign in _LOGIC.items()
        for kind in ("logical", "bitwise")
    },
}
# These only move entries about, so torch itself can apply them to the numbers of nodes.
MOVES = {
    "cat", "stack", "clone", "repeat", "roll", "flip", "tril", "triu", "diag_embed", "index",
    "index_select", "gather", "reflection_pad1d", "replication_pad1d", "select_backward",
    "slice_backward", "diagonal_backward",
}  # fmt: skip
# Whole numbers that come from truth values, as in 2 * (x > 0) - 1, are small enough to be exact.
KEEPS_WHOLE = {"add", "sub", "rsub", "mul", "neg", "where", "sum", "_to_copy", *MOVES}


@dataclass(frozen=True)
class Call:
    """One operation: its arguments by name, a way to their nodes, and what its result is like."""

    graph: Graph
    arguments: dict[str, Any]
    read: Callable[[Any], Nodes]
    is_boolean: bool

    def __getitem__(self, name: str) -> Nodes:
        return self.read(self.arguments[name])

    def apply(self, template: str, /, **given: Nodes) -> Nodes:
        """Apply ``template`` to the operands ``given``, and otherwise to the arguments."""
        operands = {name: given[name] if name in given else self[name] for name in fields(template)}
        return self.graph.apply(template, **operands)


def lower(name: str, call: Call) -> Nodes:
    """Return the nodes of an operation's result, up to broadcasting and axes of length one."""
    if name not in POINTWISE and name not in _SPECIAL:
        raise UnsupportedError(f"it uses {name}")
    nodes = call.apply(POINTWISE[name]) if name in POINTWISE else _SPECIAL[name](call)
    is_sum_or_cast = name in ("add", "_to_copy", "copy", "fill")
    return call.apply(_TRUTH, self=nodes) if call.is_boolean and is_sum_or_cast else nodes


def _divide(call: Call) -> Nodes:
    if call.arguments.get("rounding_mode"):
        raise UnsupportedError("it uses a division that rounds")
    return call.apply("{self} / {other}")


def _power(call: Call) -> Nodes:
    exponent = call.arguments["exponent"]
    if isinstance(exponent, int | float) and exponent == 0:
        return call.graph.constants(1)
    if not isinstance(exponent, int | float) or abs(exponent) not in (0.5, *range(1, 9)):
        return call.apply("vpow({self}, {exponent})")
    power = "vsqrt({self})" if abs(exponent) < 1 else " * ".join(["{self}"] * int(abs(exponent)))
    return call.apply(power if exponent > 0 else f"1 / ({power})")


def _clamp(call: Call) -> Nodes:
    nodes = call["self"]
    for side in ("min", "max"):
        if call.arguments[side] is not None:
            nodes = call.apply(POINTWISE[f"clamp_{side}"], self=nodes)
    return nodes


def _nan_to_num(call: Call) -> Nodes:
    defaults = {"nan": "splat(0)", "posinf": "splat(LARGEST)", "neginf": "splat(-LARGEST)"}
    nan, high, low = (
        default if call.arguments[name] is None else f"{{{name}}}"
        for name, default in defaults.items()
    )
    finite = f"{{self}} > LARGEST ? {high} : {{self}} < -LARGEST ? {low} : {{self}}"
    return call.apply(f"{{self}} != {{self}} ? {nan} : {finite}")


def _pad(call: Call) -> Nodes:
    nodes, pad = call["self"], call.arguments["pad"]
    if min(pad) < 0:
        raise UnsupportedError("it uses a negative padding")
    widths = [*zip(pad[::2], pad[1::2], strict=True), *[(0, 0)] * (nodes.ndim - len(pad) // 2)]
    return np.pad(nodes, widths[::-1], constant_values=int(call["value"]))


def _terms(call: Call) -> Nodes:
    """Return the operand of a reduction, with the reduced axes joined into the first."""
    nodes = np.atleast_1d(call["self"])
    dim = call.arguments.get("dim")
    axes = [dim] if isinstance(dim, int) else list(dim or range(nodes.ndim))
    nodes = np.moveaxis(nodes, axes, range(len(axes)))
    return nodes.reshape(-1, *nodes.shape[len(axes) :])


def _reduce(template: str, call: Call) -> Nodes:
    return call.graph.fold(template, _terms(call))


def _mean(call: Call) -> Nodes:
    terms = _terms(call)
    return call.apply(f"{{total}} / {len(terms)}", total=call.graph.fold("{a} + {b}", terms))


def _norm(call: Call) -> Nodes:
    if (order := call.arguments["ord"]) not in (1, 2):
        raise UnsupportedError(f"it uses a norm of order {order}")
    terms = call.apply("{x} * {x}" if order == 2 else "vfabs({x})", x=_terms(call))
    total = call.graph.fold("{a} + {b}", terms)
    return call.apply("vsqrt({total})", total=total) if order == 2 else total


def _trigamma(call: Call) -> Nodes:
    if (order := call.arguments["n"]) != 1:
        raise UnsupportedError(f"it uses polygamma of order {order}")
    return call.apply("vtrigamma({self})")


def _log_sum_exp(call: Call, terms: Nodes) -> Nodes:
    top = call.graph.fold("vmax({a}, {b})", terms)
    top = call.apply("vfabs({top}) > LARGEST ? splat(0) : {top}", top=top)
    total = call.graph.fold("{a} + {b}", call.apply("vexp({x} - {top})", x=terms, top=top))
    return call.apply("vlog({total}) + {top}", total=total, top=top)


def _softmax(template: str, call: Call) -> Nodes:
    x, axis = np.atleast_1d(call["self"]), call.arguments["dim"]
    total = np.expand_dims(_log_sum_exp(call, np.moveaxis(x, axis, 0)), axis)
    return call.apply(template, x=x, total=total)


def _softmax_backward(term: str, template: str, call: Call) -> Nodes:
    terms, axis = np.atleast_1d(call.apply(term)), call.arguments["dim"]
    total = call.graph.fold("{a} + {b}", np.moveaxis(terms, axis, 0))
    return call.apply(template, total=np.expand_dims(total, axis))


def _product(left: str, right: str, call: Call) -> Nodes:
    """Multiply matrices or vectors, and add ``self`` if there is a ``beta``."""
    a, b = np.atleast_2d(call[left]), call[right]
    b = b[:, None] if b.ndim == 1 else b
    terms = call.apply("{a} * {b}", a=a[..., None], b=b[..., None, :, :])
    total = call.graph.fold("{a} + {b}", np.moveaxis(terms, -2, 0))
    if "beta" not in call.arguments:
        return total
    base = "{beta} * {self} + " if call.arguments["beta"] else ""
    return call.apply(base + "{alpha} * {total}", total=total)


_SPECIAL: dict[str, Callable[[Call], Nodes]] = {
    "_to_copy": lambda call: call["self"],
    "copy": lambda call: call["src"],
    "fill": lambda call: call["value"],
    "zero": lambda call: np.zeros((), np.int64),
    "div": _divide,
    "pow": _power,
    "clamp": _clamp,
    "nan_to_num": _nan_to_num,
    "constant_pad_nd": _pad,
    "sum": partial(_reduce, "{a} + {b}"),
    "prod": partial(_reduce, "{a} * {b}"),
    "amax": partial(_reduce, "vmax({a}, {b})"),
    "amin": partial(_reduce, "vmin({a}, {b})"),
    "mean": _mean,
    "polygamma": _trigamma,
    "logsumexp": lambda call: _log_sum_exp(call, _terms(call)),
    "_log_softmax": partial(_softmax, "{x} - {total}"),
    "_softmax": partial(_softmax, "vexp({x} - {total})"),
    "_log_softmax_backward_data": partial(
        _softmax_backward, "{grad_output}", "{grad_output} - vexp({output}) * {total}"
    ),
    "_softmax_backward_data": partial(
        _softmax_backward, "{grad_output} * {output}", "({grad_output} - {total}) * {output}"
    ),
    "linalg_vector_norm": _norm,
    "mm": partial(_product, "self", "mat2"),
    "bmm": partial(_product, "self", "mat2"),
    "mv": partial(_product, "self", "vec"),
    "dot": partial(_product, "self", "tensor"),
    "addmm": partial(_product, "mat1", "mat2"),
    "baddbmm": partial(_product, "batch1", "batch2"),
}
