"""The stepper for a fixed step: `init` gives the state at node 0, and `step` the next node.

It is the product-trapezoid rule. The backend keeps the memory's modes and the ring of past nodes, so a step is given
the modes' sum and a way to recall a node, and says what each is to be fed.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fdejax._jax.vectorize import pick
from fdejax._model.delays import Recall
from fdejax._model.operators import Feed, Modes, Weights
from fdejax._model.system import System
from fdejax._numerics.blocks import join
from fdejax._numerics.derivatives import Parameters
from fdejax._simulate.jumps import separate_switches
from fdejax._simulate.methods import METHODS, method_for
from fdejax._simulate.node import NodeSolver
from fdejax._simulate.past import PastAccess, PastState, ring_states
from fdejax._simulate.recorders.base import Mesh, Run


class Constants(NamedTuple):
    """What stays fixed in one run."""

    run: Run
    p: Parameters  # with the times of coinciding switches moved apart
    weights: Weights  # for each distinct order
    past: PastAccess
    by_lower_rule: Array  # 1 in the run that checks the model's integrals, and otherwise 0
    drift: Array | None  # what the initial slopes add in each step

    def starting_from(self, initial: Array) -> "Constants":
        return self._replace(run=self.run._replace(initial=initial))


class NodeState(NamedTuple):
    """What one node hands to the next. Every field is real, so a small disturbance of a run is a `NodeState` too."""

    y: Array
    rates: Array
    earlier_rates: Array
    fed: Array | None  # what the memory takes in, where that is not the rates
    # The mode that never decays. It holds y₀ too, so that a state that falls far below y₀ keeps its digits.
    level: Array
    level_error: Array  # what rounding has taken from it, in single precision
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

        separated, euler = separate_switches(system, p, mesh.step), _by_state(system, weights.euler)
        solver = NodeSolver(system, METHODS[self.method], separated, mesh.step, mesh.end(dtype), initial, by_lower_rule)
        direct = None if weights.direct is None else _by_state(system, weights.direct)
        first, held = past.start(solver, direct, stages, modes.quadrature)
        before_jump, initial, solver = initial, first.y, replace(solver, initial=first.y)
        seen = past.seen_from(system, held, jnp.int32(1), lambda _: pick(initial, ring_states(system)))
        rates = solver.first_rates(first.rates, seen, euler).astype(dtype)
        form = system.operator.integral_form(orders, p)
        powers = _by_state(system, orders if form is None else form.orders)
        run = Run(p, mesh, initial, powers, euler * rates)

        fed = rates if weights.feed is None else (1 - _by_state(system, weights.feed.kept)) * rates
        drift = (mesh.step * jnp.stack(system.slopes(p))).astype(dtype) if system.slope_formulas else None
        level = _plus(before_jump + _by_state(system, weights.permanent) * fed / 2, drift)
        zeros = jnp.zeros_like(initial)
        constants = Constants(run, separated, weights, past, by_lower_rule, drift)
        return constants, NodeState(initial, rates, rates, None if weights.feed is None else fed, level, zeros, held)

    def step(
        self, given: Constants, carry: NodeState, node: Array, memory_sum: Array, recall: Recall
    ) -> tuple[NodeState, Array, Array]:
        """The state at this `node`, the solution there, and how far that is from solving its equation."""
        system, run, weights = self.system, given.run, given.weights
        gain, permanent = _by_state(system, weights.gain), _by_state(system, weights.permanent)
        latest = _by_state(system, jnp.where(node == 1, weights.first_latest, weights.latest))
        # y_n = known + gain f(y_n). What is known: y₀ with the permanent mode, the decaying modes, and f_(n-1).
        last_fed = carry.feed
        known = (carry.level + memory_sum) + latest * last_fed
        if weights.feed is not None:
            feed = Feed(*(_by_state(system, weight) for weight in weights.feed))
            carried = feed.kept * last_fed + feed.earlier * carry.rates
            known, gain = known + gain * carried, gain * feed.later
        method, t = method_for(self.method, has_corners=system.structure.has_corners), node * run.mesh.step
        end, past = run.mesh.end(known.dtype), given.past.seen_from(system, carry.held, node, recall)
        solve = NodeSolver(system, method, given.p, run.mesh.step, end, run.initial, given.by_lower_rule)
        solution, y, rates, signals = solve(t, known, gain, past, carry.y, 2 * carry.rates - carry.earlier_rates)

        held = given.past.advance(system, carry.held, node, y, signals, recall)
        fed = None if weights.feed is None else carried + feed.later * rates
        change = _plus(permanent * (rates if fed is None else fed), given.drift)
        state = NodeState(y, rates, carry.rates, fed, *_compensated_sum(carry.level, carry.level_error, change), held)
        return state, solution, known + gain * rates - y


def _plus(value: Array, more: Array | None) -> Array:
    return value if more is None else value + more


def _by_state(system: System, by_order: Array) -> Array:
    if system.has_one_order:
        return jnp.broadcast_to(by_order, (len(system.states),))
    return pick(by_order, system.order_columns)


def _compensated_sum(level: Array, error: Array, change: Array) -> tuple[Array, Array]:
    """`level + change`, and its rounding error. In single precision a short step's change could otherwise be lost."""
    if level.dtype == jnp.float64:
        return level + change, error
    change = change + error
    raised = level + change
    return raised, change - (raised - level)
