"""Subscripts, `sum` and indexed definitions, written out as steps of a formula.

An index is bound, and then a step computes for all its values at once. Where that cannot be, as in a delay that
differs from group to group, the expression is repeated with each value of the index put into its tree.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, NamedTuple

from fdejax._core.results import Dimension
from fdejax._model.language.array_steps import Subscript
from fdejax._model.language.indexing import Case, Cases
from fdejax._model.language.past_times import Lag, Summands, nodes_of, summands_of
from fdejax._model.language.syntax import SyntaxNode

if TYPE_CHECKING:
    from fdejax._model.language.scope import Builder

MAX_TERMS = 1 << 20  # the most terms of a sum, counted over all the indices that it stands under


class Bound(NamedTuple):
    axis: int
    dimension: Dimension

    @property
    def axis_and_length(self) -> tuple[int, int]:
        return self.axis, len(self.dimension.labels)


def whole(builder: Builder, cases: Cases, lag: Lag) -> int:
    """The step for all the entries of a definition."""

    def part(case: Case) -> int:
        axes = [dimension for dimension, at in zip(cases.dimensions, case.place, strict=True) if at is None]
        bound = {index: Bound(len(axes) - k, axes[k]) for k, index in enumerate(case.indices)}
        return builder.value_under(bound, case.tree, lag)

    parts = [part(case) for case in cases.cases]
    shape, places = tuple(len(each.labels) for each in cases.dimensions), tuple(case.place for case in cases.cases)
    return builder.add("assembled", (shape, places), *parts) if shape else parts[0]


def one_entry(builder: Builder, cases: Cases, position: tuple[int, ...], lag: Lag) -> int:
    case = next(case for case in reversed(cases.cases) if case.covers(position))
    tree, axes = case.tree, [axis for axis, at in enumerate(case.place) if at is None]
    for index, axis in zip(case.indices, axes, strict=False):
        tree = _with_value(tree, index, cases.dimensions[axis], position[axis])
    return builder.value_under({}, tree, lag)


def subscripts_of(builder: Builder, node: SyntaxNode, name: str) -> tuple[Subscript, ...]:
    indexing = builder.scope.indexing
    if name not in indexing.shapes:
        return ()
    indexing.check_count(name, node)
    return tuple(_subscript(builder, name, axis, part) for axis, part in enumerate(node.subscripts))


def fixed_position(subscripts: Iterable[Subscript]) -> tuple[int, ...] | None:
    """The one entry that the subscripts point to, or None if they hold an index."""
    return None if any(indices for _, indices in subscripts) else tuple(offset for offset, _ in subscripts)


def picked(builder: Builder, array: int, subscripts: tuple[Subscript, ...]) -> int:
    position = fixed_position(subscripts)
    if position is None:
        return builder.add("entries", subscripts, array)
    return builder.add("entry", position, array) if position else array


def bound_in(builder: Builder, trees: Iterable[SyntaxNode]) -> list[str]:
    """The bound indices that the trees mention."""
    if not builder.bound:
        return []
    words = (node.word for tree in trees for node in nodes_of(tree, in_subscripts=True) if node.kind == "name")
    return [word for word in dict.fromkeys(words) if word in builder.bound]


def value_by_value(builder: Builder, node: SyntaxNode, index: str, lag: Lag) -> int:
    axis, dimension = builder.bound[index]
    values = [builder.value(_with_value(node, index, dimension, k), lag) for k in range(len(dimension.labels))]
    return builder.add("side_by_side", axis, *values)


def summed(builder: Builder, call: SyntaxNode, lag: Lag) -> int:
    terms, *indices = call.parts
    if not indices or any(index.kind not in ("name", "index") or index.subscripts for index in indices):
        call.fail("write sum(expression, index), as in sum(C[i, j]*I[j], j).")
    index, *others = indices
    if index.kind == "index" or index.word in builder.bound:
        index.fail(f"the index {index.text} is already in use here. Sum over another.")
    if others:
        terms = dataclasses.replace(call, parts=(terms, *others))
    dimension = builder.scope.indexing.dimension_of(index)
    if builder.keeps_to_scalars:
        each = (_with_value(terms, index.word, dimension, k) for k in range(len(dimension.labels)))
        return functools.reduce(functools.partial(builder.add, "add"), [builder.value(term, lag) for term in each])

    outer = builder.bound
    builder.bound = {**outer, index.word: Bound(1 + max((b.axis for b in outer.values()), default=0), dimension)}
    used = [builder.bound[word].dimension for word in bound_in(builder, [terms])]
    builder.scope.indexing.check_size(used, MAX_TERMS, f"In {call.source.where}: the sum over {index.word}")
    factors = tuple(zip(terms.operators, terms.parts, strict=True)) if terms.kind == "product" else (("*", terms),)
    result = _sum_of_product(builder, factors, index.word, lag)
    builder.bound = outer
    return result


def _sum_of_product(builder: Builder, factors: Summands, index: str, lag: Lag) -> int:
    """sum(b*C[i, j]*I[j]/N[j], j) is b times the product of the matrix C and the vector I/N."""
    mentioned = {factor: bound_in(builder, [factor[1]]) for factor in factors}
    outside = tuple(factor for factor in factors if index not in mentioned[factor])
    vector = tuple(factor for factor in factors if mentioned[factor] == [index])
    matrix = tuple(factor for factor in factors if factor not in outside + vector)

    def product(some: Summands) -> int:
        return builder.chain(some, lag, None if some and some[0][0] == "*" else builder.add("number", 1.0))

    if vector and matrix:
        total = builder.add("sum_of_products", None, product(matrix), product(vector))
    else:
        total = builder.add("sum", builder.bound[index].axis_and_length, product(vector + matrix))
    return builder.chain(outside, lag, total)


def _subscript(builder: Builder, name: str, axis: int, node: SyntaxNode) -> Subscript:
    indexing, summands = builder.scope.indexing, list(summands_of(node))
    if all(part.kind not in ("name", "index") for _, part in summands):
        return indexing.position(name, axis, node), ()
    offset, indices = 0, []
    for operator, part in summands:
        sign = 1 if operator == "+" else -1
        if part.kind == "index":
            indexing.lay_along(name, axis, indexing.dimensions[part.operators[0]], part)
        if part.kind in ("index", "number") and float(part.word).is_integer():
            offset += sign * int(float(part.word))
        elif part.kind == "name" and part.word in builder.bound:
            indexing.lay_along(name, axis, builder.bound[part.word].dimension, part)
            indices.append((builder.bound[part.word].axis, sign))
        elif part.kind == "name" and part.word not in indexing.declared:
            part.fail(f"unknown index {part.word!r}. {_advice(builder.bound, name, part.word, indexing.dimensions)}")
        else:
            part.fail("only indices and whole numbers can be added up in a subscript.")
    return offset % indexing.shapes[name][axis], tuple(indices)


def _advice(bound: Mapping[str, Bound], name: str, word: str, dimensions: Mapping[str, Dimension]) -> str:
    if any(word in dimension.labels for dimension in dimensions.values()):
        return f"A label needs quotes: {name}[{word!r}]."
    known = f"Here there is only {', '.join(bound)}. " if bound else ""
    return f"{known}An index is named on the left, as in {name}[{word}], or by sum(..., {word})."


def _with_value(tree: SyntaxNode, index: str, dimension: Dimension, value: int) -> SyntaxNode:
    if tree.kind == "name" and tree.word == index:
        return dataclasses.replace(tree, kind="index", word=str(value), operators=(dimension.name,))
    parts, subscripts = (
        tuple(_with_value(part, index, dimension, value) for part in own) for own in (tree.parts, tree.subscripts)
    )
    is_same = (parts, subscripts) == (tree.parts, tree.subscripts)
    return tree if is_same else dataclasses.replace(tree, parts=parts, subscripts=subscripts)
