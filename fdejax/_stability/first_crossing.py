"""The first value of a parameter at which a complex pair is on the axis, differentiable in all the others."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._core.codes import DEFERRED, Reason, first_fault
from fdejax._equilibria.choice import Choice
from fdejax._equilibria.integrals import conserved_integrals
from fdejax._equilibria.problem import SteadyStateProblem
from fdejax._equilibria.steady_state import (
    SteadyState,
    find_steady_state,
    refine_steady_state,
    steady_state_parameters,
)
from fdejax._jax.control import decided_once
from fdejax._jax.vectorize import vector_of
from fdejax._model.delay_checks import RULES_AGREE
from fdejax._model.stacked import at_rest, stacked_rates
from fdejax._model.system import System
from fdejax._numerics.derivatives import Parameters, implicit_root
from fdejax._numerics.inverse import adjugate_2x2, determinant_2x2
from fdejax._numerics.newton import positive_sizes, typical_sizes
from fdejax._spectrum import contour, quasi_polynomial
from fdejax._spectrum.axis_matrix import AxisMatrix
from fdejax._spectrum.crossings import Crossing, Crossings, first_of
from fdejax._spectrum.expansion import Expansion
from fdejax._spectrum.family import UNCLEAR, ExpansionFamily, Family, MatrixFamily
from fdejax._spectrum.linearisation import Linearisation
from fdejax._spectrum.matrices import balancing, magnitude, reweighted
from fdejax._spectrum.tracking import Track, track_count
from fdejax._stability.commensurate import delay_multiples
from fdejax._stability.counting import delay_crossings
from fdejax._stability.factors import block_of, factors, whole, without_one_way_entries
from fdejax._stability.linearise import LEAK, linearise, pattern
from fdejax._stability.routes import Route

_FEWEST_STEPS = 32  # over the range of a parameter. Empirical
_BESIDE_A_POLE = (
    1e-6  # the start's offset from a pole: a share of the parameter's value, or of a smaller range. Empirical
)

Residual = Callable[[Array, Array], Array]  # (ω, value) -> a function of iω that has a simple zero at the crossing


class HopfPoint(NamedTuple):
    """A crossing of a complex pair. Its numbers are NaN where there is none, and where there is a reason."""

    value: Array
    omega: Array
    transversality: Array
    stable_at_start: Array
    near: Array  # an equilibrium close to the one at the crossing
    reason: Array


def first_crossing(
    route: Route,
    system: System,
    choice: Choice,
    name: str,
    p: Parameters,
    steady: SteadyState,
    start: Array,
    stop: Array,
) -> HopfPoint:
    """The first crossing from `start` to `stop`. `steady`, the equilibrium at `p`, is used if `name` cannot move it."""
    if delay_multiples(system, choice, name):
        crossings = delay_crossings(route, system, choice, name, p, steady, jnp.maximum(start, stop))
        return first_periodic_crossing(route, system, choice, name, p, steady, crossings, start, stop)

    track = track_parameter(route, system, choice, name, p, steady, start, stop, capacity=1, only_pairs=True)
    value, omega = track.changes.value[0], track.changes.omega[0]
    faults = (~system.is_valid(p), Reason.INVALID_VALUE), (track.reason != Reason.NONE, track.reason)
    crossing = Crossing(value, omega, jnp.array(0), track.first == 0, first_fault(*faults))
    family = family_in(route, system, choice, name, p, steady, leak=0)
    if isinstance(family, ExpansionFamily):
        residual = _expansion_residual(lambda value: family.form_at(value, track.equilibrium), crossing)
    else:
        residual = _contour_residual(lambda value: family.form_at(value, track.equilibrium).linear, crossing)
    point = _with_derivatives(system, crossing, residual, track.equilibrium)
    return point._replace(reason=route.deferring(point.reason))


def first_periodic_crossing(
    route: Route,
    system: System,
    choice: Choice,
    name: str,
    p: Parameters,
    steady: SteadyState,
    crossings: list[Crossings],
    start: Array,
    stop: Array,
) -> HopfPoint:
    """The first of the `delay_crossings`, where only delays move, so that each ω recurs at evenly spaced values."""
    crossing = first_of(crossings, start, stop)
    fixed = without_one_way_entries(system, linearise(system, choice.time, p, steady.state, leak=0))

    def linear_at(value: Array) -> Linearisation:
        return fixed._replace(delays=jnp.array(system.delays(p | {name: value}), float))

    def residual_of(index: int) -> Residual:
        factor = factors(system, choice.time)[index]
        if minors := route.minors(system, choice.time, factor):
            expansion = minors.expand(block_of(fixed, factor))
            return _expansion_residual(
                lambda value: expansion._replace(lags=minors.lags_of(block_of(linear_at(value), factor).delays)),
                crossing,
            )
        if not factor.is_polynomial:
            return _contour_residual(lambda value: block_of(linear_at(value), factor), crossing)
        polynomial = quasi_polynomial.expand(fixed, pattern(system), factor)
        return lambda omega, value: polynomial._replace(delay=linear_at(value).delays[factor.delays[0]]).on_axis(omega)

    residuals = {index: residual_of(index) for index, each in enumerate(crossings) if len(each.sequences.jump)}

    def residual(omega: Array, value: Array) -> Array:
        chosen = jnp.array(jnp.nan + 0j)
        for index, candidate in residuals.items():
            chosen = jnp.where(crossing.factor == index, candidate(omega, value), chosen)
        return chosen

    point = _with_derivatives(system, crossing, residual, steady.state)
    return point._replace(reason=route.deferring(point.reason, steady.reason))


def family_in(
    route: Route, system: System, choice: Choice, name: str, p: Parameters, steady: SteadyState, leak: float = LEAK
) -> Family:
    """T at each value of a parameter. The equilibrium is looked for afresh, so it is the one that `stability` uses."""
    moves = name in steady_state_parameters(system, choice)

    def locate(value: Array) -> tuple[Array, Array]:
        here = p | {name: value}
        found = find_steady_state(system, choice, here) if moves else steady
        return found.state, jnp.where(system.is_valid(here), found.reason, jnp.int8(Reason.INVALID_VALUE))

    def linear_at(value: Array, near: Array) -> Linearisation:
        here = p | {name: value}
        own = refine_steady_state(system, choice, here, near) if moves else steady
        linear = linearise(system, choice.time, here, own.state, leak=leak, is_on_a_line=own.is_on_a_line)
        return without_one_way_entries(system, linear)

    return family_of(route, system, choice.time, locate, linear_at)


def family_of(
    route: Route,
    system: System,
    time: float,
    locate: Callable[[Array], tuple[Array, Array]],
    linear_at: Callable[[Array, Array], Linearisation],
) -> Family:
    """The linearisation along any path, as a matrix or multiplied out, whichever the route counts roots of."""
    # Under jit, each is traced once however many places call it.
    if minors := route.minors(system, time, whole(system)):
        return ExpansionFamily(jax.jit(locate), jax.jit(lambda value, near: minors.expand(linear_at(value, near))))
    return MatrixFamily(jax.jit(locate), jax.jit(lambda value, near: AxisMatrix(linear_at(value, near))))


def track_parameter(
    route: Route,
    system: System,
    choice: Choice,
    name: str,
    p: Parameters,
    steady: SteadyState,
    start: Array,
    stop: Array,
    *,
    capacity: int,
    only_pairs: bool,
) -> Track:
    """The changes in the count of unstable roots as any parameter goes from `start` to `stop`."""
    p, steady, start, stop = jax.lax.stop_gradient((p, steady, start, stop))
    family = family_in(route, system, choice, name, p, steady)
    if name in system.structure.parameters:
        start = _off_any_pole(system, choice.time, name, p, start, stop)
    track = track_count(family, start, stop, fewest_steps=_FEWEST_STEPS, capacity=capacity, only_pairs=only_pairs)
    if route is not Route.QUICK:
        return track
    # Tracking tolerates a start with no count, as a root may be on the axis there. The general method decides that.
    return track._replace(reason=jnp.where(track.first == UNCLEAR, jnp.int8(DEFERRED), route.deferring(track.reason)))


def _off_any_pole(system: System, time: float, name: str, p: Parameters, start: Array, stop: Array) -> Array:
    """The start, moved just inside the range if it is 0 and a rate is divided by the parameter."""
    state = typical_sizes(*[vector_of(system.initial(p))] * 2) * np.random.default_rng(0).uniform(0.5, 0.9)
    beside = _BESIDE_A_POLE * jnp.sign(stop) * jnp.minimum(abs(stop), jnp.where(p[name] == 0, 1, abs(p[name])))
    is_finite = [
        jnp.isfinite(stacked_rates(system, time, p | {name: value}, at_rest(system, state))).all()
        for value in (start, beside)
    ]
    return jnp.where((start == 0) & ~is_finite[0] & is_finite[1], beside, start)


def transversality_at(system: System, time: float, name: str, p: Parameters, state: Array, omega: Array) -> Array:
    """Re ds/dp of a root iω that is known to be on the axis, at the equilibrium `state`."""
    problem, sizes = SteadyStateProblem.of(system, time, p), positive_sizes(state)

    def linear_at(value: Array) -> Linearisation:
        moved, own = replace(problem, p=p | {name: value}), state
        if name in steady_state_parameters(system, Choice("near", time)):
            own = moved.whole(implicit_root(moved.residual, problem.pick(state), problem.pick(sizes)))
        return without_one_way_entries(system, linearise(system, time, moved.p, own, leak=0))

    crossing = Crossing(p[name], omega, jnp.array(0), jnp.asarray(False), jnp.int8(Reason.NONE))
    return _with_derivatives(system, crossing, _contour_residual(linear_at, crossing), state).transversality


def _expansion_residual(expansion_at: Callable[[Array], Expansion], crossing: Crossing) -> Residual:
    """det T itself as the residual. It is NaN unless the root is simple."""
    is_simple = jax.lax.stop_gradient(expansion_at(crossing.value)).has_simple_root(jnp.log(crossing.omega))
    return lambda omega, value: jnp.where(is_simple, 1, np.nan) * expansion_at(value).value(jnp.log(omega))


def _contour_residual(linear_at: Callable[[Array], Linearisation], crossing: Crossing) -> Residual:
    """log iω less the log of the root near it, which is smooth even if that root is repeated."""
    linear = linear_at(crossing.value)
    weights = balancing(linear)[0]
    circle = contour.encircle(reweighted(linear, weights), jnp.log(crossing.omega) + 0.5j * np.pi)
    vouched = circle.multiplicity / circle.multiplicity
    if linear.kernels is not None:
        gap = linear.quadrature_gap(linear.transfers(1j * crossing.omega))
        vouched = jnp.where((gap > RULES_AGREE * magnitude(linear)).any(), jnp.nan, vouched)

    def residual(omega: Array, value: Array) -> Array:
        return vouched * (
            jnp.log(omega) + 0.5j * np.pi - contour.log_root(reweighted(linear_at(value), weights), circle)
        )

    return residual


def _with_derivatives(system: System, crossing: Crossing, residual: Residual, near: Array) -> HopfPoint:
    """Give a crossing its implicit derivatives, as in Blondel et al. (2022), and its transversality Re ds/dp."""

    def slopes_of(function: Callable[[Array], Array], point: Array) -> Array:
        return jax.vmap(lambda direction: jax.jvp(function, (point,), (direction,))[1])(jnp.eye(2))

    def parts(point: Array) -> Array:
        value = residual(point[0], point[1])
        return jnp.stack([value.real, value.imag])

    def solve_linear(linear: Callable[[Array], Array], right: Array) -> Array:
        (a, c), (b, d) = jax.vmap(linear)(jnp.eye(2))
        adjugate, determinant = adjugate_2x2(a, b, c, d), determinant_2x2(a, b, c, d)
        return jnp.stack([first * right[0] + second * right[1] for first, second in adjugate]) / determinant

    def without_leak(function: Callable[[Array], Array], found: Array) -> Array:
        """Undo the search's artificial decay of conserved integrals, by one step of Newton's method."""
        if not conserved_integrals(system).pivots:
            return found
        value, slope = jax.linearize(function, found)
        return found - solve_linear(slope, value)

    crossing = jax.lax.stop_gradient(crossing)
    point = jax.lax.custom_root(parts, jnp.stack([crossing.omega, crossing.value]), without_leak, solve_linear)
    (a, c), (b, d) = slopes_of(parts, point)
    transversality = determinant_2x2(a, b, c, d) / (a**2 + c**2)  # Re ds/dp = Im(F_p/F_ω), as F_s = F_ω/i
    lost = jnp.isfinite(crossing.value) & ~jnp.isfinite(transversality)
    reason = decided_once(
        first_fault((crossing.reason != Reason.NONE, crossing.reason), (lost, Reason.UNCLEAR_CROSSING))
    )
    ok = reason == Reason.NONE
    value, omega, transversality = (jnp.where(ok, x, jnp.nan) for x in (point[1], point[0], transversality))
    return HopfPoint(value, omega, transversality, crossing.stable_at_start & ok, near, reason)
