"""The plots draw the numbers they are given, and users' text as it is."""

import io

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib import pyplot

import mlmc_torch as mt
from mlmc_torch.multilevel.display.plots import plot_levels
from mlmc_torch.plots import plot_coefficients, plot_traces


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def draws():
    X = torch.linspace(-1, 1, 60).view(30, 2).sin()
    return mt.sample(mt.LinearRegression(X, X[:, 0] + X.sum(1).mul(9).cos()), 40, 10, seed=0)


def test_the_clearest_coefficients_are_drawn_under_their_literal_names():
    names = [r"$\nonsense{$", "unclear", "a" * 80 + "_end"]
    table = pd.DataFrame({"mean": [2, 0.1, -3], "lower": [1, -1, -4], "upper": [3, 1, -2]}, names)
    figure = plot_coefficients(table, title=r"$\worse$", max_rows=2)
    figure.savefig(io.BytesIO())
    axis = figure.axes[0]
    first, second = (label.get_text() for label in axis.get_yticklabels())
    assert (first, second[-4:], len(second)) == (names[0], "_end", 40)
    assert np.array(axis.collections[0].get_segments())[..., 0].tolist() == [[1, 3], [-4, -2]]
    assert "2 of 3" in axis.get_xlabel()


def test_draws_are_summarised_on_the_given_axes(draws):
    figure, axis = pyplot.subplots()
    assert plot_coefficients(draws, ax=axis) is figure
    assert axis.collections[1].get_offsets()[2, 0] == pytest.approx(
        float(draws.values["noise_scale"].mean())
    )


def test_traces_follow_the_chosen_parameters(draws):
    paths = plot_traces(draws, ["noise_scale", "coefficients"]).axes[::2]
    titles = [axis.get_title("left") for axis in paths]
    assert titles == ["noise_scale", "coefficients[0]", "coefficients[1]"]
    drawn = [line.get_ydata() for line in paths[2].lines]
    assert np.array_equal(drawn, draws.values["coefficients"][:8, :, 1])


def test_wrong_arguments_are_explained(draws):
    with pytest.raises(ValueError, match=r"no parameter 'w'.*noise_scale"):
        plot_traces(draws, "w")
    with pytest.raises(TypeError, match="lower and upper"):
        plot_coefficients(pd.DataFrame({"mean": [1]}))


@pytest.mark.filterwarnings("error", "ignore::DeprecationWarning")
def test_the_level_panel_takes_corrections_that_are_zero():
    columns = {"mean": [1, 0], "variance": [0, 0], "cost": [1, 3], "kurtosis": np.nan}
    levels = pd.DataFrame(columns | {"samples": [900, 64], "fine_mean": 1, "fine_variance": 0})
    figure = plot_levels(levels)
    figure.savefig(io.BytesIO())
    assert list(figure.axes[4].lines[0].get_ydata()) == [900, 64]


def test_numbers_are_labelled_as_people_write_them():
    rows = [[5340.2, 1200, 9481], [2_000_012, 2_000_003, 2_000_021], [1.234e-5, 0, 2.5e-5]]
    figure = plot_coefficients(pd.DataFrame(rows, columns=["mean", "lower", "upper"]))
    figure.savefig(io.BytesIO())
    axis = figure.axes[0]
    assert [label.get_text() for label in axis.child_axes[0].get_yticklabels()] == [
        "5,340 (1,200 to 9,480)",
        "2,000,012 (2,000,003 to 2,000,021)",
        "0.0000123 (0 to 0.000025)",
    ]
    assert {"0", "1,000,000"} <= {label.get_text() for label in axis.get_xticklabels()}
    assert not axis.xaxis.get_offset_text().get_text()
