"""The stepper for a fixed step: `init` gives the state at node 0, and `step` the next node.

It is the product-trapezoid rule. The backend keeps the memory's modes and the ring of past nodes, so a step is given
the modes' sum and a way to recall a node, and says what each is to be fed.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fdejax._jax.vectorize import pick
from fdejax._model.delays import Recall
from fdejax._model.operators import Feed, Modes, Weights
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
    segments_around,
    separate_switches,
    structure_with_history,
)
from fdejax._simulate.methods import METHODS, Method
from fdejax._simulate.past import KnownPast, PastAccess, PastState, history_end, ring_states
from fdejax._simulate.recorders.base import Mesh, Run


class Constants(NamedTuple):
    """What stays fixed in one run."""

    run: Run
    p: Parameters  # with the times of coinciding switches moved apart
    weights: Weights  # for each distinct order
    past: PastAccess
    by_lower_rule: Array  # 1 in the run that checks the model's integrals, and otherwise 0
    drift: Array | None  # what the initial slopes add in each step


class NodeState(NamedTuple):
    """What one node hands to the next. Every field is real, so a small disturbance of a run is a `NodeState` too."""

    y: Array
    rates: Array
    earlier_rates: Array
    fed: Array | None  # what the memory takes in, where that is not the rates
    # The mode that never decays. It holds y₀ too, so that a state that falls far below y₀ keeps its digits.
    level: Array
    level_loss: Array  # what rounding has taken from `level`, in single precision
    held: PastState

    def shifted(self, change: Array) -> "NodeState":
        """This state with y moved by `change` from the next node on, as if y₀ had been."""
        return self._replace(level=self.level + change)

    @property
    def feed(self) -> Array:
        """What the modes take in during the next step."""
        return self.rates if self.fed is None else self.fed


@dataclass(frozen=True)
class Trapezoid:
    system: System
    method: str

    def init(
        self, p: Parameters, mesh: Mesh, modes: Modes, stages: int, dtype: str, by_lower_rule: Array
    ) -> tuple[Constants, NodeState]:
        """`stages` is the room in the chain of a gamma delay."""
        system = self.system
        orders = jnp.stack([jnp.asarray(formula(p), float) for formula in system.distinct_orders])
        initial = join([jnp.asarray(value, dtype) for value in system.initial_blocks(p)])
        weights: Weights = jax.tree.map(lambda x: x.astype(dtype), system.operator.weights(orders, p, mesh.step, modes))
        past = PastAccess.of(system, p, mesh, stages, modes.quadrature, dtype)

        separated, euler = separate_switches(system, p, mesh.step), by_state(system, weights.euler)
        solver = NodeSolver(system, METHODS[self.method], separated, mesh.step, mesh.end(dtype), initial, by_lower_rule)
        direct = None if weights.direct is None else by_state(system, weights.direct)
        left = [
            history_end(system, k, separated, mesh.step, stages, modes.quadrature) for k in range(len(past.filters))
        ]
        first = solver.at_start(past.at_node_zero(left), direct)
        held = past.start(system, left, first.y, first.signals)
        before_jump, initial, solver = initial, first.y, replace(solver, initial=first.y)
        seen = past.seen_from(system, held, jnp.int32(1), lambda _: pick(initial, ring_states(system)))
        rates = solver.first_rates(first.rates, seen, euler).astype(dtype)
        form = system.operator.integral_form(orders, p)
        powers = by_state(system, orders if form is None else form.orders)
        run = Run(p, mesh, initial, powers, euler * rates)

        fed = rates if weights.feed is None else (1 - by_state(system, weights.feed.kept)) * rates
        drift = (mesh.step * jnp.stack(system.slopes(p))).astype(dtype) if system.slope_formulas else None
        level = _plus(before_jump + by_state(system, weights.permanent) * fed / 2, drift)
        zeros = jnp.zeros_like(initial)
        constants = Constants(run, separated, weights, past, by_lower_rule, drift)
        return constants, NodeState(initial, rates, rates, None if weights.feed is None else fed, level, zeros, held)

    def step(
        self, given: Constants, carry: NodeState, node: Array, memory_sum: Array, recall: Recall
    ) -> tuple[NodeState, Array, Array]:
        """The state at this `node`, the solution there, and how far that is from solving its equation."""
        system, run, weights = self.system, given.run, given.weights
        gain, permanent = by_state(system, weights.gain), by_state(system, weights.permanent)
        latest = by_state(system, jnp.where(node == 1, weights.first_latest, weights.latest))
        # y_n = known + gain f(y_n). What is known: y₀ with the permanent mode, the decaying modes, and f_(n-1).
        last_fed = carry.feed
        known = (carry.level + memory_sum) + latest * last_fed
        if weights.feed is not None:
            feed = Feed(*(by_state(system, weight) for weight in weights.feed))
            carried = feed.kept * last_fed + feed.earlier * carry.rates
            known, gain = known + gain * carried, gain * feed.later
        method, t = METHODS[self.method], node * run.mesh.step
        end, past = run.mesh.end(known.dtype), given.past.seen_from(system, carry.held, node, recall)
        solve = NodeSolver(system, method, given.p, run.mesh.step, end, run.initial, given.by_lower_rule)
        solution, y, rates, signals = solve(t, known, gain, past, carry.y, 2 * carry.rates - carry.earlier_rates)

        held = given.past.advance(system, carry.held, node, y, signals, recall)
        fed = None if weights.feed is None else carried + feed.later * rates
        change = _plus(permanent * (rates if fed is None else fed), given.drift)
        state = NodeState(y, rates, carry.rates, fed, *_compensated_sum(carry.level, carry.level_loss, change), held)
        return state, solution, known + gain * rates - y


def _plus(value: Array, more: Array | None) -> Array:
    return value if more is None else value + more


def by_state(system: System, by_order: Array) -> Array:
    """Spread the last axis from the distinct orders to the states."""
    if system.has_one_order:
        return jnp.broadcast_to(by_order, (*by_order.shape[:-1], len(system.states)))
    return pick(by_order, system.order_columns)


def _compensated_sum(level: Array, loss: Array, change: Array) -> tuple[Array, Array]:
    """`level + change`, and what rounding takes from it. In single precision that could be all of the change."""
    if level.dtype == jnp.float64:
        return level + change, loss
    change = change + loss
    raised = level + change
    return raised, change - (raised - level)


class NodeValues(NamedTuple):
    solution: Array
    y: Array  # the solution as later steps use it: beside a jump it is averaged like the rates, to keep its area
    rates: Array
    signals: list[Array]


@dataclass(frozen=True)
class NodeSolver:
    """Solves for one node, given all that earlier nodes add to its memory and to its delayed values."""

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
        segments = segments_around(system, 0 * step, step, self.end, p, is_first=True)

        def field(state: Array) -> AveragedRates:
            y = system.variables.split(state)
            stored = past_after_history(system, 0 * step, step, [y] * len(system.delay_names), y, p)
            return averaged_rates(system, segments, y, lambda _: stored, p, filtered, self.by_lower_rule)

        y = self.initial
        if direct is not None:
            y = self.method.advance(lambda y: join(field(y).around), y, direct, y, jnp.zeros_like(y), True)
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
        field, problem = self._field(past, t), (known, gain, last, guess, self.system.structure.has_corners)
        y = solution = self.method.advance(lambda y: self._vector(field(y).around), *problem)
        if structure_with_history(self.system).switch_count:
            solution = self.method.advance(lambda y: self._vector(field(y).so_far), *problem)
        found = field(y)
        solution, y = (self._vector(self.system.variables.split(each)) for each in (solution, y))
        return NodeValues(solution, y, self._vector(found.around), found.signals)

    def _field(self, past: KnownPast, t: Array) -> Callable[[Array], AveragedRates]:
        """The rates at the node at `t`, as a function of its state."""
        system, step, p = self.system, self.step, self.p
        variables, segments = system.variables, segments_around(system, t, step, self.end, p)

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
            return averaged_rates(system, segments, now, stored, p, past.filtered, self.by_lower_rule)

        return field

    def _owned(self, blocks: Blocks) -> list[Array]:
        return [owned(block, span.start) for block, span in zip(blocks, self.system.variables.spans, strict=True)]

    def _vector(self, blocks: Blocks) -> Array:
        return join(self._owned(blocks))
