"""A model with one or two parameters set free within their ranges, and the compiled programs that evaluate it.

A place is one vector: the states that are not accumulators, and then the free parameters.
"""

import functools
import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._core.codes import Reason, first_fault
from fdejax._core.errors import FdejaxError
from fdejax._equilibria.choice import Choice
from fdejax._equilibria.conservation import active_states
from fdejax._equilibria.disease_free import is_on_a_line
from fdejax._equilibria.equilibrium import name_states
from fdejax._equilibria.problem import SteadyStateProblem
from fdejax._equilibria.steady_state import SteadyState, faults_at_rest, find_steady_state
from fdejax._jax.batches import in_batches
from fdejax._jax.compiling import SELF_CONTAINED, UNOPTIMISED, point_program
from fdejax._model.model import Model
from fdejax._model.parameters import is_traced, parameter_named, with_overrides
from fdejax._model.pinning import pinned
from fdejax._model.system import System
from fdejax._numerics.blocks import join
from fdejax._numerics.derivatives import Parameters
from fdejax._numerics.newton import typical_sizes
from fdejax._spectrum.family import is_counted
from fdejax._spectrum.forecast import Forecast
from fdejax._spectrum.linearisation import Linearisation
from fdejax._stability.crossing_search import CrossingSearch
from fdejax._stability.factors import without_one_way_entries
from fdejax._stability.hopf import range_ends
from fdejax._stability.linearise import linearise
from fdejax._stability.normal_form import first_lyapunov
from fdejax._stability.routes import Route, call_by_route, route_along, route_at_point, route_of_tracking
from fdejax._stability.stability import stability_at
from fdejax._thresholds.reproduction import r0_at_rest

_BATCH = 64  # the places in one call of a compiled program


class Free(NamedTuple):
    """The static part of a region, for which programs are compiled: its system, time and free parameters' names."""

    system: System
    time: float
    names: tuple[str, ...]

    def unpack(self, fixed: Array, place: Array) -> tuple[SteadyStateProblem, Array]:
        """The problem at a place's parameters, and the place's states."""
        p = self.system.parameters_from(fixed) | dict(zip(self.names, place[-len(self.names) :], strict=True))
        return SteadyStateProblem.of(self.system, self.time, p), place[: -len(self.names)]

    def whole(self, fixed: Array, place: Array) -> tuple[Parameters, Array]:
        problem, y = self.unpack(fixed, place)
        return problem.p, problem.whole(y)

    def sizes(self, p: Parameters, state: Array) -> Array:
        return typical_sizes(state, jnp.array(self.system.initial(p), float))


@dataclass(frozen=True)
class Region:
    model: Model
    free: Free
    values: Mapping[str, Any]  # of every parameter
    ends: np.ndarray  # (free parameter, 2), in the order given

    @staticmethod
    def of(model: Model, params: Any, time: float, ranges: Mapping[Any, Any], option: str) -> "Region":
        values, names = with_overrides(model, params), tuple(parameter_named(model, name) for name in ranges)
        if is_traced(values):
            raise FdejaxError(
                "A curve has any number of points, so JAX cannot trace it. Use fx.hopf or fx.equilibrium."
            )
        if len(set(names)) < len(names):
            raise FdejaxError(f"{option} names the parameter {names[0]} twice.")
        others = {name: value for name, value in values.items() if name not in names}
        ends = [
            range_ends(model._system, others, n, pair, option) for n, pair in zip(names, ranges.values(), strict=True)
        ]
        model = pinned(model, values, names)
        return Region(model, Free(model._system, time, names), values, np.array(ends))

    @property
    def system(self) -> System:
        return self.free.system

    @property
    def state_count(self) -> int:
        return len(active_states(self.system))

    @property
    def widths(self) -> np.ndarray:
        return np.ptp(self.ends, axis=1)

    @functools.cached_property
    def fixed(self) -> np.ndarray:
        return join(list(self.values.values()), np)

    def params_at(self, values: np.ndarray) -> dict[str, Any]:
        return {**self.values, **dict(zip(self.free.names, values.tolist(), strict=True))}

    def admits(self, values: np.ndarray) -> bool:
        """Whether every order and delay is in range. One such as `a - b` may leave it in a corner of the box."""
        return self._admits_every_corner or bool(self.system.is_valid(self.params_at(values)))

    @functools.cached_property
    def _admits_every_corner(self) -> bool:
        return all(self.system.is_valid(self.params_at(np.array(x))) for x in itertools.product(*self.ends))

    def evaluate(self, program: Callable[..., Any], *arguments: Any) -> Any:
        return jax.device_get(program(self.free, self.fixed, *arguments))

    def equilibria(self, choice: Choice, values: np.ndarray) -> np.ndarray:
        """The place of the chosen equilibrium at each row of values. Its states are NaN where none is found."""
        places = np.column_stack([np.zeros((len(values), self.state_count)), values])
        return in_batches(functools.partial(_equilibria, self.free, choice, self.fixed), places, _BATCH)

    def counts(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The number of unstable roots at each place, and the reason if it is not to be trusted."""
        route = route_at_point(self.system, self.free.time)
        return in_batches(lambda some: call_by_route(route, _counts, self.free, self.fixed, some), places, _BATCH)

    def outlooks(self, places: np.ndarray, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray, Forecast]:
        """Like `counts`, with the forecast distances to the nearest crossings as each place moves in its direction."""
        route = route_of_tracking(self.system, self.free.time)
        rows = np.hstack([places, directions])
        return in_batches(lambda some: call_by_route(route, _outlooks, self.free, self.fixed, some), rows, _BATCH)

    def first_hopf_point(self, choice: Choice) -> tuple[float, float, int]:
        """The value, the frequency and the reason that `hopf` gives for the one free parameter."""
        route = route_along(self.system, choice, self.free.names[0])
        return jax.device_get(call_by_route(route, _first_hopf_point, self.free, choice, self.fixed, self.ends[0]))

    def each(self, function: Callable[..., Any], rows: np.ndarray) -> Any:
        """`function(free, fixed, row)` for any number of rows."""
        return in_batches(functools.partial(_each, function, self.free, self.fixed), rows, _BATCH)


def r0_at(free: Free, fixed: Array, place: Array) -> Array:
    return r0_at_rest(free.system, free.time, free.whole(fixed, place)[0])[0]


def states_at(free: Free, fixed: Array, place: Array) -> Any:
    p, state = free.whole(fixed, place)
    return name_states(free.system, free.time, p, jnp.where(jnp.isnan(place).any(), jnp.nan, state))


def lyapunov_at(free: Free, fixed: Array, place_and_omega: Array) -> Array:
    p, state = free.whole(fixed, place_and_omega[:-1])
    return first_lyapunov(free.system, free.time, p, state, free.sizes(p, state), place_and_omega[-1])


def _steady_state(free: Free, fixed: Array, place: Array) -> tuple[Parameters, SteadyState]:
    """A place that is known to be at rest, as `find_steady_state` would give it."""
    p, state = free.whole(fixed, place)
    problem = SteadyStateProblem.of(free.system, free.time, p)
    reason = first_fault(
        (jnp.isnan(place).any(), Reason.NOT_FOUND),
        (~free.system.is_valid(p), Reason.INVALID_VALUE),
        *faults_at_rest(problem, state),
    )
    return p, SteadyState(state, reason, free.sizes(p, state), is_on_a_line(problem, state))


@point_program(static=2, options=SELF_CONTAINED)
def _equilibria(free: Free, choice: Choice, fixed: Any, places: Array) -> Array:
    def one(place: Array) -> Array:
        problem = free.unpack(fixed, place)[0]
        state = problem.pick(find_steady_state(free.system, choice, problem.p).state)
        return place.at[: len(state)].set(state)

    return jax.vmap(one)(places)


@point_program(static=2, options=SELF_CONTAINED)
def _counts(route: Route, free: Free, fixed: Array, places: Array) -> tuple[Array, Array]:
    def one(place: Array) -> tuple[Array, Array]:
        found = stability_at(route, free.system, Choice("near", free.time), *_steady_state(free, fixed, place))
        return found.unstable_roots, found.reason

    return jax.vmap(one)(places)


@point_program(static=2, options=SELF_CONTAINED)
def _outlooks(route: Route, free: Free, fixed: Array, rows: Array) -> tuple[Array, Array, Forecast]:
    def one(place: Array, direction: Array) -> tuple[Array, Array, Forecast]:
        steady = _steady_state(free, fixed, place)[1]

        def linear_at(distance: Array, _: Array) -> Linearisation:
            p, state = free.whole(fixed, place + distance * direction)
            linear = linearise(free.system, free.time, p, state, is_on_a_line=steady.is_on_a_line)
            return without_one_way_entries(free.system, linear)

        family = route.whole_form(free.system, free.time).family(lambda _: (steady.state, steady.reason), linear_at)
        probe = family.probe(jnp.zeros(()), jnp.ones(()), steady.reason == Reason.NONE)
        count = jnp.where(is_counted(probe.unstable), probe.unstable, jnp.nan)
        return count, route.deferring(probe.fault, steady.reason), probe.forecast

    return jax.vmap(one)(*jnp.split(rows, 2, axis=1))


@point_program(static=3)
def _first_hopf_point(route: Route, free: Free, choice: Choice, fixed: Array, ends: Array) -> tuple[Array, ...]:
    p = free.system.parameters_from(fixed)
    steady = find_steady_state(free.system, choice, p)
    point = CrossingSearch(route, free.system, choice, free.names[0], p, steady).first(*ends)
    return point.value, point.omega, point.reason


@point_program(static=2, options=UNOPTIMISED)
def _each(function: Callable[..., Any], free: Free, fixed: Any, rows: Array) -> Any:
    return jax.vmap(functools.partial(function, free, fixed))(rows)
