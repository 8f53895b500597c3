"""`gamma_delay` and `integral`, written out as steps of a formula."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import TYPE_CHECKING

from fdejax._model.delays import GammaAverage
from fdejax._model.language.formula import EVERY_NODE, Formula, tree_from
from fdejax._model.language.integral_pieces import Integral, Piece, placed
from fdejax._model.language.kernel_forms import VARIABLE, at, replaced
from fdejax._model.language.names import INFINITY, match, spelled_out
from fdejax._model.language.past_times import GammaKernel, Lag, is_time, nodes_of
from fdejax._model.language.syntax import SyntaxNode
from fdejax._numerics.kronrod import NODE_COUNT

if TYPE_CHECKING:
    from fdejax._model.language.scope import Builder

NESTED = "a distributed delay cannot hold another, nor one that varies. Give the inner one a state of its own."
_ENDLESS = Formula((("number", math.inf),))


def gamma_delay(builder: Builder, call: SyntaxNode, lag: Lag) -> int:
    """Write a `gamma_delay`: as a signal to filter for the solver, and with each state averaged for the analysis."""
    if len(call.parts) != 3:
        call.fail("write gamma_delay(expression, mean, shape), as in gamma_delay(S*I, tau, 3).")
    if lag.within:
        call.fail(NESTED)
    expression, mean, shape = call.parts
    kernel, inside = GammaKernel(mean, builder.constant(mean), builder.constant(shape)), lag._replace(within=(call,))
    signal = builder.apart(lambda inner: inner.value(expression, inside))
    index = builder.scope.average_index(GammaAverage(signal, kernel.mean, kernel.shape), call)
    return builder.add("averaged", index, builder.value(expression, inside._replace(kernel=kernel)))


@dataclasses.dataclass(frozen=True, eq=False)
class Abscissa(SyntaxNode):
    """An integral's variable at node `word` of `piece`, or left free if that is None. Its parts are the limits."""

    piece: Piece | None = None


def integral(builder: Builder, call: SyntaxNode, lag: Lag) -> int:
    """Write an `integral` as a Gauss-Kronrod sum over each piece of its range."""
    if len(call.parts) != 4 or call.parts[1].kind != "name" or is_time(call.parts[1]):
        call.fail("write integral(expression, s, low, high), as in integral(exp(-mu*s)*I(t - s), s, 0, tau).")
    if any(spelled_out(outer.word) == "gamma_delay" for outer in lag.within):
        call.fail(NESTED)
    inside = lag._replace(within=(*lag.within, call))
    # The nodes lie along an axis, so that the integrand is traced once, unless indices may need that axis.
    indexing = builder.scope.indexing
    is_axis_free = not (builder.keeps_to_scalars or indexing.shapes or indexing.dimensions or lag.within)
    nodes = [EVERY_NODE] if is_axis_free else range(NODE_COUNT)

    found = _placed(builder, call, inside)

    def value(node: int, piece: Piece) -> int:
        expression = _at_node(call.parts[0], call, node, piece)
        if not found.edges:
            return builder.value(expression, inside)
        s = builder.apart(lambda inner: inner.value(_at_node(call.parts[1], call, node, piece), inside)).tree
        tree = builder.apart(lambda inner: inner.value(expression, inside)).tree
        return builder.include(Formula.of(replaced(tree, {at(a.tree, s): at(b.tree, s) for a, b in found.edges})))

    def over(piece: Piece) -> int:
        width = _width(builder, piece)
        values = [value(k, piece) for k in nodes]
        terms = [builder.add("multiply", _weight(builder, k, piece), x) for k, x in zip(nodes, values, strict=True)]
        total = builder.add("sum", (1, NODE_COUNT), *terms) if is_axis_free else _added(builder, terms)
        return builder.add("multiply", width, total)

    return _added(builder, [over(piece) for piece in found.pieces])


def switches_by_index(call: SyntaxNode) -> list[SyntaxNode]:
    """The comparisons in an integral that hold its variable. Any index in them gives each group its own nodes."""
    comparisons = (
        [node for node in nodes_of(call.parts[0]) if node.kind == "comparison"] if len(call.parts) == 4 else []
    )
    return [each for each in comparisons if any(_is_variable(node, call) for node in nodes_of(each))]


def _placed(builder: Builder, call: SyntaxNode, inside: Lag) -> Integral:
    (expression, variable, low, high), scope = call.parts, builder.scope
    hint = f" Let {variable.word} be the time ago, and read X(t - {variable.word})."
    is_endless = high.kind == "name" and high.word.lower() in INFINITY and match(high.word, scope.declared) is None
    whole = Piece(builder.constant(low, hint), _ENDLESS if is_endless else builder.constant(high, hint))
    if any(isinstance(node, Abscissa) and node.piece is None for node in nodes_of(call)):
        # An enclosing integral is being examined. Nothing checks this inner one.
        return Integral(whole.low, (whole,), ())
    integrand = builder.apart(lambda inner: inner.value(_at_node(expression, call, 0, None), inside))
    found = placed(integrand, whole, scope.indexing.shapes)
    if found is None:
        high.fail(
            f"with no end, the kernel needs a factor that shows where it dies out, as exp(-a*{variable.word}) does. "
            "Give the range an end."
        )
    scope.integrals.setdefault(found, call.text)
    return found


def abscissa(builder: Builder, node: Abscissa) -> int:
    """The value of an integral's variable."""
    if node.piece is None:
        return builder.add("parameter", VARIABLE)
    share = builder.include(Formula.of(node.piece.bent(tree_from("abscissa", int(node.word)))[0]))
    way = builder.add("multiply", share, _width(builder, node.piece))
    return builder.add("add", builder.include(node.piece.low), way)


def is_examined(lag: Lag) -> bool:
    """Whether the lag holds an integral's free variable, as when the integrand is written for a state of rest."""
    return any(isinstance(x, Abscissa) and x.piece is None for x in lag.nodes)


def node_by_node(lag: Lag) -> list[Lag]:
    """The lag at each node of an integral, if `lag` stands for all the nodes at once. Otherwise an empty list."""

    def moved(tree: SyntaxNode, node: int) -> SyntaxNode:
        if _is_every_node(tree):
            return dataclasses.replace(tree, word=str(node))
        return dataclasses.replace(tree, parts=tuple(moved(part, node) for part in tree.parts))

    if not any(map(_is_every_node, lag.nodes)):
        return []
    return [
        lag._replace(layers=tuple(tuple((sign, moved(part, k)) for sign, part in layer) for layer in lag.layers))
        for k in range(NODE_COUNT)
    ]


def _is_every_node(tree: SyntaxNode) -> bool:
    return tree.kind == "abscissa" and int(tree.word) == EVERY_NODE


def _width(builder: Builder, piece: Piece) -> int:
    return builder.add("subtract", builder.include(piece.high), builder.include(piece.low))


def _weight(builder: Builder, node: int, piece: Piece) -> int:
    weight = builder.add("weight", node)
    if piece.is_even:
        return weight
    return builder.add("multiply", weight, builder.include(Formula.of(piece.bent(tree_from("abscissa", node))[1])))


def _added(builder: Builder, terms: list[int]) -> int:
    return functools.reduce(functools.partial(builder.add, "add"), terms)


def _is_variable(tree: SyntaxNode, call: SyntaxNode) -> bool:
    return tree.kind == "name" and match(tree.word, [call.parts[1].word]) is not None


def _at_node(tree: SyntaxNode, call: SyntaxNode, node: int, piece: Piece | None) -> SyntaxNode:
    """The tree with the variable of the integral `call` replaced by that node's abscissa."""
    if _is_variable(tree, call):
        return Abscissa("abscissa", tree.source, tree.start, tree.end, str(node), call.parts[2:], piece=piece)
    is_hidden = spelled_out(tree.word) == "integral" and len(tree.parts) == 4 and _is_variable(tree.parts[1], call)
    kept = len(tree.parts) if tree.kind == "abscissa" else 2 * is_hidden
    parts = (*tree.parts[:kept], *(_at_node(part, call, node, piece) for part in tree.parts[kept:]))
    return tree if parts == tree.parts else dataclasses.replace(tree, parts=parts)
