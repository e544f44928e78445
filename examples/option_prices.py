"""Option prices and the rates of their corrections: after Giles (2015).

Payoffs that depend on the whole path keep the variance rate of a European call, or nearly. A
payoff that jumps loses it, and smoothing wins much of it back.
"""

import argparse

import matplotlib.pyplot as plt
import torch

import mlmc_torch as mt
from mlmc_torch.problems import gbm_option, heston_option

SINGLE = {"dtype": torch.float32}
OPTIONS = {
    kind: gbm_option(kind, **SINGLE) for kind in ("european", "asian", "lookback", "barrier")
}
OPTIONS["Heston"] = heston_option(**SINGLE)
DIGITALS = {
    "not smoothed": gbm_option("digital", smoothing=None, **SINGLE),
    "conditional expectation": gbm_option("digital", **SINGLE),
    "splitting": gbm_option("digital", smoothing=mt.Splitting(), **SINGLE),
    "change of measure": gbm_option("digital", smoothing=mt.ChangeOfMeasure(), **SINGLE),
}


def study(axis, title: str, problems: dict, atol: float, levels: int, samples: int) -> None:
    print(title)
    for label, problem in problems.items():
        result = mt.estimate(problem, atol=atol, seed=0)
        table = mt.check_levels(problem, levels, samples, seed=0).levels[1:]
        axis.loglog(table["step_size"], table["variance"], "o-", label=label)
        print(
            f"  {label:24} {result.value:.3f} ± {result.error:.3f}, true "
            f"{problem.true_value:.3f}, cost {result.cost:.2g}"
        )
    axis.set(title=title, xlabel="step size", ylabel="variance of the correction")
    axis.legend(frameon=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a run of a few seconds")
    parser.add_argument("--output", default="option_prices.png", help="where to save the plot")
    arguments = parser.parse_args()
    effort = (0.2, 4, 4000) if arguments.quick else (0.02, 7, 40000)
    figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    study(axes[0], "Calls", OPTIONS, *effort)
    study(axes[1], "Digital call", DIGITALS, *effort)
    figure.savefig(arguments.output, dpi=120)
    print(f"Saved {arguments.output}")


if __name__ == "__main__":
    main()
