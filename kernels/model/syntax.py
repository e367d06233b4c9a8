"""The parser for expressions. It knows numbers, names, calls and arithmetic, and nothing else."""

import math
import re
import unicodedata
from collections.abc import Callable
from typing import NamedTuple, NoReturn

from ddesweep.kernels.errors import ModelError
from ddesweep.kernels.model.expression import Node, number

MAX_NESTING = 60

_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_FROM_SUPERSCRIPT = str.maketrans(_SUPERSCRIPTS + "⁻⁺", "0123456789-+")
_PASTED_OPERATORS = str.maketrans("−–‐‑·⋅∙•×∗÷∕⁄", "----******///")
_NAME = rf"[^\W\d{_SUPERSCRIPTS}][^\W{_SUPERSCRIPTS}]*"
_TOKEN = re.compile(
    rf"""(?P<space>[\s\u200b\ufeff]+)
      | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
      | (?P<superscript>[⁻⁺]?[{_SUPERSCRIPTS}]+)
      | (?P<name>{_NAME})
      | (?P<symbol>\*\*|[-+*/^(),])
      | (?P<other>.)""",
    re.VERBOSE | re.DOTALL,
)
_HINTS = {
    "'": "derivatives on the right side (neutral equations) are not supported",
    "′": "derivatives on the right side (neutral equations) are not supported",
    "=": "write the right side alone",
    "[": "use round brackets",
    "{": "use round brackets",
    "√": "write sqrt(…)",
}


class _Token(NamedTuple):
    kind: str
    text: str
    column: int


def normal_name(name: str) -> str:
    """One spelling for names that look alike, such as τ₁ and τ1, or the two Unicode mus."""
    return unicodedata.normalize("NFKC", name.strip())


def is_name(text: str) -> bool:
    """Whether `text` can stand as a name in an expression."""
    return re.fullmatch(_NAME, text) is not None


def parse(text: str, where: str) -> Node:
    """The tree of `text`, with its names not yet looked up. `where` opens any error message."""
    return _Parser(text, where).whole()


class _Parser:
    """Recursive descent. Powers bind tightest, and to the right: -x^2 is -(x^2)."""

    def __init__(self, text: str, where: str) -> None:
        self.text, self.where = text, where
        self.tokens = [
            _Token(str(match.lastgroup), match.group(), match.start())
            for match in _TOKEN.finditer(text.translate(_PASTED_OPERATORS))
            if match.lastgroup != "space"
        ] + [_Token("end", "", len(text))]
        self.position = 0
        self.depth = 0

    @property
    def next(self) -> _Token:
        return self.tokens[self.position]

    def take(self) -> _Token:
        self.position += 1
        return self.tokens[self.position - 1]

    def fail(self, problem: str) -> NoReturn:
        column = self.next.column
        excerpt = self.text[max(0, column - 40) : column + 20]
        raise ModelError(
            f"{self.where}: syntax error at column {column + 1} of {excerpt!r}: {problem}."
        )

    def unexpected(self, wanted: str) -> NoReturn:
        token = self.next
        before = self.tokens[self.position - 1] if self.position else token
        if token.kind == "other":
            hint = _HINTS.get(token.text, "use numbers, names, brackets and + - * / ^")
            self.fail(f"{token.text!r} is not allowed; {hint}")
        if token.text == "," and before.kind == "number":
            self.fail("write decimals with a point, not a comma")
        starts_value = token.kind in ("name", "number") or token.text == "("
        if starts_value:
            self.fail(f"an operator is missing; for a product write {before.text}*{token.text}")
        self.fail(f"expected {wanted}, found {repr(token.text) if token.text else 'the end'}")

    def whole(self) -> Node:
        node = self.sum()
        if self.next.kind != "end":
            self.unexpected("an operator")
        return node

    def chain(self, kind: str, symbols: tuple[str, str], operand: Callable[[], Node]) -> Node:
        label, operands = symbols[0], [operand()]
        while self.next.text in symbols:
            label += self.take().text
            operands.append(operand())
        return operands[0] if len(operands) == 1 else Node(kind, label, tuple(operands))

    def sum(self) -> Node:
        return self.chain("sum", ("+", "-"), self.product)

    def product(self) -> Node:
        return self.chain("product", ("*", "/"), self.signed)

    def signed(self) -> Node:
        self.depth += 1
        if self.depth > MAX_NESTING:
            self.fail(f"nested more than {MAX_NESTING} deep; simplify the expression")
        if self.next.text in ("+", "-"):
            sign, node = self.take().text, self.signed()
            if sign == "-":
                node = number(-node.label) if node.kind == "number" else Node("sum", "-", (node,))
        else:
            node = self.power()
        self.depth -= 1
        return node

    def power(self) -> Node:
        base = self.atom()
        if self.next.kind == "superscript":
            exponent = self.constant(self.next.text.translate(_FROM_SUPERSCRIPT))
            return Node("power", None, (base, exponent))
        if self.next.text in ("^", "**"):
            self.take()
            return Node("power", None, (base, self.signed()))
        return base

    def constant(self, text: str) -> Node:
        if not math.isfinite(float(text)):
            self.fail("the number is too large to be finite")
        self.take()
        return number(float(text))

    def atom(self) -> Node:
        if self.next.kind == "number":
            return self.constant(self.next.text)
        if self.next.kind == "name":
            name = normal_name(self.take().text)
            return self.call(name) if self.next.text == "(" else Node("name", name)
        if self.next.text != "(":
            self.unexpected("a number, a name or '('")
        self.take()
        node = self.sum()
        self.close()
        return node

    def call(self, name: str) -> Node:
        self.take()
        arguments = [self.sum()]
        while self.next.text == ",":
            self.take()
            arguments.append(self.sum())
        self.close()
        return Node("call", name, tuple(arguments))

    def close(self) -> None:
        if self.next.text != ")":
            self.unexpected("')'")
        self.take()
