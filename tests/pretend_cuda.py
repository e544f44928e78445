"""A make-believe GPU: CPU tensors that say they are on CUDA, and are held to CUDA's rules.

Unlike meta tensors they have values, so whole runs work, pilots included. A tensor is "on the
device" if its storage is marked, which views and `torch.func`'s wrappers share.
"""

import re
from contextlib import ExitStack, contextmanager
from unittest import mock

import torch
from torch import Tensor
from torch._C import _functorch
from torch.overrides import TorchFunctionMode
from torch.utils import _device

from mlmc_torch.runtime import sobol, streams
from mlmc_torch.runtime.parallel import memory

CUDA, CPU = torch.device("cuda", 0), torch.device("cpu")
# These take CPU tensors beside CUDA ones, or only look at their arguments.
LENIENT = {"__getitem__", "__setitem__", "copy_", "expand_as", "view_as", "grad", "backward"}
LENIENT |= {"_has_compatible_shallow_copy_type", "__set__", "__deepcopy__"}
MOVERS = {"to", "cpu", "cuda", "as_tensor", "tensor", "new_tensor", "type_as"}


class DeviceAssert(BaseException):
    """An index was out of bounds in a kernel. On CUDA nothing works after that."""


class Generator(torch.Generator):
    """One made for the device, which draws on the CPU all the same."""

    def __new__(cls, device="cpu"):
        generator = super().__new__(cls)
        generator.place = torch.device(device)
        return generator

    def __init__(self, device="cpu"):
        pass

    def get_offset(self):
        return getattr(self, "offset", 0)

    def set_offset(self, offset):
        assert offset % 4 == 0
        self.offset = offset

    device = property(lambda self: CUDA if self.place.type == "cuda" else CPU)


def tensors(value):
    if isinstance(value, Tensor):
        return [value]
    parts = value if isinstance(value, list | tuple) else ()
    return [tensor for part in parts for tensor in tensors(part)]


def storage(tensor):
    while _functorch.is_functorch_wrapped_tensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    return (tensor._values() if tensor.is_sparse else tensor).untyped_storage()


def is_marked(tensor):
    return getattr(storage(tensor), "on_device", False)


def marked(value):
    for tensor in tensors(value):
        storage(tensor).on_device = True
    return value


def place(value):
    """Return whether an argument names the device, the CPU, or (None) no place at all."""
    if isinstance(value, Tensor):
        return is_marked(value)
    return torch.device(value).type == "cuda" if isinstance(value, str | torch.device) else None


def indexes_in_a_kernel(name, args, inputs):
    """Whole numbers and slices are checked on the host; arrays of indices are not."""
    if name.endswith("item__"):
        parts = args[1] if isinstance(args[1], tuple) else (args[1],)
        return any(isinstance(part, list | Tensor) for part in parts)
    return any(x.dtype in (torch.int32, torch.int64) for x in inputs)


class Rules(TorchFunctionMode):
    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(func, "__name__", "")
        # torch applies its default device beneath this mode, which is too late to pretend.
        if func in _device._device_constructors() and kwargs.get("device") is None:
            kwargs |= {"device": _device.CURRENT_DEVICE} if _device.CURRENT_DEVICE else {}
        inputs = tensors([args, list(kwargs.values())])
        asked, found = place(kwargs.get("device")), any(map(is_marked, inputs))
        if asked:
            kwargs["device"] = CPU
        if name in MOVERS:
            return self.move(func, name, args, kwargs, asked)
        if (
            name == "__get__"
            and found
            and func.__self__.__name__ in ("device", "is_cpu", "is_cuda")
        ):
            return {"device": CUDA, "is_cpu": False, "is_cuda": True}[func.__self__.__name__]
        if name in ("numpy", "__array__") and found and not kwargs.get("force"):
            raise TypeError("can't convert cuda:0 device type tensor to numpy. Use Tensor.cpu()")
        on_device = found if asked is None else asked
        # A recorded operation is replayed with the arguments that it had below this mode.
        if isinstance(func, torch._ops.OpOverload):
            return marked(func(*args, **kwargs))
        self.check(name, inputs, found, on_device, kwargs.get("generator"))
        try:
            result = func(*args, **kwargs)
        except (IndexError, RuntimeError) as error:
            outside = re.search("out of (bounds|range)|Class values must", str(error))
            if found and outside and indexes_in_a_kernel(name, args, inputs):
                raise DeviceAssert(f"{name}: {error}") from error
            raise
        return marked(result) if on_device and name != "copy_" else result

    def check(self, name, inputs, found, on_device, generator):
        mixed = found and any(x.ndim and not is_marked(x) for x in inputs)
        # A CPU index may pick from the device, but not the other way round.
        if mixed and (name not in LENIENT or (name.endswith("item__") and not place(inputs[0]))):
            raise RuntimeError(f"Expected all tensors to be on the same device in {name}")
        if generator is not None and (generator.device.type == "cuda") != on_device:
            raise RuntimeError(f"Expected a generator of the tensor's own device in {name}")

    def move(self, func, name, args, kwargs, asked):
        source = args[1] if name == "new_tensor" else args[0]
        was = isinstance(source, Tensor) and is_marked(source)
        others = {"to": args[1:], "type_as": args[1:], "new_tensor": args[:1]}.get(name, ())
        wishes = [asked, {"cpu": False, "cuda": True}.get(name), *map(place, others), was]
        goes = next(wish for wish in wishes if wish is not None)
        if name == "to":
            args = [CPU if not isinstance(x, Tensor) and place(x) else x for x in args]
        result = source if name == "cuda" else func(*args, **kwargs)
        result = result if goes == was else result.clone()
        return marked(result) if goes else result


@contextmanager
def pretend_cuda():
    """Yield a device that works without a GPU, in this thread."""
    with ExitStack() as stack:
        for owner, name, value in [
            (torch, "Generator", Generator),
            (streams, "Generator", Generator),
            (torch.cuda, "is_available", lambda: True),
            (sobol, "QuasiGenerator", type("QuasiGenerator", (Generator,), {})),
            (memory, "is_gauged", lambda device: False),
        ]:
            stack.enter_context(mock.patch.object(owner, name, value))
        stack.enter_context(Rules())
        yield CUDA
