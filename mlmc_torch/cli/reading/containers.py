"""From a path to the bytes of a table: compression, zip archives and Excel workbooks."""

import bz2
import csv
import datetime
import gzip
import io
import lzma
import re
import sys
import warnings
import zipfile
import zlib
from collections.abc import Callable
from itertools import islice
from pathlib import Path, PurePosixPath
from typing import Any

from mlmc_torch.cli.options import DataOptions
from mlmc_torch.formula.messages import InputError, listed, shown
from mlmc_torch.formula.spelling import find_name, loose

_COMPRESSED: dict[bytes, Callable[[bytes], bytes]] = {
    rb"\x1f\x8b": gzip.decompress,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.decompress,
    rb"\xfd7zXZ": lzma.decompress,
}
_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_NOT_TABLES = {
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook. Save the sheet as .xlsx or CSV",
    rb"%PDF-": "a PDF document. Export the table as CSV",
    rb"(?s).{257}ustar[\0 ]": "a tar archive. Unpack it",
    rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd": "compressed with 7-Zip, RAR or Zstandard. Unpack it",
}
_TABLE_ENDINGS = {".csv", ".tsv", ".tab", ".xlsx", ".parquet"}
_DAMAGE = (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_MOST_LAYERS = 4
# The rows of a sheet among which its header is sought.
_TOP_ROWS = 50


def read_bytes(path: str | Path, options: DataOptions, notes: list[str]) -> bytes:
    """The table in a file, or in standard input for '-', unpacked. A sheet becomes CSV."""
    try:
        data = sys.stdin.buffer.read() if path == "-" else Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    try:
        for _ in range(_MOST_LAYERS):
            if data.startswith(_ZIP):
                data = _from_zip(data, options, notes)
            elif unpack := next(
                (f for magic, f in _COMPRESSED.items() if re.match(magic, data)), None
            ):
                data = unpack(data)
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"{path} is damaged or cut short: {error}") from error
    for magic, kind in _NOT_TABLES.items():
        if re.match(magic, data):
            raise InputError(f"{path} is {kind}.")
    return data


def _from_zip(data: bytes, options: DataOptions, notes: list[str]) -> bytes:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        everything = set(archive.namelist())
        if "xl/workbook.xml" in everything:
            return _from_workbook(data, options, notes)
        if everything & {"[Content_Types].xml", "mimetype"}:
            raise InputError("the file is an office document. Save the sheet as .xlsx or CSV.")
        names = [
            each.filename
            for each in archive.infolist()
            if not each.is_dir() and not re.search(r"(^|/)(\.[^./]|__MACOSX)", each.filename)
        ]
        tables = [
            x for x in names if _TABLE_ENDINGS & {*PurePosixPath(x.lower()).suffixes}
        ] or names
        if not tables:
            raise InputError("the zip archive is empty.")
        if len(tables) > 1 and options.sheet is None:
            raise InputError(f"the zip archive holds {listed(tables)}. Choose one with --sheet.")
        name = tables[0] if len(tables) == 1 else _chosen(options.sheet or "", names, "file")
        if len(names) > 1:
            notes.append(f"Read {shown(name)} from the zip archive.")
        try:
            return archive.read(name)
        except RuntimeError as error:
            raise InputError(f"cannot unpack {shown(name)}: {error}. Unpack it first.") from error


def _chosen(wanted: str, names: list[str], noun: str) -> str:
    return wanted if wanted in names else find_name(wanted, names, "--sheet", noun)


def _from_workbook(data: bytes, options: DataOptions, notes: list[str]) -> bytes:
    """One sheet as CSV, with a line for each of its rows. A formula gives its stored value."""
    import openpyxl

    text = io.StringIO()
    try:
        # openpyxl warns of styles and extensions, which hold no data.
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            rows = _sheet(book.worksheets, options, notes).iter_rows(values_only=True)
            cells = [[_cell(value) for value in row] for row in rows]
    except (KeyError, IndexError, TypeError, SyntaxError) as error:
        raise ValueError(f"the workbook cannot be read ({error})") from error
    width = max(map(len, cells), default=0)
    csv.writer(text).writerows(row + [""] * (width - len(row)) for row in cells)
    return text.getvalue().encode("utf-8-sig")


def _sheet(sheets: list[Any], options: DataOptions, notes: list[str]) -> Any:
    """The sheet that is asked for, or else the first visible one that names the target."""
    for sheet in sheets:
        # Some programs store a wrong size.
        sheet.reset_dimensions()
    titles = [sheet.title for sheet in sheets]
    if options.sheet is not None:
        return sheets[titles.index(_chosen(options.sheet, titles, "sheet"))]

    def merit(sheet: Any) -> tuple[bool, bool, bool]:
        top = islice(sheet.iter_rows(values_only=True), _TOP_ROWS)
        rows = [[loose(_cell(value)) for value in row if value is not None] for row in top]
        names = any(loose(options.target) in row and len(row) > 1 for row in rows)
        return names, sheet.sheet_state == "visible", any(rows)

    best = max(sheets, key=merit)
    if len(sheets) > 1:
        notes.append(
            f"Read the sheet {shown(best.title)}, of {listed(titles)}; --sheet sets another."
        )
    return best


def _cell(value: object) -> str:
    if isinstance(value, float):
        # 1.234 could be a thousand and more, and 1.2340 cannot.
        return re.sub(r"^-?\d{1,3}\.\d{3}$", r"\g<0>0", repr(value))
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return "" if value is None else " ".join(str(value).splitlines())
