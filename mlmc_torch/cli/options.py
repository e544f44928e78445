"""The options of the subcommands. This module imports nothing heavy."""

import argparse
import math
from dataclasses import dataclass, fields
from pathlib import Path

from mlmc_torch.formula.limits import MAX_COEFFICIENTS
from mlmc_torch.formula.messages import InputError
from mlmc_torch.regression.families import ALIASES, FAMILIES

MAX_CATEGORIES = 100
_MIN_DRAWS = 100


@dataclass(frozen=True)
class DataOptions:
    """How to read a file and what to model. `add_data_arguments` describes each field."""

    target: str = ""
    formula: str | None = None
    features: tuple[str, ...] = ()
    drop: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    family: str | None = None
    positive: str | None = None
    order: tuple[str, ...] = ()
    exposure: str | None = None
    offset: str | None = None
    weights: str | None = None
    trials: str | None = None
    max_categories: int = MAX_CATEGORIES
    sheet: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    skip_lines: int = 0
    no_header: bool = False
    missing: tuple[str, ...] = ()
    not_missing: tuple[str, ...] = ()
    keep_case: bool = False

    @classmethod
    def from_arguments(cls, arguments: argparse.Namespace) -> "DataOptions":
        """The options that a parser with `add_data_arguments` found."""
        given = {}
        for field in fields(cls):
            value = getattr(arguments, field.name, None)
            if value is not None:
                given[field.name] = tuple(value) if isinstance(value, list) else value
        return cls(**given)  # type: ignore[arg-type]


def add_run_arguments(parser: argparse.ArgumentParser) -> None:
    """Add `--tol`, `--seed` and `--device`."""
    parser.add_argument(
        "--tol",
        type=_positive_number,
        default=0.01,
        help="error allowed in each posterior mean, in posterior sds (default: %(default)s)",
    )
    parser.add_argument(
        "--seed", type=_whole_number, default=0, help="random seed (default: %(default)s)"
    )
    parser.add_argument("--device", default="cpu", help="cpu, cuda, cuda:1, ... (default: cpu)")


def add_data_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the positional `file` and an option for every field of `DataOptions`."""
    _add_model_arguments(parser)
    _add_file_arguments(parser)


def add_predict_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the positional `model` and `file`, and the options of `predict`."""
    parser.add_argument("model", metavar="MODEL", help="a file that fit --save wrote")
    parser.add_argument(
        "--output",
        type=Path,
        metavar="FILE",
        help=".csv, .tsv, .json or .parquet (default: CSV on standard output)",
    )
    _add_interval(parser)
    parser.add_argument(
        "--kind",
        choices=("mean", "observation"),
        default="mean",
        help="whether the interval is for the mean or for a new observation (default: mean)",
    )
    parser.add_argument(
        "--no-group-effects",
        dest="group_effects",
        action="store_false",
        help="take the group effects as 0, so that the file needs no groups",
    )
    parser.add_argument(
        "--copy",
        nargs="+",
        action="extend",
        default=[],
        metavar="COLUMN",
        help="input columns to copy to the output, before the predictions",
    )
    _add_file_arguments(parser)


def add_fit_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options for the prior and for what `fit` reports."""
    parser.add_argument(
        "--max-seconds",
        type=_positive_number,
        metavar="S",
        help="stop after about this long, and report the estimate so far",
    )
    parser.add_argument(
        "--dtype",
        choices=("float32", "float64"),
        default="float64",
        help="float32 is faster, especially on a GPU (default: %(default)s)",
    )
    prior = parser.add_argument_group("the prior")
    prior.add_argument(
        "--prior-scale",
        type=_positive_number,
        metavar="SD",
        help="sd of the normal prior on the effect of one sd of a column (default: 1, or 2.5 "
        "with --formula)",
    )
    prior.add_argument(
        "--no-standardize",
        dest="standardize",
        action="store_false",
        help="apply --prior-scale to the raw coefficients and the intercept",
    )
    report = parser.add_argument_group("the result")
    report.add_argument("--json", action="store_true", help="print JSON; notes go to stderr")
    report.add_argument(
        "--output", type=Path, metavar="FILE", help="save the table: .csv, .tsv, .json or .parquet"
    )
    report.add_argument(
        "--plot", type=Path, metavar="FILE", help="save a coefficient plot: .png, .svg, .pdf, .jpg"
    )
    report.add_argument("--save", type=Path, metavar="MODEL", help="save the fit, for predict")
    _add_interval(report)
    report.add_argument(
        "--draws",
        type=_draw_count,
        default=2000,
        metavar="N",
        help="posterior draws used to compute the intervals (default: %(default)s)",
    )


def _add_interval(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--interval",
        type=_probability,
        default=0.95,
        metavar="P",
        help="probability of the credible intervals (default: %(default)s)",
    )


def _add_model_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "the model",
        f"Separate column names with spaces or commas. The limit is {MAX_COEFFICIENTS:,} "
        "coefficients.",
    )
    either = group.add_mutually_exclusive_group(required=True)
    either.add_argument("--target", metavar="COLUMN", help="the column to predict")
    either.add_argument("--formula", metavar="F", help="such as 'y ~ x + log(z) + (1 | g)'")
    for flag, text in {
        "--features": "the columns to predict from (default: all but identifiers and dates)",
        "--drop": "columns to leave out",
        "--categorical": "columns to treat as categories whatever they hold",
    }.items():
        group.add_argument(flag, nargs="+", action="extend", metavar="COLUMN", help=text)
    for flag, text in {
        "--exposure": "each row's time or size, by which its expected count is multiplied",
        "--offset": "a column to add to the linear predictor as it is",
        "--weights": "how many times each row counts",
        "--trials": "the number of trials, of which the target counts the successes",
    }.items():
        group.add_argument(flag, metavar="COLUMN", help=text)
    group.add_argument(
        "--family",
        type=lambda text: text.lower().replace("-", "_"),
        choices=(*FAMILIES, *ALIASES),
        metavar="NAME",
        help="%(choices)s (default: guessed from the target)",
    )
    group.add_argument(
        "--order",
        nargs="+",
        metavar="VALUE",
        help="an ordinal target's classes, from the lowest up",
    )
    group.add_argument(
        "--positive", metavar="VALUE", help="the target's value that a logistic model counts as 1"
    )
    group.add_argument(
        "--max-categories",
        type=_whole_number,
        metavar="N",
        help=f"the most categories a column may have (default: {MAX_CATEGORIES})",
    )


def _add_file_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        metavar="FILE",
        help="CSV, TSV, .xlsx or Parquet, optionally compressed; - for stdin",
    )
    group = parser.add_argument_group("the file", "Needed only where the file is ambiguous.")
    group.add_argument(
        "--sheet", metavar="NAME", help="the sheet of a workbook, or the file in a zip archive"
    )
    group.add_argument("--encoding", metavar="NAME", help="such as cp1250 or shift_jis")
    group.add_argument(
        "--delimiter", type=_delimiter, metavar="CHARACTER", help="a character, 'tab' or 'space'"
    )
    group.add_argument(
        "--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, '.' or ','"
    )
    group.add_argument(
        "--skip-lines", type=_whole_number, metavar="N", help="lines to skip at the top"
    )
    group.add_argument(
        "--no-header", action="store_true", help="call the columns column1, column2, ..."
    )
    for flag, text in {
        "--missing": "more values that mean 'missing', besides empty cells, NA and the like",
        "--not-missing": "values such as NA that are real categories",
    }.items():
        group.add_argument(flag, nargs="+", action="extend", metavar="VALUE", help=text)
    group.add_argument(
        "--keep-case", action="store_true", help="treat 'Aa' and 'aa' as different categories"
    )


def usable_device(name: str) -> str:
    """The name of a torch device, once a float64 has been there and back. Imports torch."""
    import torch

    name = name.strip().lower()
    try:
        torch.zeros(1, dtype=torch.float64, device=name).cpu()
    except (RuntimeError, AssertionError, ImportError, TypeError) as error:
        reason = str(error).partition("\n")[0].partition(". ")[0]
        raise InputError(f"cannot use the device {name!r}: {reason}. Try --device cpu.") from error
    return name


def _positive_number(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise argparse.ArgumentTypeError(f"expected a positive number such as 0.01, got {text!r}")
    return value


def _probability(text: str) -> float:
    if (value := _positive_number(text)) >= 1:
        raise argparse.ArgumentTypeError(f"expected a number below 1 such as 0.95, got {text!r}")
    return value


def _draw_count(text: str) -> int:
    if (value := _whole_number(text)) < _MIN_DRAWS:
        raise argparse.ArgumentTypeError(f"expected at least {_MIN_DRAWS}, got {text!r}")
    return value


def _whole_number(text: str) -> int:
    if not text.strip().isdecimal():
        raise argparse.ArgumentTypeError(f"expected a whole number, 0 or more, got {text!r}")
    return int(text)


def _delimiter(text: str) -> str:
    character = {"tab": "\t", "\\t": "\t", "space": " "}.get(text.lower(), text)
    if len(character) != 1 or character in '"\r\n':
        raise argparse.ArgumentTypeError(f"expected one character, 'tab' or 'space', got {text!r}")
    return character
