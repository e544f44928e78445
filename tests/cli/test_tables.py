"""Tables as analysts have them: gaps, codes, typing errors, units, archives and workbooks."""

import bz2
import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from calibration.hierarchical import read
from mlmc_torch.formula.messages import InputError

ROWS = np.arange(40)


def text(frame):
    return frame.to_csv(index=False, lineterminator="\n")


def zipped(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def workbook(**sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


def cells(frame):
    return [list(frame), *frame.to_numpy().tolist()]


def below_header(frame, *lines):
    return text(frame).replace("\n", "\n".join(["", *lines, ""]), 1)


FORMS = {
    "bzip2 at level 1": lambda f: bz2.compress(text(f).encode(), 1),
    "zip": lambda f: zipped({"a/data.csv": text(f), "__MACOSX/a/._data.csv": "\0", "README": "-"}),
    "gzip in zip": lambda f: zipped({"data.csv.gz": gzip.compress(text(f).encode())}),
    "xlsx": lambda f: workbook(About=[["churn"]], Data=[["Customers"], [], *cells(f)]),
    "xlsx in zip": lambda f: zipped({"data.xlsx": workbook(Data=cells(f))}),
    "NUL in text": lambda f: text(f).replace("Köln", "Köln\0\0\0"),
    "units": lambda f: below_header(f, ",EUR,[1/year],%,"),
    "labels and units": lambda f: below_header(
        f, "Home town,Pay,Visits made,Trend,Left?", "-,(€),-,-,-"
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_design(load, customers, form):
    design, clean = load(FORMS[form](customers)), load(customers)
    assert (design.columns, design.rows_dropped) == (clean.columns, 0)
    np.testing.assert_array_equal(design.X, clean.X)


def test_a_first_row_of_data_is_not_taken_for_units(load, customers):
    assert load(below_header(customers, "Bonn,NA,NA,NA,")).rows_dropped == 1
    with pytest.raises(InputError, match="line 2 has 'unknown'"):
        load(below_header(customers, "Köln,unknown,,,no"))


def test_one_of_several_tables_is_chosen(load, customers):
    two = zipped({"a.csv": text(customers), "b.csv": text(customers[:30])})
    with pytest.raises(InputError, match=r"'a.csv', 'b.csv'. Choose one with --sheet"):
        load(two)
    book = workbook(All=cells(customers), Some=cells(customers[:30]))
    assert len(load(two, sheet="b.csv").X) == len(load(book, sheet="some").X) == 30
    assert "the sheet 'All'" in load(book).notes[0]
    with pytest.raises(InputError, match="damaged"):
        load(zipped({"xl/workbook.xml": "<"}))


def test_a_workbook_keeps_its_numbers_and_its_rows(load):
    rows = [["x", "note", "y"], *([1.001 + k, "1,5" if k else "2,5", k % 2] for k in range(9))]
    assert load(workbook(Data=rows), "y").X[0].tolist() == [1.001, 2.5]
    rows[4][0] = "oops\nagain"
    with pytest.raises(InputError, match="line 5 has 'oops again'"):
        load(workbook(Data=rows), "y")


@pytest.mark.parametrize(
    ("source", "target", "left_out"),
    [
        (("modeldata", "ames"), "Sale_Price", ["Misc_Feature"]),
        (("openintro", "loans_full_schema"), "interest_rate", ["annual_income_joint", "emp_title"]),
    ],
)
def test_real_tables_keep_most_of_their_rows(load, source, target, left_out):
    table = read(*source)
    design = load(table, target)
    assert len(design.X) > 0.75 * len(table)
    assert all(
        any(n.startswith("Left out") and f"'{x}'" in n for n in design.notes) for x in left_out
    )


def test_columns_that_cost_most_rows_together_are_left_out_unless_asked_for(load, customers):
    table = customers.assign(
        income=customers.income.mask(ROWS < 16),
        visits=customers.visits.mask(ROWS >= 26),
        change=customers.change.mask(ROWS == 20),
    )
    design = load(table)
    assert (design.columns[2:], design.rows_dropped) == (("visits", "change"), 15)
    assert design.notes[0].startswith("Left out 'income' (16 missing)")
    with pytest.warns(UserWarning, match="only 10 of 40"):
        assert load(table, features=("income", "visits")).rows_dropped == 30


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("Subject", ROWS % 5),
        ("home_zip", np.resize([10001, 94110, 60601], 40)),
        ("place", np.resize(["02139", "10001", "07030"], 40)),
        ("who", np.resize([308, 309, 330, 331, 349, 352, 369, 372], 40)),
        ("who", 1 + ROWS // 4),
    ],
)
def test_codes_that_get_a_slope_earn_a_note(load, customers, name, values):
    table = customers.assign(**{name: values})
    (note,) = load(table).notes
    assert all(words in note for words in (f"(1 | {name})", f"--categorical '{name}'"))
    assert not any("codes" in note for note in load(table, categorical=(name,)).notes)


@pytest.mark.parametrize(
    "values", [ROWS % 10, 2000 + ROWS // 4, 50 * (2 + ROWS // 4), 160 + ROWS % 13]
)
def test_counts_years_doses_and_heights_are_no_codes(load, customers, values):
    assert load(customers.assign(amount=values)).notes == ()


@pytest.mark.parametrize("values", [20240101 + ROWS % 28, 202301 + ROWS % 12, 202401011200 + ROWS])
def test_dates_as_digits_are_left_out_whatever_their_name(load, customers, values):
    assert "'when', which looks like a date" in load(customers.assign(when=values)).notes[0]
    assert "like dates" in load(customers.assign(when=values), features=("when",)).notes[0]


@pytest.mark.parametrize(
    ("column", "typed", "meant"),
    [("city", x, "Zürich") for x in ("Zürich.", "Zurich", "Züirch", "Zü rich", "Zürichh")]
    + [("churn", "yes.", "yes")],
)
def test_a_mistyped_category_is_named_with_its_twin(load, customers, column, typed, meant):
    customers.loc[5, column] = typed
    assert any(f"'{typed}' (1 row) beside '{meant}'" in note for note in load(customers).notes)


@pytest.mark.parametrize(
    "pair", [("A+", "A-"), ("type 1", "type 2"), ("Plan A", "Plan B"), ("GasA", "GasW")]
)
def test_categories_that_differ_on_purpose_are_no_twins(load, customers, pair):
    design = load(customers.assign(city=np.where(ROWS < 38, *pair)))
    assert not any("typing" in note for note in design.notes)


@pytest.mark.parametrize("word", ["NA", "null"])
def test_a_word_that_may_be_a_category_names_its_option(load, customers, word):
    (note,) = load(customers.replace({"city": {"Köln": word}})).notes
    assert f"--not-missing '{word}'" in note


def test_free_text_is_left_out_unless_asked_for(load):
    random = np.random.default_rng(0)
    table = pd.DataFrame(
        {"job": [f"job {k}" for k in random.zipf(1.4, 1500)], "x": random.normal(size=1500)}
    )
    table["churn"] = random.integers(2, size=1500)
    assert load(table).notes[0].startswith("Left out 'job'")
    with pytest.raises(InputError, match="--max-categories"):
        load(table, features=("job",))


@pytest.mark.parametrize("form", ["text", "parquet"])
def test_too_many_cells_are_refused_from_a_sample(load, monkeypatch, form):
    rows = np.arange(3000)
    table = pd.DataFrame({"shop": [f"s{row // 60}" for row in rows], "churn": rows % 2})
    # The faulty last row shows that the refusal comes before the rows are read.
    content = text(table) + "s1,1,1\n" if form == "text" else table.to_parquet()
    monkeypatch.setattr("mlmc_torch.cli.reading.tables._LONG", 1000)
    monkeypatch.setattr("mlmc_torch.cli.reading.tables._PREVIEW_ROWS", 1000)
    monkeypatch.setattr("mlmc_torch.formula.limits.MAX_CELLS", 48 * 3000)
    with pytest.raises(InputError, match=r"about [23],\d{3} rows by 49 columns"):
        load(content)
    assert len(load(table.assign(churn=table.churn.mask(rows % 10 == 0))).X) == 2700
