"""The steady-state problem: a model's equations at rest, as functions of the states that are to be found."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._equilibria.conservation import active_states, conserved_totals, total_pivots
from fdejax._equilibria.infection_flows import copied_shares
from fdejax._equilibria.integrals import conserved_integrals, gained_by_stages, redundant_equations
from fdejax._equilibria.term_sizes import Function, without_cancellation
from fdejax._model.system import States, System
from fdejax._numerics.derivatives import Parameters
from fdejax._numerics.inverse import apply


def rates_at_rest(system: System, time: float, y: States, p: Parameters) -> list[Array]:
    """The rates when the past equals the present."""
    return system.rates(time, y, [list(y)] * len(system.delay_names), p)


def infections_at_rest(system: System, time: float, y: States, p: Parameters) -> list[Array]:
    """The new infections of each infected state when the past equals the present."""
    return system.new_infections(time, y, [list(y)] * len(system.delay_names), p)


@dataclass(frozen=True)
class SteadyStateProblem:
    """One equation for each unknown state: its rate, or the conserved total or integral that stands in for it."""

    system: System
    time: float
    p: Parameters
    unknown: tuple[int, ...]
    held: Sequence[Array]  # every state; the unknown ones are ignored
    present: Array | None = None  # if given, the other unknowns are absent: their equation is y = 0
    is_disease_free: bool = False  # see `gained_by_stages`

    @classmethod
    def of(cls, system: System, time: float, p: Parameters) -> "SteadyStateProblem":
        """The whole problem, in which every state but the accumulators is unknown."""
        return cls(system, time, p, active_states(system), system.initial(p))

    def holding(self, values: Mapping[int, Array]) -> "SteadyStateProblem":
        """The smaller problem in which these states are given."""
        unknown = tuple(i for i in self.unknown if i not in values)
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
        return jnp.array([state[i] for i in self.unknown], float)

    def whole(self, y: States) -> list[Array]:
        """Every state, given the unknown ones."""
        return [y[self.unknown.index(i)] if i in self.unknown else value for i, value in enumerate(self.held)]

    def rows(self, state: States) -> list[Array]:
        """The equation of every state."""
        rows, initial = rates_at_rest(self.system, self.time, state, self.p), self.system.initial(self.p)

        def keep(totals: np.ndarray, pivots: tuple[int, ...], levels: list[Array]) -> None:
            for pivot, weights in zip(pivots, totals, strict=True):
                first, *rest = (weights[i] * (levels[i] - state[i]) for i in np.flatnonzero(weights).tolist())
                rows[pivot] = sum(rest, first)

        keep(conserved_totals(self.system), total_pivots(self.system), initial)
        if (integrals := conserved_integrals(self.system)).pivots:
            gained = gained_by_stages(self.system, self.p, state, self.is_disease_free)
            keep(*integrals, [start + gain for start, gain in zip(initial, gained, strict=True)])
        return rows

    def residual(self, y: Array) -> Array:
        return self._restricted(self.rows, y, -y)

    def term_sizes(self, y: Array) -> Array:
        """Each row of `residual` with its terms added in absolute value."""
        return self._restricted(lambda state: _term_sizes(self.system, self.time)(state, self.p), y, abs(y))

    def new_infections(self, y: Array) -> Array:
        """The part of `residual` that is new infections, or the same people leaving a stage of fixed length."""

        def rows(state: list[Array]) -> list[Array]:
            flows = infections_at_rest(self.system, self.time, state, self.p)
            if copies := copied_shares(self.system, self.time, self.p):
                flows = list(jnp.array(flows) + apply(copies.share, jnp.array(flows)))
            new = dict(zip(self.system.infected, flows, strict=True))
            return [new.get(i, jnp.zeros(())) for i in range(len(state))]

        return self._restricted(rows, y, jnp.zeros(()))

    def _restricted(self, rows: Callable[[list[Array]], list[Array]], y: Array, absent: Array) -> Array:
        """The unknowns' `rows`, with `absent` in place of each that is off the face."""
        if self.present is None:
            return self.pick(rows(self.whole(y)))
        return jnp.where(self.present, self.pick(rows(self.whole(jnp.where(self.present, y, 0)))), absent)


@functools.lru_cache(maxsize=256)
def _term_sizes(system: System, time: float) -> Function:
    def rows(state: list[Array], p: Parameters) -> list[Array]:
        return SteadyStateProblem.of(system, time, p).rows(state)

    return jax.jit(without_cancellation(rows, len(system.states), system.parameters))
