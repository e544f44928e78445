"""Turn the options into a formula, and read the columns that it uses."""

from dataclasses import dataclass, field, replace

import numpy as np

from mlmc_torch.cli.options import DataOptions
from mlmc_torch.cli.reading.columns import ColumnReader, Unusable
from mlmc_torch.cli.reading.kinds import disguise
from mlmc_torch.formula.language.expressions import Expression
from mlmc_torch.formula.language.terms import Formula, parse
from mlmc_torch.formula.limits import MAX_COEFFICIENTS
from mlmc_torch.formula.messages import InputError, counted, in_formula, listed, shown
from mlmc_torch.formula.spelling import find_name, find_names
from mlmc_torch.formula.table import Column

_ROLES = ("exposure", "offset", "weights", "trials")
# Text is no set of categories if it has this many times too many values, or this share occur once.
_FAR_TOO_MANY, _SINGLES = 2, 0.2


@dataclass
class Selection:
    """The columns that the options ask for.

    Attributes:
        formula: With `--target`, it has no features until they have been read.
        sources: The file's name for each column of the formula.
        features: With `--target`, the columns that may become features.
    """

    options: DataOptions
    formula: Formula = field(init=False)
    sources: dict[str, str] = field(default_factory=dict)
    features: list[str] = field(default_factory=list)
    categorical: list[str] = field(default_factory=list)

    @property
    def anchor(self) -> str:
        """A name by which the header can be found."""
        options = self.options
        if options.formula is None:
            return options.target
        if options.features or options.drop:
            raise InputError("--formula names the columns, so leave out --features and --drop.")
        return next(iter(parse(options.formula).uses()), "")

    def choose(self, names: list[str]) -> list[str]:
        """Pick from the file's names."""
        options = self.options
        self.categorical = find_names(options.categorical, names, "--categorical")
        roles = {
            role: Expression.column(find_name(given, names, f"--{role}"))
            for role in _ROLES
            if (given := getattr(options, role)) is not None
        }
        if options.formula is None:
            target = find_name(options.target, names, "--target")
            formula = Formula(f"{in_formula(target)} ~ 1", Expression.column(target), ((),))
        else:
            formula = parse(options.formula, names)
            own = {find_name(name, names, "--formula") for name in parse(options.formula).uses()}
            others = own - formula.uses().keys() | {each.head for each in roles.values()}
            formula = parse(options.formula, [name for name in names if name not in others])
        self.formula = _with_roles(formula, roles)
        self.sources = {name: find_name(name, names, "--formula") for name in self.formula.uses()}
        if options.formula is None:
            self._choose_features(names)
        return list(dict.fromkeys([*self.sources.values(), *self.features]))

    def read(self, reader: ColumnReader, notes: list[str]) -> tuple[Formula, dict[str, Column]]:
        """Interpret the columns, and return the whole formula with those that it uses."""
        formula = self.formula
        columns = {name: self._needed(reader, name, only) for name, only in formula.uses().items()}
        if self.options.formula is not None:
            for name in [x.head for term in formula.terms for x in term if x.kind == "column"]:
                self._check_categories(
                    columns[name], "Put it in C() or a group term such as (1 | g)"
                )
            return formula, columns
        read = (self._feature(reader, name, notes) for name in self.features)
        features = _varying([column for column in read if column], notes)
        optional = (
            [] if self.options.features else [x for x in features if x.name not in self.categorical]
        )
        gappy = _too_gappy([*columns.values(), *features], optional, reader, notes)
        features = [column for column in features if column.name not in gappy]
        names = " + ".join(in_formula(column.name) for column in features)
        text = formula.text.replace(" ~ 1", f" ~ {names or 1}", 1)
        terms = ((), *((Expression.column(column.name),) for column in features))
        return replace(formula, text=text, terms=terms), columns | {x.name: x for x in features}

    def _choose_features(self, names: list[str]) -> None:
        asked = find_names(self.options.features, names, "--features")
        if (target := self.formula.response.head) in asked:
            raise InputError(f"--features: {shown(target)} is the target. Take it out.")
        dropped = find_names(self.options.drop, names, "--drop")
        excluded = {*dropped, *(name for name in self.sources if name not in asked)}
        wanted = dict.fromkeys([*asked, *self.categorical] if asked else names)
        self.features = [name for name in wanted if name not in excluded]
        if len(self.features) >= MAX_COEFFICIENTS:
            raise InputError(
                f"there are {len(self.features):,} feature columns, and the limit is "
                f"{MAX_COEFFICIENTS:,} coefficients. Choose columns with --features."
            )

    def _needed(self, reader: ColumnReader, name: str, only_categories: bool) -> Column:
        source = self.sources[name]
        column = reader.read(source, only_categories or source in self.categorical)
        if not isinstance(column, Unusable):
            return column
        if self.formula.response.head == name:
            raise InputError(
                f"the target {shown(source)} {column.reason}. Choose another, or use "
                f"--categorical {shown(source)} if its values are classes."
            )
        raise InputError(f"column {shown(source)} {column.reason}. {_as_categories(source)}")

    def _feature(self, reader: ColumnReader, name: str, notes: list[str]) -> Column | None:
        column, quoted = reader.read(name, name in self.categorical), shown(name)
        named, limit = bool(self.options.features), self.options.max_categories
        if isinstance(column, Unusable):
            if named:
                raise InputError(f"column {quoted} {column.reason}. {_as_categories(name)}")
            notes.append(f"Left out {quoted}, which {column.reason}. {_as_categories(name)}")
        elif np.isnan(column.values).all():
            # A delimiter at the end of each line makes an empty column that nobody meant.
            if not name.removeprefix("column").isdecimal():
                notes.append(f"Left out {quoted}, which has no values.")
        elif not (named or column.labels) and (kind := disguise(name, column.values)):
            notes.append(
                f"Left out {quoted}, which looks like {kind}. To use it, name it in "
                "--features or --categorical."
            )
        elif not (named or name in self.categorical) and _is_free_text(column, limit):
            notes.append(
                f"Left out {quoted}, which has {len(column.labels or ()):,} different values, as "
                f"free text and identifiers do. To use it, write (1 | {in_formula(name)}) in a "
                "--formula, or raise --max-categories."
            )
        else:
            self._check_categories(column, f"Use --drop {quoted}")
            return column
        return None

    def _check_categories(self, column: Column, advice: str) -> None:
        if column.labels and len(column.labels) > (limit := self.options.max_categories):
            raise InputError(
                f"column {shown(column.name)} has {len(column.labels):,} categories "
                f"({listed(column.labels, 3)}), and the limit is {limit:,}. {advice}, or raise "
                "--max-categories."
            )


def _with_roles(formula: Formula, roles: dict[str, Expression]) -> Formula:
    offsets = [Expression.call("log", roles["exposure"])] if "exposure" in roles else []
    offsets += [roles["offset"]] if "offset" in roles else []
    if repeated := [each.text for each in offsets if each in formula.offsets]:
        raise InputError(f"the formula has offset({repeated[0]}) already, so it would count twice.")
    text = " + ".join([formula.text, *(f"offset({each.text})" for each in offsets)])
    formula = replace(formula, text=text, offsets=(*formula.offsets, *offsets))
    return formula.with_parts(weights=roles.get("weights"), trials=roles.get("trials"))


def _as_categories(name: str) -> str:
    return f"To use its values as categories, add --categorical {shown(name)}."


def _is_free_text(column: Column, limit: int) -> bool:
    if not column.labels or len(column.labels) <= limit:
        return False
    counts = np.bincount(column.values[~np.isnan(column.values)].astype(int))
    return len(counts) > _FAR_TOO_MANY * limit or np.mean(counts == 1) > _SINGLES


def _varying(features: list[Column], notes: list[str]) -> list[Column]:
    """Leave out constant columns now, so that their gaps cost no rows."""
    constant = [each.name for each in features if np.nanmin(each.values) == np.nanmax(each.values)]
    if constant:
        notes.append(f"Left out {listed(constant)}: the same value in every usable row.")
    return [feature for feature in features if feature.name not in constant]


def _too_gappy(
    columns: list[Column], optional: list[Column], reader: ColumnReader, notes: list[str]
) -> list[str]:
    """Name the emptiest optional columns, without which most of the usable rows are complete."""
    names = {column.name for column in optional}
    usable = ~np.any([np.isnan(each.values) for each in columns if each.name not in names], axis=0)
    gaps = {column.name: np.isnan(column.values[usable]) for column in optional}
    counts, rows = {name: int(gap.sum()) for name, gap in gaps.items()}, int(usable.sum())
    missing, left_out = np.zeros(rows, dtype=int), []
    for gap in gaps.values():
        missing += gap
    for name in sorted(counts, key=lambda name: -counts[name]):
        if 2 * np.count_nonzero(missing) <= rows:
            break
        missing -= gaps[name]
        left_out.append(name)
    if left_out:
        each = ", ".join(f"{shown(name)} ({counts[name]:,} missing)" for name in left_out)
        notes.append(
            f"Left out {each}, whose missing values would drop most of the "
            f"{counted(rows, 'row')}. To use such a column, name it in "
            f"--features.{reader.missing_advice(left_out)}"
        )
    return left_out
