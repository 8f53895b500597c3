"""What `X(...)` says about how long ago X is read."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from fdejax._model.language.formula import Formula
from fdejax._model.language.names import plain, spelled_out
from fdejax._model.language.syntax import SyntaxNode

Summands = tuple[tuple[str, SyntaxNode], ...]  # each with its sign

_FACTORS = ("sin", "cos", "tan", "exp")  # I(1 + cos(t)) is taken for a missing *, not for a time to read I at


class GammaKernel(NamedTuple):
    """The mean and the shape of a `gamma_delay`."""

    mean_as_typed: SyntaxNode
    mean: Formula
    shape: Formula


class Lag(NamedTuple):
    """How long ago an expression is read."""

    # A delayed term may hold delays of its own. Each layer is evaluated at the time that those before it lead to.
    layers: tuple[Summands, ...] = ()
    within: tuple[SyntaxNode, ...] = ()  # the distributed delays round the expression
    kernel: GammaKernel | None = None  # set inside a `gamma_delay`, where a state stands for its average

    @property
    def summands(self) -> Summands:
        return tuple(summand for layer in self.layers for summand in layer)

    @property
    def nodes(self) -> list[SyntaxNode]:
        return [node for _, part in self.summands for node in nodes_of(part)]

    def further(self, layer: Summands) -> "Lag":
        return self._replace(layers=(*self.layers, layer)) if layer else self


def is_time(node: SyntaxNode) -> bool:
    return node.kind == "name" and plain(node.word) == "t"


def with_star(call: SyntaxNode) -> str:
    return f"{call.word}*({call.parts[0].text[:40]})"


def delay_in(call: SyntaxNode) -> Summands:
    """The delay in `X(e)`, which is t - e."""
    if len(call.parts) != 1 or not mentions_time(call.parts[0], besides=_FACTORS):
        call.fail(f"to multiply, write {with_star(call)}. For a past value, write {call.word}(t - tau).")
    summands = [("+" if sign == "-" else "-", part) for sign, part in summands_of(call.parts[0], mentions_time)]
    now = next((k for k, (sign, part) in enumerate(summands) if sign == "-" and is_time(part)), None)
    if now is None:
        return ("+", next(filter(is_time, nodes_of(call)))), *summands
    del summands[now]
    may_be_negative = any(is_time(node) or node.kind == "abscissa" for _, part in summands for node in nodes_of(part))
    if summands and all(sign == "-" for sign, _ in summands) and not may_be_negative:
        call.fail(f"this looks into the future. A delay is written {call.word}(t - {summands[0][1].text}).")
    return tuple(summands)


def nodes_of(tree: SyntaxNode, *, in_subscripts: bool = False) -> Iterator[SyntaxNode]:
    yield tree
    for part in (*tree.subscripts, *tree.parts) if in_subscripts else tree.parts:
        yield from nodes_of(part, in_subscripts=in_subscripts)


def summands_of(
    node: SyntaxNode, opens: Callable[[SyntaxNode], bool] = lambda _: True, sign: str = "+"
) -> Iterator[tuple[str, SyntaxNode]]:
    """The signed summands of `node`. A sum is kept whole unless `opens` holds for it."""
    if node.kind == "sum" and opens(node):
        for operator, part in zip(node.operators, node.parts, strict=True):
            yield from summands_of(part, opens, "+" if operator == sign else "-")
    else:
        yield sign, node


def mentions_time(node: SyntaxNode, besides: tuple[str, ...] = ()) -> bool:
    if node.kind == "call" and spelled_out(node.word) in besides:
        return False
    return is_time(node) or any(mentions_time(part, besides) for part in node.parts)
