"""Try a user's likelihood and prior once, so that mistakes surface with their cause."""

import itertools
from typing import Any

import torch
from torch import Tensor

from mlmc_torch.bayes.model.data import Rows
from mlmc_torch.bayes.model.spec import ModelSpec
from mlmc_torch.bayes.model.user_errors import call_explained

_BLOCK_VALUES = 2**20
_MAX_CASTS = 81


def check_model(model: ModelSpec) -> tuple[bool, int]:
    """Refuse a model that cannot work, and return its spec's ``divisible`` and ``row_width``.

    Rows cannot be taken in minibatches when the likelihood only accepts all rows at once, as when
    it has one parameter for each row and no index among its data.
    """
    _check_prior(model)
    size = model.data.size
    divisible = size > 3
    if divisible:
        try:
            few = _settle_casts(model, slice(min(size - 1, 7)))
        except (RuntimeError, ValueError):
            divisible = False
        else:
            divisible = not (isinstance(few, Tensor) and few.shape == (size,))
            if divisible:
                _check_shape(few, min(size - 1, 7))
                divisible = _rows_are_independent(model, len(few))
    if not divisible:
        _check_shape(_settle_casts(model, slice(size)), size)
    width = _row_width(model) if divisible else 1
    _check_start(model, max(_BLOCK_VALUES // max(width, 16), 1) if divisible else size)
    return divisible, width


def _row_width(model: ModelSpec) -> int:
    """Measure how the tensors that autograd saves grow with one more row."""

    def saved_sizes(rows: int) -> list[int]:
        sizes = []

        def pack(tensor: Tensor) -> Tensor:
            sizes.append(tensor.numel() if tensor.requires_grad else 0)
            return tensor.detach()

        with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(pack, lambda x: x):
            _call(model, slice(rows), model.start.clone().requires_grad_())
        return sizes

    return max([1, *(b - a for a, b in zip(saved_sizes(2), saved_sizes(3), strict=False))])


def _call(model: ModelSpec, rows: Rows, x: Tensor | None = None) -> Any:
    params = model.space.constrain(model.start if x is None else x)
    return call_explained(model.log_likelihood, "log_likelihood", params, *model.data.take(rows))


def _settle_casts(model: ModelSpec, rows: slice) -> Any:
    """Find the types in which the likelihood accepts its integer and boolean arrays.

    The same array may be meant as labels, as indices or as a mask, and torch wants floats, longs
    and booleans for those.
    """
    choices: list[list[torch.dtype | None]] = [
        [None] if array.is_floating_point() else [None, model.start.dtype, torch.int64]
        for array in model.data.take(slice(1))
    ]
    # Bytes wrap round silently under subtraction, and so are tried last.
    for options, array in zip(choices, model.data.take(slice(1)), strict=True):
        if array.dtype in (torch.uint8, torch.int8):
            options.append(options.pop(0))
    errors = []
    for casts in itertools.islice(itertools.product(*choices), _MAX_CASTS):
        model.data.cast(casts)
        try:
            return _call(model, rows)
        except (ValueError, TypeError) as error:
            errors.append(error)
    model.data.cast([None] * len(choices))
    raise errors[0]


def _check_prior(model: ModelSpec) -> None:
    name = model.prior_name
    value = call_explained(model.log_prior, name, model.space.constrain(model.start))
    if not isinstance(value, Tensor | float | int):
        raise TypeError(f"{name} must return a scalar tensor, got {type(value).__name__}")
    value = torch.as_tensor(value)
    if value.numel() != 1:
        raise ValueError(
            f"{name} must return a scalar, got shape {tuple(value.shape)}; sum its terms"
        )
    if not value.isfinite():
        raise ValueError(
            f"the log density is not finite at the start: {name}(init) is {float(value)}. "
            "Start inside its support, and declare bounds in `constraints`"
        )


def _check_shape(values: Any, rows: int) -> None:
    if not isinstance(values, Tensor):
        raise TypeError(f"log_likelihood must return a tensor, got {type(values).__name__}")
    shape = tuple(values.shape)
    if shape in ((rows,), (rows, 1)):
        return
    if values.numel() == 1:
        advice = "Do not sum or average over rows: the library does that, with the right scaling"
    elif shape[:2] == (rows, rows):
        advice = f"A column ({rows}, 1) was probably broadcast against a vector ({rows},)"
    else:
        advice = "Sum over every axis but the first"
    raise ValueError(
        f"log_likelihood must return one log density per row, shape ({rows},) for {rows} rows, "
        f"got shape {shape}. {advice}"
    )


def _rows_are_independent(model: ModelSpec, rows: int) -> bool:
    """Compare the same rows in two batches. False if the smaller one is not accepted."""
    # Away from the start, where zeros could hide any dependence.
    start = model.start
    x = start + 0.01 * torch.arange(1, len(start) + 1, device=start.device).sin()
    try:
        first, again = (_call(model, slice(rows), x).flatten() for _ in range(2))
        fewer = _call(model, slice(1, rows), x).flatten()
        # Sorted rows resemble their neighbours, so the two ends are also tried together, reversed.
        size = model.data.size
        ends = _call(model, torch.tensor([size - 1, 0], device=start.device), x).flatten()
        last = _call(model, slice(size - 2, size), x).flatten()[-1:]
    except (RuntimeError, ValueError):
        return False
    if not torch.allclose(first, again, equal_nan=True):
        raise ValueError(
            "log_likelihood gave two different values for the same input. It must be "
            "deterministic: put any module with dropout in evaluation mode with .eval()"
        )
    if fewer.shape != first[1:].shape or ends.shape != (2,):
        return False
    together, apart = torch.cat([fewer, ends]), torch.cat([first[1:], last, first[:1]])
    if not torch.allclose(together, apart, rtol=1e-3, atol=1e-4, equal_nan=True):
        raise ValueError(
            "log_likelihood of a row changed with the other rows of its batch. It must not divide "
            "by the batch size or use batch statistics: standardise and lag the data beforehand, "
            "and put any module with batch norm in evaluation mode with .eval()"
        )
    return True


def _check_start(model: ModelSpec, stride: int) -> None:
    for start in range(0, model.data.size, stride):
        values = _call(model, slice(start, start + stride)).flatten()
        if len(bad := (~values.isfinite()).nonzero()):
            row = int(bad[0])
            raise ValueError(
                f"the log density is not finite at the start: log_likelihood(init) is "
                f"{float(values[row])} for row {start + row}. Choose an init under which every "
                "row is possible, and declare bounds in `constraints`"
            )
