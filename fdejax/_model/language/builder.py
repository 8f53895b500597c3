"""What every part of the compiler writes to: the steps of one formula, and the names and delays of its model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from enum import Enum
from typing import Any, NamedTuple, Self

from fdejax._core.errors import FdejaxError
from fdejax._core.results import Dimension
from fdejax._model.delays import Delay, GammaAverage, IntegralNode
from fdejax._model.language.cases import cases_in
from fdejax._model.language.formula import Formula, Step
from fdejax._model.language.indexing import Indexing
from fdejax._model.language.integral_pieces import Integral
from fdejax._model.language.past_times import Lag, Summands
from fdejax._model.language.syntax import SyntaxNode
from fdejax._numerics.kronrod import NODE_COUNT

MAX_DELAYS = 64
MAX_PIECES = 24  # of all the integrals. Each node of a piece is a delay
MAX_AVERAGES = 64

_OPERATORS = {"+": "add", "-": "subtract", "*": "multiply", "/": "divide"}


class Reads(Enum):
    """The most that an expression may depend on."""

    PARAMETERS = "parameters"
    TIME = "t and parameters"
    PRESENT = "t, parameters and present states"
    PAST = "anything"


class Bound(NamedTuple):
    axis: int
    dimension: Dimension

    @property
    def axis_and_length(self) -> tuple[int, int]:
        return self.axis, len(self.dimension.labels)


class Names:
    """A model's names, and the distinct delays of the expressions that have been compiled with them."""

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


class Builder(ABC):
    """Writes one formula. Equal steps are shared, so a term costs the same however often it is used."""

    def __init__(self, scope: Names, reads: Reads, *, keeps_to_scalars: bool) -> None:
        self.scope, self.reads, self.keeps_to_scalars = scope, reads, keeps_to_scalars
        self.open_terms: tuple[str, ...] = ()
        self.bound: dict[str, Bound] = {}
        self.steps: dict[Step, int] = {}
        self.finished_terms: dict[tuple[str, tuple[int, ...] | None, Lag], int] = {}
        self.depth, self.work, self.hint = 0, 0, ""

    def add(self, *step: Any) -> int:
        return self.steps.setdefault(step, len(self.steps))

    def include(self, formula: Formula) -> int:
        return formula.fold(self.add)

    def finish(self, result: int) -> Formula:
        return Formula(tuple(self.steps)[: result + 1])

    def apart(self, write: Callable[[Self], int], reads: Reads | None = None, hint: str = "") -> Formula:
        """Write a separate formula. With `reads` it is a scalar, and `hint` ends the error if it reads too much."""
        inner = type(self)(self.scope, reads or self.reads, keeps_to_scalars=bool(reads) or self.keeps_to_scalars)
        inner.depth, inner.hint = self.depth, hint
        if reads is None:
            inner.open_terms, inner.bound = self.open_terms, self.bound
        formula = inner.finish(write(inner))
        self.work += inner.work
        return formula

    def constant(self, node: SyntaxNode, hint: str = "") -> Formula:
        return self.apart(lambda inner: inner.value(node, Lag()), Reads.PARAMETERS, hint)

    def value_under(self, bound: dict[str, Bound], node: SyntaxNode, lag: Lag) -> int:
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

    @abstractmethod
    def value(self, node: SyntaxNode, lag: Lag) -> int:
        """The step that gives `node`, as it was `lag` ago."""
