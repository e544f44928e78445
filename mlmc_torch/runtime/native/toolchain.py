"""Build C++ for this processor's vectors, and load it. Builds are kept on disk."""

import ctypes
import functools
import os
import platform
import shlex
import shutil
import signal
import subprocess
import tempfile
from contextlib import suppress
from importlib.resources import files
from pathlib import Path

import torch

from mlmc_torch.runtime.deadline import OutOfTimeError, check_deadline
from mlmc_torch.runtime.native import cache

UNARY_FUNCTIONS = (
    "sqrt", "fabs", "floor", "ceil", "trunc", "exp", "exp2", "expm1", "log", "log2", "log10",
    "log1p", "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh",
    "atanh", "erf", "erfc",
)  # fmt: skip
_BINARY_FUNCTIONS = ("pow", "atan2", "hypot", "fmod")
# The bytes in a vector, its letter in the names of glibc's vector functions, and its flags.
_PROCESSORS = {
    "AVX512": (64, "e", "-mavx512f -mavx512dq -mavx512vl -mavx512bw -mfma"),
    "AVX2": (32, "d", "-mavx2 -mfma"),
}
_ANY_PROCESSOR = (16, "", "")
# Fusing a product with a sum could turn a difference that is exactly zero into a negative one.
_FLAGS = "-std=c++17 -O2 -ftree-vectorize -ffp-contract=off -fno-math-errno -fno-trapping-math"
_POLL_SECONDS = 0.05


class NoCompilerError(Exception):
    """There is no C++ compiler, or none that works."""


def lanes(dtype: torch.dtype) -> int:
    """Return how many numbers a ``vec`` holds."""
    return _processor()[0] // dtype.itemsize


def build(source: str, dtype: torch.dtype) -> ctypes.CDLL:
    """Compile ``source``, which may use what vectors.cpp defines, with ``real`` as ``dtype``."""
    return _build(_compiler(), _processor()[2], _prelude(dtype, _processor()) + source)


def _compiler() -> tuple[str, ...]:
    """Return the command. ``CXX`` is a path, or several words such as ``ccache g++``."""
    given = os.environ.get("CXX", "").strip()
    commands = [[given]] if given else [["g++"], ["clang++"], ["c++"]]
    with suppress(ValueError):
        commands += [shlex.split(given)] if given else []
    for first, *rest in commands:
        if found := shutil.which(first):
            return found, *rest
    raise NoCompilerError(
        f"there is no C++ compiler ({given or 'g++, clang++, c++'}); set CXX to one"
    )


def _key(compiler: tuple[str, ...], options: list[str], source: str) -> str:
    """Return all that a build depends on. A program is known by its file's size and date."""
    programs = [Path(path).resolve() for path in map(shutil.which, compiler) if path]
    versions = [(str(path), path.stat().st_size, path.stat().st_mtime_ns) for path in programs]
    return repr((compiler, versions, options, platform.machine(), platform.libc_ver(), source))


@functools.cache
def _build(compiler: tuple[str, ...], flags: str, source: str) -> ctypes.CDLL:
    options = [*_FLAGS.split(), *flags.split(), "-shared", "-fPIC"]
    try:
        key = _key(compiler, options, source)
        if kept := cache.find(key):
            # The folder may be one that nothing can be run from.
            with suppress(OSError):
                return ctypes.CDLL(str(kept))
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            code, library = Path(folder, "kernel.cpp"), Path(folder, "kernel.so")
            code.write_text(source, encoding="utf-8")
            _run([*compiler, *options, str(code), "-o", str(library), "-lm"], folder)
            cache.keep(key, library)
            return ctypes.CDLL(str(library))
    except OutOfTimeError:
        raise
    except OSError as error:
        raise NoCompilerError(
            f"the compiled code could not be built or loaded ({error}); "
            "set TMPDIR to a folder where files may be written and run"
        ) from error


def _run(command: list[str], folder: str) -> None:
    """Run a compiler with its scratch files in ``folder``, until the time limit or Ctrl-C."""
    with subprocess.Popen(
        command,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        errors="replace",
        env=os.environ | {"TMPDIR": folder},
        start_new_session=True,
    ) as process:
        try:
            report = _await_report(process)
        except BaseException:
            # The compiler's passes are processes of their own.
            with suppress(AttributeError, OSError):
                os.killpg(process.pid, signal.SIGKILL)
            process.kill()
            raise
    if process.returncode:
        errors = (line for line in report.splitlines() if "error" in line)
        raise NoCompilerError(f"{command[0]} failed ({next(errors, process.returncode)})")


def _await_report(process: "subprocess.Popen[str]") -> str:
    while True:
        check_deadline()
        with suppress(subprocess.TimeoutExpired):
            return process.communicate(timeout=_POLL_SECONDS)[1]


def _processor() -> tuple[int, str, str]:
    return _PROCESSORS.get(torch.backends.cpu.get_cpu_capability(), _ANY_PROCESSOR)


@functools.cache
def _prelude(dtype: torch.dtype, processor: tuple[int, str, str]) -> str:
    """Return vectors.cpp, and a function ``vsin`` and so on for each function of C's."""
    (size, letter, _), single = processor, dtype == torch.float32
    count, suffix = size // dtype.itemsize, "f" if single else ""
    lines = [
        f"#define DOUBLE {int(not single)}",
        f"typedef {'float' if single else 'double'} real;",
        f"constexpr long LANES = {count};",
        f"constexpr real LARGEST = {torch.finfo(dtype).max!r};",
        "typedef real vec __attribute__((vector_size(sizeof(real) * LANES)));",
    ]
    for name in UNARY_FUNCTIONS + _BINARY_FUNCTIONS:
        operands = "ab" if name in _BINARY_FUNCTIONS else "a"
        header = f"vec v{name}({', '.join(f'vec {x}' for x in operands)})"
        symbol = f"_ZGV{letter}N{count}{'v' * len(operands)}_{name}{suffix}"
        if letter and hasattr(_vector_math(), symbol):
            lines.append(f'extern "C" {header} asm("{symbol}") __attribute__((const));')
        else:
            call = f"__builtin_{name}{suffix}({', '.join(f'{x}[i]' for x in operands)})"
            loop = f"for (int i = 0; i < LANES; i++) a[i] = {call};"
            lines.append(f"static inline {header} {{ {loop} return a; }}")
    return "\n".join([*lines, files(__package__).joinpath("vectors.cpp").read_text("utf-8")])


@functools.cache
def _vector_math() -> ctypes.CDLL | None:
    try:
        return ctypes.CDLL("libmvec.so.1")
    except OSError:
        return None
