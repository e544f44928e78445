"""``mlmc-torch fit``: a Bayesian regression on the columns of a file."""

import argparse
import sys
from dataclasses import replace
from functools import partial

from mlmc_torch.cli.design import Request, load_request
from mlmc_torch.cli.options import DataOptions, usable_device
from mlmc_torch.cli.outputs import PLOT_ENDINGS, TABLE_ENDINGS, check_destination, write_whole
from mlmc_torch.formula.messages import InputError


def run(arguments: argparse.Namespace) -> int:
    """Read, fit and report. Return the exit status, which is 1 if the fit did not converge."""
    _check_destinations(arguments)
    options = DataOptions.from_arguments(arguments)
    request = load_request(arguments.file, options)
    say = partial(print, file=sys.stderr if arguments.json else sys.stdout, flush=True)
    said = [] if request.is_provisional else _remarks(request, request.design.notes)
    for line in said:
        say(line)

    # These load torch, which a fault in the file should not have to wait for.
    from mlmc_torch.cli.guessed import fit_request
    from mlmc_torch.cli.report import Report
    from mlmc_torch.formula.report.storage import save
    from mlmc_torch.regression.estimation.settings import Settings

    has_formula = options.formula is not None
    settings = Settings(
        seed=arguments.seed,
        style="formula" if has_formula else "estimator",
        prior_scale=arguments.prior_scale or (2.5 if has_formula else 1.0),
        standardize=arguments.standardize,
        tol=arguments.tol,
        draws=arguments.draws,
        max_seconds=arguments.max_seconds,
        device=usable_device(arguments.device),
        dtype=arguments.dtype,
    )
    request, fitted = fit_request(request, settings, options)
    for line in _remarks(request, fitted.notes)[len(said) :]:
        say(line)
    report = Report(request, fitted, settings, arguments.interval)
    try:
        if arguments.save:
            write_whole(arguments.save, partial(save, replace(fitted, missing=options.missing)))
        if arguments.output:
            write_whole(arguments.output, report.save_table)
        if arguments.plot:
            write_whole(arguments.plot, report.save_plot)
    finally:
        # Neither a full disk nor a closed pipe may cost the other copy of the result.
        print(report.json() if arguments.json else f"\n{report.text()}")
    return 1 if fitted.reasons else 0


def _remarks(request: Request, notes: tuple[str, ...]) -> list[str]:
    return [request.description, *(f"Note: {note}" for note in notes)]


def _check_destinations(arguments: argparse.Namespace) -> None:
    paths = []
    for name, endings in {"output": TABLE_ENDINGS, "plot": PLOT_ENDINGS, "save": ()}.items():
        if path := getattr(arguments, name):
            check_destination(f"--{name}", path, endings, arguments.file)
            if path.resolve() in paths:
                raise InputError(
                    f"--{name} {path} is also given to another option. Use different files."
                )
            paths.append(path.resolve())
