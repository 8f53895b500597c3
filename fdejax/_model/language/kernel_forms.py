"""Algebra on a delay kernel as a tree in the integral's variable s: building it, rewriting it, and solving for s."""

import functools
import itertools
import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

from fdejax._model.language.array_steps import ARRAY_STEPS
from fdejax._model.language.formula import LEAVES, Tree, operand_places, tree_from, with_operands

VARIABLE = "∫"  # the parameter that stands for s while a delay kernel is examined. No model can have that name
COMPARISONS = ("less", "less_equal", "greater", "greater_equal")
S, ZERO, ONE, INFINITY = tree_from("parameter", VARIABLE), *(tree_from("number", x) for x in (0.0, 1.0, math.inf))

_OPPOSITES = {"add": "subtract", "subtract": "add", "multiply": "divide", "divide": "multiply"}
_INVERSES = {"negative": "negative", "exp": "log", "log": "exp"}
_SLIGHT = 1e-100  # in place of a leading coefficient of 0, which sends one root out of any range
_HIGHEST_POWER = 4  # of a sum that is multiplied out

Terms = dict[Tree | int, Tree]  # the coefficient of each whole power of s, and of each other function of it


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


def added(terms: list[Tree]) -> Tree:
    return functools.reduce(functools.partial(op, "add"), terms) if terms else ZERO


def in_order(places: list[Tree]) -> list[Tree]:
    ordered: list[Tree] = []
    for place in places:
        for k, other in enumerate(ordered):
            ordered[k], place = op("minimum", other, place), op("maximum", other, place)
        ordered.append(place)
    return ordered


class Quadratic(NamedTuple):
    """a s² + b s + c, divided by s if `is_over_s`."""

    a: Tree
    b: Tree
    c: Tree
    is_over_s: bool

    def roots(self, value: Tree) -> list[Tree]:
        """The two s that give `value`, in a form free of cancellation. If none does, they mean nothing."""
        a, b, c, is_over_s = self
        b, c = (op("subtract", b, value), c) if is_over_s else (b, op("subtract", c, value))
        root = op(
            "sqrt", positive_or_one(op("subtract", op("multiply", b, b), op("multiply", 4, op("multiply", a, c))))
        )
        q = op("multiply", -0.5, op("add", b, op("where", op("less", b, 0), op("negative", root), root)))
        return [op("divide", q, op("where", op("greater", op("abs", a), 0), a, -_SLIGHT)), op("divide", c, q)]

    def peak(self) -> tuple[Tree, Tree]:
        """Whether the function has a peak, and the s at which it lies."""
        fall, is_falling = positive_or_one(op("negative", self.a)), op("less", self.a, 0)
        if not self.is_over_s:  # a line that falls has its peak before the range
            is_falling = op("where", op("less", self.b, 0), op("less_equal", self.a, 0), is_falling)
            return is_falling, op("divide", self.b, op("multiply", 2, fall))
        place = op("sqrt", op("divide", positive_or_one(op("negative", self.c)), fall))
        return op("logical_and", is_falling, op("less", self.c, 0)), place


class Forms:
    def __init__(self, arrays: Collection[str]) -> None:
        self._arrays = arrays
        self.kind, self.usual = functools.cache(self._kind_of), functools.cache(self._usual_of)
        self._terms = functools.cache(self._terms_of)

    def quadratic(self, tree: Tree) -> Quadratic | None:
        terms = self._terms(tree)
        for top in (2, 1):
            if top in terms and terms.keys() <= {top, top - 1, top - 2} and not self.is_affine(tree):
                return Quadratic(terms[top], terms.get(top - 1, ZERO), terms.get(top - 2, ZERO), top == 1)
        return None

    def solved(self, side: Tree, value: Tree) -> list[Tree]:
        """Each s at which the `side` has that `value`. s must occur once in each factor, or only linearly."""
        if side == S:
            return [value]
        name, moving = side[0], [k for k, x in enumerate(operands_of(side)) if self.kind(x) != "constant"]
        if len(moving) > 1 and self.is_affine(side):
            offset = at(side, ZERO)
            return [op("divide", op("subtract", value, offset), op("subtract", at(side, ONE), offset))]
        if len(moving) > 1 and name == "multiply" and value == ZERO:
            left, right = (self.solved(x, value) for x in side[1:])
            return list(dict.fromkeys(left + right)) if left and right else []
        if len(moving) != 1:
            return []
        inner, other = side[1 + moving[0]], side[-1 - moving[0]]
        is_first, is_even = moving == [0], name == "abs" or (name == "whole_power" and other % 2 == 0)
        if value == ZERO and name in ("negative", "multiply", "divide", "abs", "sqrt", "power", "whole_power"):
            return self.solved(inner, value) if is_first or name == "multiply" else []
        if name in ("subtract", "divide") and not is_first:
            value = op(name, other, value)
        elif name in _OPPOSITES:
            value = op(_OPPOSITES[name], value, other)
        elif name in ("power", "whole_power", "sqrt") and is_first:
            value = op("power", value, op("divide", 1, 0.5 if name == "sqrt" else other))
        elif name in _INVERSES:
            value = op(_INVERSES[name], value)
        elif name != "abs":
            return []
        return self.solved(inner, value) + (self.solved(inner, op("negative", value)) if is_even else [])

    def is_affine(self, tree: Tree) -> bool:
        if tree == S or self.kind(tree) == "constant":
            return True
        is_constant = [self.kind(x) == "constant" for x in operands_of(tree)]
        is_linear = {"add": True, "subtract": True, "negative": True, "multiply": any(is_constant)}
        return is_linear.get(tree[0], tree[0] == "divide" and is_constant[1]) and all(map(self.is_affine, tree[1:]))

    def _kind_of(self, tree: Tree) -> str:
        """Classify a tree: "constant" if it holds parameters alone, "kernel" if also s, and otherwise "signal"."""
        if tree[0] == "entry" and tree[2][0] == "parameter":
            return "constant"
        if tree[0] in LEAVES or tree[0] in ARRAY_STEPS or tree[0] == "averaged":
            is_constant = tree[0] == "number" or (tree[0] == "parameter" and tree[1] not in self._arrays)
            return "kernel" if tree == S else "constant" if is_constant else "signal"
        return max(map(self.kind, operands_of(tree)), key=("constant", "kernel", "signal").index)

    def _usual_of(self, tree: Tree) -> Tree:
        """The same function, with each exponential as an exp in the numerator, and no power hidden inside an exp."""
        tree = tree_from(*with_operands(tree, self.usual))
        if tree[0] == "power" and list(map(self.kind, tree[1:])) == ["constant", "kernel"]:
            return op("exp", op("multiply", tree[2], op("log", tree[1])))
        if tree[0] in ("power", "whole_power") and tree[1][0] == "exp" and self.kind(number(tree[2])) == "constant":
            return op("exp", op("multiply", tree[1][1], tree[2]))
        if tree[0] == "divide" and self.kind(tree[2]) == "kernel":
            if tree[2][0] == "exp":
                return op("multiply", tree[1], op("exp", op("negative", tree[2][1])))
            if tree[2][0] == "multiply" and any(part[0] == "exp" for part in parts_of(tree[2])):
                return self.usual(tree_from("divide", tree_from("divide", tree[1], tree[2][1]), tree[2][2]))
        if tree[0] == "exp" and self.kind(tree) == "kernel":
            for part, power in self._terms(tree[1]).items():
                if isinstance(part, tuple) and part[0] == "log" and self.is_affine(part[1]):
                    rest = [(x, size) for x, size in self._terms(tree[1]).items() if x != part]
                    return op("multiply", op("power", part[1], power), self.usual(op("exp", _sum_of(rest))))
        return tree

    def _terms_of(self, tree: Tree) -> Terms:
        name = tree[0]
        if tree == S or self.kind(tree) == "constant":
            return {1: ONE} if tree == S else {0: tree}
        if name == "negative":
            return {x: op(name, size) for x, size in self._terms(tree[1]).items()}
        if name in ("add", "subtract"):
            left, right = map(self._terms, tree[1:])
            return left | {x: op(name, left.get(x, ZERO), size) for x, size in right.items()}
        factors: list[Terms] = []
        if name == "multiply":
            factors = list(map(self._terms, tree[1:]))
        elif name == "whole_power" and 0 < tree[2] <= _HIGHEST_POWER:
            factors = [self._terms(tree[1])] * tree[2]
        elif name == "divide" and len(below := self._terms(tree[2])) == 1:
            factors = [self._terms(tree[1]), {-x: op(name, 1, c) for x, c in below.items() if isinstance(x, int)}]
        return (functools.reduce(_product, factors) if factors else {}) or {tree: ONE}


def _product(left: Terms, right: Terms) -> Terms:
    """The product's terms, or none if a function other than a power would be multiplied by more than a constant."""
    terms: Terms = {}
    for (x, a), (y, b) in itertools.product(left.items(), right.items()):
        if isinstance(x, int) and isinstance(y, int):
            key: Tree | int = x + y
        elif 0 in (x, y):
            key = x or y
        else:
            return {}
        size = b if a == ONE else a if b == ONE else op("multiply", a, b)
        terms[key] = op("add", terms[key], size) if key in terms else size
    return terms


def _sum_of(terms: list[tuple[Tree | int, Tree]]) -> Tree:
    def function(x: Tree | int) -> Tree:
        if not isinstance(x, int):
            return x
        if x == 0:
            return ONE
        power = S if abs(x) == 1 else tree_from("whole_power", S, abs(x))
        return power if x > 0 else tree_from("divide", ONE, power)

    return added([op("multiply", size, function(x)) for x, size in terms])
