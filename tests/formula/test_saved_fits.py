"""Saved fits: the same in another process and in later releases, and never code."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import safetensors.numpy

import mlmc_torch as mt
from mlmc_torch.runtime.persistence.archive import read_archive, write_archive

RELEASED = sorted(Path(__file__).with_name("saved").glob("*.safetensors"))
SCRIPT = """
import sys, pandas, mlmc_torch as mt
mt.Fit.load("model").predict(pandas.read_parquet("new")).to_parquet("found")
mt.fit("y ~ x", pandas.read_parquet("new"))
print(*{"arviz", "matplotlib", "sklearn", "polars", "openpyxl", "xarray"} & sys.modules.keys())
"""


def test_another_process_predicts_the_same_and_imports_only_what_it_needs(
    grouped, plants, tmp_path
):
    new = plants.assign(plot=plants["plot"].replace("p1", "unseen"))
    grouped.save(tmp_path / "model")
    new.to_parquet(tmp_path / "new")
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], cwd=tmp_path, capture_output=True, check=True
    )
    pd.testing.assert_frame_equal(
        pd.read_parquet(tmp_path / "found"), grouped.predict(new), check_exact=True
    )
    assert not done.stdout.strip()


def test_all_of_a_fit_survives(plants, tmp_path):
    formula = "log(y) | weights(n) ~ scale(x) * S(soil) + bs(z, df=4) + offset(center(z) / 99)"
    fit = mt.fit(formula, plants, draws=400, seed=0)
    fit.save(tmp_path / "model")
    for other in (mt.Fit.load(tmp_path / "model"), pickle.loads(pickle.dumps(fit))):
        assert repr(other) == repr(fit)
        assert other.summary(0.5).equals(fit.summary(0.5))
        np.testing.assert_array_equal(other.predictive_draws(), fit.predictive_draws(plants))


def test_the_rows_can_be_left_out(grouped, plants, tmp_path):
    grouped.save(tmp_path / "model", data=False)
    assert plants.y.to_numpy()[:1].tobytes() not in (tmp_path / "model").read_bytes()
    fit = mt.Fit.load(tmp_path / "model")
    assert fit.predict(plants).equals(grouped.predict())
    with pytest.raises(ValueError, match="saved without"):
        fit.loo()


@pytest.mark.parametrize("path", RELEASED, ids=lambda path: path.name)
def test_released_files_predict_as_they_did(path):
    fit, expected = mt.Fit.load(path), json.loads(path.with_suffix(".json").read_text("utf-8"))
    np.testing.assert_allclose(fit.summary(), expected["summary"])
    np.testing.assert_allclose(fit.predict(expected["new"]), expected["predictions"])
    assert len(fit.predictive_draws()[0]) == fit.rows


def test_damaged_newer_and_foreign_files_are_refused_by_name(grouped, tmp_path):
    grouped.save(path := tmp_path / "mine.fit")
    whole = path.read_bytes()
    labels = {"format": "mlmc_torch saved fit", "version": "999"}
    for content, cause in [
        (whole[:-9], "damaged"),
        (whole[:-9] + b"\xff" * 9, "damaged"),
        (pickle.dumps(grouped), "not a saved fit"),
        (safetensors.numpy.save({"x": np.zeros(1)}, labels), "newer format"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=f"mine.fit .*{cause}"):
            mt.Fit.load(path)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"head": "log"', '"head": "eval"', "calls 'eval', which is not a listed function"),
        ('"head": "log"', '"head": "np.save"', "not a listed function"),
        ('"gaussian"', '"os.system"', "its family"),
        ('"noise_scale"', '"other"', "damaged"),
    ],
)
def test_an_edited_file_reaches_no_other_code(plants, tmp_path, old, new, cause):
    mt.fit("y ~ log(z)", plants, draws=100).save(path := tmp_path / "mine.fit")
    header, arrays = read_archive(path, "saved fit")
    write_archive(path, "saved fit", json.loads(json.dumps(header).replace(old, new)), arrays)
    with pytest.raises(ValueError, match=f"mine.fit .*{cause}"):
        mt.Fit.load(path)


def test_users_text_stays_text(plants, tmp_path):
    name, label = "<b>x</b> + eval(y)", "<script>\x1b[2J"
    table = plants.rename(columns={"x": name}).replace({"soil": {"sand": label}})
    mt.fit(f"y ~ `{name}` + T(soil, 'clay')", table, draws=100).save(tmp_path / "model")
    fit = mt.Fit.load(tmp_path / "model")
    assert name in fit.summary().index
    assert len(fit.predict(table)) == 120
    assert "\x1b" not in repr(fit)
    assert not any(tag in fit._repr_html_() for tag in ("<script>", "<b>x"))
    assert "&lt;script&gt;" in fit._repr_html_()
