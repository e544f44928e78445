"""Read the chosen columns of a CSV, TSV or Parquet file, without yet interpreting any cell."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from mlmc_torch.cli.messages import InputError, listed
from mlmc_torch.cli.options import DataOptions
from mlmc_torch.cli.reading.decoding import read_bytes, to_utf8
from mlmc_torch.cli.reading.layout import data_rows, find_layout
from mlmc_torch.cli.reading.spelling import tidy

Chooser = Callable[[list[str]], Sequence[str]]
_CHUNK_CELLS = 500_000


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

    def place(self, row: int) -> str:
        """Where a user finds the row at this position, such as 'line 12'."""
        return f"{'line' if self.delimiter else 'row'} {self.frame.index[row]}"


def read_table(
    path: str | Path, options: DataOptions, choose: Chooser, notes: list[str]
) -> RawTable:
    """Read a file, whatever its name's ending. Remarks for the user are added to `notes`.

    `choose` picks columns from the file's names before any row is parsed, so that a wrong name
    or too wide a table is refused at once.
    """
    data = read_bytes(path)
    if data.startswith(b"PAR1") and b"\0" in data:
        table = _read_parquet(data, choose)
    else:
        table = _read_text(to_utf8(data, options.encoding, notes), options, choose, notes)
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


def _read_text(data: bytes, options: DataOptions, choose: Chooser, notes: list[str]) -> RawTable:
    layout = find_layout(data, options, notes)
    positions = _chosen_positions(layout.header, choose)
    rows = data_rows(data, layout, notes)
    chunks = []
    # Packing a chunk at a time keeps a large file from becoming a Python object for each cell.
    while chunk := list(islice(rows, 1 + _CHUNK_CELLS // len(layout.header))):
        cells = np.array([cells for _, cells in chunk], dtype=object)[:, list(positions.values())]
        lines = [line for line, _ in chunk]
        chunks.append(pd.DataFrame(cells, lines, list(positions), dtype="string"))
    return RawTable(pd.concat(chunks) if chunks else pd.DataFrame(), layout.delimiter)


def _read_parquet(data: bytes, choose: Chooser) -> RawTable:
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
        columns = {name: stored[header[at]].to_pandas() for name, at in positions.items()}
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"the Parquet file is damaged or cut short: {error}") from error
    frame = pd.DataFrame({name: _numbers_or_text(column) for name, column in columns.items()})
    return RawTable(frame.set_axis(frame.index + 1), None)


def _numbers_or_text(column: pd.Series) -> pd.Series:
    if column.dtype.kind in "iuf":
        return column.astype(float)
    return column.astype(object).map(str, na_action="ignore").astype("string").fillna("")
