"""Find the table in delimited text: its delimiter, its header, and the lines that are not data."""

import csv
import io
import re
from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from statistics import median_low

from mlmc_torch.cli.options import DataOptions
from mlmc_torch.cli.reading.numbers import MISSING, MISSING_AMONG_NUMBERS, is_number
from mlmc_torch.formula.messages import InputError, counted, shown
from mlmc_torch.formula.spelling import loose, tidy

Record = tuple[int, list[str]]
"""The number of the line on which a row starts, and its cells."""

# Ties go to the first: commas turn up inside cells more often than the others do.
_DELIMITERS = "\t;|, "
_SAMPLE_ROWS = 200
_SAMPLE_BYTES = 4_000_000
_FOOTER_ROWS = 12
_MOST_SUBHEADINGS = 3
_SUMMARY = re.compile(
    r"((grand|sub) ?)?(totals?|totale|totaal|sum|summe|gesamt|somme|suma|mean|average|avg|median"
    r"|count|min|max|sd|std|合计|合計|итого)( .*|:.*)?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class TextLayout:
    """Where the table lies: `header` has a tidy cell for each column, '' where it has no name."""

    delimiter: str
    header: list[str]
    lines_above_data: int


def find_layout(data: bytes, options: DataOptions, notes: list[str]) -> TextLayout:
    """The layout of UTF-8 text. The row that names the target is taken for the header."""
    skip, delimiter = options.skip_lines, options.delimiter
    if declared := re.match(rb'"?sep=([ -~\t])"?[,;\t]*[\r\n]', data, re.IGNORECASE):
        skip, delimiter = max(skip, 1), delimiter or declared[1].decode()
    if re.match(rb'\s*(\[\s*[{\[]|\{\s*"|<[?!a-z][^,;\t]*>)', data[:1000]):
        raise InputError(
            "the file looks like JSON, XML or HTML. Expected CSV, TSV, Excel or Parquet."
        )
    samples = {each: _sample(data, each, skip) for each in delimiter or _DELIMITERS}
    delimiter = max(samples, key=lambda each: _merit(each, samples[each], options.target))
    sample = samples[delimiter]
    if not sample:
        raise InputError("the file is empty.")
    if options.no_header:
        return TextLayout(delimiter, [""] * _usual_width(sample), skip)
    position = _header_position(sample, options.target)
    if position:
        notes.append(f"Skipped {counted(position, 'line')} above the header.")
    line, cells = sample[position]
    header = _header(cells, sample[position + 1 :], delimiter, options.target)
    for _ in range(_MOST_SUBHEADINGS):
        if not _is_subheading(sample[position + 1 :]):
            break
        line, cells = sample[position := position + 1]
        notes.append(
            f"Skipped line {line}, which has units or labels ({shown(' '.join(_filled(cells)))})."
        )
    last_line = line + sum(len(re.findall(r"\r\n|\r|\n", cell)) for cell in cells)
    return TextLayout(delimiter, header, last_line)


def data_rows(data: bytes, layout: TextLayout, notes: list[str]) -> Iterator[Record]:
    """Each row of data, with exactly one cell a column. What is skipped is added to `notes`."""
    width = len(layout.header)
    short = []
    for line, cells in _without_footer(_body(data, layout, notes), width, notes):
        if len(cells) > width and "".join(cells[width:]).strip():
            raise InputError(
                f"line {line} has {len(cells)} cells but the header has {width}: "
                f"{shown(layout.delimiter.join(cells), 80)}. Put quotes around any value that "
                f"holds {layout.delimiter!r}, or set --delimiter or --skip-lines."
            )
        if len(cells) < width and any(layout.header[len(cells) :]):
            short.append(line)
        yield line, cells if len(cells) == width else (cells + [""] * width)[:width]
    if short:
        notes.append(
            f"Found {counted(len(short), 'line')} shorter than the header (first: line "
            f"{short[0]}); the last cells count as missing."
        )


def _records(data: bytes, delimiter: str, skip: int) -> Iterator[Record]:
    """The rows that are not blank, after `skip` lines."""
    lines = islice(io.TextIOWrapper(io.BytesIO(data), "utf-8", "ignore", newline=""), skip, None)
    source = map(str.strip, lines) if delimiter == " " else lines
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
    line = skip + 1
    try:
        for cells in reader:
            following = skip + reader.line_num + 1
            if following > line + 1 and _swallows_rows(cells, delimiter):
                raise csv.Error("a cell spans several rows")
            if any(map(str.strip, cells)):
                yield line, cells
            line = following
    except csv.Error as error:
        raise InputError(
            f"line {line} seems to open a quotation mark that is not closed ({error}). "
            "Close or remove it."
        ) from error


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    """Whether a cell of several lines holds a row's worth of delimiters that prose would not."""
    separator = re.compile(re.escape(delimiter) + "(?! )")
    return any(
        len(separator.findall(cell)) >= max(len(cells) - 1, 2) and re.search("[\r\n]", cell)
        for cell in cells
    )


def _sample(data: bytes, delimiter: str, skip: int) -> list[Record]:
    """The first rows. A fault in them is left for the full reading to report."""
    sample: list[Record] = []
    try:
        sample.extend(islice(_records(data[:_SAMPLE_BYTES], delimiter, skip), _SAMPLE_ROWS))
    except InputError:
        if not sample:
            return [(skip + 1, [""])]
    return sample


def _filled(cells: list[str]) -> list[str]:
    return [text for text in map(tidy, cells) if text]


def _usual_width(sample: list[Record]) -> int:
    return Counter(len(cells) for _, cells in reversed(sample)).most_common(1)[0][0]


def _names(cells: list[str], target: str) -> bool:
    return loose(target) in (loose(cell.lstrip("#")) for cell in cells)


def _merit(delimiter: str, sample: list[Record], target: str) -> tuple[bool, bool, bool, int]:
    """How well a delimiter explains the first rows; more is better."""
    split = [(line, cells) for line, cells in sample if len(cells) > 1]
    if not split:
        return bool(sample) and _names(sample[0][1], target), False, delimiter == ",", 0
    width = _usual_width(split)
    regular = [cells for _, cells in split if len(cells) == width]
    heads = any(_names(cells, target) for _, cells in split[:50] if len(cells) >= width - 1)
    most = 2 * len(split) > len(sample)
    if delimiter == " ":
        # Titles and labels are full of spaces, so spaces must explain nearly every row.
        most = len(regular) >= max(0.9 * len(sample), len(sample) - 5)
        return heads and most, most, False, len(regular)
    return heads, most, True, len(regular)


def _header_position(sample: list[Record], target: str) -> int:
    """The fullest row that names the target, or else the first that is as full as the data."""
    filled = [len(_filled(cells)) for _, cells in sample]
    usual = median_low(filled)
    naming = [
        position
        for position, (_, cells) in enumerate(sample)
        if 2 * filled[position] >= usual and _names(cells, target)
    ]
    if naming:
        return max(naming, key=filled.__getitem__)
    return next(
        position
        for position, (_, cells) in enumerate(sample)
        if filled[position] + (not cells[0].strip()) >= usual
    )


def _header(cells: list[str], below: list[Record], delimiter: str, target: str) -> list[str]:
    header = [tidy(cell) for cell in cells]
    # numpy.savetxt writes its header as a comment.
    if header[0].startswith("# ") or loose(header[0]) == loose("#" + target):
        header[0] = header[0].lstrip("# ")
    if 2 * sum(map(is_number, header)) >= len(header) and not _names(header, target):
        raise InputError(
            f"no column is called {shown(target)}, and the first row looks like data: "
            f"{shown(delimiter.join(cells))}. If there is no header, use --no-header and name "
            "the columns column1, column2, ..."
        )
    # R's write.table gives its row names no heading. Between commas, one cell too many could
    # as well be a decimal comma.
    one_longer = all(len(row) == len(header) + 1 and row[-1].strip() for _, row in below)
    if delimiter != "," and one_longer and len({row[0] for _, row in below}) == len(below) > 1:
        return ["", *header]
    return header


def _is_subheading(rows: list[Record]) -> bool:
    """Whether the first row has words above numbers, no number, and no category of the others."""
    if len(rows) < 4:
        return False
    first, heads_numbers = [tidy(cell) for cell in rows[0][1]], False
    for column, text in enumerate(first):
        below = _filled([cells[column] for _, cells in rows[1:] if column < len(cells)])
        if text.casefold() in MISSING | MISSING_AMONG_NUMBERS:
            continue
        if is_number(text) or text.casefold() in map(str.casefold, below):
            return False
        heads_numbers |= 2 * sum(map(is_number, below)) > len(below)
    return heads_numbers and len(first) > 1


def _body(data: bytes, layout: TextLayout, notes: list[str]) -> Iterator[Record]:
    """The rows below the header, without comments and repeats of the header."""
    header = [name.casefold() for name in layout.header]
    skipped = []
    for line, cells in _records(data, layout.delimiter, layout.lines_above_data):
        first = cells[0].strip(" \ufeff")
        comment = first[:1] == "#" and (len(cells) < len(header) or len(_filled(cells)) == 1)
        repeat = first.casefold() == header[0] and [tidy(c).casefold() for c in cells] == header
        if comment or repeat:
            skipped.append(line)
        else:
            yield line, cells
    if skipped:
        notes.append(
            f"Skipped {counted(len(skipped), 'line')} with a comment or a repeated header (first: "
            f"line {skipped[0]})."
        )


def _without_footer(rows: Iterator[Record], width: int, notes: list[str]) -> Iterator[Record]:
    """All rows but the remarks and totals at the end."""
    tail: deque[Record] = deque()
    earlier: deque[Record] = deque(maxlen=_SAMPLE_ROWS)
    for row in rows:
        tail.append(row)
        if len(tail) > _FOOTER_ROWS:
            earlier.append(tail[0])
            yield tail.popleft()
    footer: list[Record] = []
    while len(tail) > 1 and _is_footer(tail[-1][1], [*earlier, *tail][:-1], width):
        footer.append(tail.pop())
    yield from tail
    if footer:
        line, cells = footer[-1]
        notes.append(
            f"Skipped {counted(len(footer), 'line')} of remarks or totals at the end, from line "
            f"{line} ({shown(' '.join(_filled(cells)))})."
        )


def _is_footer(cells: list[str], above: list[Record], width: int) -> bool:
    """A last row whose label is new to its column, and that is sparse or names a summary."""
    filled = _filled(cells)
    if not filled:
        return True
    label = filled[0]
    column = [tidy(cell) for cell in cells].index(label)
    labels = (tidy(row[column]) for _, row in above if column < len(row))
    if is_number(label) or label.casefold() in map(str.casefold, labels):
        return False
    usual = median_low(len(_filled(row)) for _, row in above)
    sparse = 2 * len(filled) <= usual or (len(cells) < width and len(filled) < usual)
    return sparse or bool(_SUMMARY.fullmatch(label))
