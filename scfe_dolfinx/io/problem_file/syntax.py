"""The syntax tree of an expression in a problem file.

Python's own parser does not serve: it takes `^` for a weak operator, forbids names such as
`lambda`, reads `0,5` as a pair, and nests a long sum as deeply as it has terms.
"""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass

from scfe_dolfinx.errors import InputError
from scfe_dolfinx.io.blame import excerpt

MAX_LENGTH = 20_000  # In characters. It bounds the work that one formula can cause.
MAX_NESTING = 40  # The parser and UFL recurse through each level.

NAME = re.compile(r"[^\W\d]\w*")
_NUMBER = re.compile(r"(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_TOKEN = re.compile(rf"{_NUMBER.pattern}|{NAME.pattern}|\*\*|\S")
# What pasting from a paper brings: minus, en dash, times, middle dot and dot operator.
_TYPESET = str.maketrans("\u2212\u2013\u00d7\u00b7\u22c5", "--***")


@dataclass(frozen=True)
class Operation:
    """An operation on subtrees.

    Attributes:
        operator: "+" or "*" for any number of operands, "-" (negation) or "/" (a divisor within
            a product) for one, "^" for two, or else the name of a function.
        operands: The subtrees.
    """

    operator: str
    operands: tuple["Tree", ...]


type Tree = float | str | Operation
"""A number, a name, or an operation."""


def symbols_of(tree: Tree) -> list[str]:
    """The names in a tree, other than those of functions."""
    if isinstance(tree, Operation):
        return [name for operand in tree.operands for name in symbols_of(operand)]
    return [tree] if isinstance(tree, str) else []


def parse(text: str) -> Tree:
    """Parse arithmetic with the usual precedence: `-x^2` is `-(x^2)`, `a^b^c` is `a^(b^c)`."""
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"the expression has {len(text):,} characters and the limit is {MAX_LENGTH:,}; "
            "shorten it, or state the problem in Python"
        )
    if not text.strip():
        raise InputError("the expression is empty; give a number or a formula")
    parser = _Parser(unicodedata.normalize("NFC", text).translate(_TYPESET))
    tree = parser.sum()
    parser.expect("")
    return tree


class _Parser:
    """Recursive descent over tokens, of which the empty one marks the end."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = [*_TOKEN.findall(text), ""]
        self.position = 0
        self.depth = 0

    @property
    def token(self) -> str:
        return self.tokens[self.position]

    def accept(self, *tokens: str) -> str | None:
        if self.token not in tokens:
            return None
        self.position += 1
        return self.tokens[self.position - 1]

    def expect(self, token: str) -> None:
        if self.accept(token) is None:
            raise self.complaint()

    def sum(self) -> Tree:
        return self.chain("+", "-", self.product)

    def product(self) -> Tree:
        return self.chain("*", "/", self.power)

    def chain(self, operator: str, inverse: str, operand: Callable[[], Tree]) -> Tree:
        operands = [operand()]
        while found := self.accept(operator, inverse):
            operands.append(operand() if found == operator else Operation(inverse, (operand(),)))
        return operands[0] if len(operands) == 1 else Operation(operator, tuple(operands))

    def power(self) -> Tree:
        """A signed power. Every kind of nesting passes through here."""
        if self.depth > MAX_NESTING:
            raise InputError(
                f"the expression is nested more than {MAX_NESTING} deep; write it more flatly"
            )
        self.depth += 1
        if sign := self.accept("+", "-"):
            tree = self.power() if sign == "+" else Operation("-", (self.power(),))
        else:
            tree = self.atom()
            if self.accept("^", "**"):
                tree = Operation("^", (tree, self.power()))
        self.depth -= 1
        return tree

    def atom(self) -> Tree:
        token = self.token
        if self.accept("("):
            tree = self.sum()
            self.expect(")")
            return tree
        if _NUMBER.fullmatch(token):
            self.position += 1
            return float(token)
        if not NAME.fullmatch(token):
            raise self.complaint()
        self.position += 1
        if not self.accept("("):
            return token
        arguments = [self.sum()]
        while self.accept(","):
            arguments.append(self.sum())
        self.expect(")")
        return Operation(token, tuple(arguments))

    def complaint(self) -> InputError:
        """Say why the current token cannot stand where it does."""
        token, before = self.token, self.tokens[self.position - 1]
        if token == "," and _NUMBER.fullmatch(before):
            cause = "has a decimal comma or a thousands separator; write numbers like 1234.5"
        elif token in ("", ")") and self.tokens.count("(") != self.tokens.count(")"):
            cause = "has unbalanced parentheses; close each one that is opened"
        elif not token:
            cause = f"ends after {before!r}; complete it"
        elif token == "(" or NAME.fullmatch(token) or _NUMBER.fullmatch(token):
            cause = (
                f"has no operator between {excerpt(before)} and {excerpt(token)}; "
                "write * for a product and ^ for a power, and leave out units"
            )
        else:
            cause = (
                f"has an unexpected {token!r}; "
                "use only numbers, names, + - * / ^, parentheses and functions"
            )
        return InputError(f"{excerpt(self.text)} {cause}")
