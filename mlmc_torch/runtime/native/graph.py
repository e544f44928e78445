"""Arithmetic on single numbers, as a graph that can be written out as C++ statements."""

import functools
import math
import re
from collections.abc import Hashable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

# The numbers of the nodes that a tensor's entries are.
Nodes: TypeAlias = NDArray[np.int64]

# Beyond this, compiling takes too long, and torch's matrix kernels are as fast.
_MAX_NODES = 30_000


class UnsupportedError(Exception):
    """The function can be traced, but has no form here. A general compiler may yet take it."""


class Graph:
    """Nodes are inputs, constants, or C++ expressions of other nodes. Node 0 is zero."""

    def __init__(self) -> None:
        # An input's name, nothing for constants, or a template; the shape; and the operands.
        self._groups: list[tuple[str, tuple[int, ...], tuple[Nodes, ...]]] = []
        self._values, self._count = np.zeros(_MAX_NODES), 1

    def inputs(self, name: str, shape: tuple[int, ...]) -> Nodes:
        """Add the C++ array ``name``: ``(rows, k)`` for a batch, or ``(k,)`` for all rows alike."""
        return self._add(name, shape)

    def constants(self, values: Any) -> Nodes:
        """Add numbers that the code reads when it runs, so that they can change at no cost."""
        values = np.asarray(values, dtype=np.float64)
        nodes = self._add("", values.shape)
        self._values[nodes] = values
        return nodes

    def apply(self, template: str, /, **operands: Nodes) -> Nodes:
        """Add an expression such as ``"{a} * {b}"`` for each entry of the broadcast operands."""
        arrays = tuple(operands[name] for name in fields(template))
        return self._add(template, np.broadcast(*arrays).shape, arrays)

    def fold(self, template: str, nodes: Nodes) -> Nodes:
        """Reduce the first axis by an expression of ``{a}`` and ``{b}``."""
        # By halves, so that the processor need not wait for each result in turn.
        while half := len(nodes) // 2:
            pairs = self.apply(template, a=nodes[:half], b=nodes[half : 2 * half])
            nodes = np.concatenate([pairs, nodes[2 * half :]])
        return nodes[0]

    def values(self, constants: list[int]) -> NDArray[np.float64]:
        """Return the numbers that these nodes stand for."""
        return self._values[constants]

    def structure(self) -> Hashable:
        """Return all that `write` depends on, which leaves out the constants' values."""
        return tuple(
            (text, shape, *((x.shape, x.tobytes()) for x in operands))
            for text, shape, operands in self._groups
        )

    def write(self, target: str, nodes: Nodes, row: int, constants: list[int]) -> str:
        """Return a block of statements that sets the array ``target`` to ``nodes[row]``.

        The nodes that it reads from the array ``p`` are appended to ``constants``.
        """
        names: dict[int, str] = {}
        lines: list[str] = []
        # Depth first, so that few values are alive at once.
        for index, output in enumerate(nodes[row].tolist()):
            stack = [output]
            while stack:
                text, operands, owner = self._nodes[node := stack.pop()]
                if node in names:
                    continue
                if missing := [operand for operand in operands if operand not in names]:
                    stack += [node, *reversed(missing)]
                elif operands:
                    names[node] = f"v{len(lines)}"
                    value = text.format(*map(names.get, operands))
                    lines.append(f"const vec {names[node]} = {value};")
                elif not text:
                    names[node] = f"splat(p[{len(constants)}])"
                    constants.append(node)
                elif owner in (row, None):
                    names[node] = text
                else:
                    raise UnsupportedError("its paths interact")
            lines.append(f"{target}[{index}] = {names[output]};")
        return "\n".join(["{", *lines, "}"])

    @functools.cached_property
    def _nodes(self) -> list[tuple[str, tuple[int, ...], int | None]]:
        """Each node's text, its operands, and the row whose input it is."""
        nodes: list[tuple[str, tuple[int, ...], int | None]] = [("splat(0)", (), None)]
        for text, shape, operands in self._groups:
            if operands:
                numbered = text.format(**{name: f"{{{i}}}" for i, name in enumerate(fields(text))})
                columns = (np.broadcast_to(x, shape).ravel().tolist() for x in operands)
                nodes += [(numbered, entry, None) for entry in zip(*columns, strict=True)]
            elif text:
                places = np.ndindex(shape)
                nodes += [(f"{text}[{at[-1]}]", (), at[0] if at[1:] else None) for at in places]
            else:
                nodes += [("", (), None)] * math.prod(shape)
        return nodes

    def _add(self, text: str, shape: tuple[int, ...], operands: tuple[Nodes, ...] = ()) -> Nodes:
        first, self._count = self._count, self._count + math.prod(shape)
        if self._count > _MAX_NODES:
            raise UnsupportedError("it takes too many operations")
        self._groups.append((text, shape, operands))
        return np.arange(first, self._count).reshape(shape)


@functools.cache
def fields(template: str) -> tuple[str, ...]:
    """Return the names of a template's operands."""
    return tuple(dict.fromkeys(re.findall(r"{(\w+)}", template)))
