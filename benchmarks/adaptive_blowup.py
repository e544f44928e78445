"""Adaptive against uniform steps on the drift blow-up: rates, missed tolerances, and speed."""

import argparse
import statistics
import warnings

import numpy as np

import mlmc_torch as mt

POWERS = {"1/2": 1 / 2, "2/3": 2 / 3, "3/4": 3 / 4}
KINDS = {"adaptive": True, "uniform": False}


def rates() -> None:
    for name, p in POWERS.items():
        for kind, first, last in (("adaptive", 7, 10), ("uniform", 11, 14)):
            problem = mt.problems.drift_blowup(p, KINDS[kind])
            levels = mt.check_levels(problem, last, 4000, seed=0).levels.loc[first:]
            alpha, beta = (
                -np.polyfit(levels.index, np.log2(levels[column].abs()), 1)[0]
                for column in ("mean", "variance")
            )
            print(f"p = {name}, {kind}, levels {first} to {last}: α {alpha:.2f}, β {beta:.2f}")


def ends(p: float, level: int, paths: int) -> tuple[np.ndarray, np.ndarray]:
    """Return X(1) on each path, and its mean over the noise on that path's mesh."""
    times, states = mt.adaptive_paths(mt.problems.drift_blowup(p), level, paths, seed=0)
    rate = 0.2 * (times - states[..., 1]).abs() ** -p
    taken = rate[:, :-1].where(rate[:, :-1] < 2 * rate[:, 1:], rate[:, 1:])
    return states[:, -1, 0].numpy(), (1 + taken * times.diff()).prod(1).numpy()


def fine_rates(levels: range = range(7, 15), paths: int = 128) -> None:
    """The corrections' means are lost in their noise here, unless that is integrated out."""
    for name, p in POWERS.items():
        values, means = np.diff([ends(p, level, paths) for level in levels], axis=0).swapaxes(0, 1)
        alphas = -np.diff(np.log2(np.abs(means.mean(1))))
        beta = -np.polyfit(levels[-3:], np.log2(values.var(1)[-3:]), 1)[0]
        gap = (values - means).sum(0)
        print(
            f"p = {name}: α {alphas.round(2)} into levels {levels[2]} to {levels[-1]}, "
            f"β {beta:.2f} on the last three; plain means are off by "
            f"{gap.mean() / gap.std() * paths**0.5:.1f} standard errors",
            flush=True,
        )


def misses(kind: str, tolerances: tuple[float, ...], runs: int) -> None:
    for (name, p), atol in zip(POWERS.items(), tolerances, strict=True):
        problem = mt.problems.drift_blowup(p, KINDS[kind])
        results = [mt.estimate(problem, atol=atol, confidence=0.9, seed=s) for s in range(runs)]
        errors = [abs(float(r.value - problem.true_value)) / atol for r in results if r.converged]
        print(
            f"p = {name}, {kind}, ε = {atol}: {len(errors)} of {runs} converged, "
            f"{sum(error > 1 for error in errors)} missed, the worst by {max(errors):.2f} ε",
            flush=True,
        )


def speed(atol: float = 0.35) -> None:
    mt.estimate(mt.problems.drift_blowup(0.75), atol=1.0, seed=0)  # The first run pays for imports.
    for kind, adaptive in KINDS.items():
        problem = mt.problems.drift_blowup(0.75, adaptive)
        results = [mt.estimate(problem, atol=atol, seed=seed) for seed in range(3)]
        errors = ", ".join(f"{r.value - problem.true_value:+.2f}" for r in results)
        print(
            f"p = 3/4, {kind}, ε = {atol}: {sum(r.converged for r in results)} of 3 converged, "
            f"off by {errors}; median {statistics.median(r.seconds for r in results):.2f} s, "
            f"cost {statistics.median(r.cost for r in results):.2g}",
            flush=True,
        )


PARTS = {
    "rates": rates,
    "fine-rates": fine_rates,
    "misses": lambda: misses("adaptive", (0.05, 0.05, 0.1), runs=100),
    "uniform-misses": lambda: misses("uniform", (0.1, 0.4, 1.0), runs=30),
    "speed": speed,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=PARTS, nargs="?", default="speed")
    warnings.simplefilter("ignore", mt.ConvergenceWarning)
    PARTS[parser.parse_args().part]()


if __name__ == "__main__":
    main()
