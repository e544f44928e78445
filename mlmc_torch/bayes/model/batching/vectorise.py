"""Apply a user's function of one parameter value to a batch of values."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from enum import Enum, auto
from itertools import repeat
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch._C._functorch import is_batchedtensor as is_batched
from torch.distributions import Distribution
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_flatten, tree_leaves, tree_map, tree_unflatten

from mlmc_torch.bayes.model.batching.factorisations import FORGIVING
from mlmc_torch.bayes.model.batching.rewrites import Rewrites
from mlmc_torch.bayes.model.batching.sparse import is_sparse_product, sparse_product
from mlmc_torch.runtime.deadline import check_deadline
from mlmc_torch.runtime.parallel.workers import EXCLUSIVE

_PRODUCTS = torch.matmul, Tensor.matmul, Tensor.__matmul__
# What a function raises when it cannot be used in the way that is being tried.
FAILURES = RuntimeError, ValueError, TypeError, LookupError, ArithmeticError, AssertionError


class Batching(Enum):
    """The ways to apply a function to many values of the parameters, the quickest first."""

    VMAP = auto()
    REWRITTEN = auto()
    LOOP = auto()


class NotVectorisableError(ValueError):
    """A user's function does something that ``torch.vmap`` cannot batch."""


@contextmanager
def if_possible() -> Iterator[None]:
    """Leave the block if the user's function cannot be used so. Lack of memory is no such fault."""
    try:
        yield
    except torch.OutOfMemoryError:
        raise
    except FAILURES:
        pass


@contextmanager
def without_validation() -> Iterator[None]:
    """Stop torch.distributions from branching on values, which a batch cannot do."""
    # It is a switch for the whole process.
    with EXCLUSIVE:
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
    So does ``effects[codes]``, whose derivative is slow as well.
    ``X @ W`` copies X for each W of the batch.
    A factorisation raises for the whole batch when one matrix fails.
    """

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in FORGIVING and args:
            return FORGIVING[func](*args, **kwargs)
        if not kwargs and is_sparse_product(func, args):
            return sparse_product(*args)
        if func in _PRODUCTS and not kwargs and _are_matrix_and_vector(*args):
            # A slice of the parameters would be multiplied chain by chain.
            return torch.matmul(args[1].clone(), args[0].mT)
        if func is Tensor.__getitem__ and _are_values_and_codes(*args):
            return _looked_up(*args)
        if not kwargs and (product := _shared_product(func, *args[:3])) is not None:
            return product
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


@contextmanager
def user_code() -> Iterator[None]:
    """Run a user's function as it is run for samplers: unvalidated, with better derivatives."""
    with without_validation(), _BetterDerivatives():
        yield


def derivative(
    y: Tensor, x: Tensor, along: Tensor | None = None, create_graph: bool = False
) -> Tensor:
    """Return the derivative of ``y``, or of ``y · along``. It may not depend on ``x`` at all."""
    gradient = None
    if y.requires_grad:
        (gradient,) = torch.autograd.grad(y, x, along, True, create_graph, allow_unused=True)
    return torch.zeros_like(x) if gradient is None else gradient


def _shared_product(func: Any, X: Any = None, W: Any = None, bias: Any = None) -> Tensor | None:
    """Return a linear layer's output by one product, if the batch shares X and not the weights."""
    if not (func is F.linear or func in _PRODUCTS) or not all(map(torch.is_tensor, (X, W))):
        return None
    if (X.ndim, W.ndim, X.layout) != (2, 2, torch.strided) or is_batched(X) or not is_batched(W):
        return None
    # Only a dense batch of weights is folded into one matrix.
    stacked = torch.stack([W if func is F.linear else W.mT])[0]
    product = (stacked @ X.mT).mT.contiguous()
    return product if bias is None else product + bias


def _are_matrix_and_vector(matrix: Any, vector: Any) -> bool:
    both = isinstance(matrix, Tensor) and isinstance(vector, Tensor)
    return (
        both
        and matrix.layout == vector.layout == torch.strided
        and (matrix.ndim, vector.ndim) == (2, 1)
    )


def _are_values_and_codes(values: Tensor, codes: Any) -> bool:
    is_codes = isinstance(codes, Tensor) and codes.dtype == torch.int64 and codes.ndim == 1
    is_dense = values.layout == torch.strided and values.is_floating_point()
    return is_codes and is_dense and values.ndim > 0 and codes.device == values.device


def _looked_up(values: Tensor, codes: Tensor) -> Tensor:
    return values.index_select(0, codes.add(codes < 0, alpha=len(values)))


def vectorised(
    function: Callable[..., Any], name: str, *arguments: Any, in_dims: Any = 0, **options: Any
) -> Any:
    """Call ``function`` as ``torch.vmap`` would, by the first kind of `Batching` that works."""
    for how in (Batching.VMAP, Batching.REWRITTEN):
        with suppress(NotVectorisableError):
            return batched(how, function, name, *arguments, in_dims=in_dims, **options)
    return batched(Batching.LOOP, function, name, *arguments, in_dims=in_dims, **options)


def batched(
    how: Batching,
    function: Callable[..., Any],
    name: str,
    *arguments: Any,
    in_dims: Any = 0,
    **options: Any,
) -> Any:
    """Call ``function`` along the first axis of each argument whose ``in_dims`` is 0.

    One thread does so at a time: validation is a switch for the whole process, and ``function``
    may use forward mode or ``functional_call``, which are no safer.

    Raises:
        NotVectorisableError: The function works on one value, but not on a batch in this way.
    """
    dims = in_dims if isinstance(in_dims, tuple) else (in_dims,) * len(arguments)
    with user_code(), ExitStack() as stack:
        if how is not Batching.VMAP and torch.is_grad_enabled():
            # A loop that fills a tensor writes over what autograd has saved of it.
            copies = torch.autograd.graph.saved_tensors_hooks(_saved_copy, lambda saved: saved)
            stack.enter_context(copies)
        if how is Batching.LOOP:
            return _looped(function, name, arguments, dims, "randomness" in options)
        try:
            if how is Batching.VMAP:
                return torch.vmap(function, dims, **options)(*arguments)
            return _rewritten(function, arguments, dims, options)
        except (torch.OutOfMemoryError, torch.linalg.LinAlgError):
            raise
        except FAILURES as error:
            failure = error
        # An error of the function's own is raised as it is.
        with torch.no_grad(), torch.random.fork_rng([]):
            function(*next(_slices(arguments, dims)))
        raise NotVectorisableError(
            f"{name} cannot be vectorised over parameter values. It must use torch operations "
            "alone, with torch.where in place of `if`, and no .item(), .numpy() or random "
            f"numbers. torch said: {failure}"
        ) from failure


def first_line(error: BaseException) -> str:
    """Return the first sentence of what torch said, which names the operation."""
    cause = error.__cause__ if isinstance(error, NotVectorisableError) else None
    return str(cause or error).strip().partition("\n")[0].partition(". ")[0].rstrip(".")


def _saved_copy(tensor: Tensor) -> Tensor:
    return tensor.detach().clone()


def _rewritten(function: Callable[..., Any], arguments: Any, dims: Any, options: Any) -> Any:
    def call(zero: Tensor, *given: Any) -> Any:
        with Rewrites(zero):
            return function(*given)

    like = tree_leaves(arguments[dims.index(0)])[0]
    return torch.vmap(call, (0, *dims), **options)(like.new_zeros(len(like)), *arguments)


def _slices(arguments: Any, dims: Any) -> Iterator[tuple[Any, ...]]:
    """Yield the arguments of each call in a loop."""

    def unbound(tree: Any) -> Iterator[Any]:
        tensors, shape = tree_flatten(tree)
        return (tree_unflatten(one, shape) for one in zip(*map(torch.unbind, tensors), strict=True))

    pairs = zip(arguments, dims, strict=True)
    return zip(*(repeat(x) if dim is None else unbound(x) for x, dim in pairs), strict=False)


def _random_state(device: torch.device) -> list[bytes]:
    states = [torch.get_rng_state()]
    if device.type == "cuda" and torch.cuda.is_initialized():
        states.append(torch.cuda.get_rng_state(device))
    return [state.numpy().tobytes() for state in states]


def _looped(function: Any, name: str, arguments: Any, dims: Any, random: bool) -> Any:
    device = tree_leaves(arguments[dims.index(0)])[0].device
    outputs, before = [], _random_state(device)
    for given in _slices(arguments, dims):
        outputs.append(function(*given))
        if len(outputs) > 1:
            check_deadline()
        elif not random and _random_state(device) != before:
            raise ValueError(f"{name} must be deterministic, but draws random numbers")

    def stack(*parts: Any) -> Tensor:
        tensors = (torch.as_tensor(part, device=device) for part in parts)
        return torch.stack(torch.broadcast_tensors(*tensors))

    return tree_map(stack, *outputs)
