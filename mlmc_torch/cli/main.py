"""Parse the command line, run a subcommand, and turn every failure into a message.

Nothing heavy is imported until a subcommand runs, so `--help` answers at once.
"""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence

from mlmc_torch.cli.options import (
    add_data_arguments,
    add_fit_arguments,
    add_predict_arguments,
    add_run_arguments,
    usable_device,
)
from mlmc_torch.formula.messages import InputError

DEBUG_VARIABLE = "MLMC_TORCH_DEBUG"


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status.

    The status is 0 for success, 1 for a failed run, 2 for bad input, 130 after Ctrl-C and 141
    when the output pipe was closed, as in the shell.
    """
    try:
        status = _run(argv)
        sys.stdout.flush()
    except KeyboardInterrupt:
        print("\nmlmc-torch: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:
        # Python flushes again on exit, and would complain of the same pipe.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:
        if os.environ.get(DEBUG_VARIABLE):
            raise
        print(f"mlmc-torch: error: {_explain(error)}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    return status


def build_parser() -> argparse.ArgumentParser:
    """The parser. Each subcommand sets `run`, a function from the arguments to an exit status."""
    parser = argparse.ArgumentParser(
        prog="mlmc-torch",
        description="Posterior expectations to a stated accuracy, by multilevel Monte Carlo.",
    )
    parser.add_argument("--version", action="store_true", help="print the version and exit")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    demo = commands.add_parser(
        "demo",
        help="fit a Bayesian logistic regression to 327,346 flights",
        description="Bayesian logistic regression of late arrival on 327,346 New York flights.",
    )
    add_run_arguments(demo)
    demo.set_defaults(run=_demo)
    fit = commands.add_parser(
        "fit",
        help="fit a Bayesian regression to the columns of a file",
        usage="%(prog)s FILE (--target COLUMN | --formula F) [options]",
        description="Bayesian regression on a table, with or without group effects. "
        "The exit status is 1 if the fit did not converge, and 2 for bad input.",
    )
    add_data_arguments(fit)
    add_run_arguments(fit)
    add_fit_arguments(fit)
    fit.set_defaults(run=_fit)
    predict = commands.add_parser(
        "predict",
        help="predict the rows of a file from a saved fit",
        usage="%(prog)s MODEL FILE [--output OUT] [options]",
        description="The mean of the response in each row of a table, with a credible interval.",
    )
    add_predict_arguments(predict)
    predict.set_defaults(run=_predict)
    return parser


def _run(argv: Sequence[str] | None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A console with a narrow code page must not lose a result over one character.
        sys.stdout.reconfigure(errors="backslashreplace")
    parser = build_parser()
    try:
        arguments = parser.parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    if arguments.version:
        from importlib.metadata import version

        print(f"mlmc-torch {version('mlmc_torch')}")
        return 0
    if "run" not in arguments:
        parser.print_help()
        return 0
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        return arguments.run(arguments)


def _demo(arguments: argparse.Namespace) -> int:
    device = usable_device(arguments.device)
    from mlmc_torch.cli.demo import run

    return run(seed=arguments.seed, device=device, tol=arguments.tol)


def _fit(arguments: argparse.Namespace) -> int:
    from mlmc_torch.cli.fit import run

    return run(arguments)


def _predict(arguments: argparse.Namespace) -> int:
    from mlmc_torch.cli.predict import run

    return run(arguments)


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"mlmc-torch: warning: {message}", file=sys.stderr)


def _explain(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "out of memory. Use fewer rows or columns."
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if type(error).__module__.startswith("mlmc_torch"):
        return str(error)
    return f"{type(error).__name__}: {error} (set {DEBUG_VARIABLE}=1 to see where)"
