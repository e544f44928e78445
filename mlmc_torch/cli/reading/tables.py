"""Read the chosen columns of a text, Excel or Parquet file, without yet interpreting any cell."""

import csv
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mlmc_torch.cli.options import DataOptions
from mlmc_torch.cli.reading.containers import read_bytes
from mlmc_torch.cli.reading.decoding import to_utf8
from mlmc_torch.cli.reading.layout import TextLayout, data_rows, find_layout
from mlmc_torch.formula.messages import InputError, listed
from mlmc_torch.formula.spelling import tidy

Chooser = Callable[[list[str]], Sequence[str]]
Preview = Callable[["RawTable", int], object]
_CHUNK_CELLS = 500_000
# A table of more rows gets a preview, which has at most the second number of them.
_LONG, _PREVIEW_ROWS = 250_000, 10_000


@dataclass(frozen=True)
class RawTable:
    """Cells as the file holds them.

    Attributes:
        frame: A column of text, or of numbers where the file says so, for each chosen name. The
            index is each row's place in the file, counted from 1.
        delimiter: That of a text file; None for Parquet.
    """

    frame: pd.DataFrame
    delimiter: str | None

    @property
    def unit(self) -> str:
        """What the index counts."""
        return "line" if self.delimiter else "row"

    def place(self, row: int) -> str:
        """Where a user finds the row at this position, such as 'line 12'."""
        return f"{self.unit} {self.frame.index[row]}"


def read_table(
    path: str | Path,
    options: DataOptions,
    choose: Chooser,
    notes: list[str],
    preview: Preview | None = None,
) -> RawTable:
    """Read a file, whatever its name's ending. Remarks for the user are added to `notes`.

    `choose` picks columns from the file's names before any row is parsed, so that a wrong name
    or too wide a table is refused at once. For the same reason, `preview` gets rows from all over
    a long table, and about how many there are.
    """
    data = read_bytes(path, options, notes)
    if data.startswith(b"PAR1") and b"\0" in data:
        table = _read_parquet(data, choose, preview)
    else:
        table = _read_text(to_utf8(data, options.encoding, notes), options, choose, notes, preview)
    if table.frame.empty:
        raise InputError("the file has a header but no rows of data.")
    return table


def _chosen_positions(header: Sequence[str], choose: Chooser) -> dict[str, int]:
    names = [tidy(name) or f"column{number}" for number, name in enumerate(header, start=1)]
    chosen = choose(list(dict.fromkeys(names)))
    counts = Counter(names)
    if repeated := [name for name in chosen if counts[name] > 1]:
        raise InputError(
            f"more than one column is called {listed(repeated)}. Rename one, or use --drop."
        )
    return {name: names.index(name) for name in chosen}


def _read_text(
    data: bytes, options: DataOptions, choose: Chooser, notes: list[str], preview: Preview | None
) -> RawTable:
    layout = find_layout(data, options, notes)
    positions = _chosen_positions(layout.header, choose)
    if preview and (length := data.count(b"\n") or data.count(b"\r")) > _LONG:
        sample, share = _scattered_rows(data, layout)
        frame = pd.DataFrame(sample, columns=range(len(layout.header)), dtype="string")
        frame = frame[list(positions.values())].set_axis(list(positions), axis=1)
        preview(RawTable(frame, layout.delimiter), int(share * (length - layout.lines_above_data)))
    rows = data_rows(data, layout, notes)
    chunks = []
    # Packing a chunk at a time keeps a large file from becoming a Python object for each cell.
    while chunk := list(islice(rows, 1 + _CHUNK_CELLS // len(layout.header))):
        cells = np.array([cells for _, cells in chunk], dtype=object)[:, list(positions.values())]
        lines = [line for line, _ in chunk]
        chunks.append(pd.DataFrame(cells, lines, list(positions), dtype="string"))
    return RawTable(pd.concat(chunks) if chunks else pd.DataFrame(), layout.delimiter)


def _scattered_rows(data: bytes, layout: TextLayout) -> tuple[list[list[str]], float]:
    """The lines after some random places that are whole rows, and their share of those lines."""
    end, count = b"\n" if b"\n" in data else b"\r", _preview_size(len(layout.header))
    rows: list[list[str]] = []
    for place in np.random.default_rng(0).integers(len(data), size=count):
        start = data.find(end, place) + 1
        line = data[start : data.find(end, start)].decode(errors="ignore").strip("\r")
        with suppress(csv.Error):
            rows += csv.reader([line], delimiter=layout.delimiter, skipinitialspace=True)
    rows = [cells for cells in rows if len(cells) == len(layout.header) and cells != layout.header]
    return rows, len(rows) / count


def _preview_size(columns: int) -> int:
    return min(_PREVIEW_ROWS, 1 + _CHUNK_CELLS // columns)


def _read_parquet(data: bytes, choose: Chooser, preview: Preview | None) -> RawTable:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError as error:
        raise InputError("reading Parquet needs pyarrow: pip install pyarrow") from error
    try:
        file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(data))
        header = file.schema_arrow.names
        positions = _chosen_positions(header, choose)
        stored = file.read([header[position] for position in positions.values()])
        if preview and len(stored) > _LONG:
            rows = np.random.default_rng(0).choice(
                len(stored), _preview_size(len(positions)), False
            )
            preview(_from_arrow(stored.take(rows), header, positions), len(stored))
        return _from_arrow(stored, header, positions)
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"the Parquet file is damaged or cut short: {error}") from error


def _from_arrow(stored: Any, header: list[str], positions: dict[str, int]) -> RawTable:
    columns = {name: stored[header[at]].to_pandas() for name, at in positions.items()}
    frame = pd.DataFrame({name: _numbers_or_text(column) for name, column in columns.items()})
    return RawTable(frame.set_axis(frame.index + 1), None)


def _numbers_or_text(column: pd.Series) -> pd.Series:
    # As floats, long identifiers would run together.
    if column.dtype.kind == "f" or (column.dtype.kind in "iu" and column.abs().max() < 2**53):
        return column.astype(float)
    return column.astype(object).map(str, na_action="ignore").astype("string").fillna("")
