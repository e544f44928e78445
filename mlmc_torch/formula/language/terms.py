"""Expand a formula into its response, terms, group terms and offsets."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

from formulae import expr

from mlmc_torch.formula.language.expressions import Expression
from mlmc_torch.formula.language.syntax import Syntax, callee
from mlmc_torch.formula.limits import MAX_COEFFICIENTS
from mlmc_torch.formula.messages import InputError, counted

# The product of some variables. The empty one is the intercept.
Term: TypeAlias = tuple[Expression, ...]

_PROPORTIONS = ("p", "prop", "proportion")


@dataclass(frozen=True)
class GroupTerm:
    """Terms whose coefficients vary between the combinations of the variables ``by``."""

    by: Term
    terms: tuple[Term, ...]
    correlated: bool


@dataclass(frozen=True)
class Formula:
    """What a formula says. Terms are in order of their number of variables."""

    text: str
    response: Expression
    terms: tuple[Term, ...]
    groups: tuple[GroupTerm, ...] = ()
    offsets: tuple[Expression, ...] = ()
    trials: Expression | None = None
    weights: Expression | None = None

    def uses(self) -> dict[str, bool]:
        """Map each column that is read to whether it is read only as categories."""
        terms = [*self.terms, *(term for group in self.groups for term in group.terms)]
        plain = [self.response, *(x for term in terms for x in term), *self.offsets]
        plain += filter(None, (self.trials, self.weights))
        return uses(plain, [x for group in self.groups for x in group.by])

    def with_parts(self, **parts: Expression | None) -> "Formula":
        """Add the trials or the weights, which the formula itself must not give."""
        given: dict[str, Any] = {name: part for name, part in parts.items() if part}
        for name in given:
            if getattr(self, name):
                raise InputError(f"the formula gives the {name} already.")
        return replace(self, **given)


def uses(plain: Sequence[Expression], grouping: Sequence[Expression]) -> dict[str, bool]:
    """Map each column in some expressions to whether it is read only as categories."""
    found: dict[str, bool] = {}
    for expressions, as_categories in ((plain, False), (grouping, True)):
        for name, only in (use for each in expressions for use in each.uses(as_categories)):
            found[name] = found.get(name, True) and only
    return found


def parse(text: str, names: Sequence[str] = ()) -> Formula:
    """Read a formula. A ``.`` in it stands for those of ``names`` that have no other role."""
    try:
        return _Expansion(Syntax(text), names).formula()
    except RecursionError:
        raise InputError(
            "the formula has too many brackets or operators inside one term."
        ) from None


@dataclass
class _Expansion:
    syntax: Syntax
    names: Sequence[str]
    groups: list[GroupTerm] = field(default_factory=list)
    offsets: list[Expression] = field(default_factory=list)

    def formula(self) -> Formula:
        left, right = self._response(self.syntax.left), self.syntax.right
        if _is(right, "|", "||"):
            raise self.syntax.error(
                "a group term needs brackets, as in (1 | g)", right.operator.start
            )
        ordinary = [part for part in _summands(right) if not self._took(*part)]
        rest = self._merged_groups(), tuple(self.offsets), left.get("trials"), left.get("weights")
        formula = Formula(self.syntax.text, left["response"], (), *rest)
        self.names = [name for name in self.names if name not in formula.uses()]
        return replace(formula, terms=self._sum(ordinary, [()]))

    def _response(self, node: Any) -> dict[str, Expression]:
        """Read y, p(y, n) or cbind(y, failures), and any trials(n) or weights(w) after a bar."""
        parts, value = {}, self.syntax.expression
        if _is(node, "|"):
            for is_added, part in _summands(node.right):
                if not is_added or callee(part) not in ("trials", "weights"):
                    raise self.syntax.error("expected trials(n) or weights(w)", part)
                parts[str(callee(part))] = value(*self._arguments(part, 1))
            node = node.left
        if callee(node) not in (*_PROPORTIONS, "cbind"):
            return parts | {"response": value(node)}
        successes, other = map(value, self._arguments(node, 2))
        if callee(node) == "cbind":
            other = Expression("call", "+", (successes, other), f"{successes.text} + {other.text}")
        return parts | {"response": successes, "trials": other}

    def _arguments(self, node: Any, count: int) -> list[Any]:
        if len(node.args) != count:
            raise self.syntax.error(f"{callee(node)} takes {counted(count, 'value')}", node)
        return node.args

    def _took(self, is_added: bool, node: Any) -> bool:
        """Keep a summand that is an offset or a group term, and say whether it was."""
        inner = node
        while isinstance(inner, expr.Grouping):
            inner = inner.expression
        if is_added and callee(inner) == "offset":
            self.offsets.append(self.syntax.expression(*self._arguments(inner, 1)))
        elif is_added and _is(inner, "|", "||"):
            terms, groupings = self._sum(_summands(inner.left), [()]), self._terms(inner.right)
            if not terms or not groupings or () in groupings:
                raise self.syntax.error("expected terms, a bar and a column, as in (1 | g)", node)
            self.groups += [GroupTerm(by, terms, _is(inner, "|")) for by in groupings]
        else:
            return False
        return True

    def _merged_groups(self) -> tuple[GroupTerm, ...]:
        """Drop a group term that another includes, as (x | g) includes (1 | g)."""
        kept: list[GroupTerm] = []
        for group in sorted(self.groups, key=lambda group: -len(group.terms)):
            own = set(map(frozenset, group.terms))
            others = [set(map(frozenset, x.terms)) for x in kept if set(x.by) == set(group.by)]
            if not any(own & other for other in others):
                kept.append(group)
            elif not any(own <= other for other in others):
                raise InputError(
                    f"two group terms of {':'.join(x.text for x in group.by)} share a term. Each "
                    "has an intercept, unless it starts with 0 +, as in (0 + x | g)."
                )
        return tuple(sorted(kept, key=self.groups.index))

    def _sum(self, parts: Sequence[tuple[bool, Any]], terms: list[Term]) -> tuple[Term, ...]:
        found = {frozenset(term): term for term in terms}
        for is_added, node in parts:
            is_zero = isinstance(node, expr.Literal) and node.value == 0
            for term in [()] if is_zero else self._terms(node):
                if is_added != is_zero:
                    found.setdefault(frozenset(term), term)
                else:
                    found.pop(frozenset(term), None)
        return tuple(sorted(found.values(), key=len))

    def _terms(self, node: Any) -> tuple[Term, ...]:
        if isinstance(node, expr.Grouping):
            return self._terms(node.expression)
        if isinstance(node, expr.Unary) or _is(node, "+", "-"):
            return self._sum(_summands(node), [])
        if isinstance(node, expr.Binary):
            return self._operation(node)
        if isinstance(node, expr.Literal):
            if node.value != 1:
                advice = "Put arithmetic in I(), and a name with spaces in `backquotes`"
                raise self.syntax.error(f"a constant cannot be a term. {advice}", node)
            return ((),)
        if isinstance(node, expr.Variable) and node.name.kind == "PERIOD":
            return tuple((Expression.column(name),) for name in self.names)
        return ((self.syntax.expression(node),),)

    def _operation(self, node: Any) -> tuple[Term, ...]:
        if not _is(node, ":", "*", "/", "**", "^"):
            advice = (
                "Add each group term separately, with +"
                if _is(node, "|", "||")
                else "Put it in I()"
            )
            problem = f"{node.operator.lexeme!r} does not combine terms. {advice}"
            raise self.syntax.error(problem, node.operator.start)
        left = self._terms(node.left)
        if _is(node, "**", "^"):
            power = node.right.value if isinstance(node.right, expr.Literal) else None
            if not isinstance(power, int) or power < 1 or (len(left) == 1 and power > 1):
                problem = (
                    "(a + b + c)**2 gives interactions. For the power of a column, use I(x**2)"
                )
                raise self.syntax.error(problem, node.operator.start)
            found = left
            for _ in range(min(power, len(left)) - 1):
                found = _distinct([*found, *_products(found, left)])
            return found
        right = self._terms(node.right)
        if _is(node, "/"):
            whole = tuple(dict.fromkeys(x for term in left for x in term))
            return _distinct([*left, *_products([whole], right)])
        return _distinct([*(left + right) * _is(node, "*"), *_products(left, right)])


def _is(node: Any, *symbols: str) -> bool:
    return isinstance(node, expr.Binary) and node.operator.lexeme in symbols


def _summands(node: Any) -> list[tuple[bool, Any]]:
    """Return the parts of a sum, each after whether it is added."""
    parts = []
    while _is(node, "+", "-"):
        parts.append((_is(node, "+"), node.right))
        node = node.left
    found: list[tuple[bool, Any]] = []
    for is_added, part in [(True, node), *reversed(parts)]:
        while isinstance(part, expr.Unary):
            is_added, part = is_added == (part.operator.lexeme == "+"), part.right
        inner = part.expression if isinstance(part, expr.Grouping) else None
        is_sum = _is(inner, "+", "-") or isinstance(inner, expr.Unary | expr.Literal)
        found += _summands(inner) if is_added and is_sum else [(is_added, part)]
    return found


def _products(left: Sequence[Term], right: Sequence[Term]) -> Iterator[Term]:
    return (tuple(dict.fromkeys(a + b)) for a in left for b in right)


def _distinct(terms: Sequence[Term]) -> tuple[Term, ...]:
    found: dict[frozenset[Expression], Term] = {}
    for term in terms:
        found.setdefault(frozenset(term), term)
        if len(found) > MAX_COEFFICIENTS:
            raise InputError(
                f"the formula has over {MAX_COEFFICIENTS:,} terms, which is the limit."
            )
    return tuple(found.values())
