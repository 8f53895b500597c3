"""Building and searching the trees from which the nodes of an integral are placed."""

import functools
import math
from collections.abc import Mapping

from fdejax._model.language.formula import Tree, operand_places, tree_from, with_operands

VARIABLE = "∫"  # the parameter that stands for s while a delay kernel is examined. No model can have that name
COMPARISONS = ("less", "less_equal", "greater", "greater_equal")
S, ZERO, ONE, INFINITY = tree_from("parameter", VARIABLE), *(tree_from("number", x) for x in (0.0, 1.0, math.inf))


def operands_of(tree: Tree) -> list[Tree]:
    return list(tree[operand_places(tree)])


def parts_of(*trees: Tree) -> list[Tree]:
    found, waiting = dict[Tree, None](), list(trees)
    while waiting:
        if (part := waiting.pop()) not in found:
            found[part] = None
            waiting += operands_of(part)
    return list(found)


def replaced(tree: Tree, changes: Mapping[Tree, Tree]) -> Tree:
    @functools.cache
    def changed(part: Tree) -> Tree:
        return changes.get(part) or tree_from(*with_operands(part, changed))

    return changed(tree)


def at(tree: Tree, s: Tree) -> Tree:
    return replaced(tree, {S: s})


def number(x: Tree | float) -> Tree:
    return x if isinstance(x, tuple) else tree_from("number", float(x))


def op(name: str, *operands: Tree | float) -> Tree:
    if name == "divide":  # written as a power, since `with_limits` would examine each quotient
        return op("multiply", operands[0], tree_from("whole_power", number(operands[1]), -1))
    return tree_from(name, *map(number, operands))


# Unlike min and max, these two ignore a place that is NaN, and the derivative of a place that is infinite.
def smaller(place: Tree, bound: Tree) -> Tree:
    return op("where", op("less", place, bound), place, bound)


def larger(place: Tree, bound: Tree) -> Tree:
    return op("where", op("greater", place, bound), place, bound)


def clipped(place: Tree, low: Tree, high: Tree) -> Tree:
    """Clip `place` to the bounds. A place on a bound is kept, so that it has the derivative from inside."""
    place = op("where", op("greater_equal", place, low), place, low)
    return op("where", op("less_equal", place, high), place, high)


def positive_or_one(x: Tree) -> Tree:
    """x if it is positive, and otherwise 1, so that a branch which is not taken still has a finite derivative."""
    return op("where", op("greater", x, 0), x, 1)


def in_order(places: list[Tree]) -> list[Tree]:
    ordered: list[Tree] = []
    for place in places:
        for k, other in enumerate(ordered):
            ordered[k], place = op("minimum", other, place), op("maximum", other, place)
        ordered.append(place)
    return ordered
