"""Try a user's likelihood and prior once, so that mistakes surface with their cause."""

import itertools
import warnings
from typing import Any, TypeAlias

import torch
from torch import Tensor

from mlmc_torch.bayes.model.batching.index_guard import checked_indices
from mlmc_torch.bayes.model.batching.vectorise import FAILURES
from mlmc_torch.bayes.model.independence import WHOLE, obstacle_to_minibatches
from mlmc_torch.bayes.model.rows.data import Rows
from mlmc_torch.bayes.model.spec import ModelSpec
from mlmc_torch.bayes.model.user_errors import call_explained
from mlmc_torch.runtime.modes import numerical_mode

# A spec's ``divisible``, ``row_width`` and ``notes``.
Traits: TypeAlias = tuple[bool, int, tuple[str, ...]]

_BLOCK_VALUES = 2**20
_MAX_CASTS = 81
# With fewer rows nobody misses minibatches.
_MANY_ROWS = 100


def check_model(model: ModelSpec, independent_rows: bool = True) -> Traits:
    """Refuse a model that cannot work, and find out whether its rows can be taken apart.

    They cannot when they depend on each other, or when the likelihood only accepts all rows at
    once, as when it has one parameter for each row and no index among its data.
    """
    size = model.data.size
    with numerical_mode(), checked_indices(model.start):
        _check_prior(model)
        obstacle, width = WHOLE, 1
        if independent_rows and size > 3 and _accepts_few_rows(model):
            width = _row_width(model)
            stride = max(_BLOCK_VALUES // max(width, 16), 4)
            if not (obstacle := obstacle_to_minibatches(model, stride) or ""):
                for start in range(0, size, stride):
                    rows = slice(start, start + stride)
                    _check_start(model, rows, _call(model, rows))
                return True, width, ()
        values = settle_casts(model, slice(0, size))
        _check_shape(values, size if independent_rows else None)
        _check_start(model, slice(0, size), values)
    noted = independent_rows and (obstacle != WHOLE or size > _MANY_ROWS)
    return False, width, (f"{obstacle}, so minibatches were not tried",) * noted


def _accepts_few_rows(model: ModelSpec) -> bool:
    size = model.data.size
    try:
        few = settle_casts(model, slice(min(size - 1, 7)))
    except (RuntimeError, ValueError, AssertionError):
        return False
    if isinstance(few, Tensor) and few.shape == (size,):
        return False
    _check_shape(few, min(size - 1, 7))
    return True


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

    try:
        with warnings.catch_warnings(action="ignore"):
            return max([1, *(b - a for a, b in zip(saved_sizes(2), saved_sizes(3), strict=False))])
    except FAILURES:
        return 1


def _call(model: ModelSpec, rows: Rows, x: Tensor | None = None) -> Any:
    params = model.space.constrain(model.start if x is None else x)
    return call_explained(model.log_likelihood, "log_likelihood", params, *model.data.take(rows))


def settle_casts(model: ModelSpec, rows: slice) -> Any:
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


def _check_shape(values: Any, rows: int | None) -> None:
    if not isinstance(values, Tensor):
        raise TypeError(f"log_likelihood must return a tensor, got {type(values).__name__}")
    shape = tuple(values.shape)
    if rows is None or shape in ((rows,), (rows, 1)):
        return
    if values.numel() == 1:
        advice = "Do not sum or average over rows: the library does that, with the right scaling"
    elif shape[:2] == (rows, rows):
        advice = f"A column ({rows}, 1) was probably broadcast against a vector ({rows},)"
    else:
        advice = "Sum over every axis but the first"
    raise ValueError(
        f"log_likelihood must return one log density per row, shape ({rows},) for {rows} rows, "
        f"got shape {shape}. {advice}. If the rows are not independent, as in a time series or "
        "a Gaussian process, pass independent_rows=False"
    )


def _check_start(model: ModelSpec, rows: slice, values: Tensor) -> None:
    """Refuse the ``values`` of ``rows`` at the start, unless they are finite."""
    flat = values.flatten()
    if not flat.sum().isfinite() and len(bad := (~flat.isfinite()).nonzero()):
        index = int(bad[0])
        by_row = len(flat) == len(range(model.data.size)[rows])
        where = f" for row {rows.start + index}" if by_row else ""
        masks = " Mask every NaN cell of the data." if model.data.has_nan else ""
        raise ValueError(
            f"the log density is not finite at the start: log_likelihood(init) is "
            f"{float(flat[index])}{where}. Choose an init under which every "
            f"row is possible, and declare bounds in `constraints`.{masks}"
        )
    if model.data.has_nan:
        _check_masking(model, rows)


def _check_masking(model: ModelSpec, rows: slice) -> None:
    """Refuse NaN cells that are masked in the value, and still reach the gradient."""
    x = model.beside_start(1e-3)
    try:
        with torch.enable_grad():
            (slope,) = torch.autograd.grad(_call(model, rows, x.requires_grad_()).nansum(), x)
    except FAILURES:
        return
    if slope.isnan().any():
        raise ValueError(
            "the gradient of log_likelihood is NaN, though its value is finite. Replace missing "
            "cells before computing with them, as with y.nan_to_num(), and then mask the result"
        )
