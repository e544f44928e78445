"""The command's formulas, offsets, weights and families, and ``mlmc-torch predict``."""

import io
import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mlmc_torch as mt
from calibration.hierarchical import read
from mlmc_torch.cli import main


@pytest.fixture
def run(tmp_path, capsys, monkeypatch):
    """Run a command line, after saving any frames as NAME.csv."""
    monkeypatch.chdir(tmp_path)

    def run(line, **frames):
        for name, frame in frames.items():
            frame.to_csv(f"{name}.csv", index=False)
        quick = ["--tol=0.1", "--draws=200"] if line.startswith("fit") else []
        return main([*shlex.split(line), *quick]), *capsys.readouterr()

    return run


@pytest.fixture
def report(run):
    def report(frame, options):
        status, out, err = run(f"fit data.csv --json {options}", data=frame)
        assert status == 0, err
        return json.loads(out)

    return report


def test_a_formula_is_fitted_saved_and_predicted_as_in_python(run, report):
    table, formula = read("lme4", "cbpp"), "p(incidence, size) ~ C(period) + (1 | herd)"
    found = report(table, f"--formula '{formula}' --save model --plot plot.svg")
    fit = mt.fit(formula, table, tol=0.1, draws=200, seed=0)
    assert pd.DataFrame(found["coefficients"] | found["parameters"]).T.equals(fit.summary())
    assert (found["family"], found["priors"]) == ("binomial", fit.priors)
    assert found["group_effects"]["herd"]["Intercept"]["15"] == dict(fit.group_effects().iloc[-1])
    new = pd.DataFrame({"period": [1, 2, None], "herd": [3, 99, 3]})
    status, out, err = run("predict model new.csv --output out.csv", new=new)
    assert (status, out) == (0, "")
    assert all(words in err for words in ("not seen the 'herd' of 1 row", "1 in 'period'"))
    pd.testing.assert_frame_equal(pd.read_csv("out.csv"), fit.predict(new))
    out = run("predict model new.csv --no-group-effects --interval 0.5", new=new[["period"]][:2])[1]
    pd.testing.assert_frame_equal(
        pd.read_csv(io.StringIO(out)), fit.predict(new[:2], 0.5, group_effects=False)
    )


def test_an_exposure_and_its_log_as_an_offset(report):
    table = read("MASS", "Insurance")
    exposed = report(table, "--target Claims --exposure Holders --categorical District")
    logged = table.assign(Holders=np.log(table.Holders))
    offset = report(logged, "--target Claims --offset Holders --categorical District")
    # R's glm gives −0.3457 against the second age group.
    for found in (exposed, offset):
        oldest = found["coefficients"]["Age_>35"]
        assert abs(oldest["mean"] + 0.3457) < 4 * oldest["error"] + 0.05 * oldest["sd"]
        assert (found["family"], "Holders" in found["coefficients"]) == ("poisson", False)


def test_weights_count_rows(report, customers):
    table = customers.assign(times=np.arange(40) % 3)
    weighted = report(table, "--target income --weights times")
    repeated = report(customers.loc[table.index.repeat(table.times)], "--target income")
    assert weighted["coefficients"] == repeated["coefficients"]


@pytest.mark.parametrize(
    ("options", "family", "own"),
    [
        ("--target income --family student", "student", ["df"]),
        ("--target income --family gamma", "gamma", ["shape"]),
        ("--target visits --family negative-binomial", "negative_binomial", ["shape"]),
        ("--target kept --trials visits", "binomial", []),
        ("--target churn --family bernoulli", "bernoulli", []),
        (
            "--target city --order zürich Köln 'New York, NY'",
            "ordinal",
            ["cutpoint[Zürich|Köln]", "cutpoint[Köln|New York, NY]"],
        ),
    ],
)
def test_further_families(report, customers, options, family, own):
    found = report(customers.assign(kept=customers.visits // 3), f"{options} --features change")
    assert (found["family"], list(found["parameters"])) == (family, own)


@pytest.mark.parametrize(
    ("counts", "family"),
    [
        (lambda random, x: random.poisson(np.exp(x)), "poisson"),
        (lambda random, x: random.poisson(np.exp(x - 3)), "poisson"),
        (
            lambda random, x: random.negative_binomial(1, 1 / (1 + np.exp(1 + x))),
            "negative_binomial",
        ),
        (
            lambda random, x: random.normal(150 + 20 * x, 40).round().clip(0) * (x < x.max()),
            "linear",
        ),
        (lambda random, x: random.normal(4 + 1.5 * x, 0.5).round().clip(0), "linear"),
    ],
)
def test_a_guess_that_the_counts_contradict_is_replaced_aloud(report, counts, family):
    random = np.random.default_rng(0)
    x = random.normal(size=400)
    found = report(pd.DataFrame({"x": x, "y": counts(random, x)}), "--target y")
    assert found["family"] == family
    assert any(f"replaced by {family}" in note for note in found["notes"]) == (family != "poisson")


def test_the_priors_are_stated_and_weighed(run):
    out = run("fit cars.csv --target am --features wt", cars=read("datasets", "mtcars"))[1]
    assert all(words in out for words in ("wt ~ Normal(0, 1.04)", "outweighs the data for 'wt'"))


def test_a_saved_target_reads_new_files_as_it_read_its_own(run, customers):
    table = customers.replace({"city": {"Köln": "NA"}}).assign(
        visits=customers.visits.mask(customers.index == 0, 99)
    )
    run(
        "fit data.csv --target income --drop churn --not-missing NA --missing 99 --save model",
        data=table,
    )
    Path("new.csv").write_text(
        "CITY;change;Visits\nNA;0,5;900\nzürich;0,5;900\nNA;0,5;99\n", "utf-8"
    )
    assert run("predict model new.csv --kind observation --output out.parquet")[0] == 0
    new = {"city": ["NA", "Zürich", "NA"], "change": [0.5] * 3, "visits": [900, 900, None]}
    pd.testing.assert_frame_equal(
        pd.read_parquet("out.parquet"), mt.Fit.load("model").predict(new, kind="observation")
    )


def test_predictions_keep_text_from_a_spreadsheet(run, customers):
    table = customers.assign(city=np.resize(["=1+1", "=1+1", "@b", "+c"], 40), key="=cmd()")
    run("fit data.csv --formula 'city ~ change' --save model", data=table)
    found = pd.read_csv(io.StringIO(run("predict model data.csv --copy key change")[1]))
    assert (found["key"][0], found["class"][0]) == ("'=cmd()", "'=1+1")
    assert found["change"].equals(table.change)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit data.csv --formula 'income ~ chnge'", "Did you mean 'change'"),
        ("fit data.csv --formula 'income ~ log(change)'", "column 'change' is -"),
        ("fit data.csv --formula 'income ~ open(city)'", "may not call 'open'"),
        ("fit data.csv --formula 'income ~ city +'", "at character 16"),
        ("fit data.csv --formula 'income ~ city' --drop city", "leave out --features and --drop"),
        ("fit data.csv --formula 'income ~ city' --target income", "not allowed with"),
        ("fit data.csv --target visits --exposure change", "in line "),
        ("fit data.csv --target visits --exposure income --family linear", "--exposure multiplies"),
        ("fit data.csv --target city --family ordinal", "--order"),
        ("fit data.csv --target income --save data.csv", "is the input"),
        ("fit data.csv --target income --save out.csv --output out.csv", "another option"),
        ("predict data.csv data.csv", "data.csv is truncated, damaged or not a saved fit"),
        ("predict absent data.csv", "cannot read absent"),
        ("predict model few.csv", "no column is called 'change'"),
        ("predict model other.csv", "'city' is 'Bonn' in line 2"),
        ("predict model data.csv --output data.csv", "is the input"),
    ],
)
def test_bad_input_has_status_2_and_a_cause(run, customers, line, message):
    mt.fit("income ~ city + change", customers, draws=100).save("model")
    frames = {"few": customers.drop(columns="change"), "other": customers.assign(city="Bonn")}
    status, out, err = run(line, data=customers, **frames)
    assert (status, out) == (2, "")
    assert message in err
