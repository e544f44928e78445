"""Build the compiled loops when a run wants them, and hand them the data."""

import ctypes
import functools
from ctypes import c_long, c_void_p
from importlib.resources import files

import torch
from torch import Tensor
from torch.nn.functional import pad

from mlmc_torch.bayes.families import Canonical, Poisson
from mlmc_torch.runtime.compilation import current_policy, warn_eager
from mlmc_torch.runtime.native import normals, toolchain

# Beyond this, torch's own products are as fast. rows.cpp has room for no more.
MAX_FEATURES = 128
# With fewer rows × features, a whole eager run is over before a first build would be.
_WORTHWHILE = 2**20


class Table(ctypes.Structure):
    """Rows of a regression. It keeps its arrays alive."""

    _fields_ = (
        *((name, c_void_p) for name in ("X", "y", "weights")),
        *((name, c_long) for name in ("rows", "features", "padded", "is_poisson")),
    )

    def __init__(self, arrays: tuple[Tensor, ...], family: Canonical) -> None:
        self.arrays = [array.contiguous() for array in arrays]
        X, lanes = arrays[0], toolchain.lanes(arrays[0].dtype)
        addresses = [*(array.data_ptr() for array in self.arrays), None][:3]
        width = (X.shape[1] // lanes + 1) * lanes
        super().__init__(*addresses, *X.shape, width, isinstance(family, Poisson))

    def widened(self, matrix: Tensor) -> Tensor:
        """Return a copy whose rows are padded."""
        return pad(matrix, (0, self.padded - matrix.shape[-1])).contiguous()


def is_wanted(rows: int, like: Tensor) -> bool:
    """Whether the run under way compiles a regression whose coefficients are ``like``."""
    mode, fits = current_policy().mode, len(like) <= MAX_FEATURES
    is_plain = type(like) is Tensor and like.is_cpu and like.dtype in (torch.float32, torch.float64)
    return fits and is_plain and (rows * len(like) >= _WORTHWHILE if mode == "auto" else bool(mode))


def load(dtype: torch.dtype) -> ctypes.CDLL | None:
    """Return the loops, or None if there is no compiler."""
    try:
        return toolchain.build(_source(dtype), dtype)
    except toolchain.NoCompilerError as error:
        if current_policy().mode is True:
            warn_eager(str(error))
        return None


def address(tensor: Tensor | None) -> c_void_p:
    """Return a pointer to a tensor's first number."""
    return c_void_p(None if tensor is None else tensor.data_ptr())


@functools.cache
def _source(dtype: torch.dtype) -> str:
    own = (files(__package__).joinpath(f"{name}.cpp") for name in ("rows", "chains"))
    return "\n".join([normals.source_code(dtype), *(file.read_text("utf-8") for file in own)])
