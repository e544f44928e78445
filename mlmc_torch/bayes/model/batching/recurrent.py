"""torch's recurrent layers in elementary operations, which vmap can batch over the weights."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias

import torch
from torch import Tensor
from torch.nn.functional import linear

State: TypeAlias = tuple[Tensor, ...]
# (the input's product with its weights, the hidden state's, the state) -> the next state
Cell: TypeAlias = Callable[[Tensor, Tensor, State], State]


def _gru(given: Tensor, recalled: Tensor, state: State) -> State:
    (r, z, n), (hidden_r, hidden_z, hidden_n) = given.chunk(3, -1), recalled.chunk(3, -1)
    candidate = (n + (r + hidden_r).sigmoid() * hidden_n).tanh()
    return (candidate + (z + hidden_z).sigmoid() * (state[0] - candidate),)


def _lstm(given: Tensor, recalled: Tensor, state: State) -> State:
    i, f, g, o = (given + recalled).chunk(4, -1)
    memory = f.sigmoid() * state[1] + i.sigmoid() * g.tanh()
    return o.sigmoid() * memory.tanh(), memory


def _tanh(given: Tensor, recalled: Tensor, state: State) -> State:
    return ((given + recalled).tanh(),)


def _relu(given: Tensor, recalled: Tensor, state: State) -> State:
    return ((given + recalled).relu(),)


def _step(cell: Cell, x: Tensor, hidden: Any, w_x: Tensor, w_h: Tensor, *biases: Any) -> Any:
    state = (hidden,) if isinstance(hidden, Tensor) else tuple(hidden)
    state = cell(linear(x, w_x, *biases[:1]), linear(state[0], w_h, *biases[1:]), state)
    return state[0] if isinstance(hidden, Tensor) else state


def _scan(cell: Cell, x: Tensor, state: State, weights: Sequence[Tensor]) -> tuple[Tensor, State]:
    """Run one direction of one layer over ``x``, ``(steps, rows, features)``."""
    w_x, w_h, *biases = weights
    projection = biases.pop() if len(biases) % 2 else None
    outputs = []
    for given in linear(x, w_x, *biases[:1]).unbind(0):
        state = cell(given, linear(state[0], w_h, *biases[1:]), state)
        if projection is not None:
            state = linear(state[0], projection), state[1]
        outputs.append(state[0])
    return torch.stack(outputs), state


def _layers(cell: Cell, x: Tensor, hidden: Any, weights: Sequence[Tensor], *options: Any) -> State:
    _, layers, dropout, training, bidirectional, batch_first = options
    if isinstance(weights, Tensor) or not isinstance(layers, int) or (dropout and training):
        raise NotImplementedError("a recurrent layer with dropout or packed sequences")
    starts = (hidden,) if isinstance(hidden, Tensor) else tuple(hidden)
    x, sides, ends = x.transpose(0, 1) if batch_first else x, 1 + bidirectional, []
    count = len(weights) // (layers * sides)
    for layer in range(layers):
        outputs = []
        for side, index in enumerate(range(layer * sides, (layer + 1) * sides)):
            own, start = weights[index * count :][:count], tuple(h[index] for h in starts)
            output, end = _scan(cell, x.flip(0) if side else x, start, own)
            outputs.append(output.flip(0) if side else output)
            ends.append(end)
        x = torch.cat(outputs, -1)
    return x.transpose(0, 1) if batch_first else x, *map(torch.stack, zip(*ends, strict=True))


_CELLS = {"gru": _gru, "lstm": _lstm, "rnn_tanh": _tanh, "rnn_relu": _relu}
RECURRENT: dict[Any, Callable[..., Any]] = {
    getattr(torch, name + ending): partial(form, cell)
    for name, cell in _CELLS.items()
    for ending, form in (("", _layers), ("_cell", _step))
}
