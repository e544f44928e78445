"""A file as people save it gives the clean file's design, or a message that names the cause."""

import bz2
import csv
import gzip
import lzma
import math

import numpy as np
import pytest

from mlmc_torch.cli.design import load_request
from mlmc_torch.cli.options import DataOptions
from mlmc_torch.cli.reading.numbers import parse_number, parse_numbers
from mlmc_torch.formula.messages import InputError


def text(frame, **options):
    return frame.to_csv(**{"index": False, "lineterminator": "\n", **options})


def with_line(frame, position, line):
    lines = text(frame).splitlines()
    return "\n".join([*lines[:position], line, *lines[position:]])


def formatted(frame, pattern, swap=None):
    def write(number):
        return pattern.format(number).translate(str.maketrans(swap or {}))

    return frame.assign(income=frame.income.map(write), visits=frame.visits.map(write))


def grouped_in_german(frame):
    return text(formatted(frame, "{:,}", {",": ".", ".": ","}), sep=";", decimal=",")


def with_two_shouted_rows(frame):
    frame = frame.copy()
    frame.loc[:1, ["city", "churn"]] = frame.loc[:1, ["city", "churn"]].map(str.upper)
    return text(frame)


SAVED_AS = {
    "clean": text,
    **{
        encoding: lambda f, encoding=encoding: text(f).encode(encoding)
        for encoding in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
    },
    "gzip": lambda f: gzip.compress(text(f).encode("utf-16")),
    "bzip2": lambda f: bz2.compress(text(f).encode()),
    "xz": lambda f: lzma.compress(text(f).encode()),
    "windows lines": lambda f: text(f, lineterminator="\r\n") + "\x1a",
    "old mac lines": lambda f: text(f, lineterminator="\r"),
    "tabs": lambda f: text(f, sep="\t"),
    "pipes": lambda f: text(f, sep="|"),
    "spaces": lambda f: text(f, sep=" "),
    "all quoted": lambda f: text(f, quoting=csv.QUOTE_ALL),
    "semicolons and decimal commas": lambda f: text(f, sep=";", decimal=","),
    "quoted decimal commas": lambda f: text(f, decimal=","),
    "declared delimiter": lambda f: "sep=~\n" + text(f, sep="~"),
    "grouped digits": lambda f: text(formatted(f, "{:,}")),
    "grouped in German": grouped_in_german,
    "grouped by thin spaces": lambda f: text(formatted(f, "{:,}", {",": "\u202f"})),
    "currency": lambda f: text(formatted(f, "${:,.2f}")),
    "title": lambda f: "Churn, by customer\nExported 2024-01-05\n\n" + text(f),
    "padded title": lambda f: "churn,,,,\n,,,,\n" + text(f),
    "title and footer with commas": lambda f: (
        "Customers, 2024\n" + text(f, sep=";", decimal=",") + "Source: sales, north\n"
    ),
    "empty rows": lambda f: text(f).replace("\n", "\n\n,,,,\n"),
    "trailing delimiters": lambda f: text(f, lineterminator=",\n"),
    "totals": lambda f: text(f) + "Total,2080000,116000,1.5,no\n\nEnd of report,,,,\n",
    "comment": lambda f: with_line(f, 5, "# checked"),
    "header again": lambda f: with_line(f, 5, ",".join(f.columns)),
    "stray spaces": lambda f: text(f, sep=";").replace(";", " ;\xa0 "),
    "letter case": with_two_shouted_rows,
    "decomposed accents": lambda f: text(f).replace("ü", "u\u0308", 3),
    "pandas index": lambda f: text(f, index=True),
    "R row names": lambda f: text(f, index=True, index_label=False, sep="\t"),
    "numpy header": lambda f: "# " + text(f),
}


def assert_matches(design, frame):
    assert design.columns == ("city_New York, NY", "city_Zürich", "income", "visits", "change")
    indicators = [frame.city == "New York, NY", frame.city == "Zürich"]
    expected = np.column_stack([*indicators, frame.income, frame.visits, frame.change])
    np.testing.assert_array_equal(design.X, expected)
    np.testing.assert_array_equal(design.target.values, frame.churn == "yes")
    assert design.rows_dropped == 0


@pytest.mark.parametrize("form", SAVED_AS)
def test_every_form_gives_the_same_design(load, customers, form):
    assert_matches(load(SAVED_AS[form](customers)), customers)


@pytest.mark.parametrize(
    ("form", "note"),
    [
        ("cp1252", "Windows-1252"),
        ("title", "2 lines above the header"),
        ("totals", "2 lines of remarks or totals"),
        ("grouped digits", "other columns have the decimal mark"),
        ("letter case", "--keep-case"),
    ],
)
def test_what_is_assumed_or_skipped_is_said(load, customers, form, note):
    assert note in " ".join(load(SAVED_AS[form](customers)).notes)


def test_a_clean_file_needs_no_remark(load, customers):
    assert load(customers).notes == ()


def test_parquet(load, customers):
    pytest.importorskip("pyarrow")
    stored = customers.astype({"city": "category", "visits": "Int32"})
    stored = stored.assign(churn=customers.churn == "yes", day=np.datetime64("2024-01-05", "s"))
    data = stored.set_axis(np.arange(40) ** 2).to_parquet()
    assert_matches(load(data), customers)
    with pytest.raises(InputError, match="damaged"):
        load(data[:-20])


def test_a_file_longer_than_one_chunk_keeps_its_order_and_line_numbers(load, monkeypatch):
    monkeypatch.setattr("mlmc_torch.cli.reading.tables._CHUNK_CELLS", 50)
    content = "x,y\n" + "".join(f"{row},{row % 2}\n\n" for row in range(300))
    np.testing.assert_array_equal(load(content, "y").X[:, 0], np.arange(300))
    with pytest.raises(InputError, match="line 502 has 'oops'"):
        load(content.replace("\n250,", "\noops,"), "y")


@pytest.mark.parametrize(("encoding", "city"), [("cp1251", "Москва"), ("shift_jis", "東京都")])
def test_another_script_needs_its_encoding_named(load, customers, encoding, city):
    data = text(customers.replace({"Zürich": city, "Köln": "Bonn"})).encode(encoding)
    with pytest.raises(InputError, match=r"line \d+ is not UTF-8.*--encoding"):
        load(data)
    assert f"city_{city}" in load(data, encoding=encoding).columns
    with pytest.raises(InputError, match="no encoding 'klingon'"):
        load(data, encoding="klingon")


@pytest.mark.parametrize(
    ("cell", "point", "comma"), [("1,234", 1234, 1.234), ("1.234", 1.234, 1234)]
)
def test_a_number_that_reads_both_ways_is_not_guessed(load, cell, point, comma):
    content = f"x;y\n{cell};0\n7;1\n3;0\n5;1\n"
    with pytest.raises(InputError, match=r"line 2, could be .*--decimal"):
        load(content, "y")
    assert load(content, "y", decimal=".").X[0, 0] == point
    assert load(content, "y", decimal=",").X[0, 0] == comma


def test_a_file_without_a_header(load, customers):
    content = text(customers, header=False)
    with pytest.raises(InputError, match="--no-header"):
        load(content)
    design = load("Customers\n" + content, "column5", no_header=True, skip_lines=1)
    np.testing.assert_array_equal(design.X[:, 2], customers.income)


def test_a_short_line_is_reported_and_dropped(load, customers):
    design = load(with_line(customers, 3, "Köln,1.5,2"))
    assert design.rows_dropped == 1
    assert "shorter than the header (first: line 4)" in design.notes[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        ("x,y\n", "no rows"),
        ("x,y\n1,0\n2,5,1\n3,0\n", "line 3 has 3 cells but the header has 2"),
        ('x,y\n1,0\n"2,1\n3,0\n4,1\n', "line 3 seems to open a quotation mark"),
        ("x,x,y\n1,2,0\n3,4,1\n", "more than one column is called 'x'"),
        ("x;y\n1.5;0\n2.5;1\n3,5;0\n", "line 4 has '3,5'"),
        ("x,y\n$1,0\n€2,1\n", "mixes '\\$', '€'"),
        ("x,y\n10%,0\n0.2,1\n", "mixes '%' and plain numbers"),
        ('[{"x": 1, "y": 0}]', "JSON"),
        (b"PK\x03\x04\0\0", "damaged or cut short"),
        (b"\x89PNG\r\n\x1a\n\0\0", "not text"),
        (gzip.compress(b"x,y\n1,0\n", mtime=0)[:-6], "cut short"),
        ("x,y\né,0\n".encode() + b"\xe9,1\n", "line 3 is not UTF-8"),
    ],
)
def test_a_faulty_file_is_refused_with_the_cause(load, content, message):
    with pytest.raises(InputError, match=message):
        load(content, "y")


def test_a_path_that_is_no_file(tmp_path):
    for path in (tmp_path, tmp_path / "absent.csv"):
        with pytest.raises(InputError, match="cannot read"):
            load_request(path, DataOptions("y"))


@pytest.mark.parametrize(
    ("cell", "mark", "value"),
    [
        ("-1.5e-3", ".", -0.0015),
        ("1,5E+03", ",", 1500),
        ("1'234.5", ".", 1234.5),
        ("12,34,567", ".", 1_234_567),
        ("−2", ".", -2),
        ("($1,200.50)", ".", -1200.5),
        ("1.200,50- €", ",", -1200.5),
        ('="007"', ".", 7),
        ("１２", ".", 12),
        ("1_000", ".", math.nan),
        ("0,123", ".", math.nan),
        ("1,23", ".", math.nan),
        ("1-2", ".", math.nan),
        ("1.2.3", ",", math.nan),
    ],
)
def test_numbers(cell, mark, value):
    np.testing.assert_equal(parse_number(cell, mark), value)
    np.testing.assert_equal(parse_numbers([cell, ""], mark), [value, math.nan])
