"""The container of every file the package writes: named arrays and a JSON header.

It is a safetensors file, and in version 1 an npz. Neither holds a pickle. A file is replaced in
one step, so that it is always whole.
"""

import glob
import json
import os
import secrets
import shutil
import zipfile
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import safetensors.numpy
import torch

from mlmc_torch.runtime.layout import Tree, as_tree, leaves

FilePath: TypeAlias = str | os.PathLike[str]
Contents: TypeAlias = tuple[dict[str, Any], dict[str, np.ndarray]]

VERSION = 3
# The first bytes of an npz.
_ZIP = b"PK\x03\x04"
_DAMAGE = (safetensors.SafetensorError, zipfile.BadZipFile, EOFError, OSError)


def as_path(path: FilePath, kind: str) -> Path:
    """Check a user's path, and expand its ``~``."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"the path of a {kind} must be a str or a Path, got {path!r}")
    if (found := Path(path).expanduser()).is_dir():
        raise IsADirectoryError(f"the path of a {kind} must name a file, got the folder {found}")
    return found


def write_archive(
    path: FilePath,
    kind: str,
    header: dict[str, Any],
    arrays: dict[str, Any],
    rehearse: bool = False,
) -> None:
    """Write a file of this ``kind``. If that fails, whatever was at ``path`` is still there.

    ``rehearse`` does all but put the file in place.
    """
    target = as_path(path, kind).resolve()
    text = json.dumps(header, default=_plain)
    arrays = {name: np.require(array, requirements="C") for name, array in arrays.items()}
    labels = {"format": f"mlmc_torch {kind}", "version": str(VERSION)}
    labels |= {"header": text, "crc32": _checksum(text, arrays)}
    # Each writer has its own draft, since several ranks may save one result to one path.
    draft = target.with_name(f"{target.name}.{secrets.token_hex(4)}.part")
    try:
        with draft.open("xb") as file:
            file.write(safetensors.numpy.save(arrays, labels))
            file.flush()
            os.fsync(file.fileno())
        if not rehearse:
            draft.replace(target)
            _flush_folder(target.parent)
    except OSError as error:
        raise OSError(error.errno, f"cannot write the {kind} {path}: {error.strerror}") from error
    finally:
        with suppress(OSError):
            draft.unlink()


def keep_copy(path: Path, copy: Path) -> None:
    """Make ``copy`` hold what ``path`` holds now, whatever replaces that later."""
    copy.unlink(missing_ok=True)
    try:
        copy.hardlink_to(path.resolve())
    except OSError:
        shutil.copyfile(path, copy)
        with copy.open("rb+") as file:
            os.fsync(file.fileno())
    _flush_folder(copy.parent)


def remove_drafts(path: Path) -> None:
    """Delete what writers of ``path`` left when they were killed."""
    target = path.resolve()
    for draft in target.parent.glob(f"{glob.escape(target.name)}.{'[0-9a-f]' * 8}.part"):
        with suppress(OSError):
            draft.unlink()


def read_archive(path: FilePath, kind: str, *other_kinds: str) -> Contents:
    """Return the header and the arrays, or say by name why the file will not do."""
    source = as_path(path, kind)
    with source.open("rb") as file:
        read = _read_npz if file.read(len(_ZIP)) == _ZIP else _read_safetensors
    try:
        header, arrays = read(source)
        found, version = header["format"], int(header["version"])
    except (*_DAMAGE, KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path} is truncated, damaged or not a {kind} of mlmc_torch; it was left untouched"
        ) from error
    if found not in (f"mlmc_torch {name}" for name in (kind, *other_kinds)):
        raise ValueError(f"{path} is an {found}, and not a {kind}; it was left untouched")
    if version > VERSION:
        raise ValueError(
            f"{path} has the newer format version {version}, and this mlmc_torch reads up to "
            f"{VERSION}. Upgrade it; the file was left untouched"
        )
    return header, arrays


def _read_safetensors(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    with safetensors.safe_open(path, "np") as stored:
        labels, names = stored.metadata(), stored.keys()
        header = {"format": labels["format"], "version": int(labels["version"])}
        # These two labels are all that a later version must keep.
        if header["version"] > VERSION:
            return header, {}
        arrays = {name: stored.get_tensor(name) for name in names}
    if labels["crc32"] != _checksum(labels["header"], arrays):
        raise ValueError("the checksum does not match")
    return json.loads(labels["header"]) | header, arrays


def _read_npz(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as stored:
        arrays = dict(stored)
    return json.loads(arrays.pop("header").tobytes()), arrays


def _checksum(text: str, arrays: dict[str, np.ndarray]) -> str:
    checksum = zlib.crc32(text.encode())
    for name in sorted(arrays):
        checksum = zlib.crc32(name.encode(), checksum)
        checksum = zlib.crc32(arrays[name].reshape(-1).data, checksum)
    return f"{checksum:08x}"


def _flush_folder(folder: Path) -> None:
    """Make a renaming outlast a power cut, on systems that can."""
    with suppress(OSError):
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)


def under(prefix: str, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the arrays whose names begin with ``prefix``, by the rest of their names."""
    return {name.removeprefix(prefix): x for name, x in arrays.items() if name.startswith(prefix)}


def pack_trees(trees: dict[str, Tree]) -> tuple[list[str | None], dict[str, np.ndarray]]:
    """Return the names that ``trees`` share, and their tensors as arrays ``field.index``."""
    named = {field: leaves(tree, field) for field, tree in trees.items()}
    arrays = {
        f"{field}.{index}": leaf.cpu().numpy()
        for field, tree in named.items()
        for index, leaf in enumerate(tree.values())
    }
    return list(next(iter(named.values()))), arrays


def unpack_tree(field: str, names: list[str | None], arrays: dict[str, np.ndarray]) -> Tree:
    """Undo `pack_trees` for one field, on the CPU."""
    return as_tree({name: torch.from_numpy(arrays[f"{field}.{i}"]) for i, name in enumerate(names)})


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)
