"""Where an integral's nodes go: its range is cut to the delay kernel's support, and split where the kernel turns.

The places come from solving for s in the kernel's formula, once `Forms.usual` has rewritten it. They are formulas in
the parameters, so each point of a sweep has its own. The method is our own, and `quadrature_error` checks its outcome.
"""

import functools
import math
from collections.abc import Collection, Iterator
from typing import NamedTuple

from fdejax._model.language.formula import Formula, Tree
from fdejax._model.language.kernel_forms import (
    COMPARISONS,
    INFINITY,
    ONE,
    ZERO,
    Forms,
    S,
    added,
    at,
    clipped,
    in_order,
    larger,
    number,
    op,
    parts_of,
    positive_or_one,
    replaced,
    smaller,
)

_GRADING = 4  # nodes crowd towards the zero of a power of s, so that its integral grows as this power of the share
_WIDE = 5  # above this ratio of a piece's ends, its nodes are spaced in log s, if the kernel is singular at 0

_TURNS_AT_ZERO = ("abs", "sign", "tanh", "cosh", "arctan")
# Empirical: in each piece the 10-point rule has seven digits of the kernel.
_BELL_LEVELS = -2.5, -26.0  # levels of the exponent, for a kernel that falls on both sides. It is cut at the last
_SKEWED_BELL_LEVELS = -1.0, -8.0, -26.0  # for a kernel that is such a bell in log s
_TAIL_LEVELS = -0.1, -2.0, -9.0, -28.0  # for a kernel that falls on one side, as Weibull's does
_STEP_LEVELS = -22.0, -6.0, 0.0, 6.0, 22.0  # of log g, in a kernel that divides by 1 + g
_E_FOLDS, _E_FOLDS_OF_A_TAIL = 23.0, 30.0  # at which exp(-as) is cut, in a finite range and in an endless one
_SHARES, _SHARES_OF_A_TAIL, _GRADED_SHARE = (0.3,), (0.07, 0.18, 0.43), 0.03  # splits, as shares of the way there
_GRADED_SHARE_OF_A_POWER = 0.2  # the split, as a share of the range, where nothing else splits it


class Piece(NamedTuple):
    low: Formula
    high: Formula
    grading: Formula | None = None  # the nodes crowd towards `low` by raising their share of the width to this power
    may_be_wide: bool = False

    @property
    def is_even(self) -> bool:
        return self.grading is None and not self.may_be_wide

    def bent(self, share: Tree) -> tuple[Tree, Tree]:
        """Where the rule's node at `share` of [0, 1] goes, as a share of the width, and that map's derivative."""
        way, slope = share, ONE
        if self.grading is not None:
            way = op("power", share, self.grading.tree)
            slope = op("multiply", self.grading.tree, op("divide", way, share))
        if not self.may_be_wide:
            return way, slope
        ratio = op("divide", self.high.tree, positive_or_one(self.low.tree))
        is_wide = op("logical_and", op("greater", self.low.tree, 0), op("greater", ratio, _WIDE))
        ratio = op("where", is_wide, ratio, _WIDE)
        grown, scale = op("exp", op("multiply", share, op("log", ratio))), op("divide", 1, op("subtract", ratio, 1))
        return (
            op("where", is_wide, op("multiply", op("subtract", grown, 1), scale), way),
            op("where", is_wide, op("multiply", grown, op("multiply", op("log", ratio), scale)), slope),
        )


class Integral(NamedTuple):
    """An integral's pieces, with what is needed to check their accuracy."""

    integrand: Formula  # where the past equals the present, in terms of `VARIABLE`
    pieces: tuple[Piece, ...]
    left_out: tuple[Piece, ...]
    edges: tuple[tuple[Formula, Formula], ...] = ()  # each comparison of a window, and what the rule uses in its place


def placed(integrand: Formula, whole: Piece, arrays: Collection[str]) -> Integral | None:
    """The `whole` range in pieces, or None if it has no end and the kernel shows none."""
    forms, low, high = Forms(arrays), whole.low.tree, whole.high.tree
    kernel = _DelayKernel(forms.usual(integrand.tree), forms, low, high)
    start, end, splits = kernel.support()
    if end == INFINITY:
        return None
    if not splits and kernel.has_a_root_at(start):
        splits = [_between(start, end, _GRADED_SHARE_OF_A_POWER)]
    if (start, end) == (low, high) and not splits:
        return Integral(integrand, (whole,), ())
    ends = [Formula.of(x) for x in (start, *in_order([clipped(x, start, end) for x in dict.fromkeys(splits)]), end)]
    gradings = [kernel.grading(start)] + [None] * len(ends)
    pieces = tuple(Piece(ends[k], ends[k + 1], gradings[k], kernel.is_in_log_s) for k in range(len(ends) - 1))
    tails = Piece(whole.low, ends[0]), Piece(ends[-1], whole.high)
    left_out = tuple(tail for tail in tails if tail.low.tree != tail.high.tree)
    return Integral(integrand, pieces, left_out, kernel.edges(op("less", start, end)))


class _DelayKernel:
    """The delay kernel of an integral: the factors of its integrand that hold s and parameters alone."""

    def __init__(self, integrand: Tree, forms: Forms, low: Tree, high: Tree) -> None:
        self._integrand, self._forms, self._range = integrand, forms, (low, high)
        self._factors = [x for x in _factors(integrand) if self._forms.kind(x) == "kernel" or x[0] == "where"]
        self._powers = [
            x
            for x in self._factors
            if x == S or (x[0] in ("power", "whole_power", "sqrt") and self._forms.is_affine(x[1]))
        ]
        self._fractional = [x for x in self._powers if x[0] in ("power", "sqrt")]
        shaping = [x[-1] for x in parts_of(integrand) if (x[0] == "exp" and forms.kind(x) == "kernel") or self._step(x)]
        self.is_in_log_s = any(map(self._is_singular, parts_of(*shaping)))

    def has_a_root_at(self, start: Tree) -> bool:
        """Whether the kernel has a fractional power of s, or of s - `start`."""
        return any(x in (S, op("subtract", S, start)) for power in self._fractional for x in _factors(power[1]))

    def grading(self, start: Tree) -> Formula | None:
        """The `Piece.grading` of the piece that begins at `start`."""
        if not self._fractional:
            return None
        order = ONE
        for factor in self._powers:
            base, power = (S, 1) if factor == S else (factor[1], 0.5 if factor[0] == "sqrt" else factor[2])
            order = op("add", order, op("where", op("greater", op("abs", at(base, start)), 0), 0, power))
        return Formula.of(op("divide", _GRADING, positive_or_one(order)))

    def edges(self, has_width: Tree) -> tuple[tuple[Formula, Formula], ...]:
        """The `Integral.edges`. A window of no width includes its edges, to give the derivative as it opens."""
        found = []
        for condition, holds in (edge for factor in self._factors for edge in self._window(factor)):
            closed = op(condition[0].removesuffix("_equal") + "_equal" * holds, *condition[1:])
            found.append((Formula.of(condition), Formula.of(op("where", has_width, condition, closed))))
        return tuple(found)

    def support(self) -> tuple[Tree, Tree, list[Tree]]:
        """The ends of the support, and the places at which to split it. A sum lasts as long as its longest term."""
        found = self._support_of_product(*self._range)
        for factor in _factors(self._integrand) if found[1] == INFINITY else ():
            if factor[0] in ("add", "subtract") and S in parts_of(factor):
                terms = [
                    _DelayKernel(replaced(self._integrand, {factor: x}), self._forms, *self._range) for x in factor[1:]
                ]
                (low, high, splits), (other_low, other_high, others) = (term.support() for term in terms)
                if INFINITY not in (high, other_high):
                    self._fractional += [x for term in terms for x in term._fractional]
                    splits += [*others, smaller(high, other_high), *[larger(low, other_low)] * (low != other_low)]
                    return low if low == other_low else smaller(low, other_low), larger(high, other_high), splits
        return found

    def _support_of_product(self, low: Tree, high: Tree) -> tuple[Tree, Tree, list[Tree]]:
        is_endless = high == INFINITY
        steps = [x for x in parts_of(self._integrand) if self._step(x)]
        used = {y for x in steps for y in parts_of(x[2]) if y[0] in ("exp", "cosh")}
        splits, rates = list[Tree](), list[Tree]()
        for factor in self._factors:
            for condition, holds in self._window(factor):
                (edge,) = self._turns(condition)
                is_open_above = at(condition, op("add", op("multiply", 2, op("abs", edge)), 1))
                bounds = (clipped(edge, low, high), low), (high, clipped(edge, low, high))
                low, high = (op("where", is_open_above, *pair[:: 1 if holds else -1]) for pair in bounds)
                used.add(condition)
        for factor in self._factors:
            if factor[0] == "exp" and self._forms.is_affine(factor[1]):
                rates.append(op("subtract", at(factor[1], ZERO), at(factor[1], ONE)))
                used.add(factor)
            elif factor[0] == "exp" and (ladder := self._ladder(factor[1])):
                low, high = self._cut(factor[1], ladder.pop(), low, high)
                splits += [place for rung in ladder for place in rung]
                used.add(factor)
        splits += (changes := [place for part in steps for place in self._step(part)])
        if changes and high == INFINITY and not rates:
            high = functools.reduce(larger, changes, low)
        if rates and (is_endless or not steps):  # a step in the denominator may hold off the exponential's fall
            start = functools.reduce(larger, changes, low)
            high, shares = self._cut_by_decay(added(rates), start, high, is_endless)
            if steps or not splits:
                splits += [_between(start, high, share) for share in shares]
        turns = [x for part in parts_of(self._integrand) if part not in used for x in self._turns(part)]
        return low, high, splits + turns

    def _step(self, part: Tree) -> list[Tree]:
        """For a quotient by c + g(s) or by a cosh, places that span the step in its value."""
        if part[0] != "divide":
            return []
        for below in _factors(part[2]):
            below = below[1] if below[0] in ("power", "whole_power") else below
            if self._forms.kind(below) != "kernel":
                continue
            if below[0] == "cosh" and self._forms.solved(below[1], ONE):
                return [x for level in _STEP_LEVELS for x in self._forms.solved(below[1], number(level / 2))]
            for offset, rise in (below[1:], below[:0:-1]) if below[0] == "add" else ():
                is_steep = any(x[0] in ("exp", "power") or (x[0] == "whole_power" and x[2] > 2) for x in _factors(rise))
                if self._forms.kind(offset) == "constant" and is_steep and self._forms.solved(rise, ONE):
                    levels = [op("multiply", offset, math.exp(level)) for level in _STEP_LEVELS]
                    return [self._forms.solved(rise, level)[0] for level in levels]
        return []

    def _is_singular(self, part: Tree) -> bool:
        """Whether `part` is a logarithm, a power or a reciprocal of s, which varies on the scale of s itself."""
        is_steep = part[0] in ("log", "power", "sqrt") or (part[0] == "whole_power" and part[2] > 2)
        inner = part[2] if part[0] == "divide" else part[1] if is_steep else ZERO
        return self._forms.kind(inner) == "kernel" and S in _factors(inner)

    def _window(self, factor: Tree) -> list[tuple[Tree, bool]]:
        """The comparisons that must hold, or must not, for a factor to be other than 0. Each changes once along s."""
        if factor[0] != "where" or self._forms.kind(factor[1]) != "kernel":
            return []
        conditions = [part for part in parts_of(factor[1]) if part[0] in COMPARISONS]
        if factor[3] != ZERO and (factor[2] != ZERO or len(conditions) > 1):
            return []
        return [(condition, factor[3] == ZERO) for condition in conditions if len(self._turns(condition)) == 1]

    def _ladder(self, exponent: Tree) -> list[list[Tree]]:
        """For each of a few levels, where the exponent of a kernel has fallen to it."""
        branches = len(self._forms.solved(exponent, ONE))
        if not branches and (quadratic := self._forms.quadratic(exponent)):
            has_peak, place = quadratic.peak()
            top = at(exponent, clipped(place, *self._range))
            bell: tuple[float, ...] = _SKEWED_BELL_LEVELS if quadratic.is_over_s else _BELL_LEVELS
            rungs = [quadratic.roots(op("add", top, level)) for level in bell]
            ends = number(-math.inf), INFINITY
            return [[op("where", has_peak, *pair) for pair in zip(rung, ends, strict=True)] for rung in rungs]
        bell = _SKEWED_BELL_LEVELS if any(part[0] == "log" for part in parts_of(exponent)) else _BELL_LEVELS
        levels = () if not branches else bell if branches > 1 else _TAIL_LEVELS
        return [self._forms.solved(exponent, number(level)) for level in levels]

    def _cut(self, exponent: Tree, places: list[Tree], low: Tree, high: Tree) -> tuple[Tree, Tree]:
        if len(places) == 1:
            falls = op("less", at(exponent, op("multiply", 2, places[0])), _TAIL_LEVELS[-1])
            return low, op("where", falls, clipped(places[0], low, high), high)
        first, *_, last = in_order(places)
        return clipped(first, low, high), larger(smaller(last, high), low)

    def _cut_by_decay(self, rate: Tree, low: Tree, high: Tree, is_endless: bool) -> tuple[Tree, tuple[float, ...]]:
        """Where to cut off s^p exp(-rate s), and the shares of the range at which to split it."""
        reach = number(_E_FOLDS_OF_A_TAIL if is_endless else _E_FOLDS)
        for factor in self._powers:
            power = larger(ONE if factor == S or factor[0] == "sqrt" else number(factor[2]), ONE)
            reach = op("add", reach, op("add", power, op("multiply", 5, op("sqrt", power))))
        shares = _SHARES_OF_A_TAIL if is_endless else _SHARES if self._powers else ()
        if is_endless:
            width = smaller(op("divide", reach, larger(rate, ZERO)), op("subtract", high, low))
        else:  # in this form the rate may be 0
            width = op("subtract", high, low)
            width = op("divide", width, larger(op("divide", op("multiply", rate, width), reach), ONE))
        return op("add", low, width), (_GRADED_SHARE,) * bool(self._fractional) + shares

    def _turns(self, part: Tree) -> list[Tree]:
        """Where one operation jumps, bends or peaks."""
        if self._forms.kind(part) != "kernel":
            return []
        if part[0] in (*COMPARISONS, "minimum", "maximum"):
            gap = part[1] if part[2] == ZERO else part[2] if part[1] == ZERO else op("subtract", *part[1:])
            quadratic = self._forms.quadratic(gap)
            return self._forms.solved(gap, ZERO) or (quadratic.roots(ZERO) if quadratic else [])
        if part[0] == "exp" and not self._forms.is_affine(part[1]):
            ladder = self._ladder(part[1]) or [self._forms.solved(x, ZERO) for x in parts_of(part) if self._is_shift(x)]
            return [place for rung in ladder for place in rung]
        is_turning = part[0] in (*_TURNS_AT_ZERO, "exp")
        return [place for place in self._forms.solved(part[1], ZERO) if place != ZERO] if is_turning else []

    def _is_shift(self, tree: Tree) -> bool:
        return tree[0] in ("add", "subtract") and self._forms.kind(tree) == "kernel" and self._forms.is_affine(tree)


def _between(low: Tree, high: Tree, share: float) -> Tree:
    return op("add", low, op("multiply", share, op("subtract", high, low)))


def _factors(tree: Tree) -> Iterator[Tree]:
    """The factors of the numerator. A `where` with a branch of 0 is one, as are the factors of its other branch."""
    if tree[0] in ("multiply", "divide", "negative"):
        for part in tree[1 : 3 if tree[0] == "multiply" else 2]:
            yield from _factors(part)
        return
    yield tree
    if tree[0] == "where" and ZERO in tree[2:]:
        yield from _factors(tree[2] if tree[3] == ZERO else tree[3])
