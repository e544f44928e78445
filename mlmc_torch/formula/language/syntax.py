"""Parse a formula with `formulae`, keeping each part's place in the text.

Only its scanner and parser are used, since the rest looks names up among the caller's variables.
They are extended with R's ``^``, ``||`` and ``.``, and with the usual precedence of powers.
"""

import math
import re
from typing import Any

from formulae import expr
from formulae.parser import ParseError, Parser
from formulae.scanner import ScanError, Scanner

from mlmc_torch.formula.language.expressions import Expression
from mlmc_torch.formula.language.functions import check_call
from mlmc_torch.formula.messages import InputError

_NUMBER = re.compile(r"([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_SYMBOLS = {"^": "STAR_STAR", "||": "PIPE"}
_OPERATORS = ("+", "-", "*", "/", "**", "==", "!=", "<", "<=", ">", ">=")
# The characters of the formula that an error shows on either side of its place.
_CONTEXT = 60


class Syntax:
    """A formula's text, and the trees of its ``left`` and ``right`` sides."""

    def __init__(self, text: str) -> None:
        self.text = text
        if "~" not in text:
            raise InputError(
                f"a formula has a response, a ~ and terms, as in 'y ~ x'. Got {text!r}"
            )
        parser = _Parser(self._tokens())
        try:
            self.left = parser.random_effect()
            parser.consume("TILDE", "")
            self.right = parser.random_effect()
            if not parser.at_end():
                raise ParseError
        except ParseError:
            token = parser.peek()
            unclosed = sum({"(": 1, ")": -1}.get(each.lexeme, 0) for each in parser.tokens) > 0
            end = "a ')' is missing" if unclosed else "the formula ends too soon"
            problem = end if parser.at_end() else f"{token.lexeme!r} is not expected here"
            raise self.error(problem, token.start) from None

    def error(self, problem: str, where: Any) -> InputError:
        """An error that points at a position in the text, or at the start of a part of the tree."""
        at = where if isinstance(where, int) else _span(where)[0]
        start = max(at - _CONTEXT, 0)
        line = "".join(c if c.isprintable() else " " for c in self.text)
        return InputError(
            f"{problem}, at character {at + 1} of the formula:\n"
            f"    {line[start : at + _CONTEXT]}\n    {' ' * (at - start)}^"
        )

    def expression(self, node: Any) -> Expression:
        """Translate a part of the tree that stands for values, and not for terms."""
        text = " ".join(self.text[slice(*_span(node))].split())
        match node:
            case expr.Grouping():
                return self.expression(node.expression)
            case expr.Literal():
                return Expression("constant", node.value, text=text)
            case expr.QuotedName():
                return Expression.column(node.expression.lexeme[1:-1])
            case expr.Variable() if node.name.lexeme in ("np.pi", "math.pi"):
                return Expression("constant", math.pi, text=text)
            case expr.Variable() if node.level is None:
                return Expression.column(node.name.lexeme)
            case expr.Variable() if isinstance(node.level, expr.Literal):
                level = Expression("constant", node.level.value)
                return Expression("call", "==", (Expression.column(node.name.lexeme), level), text)
            case expr.Unary():
                return _signed(node.operator.lexeme, self.expression(node.right), text)
            case expr.Binary() if (symbol := node.operator.lexeme.replace("^", "**")) in _OPERATORS:
                parts = self.expression(node.left), self.expression(node.right)
                return Expression("call", symbol, parts, text)
            case expr.Binary():
                raise self.error(f"{node.operator.lexeme!r} is not arithmetic", node.operator.start)
            case expr.Call() if name := callee(node):
                return self._call(name, node, text)
        raise self.error("this is not a column, a number or a call of a listed function", node)

    def _call(self, name: str, node: Any, text: str) -> Expression:
        keywords = [x.name.name.lexeme if isinstance(x, expr.Assign) else None for x in node.args]
        try:
            name, places = check_call(name, keywords)
        except InputError as error:
            raise self.error(str(error), node) from None
        given = [self.expression(x.value if isinstance(x, expr.Assign) else x) for x in node.args]
        # In C(x, Sum), the name is that of a coding and not of a column.
        for index, (each, argument) in enumerate(zip(given, node.args, strict=True)):
            bare = argument.value if isinstance(argument, expr.Assign) else argument
            is_coding = each.head in ("Sum", "Treatment") and name == "C" and index
            if is_coding and isinstance(bare, expr.Variable):
                given[index] = Expression("call", each.head, text=each.text)
        absent = Expression("constant", None)
        return Expression(
            "call", name, tuple(absent if i is None else given[i] for i in places), text
        )

    def _tokens(self) -> list[Any]:
        scanner = _Scanner(self.text)
        try:
            tokens = scanner.scan(add_intercept=False)
        except (ScanError, ValueError):
            if tildes := [token for token in scanner.tokens if token.kind == "TILDE"][1:]:
                raise self.error("a formula has only one ~", tildes[0].start) from None
            character = self.text[scanner.start]
            problem = (
                "this quotation mark is not closed"
                if character in "'\"`"
                else (
                    f"{character!r} has no meaning. If it is part of a column's name, put the name "
                    "in `backquotes`"
                )
            )
            raise self.error(problem, scanner.start) from None
        tokens[-1].start = len(self.text.rstrip())
        return tokens


def callee(node: Any) -> str | None:
    """The name of the function, if a part of the tree is a call of one by name."""
    is_named = isinstance(node, expr.Call) and isinstance(node.callee, expr.Variable)
    return node.callee.name.lexeme if is_named and node.callee.level is None else None


class _Scanner(Scanner):
    current: int

    def add_token(self, kind: str, literal: Any = None) -> None:
        super().add_token(kind, literal)
        self.tokens[-1].start = self.start

    def scan_token(self) -> None:
        code, start = self.code, self.start
        if number := _NUMBER.match(code, start):
            self.current = number.end()
            self.add_token("NUMBER", int(number[0]) if number[0].isdecimal() else float(number[0]))
        elif symbol := next((x for x in _SYMBOLS if code.startswith(x, start)), None):
            self.current += len(symbol)
            self.add_token(_SYMBOLS[symbol])
        elif code[start] in "'\"`":
            self.current = code.index(code[start], start + 1) + 1
            self.add_token(
                "BQNAME" if code[start] == "`" else "STRING", code[start + 1 : self.current - 1]
            )
        elif code[start] == "_":
            self.identifier()
        elif code[start].isspace():
            self.current += 1
        else:
            super().scan_token()


class _Parser(Parser):
    def multiple_interaction(self) -> Any:
        """-x**2 is -(x**2), and a**b**c is a**(b**c)."""
        if self.match(["PLUS", "MINUS"]):
            return expr.Unary(self.previous(), self.multiple_interaction())
        base = self.call()
        if self.match("STAR_STAR"):
            return expr.Binary(base, self.previous(), self.multiple_interaction())
        return base

    def call(self) -> Any:
        start, node = self.peek().start, super().call()
        node.span = start, self.previous().start + len(self.previous().lexeme)
        return node

    def primary(self) -> Any:
        if self.match("PERIOD"):
            return expr.Variable(self.previous())
        if self.match("LEFT_BRACKET"):
            return self._list()
        return super().primary()

    def _list(self) -> Any:
        """[1, 2] is c(1, 2)."""
        items = [self.addition()]
        while self.match("COMMA"):
            items.append(self.addition())
        closing = self.consume("RIGHT_BRACKET", "")
        return expr.Call(expr.Variable(type(closing)("IDENTIFIER", "c")), items)


def _signed(sign: str, value: Expression, text: str) -> Expression:
    if value.kind == "constant" and isinstance(value.head, int | float):
        return Expression("constant", value.head if sign == "+" else -value.head, text=text)
    return Expression("call", sign, (Expression("constant", 0), value), text)


def _span(node: Any) -> tuple[int, int]:
    first = last = node
    while isinstance(first, expr.Binary | expr.Assign):
        first = first.left if isinstance(first, expr.Binary) else first.name
    while isinstance(last, expr.Binary | expr.Unary | expr.Assign):
        last = last.value if isinstance(last, expr.Assign) else last.right
    return first.operator.start if isinstance(first, expr.Unary) else first.span[0], last.span[1]
