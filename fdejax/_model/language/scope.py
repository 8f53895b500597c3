"""Compiling a syntax tree to a formula: what each name means, and the error for one that is unknown."""

import math
from collections.abc import Callable, Mapping, Sequence
from enum import Enum
from typing import Any

from fdejax._core.errors import FdejaxError, suggest
from fdejax._model.delays import ConstantDelay, Delay, GammaAverage, GammaDelay, IntegralNode, VaryingDelay
from fdejax._model.language import distributed, subscripts
from fdejax._model.language.formula import Formula, Step
from fdejax._model.language.indexing import Cases, Indexing, cases_in
from fdejax._model.language.integral_pieces import Integral
from fdejax._model.language.names import match, plain, spelled_out
from fdejax._model.language.past_times import Lag, Summands, delay_in, is_time, mentions_time, with_star
from fdejax._model.language.syntax import SyntaxNode, tree_of
from fdejax._numerics.kronrod import NODE_COUNT

MAX_DELAYS = 64
MAX_PIECES = 24  # of all the integrals. Each node of a piece is a delay
MAX_AVERAGES = 64
MAX_OPERATIONS = 20_000
MAX_DEPTH = 150

_OPERATORS = {"+": "add", "-": "subtract", "*": "multiply", "/": "divide"}
_NUMPY_NAMES = ("exp", "log", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh", "abs", "sign")
_UNARY = {name: name for name in _NUMPY_NAMES} | {"atan": "arctan", "Gamma": "gamma"}
_VARIADIC = {"min": "minimum", "max": "maximum"}
_DISTRIBUTED = {"gamma_delay": distributed.gamma_delay, "integral": distributed.integral}
FUNCTIONS = (*_UNARY, *_VARIADIC, "where", "sum", *_DISTRIBUTED)
_COMPARISONS = {"<": "less", "<=": "less_equal", ">": "greater", ">=": "greater_equal"}
_HINTS = {
    "e": "Write exp(x) for a power of e.",
    "inf": "Only the upper limit of an integral may be inf.",
    "ln": "Write log(x) for the natural logarithm.",
    "arctan": "Write atan(x).",
    "sgn": "Write sign(x).",
}


class Reads(Enum):
    """The most that an expression may depend on."""

    PARAMETERS = "parameters"
    TIME = "t and parameters"
    PRESENT = "t, parameters and present states"
    PAST = "anything"


class Scope:
    """Compiles expressions with a model's names, and keeps the distinct delays that they read."""

    def __init__(
        self, variables: Sequence[str], parameters: Sequence[str], terms: Mapping[str, Any], indexing: Indexing
    ) -> None:
        self.variables = {name: index for index, name in enumerate(variables)}
        self.parameters, self.indexing = frozenset(parameters), indexing
        self.terms = cases_in(terms, indexing, "the term {}")
        self.declared = dict.fromkeys((*variables, *parameters, *self.terms))
        self.delays: dict[Delay, str] = {}
        self.averages: dict[GammaAverage, str] = {}
        self.integrals: dict[Integral, str] = {}

    def cases_of(self, expression: Any, where: str) -> Cases:
        return Cases.plain(tree_of(expression, where, self.indexing.is_indexed))

    def compile(self, expression: Any, where: str, reads: Reads) -> Formula:
        """A formula that computes on single numbers alone, and so elementwise on batches of them."""
        return self.compile_entry(self.cases_of(expression, where), (), reads)

    def compile_entry(self, cases: Cases, position: tuple[int, ...], reads: Reads) -> Formula:
        """A formula on single numbers, as `compile` gives, for one entry of a definition."""
        builder = Builder(self, reads, keeps_to_scalars=True)
        return builder.finish(subscripts.one_entry(builder, cases, position, Lag()))

    def compile_whole(self, cases: Cases, reads: Reads) -> Formula:
        """A formula for all the entries at once, whose length does not grow with their number."""
        builder = Builder(self, reads, keeps_to_scalars=False)
        return builder.finish(subscripts.whole(builder, cases, Lag()))

    def delay_index(self, delay: Delay, name: str) -> int:
        self.delays.setdefault(delay, name)
        nodes = sum(isinstance(each, IntegralNode) for each in self.delays)
        if len(self.delays) - nodes > MAX_DELAYS:
            raise FdejaxError(f"The model has more than {MAX_DELAYS} distinct delays, which is the limit.")
        if nodes > MAX_PIECES * NODE_COUNT:
            raise FdejaxError(
                f"The model's integrals read the past in more than {MAX_PIECES} pieces, which is the limit."
            )
        return list(self.delays).index(delay)

    def average_index(self, average: GammaAverage, call: SyntaxNode) -> int:
        self.averages.setdefault(average, call.text)
        if len(self.averages) > MAX_AVERAGES:
            call.fail(f"the model has more than {MAX_AVERAGES} distinct gamma delays, which is the limit.")
        return list(self.averages).index(average)


def discrete_delay(length: Formula) -> Delay:
    return VaryingDelay(length) if length.reads_time or length.present_variables else ConstantDelay(length)


class Builder:
    """Writes one formula. Equal steps are shared, so a term costs the same however often it is used."""

    def __init__(self, scope: Scope, reads: Reads, *, keeps_to_scalars: bool) -> None:
        self.scope, self.reads, self.keeps_to_scalars = scope, reads, keeps_to_scalars
        self.open_terms: tuple[str, ...] = ()
        self.bound: dict[str, subscripts.Bound] = {}
        self.steps: dict[Step, int] = {}
        self.finished_terms: dict[tuple[str, tuple[int, ...] | None, Lag], int] = {}
        self.depth, self.work, self.hint = 0, 0, ""

    def add(self, *step: Any) -> int:
        return self.steps.setdefault(step, len(self.steps))

    def include(self, formula: Formula) -> int:
        return formula.fold(self.add)

    def finish(self, result: int) -> Formula:
        return Formula(tuple(self.steps)[: result + 1])

    def apart(self, write: Callable[["Builder"], int], reads: Reads | None = None, hint: str = "") -> Formula:
        """Write a separate formula. With `reads` it is a scalar, and `hint` ends the error if it reads too much."""
        inner = Builder(self.scope, reads or self.reads, keeps_to_scalars=bool(reads) or self.keeps_to_scalars)
        inner.depth, inner.hint = self.depth, hint
        if reads is None:
            inner.open_terms, inner.bound = self.open_terms, self.bound
        formula = inner.finish(write(inner))
        self.work += inner.work
        return formula

    def constant(self, node: SyntaxNode, hint: str = "") -> Formula:
        return self.apart(lambda inner: inner.value(node, Lag()), Reads.PARAMETERS, hint)

    def value_under(self, bound: dict[str, subscripts.Bound], node: SyntaxNode, lag: Lag) -> int:
        """The step that gives `node`, with the indices `bound` in place of the current ones."""
        outer, self.bound = self.bound, bound
        result = self.value(node, lag)
        self.bound = outer
        return result

    def chain(self, parts: Summands, lag: Lag, start: int | None = None) -> int:
        """The parts joined by their operators, after the step `start` if there is one."""
        if start is None:
            (sign, first), parts = parts[0], parts[1:]
            start = self.value(first, lag)
            start = self.add("negative", start) if sign == "-" else start
        for operator, part in parts:
            start = self.add(_OPERATORS[operator], start, self.value(part, lag))
        return start

    def value(self, node: SyntaxNode, lag: Lag) -> int:
        """The step that gives `node`, as it was `lag` ago."""
        self.depth += 1
        self.work += 1 + len(lag.summands)
        if self.depth > MAX_DEPTH:
            node.fail(f"with its terms written out, the expression is nested more than {MAX_DEPTH} deep.")
        if self.work > MAX_OPERATIONS:
            node.fail(f"with its terms written out, the expression has more than {MAX_OPERATIONS:,} operations.")
        match node.kind:
            case "number" | "index":
                result = self.add("number", float(node.word))
            case "name":
                result = self.name(node, lag)
            case "call":
                result = self.call(node, lag)
            case "power":
                result = self.power(node, lag)
            case "sum" | "product":
                result = self.chain(tuple(zip(node.operators, node.parts, strict=True)), lag)
            case "abscissa":
                assert isinstance(node, distributed.Abscissa)
                result = distributed.abscissa(self, node)
            case _:
                node.fail("a comparison can only be the condition of where(condition, a, b).")
        self.depth -= 1
        return result

    def length(self, lag: Lag) -> int:
        """The step that gives the total length of `lag`."""
        total = self.chain(lag.layers[0], Lag())
        for done, layer in enumerate(lag.layers[1:], 1):
            total = self.chain(layer, Lag(lag.layers[:done]), total)
        return total

    def power(self, node: SyntaxNode, lag: Lag) -> int:
        base, exponent = self.value(node.parts[0], lag), node.parts[1]
        if exponent.kind == "number" and float(exponent.word).is_integer() and abs(float(exponent.word)) <= 64:
            return self.add("whole_power", base, int(float(exponent.word)))
        return self.add("power", base, self.value(exponent, lag))

    def name(self, node: SyntaxNode, lag: Lag) -> int:
        if is_time(node):
            if self.reads is Reads.PARAMETERS:
                node.fail(f"this may depend on parameters alone, not on t.{self.hint}")
            return self.add("subtract", self.add("time"), self.length(lag)) if lag.layers else self.add("time")
        if node.word in self.bound:
            return self.add("position", self.bound[node.word].axis_and_length)
        name = match(node.word, self.scope.declared)
        if name in self.scope.parameters:
            return subscripts.picked(self, self.add("parameter", name), subscripts.subscripts_of(self, node, name))
        if name is not None:
            return self.varying(node, name, lag)
        if spelled_out(node.word) == "pi":
            return self.add("number", math.pi)
        if node.word in FUNCTIONS:
            node.fail(f"{node.word} is a function. Write {node.word}(...).")
        node.fail(f"unknown name {node.word!r}. {self.advice(node.word, [*self.scope.declared, 't', 'pi'])}")

    def varying(self, node: SyntaxNode, name: str, lag: Lag) -> int:
        """The step for a state or a term, as it was `lag` ago."""
        where = subscripts.subscripts_of(self, node, name)
        if name not in self.scope.terms:
            return subscripts.picked(self, self.variable(node, name, lag), where)
        if name in self.open_terms:
            cycle = " -> ".join((*self.open_terms[self.open_terms.index(name) :], name))
            node.fail(f"the terms form a cycle: {cycle}. Write one of them without the others.")
        cases, position = self.scope.terms[name], subscripts.fixed_position(where)
        if (name, position, lag) not in self.finished_terms:
            self.open_terms += (name,)
            self.finished_terms[name, position, lag] = (
                subscripts.whole(self, cases, lag)
                if position is None
                else subscripts.one_entry(self, cases, position, lag)
            )
            self.open_terms = self.open_terms[:-1]
        term = self.finished_terms[name, position, lag]
        return subscripts.picked(self, term, where) if position is None else term

    def variable(self, node: SyntaxNode, name: str, lag: Lag) -> int:
        if self.reads in (Reads.PARAMETERS, Reads.TIME):
            node.fail(f"this may depend on {self.reads.value} alone, not on the state {name}.{self.hint}")
        if (not lag.layers and lag.kernel is None) or distributed.is_examined(lag):
            return self.add("now", self.scope.variables[name])
        if self.reads is not Reads.PAST:
            node.fail(f"a delayed value cannot be used here.{self.hint}")
        if lags := distributed.node_by_node(lag):
            return self.add("side_by_side", 1, *(self.variable(node, name, each) for each in lags))
        return self.add("past", self.scope.delay_index(*self.delay(node, lag)), self.scope.variables[name])

    def delay(self, state: SyntaxNode, lag: Lag) -> tuple[Delay, str]:
        """The delay at which a state is read, and its name."""
        kernel = lag.kernel
        lag = lag.further((("+", kernel.mean_as_typed),)) if kernel else lag
        hint = " A delay may depend on t, parameters and the present states."
        delay = discrete_delay(self.apart(lambda inner: inner.length(lag), Reads.PRESENT, hint))
        text = " ".join(f"{sign} {part.text}" for sign, part in lag.summands).removeprefix("+ ")
        if len(lag.within) > 1 or (lag.within and isinstance(delay, VaryingDelay)):
            state.fail(distributed.NESTED)
        if kernel:
            return GammaDelay(delay.length, kernel.mean, kernel.shape), text
        if node := next((x for x in lag.nodes if x.kind == "abscissa"), None):
            low, high = (limit.text for limit in node.parts)
            words = {match(x.word, self.scope.declared) for x in lag.nodes}
            typed = delay.length.parameters if words & self.scope.terms.keys() else delay.length.parameters & words
            name = f"{text}, for {node.text} from {low} to {high}"
            return IntegralNode(delay.length, int(node.word), tuple(sorted(typed))), name
        return delay, text

    def call(self, node: SyntaxNode, lag: Lag) -> int:
        name = match(node.word, self.scope.declared)
        if node.subscripts and not mentions_time(node):
            node.fail(f"to multiply, put * after the bracket. Several subscripts are written {node.word}[i, j].")
        if name in self.scope.parameters or plain(node.word) == "t" or node.word in self.bound:
            if len(node.parts) == 1 and is_time(node.parts[0]):
                node.fail(f"{node.word} is a parameter, not a function of t. Define it as a term, or multiply by *.")
            if node.text[len(node.word) :].lstrip().startswith("[") and subscripts.bound_in(self, node.parts):
                node.fail(f"{node.word} is one number. Leave out its subscript, or make it an array.")
            node.fail(f"{node.word} is not a function. To multiply, write {with_star(node)}.")
        if name is not None:
            if indices := subscripts.bound_in(self, node.parts):
                if not mentions_time(node):
                    node.fail(f"{name} has no index. Leave out its subscript, or define it as {name}[i].")
                return subscripts.value_by_value(self, node, indices[0], lag)
            return self.varying(node, name, lag.further(delay_in(node)))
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
        if function in _DISTRIBUTED:
            if self.reads is not Reads.PAST:
                node.fail(f"{function} can only stand in an equation, or in a term of one.")
            # Repeat by group where needed: each group has a filter of its own, and an integral's nodes are delays.
            own = node.parts if function == "gamma_delay" else (*node.parts[2:], *distributed.switches_by_index(node))
            if indices := subscripts.bound_in(self, own):
                return subscripts.value_by_value(self, node, indices[0], lag)
            return _DISTRIBUTED[function](self, node, lag)
        if function == "sum":
            return subscripts.summed(self, node, lag)
        known = [*FUNCTIONS, *self.scope.variables, *self.scope.terms]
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


def _factors(word: str, declared: Sequence[str]) -> list[str]:
    """The declared names that `word` is a run of, as in βSI; empty if it is none."""
    splits: dict[int, list[str]] = {0: []}
    for end in range(1, min(len(word), 40) + 1):
        for start in list(splits):
            if end not in splits and match(word[start:end], declared):
                splits[end] = [*splits[start], word[start:end]]
    return splits.get(len(word), [])
