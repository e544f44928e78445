"""Simulated data for each model, as a dict of arrays.

The stored references belong to these numbers, so they come from NumPy's frozen generator.
"""

import numpy as np
from scipy import integrate, special


def item_response(random):
    person, item = np.divmod(np.arange(60 * 12), 12)
    a, b, theta = np.exp(random.normal(0, 0.4, 12)), random.randn(12), random.randn(60)
    y = random.binomial(1, special.expit(a[item] * (theta[person] - b[item])))
    return {"person": person, "item": item, "y": y}


def zero_inflated(random, rows=400):
    X = np.column_stack([np.ones(rows), random.randn(rows, 3)])
    counts = random.poisson(np.exp(X @ [0.8, 0.4, -0.3, 0]))
    return {"X": X, "y": counts * (random.rand(rows) > 0.3)}


def tall_zero_inflated(random):
    return zero_inflated(random, 30_000)


def weibull_survival(random):
    age, treated = random.normal(60, 10, 150), random.binomial(1, 0.5, 150)
    t = np.exp(7 - 0.03 * age + 0.6 * treated) * random.weibull(1.4, 150)
    return {"age": age, "treated": treated, "t": np.minimum(t, 365), "censored": t > 365}


def predator_prey(random):
    def slope(_, z):
        return (0.55 - 0.028 * z[1]) * z[0], (0.024 * z[0] - 0.8) * z[1]

    path = integrate.solve_ivp(slope, (0, 14), [33, 6], t_eval=np.arange(15), rtol=1e-8).y.T
    return {"y": path * np.exp(random.normal(0, 0.2, path.shape))}


def mixture(random):
    kind = random.choice(3, 300, p=[0.3, 0.5, 0.2])
    return {"y": random.normal(np.array([-3, 0.5, 4])[kind], np.array([0.8, 1, 0.7])[kind])}


def stochastic_volatility(random):
    h = np.zeros(120)
    for t in range(1, len(h)):
        h[t] = 0.9 * h[t - 1] + 0.35 * random.randn()
    return {"y": np.exp((h - 1) / 2) * random.randn(len(h))}


def varying_slopes(random):
    cafe, afternoon = np.arange(200) // 10, np.arange(200) % 2
    ab = random.multivariate_normal([3.5, -1], [[1, -0.35], [-0.35, 0.25]], 20)
    wait = random.normal(ab[cafe, 0] + ab[cafe, 1] * afternoon, 0.5)
    return {"cafe": cafe, "afternoon": afternoon, "wait": wait}


def measurement_error(random):
    x, error = random.normal(2, 1.5, 60), random.uniform(0.2, 1, 60)
    return {"seen": random.normal(x, error), "error": error, "y": random.normal(1 + 0.8 * x, 0.7)}


def disease_map(random):
    cells = np.arange(36).reshape(6, 6)
    left = np.r_[cells[:, :-1].ravel(), cells[:-1].ravel()]
    right = np.r_[cells[:, 1:].ravel(), cells[1:].ravel()]
    expected, risk = random.uniform(2, 30, 36), 0.5 * np.sin(cells // 6 + cells % 6 / 2).ravel()
    y = random.poisson(expected * np.exp(risk + 0.15 * random.randn(36)))
    return {"left": left, "right": right, "expected": expected, "y": y}


def change_point(random):
    return {"y": random.poisson(np.where(np.arange(110) < 40, 3.0, 1.0))}


def beta_binomial(random):
    n = random.randint(10, 50, 40)
    return {"n": n, "y": random.binomial(n, random.beta(2.4, 14, 40))}


def ordered_probit(random):
    X = random.randn(300, 2)
    return {"X": X, "y": np.digitize(X @ [1, -0.5] + random.randn(300), [-1.5, -0.3, 0.4, 2.2])}


def gaussian_process(random):
    x = np.sort(random.uniform(0, 10, 40))
    return {"x": x, "y": np.sin(x) + 0.3 * random.randn(40)}


def dose_response(random):
    dose = random.lognormal(3, 1.2, 20_000)
    return {
        "dose": dose,
        "y": 10 + 90 / (1 + (25 / dose) ** 1.5) + 8 * random.standard_t(5, 20_000),
    }


def table(name):
    """Return the data of the model called ``name``."""
    return globals()[name](np.random.RandomState(0))
