"""Polynomials and splines of a column, each as a (rows, width) basis without the constant.

A ``learn`` function returns the plain data that fix its basis. Splines go on as straight lines
beyond the training rows.
"""

from typing import Any

import numpy as np
from scipy.interpolate import BSpline, CubicSpline

from mlmc_torch.formula.messages import InputError

_MAX_WIDTH = 200


def learn_polynomials(x: np.ndarray, degree: Any, raw: Any) -> list[list[float]]:
    """Return (a, b, c) of each step in p′ = ((x − a) p − b p₋) / c, and first the value of p₀.

    Unless ``raw``, the polynomials are orthonormal on ``x``, as R's are.
    """
    degree = _whole("degree", 1 if degree is None else degree, 1)
    _require_values(x, degree + 1)
    if raw:
        return [[1.0], *[[0.0, 0.0, 1.0]] * degree]
    steps, norm = [[len(x) ** -0.5]], 0.0
    before, now = np.zeros(len(x)), np.full(len(x), len(x) ** -0.5)
    for _ in range(degree):
        centre = float(x @ now**2)
        following = (x - centre) * now - norm * before
        steps.append([centre, norm, norm := float(np.linalg.norm(following))])
        before, now = now, following / norm
    return steps


def polynomials(x: np.ndarray, steps: list[list[float]]) -> np.ndarray:
    """Evaluate what `learn_polynomials` returned."""
    columns = [np.zeros(len(x)), np.full(len(x), steps[0][0])]
    for a, b, c in steps[1:]:
        columns.append(((x - a) * columns[-1] - b * columns[-2]) / c)
    return np.column_stack(columns[2:])


def learn_b_splines(x: np.ndarray, df: Any, knots: Any, degree: Any) -> dict[str, Any]:
    """Return the knots, the two ends included, and the degree."""
    degree = _whole("degree", 3 if degree is None else degree, 1)
    return {"knots": _knots(x, df, knots, degree), "degree": degree}


def b_splines(x: np.ndarray, state: dict[str, Any]) -> np.ndarray:
    """All B-splines but the first, so that each is 0 at the lower end."""
    knots, degree = state["knots"], state["degree"]
    padded = np.pad(knots, degree, "edge")
    return _extended(BSpline(padded, np.eye(len(knots) + degree - 1)[:, 1:], degree), knots, x)


def learn_natural_splines(x: np.ndarray, df: Any, knots: Any) -> list[float]:
    """Return the knots, the two ends included."""
    return _knots(x, df, knots, 1)


def natural_splines(x: np.ndarray, knots: list[float]) -> np.ndarray:
    """Natural cubic splines that are each 1 at one knot and 0 at the others."""
    return _extended(CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural"), knots, x)


def _extended(spline: Any, knots: list[float], x: np.ndarray) -> np.ndarray:
    inside = x.clip(knots[0], knots[-1])
    return spline(inside) + spline(inside, 1) * (x - inside)[:, None]


def _knots(x: np.ndarray, df: Any, given: Any, least: int) -> list[float]:
    """``least`` is the width of the basis with no inner knot."""
    if (df is None) == (given is None):
        raise InputError("give either df, such as df=4, or knots, such as knots=[10, 20].")
    if given is None:
        _require_values(x, _whole("df", df, least) + 1)
        shares = np.linspace(0, 1, df - least + 2)
        knots = np.quantile(x, shares)
        return (knots if np.diff(knots).all() else np.quantile(np.unique(x), shares)).tolist()
    inner = given if isinstance(given, list) else [given]
    if not all(isinstance(k, int | float) and x.min() < k < x.max() for k in inner):
        raise InputError(f"the knots must be numbers between {x.min():g} and {x.max():g}.")
    return [float(x.min()), *sorted(set(map(float, inner))), float(x.max())]


def _whole(name: str, value: Any, least: int) -> int:
    if not isinstance(value, int) or not least <= value <= _MAX_WIDTH:
        raise InputError(f"{name} must be a whole number from {least} to {_MAX_WIDTH}.")
    return value


def _require_values(x: np.ndarray, needed: int) -> None:
    if (distinct := len(np.unique(x))) < needed:
        raise InputError(f"this needs {needed} different values, and the column has {distinct}.")
