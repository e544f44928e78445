"""Build the compiled loops when a run wants them, and hand them the data."""

import ctypes
import functools
from ctypes import c_long, c_void_p
from enum import IntEnum
from importlib.resources import files

import torch
from torch import Tensor
from torch.nn.functional import pad

from mlmc_torch.bayes.native.formulas import MAX_ARRAYS, Term
from mlmc_torch.runtime.compilation import current_policy
from mlmc_torch.runtime.deadline import seconds_left
from mlmc_torch.runtime.native import normals, toolchain

# Beyond this, torch's own products are as fast. rows.cpp has room for no more.
MAX_FEATURES = 128
# With fewer rows × features, a whole eager run is over before a first build would be.
_WORTHWHILE = 2**20
# A first build must not use up a short time limit.
_LEAST_SECONDS = 8.0


class Cumulant(IntEnum):
    """The b of a built-in log likelihood y η − b(η), as rows.cpp numbers it."""

    SOFTPLUS = 0
    EXP = 1


class _Formulas(ctypes.Structure):
    _fields_ = (
        ("of", c_void_p * 3),
        ("constants", c_void_p),
        ("arrays", c_void_p * MAX_ARRAYS),
        ("widths", c_long * MAX_ARRAYS),
        *((name, c_long) for name in ("array_count", "width")),
    )


class Table(ctypes.Structure):
    """Rows, and the built-in family or the traced term that reads them. It keeps both alive."""

    _fields_ = (
        *((name, c_void_p) for name in ("X", "y", "weights", "formulas")),
        *((name, c_long) for name in ("rows", "features", "padded", "is_poisson")),
    )

    def __init__(self, arrays: tuple[Tensor, ...], term: Cumulant | Term, like: Tensor) -> None:
        self.arrays, self.term = [array.to(like.dtype).contiguous() for array in arrays], term
        features, lanes = like.shape[-1], toolchain.lanes(like.dtype)
        sizes = len(arrays[0]) if arrays else 1, features, (features // lanes + 1) * lanes
        starts = tuple(array.data_ptr() for array in self.arrays)
        if isinstance(term, Cumulant):
            super().__init__(*(*starts, None, None)[:3], None, *sizes, term)
            return
        of = tuple(ctypes.cast(getattr(term.library, f"formula{k}"), c_void_p) for k in range(3))
        widths = tuple(array.shape[1:].numel() for array in arrays)
        self.own = _Formulas(of, address(term.constants), starts, widths, len(widths), sum(widths))
        super().__init__(None, None, None, ctypes.addressof(self.own), *sizes)

    def widened(self, matrix: Tensor) -> Tensor:
        """Return a copy whose rows are padded."""
        return pad(matrix, (0, self.padded - matrix.shape[-1])).contiguous()


class Estimator(ctypes.Structure):
    """A gradient estimate from minibatches, as chains.cpp describes it."""

    _POINTERS = "tickets", "row_weights", "mean", "push", "pull", "hessian", "slope"
    _fields_ = (
        *((name, Table) for name in ("table", "prior")),
        *((name, c_void_p) for name in _POINTERS),
        *((name, c_long) for name in ("ticket_count", "batch", "used")),
    )


def is_wanted(rows: int, like: Tensor) -> bool:
    """Whether the run under way compiles a model whose parameters are ``like``."""
    mode, fits = current_policy().mode, len(like) <= MAX_FEATURES
    is_plain = type(like) is Tensor and like.is_cpu and like.dtype in (torch.float32, torch.float64)
    if mode == "auto":
        mode = rows * len(like) >= _WORTHWHILE and seconds_left() > _LEAST_SECONDS
    return fits and is_plain and mode


def load(dtype: torch.dtype) -> ctypes.CDLL:
    """Return the loops, or raise `NoCompilerError`."""
    return toolchain.build(_source(dtype), dtype)


def address(tensor: Tensor | None) -> c_void_p:
    """Return a pointer to a tensor's first number."""
    return c_void_p(None if tensor is None else tensor.data_ptr())


@functools.cache
def _source(dtype: torch.dtype) -> str:
    own = (files(__package__).joinpath(f"{name}.cpp") for name in ("rows", "formulas", "chains"))
    return "\n".join([normals.source_code(dtype), *(file.read_text("utf-8") for file in own)])
