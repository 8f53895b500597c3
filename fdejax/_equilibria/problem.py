"""The steady-state problem: a model's equations at rest, as functions of the states that are to be found."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._equilibria.conservation import active_states, conserved_totals, total_pivots
from fdejax._equilibria.infection_flows import copied_shares
from fdejax._equilibria.integrals import conserved_integrals, gained_by_stages, redundant_equations
from fdejax._jax.term_sizes import Function, without_cancellation
from fdejax._jax.vectorize import OfVector, take, vector_of
from fdejax._model.stacked import at_rest, on_vectors, stacked_rates
from fdejax._model.system import System
from fdejax._model.variables import Blocks, States
from fdejax._numerics.blocks import join
from fdejax._numerics.derivatives import Parameters
from fdejax._numerics.inverse import apply

_CANCELS = 1e-9  # of the terms of a total's rate. An empirical margin over rounding


def rates_at_rest(system: System, time: float, y: Blocks, p: Parameters) -> list[Array]:
    """The rates when the past equals the present."""
    return system.rates(time, y, [list(y)] * len(system.delay_names), p)


def infections_at_rest(system: System, time: float, y: Blocks, p: Parameters) -> list[Array]:
    """The new infections of each infected variable when the past equals the present."""
    return system.new_infections(time, y, [list(y)] * len(system.delay_names), p)


@dataclass(frozen=True)
class SteadyStateProblem:
    """One equation for each unknown state: its rate, or the conserved total or integral that stands in for it."""

    system: System
    time: float
    p: Parameters
    unknown: tuple[int, ...]  # the states to be found, which make up whole variables
    held: Blocks  # every variable; the unknown ones are ignored
    present: Array | None = None  # if given, the other unknowns are absent: their equation is y = 0
    is_disease_free: bool = False  # see `gained_by_stages`

    @classmethod
    def of(cls, system: System, time: float, p: Parameters) -> "SteadyStateProblem":
        """The whole problem, in which every state but the accumulators is unknown."""
        return cls(system, time, p, active_states(system), system.initial_blocks(p))

    def holding(self, values: Mapping[int, Array]) -> "SteadyStateProblem":
        """The smaller problem in which these variables are given."""
        given = self.system.variables.states_of(values)
        unknown = tuple(i for i in self.unknown if i not in given)
        return replace(self, unknown=unknown, held=[values.get(i, value) for i, value in enumerate(self.held)])

    def on_face(self, present: Array) -> "SteadyStateProblem":
        """The same problem with only the `present` unknowns, and the rest held at 0."""
        return replace(self, present=present)

    def without_derivatives(self) -> "SteadyStateProblem":
        """The same problem with no derivatives, for a search."""
        return replace(self, p=jax.lax.stop_gradient(self.p), held=jax.lax.stop_gradient(self.held))

    @property
    def differential(self) -> np.ndarray | Array:
        """Which equations are rates of change, and not a conserved quantity or y = 0."""
        rates = ~np.isin(self.unknown, redundant_equations(self.system))
        return rates if self.present is None else rates & self.present

    @property
    def initial(self) -> Array:
        """The unknowns' initial values."""
        return self.pick(self.system.initial(self.p))

    @property
    def infected(self) -> np.ndarray:
        """Which unknowns are infected states."""
        return np.isin(self.unknown, self.system.infected)

    def pick(self, state: States) -> Array:
        """The unknown entries of a whole state."""
        if not isinstance(state, Array):
            return vector_of([state[i] for i in self.unknown])
        return (state if len(state) == len(self.unknown) else take(state, self.unknown)).astype(float)

    def whole(self, y: Array) -> Array:
        """Every state, given the unknown ones."""
        if not (held := self._held_variables):
            return jnp.asarray(y)
        places = np.argsort([*self.unknown, *self.system.variables.states_of(held)])
        return take(jnp.append(y, vector_of(self.system.variables.states(list(held.values())))), places)

    @property
    def held_states(self) -> Array:
        return vector_of(self.system.variables.states(self.held))

    @property
    def _held_variables(self) -> dict[int, Array]:
        unknown = self.system.variables.holding(self.unknown)
        return {variable: value for variable, value in enumerate(self.held) if variable not in unknown}

    def rates(self, state: Array) -> Array:
        """Every state's own rate, with nothing standing in for it."""
        return stacked_rates(self.system, self.time, self.p, at_rest(self.system, state))

    def breaks_a_total(self, state: Array) -> Array:
        """Whether a total or an integral moves at this whole state. Both are found by sampling, which can err."""
        system = self.system
        weights = np.vstack([conserved_totals(system), conserved_integrals(system).weights])
        if not len(weights):
            return jnp.asarray(False)
        state, p = jax.lax.stop_gradient((state, {name: self.p[name] for name in system.parameters}))
        sizes = join(rates_without_cancellation(system, self.time)(system.variables.split(state), p))
        return jnp.any(abs(apply(weights, self.rates(state))) > _CANCELS * apply(abs(weights), sizes))

    def rows(self, state: Blocks) -> list[Array]:
        """The equation of every variable."""
        system = self.system
        rows, initial = rates_at_rest(system, self.time, state, self.p), system.initial_blocks(self.p)
        rows = _with_totals(system, rows, conserved_totals(system), total_pivots(system), initial, state)
        if (integrals := conserved_integrals(system)).pivots:
            gained = gained_by_stages(system, self.p, state, self.is_disease_free)
            levels = [start + gain for start, gain in zip(initial, gained, strict=True)]
            rows = _with_totals(system, rows, *integrals, levels, state)
        return rows

    def residual(self, y: Array) -> Array:
        return self._restricted(SteadyStateProblem.rows, y, -y)

    def term_sizes(self, y: Array) -> Array:
        """Each row of `residual` with its terms added in absolute value."""
        return self._restricted(_term_sizes, y, abs(y))

    def rates_at_zero(self, y: Array) -> Array:
        """Each unknown's `residual` when it alone is 0, and the others are as in `y`."""
        return jnp.diagonal(jax.vmap(self.residual)(y * (1 - np.eye(len(y)))))

    def new_infections(self, y: Array) -> Array:
        """The part of `residual` that is new infections, or the same people leaving a stage of fixed length."""
        return self._restricted(_new_infections, y, jnp.zeros(()))

    def _restricted(self, rows: "_Rows", y: Array, absent: Array) -> Array:
        """The unknowns' `rows`, with `absent` in place of each that is off the face."""
        function = _on_unknowns(rows, self.system, self.time, self.unknown, self.is_disease_free)
        others = {name: self.p[name] for name in self.system.parameters}, self._held_variables
        if self.present is None:
            return function(y, others)
        return jnp.where(self.present, function(jnp.where(self.present, y, 0), others), absent)


_Rows = Callable[[SteadyStateProblem, list[Array]], list[Array]]  # a block for each variable, in and out


@functools.lru_cache(maxsize=1024)
def _on_unknowns(rows: _Rows, system: System, time: float, unknown: tuple[int, ...], is_disease_free: bool) -> OfVector:
    """The unknowns' `rows` as a function of the unknowns, and of the parameters and the held states."""
    zeros, own = system.variables.zeros(), system.variables.holding(unknown)

    def of_blocks(y: list[Array], others: tuple[Parameters, dict[int, Array]]) -> list[Array]:
        p, known = others[0], others[1] | dict(zip(own, y, strict=True))
        state = [known[variable] for variable in range(len(zeros))]
        values = rows(SteadyStateProblem(system, time, p, unknown, state, is_disease_free=is_disease_free), state)
        return [values[variable] for variable in own]

    others = system.zero_parameters(), {variable: x for variable, x in enumerate(zeros) if variable not in own}
    return on_vectors(system, of_blocks, [zeros[variable].shape for variable in own], others)


def _with_totals(
    system: System, rows: list[Array], totals: np.ndarray, pivots: tuple[int, ...], levels: Blocks, state: Blocks
) -> list[Array]:
    """The `rows`, with each pivot's row replaced by how far its total is from its level."""
    if pivots and system.variables.is_indexed:
        places = np.arange(len(system.states))
        places[list(pivots)] = len(places) + np.arange(len(pivots))
        return system.variables.split(take(join([*rows, totals @ (join(levels) - join(state))]), places))
    rows = list(rows)
    for pivot, weights in zip(pivots, totals, strict=True):
        first, *rest = (weights[i] * (levels[i] - state[i]) for i in np.flatnonzero(weights).tolist())
        rows[pivot] = sum(rest, first)
    return rows


def _term_sizes(problem: SteadyStateProblem, state: list[Array]) -> list[Array]:
    return _rows_without_cancellation(problem.system, problem.time)(state, problem.p)


def _new_infections(problem: SteadyStateProblem, state: list[Array]) -> list[Array]:
    system = problem.system
    flows = infections_at_rest(system, problem.time, state, problem.p)
    if copies := copied_shares(system, problem.time, problem.p):
        flows = system.variables.split(join(flows) + apply(copies.share, join(flows)), system.infected_variables)
    new = dict(zip(system.infected_variables, flows, strict=True))
    return [new.get(variable, jnp.zeros(shape)) for variable, shape in enumerate(system.variables.shapes)]


@functools.lru_cache(maxsize=256)
def _rows_without_cancellation(system: System, time: float) -> Function:
    def rows(state: list[Array], p: Parameters) -> list[Array]:
        return SteadyStateProblem.of(system, time, p).rows(state)

    return without_cancellation(rows, system.variables.zeros(), system.zero_parameters())


@functools.lru_cache(maxsize=256)
def rates_without_cancellation(system: System, time: float) -> Function:
    rates = functools.partial(rates_at_rest, system, time)
    return without_cancellation(rates, system.variables.zeros(), system.zero_parameters())
