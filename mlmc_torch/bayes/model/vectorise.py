"""Apply a user's function of one parameter value to a batch of values."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.distributions import Distribution
from torch.overrides import TorchFunctionMode

from mlmc_torch.bayes.model.factorisations import FORGIVING
from mlmc_torch.runtime.parallel.workers import EXCLUSIVE

_PRODUCTS = torch.matmul, Tensor.matmul, Tensor.__matmul__


class NotVectorisableError(ValueError):
    """A user's function does something that ``torch.vmap`` cannot batch."""


@contextmanager
def _without_validation() -> Iterator[None]:
    """Stop torch.distributions from branching on values, which a batch cannot do."""
    previous = Distribution._validate_args
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(previous)


class _LogNdtr(torch.autograd.Function):
    """log Φ with the rule for vmap that torch lacks, without which it loops over the batch."""

    @staticmethod
    def forward(x: Tensor) -> Tensor:
        return torch.special.log_ndtr(x)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs, output)
        ctx.save_for_forward(*inputs, output)

    @staticmethod
    def backward(ctx: Any, *changes: Tensor) -> Tensor:
        x, output = ctx.saved_tensors
        return changes[0] * (-output - x * x / 2).exp() / math.sqrt(2 * math.pi)

    jvp = backward

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int], x: Tensor) -> tuple[Tensor, int]:
        return _LogNdtr.apply(x), in_dims[0]


class _BetterDerivatives(TorchFunctionMode):
    """Swap some functions that are common in likelihoods for equal ones.

    Under vmap, torch spells out the logistic likelihoods in up to thirty kernels, with a derivative
    that is wrong at 0. The second derivative of logaddexp is NaN once its arguments are far apart.
    ``X @ w`` comes out with the batch on its last axis, which halves the speed of what follows.
    A factorisation raises for the whole batch when one matrix fails.
    """

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in FORGIVING and args:
            return FORGIVING[func](*args, **kwargs)
        if func in _PRODUCTS and not kwargs and _are_matrix_and_vector(*args):
            return torch.matmul(args[1], args[0].mT)
        if func is torch.special.log_ndtr and len(args) == 1 and not kwargs:
            return _LogNdtr.apply(*args)
        if func is F.logsigmoid and len(args) == 1:
            return F.softplus(args[0], beta=-1)
        if func in (torch.logaddexp, torch.Tensor.logaddexp) and len(args) == 2 and not kwargs:
            return torch.stack(torch.broadcast_tensors(*args)).logsumexp(0)
        if func is F.binary_cross_entropy_with_logits and len(args) == 2:
            options = {name: value for name, value in kwargs.items() if value is not None}
            logits, target = args
            if options.keys() == {"reduction"} and options["reduction"] == "none":
                return F.softplus(logits) - logits * target
        return func(*args, **kwargs)


def _are_matrix_and_vector(matrix: Any, vector: Any) -> bool:
    both = isinstance(matrix, Tensor) and isinstance(vector, Tensor)
    return both and matrix.layout == torch.strided and (matrix.ndim, vector.ndim) == (2, 1)


def vectorised(
    function: Callable[..., Any], name: str, *arguments: Any, in_dims: Any = 0, **options: Any
) -> Any:
    """Call ``function`` under ``torch.vmap``, and turn that transform's errors into advice.

    One thread does so at a time: validation is a switch for the whole process, and ``function``
    may use forward mode or ``functional_call``, which are no safer.
    """
    try:
        with EXCLUSIVE, _without_validation(), _BetterDerivatives():
            return torch.vmap(function, in_dims, **options)(*arguments)
    except RuntimeError as error:
        if not any(word in str(error) for word in ("vmap", "functorch", "storage")):
            raise
        raise NotVectorisableError(
            f"{name} cannot be vectorised over parameter values. It must use torch operations "
            "alone, with torch.where in place of `if`, and no .item(), .numpy(), random numbers "
            f"or writing into a fresh tensor. torch said: {error}"
        ) from error
