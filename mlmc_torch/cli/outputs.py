"""The files that the command writes: checked before any work, and never left half written."""

import csv
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Collection
from pathlib import Path
from typing import TextIO

import pandas as pd

from mlmc_torch.formula.messages import InputError

TABLE_ENDINGS = (".csv", ".tsv", ".json", ".parquet")
PLOT_ENDINGS = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
# A spreadsheet takes a cell that starts with one of these for a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def check_destination(flag: str, path: Path, endings: Collection[str], *sources: str) -> None:
    """Refuse a path that is an input, cannot be written, or has none of some ``endings``."""
    try:
        if path.exists() and any(_is_input(path, source) for source in sources):
            raise InputError(f"{flag} {path} is the input file. Choose another name.")
        if path.is_dir():
            raise InputError(f"{flag} {path} is a folder. Name a file in it.")
        if endings and path.suffix.lower() not in endings:
            raise InputError(f"{flag} {path} must end in one of {', '.join(endings)}.")
        if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
            raise InputError(f"{flag} {path} is not a writable file.")
        tempfile.TemporaryFile(dir=path.resolve().parent).close()
    except OSError as error:
        raise InputError(f"{flag}: cannot write {path}: {error.strerror}.") from error


def write_whole(path: Path, write: Callable[[Path], object]) -> None:
    """Let ``write`` fill a scratch file, and only then put it in the place of ``path``."""
    destination = path.resolve()
    with tempfile.TemporaryDirectory(dir=destination.parent, prefix=".mlmc-torch-") as folder:
        scratch = Path(folder, path.name)
        write(scratch)
        if destination.exists():
            shutil.copymode(destination, scratch)
        scratch.replace(destination)


def write_delimited(table: pd.DataFrame, destination: Path | TextIO) -> None:
    """Write CSV, or TSV if a path's ending says so, in which a spreadsheet runs no text."""
    texts = {name: table[name].map(_as_text) for name in table if table[name].dtype.kind != "f"}
    table = pd.DataFrame({**table, **texts}).rename(columns=_as_text)
    # Without the byte-order mark, Excel misreads anything but ASCII.
    plain = all(str(text).isascii() for own in (table.columns, *texts.values()) for text in own)
    is_tabbed = isinstance(destination, Path) and destination.suffix.lower() == ".tsv"
    table.to_csv(
        destination,
        sep="\t" if is_tabbed else ",",
        index=False,
        lineterminator=os.linesep if isinstance(destination, Path) else "\n",
        quoting=csv.QUOTE_NONNUMERIC,
        encoding="utf-8" if plain else "utf-8-sig",
    )


def _as_text(cell: object) -> object:
    is_risky = isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS)
    return (
        f"'{cell}" if is_risky and not re.fullmatch(r"-[\d.,]+([eE][-+]?\d+)?", str(cell)) else cell
    )


def _is_input(path: Path, source: str) -> bool:
    try:
        return os.path.samestat(path.stat(), os.fstat(0) if source == "-" else Path(source).stat())
    except OSError:
        return False
