"""From a path to bytes, and from bytes to UTF-8: compression, file types and encodings."""

import bz2
import codecs
import gzip
import lzma
import re
import sys
import zlib
from collections.abc import Callable
from pathlib import Path

from mlmc_torch.cli.messages import InputError, shown

_COMPRESSED: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh91AY": bz2.decompress,
    b"\xfd7zXZ": lzma.decompress,
}
_NOT_TABLES = {
    b"PK\x03\x04": "a spreadsheet or a zip archive. Save the sheet as CSV, or unpack the archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save the sheet as CSV",
    b"%PDF-": "a PDF document. Export the table as CSV",
}
# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_ENCODING_ADVICE = (
    "Save the file as UTF-8, or name its encoding with --encoding (such as cp1252, cp1250, "
    "cp1251, mac_roman, shift_jis or gbk)."
)


def read_bytes(path: str | Path) -> bytes:
    """The contents of a file, or of standard input for '-', unpacked if compressed."""
    try:
        data = sys.stdin.buffer.read() if path == "-" else Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    for magic, unpack in _COMPRESSED.items():
        if data.startswith(magic):
            try:
                data = unpack(data)
            except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
                raise InputError(f"{path} is damaged or cut short: {error}") from error
    for magic, kind in _NOT_TABLES.items():
        if data.startswith(magic):
            raise InputError(f"{path} is {kind}.")
    return data


def to_utf8(data: bytes, encoding: str | None, notes: list[str]) -> bytes:
    """Text in any encoding as UTF-8 with no byte-order mark. A guess is added to `notes`."""
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    known = marked or encoding or _unmarked_utf16(data)
    if known is None and b"\0" in data:
        raise InputError("the file is not text. Expected CSV, TSV or Parquet.")
    try:
        text = data.decode(known or "utf-8")
    except LookupError as error:
        raise InputError(f"there is no encoding {encoding!r}. {_ENCODING_ADVICE}") from error
    except UnicodeDecodeError as error:
        line = len(data[: error.start + 1].splitlines())
        western = None if known else _western_text(data)
        if western is None:
            raise InputError(f"line {line} is not {known or 'UTF-8'}. {_ENCODING_ADVICE}") from None
        text = western
        example = re.split(r"[,;\t|\r\n]", text[max(error.start - 20, 0) : error.start])[-1]
        example += re.split(r"[,;\t|\r\n]", text[error.start : error.start + 20])[0]
        notes.append(
            f"The file is not UTF-8 and was read as Windows-1252, so line {line} has "
            f"{shown(example)}. If that is wrong, use --encoding."
        )
    # DOS programs end a file with Ctrl-Z.
    return text.lstrip("\ufeff").rstrip("\x1a\0").encode()


def _unmarked_utf16(data: bytes) -> str | None:
    """Digits and delimiters in UTF-16 have a zero in every other byte."""
    even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
    if max(even, odd) <= len(data[:4096]) / 5 or min(even, odd) > max(even, odd) / 4:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _western_text(data: bytes) -> str | None:
    """The data as Windows-1252, unless they look like another script or partly like UTF-8."""
    if re.search(rb"[\x80-\xff]{4}|[\xc2\xc3][\x80-\xbf]|\xe2[\x80-\xbf]{2}", data):
        return None
    try:
        return data.decode("cp1252")
    except UnicodeDecodeError:
        return None
