"""Text to syntax tree. The grammar is closed, and nothing in it can run code."""

import math
import numbers
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, NoReturn

from fdejax._core.errors import FdejaxError, real_number
from fdejax._model.language.names import NAME, SUPERSCRIPTS, plain

MAX_LENGTH = 10_000
MAX_NESTING = 50  # of brackets; and, apart from those, of signs and exponents

# Each character is replaced by exactly one, so that positions still point into the text as it was typed.
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("−–—‐‑‒﹣－", "-")
    | dict.fromkeys("·×⋅∙•∗✕＊", "*")
    | dict.fromkeys("÷∕⁄", "/")
    | dict.fromkeys("\u200b\u2060\u2061\ufeff", " ")
    | {"＋": "+", "ˆ": "^", "（": "(", "）": ")"}
)
_TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{NAME.pattern})"
    rf"|(?P<superscript>⁻?[{SUPERSCRIPTS[:-1]}]+)|(?P<symbol>\*\*|<=|>=|[-+*/^<>≤≥,()\[\]{{}}])"
    r"""|(?<=[\[,])\s*(?P<label>'[^']*'|"[^"]*")|(?P<other>\S)"""
)
_SYNONYMS = {"**": "^", "≤": "<=", "≥": ">="}
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_HINTS = {
    "=": " Give the right side alone; conditions use <, <=, > or >=.",
    "\\": " Write names without LaTeX: beta or β.",
    "√": " Write sqrt(...).",
    "|": " Write abs(...).",
}


@dataclass(frozen=True)
class Source:
    """An expression as it was typed, and a phrase that tells errors where it stands in the model."""

    text: str
    where: str

    def fail(self, start: int, end: int, problem: str) -> NoReturn:
        """Raise an error that underlines characters `start` to `end`."""
        left, right = max(0, start - 50), min(end, start + 50)
        shown = "".join(letter if letter.isprintable() else " " for letter in self.text[left : right + 30])
        lead, tail = "..." * (left > 0), "..." * (right + 30 < len(self.text))
        marks = " " * (len(lead) + start - left) + "^" * max(1, right - start)
        raise FdejaxError(f"In {self.where}: {problem}\n    {lead}{shown}{tail}\n    {marks}")


@dataclass(frozen=True, eq=False)
class SyntaxNode:
    """A node whose `kind` is number, name, call, power, sum, product or comparison. The last three have `operators`.

    A name or a call may have `subscripts`, among which there may be a label. An integral puts an abscissa in place of
    its variable. An index that is given a value becomes an `index`, with its dimension's name for its `operators`.
    """

    kind: str
    source: Source
    start: int
    end: int
    word: str = ""
    parts: tuple["SyntaxNode", ...] = ()
    operators: tuple[str, ...] = ()  # the one before each part
    subscripts: tuple["SyntaxNode", ...] = ()

    @property
    def text(self) -> str:
        return self.source.text[self.start : self.end]

    def fail(self, problem: str) -> NoReturn:
        self.source.fail(self.start, self.end, problem)


class _Token(NamedTuple):
    kind: str
    word: str
    start: int
    end: int


def tree_of(expression: Any, where: str, is_indexed: Callable[[str], bool]) -> SyntaxNode:
    """The tree of an expression that is given as text or as a number."""
    if isinstance(expression, str):
        return parse(expression, where, is_indexed)
    if isinstance(expression, bool) or not (isinstance(expression, numbers.Real) or hasattr(expression, "dtype")):
        raise FdejaxError(f"In {where}: expected a number or an expression in quotes, not {expression!r:.60}.")
    return parse(repr(real_number(expression, where.capitalize())), where, is_indexed)


def parse_key(key: str) -> SyntaxNode:
    """The tree of a table's key with subscripts, such as S[i]."""
    tree = parse(key, f"the key {key!r:.60}", lambda _: True)
    if tree.kind != "name" or not tree.subscripts:
        tree.fail("a key is a name with its subscripts, such as S[i].")
    return tree


def parse(text: str, where: str, is_indexed: Callable[[str], bool]) -> SyntaxNode:
    """The tree of one expression. Square brackets hold subscripts only after a name that `is_indexed`."""
    if len(text) > MAX_LENGTH:
        raise FdejaxError(f"In {where}: the expression has {len(text):,} characters; the limit is {MAX_LENGTH:,}.")
    if not text.strip():
        raise FdejaxError(f'In {where}: the expression is empty. Write "0" for nothing.')
    parser = _Parser(Source(text, where), is_indexed)
    tree = parser.chain(0)
    parser.expect("")
    return tree


def _tokens(source: Source) -> Iterator[_Token]:
    for found in _TOKEN.finditer(source.text.translate(_TYPOGRAPHY)):
        kind = str(found.lastgroup)
        word = found.group(kind)
        if kind == "other":
            source.fail(*found.span(), f"{word!r} cannot stand in an expression.{_HINTS.get(word, '')}")
        yield _Token(kind, _SYNONYMS.get(word, word), *found.span(kind))
    yield _Token("end", "", len(source.text), len(source.text))


class _Parser:
    """Recursive descent, with a method for each level of precedence."""

    def __init__(self, source: Source, is_indexed: Callable[[str], bool]) -> None:
        self.source, self.is_indexed = source, is_indexed
        self.tokens = list(_tokens(source))
        self.index = 0
        self.depths = {"brackets": 0, "signs and powers": 0}

    @property
    def next(self) -> _Token:
        return self.tokens[self.index]

    def take(self) -> _Token:
        self.index += 1
        return self.tokens[self.index - 1]

    def node(
        self, kind: str, start: int, word: str = "", parts: tuple[SyntaxNode, ...] = (), operators: tuple[str, ...] = ()
    ) -> SyntaxNode:
        return SyntaxNode(kind, self.source, start, self.tokens[self.index - 1].end, word, parts, operators)

    def expect(self, closer: str, opener: _Token | None = None) -> None:
        token = self.next
        if token.word == closer:
            self.take()
        elif token.kind in ("name", "number") or token.word in _CLOSERS:
            before = self.tokens[self.index - 1]
            self.source.fail(before.start, token.end, f"an operator is missing. Write {before.word}*{token.word}.")
        elif token.word == ",":
            self.source.fail(token.start, token.end, "a comma only separates arguments. Write decimals with a point.")
        elif opener is not None:
            self.source.fail(opener.start, opener.end, f"this {opener.word!r} is never closed. Add {closer!r}.")
        else:
            self.source.fail(token.start, token.end, f"{token.word!r} has nothing to belong to. Remove it.")

    def nested(self, what: str, opener: _Token) -> SyntaxNode:
        """Parse what follows a bracket, a sign or a `^`. The limit on depth avoids Python's limit on recursion."""
        self.depths[what] += 1
        if self.depths[what] > MAX_NESTING:
            self.source.fail(opener.start, opener.end, f"{what} are nested more than {MAX_NESTING} deep.")
        tree = self.chain(0) if what == "brackets" else self.signed()
        self.depths[what] -= 1
        return tree

    def chain(self, level: int) -> SyntaxNode:
        kind, joiners = (("comparison", ("<", "<=", ">", ">=")), ("sum", ("+", "-")), ("product", ("*", "/")))[level]
        start, operators, parts = self.next.start, [joiners[0]], []
        while True:
            parts.append(self.chain(level + 1) if level < 2 else self.signed())
            if self.next.word not in joiners:
                return parts[0] if len(parts) == 1 else self.node(kind, start, "", tuple(parts), tuple(operators))
            operators.append(self.take().word)

    def signed(self) -> SyntaxNode:
        if self.next.word not in ("+", "-"):
            return self.power()
        sign = self.take()
        return self.node("sum", sign.start, "", (self.nested("signs and powers", sign),), (sign.word,))

    def power(self) -> SyntaxNode:
        start, base = self.next.start, self.atom()
        if self.next.kind == "superscript":
            token = self.take()
            exponent = self.node("number", token.start, plain(token.word).translate(_TYPOGRAPHY))
        elif self.next.word == "^":
            exponent = self.nested("signs and powers", self.take())
        else:
            return base
        return self.node("power", start, "", (base, exponent))

    def listed(self, *, labels: bool = False) -> tuple[SyntaxNode, ...]:
        """Parse the comma-separated items between a pair of brackets."""
        opener, items = self.take(), []
        while True:
            if labels and self.next.kind == "label":
                token = self.take()
                items.append(self.node("label", token.start, self.source.text[token.start + 1 : token.end - 1]))
            else:
                items.append(self.nested("brackets", opener))
            if self.next.word != ",":
                self.expect(_CLOSERS[opener.word], opener)
                return tuple(items)
            self.take()

    def atom(self) -> SyntaxNode:
        token = self.take()
        if token.kind == "number":
            if not math.isfinite(float(token.word)):
                self.source.fail(token.start, token.end, "this number is too large.")
            return self.node("number", token.start, token.word)
        if token.kind == "name":
            subscripts = self.listed(labels=True) if self.next.word == "[" and self.is_indexed(token.word) else ()
            arguments = self.listed() if self.next.word in _CLOSERS else ()
            node = self.node("call" if arguments else "name", token.start, token.word, arguments)
            return replace(node, subscripts=subscripts)
        if token.kind == "label":
            self.source.fail(
                token.start, token.end, "quotes can only hold a label, in the subscript of an indexed name."
            )
        if token.word in _CLOSERS:
            inner = self.nested("brackets", token)
            self.expect(_CLOSERS[token.word], token)
            return replace(inner, start=token.start, end=self.tokens[self.index - 1].end)
        place = f"before {token.word!r}" if token.word else "at the end"
        self.source.fail(token.start, token.end, f"a number, a name or a bracket is missing {place}.")
