"""What a formula makes of a table, and what it refuses."""

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline

import mlmc_torch as mt
from mlmc_torch.formula.design.building import build_design
from mlmc_torch.formula.design.coding import Naming
from mlmc_torch.formula.frames import Frame
from mlmc_torch.formula.language.terms import parse


def design(text, frame, family=None):
    formula = parse(text, Frame(frame, "data").names)
    return build_design(formula, Frame(frame, "data").read(formula.uses()), family, Naming(), [])


def coded(model, frame):
    return model.predictors(Frame(frame, "new").read(model.needs()))


def spans_the_same(first, second):
    ranks = [np.linalg.matrix_rank(x) for x in (first, second, np.hstack([first, second]))]
    return len(set(ranks)) == 1 and ranks[0] == first.shape[1]


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("x*shade", "Intercept x shade[yes] x:shade[yes]"),
        ("x:shade", "Intercept x:shade[no] x:shade[yes]"),
        ("x:z + x:shade", "Intercept x:z x:shade[no] x:shade[yes]"),
        ("shade/x", "Intercept shade[yes] shade[no]:x shade[yes]:x"),
        ("0 + shade + soil", "shade[no] shade[yes] soil[loam] soil[sand]"),
        ("x - 1", "x"),
        ("-1 + (x + z)", "x z"),
        ("(x + z + n)^2 - n:x", "Intercept x z n x:z z:n"),
        ("x + `x` + z:x + x:z", "Intercept x z:x"),
        ("T(soil,'sand')", "Intercept T(soil,'sand')[clay] T(soil,'sand')[loam]"),
        (". - plot - count - alive - grade - soil", "Intercept x z shade[yes] n"),
        ("1", "Intercept"),
    ],
)
def test_terms_expand_as_in_r(plants, terms, names):
    model = design(f"y ~ {terms}", plants).model
    assert [each.name for each in model.parameters()] == [*names.split(), "sigma"]


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("np.log(z)", lambda t: np.log(t.z)),
        ("I(-z**2 + 2^3**0.5 * 1e-1 / x)", lambda t: -(t.z**2) + 2**3**0.5 * 0.1 / t.x),
        ("{x / 60}", lambda t: t.x / 60),
        ("sin(2 * np.pi * z / 12)", lambda t: np.sin(np.pi * t.z / 6)),
        ("pmax(x - 50, 0)", lambda t: (t.x - 50).clip(0)),
        ("I(x * (soil == 'clay'))", lambda t: t.x * (t.soil == "clay")),
        ("I(z > 4)", lambda t: t.z > 4),
        ("scale(x)", lambda t: (t.x - t.x.mean()) / t.x.std(ddof=0)),
        ("center(log(z))", lambda t: np.log(t.z) - np.log(t.z).mean()),
        ("C(shade, Treatment(reference='yes'))", lambda t: t.shade == "no"),
        ("C(shade, levels=['yes', 'no'])", lambda t: t.shade == "no"),
        ("C(shade, Sum)", lambda t: np.where(t.shade == "no", 1, -1)),
    ],
)
def test_a_transform_has_its_values_and_keeps_them_for_new_rows(plants, term, values):
    found = design(f"y ~ {term}", plants)
    np.testing.assert_allclose(found.predictors.X[:, 0], 1.0 * values(plants), atol=1e-12)
    np.testing.assert_array_equal(coded(found.model, plants[7:8]).X, found.predictors.X[7:8])


def test_bases_span_what_they_should(plants):
    z, ones = plants.z.to_numpy()[:, None], np.ones((len(plants), 1))
    knots = np.quantile(z, np.linspace(0, 1, 4))
    expected = {
        "poly(z, 3)": z ** np.arange(4),
        "bs(z, df=5)": np.hstack([z ** np.arange(4), (z - knots[1:-1]).clip(0) ** 3]),
        "bs(z, knots=c(3, 6), degree=1)": np.hstack([ones, z, (z - [3, 6]).clip(0)]),
        "ns(z, 3)": CubicSpline(knots, np.tri(4), bc_type="natural")(z[:, 0]),
    }
    for term, basis in expected.items():
        found = design(f"y ~ {term}", plants)
        assert spans_the_same(np.hstack([ones, found.predictors.X]), basis), term
        np.testing.assert_allclose(coded(found.model, plants[:2]).X, found.predictors.X[:2])
    beyond = coded(found.model, {"z": [10, 20, 30]}).X
    np.testing.assert_allclose(np.diff(beyond, 2, axis=0), 0, atol=1e-9)
    X = design("y ~ poly(x, 3)", plants).predictors.X
    np.testing.assert_allclose(X.T @ X, np.eye(3), atol=1e-12)


@pytest.mark.parametrize(
    "terms", ["soil:shade", "soil*shade", "shade + soil:shade", "0 + soil:shade"]
)
def test_crossed_categories_get_one_coefficient_for_each_cell(plants, terms):
    found = design(f"y ~ {terms}", plants)
    X = np.hstack([np.ones((len(plants), int(bool(found.model.intercept)))), found.predictors.X])
    assert spans_the_same(X, pd.get_dummies(plants.soil + plants.shade).to_numpy(float))


@pytest.mark.parametrize(
    ("terms", "sizes", "scales"),
    [
        ("(1 | plot/shade)", [12, 24], ["sd(plot: Intercept)", "sd(plot:shade: Intercept)"]),
        ("(1 | plot) + (1 | n)", [12, 6], ["sd(plot: Intercept)", "sd(n: Intercept)"]),
        ("(z || plot)", [12], ["sd(plot: Intercept)", "sd(plot: z)"]),
        ("(1 | plot) + (0 + z | plot)", [12, 12], ["sd(plot: Intercept)", "sd(plot: z)"]),
        (
            "(1 | plot) + (z | plot)",
            [12],
            ["sd(plot: Intercept)", "sd(plot: z)", "cor(plot: Intercept, z)"],
        ),
    ],
)
def test_group_terms(plants, terms, sizes, scales):
    found = design(f"y ~ {terms}", plants)
    assert [each.name for each in found.model.parameters()][2:] == scales
    assert [len(group.labels) for group in found.model.groups.values()] == sizes
    for key, group in found.model.groups.items():
        labels = plants[group.name.split(":")].astype(str).agg(":".join, axis=1)
        assert [
            group.labels[code] for code in found.predictors.terms[found.model.effects[key]][0]
        ] == list(labels)


@pytest.mark.parametrize(
    "left",
    ["p(alive, n)", "cbind(alive, n - alive)", "alive | trials(n)", "prop(alive, n) | weights(1)"],
)
def test_ways_to_give_trials(plants, left):
    found = design(f"{left} ~ x", plants)
    y, trials, _ = found.model.observed(found.table)
    assert (found.model.response.family.name, list(y), list(trials)) == (
        "binomial",
        list(plants.alive),
        list(plants.n),
    )


@pytest.mark.parametrize(
    ("formula", "place"),
    [
        ("y ~ x + * z", "* z"),
        ("y ~ x z", "z"),
        ("y ~ (x + z", ""),
        ("y ~ x +", ""),
        ("y ~ x + z)", ")"),
        ("y ~ x ~ z", "~ z"),
        ("y ~ x + `a b", "`a b"),
        ("y ~ x + $z", "$z"),
        ("~ x", "~ x"),
        ("y ~ x + 1 | plot", "| plot"),
        ("y ~ x^2", "^2"),
        ("y ~ x + 2*z", "2*z"),
        ("y ~ x:(1 | plot)", "| plot)"),
        ("y ~ x + log(z, 2)", "log(z, 2)"),
        ("y ~ bs(z, dof=4)", "bs(z, dof=4)"),
    ],
)
def test_a_syntax_error_points_at_its_place(plants, formula, place):
    with pytest.raises(ValueError, match="at character") as caught:
        mt.fit(formula, plants)
    _, line, pointer = str(caught.value).splitlines()
    assert line[pointer.index("^") :] == place


@pytest.mark.parametrize(
    "term",
    [
        "touch(x)",
        "{touch(x)}",
        "bs(x, df=touch(x))",
        "__import__('pathlib').Path('made').touch()",
        "open('made', 'w')",
        "np.save('made', x)",
        "x.to_csv('made')",
        "I(log)(x)",
        "eval('touch(1)')",
    ],
)
def test_a_formula_reaches_only_the_listed_functions(plants, tmp_path, monkeypatch, term):
    def touch(x):
        (tmp_path / "made").touch()
        return x

    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match="at character"):
        mt.fit(f"y ~ {term}", plants)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("y ~ soyl", None, "no column 'soyl'. Did you mean 'soil'"),
        (
            "y ~ log(n - 3)",
            None,
            r"log\(n - 3\) needs positive numbers, but column 'n' is 3 in row 1\d\d",
        ),
        ("y ~ sqrt(soil)", None, "'soil' holds text"),
        ("y ~ T(soil, 'peat')", None, "no row has 'peat'"),
        ("y ~ bs(n, df=9)", None, "needs 10 different values, and the column has 6"),
        ("y ~ bs(x, df=100000000)", None, "whole number from 3 to"),
        ("y ~ C(x):C(z)", None, "coefficients, and the limit is 2,000"),
        ("y ~ (1 | x)", None, "one row in every group"),
        ("y ~ (x | plot) + (z | plot)", None, "share a term"),
        ("y ~ 0", None, "no term"),
        ("y ~ I(2 * y)", None, "exact linear function"),
        ("y ~ x", "poisson", r"needs whole numbers, 0 or more, but 'y' is .* in row 100"),
        ("count ~ x", "gamma", "needs positive numbers, but 'count' is 0"),
        ("p(n, alive) ~ x", None, "cannot exceed trials"),
        ("p(alive, n) ~ x", "poisson", "only for the binomial"),
        ("soil ~ x", "bernoulli", "needs two classes"),
        ("soil ~ x", "ordinal", "needs classes in order"),
        ("y | weights(x - 50) ~ z", None, "weights must not be negative"),
        ("y ~ x", "normal", "family must be one of"),
        ("y ~ " + "(" * 500 + "x" + ")" * 500, None, "too many brackets"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_bad_input_is_explained(plants, formula, family, message):
    with pytest.raises(ValueError, match=message):
        mt.fit(formula, plants.set_axis(plants.index + 100), family)


def test_columns_of_every_type(plants):
    table = plants.assign(
        flag=(plants.z > 4).astype("boolean"),
        whole=plants.n.astype("Int64"),
        boxed=plants.x.astype(object),
        ranked=pd.Categorical(plants.soil, ["sand", "peat", "loam", "clay"]),
        day=pd.Timestamp("2024-01-01") + pd.to_timedelta(plants.n, "D"),
        long=2**60 + plants.n,
    )
    found = design("y ~ flag + whole + boxed + ranked + (1 | day) + (1 | long)", table)
    assert found.model.fixed.names == (
        "flag[True]",
        "whole",
        "boxed",
        "ranked[loam]",
        "ranked[clay]",
    )
    assert [len(group.labels) for group in found.model.groups.values()] == [6, 6]
    with pytest.raises(ValueError, match="'day' holds Timestamp values"):
        design("y ~ day", table)


@pytest.mark.parametrize("library", ["polars", "pyarrow"])
def test_other_frames_give_the_same_fit(plants, library):
    module, table = pytest.importorskip(library), plants.astype({"soil": "category"})
    other = module.from_pandas(table) if library == "polars" else module.Table.from_pandas(table)
    ours, theirs = (mt.fit("y ~ x * soil", frame, seed=0) for frame in (table, other))
    pd.testing.assert_frame_equal(ours.summary(), theirs.summary())
    pd.testing.assert_frame_equal(ours.predict(table), theirs.predict(other))


def test_rows_with_gaps_are_dropped_aloud(plants):
    table = plants.assign(x=plants.x.mask(plants.index < 3), z=np.nan)
    with pytest.warns(UserWarning, match=r"Dropped 3 of 120 rows .*3 in 'x'"):
        fit = mt.fit("y ~ scale(x)", table, seed=0)
    assert (fit.rows, fit.notes[0][:9]) == (117, "Dropped 3")
    assert fit.summary().equals(mt.fit("y ~ scale(x)", plants[3:], seed=0).summary())
