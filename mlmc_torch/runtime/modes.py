"""The state of torch, and of context variables, that a run needs whatever the caller's is."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from typing import Any, TypeVar

import torch

Value = TypeVar("Value")


@contextmanager
def holding(variable: ContextVar[Value], value: Value) -> Iterator[Value]:
    """Give a context variable this value in the enclosed code."""
    token = variable.set(value)
    try:
        yield value
    finally:
        variable.reset(token)


@contextmanager
def numerical_mode() -> Iterator[None]:
    """Turn off gradients, and autocast and TF32, whose few bits would bias a control variate."""
    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.no_grad())
        for device in ("cpu", "cuda") if torch.cuda.is_available() else ("cpu",):
            stack.enter_context(torch.autocast(device, enabled=False))
        _use_full_precision(stack)
        yield


def require_float64(device: torch.device | str) -> None:
    """Refuse a device with no float64, such as Apple's mps, before any work is done on it."""
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except TypeError as error:
        raise ValueError(
            f"the device {str(device)!r} has no float64, which sums and error bars need even for "
            "a float32 model. Use the CPU or CUDA"
        ) from error


def _use_full_precision(stack: ExitStack) -> None:
    backends: Any = torch.backends
    cudnn, mkldnn = backends.cudnn, backends.mkldnn
    owners = backends.cuda.matmul, cudnn.conv, cudnn.rnn, mkldnn.matmul, mkldnn.conv, mkldnn.rnn
    for owner in owners:
        stack.callback(_restore_precision, owner, owner.fp32_precision)
    # torch has older switches too. Reading one raises while it disagrees with the newer ones, and
    # torch.compile reads them, so they move together unless the caller has parted them already.
    with suppress(RuntimeError):
        if (level := torch.get_float32_matmul_precision()) != "highest":
            stack.callback(torch.set_float32_matmul_precision, level)
            torch.set_float32_matmul_precision("highest")
    with suppress(RuntimeError):
        if cudnn.allow_tf32:
            stack.callback(setattr, cudnn, "allow_tf32", True)
            cudnn.allow_tf32 = False
    for owner in owners:
        if owner.fp32_precision not in ("ieee", "none"):
            owner.fp32_precision = "ieee"


def _restore_precision(owner: Any, precision: str) -> None:
    # "none" follows torch.backends.fp32_precision, which is where the value may have come from.
    for value in ("none", precision):
        if owner.fp32_precision != precision:
            owner.fp32_precision = value
