"""Matrix factorisations that give NaN for a matrix that fails, and leave the rest of its batch.

torch's own raise, which would lose every chain for one that has strayed.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, linalg


def _spoiled(result: Any, sound: Tensor) -> Any:
    """Make a result and its gradient NaN, except for the matrices that are ``sound``."""
    if not isinstance(result, Tensor):
        return type(result)([_spoiled(part, sound) for part in result])
    if not (result.is_floating_point() or result.is_complex()):
        return result
    # Under vmap all of these matrices belong to one value of the parameters.
    return result * torch.where(sound.all(), 1.0, math.nan).to(result.dtype)


def _with_status(function: Callable[..., Any], *args: Any, **options: Any) -> Any:
    result, status = function(*args, **options)
    return _spoiled(result, status == 0)


def _cholesky(matrix: Tensor, upper: bool = False) -> Tensor:
    return _with_status(linalg.cholesky_ex, matrix, upper=upper)


def _lu_factor(matrix: Tensor, **options: Any) -> Any:
    *factors, status = linalg.lu_factor_ex(matrix, **options)
    return _spoiled(torch.return_types.linalg_lu_factor(factors), status == 0)  # type: ignore[attr-defined]


def _if_finite(function: Callable[..., Any], matrix: Tensor, *args: Any, **options: Any) -> Any:
    """Iterative factorisations fail only on entries that are not finite."""
    finite = matrix.isfinite().all()
    harmless = torch.where(finite, _spoiled(matrix, finite), 0)
    return _spoiled(function(harmless, *args, **options), finite)


_ITERATIVE = (
    linalg.eigh,
    linalg.eigvalsh,
    linalg.eig,
    linalg.eigvals,
    linalg.svd,
    linalg.svdvals,
    linalg.pinv,
    torch.svd,
    torch.pinverse,
)

FORGIVING: dict[Any, Callable[..., Any]] = {
    **dict.fromkeys((linalg.cholesky, torch.cholesky, Tensor.cholesky), _cholesky),
    **dict.fromkeys(
        (linalg.inv, torch.inverse, Tensor.inverse), partial(_with_status, linalg.inv_ex)
    ),
    linalg.solve: partial(_with_status, linalg.solve_ex),
    linalg.lu_factor: _lu_factor,
    **{function: partial(_if_finite, function) for function in _ITERATIVE},
}
