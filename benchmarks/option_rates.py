"""The value, the cost and the variance rate of each option in the gallery."""

import numpy as np
import torch

import mlmc_torch as mt
from mlmc_torch.problems import basket_option, gbm_option, heston_option

ATOL, SINGLE = 0.01, {"dtype": torch.float32}
# Each has the samples for a level's variance: corrections at a jump have a high kurtosis.
OPTIONS = {
    "european": (gbm_option("european", **SINGLE), 10_000),
    "asian": (gbm_option("asian", **SINGLE), 10_000),
    "lookback": (gbm_option("lookback", **SINGLE), 10_000),
    "barrier": (gbm_option("barrier", **SINGLE), 200_000),
    "digital": (gbm_option("digital", **SINGLE), 50_000),
    "splitting": (gbm_option("digital", smoothing=mt.Splitting(), **SINGLE), 50_000),
    "measure": (gbm_option("digital", smoothing=mt.ChangeOfMeasure(), **SINGLE), 50_000),
    "unsmoothed": (gbm_option("digital", smoothing=None, **SINGLE), 200_000),
    "basket": (basket_option("european", **SINGLE), 10_000),
    "basket digital": (basket_option("digital", **SINGLE), 20_000),
    "heston": (heston_option(**SINGLE), 10_000),
}


def main():
    for name, (problem, samples) in OPTIONS.items():
        result = mt.estimate(problem, atol=ATOL, seed=0)
        levels = 8 + round(np.log2(result.settings["step_size"]))
        table = mt.check_levels(problem, levels, samples, seed=0).levels.tail(5)
        beta = np.polyfit(np.log(table["step_size"]), np.log(table["variance"]), 1)[0]
        print(
            f"{name:15} {result.value:.4f} ± {result.error:.4f}  true {problem.true_value}  "
            f"cost {result.cost:.2g}  beta {beta:.2f}  converged {result.converged}",
            flush=True,
        )


if __name__ == "__main__":
    main()
