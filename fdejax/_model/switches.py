"""Evaluating a function with the outcomes of its switches held fixed, so that it is smooth within a step.

A switch's branch is the outcome that it is held at: 0 or 1, or the whole number. Its gap is positive while that outcome
is the true one, so a solver finds the switch as a zero of the gap. A comparison's excess is positive where it is true.

A comparison that the solution is pushed back to from both sides can also be `SLIDING`. Its outcome is then a share that
rises from 0 to 1 across a narrow band, and the solution stays within that band, as it would with a steep tanh. The band
lies to one side, so that the outcome at the threshold itself is the true one, and `where(I > 0, ...)` keeps I positive.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fdejax._jax import programs
from fdejax._model.features import CORNERS, LOOKUPS, WAVES, Features, Kind
from fdejax._model.structure import compares, is_real
from fdejax._numerics.blocks import join

SLIDING = 0.5
_ROUNDING = 4 * np.finfo(float).eps


class Held(NamedTuple):
    """The branch at which each switch is held, keyed by the name of its `Kind`."""

    branches: dict[str, Array]
    bands: Array  # for each switch that the states trigger, the width of the band in which it would slide


class Gaps(NamedTuple):
    gaps: Array
    beyond: Array  # the branch past the gap's zero. For a landmark, whose gap has either sign: its rounding error


class Signs(NamedTuple):
    """The values from which the solver tells that something has happened within a step."""

    switches: Gaps  # those that the states trigger
    clearances: Array


class Switches:
    """The switches of `function(t, moving, fixed)`, which gives a list of arrays. `moving` and `fixed` show the shapes.

    A max, min or abs that feeds one of the `sharp` results counts as a switch too.
    """

    def __init__(self, function: Callable[..., list[Array]], moving: Any, fixed: Any, sharp: slice) -> None:
        self._function, self._traced = function, programs.without_repeats(programs.straight(function, 0, moving, fixed))
        self._states = len(jax.tree.leaves(moving))
        self._features = features = Features(self._traced, self._states, sharp)
        operations = [operation for operation in programs.operations_of(self._traced) if operation.outvars]
        by_state = [op for op in operations if features.kinds.get(op.outvars[0]) is Kind.BY_STATE]
        slides = [
            np.full(op.outvars[0].aval.size * (1 + (op.primitive.name == "sign")), compares(op)) for op in by_state
        ]
        self.can_slide = np.concatenate([np.zeros(0, bool), *slides])
        # Where a switch compares one moving number with a level: that number's index, and its slope in the excess.
        self.levelled, self.level_slopes = np.hstack([np.zeros((2, 0), int), *map(features.levelled, by_state)])
        self._waves = list(filter(features.is_wave, operations))
        self.has_waves = bool(self._waves)
        shapes = jax.eval_shape(
            lambda given: self._walk(jnp.zeros(()), given[0], given[1], None).clearances(), (moving, fixed)
        )
        self.is_gap = np.repeat([True, False], [part.size for part in shapes])  # for each clearance

    def has(self, kind: Kind) -> bool:
        return kind in self._features.kinds.values()

    def __call__(self, t: Array, moving: Any, fixed: Any, held: Held) -> tuple[list[Array], Signs]:
        if not (self.has(Kind.IN_TIME) or self.has(Kind.BY_STATE) or self.is_gap.size or self._features.roots):
            return self._function(t, moving, fixed), Signs(Gaps(jnp.zeros(0), jnp.zeros(0)), jnp.zeros(0))
        walk = self._walk(t, moving, fixed, held)
        results = list(map(programs.as_array, self._traced.jaxpr.outvars, walk.results))
        return results, Signs(walk.gaps(Kind.BY_STATE), lax.stop_gradient(jnp.concatenate(walk.clearances())))

    def in_time(self, kind: Kind, t: Array, fixed: Any, held: Held) -> Gaps:
        return self._walk(t, None, fixed, held).gaps(kind)

    def phases(self, t: Array, fixed: Any, held: Held) -> Array:
        """The argument of each sine and cosine in the time."""
        walk = self._walk(t, None, fixed, held)
        return _joined([walk.value_of(wave.invars[0]) for wave in self._waves])

    def branches_at(self, t: Array, moving: Any, fixed: Any) -> dict[str, Array]:
        """The true outcome of each switch at this point."""
        if not self._features.kinds:
            return {kind.name: jnp.zeros(0) for kind in Kind}
        walk = self._walk(t, moving, fixed, None)
        return {kind.name: lax.stop_gradient(_joined(walk.branches[kind])) for kind in Kind}

    def _walk(self, t: Array, moving: Any, fixed: Any, held: Held | None) -> "_SwitchPass":
        states = [None] * self._states if moving is None else jax.tree.leaves(moving)
        arguments = [None if x is None else jnp.asarray(x, float) for x in (t, *states, *jax.tree.leaves(fixed))]
        return _SwitchPass(self._traced, self._features, arguments, held)


class _Truth(NamedTuple):
    """What is known of a truth value that follows from a switch, beside its held outcome."""

    share: Array
    actual: Array
    may_slide: bool


class _SwitchPass:
    """One evaluation of the program, which holds each switch at its branch and collects the gaps and clearances."""

    def __init__(self, traced: Any, features: Features, arguments: list[Any], held: Held | None) -> None:
        self._features, self._held = features, held
        self._has_states = all(argument is not None for argument in arguments)
        self._wandering_gaps: list[Array] = []
        self._clearances: list[Array] = []
        self._truths: dict[Any, _Truth] = {}
        self.branches: dict[Kind, list[Array]] = {kind: [] for kind in Kind}
        self._gaps: dict[Kind, list[Gaps]] = {kind: [] for kind in Kind}
        self.results, self.value_of = programs.interpret(traced, arguments, self._perform)

    def gaps(self, kind: Kind) -> Gaps:
        found = self._gaps[kind]
        return Gaps(_joined([each.gaps for each in found]), _joined([each.beyond for each in found]))

    def clearances(self) -> tuple[Array, Array]:
        """The clearances in two arrays: the gaps of switches that can dip between landmarks, and all the others."""
        return _joined(self._wandering_gaps), _joined(self._clearances)

    def _perform(self, operation: Any, inputs: list[Any]) -> list[Any]:
        if not self._has_states and (operation.effects or self._features.reads_a_state(operation)):
            return [None] * len(operation.outvars)
        output = operation.outvars[0] if operation.outvars else None
        kind, earlier = self._features.kinds.get(output), {kind: len(found) for kind, found in self._gaps.items()}
        name, given = operation.primitive.name, list(map(programs.as_array, operation.invars, inputs))
        results = programs.performed(operation, inputs)
        truths = [self._truths.get(atom) if programs.is_variable(atom) else None for atom in operation.invars]
        if kind is Kind.LANDMARK:
            term = jnp.sin(2 * given[0]) if name in WAVES else results[0]
            rounding = _ROUNDING * (abs(given[0]) + abs(given[-1])) if name in ("add", "sub") else 0 * term
            self._gaps[kind].append(Gaps(term, jnp.broadcast_to(rounding, term.shape)))
        elif kind and name == "sign":
            above, below = (self._compared(kind, x, x > 0, is_strict=True).share for x in (given[0], -given[0]))
            results = [(above - below).astype(given[0].dtype)]
        elif kind and name in CORNERS:
            first, second = (given[0], -given[0]) if name == "abs" else given
            is_first = self._cornered(kind, second - first if name == "min" else first - second) > 0.5
            results = results if output in self._features.unheld else [jnp.where(is_first, first, second)]
        elif kind and (compares(operation) or name in LOOKUPS):
            excess = given[0] - given[1] if name in ("gt", "ge") else given[1] - given[0]
            truth = self._truths[output] = self._compared(kind, excess, results[0], is_strict=name in ("gt", "lt"))
            results = [truth.share > 0.5]
        elif kind:
            results = [self._rounded(kind, name, given).astype(results[0].dtype)]
        elif any(truth is not None for truth in truths):
            results = self._with_truths(operation, given, truths, results)
        elif output in self._features.roots:
            results = [_still_at_zero(results[0], jnp.broadcast_to(given[0], results[0].shape))]
        if clearance := self._features.clearances.get(output):
            self._clearances.append(clearance(*given))
        elif kind and kind is not Kind.LANDMARK and self._features.wanders(output):
            self._wandering_gaps += [found.gaps for found in self._gaps[kind][earlier[kind] :]]
        return results

    def _branch(self, kind: Kind, actual: Array) -> tuple[Array, slice]:
        first = sum(branch.size for branch in self.branches[kind])
        place = slice(first, first + actual.size)
        held = actual if self._held is None else self._held.branches[kind.name][place].reshape(actual.shape)
        self.branches[kind].append(held.astype(float))
        return self.branches[kind][-1], place

    def _compared(self, kind: Kind, excess: Array, actual: Array, *, is_strict: bool) -> _Truth:
        branch, place = self._branch(kind, actual)
        share, found = branch, Gaps(excess * (2 * branch - 1), 1 - branch)
        if kind is Kind.BY_STATE and self._held is not None:
            is_sliding = branch == SLIDING
            across = excess / jnp.where(is_sliding, self._held.bands[place].reshape(actual.shape), 1)
            across += -0.5 if is_strict else 0.5
            share = jnp.where(is_sliding, 0.5 + across, branch)
            found = Gaps(
                jnp.where(is_sliding, 0.25 - across**2, found.gaps), jnp.where(is_sliding, across > 0, found[1])
            )
        self._gaps[kind].append(found)
        return _Truth(share, actual, kind is Kind.BY_STATE)

    def _cornered(self, kind: Kind, excess: Array) -> Array:
        """A corner's branch. It flips only past the band, or a solution at rest there would flip it at each step."""
        branch, place = self._branch(kind, excess > 0)
        band = self._held.bands[place].reshape(excess.shape) if self._held and kind is Kind.BY_STATE else 0
        self._gaps[kind].append(Gaps(excess * (2 * branch - 1) + band, 1 - branch))
        return branch

    def _rounded(self, kind: Kind, name: str, given: list[Array]) -> Array:
        if name == "rem":
            x = given[0] / given[1]
        else:
            x = -given[0] if name == "ceil" else given[0] + 0.5 * (name == "round")
        actual = jnp.floor(x)
        cell, _ = self._branch(kind, actual)
        beyond = jnp.where(actual == cell, cell + jnp.where(x > cell + 0.5, 1, -1), actual)
        self._gaps[kind].append(Gaps((x - cell) * (cell + 1 - x), beyond))
        if name in ("floor", "round", "ceil"):
            return -cell if name == "ceil" else cell
        towards_zero = cell + (cell < 0)
        return given[0] - towards_zero * given[1] if name == "rem" else towards_zero

    def _with_truths(self, operation: Any, given: list[Array], truths: list[Any], results: list[Array]) -> list[Array]:
        """Pass a switch's share through logic, and let `where` blend by it. Other operations get it rounded."""
        name, output = operation.primitive.name, operation.outvars[0]
        if name == "select_n" and truths[0] is not None and is_real(output):
            (share, actual, may_slide), (_, no, yes) = truths[0], given
            mixed = results[0]
            if may_slide:
                mixed = jnp.where((share == 0) | (share == 1), mixed, no + share * (yes - no)).astype(no.dtype)
            # A branch that is held too long may leave its domain, as the root in where(y > 0, sqrt(y), 0) does.
            return [jnp.where(jnp.isfinite(mixed), mixed, jnp.where(actual, yes, no))]
        if name == "convert_element_type" and is_real(output):
            return [truths[0].share.astype(output.aval.dtype)]
        if name in ("and", "or", "not"):
            sides = [truth or _Truth(x.astype(float), x, False) for truth, x in zip(truths, given, strict=True)]
            first, last = sides[0].share, sides[-1].share
            share = {"not": 1 - first, "and": first * last, "or": first + last - first * last}[name]
            actual = operation.primitive.bind(*(side.actual for side in sides))
            self._truths[output] = _Truth(share, actual, any(side.may_slide for side in sides))
        elif name in programs.REARRANGING and len(given) == len(results) == 1 and output.aval.dtype == bool:
            share, actual = (operation.primitive.bind(x, **operation.params) for x in truths[0][:2])
            self._truths[output] = _Truth(share, actual, truths[0].may_slide)
        return results


@jax.custom_jvp
def _still_at_zero(power: Array, base: Array) -> Array:
    """`power`, with a tangent of 0 where its `base` is 0 and does not move, though a root's slope is infinite."""
    return power


_still_at_zero.defjvp(lambda xs, dxs: (_still_at_zero(*xs), jnp.where((xs[1] == 0) & (dxs[1] == 0), 0, dxs[0])))


def _joined(blocks: list[Array]) -> Array:
    return join([jnp.asarray(block, float) for block in blocks]) if blocks else jnp.zeros(0)
