"""``mlmc-torch fit``, from a file to what it prints and saves."""

import json
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax

from mlmc_torch.cli import main
from mlmc_torch.cli.report import Report

QUICK = ["--tol", "0.1", "--draws", "200"]


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


@pytest.fixture
def fit(tmp_path, capsys, monkeypatch, device):
    """Run the command on a DataFrame saved as data.csv. Returns the status, stdout and stderr."""
    monkeypatch.chdir(tmp_path)

    def fit(frame, target, *options):
        frame.to_csv("data.csv", index=False)
        options = *QUICK, "--device", str(device), *options
        return main(["fit", "data.csv", "--target", target, *options]), *capsys.readouterr()

    return fit


@pytest.mark.parametrize("family", ["logistic", "linear", "poisson", "multinomial"])
def test_each_family_is_guessed_and_recovers_the_truth_in_raw_units(fit, family):
    random, rows = np.random.default_rng(0), 1500
    frame = pd.DataFrame({"x": random.normal(500, 100, rows), "g": random.choice(["a", "b"], rows)})
    eta = (-2 + 0.005 * frame["x"] - 0.6 * (frame["g"] == "b")).to_numpy()
    classes = softmax(np.c_[0 * eta, eta, -eta], axis=1).cumsum(1)
    frame["y"] = {
        "logistic": np.where(random.random(rows) < expit(eta), "yes", "no"),
        "linear": random.normal(eta, 0.5),
        "poisson": random.poisson(np.exp(eta)),
        "multinomial": np.array([*"pqr"])[(random.random((rows, 1)) > classes).sum(1)],
    }[family]
    truth = {"intercept": -2, "x": 0.005, "g_b": -0.6}
    if family == "multinomial":
        signs = {"q": 1, "r": -1}
        truth = {f"{name}[{c}]": signs[c] * value for c in signs for name, value in truth.items()}

    status, out, err = fit(frame, "y", "--json")
    report = strict(out)
    assert (status, report["family"], report["converged"]) == (0, family, True)
    assert family in err.lower()
    assert not report["notes"]
    assert list(report["coefficients"]) == list(truth)
    if family == "linear":
        assert abs(report["sigma"]["mean"] - 0.5) < 4 * report["sigma"]["sd"]
    for name, row in report["coefficients"].items():
        assert abs(row["mean"] - truth[name]) < 4 * row["sd"] < abs(truth[name]) * 2
        assert 0 < row["error"] <= 0.1 * row["sd"]
        assert row["lower"] < row["mean"] < row["upper"]


def test_the_table_shows_the_same_numbers_and_every_note(fit, customers):
    customers.loc[3, "income"] = np.nan
    status, out, err = fit(customers, "churn", "--interval", "0.9", "--output", "out.json")
    report = strict(Path("out.json").read_bytes())
    assert (status, err, report["rows_dropped"]) == (0, "", 1)
    assert all(note in out for note in report["notes"])
    assert all(text in out for text in ("Dropped 1 of 40 rows", " 5%", " 95%", "'Köln'"))
    for name, row in report["coefficients"].items():
        (line,) = (line for line in out.splitlines() if line.startswith(f"{name} "))
        printed = [float(cell) for cell in line.split()[-5:]]
        assert np.allclose(printed, list(row.values()), rtol=0, atol=0.01 * row["sd"])


def test_counts_that_vary_too_much_earn_a_note(fit, customers):
    _, out, err = fit(customers, "visits", "--family", "poisson", "--json")
    (note,) = strict(out)["notes"]
    assert "times too small" in note
    assert note in err


def test_the_seed_fixes_the_output(fit, customers):
    first, again, other = (fit(customers, "churn", "--json", "--seed", seed)[1] for seed in "112")
    assert first == again
    assert strict(first)["coefficients"] != strict(other)["coefficients"]


def test_the_prior_options_reach_the_model(fit, customers):
    _, out, _ = fit(customers, "income", "--json", "--no-standardize", "--prior-scale", "1e-3")
    assert strict(out)["coefficients"]["intercept"]["sd"] == pytest.approx(1e-3, rel=0.01)


def test_a_fit_that_did_not_converge_fails_in_strict_json(fit, customers):
    status, out, err = fit(customers, "churn", "--json", "--tol=1e-6", "--max-seconds=1e-9")
    assert (status, strict(out)["converged"]) == (1, False)
    assert strict(out)["coefficients"]["income"]["error"] is None
    assert "warning: Not converged" in err


def test_names_stay_text_in_spreadsheets_and_plots(fit, customers):
    names = {"visits": "=1+1", "change": r"$\x <b>面"}
    frame = customers.rename(columns=names)
    status, _, err = fit(frame, "income", "--output", "out.csv", "--plot", "out.svg")
    assert (status, err) == (0, "")
    assert {"'=1+1", names["change"], "sigma"} <= set(pd.read_csv("out.csv")["name"])
    assert set(names.values()) <= set(ElementTree.parse("out.svg").getroot().itertext())
    fit(frame, "income", "--output", "out.parquet")
    assert "=1+1" in set(pd.read_parquet("out.parquet")["name"])


@pytest.mark.parametrize(
    ("flag", "path", "cause"),
    [
        ("--output", "./data.csv", "is the input"),
        ("--output", "link.csv", "is the input"),
        ("--output", "absent/out.csv", "cannot write"),
        ("--output", "out.xlsx", ".parquet"),
        ("--plot", ".", "is a folder"),
        ("--plot", "plot.csv", ".png"),
    ],
)
def test_a_bad_destination_is_refused_before_any_work(fit, customers, tmp_path, flag, path, cause):
    (tmp_path / "data.csv").touch()
    (tmp_path / "link.csv").hardlink_to(tmp_path / "data.csv")
    status, out, err = fit(customers, "churn", flag, path)
    assert (status, out) == (2, "")
    assert cause in err
    assert pd.read_csv("data.csv").shape == customers.shape


def test_a_failed_write_loses_neither_the_old_file_nor_the_result(
    fit, customers, tmp_path, monkeypatch
):
    def fill_the_disk(self, path):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Report, "save_table", fill_the_disk)
    (tmp_path / "out.csv").write_text("old")
    status, out, err = fit(customers, "income", "--output", "out.csv")
    assert (status, (tmp_path / "out.csv").read_text()) == (1, "old")
    assert "No space" in err
    assert "Converged" in out
    assert {path.name for path in tmp_path.iterdir()} == {"data.csv", "out.csv"}


def test_the_real_command_reads_stdin_and_loads_no_library_it_does_not_use(customers):
    command = [sys.executable, "-X", "importtime", "-m", "mlmc_torch", "fit", "-", "--json"]
    data = customers.to_csv(index=False).encode()
    done = subprocess.run(
        [*command, "--target=income"], input=data, capture_output=True, check=True
    )
    imported = {line.rpartition(b"|")[2].strip() for line in done.stderr.splitlines()}
    assert strict(done.stdout)["rows"] == 40
    assert not imported & {b"sklearn", b"matplotlib", b"arviz"}


def test_a_fit_in_float32_agrees_with_one_in_float64(fit):
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"x": random.normal(500, 100, 300), "y": random.poisson(1.0, 300)})
    single, double = (
        strict(fit(frame, "y", "--json", "--dtype", dtype)[1])["coefficients"]["x"]
        for dtype in ("float32", "float64")
    )
    assert 0 < abs(single["mean"] - double["mean"]) < 4 * (single["error"] + double["error"])
