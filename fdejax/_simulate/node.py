"""Solving for one node of one lane, given all that earlier nodes add to its memory and to its delayed values."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fdejax._jax.vectorize import pick
from fdejax._model.system import Past, System
from fdejax._model.variables import Blocks
from fdejax._numerics.blocks import join
from fdejax._numerics.derivatives import Parameters
from fdejax._simulate.backends.loop import owned
from fdejax._simulate.jumps import (
    AveragedRates,
    Filtered,
    averaged_rates,
    past_after_history,
    pieces_around,
    structure_with_history,
)
from fdejax._simulate.methods import Method


class KnownPast(NamedTuple):
    """What a node can see of earlier ones."""

    # For each delay that is read: (the node's own values of its states, its length) -> their past values.
    readings: dict[int, Callable[[Array, Array], Array]]
    filtered: list[Filtered]


class NodeValues(NamedTuple):
    solution: Array
    y: Array  # the solution as later steps use it: beside a jump it is averaged like the rates, to keep its area
    rates: Array
    signals: list[Array]


@dataclass(frozen=True)
class NodeSolver:
    system: System
    method: Method
    p: Parameters
    step: Array
    end: Array
    initial: Array
    by_lower_rule: Array  # 1 in the run that checks the integrals, and otherwise 0

    def at_start(self, filtered: list[Filtered], direct: Array | None) -> NodeValues:
        """The values at node 0. With a `direct` weight of the rates, they follow the jump to y = y(0) + direct f(y)."""
        system, step, p = self.system, self.step, self.p
        pieces = pieces_around(system, 0 * step, step, self.end, p, is_first=True)

        def field(state: Array) -> AveragedRates:
            y = system.variables.split(state)
            stored = past_after_history(system, 0 * step, step, [y] * len(system.delay_names), y, p)
            return averaged_rates(system, pieces, y, lambda _: stored, p, filtered, self.by_lower_rule)

        y = self.initial
        if direct is not None:
            y = self.method.advance(lambda y: join(field(y).around), y, direct, y, jnp.zeros_like(y))
        found = field(y)
        return NodeValues(y, y, join(found.around), found.signals)

    def first_rates(self, rates: Array, past: KnownPast, euler: Array) -> Array:
        """The rates that the memory starts from, given the `rates` at 0, the `past` of node 1, and h^α / Γ(α + 1)."""
        if self.system.operator.jumps:  # the jump has taken up any stiff transient
            return rates
        field = self._field(past, self.step)
        return self.method.first_rates(lambda y: self._vector(field(y).so_far), self.initial, rates, euler)

    def __call__(self, t: Array, known: Array, gain: Array, past: KnownPast, last: Array, guess: Array) -> NodeValues:
        """Solve y = known + gain f(y). `last` is the node before, and `guess` the rates extrapolated to this one."""
        field = self._field(past, t)
        y = solution = self.method.advance(lambda y: self._vector(field(y).around), known, gain, last, guess)
        if structure_with_history(self.system).switch_count:
            solution = self.method.advance(lambda y: self._vector(field(y).so_far), known, gain, last, guess)
        found = field(y)
        solution, y = (self._vector(self.system.variables.split(each)) for each in (solution, y))
        return NodeValues(solution, y, self._vector(found.around), found.signals)

    def _field(self, past: KnownPast, t: Array) -> Callable[[Array], AveragedRates]:
        """The rates at the node at `t`, as a function of its state."""
        system, step, p = self.system, self.step, self.p
        variables, pieces = system.variables, pieces_around(system, t, step, self.end, p)

        def field(y: Array) -> AveragedRates:
            now = self._owned(variables.split(y))

            def stored_at(moment: Array) -> Past:
                delayed = [list(now) for _ in system.delay_names]
                for k, read in past.readings.items():
                    own, length = system.delayed_variables[k], system.delay_formulas[k](p, moment, now)
                    values = variables.split(read(pick(y, system.delayed_states[k]), length), own)
                    for variable, value in zip(own, values, strict=True):
                        delayed[k][variable] = owned(value, variables.spans[variable].start)
                return past_after_history(system, t, step, delayed, variables.split(self.initial), p)

            fixed = None if system.varying_lengths else stored_at(t)
            stored = stored_at if fixed is None else lambda _: fixed
            return averaged_rates(system, pieces, now, stored, p, past.filtered, self.by_lower_rule)

        return field

    def _owned(self, blocks: Blocks) -> list[Array]:
        return [owned(block, span.start) for block, span in zip(blocks, self.system.variables.spans, strict=True)]

    def _vector(self, blocks: Blocks) -> Array:
        return join(self._owned(blocks))
