"""``mlmc-torch fit``: a Bayesian regression on the columns of a file."""

import argparse
import sys
import time
from dataclasses import replace

import numpy as np

from mlmc_torch.cli.design import Design, load_design
from mlmc_torch.cli.options import DataOptions, usable_device
from mlmc_torch.cli.outputs import PLOT_ENDINGS, TABLE_ENDINGS, check_destination, write_whole

# Counts whose variance is this many times the model's earn a note.
_OVERDISPERSED = 2


def run(arguments: argparse.Namespace) -> int:
    """Read, fit and report. Return the exit status, which is 1 if the fit did not converge."""
    if arguments.output:
        check_destination("--output", arguments.output, TABLE_ENDINGS, arguments.file)
    if arguments.plot:
        check_destination("--plot", arguments.plot, PLOT_ENDINGS, arguments.file)
    design = load_design(arguments.file, DataOptions.from_arguments(arguments))
    remarks = [design.target.description, *(f"Note: {note}" for note in design.notes)]
    aside = sys.stderr if arguments.json else sys.stdout
    print(*remarks, sep="\n", file=aside, flush=True)

    # Only now, so that a fault in the file is reported without waiting for torch to load.
    from mlmc_torch.cli.report import Report
    from mlmc_torch.glm.fitting import Settings, fit_regression

    settings = Settings(
        family=design.target.family,
        seed=arguments.seed,
        prior_scale=arguments.prior_scale,
        standardize=arguments.standardize,
        baseline="first",
        tol=arguments.tol,
        draws=arguments.draws,
        max_seconds=arguments.max_seconds,
        device=usable_device(arguments.device),
        dtype=arguments.dtype,
    )
    started = time.perf_counter()
    fit = fit_regression(design.X, design.target.values, settings)
    if note := _overdispersion(design, fit.coefficients.mean[0]):
        print(f"Note: {note}", file=aside)
        design = replace(design, notes=(*design.notes, note))
    report = Report(design, fit, arguments.interval, time.perf_counter() - started)
    try:
        if arguments.output:
            write_whole(arguments.output, report.save_table)
        if arguments.plot:
            write_whole(arguments.plot, report.save_plot)
    finally:
        # Neither a full disk nor a closed pipe may cost the other copy of the result.
        print(report.json() if arguments.json else f"\n{report.text()}")
    return 1 if fit.reasons else 0


def _overdispersion(design: Design, coefficients: np.ndarray) -> str | None:
    """A note if Pearson's statistic says that a Poisson model is far too sure of itself."""
    spare = len(design.X) - len(coefficients)
    if design.target.family != "poisson" or spare <= 0:
        return None
    with np.errstate(all="ignore"):
        rates = np.exp(coefficients[0] + design.X @ coefficients[1:])
        ratio = (np.square(design.target.values - rates) / rates).sum() / spare
    if not ratio > max(_OVERDISPERSED, 1 + 4 * np.sqrt(2 / spare)):
        return None
    return (
        f"The counts' variance is {ratio:,.1f} times what a Poisson model allows, so the sds are "
        f"about {np.sqrt(ratio):,.1f} times too small. Consider --family linear."
    )
