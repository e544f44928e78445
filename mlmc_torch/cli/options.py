"""The options of the subcommands. This module imports nothing heavy."""

import argparse
import math
from dataclasses import dataclass, fields
from pathlib import Path

from mlmc_torch.cli.messages import InputError

FAMILIES = ("logistic", "multinomial", "linear", "poisson")
MAX_CATEGORIES = 100
MAX_COEFFICIENTS = 2000
_MIN_DRAWS = 100


@dataclass(frozen=True)
class DataOptions:
    """How to read a file and what to model. `add_data_arguments` describes each field."""

    target: str
    features: tuple[str, ...] = ()
    drop: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    family: str | None = None
    positive: str | None = None
    max_categories: int = MAX_CATEGORIES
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
            value = getattr(arguments, field.name)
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
    parser.add_argument(
        "file", metavar="FILE", help="CSV, TSV (either may be gzipped) or Parquet; - for stdin"
    )
    _add_model_arguments(parser)
    _add_format_arguments(parser)


def add_fit_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options for the prior and for what `fit` reports."""
    parser.add_argument(
        "--max-seconds", type=_positive_number, metavar="S", help="give up refining after this long"
    )
    parser.add_argument(
        "--dtype",
        choices=("float32", "float64"),
        default="float64",
        help="float32 is quicker, above all on a GPU (default: %(default)s)",
    )
    prior = parser.add_argument_group("the prior")
    prior.add_argument(
        "--prior-scale",
        type=_positive_number,
        default=1.0,
        metavar="SD",
        help="sd of the normal prior on the effect of one sd of a column (default: %(default)s)",
    )
    prior.add_argument(
        "--no-standardize",
        dest="standardize",
        action="store_false",
        help="put that prior on every raw coefficient and the intercept",
    )
    report = parser.add_argument_group("the result")
    report.add_argument("--json", action="store_true", help="print JSON; notes go to stderr")
    report.add_argument(
        "--output", type=Path, metavar="FILE", help="save the table: .csv, .tsv, .json or .parquet"
    )
    report.add_argument(
        "--plot", type=Path, metavar="FILE", help="save a coefficient plot: .png, .svg, .pdf, .jpg"
    )
    report.add_argument(
        "--interval",
        type=_probability,
        default=0.95,
        metavar="P",
        help="probability of the credible intervals (default: %(default)s)",
    )
    report.add_argument(
        "--draws",
        type=_draw_count,
        default=2000,
        metavar="N",
        help="posterior draws behind the intervals (default: %(default)s)",
    )


def _add_model_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "the model",
        f"Separate column names with spaces or commas. The limit is {MAX_COEFFICIENTS:,} "
        "coefficients.",
    )
    group.add_argument("--target", required=True, metavar="COLUMN", help="the column to predict")
    for flag, text in {
        "--features": "the columns to predict from (default: all but identifiers and dates)",
        "--drop": "columns to leave out",
        "--categorical": "columns to treat as categories whatever they hold",
    }.items():
        group.add_argument(flag, nargs="+", action="extend", metavar="COLUMN", help=text)
    group.add_argument(
        "--family", type=str.lower, choices=FAMILIES, help="(default: guessed from the target)"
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


def _add_format_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the file", "Needed only where the file is ambiguous.")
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
        "--missing": "more values that mean 'missing', beside empty cells, NA and the like",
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
