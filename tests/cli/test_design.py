"""From a well-formed table to a design: what is used, how it is coded, and what is refused."""

import argparse

import numpy as np
import pandas as pd
import pytest

from mlmc_torch.cli.options import MAX_COEFFICIENTS, DataOptions, add_data_arguments
from mlmc_torch.formula.messages import InputError

ROWS = np.arange(40)


def with_cell(frame, row, column, value):
    frame = frame.astype(object)
    frame.loc[row, column] = value
    return frame


def test_every_option_reaches_its_field():
    parser = argparse.ArgumentParser()
    add_data_arguments(parser)
    assert DataOptions.from_arguments(parser.parse_args(["f", "--target", "y"])) == DataOptions("y")
    line = "f --target y --drop a b --drop c --family Linear --delimiter tab --missing -999"
    assert DataOptions.from_arguments(parser.parse_args(line.split())) == DataOptions(
        "y", drop=("a", "b", "c"), family="linear", delimiter="\t", missing=("-999",)
    )


def test_features_are_chosen_by_loose_names(load, customers):
    assert load(customers, " CHURN", features=("Visits,income",)).columns == ("visits", "income")
    assert load(customers, drop=("City", "change")).columns == ("income", "visits")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": "chrun"}, "--target: no column is called 'chrun'. Did you mean 'churn'"),
        ({"target": "zzz"}, "There are 'city', 'income'"),
        ({"features": ("incme",)}, "--features: .* Did you mean 'income'"),
        ({"features": ("churn",)}, "is the target"),
        ({"drop": ("city,income,visits,change",)}, "no column is left"),
        ({"family": "linear"}, "needs numbers"),
        ({"target": "change", "family": "poisson"}, "needs whole numbers"),
        ({"target": "city", "family": "logistic"}, "needs two classes"),
        ({"positive": "yse"}, "--positive: no value"),
        ({"target": "visits", "family": "linear", "positive": "1"}, "is only for the logistic"),
    ],
)
def test_wrong_options_are_explained(load, customers, options, message):
    with pytest.raises(InputError, match=message):
        load(customers, **options)


@pytest.mark.parametrize(
    ("values", "family", "classes"),
    [
        ([0, 1], "logistic", ("0", "1")),
        ([-1.0, 1.0], "logistic", ("-1", "1")),
        ([True, False], "logistic", ("False", "True")),
        (["ja", "nein"], "logistic", ("nein", "ja")),
        (["b", "a", "c"], "multinomial", ("a", "b", "c")),
        ([0, 1, 4], "poisson", ()),
        ([31, 45, 62], "linear", ()),
        ([0, 0.5, 2], "linear", ()),
    ],
)
def test_the_family_is_guessed_and_said(load, customers, values, family, classes):
    y = np.resize(values, 40)
    target = load(customers.assign(churn=y)).target
    assert (target.family, target.classes) == (family, classes)
    assert "guessed" in target.description
    if classes:
        labels = [classes[int(code)] for code in target.values]
        assert labels == [str(value).removesuffix(".0") for value in y]
    else:
        np.testing.assert_array_equal(target.values, y)


def test_one_class_against_the_rest(load, customers):
    target = load(customers, "city", positive="köln").target
    assert target.classes == ("not Köln", "Köln")
    np.testing.assert_array_equal(target.values, customers.city == "Köln")
    target = load(customers.assign(churn=ROWS % 3 * 1.0), positive="2.0").target
    np.testing.assert_array_equal(target.values, ROWS % 3 == 2)


def test_one_class_only(load, customers):
    with pytest.raises(InputError, match="is 'no' in every usable row"):
        load(customers.assign(income=customers.income.where(customers.churn == "no")))


def test_numbers_as_categories_keep_their_order(load, customers):
    table = customers.assign(month=np.resize([10, 2, 1], 40))
    design = load(table, features=("income",), categorical=("month",))
    assert design.columns == ("income", "month_2", "month_10")
    assert design.baselines == {"month": "1"}
    np.testing.assert_array_equal(design.X[:, 2], table.month == 10)


def test_dropped_rows_are_counted(load, customers):
    table = with_cell(with_cell(customers, [3, 4], "income", "N/A"), [4, 9], "churn", "")
    design = load(with_cell(table, 11, "visits", "#DIV/0!"))
    assert design.rows_dropped == 4
    assert "Dropped 4 of 40 rows" in design.notes[0]
    assert "2 in 'income'" in design.notes[0]
    np.testing.assert_array_equal(design.X[:, 2], customers.income.drop([3, 4, 9, 11]))
    assert load(table, drop=("income",)).rows_dropped == 2


def test_no_complete_row(load, customers):
    table = with_cell(with_cell(customers, ROWS[:20], "income", ""), ROWS[20:], "visits", "")
    with pytest.raises(InputError, match="every row has a missing value"):
        load(table, features=("income", "visits"))


def test_words_that_may_be_real_categories(load, customers):
    table = customers.assign(city=np.resize(["EU", "None", "NA", "Aa", "aa"], 40))
    assert load(table).rows_dropped == 8
    design = load(table, not_missing=("NA",), keep_case=True, features=("city",))
    assert design.columns == ("city_EU", "city_NA", "city_None", "city_aa")


def test_a_code_for_missing_is_pointed_out(load, customers):
    table = with_cell(customers, 7, "change", "-999.0")
    assert "--missing=-999" in load(table).notes[0]
    assert load(table, missing=("-999",)).rows_dropped == 1


@pytest.mark.parametrize("word", ["unknown", "<5", "12 000 approx", "inf"])
def test_a_stray_word_among_numbers_is_located(load, customers, word):
    table = with_cell(customers, 7, "income", word)
    with pytest.raises(InputError, match=r"column 'income'.*line 9.*--missing"):
        load(table)
    assert load(table, missing=(word,)).X.shape == (39, 5)


def test_numbers_with_a_unit_are_not_categories(load, customers):
    with pytest.raises(InputError, match="numbers with a unit"):
        load(customers.assign(weight=[f"{60 + row % 15} kg" for row in ROWS]))


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("PassengerId", ROWS + 1),
        ("store_id", ROWS % 7),
        ("No.", ROWS + 1),
        ("reference", [f"C-{row:04}" for row in ROWS]),
        ("joined", [f"2024-01-{1 + row % 5:02}" for row in ROWS]),
        ("joined", [f"{1 + row % 5}/2/2024 10:30" for row in ROWS]),
        ("joined", [f"Jan {1 + row % 5}, 2024" for row in ROWS]),
        ("start date", 45_000 + ROWS),
        ("version", [3] * 39 + [None]),
        ("remarks", [None] * 40),
    ],
)
def test_useless_columns_are_left_out_aloud(load, customers, name, values):
    design = load(customers.assign(**{name: values}))
    np.testing.assert_array_equal(design.X, load(customers).X)
    assert design.notes[0].startswith(f"Left out '{name}'")


@pytest.mark.parametrize(("name", "values"), [("year", 1980 + ROWS), ("paid", ROWS**2)])
def test_distinct_whole_numbers_can_be_a_feature(load, customers, name, values):
    assert name in load(customers.assign(**{name: values})).columns


def test_a_column_asked_for_is_used_or_refused(load, customers):
    table = customers.assign(id=ROWS, day=np.resize(["2024-01-01", "2024-01-02"], 40))
    assert load(table, features=("id",)).columns == ("id",)
    assert "day_2024-01-02" in load(table, categorical=("day",)).columns
    with pytest.raises(InputError, match="holds dates"):
        load(table, features=("day",))


def test_a_collinear_column_is_left_out_with_its_sources(load, customers):
    total = 2 * customers.income - customers.visits + 1e6
    design = load(customers.assign(total=total, nearly=total + ROWS % 2))
    assert design.notes == ("Left out 'total', which is collinear with 'income', 'visits'.",)
    assert design.columns[-1] == "nearly"
    assert np.linalg.matrix_rank(design.X - design.X.mean(axis=0)) == design.X.shape[1] == 6


def test_many_collinear_columns_share_a_note(load, customers):
    design = load(customers.assign(**{f"times{k}": k * customers.visits for k in range(2, 8)}))
    assert design.X.shape == (40, 5)
    assert design.notes[-1].endswith("earlier columns: 'times5', 'times6', 'times7'.")


def test_a_target_that_is_given_away(load, customers):
    with pytest.raises(InputError, match="exact linear function of 'income'"):
        load(customers.assign(cents=100 * customers.income), "cents")
    assert "separated by 'change'" in load(customers.assign(churn=customers.change > 0)).notes[0]


def test_more_columns_than_rows_are_kept(load):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(5, 9))).add_prefix("x")
    design = load(table, "x0")
    assert design.X.shape == (5, 8)
    assert "the prior decides" in design.notes[0]


def test_an_unlabelled_row_of_totals_is_no_observation(load, customers):
    table = customers[["income", "visits", "change"]]
    design = load(pd.concat([table, table.sum().to_frame().T]), "change")
    np.testing.assert_array_equal(design.target.values, table.change)
    assert "line 42, which is the sum" in design.notes[0]


def test_coefficient_names_are_distinct(load, customers):
    table = customers.rename(columns={"income": "city_Zürich", "visits": "intercept"})
    assert load(table).columns[1:4] == ("city_Zürich", "city_Zürich (2)", "intercept (2)")


def test_the_limit_on_categories(load):
    rows = np.arange(600)
    table = pd.DataFrame({"shop": [f"s{row % 150}" for row in rows], "churn": rows // 300})
    with pytest.raises(InputError, match=r"150 categories .* the limit is 100"):
        load(table)
    assert load(table, max_categories=150).X.shape == (600, 149)


def test_the_limit_on_coefficients(load):
    names = ",".join(f"x{number}" for number in range(MAX_COEFFICIENTS))
    # The faulty row shows that the refusal comes before any row is read.
    with pytest.raises(InputError, match="2,000 feature columns"):
        load(f"churn,{names}\n" + "1," * (MAX_COEFFICIENTS + 5))
    labels = [f"level{row % 100}" for row in range(300)]
    table = pd.DataFrame({f"x{number}": labels for number in range(21)})
    with pytest.raises(InputError, match="2,080 coefficients"):
        load(table.assign(churn=np.arange(300) % 2))
