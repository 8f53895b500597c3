"""Syntax tree to formula: what each name means, and what is wrong when it means nothing."""

import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from enum import Enum
from typing import Any

from fdejax._core.errors import FdejaxError, real_number, suggest
from fdejax._model.language.formula import Formula, Step
from fdejax._model.language.names import match, plain, spelled_out
from fdejax._model.language.syntax import SyntaxNode, parse

MAX_OPERATIONS = 20_000
MAX_DEPTH = 150
MAX_DELAYS = 64

_NUMPY_NAMES = ("exp", "log", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh", "abs", "sign")
_UNARY = {name: name for name in _NUMPY_NAMES} | {"atan": "arctan", "Gamma": "gamma"}
_VARIADIC = {"min": "minimum", "max": "maximum"}
FUNCTIONS = (*_UNARY, *_VARIADIC, "where")
_OPERATORS = {"+": "add", "-": "subtract", "*": "multiply", "/": "divide"}
_COMPARISONS = {"<": "less", "<=": "less_equal", ">": "greater", ">=": "greater_equal"}
_HINTS = {
    "e": "Write exp(x) for a power of e.",
    "ln": "Write log(x) for the natural logarithm.",
    "arctan": "Write atan(x).",
    "sgn": "Write sign(x).",
}

Lag = tuple[tuple[str, SyntaxNode], ...]  # a delay, as signed summands


class Reads(Enum):
    """The most that an expression may depend on."""

    PARAMETERS = "parameters"
    TIME = "t and parameters"
    PRESENT = "t, parameters and present states"
    PAST = "anything"


def tree_of(expression: Any, where: str) -> SyntaxNode:
    """The tree of an expression that is given as text or as a number."""
    if isinstance(expression, str):
        return parse(expression, where)
    if isinstance(expression, bool) or not (isinstance(expression, numbers.Real) or hasattr(expression, "dtype")):
        raise FdejaxError(f"In {where}: expected a number or an expression in quotes, not {expression!r:.60}.")
    return parse(repr(real_number(expression, where.capitalize())), where)


class Scope:
    """A model's names. It collects the distinct delays of the expressions that it compiles."""

    def __init__(self, states: Sequence[str], parameters: Sequence[str], terms: Mapping[str, Any]) -> None:
        self.states = {name: index for index, name in enumerate(states)}
        self.parameters = frozenset(parameters)
        self.terms = {name: tree_of(text, f"the term {name}") for name, text in terms.items()}
        self.declared = dict.fromkeys((*states, *parameters, *terms))
        self.delays: dict[Formula, str] = {}

    def compile(self, expression: Any, where: str, reads: Reads) -> Formula:
        builder = _Builder(self, reads)
        return builder.finish(builder.value(tree_of(expression, where), ()))

    def delay_index(self, delay: Formula, name: str) -> int:
        self.delays.setdefault(delay, name)
        if len(self.delays) > MAX_DELAYS:
            raise FdejaxError(f"The model has more than {MAX_DELAYS} distinct delays, which is the limit.")
        return list(self.delays).index(delay)


class _Builder:
    """Writes one formula. Equal steps are shared, so a term costs the same however often it is used."""

    def __init__(self, scope: Scope, reads: Reads, open_terms: tuple[str, ...] = (), depth: int = 0) -> None:
        self.scope, self.reads, self.open_terms, self.depth = scope, reads, open_terms, depth
        self.steps: dict[Step, int] = {}
        self.finished_terms: dict[tuple[str, Lag], int] = {}
        self.work = 0

    def add(self, *step: Any) -> int:
        return self.steps.setdefault(step, len(self.steps))

    def finish(self, result: int) -> Formula:
        return Formula(tuple(self.steps)[: result + 1])

    def value(self, node: SyntaxNode, lag: Lag) -> int:
        """The step that gives `node`, as it was `lag` ago."""
        self.depth += 1
        self.work += 1 + len(lag)
        if self.depth > MAX_DEPTH:
            node.fail(f"with its terms written out, the expression is nested more than {MAX_DEPTH} deep.")
        if self.work > MAX_OPERATIONS:
            node.fail(f"with its terms written out, the expression has more than {MAX_OPERATIONS:,} operations.")
        match node.kind:
            case "number":
                result = self.add("number", float(node.word))
            case "name":
                result = self.name(node, lag)
            case "call":
                result = self.call(node, lag)
            case "power":
                result = self.power(node, lag)
            case "sum" | "product":
                result = self.chain(tuple(zip(node.operators, node.parts, strict=True)), lag)
            case _:
                node.fail("a comparison can only be the condition of where(condition, a, b).")
        self.depth -= 1
        return result

    def chain(self, parts: Lag, lag: Lag) -> int:
        result = self.value(parts[0][1], lag)
        if parts[0][0] == "-":
            result = self.add("negative", result)
        for operator, part in parts[1:]:
            result = self.add(_OPERATORS[operator], result, self.value(part, lag))
        return result

    def power(self, node: SyntaxNode, lag: Lag) -> int:
        base, exponent = self.value(node.parts[0], lag), node.parts[1]
        if exponent.kind == "number" and float(exponent.word).is_integer() and abs(float(exponent.word)) <= 64:
            return self.add("whole_power", base, int(float(exponent.word)))
        return self.add("power", base, self.value(exponent, lag))

    def name(self, node: SyntaxNode, lag: Lag) -> int:
        if _is_time(node):
            if self.reads is Reads.PARAMETERS:
                node.fail("this may depend on parameters alone, not on t.")
            return self.add("subtract", self.add("time"), self.chain(lag, ())) if lag else self.add("time")
        name = match(node.word, self.scope.declared)
        if name in self.scope.parameters:
            return self.add("parameter", name)
        if name is not None:
            return self.varying(node, name, lag)
        if spelled_out(node.word) == "pi":
            return self.add("number", math.pi)
        if node.word in FUNCTIONS:
            node.fail(f"{node.word} is a function. Write {node.word}(...).")
        node.fail(f"unknown name {node.word!r}. {self.advice(node.word, [*self.scope.declared, 't', 'pi'])}")

    def varying(self, node: SyntaxNode, name: str, lag: Lag) -> int:
        """The step for a state or a term, as it was `lag` ago."""
        if name in self.scope.terms:
            if name in self.open_terms:
                cycle = " -> ".join((*self.open_terms[self.open_terms.index(name) :], name))
                node.fail(f"the terms form a cycle: {cycle}. Write one of them without the others.")
            if (name, lag) not in self.finished_terms:
                self.open_terms += (name,)
                self.finished_terms[name, lag] = self.value(self.scope.terms[name], lag)
                self.open_terms = self.open_terms[:-1]
            return self.finished_terms[name, lag]
        if self.reads in (Reads.PARAMETERS, Reads.TIME):
            node.fail(f"this may depend on {self.reads.value} alone, not on the state {name}.")
        if not lag:
            return self.add("now", self.scope.states[name])
        if self.reads is not Reads.PAST:
            node.fail("a delayed value cannot be used here.")
        inner = _Builder(self.scope, Reads.PARAMETERS, (), self.depth)
        delay = inner.finish(inner.chain(lag, ()))
        self.work += inner.work
        text = " ".join(f"{sign} {part.text}" for sign, part in lag).removeprefix("+ ")
        return self.add("past", self.scope.delay_index(delay, text), self.scope.states[name])

    def call(self, node: SyntaxNode, lag: Lag) -> int:
        name = match(node.word, self.scope.declared)
        if name in self.scope.parameters or plain(node.word) == "t":
            if len(node.parts) == 1 and _is_time(node.parts[0]):
                node.fail(f"{node.word} is a parameter, not a function of t. Define it as a term, or multiply by *.")
            node.fail(f"{node.word} is not a function. To multiply, write {_with_star(node)}.")
        if name is not None:
            return self.varying(node, name, (*lag, *_lag_of(node)))
        function, count = spelled_out(node.word), len(node.parts)
        if function in _UNARY:
            if count != 1:
                node.fail(f"{function} takes one argument, not {count}.")
            return self.add(_UNARY[function], self.value(node.parts[0], lag))
        if function in _VARIADIC:
            if count < 2:
                node.fail(f"{function} takes two arguments or more.")
            result = self.value(node.parts[0], lag)
            for part in node.parts[1:]:
                result = self.add(_VARIADIC[function], result, self.value(part, lag))
            return result
        if function == "where":
            if count != 3 or node.parts[0].kind != "comparison":
                node.fail("where takes a condition and two values, as in where(t < 20, a, b).")
            return self.add("where", self.condition(node.parts[0], lag), *(self.value(x, lag) for x in node.parts[1:]))
        known = [*FUNCTIONS, *self.scope.states, *self.scope.terms]
        node.fail(f"unknown function or state {node.word!r}. {self.advice(node.word, known)}")

    def condition(self, node: SyntaxNode, lag: Lag) -> int:
        sides = [self.value(part, lag) for part in node.parts]
        result, *others = (
            self.add(_COMPARISONS[operator], left, right)
            for operator, left, right in zip(node.operators[1:], sides, sides[1:], strict=False)
        )
        for other in others:
            result = self.add("logical_and", result, other)
        return result

    def advice(self, word: str, known: Sequence[str]) -> str:
        if word in _HINTS:
            return _HINTS[word]
        factors = _factors(word, list(self.scope.declared))
        if factors:
            return f"To multiply, write {'*'.join(factors)}."
        nearest = suggest(word, known)
        return (
            nearest if nearest.startswith("Did") else f"Declare it as a parameter. Or {nearest[0].lower()}{nearest[1:]}"
        )


def _is_time(node: SyntaxNode) -> bool:
    return node.kind == "name" and plain(node.word) == "t"


def _with_star(call: SyntaxNode) -> str:
    return f"{call.word}*({call.parts[0].text[:40]})"


def _summands(node: SyntaxNode, sign: str = "+") -> Iterator[tuple[str, SyntaxNode]]:
    """The signed summands of `node`, opening only the brackets that hold t."""
    if node.kind == "sum" and _mentions_time(node):
        for operator, part in zip(node.operators, node.parts, strict=True):
            yield from _summands(part, "+" if operator == sign else "-")
    else:
        yield sign, node


def _mentions_time(node: SyntaxNode) -> bool:
    return _is_time(node) or any(map(_mentions_time, node.parts))


def _lag_of(call: SyntaxNode) -> Lag:
    """The delay in `X(t - e)`."""
    if not _mentions_time(call):
        call.fail(f"to multiply, write {_with_star(call)}. For a past value, write {call.word}(t - tau).")
    summands = list(_summands(call.parts[0]))
    timed = [(sign, _is_time(part)) for sign, part in summands if _mentions_time(part)]
    if len(call.parts) != 1 or timed != [("+", True)]:
        call.fail(f"write {call.word}(t - e), with a delay e in parameters alone, or multiply by *.")
    lag = tuple(("+" if sign == "-" else "-", part) for sign, part in summands if not _is_time(part))
    if lag and all(sign == "-" for sign, _ in lag):
        call.fail(f"this looks into the future. A delay is written {call.word}(t - {lag[0][1].text}).")
    return lag


def _factors(word: str, declared: Sequence[str]) -> list[str]:
    """The declared names that `word` is a run of, as in βSI; empty if it is none."""
    splits: dict[int, list[str]] = {0: []}
    for end in range(1, min(len(word), 40) + 1):
        for start in list(splits):
            if end not in splits and match(word[start:end], declared):
                splits[end] = [*splits[start], word[start:end]]
    return splits.get(len(word), [])
