"""The tail of a module: the operations that depend on its random parameters, as a program.

A run of the module is watched. What the tail reads from the other operations is either a constant
or a feature, which has an entry for each row. Runs on two numbers of rows tell the two apart.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import EllipsisType
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import TreeSpec, tree_flatten, tree_leaves, tree_map_only, tree_unflatten

Params: TypeAlias = dict[str, Tensor]

# These return no tensor, and yet say nothing of a tensor's values.
_QUERIES = {"__get__", "__len__", "size", "dim", "numel", "stride", "is_floating_point"}
_QUERIES |= {"is_contiguous", "is_complex"}
_PLAIN = int | float | str | slice | EllipsisType | torch.dtype | torch.device | torch.memory_format


class UntraceableError(ValueError):
    """The tail is no fixed program of features."""


@dataclass(frozen=True)
class _Made:
    """A parameter, or a tensor that an earlier step made."""

    index: int


@dataclass(frozen=True)
class _Feature:
    """A feature, and the axis on which the tail wants its rows."""

    index: int
    axis: int


@dataclass(frozen=True)
class _PerRow:
    """A size that is so many times the number of rows."""

    count: int


class _Step(NamedTuple):
    """A call with its flattened arguments. The last step has no function, and holds the output."""

    function: Any
    structure: TreeSpec
    arguments: list[Any]


class _Tracer(TorchFunctionMode):
    def __init__(self, params: Params) -> None:
        super().__init__()
        self.steps: list[_Step] = []
        # Holding each tensor keeps its id from passing to a later one.
        self._made = list(params.values())
        self._places = {id(x): _Made(index) for index, x in enumerate(self._made)}
        self._versions: list[tuple[Tensor, int]] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if not any(id(x) in self._places for x in tree_leaves((args, kwargs))):
            return func(*args, **kwargs)
        step = self.step(func, (args, kwargs))
        result = func(*args, **kwargs)
        made = _tensors(result)
        if made or func is Tensor.__setitem__:
            self.steps.append(step)
            self._places |= {id(x): _Made(i) for i, x in enumerate(made, start=len(self._made))}
            self._made += made
        elif getattr(func, "__name__", "") not in _QUERIES:
            raise UntraceableError("a value that depends on the random parameters leaves torch")
        return result

    def step(self, function: Any, given: Any) -> _Step:
        """Return the call, with the places of the tensors that the tail has made."""
        flat, structure = tree_flatten(tree_map_only(torch.Size, tuple, given))
        flat = [self._places.get(id(x), x) for x in flat]
        self._versions += [(x, x._version) for x in flat if isinstance(x, Tensor)]
        return _Step(function, structure, flat)

    def finish(self, output: Any) -> list[_Step]:
        """Return all steps, the output included."""
        if any(x._version != version for x, version in self._versions):
            raise UntraceableError("a tensor is overwritten after the tail has read it")
        return [*self.steps, self.step(None, output)]


class Tail:
    """``(params, features) -> output``, for any number of rows.

    Args:
        run: Runs the whole module, as ``run(params, *inputs)``.
        params: One value of the random parameters.
        few: Inputs of some rows.
        more: Inputs of another number of rows.

    Raises:
        UntraceableError: The two runs differ in more than their rows.
    """

    def __init__(
        self, run: Callable[..., Any], params: Params, few: Sequence[Tensor], more: Sequence[Tensor]
    ) -> None:
        self._run, self._params = run, params
        self._rows, self._features = (len(few[0]), len(more[0])), dict[int, _Feature]()
        self._steps = [
            first._replace(arguments=list(map(self._merged, first.arguments, second.arguments)))
            for first, second in _paired(self._trace(few), self._trace(more))
        ]

    @property
    def width(self) -> int:
        """The number of features, each of which is a tensor."""
        return len(self._features)

    @property
    def constants(self) -> list[Tensor]:
        """The tensors that the tail reads whatever the rows."""
        return [x for step in self._steps for x in step.arguments if isinstance(x, Tensor)]

    def features(self, *inputs: Tensor) -> list[Tensor]:
        """Run the module, and return the features with their rows in front.

        Raises:
            UntraceableError: On these inputs, the tail is another program.
        """
        found, rows = dict[int, Tensor](), len(inputs[0])
        for own, step in _paired(self._steps, self._trace(inputs)):
            for expected, value in zip(own.arguments, step.arguments, strict=True):
                if isinstance(expected, _Feature):
                    found[expected.index] = value.movedim(expected.axis, 0)
                elif not _same(_filled(expected, rows), value):
                    raise UntraceableError("the tail depends on the inputs through a number")
        if any(len(feature) != rows for feature in found.values()):
            raise UntraceableError("the size of a feature depends on the inputs' values")
        return [found[index] for index in range(self.width)]

    def __call__(self, params: Params, features: Sequence[Tensor]) -> Any:
        made, rows = [params[name] for name in self._params], len(features[0])

        def value(argument: Any) -> Any:
            if isinstance(argument, _Feature):
                return features[argument.index].movedim(0, argument.axis)
            return made[argument.index] if isinstance(argument, _Made) else _filled(argument, rows)

        def given(step: _Step) -> Any:
            return tree_unflatten(list(map(value, step.arguments)), step.structure)

        for step in self._steps[:-1]:
            args, kwargs = given(step)
            made += _tensors(step.function(*args, **kwargs))
        return given(self._steps[-1])

    def _trace(self, inputs: Sequence[Tensor]) -> list[_Step]:
        with torch.no_grad(), _Tracer(self._params) as tracer:
            output = self._run(self._params, *inputs)
        return tracer.finish(output)

    def _merged(self, first: Any, second: Any) -> Any:
        """Return what an argument is, given its values on the two numbers of rows."""
        few, more = self._rows
        if _same(first, second):
            return first
        if isinstance(first, Tensor) and isinstance(second, Tensor) and first.ndim == second.ndim:
            sizes = list(zip(first.shape, second.shape, strict=True))
            if [pair for pair in sizes if pair[0] != pair[1]] == [self._rows]:
                new = _Feature(len(self._features), sizes.index(self._rows))
                return self._features.setdefault(id(first), new)
        if type(first) is type(second) is int and first // few * more == second:
            return _PerRow(first // few)
        raise UntraceableError("an argument is neither a constant nor a feature")


def _paired(ours: list[_Step], theirs: list[_Step]) -> list[tuple[_Step, _Step]]:
    if [step[:2] for step in ours] != [step[:2] for step in theirs]:
        raise UntraceableError("the tail's operations depend on the inputs")
    return list(zip(ours, theirs, strict=True))


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, Tensor) and isinstance(second, Tensor):
        return first is second or torch.equal(first, second)
    return (
        isinstance(first, _Made | _PLAIN | None) and type(first) is type(second) and first == second
    )


def _filled(argument: Any, rows: int) -> Any:
    return argument.count * rows if isinstance(argument, _PerRow) else argument


def _tensors(tree: Any) -> list[Tensor]:
    return [x for x in tree_leaves(tree) if isinstance(x, Tensor)]
