"""From text in any encoding to UTF-8."""

import codecs
import re

from mlmc_torch.formula.messages import InputError, counted, shown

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


def to_utf8(data: bytes, encoding: str | None, notes: list[str]) -> bytes:
    """Text in any encoding as UTF-8 with no byte-order mark. A guess is added to `notes`."""
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    known = marked or encoding or _unmarked_utf16(data)
    if known is None and b"\0" in data and _is_binary(data[:65536]):
        raise InputError("the file is not text. Expected CSV, TSV, Excel or Parquet.")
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
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if zeros := text.count("\0"):
        line = len(text[: text.index("\0") + 1].splitlines())
        notes.append(f"Ignored {counted(zeros, 'NUL character')} (first: line {line}).")
    return text.replace("\0", "").encode()


def _is_binary(head: bytes) -> bool:
    """Databases leave NULs in text, but hardly any other control characters."""
    return len(re.findall(rb"[\x01-\x08\x0e-\x1a\x1c-\x1f]", head)) > len(head) / 100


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
