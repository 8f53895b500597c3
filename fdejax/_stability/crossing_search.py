"""The values of a parameter that put roots on the imaginary axis. The first value found is differentiable."""

from collections.abc import Callable
from dataclasses import dataclass, replace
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
from fdejax._model.stacked import at_rest, stacked_rates
from fdejax._model.system import System
from fdejax._numerics.derivatives import Parameters, implicit_root
from fdejax._numerics.inverse import adjugate_2x2, determinant_2x2
from fdejax._numerics.newton import positive_sizes, typical_sizes
from fdejax._spectrum.crossings import Crossing, Crossings, first_of
from fdejax._spectrum.family import UNCLEAR, Family
from fdejax._spectrum.forms import Form, Residual, Span
from fdejax._spectrum.linearisation import Linearisation
from fdejax._spectrum.tracking import Track, track_count
from fdejax._stability.factors import delay_multiples, offsets_and_slopes, without_one_way_entries
from fdejax._stability.linearise import LEAK, linearise
from fdejax._stability.routes import Route

_TIED = 1e-14  # relative: delays that keep their proportions to within rounding
# Empirical.
_FEWEST_STEPS = 32  # over the range of a parameter
_BESIDE_A_POLE = 1e-6  # the start's offset from a pole: a share of the parameter's value, or of a smaller range


class HopfPoint(NamedTuple):
    """A crossing of a complex pair. Its numbers are NaN where there is none, and where the reason is not NONE."""

    value: Array
    omega: Array
    transversality: Array
    stable_at_start: Array
    near: Array  # an equilibrium close to the one at the crossing
    reason: Array


@dataclass(frozen=True)
class CrossingSearch:
    """A search along the parameter `name`, with the other parameters as in `p`."""

    route: Route
    system: System
    choice: Choice
    name: str
    p: Parameters
    steady: SteadyState  # the equilibrium at `p`, which is used if `name` cannot move it

    def first(self, start: Array, stop: Array) -> HopfPoint:
        """The first crossing of a complex pair from `start` to `stop`."""
        system, route = self.system, self.route
        if delay_multiples(system, self.choice, self.name):
            return self.first_among(self.delay_crossings(Span(start, jnp.maximum(start, stop))), start, stop)

        track = self.track(start, stop, capacity=1, only_pairs=True)
        value, omega = track.changes.value[0], track.changes.omega[0]
        faults = (~system.is_valid(self.p), Reason.INVALID_VALUE), (track.reason != Reason.NONE, track.reason)
        crossing = Crossing(value, omega, jnp.array(0), track.first == 0, first_fault(*faults))
        form, family = route.whole_form(system, self.choice.time), self._family(leak=0)
        residual = form.residual(lambda value: family.written_at(value, track.equilibrium), crossing)
        point = _with_derivatives(system, crossing, residual, track.equilibrium)
        return point._replace(reason=route.deferring(point.reason))

    def delay_crossings(self, span: Span) -> list[Crossings]:
        """Each factor's crossings, if the parameter has `delay_multiples`. None is missed over the `span`."""
        system, time = self.system, self.choice.time
        p, steady, span = jax.lax.stop_gradient((self.p, self.steady, span))
        multiples = np.array(delay_multiples(system, self.choice, self.name), float)
        offsets, slopes = offsets_and_slopes(system, self.name, p)
        unit = slopes[multiples.argmax()] / multiples.max()
        tied = (unit >= 0) & (offsets >= 0).all() & (jnp.abs(slopes - unit * multiples) <= _TIED * slopes).all()
        reason = first_fault((steady.reason != Reason.NONE, steady.reason), (~tied, Reason.UNCLEAR_CROSSING))
        linear = linearise(system, time, p, steady.state, is_on_a_line=steady.is_on_a_line)._replace(delays=offsets)

        def crossings_of(form: Form) -> Crossings:
            own = multiples[list(form.factor.delays)]
            found = form.crossings(linear, own, unit, span) if own.any() else Crossings.constant(*form.count(linear))
            return found._replace(reason=jnp.where(reason != Reason.NONE, reason, self.route.deferring(found.reason)))

        return list(map(crossings_of, self.route.forms(system, time))) or [Crossings.constant(jnp.zeros(()), reason)]

    def first_among(self, crossings: list[Crossings], start: Array, stop: Array) -> HopfPoint:
        """The first of the `delay_crossings`, in which each ω recurs at evenly spaced values."""
        system, time, steady = self.system, self.choice.time, self.steady
        crossing, forms = first_of(crossings, start, stop), self.route.forms(system, time)
        fixed = without_one_way_entries(system, linearise(system, time, self.p, steady.state, leak=0))

        def delays_at(value: Array) -> Array:
            return jnp.array(system.delays(self.p | {self.name: value}), float)

        def residual_of(form: Form) -> Residual:
            written = form.write(fixed)
            return form.residual(lambda value: form.with_delays(written, delays_at(value)), crossing)

        residuals = {k: residual_of(forms[k]) for k, each in enumerate(crossings) if len(each.sequences.jump)}

        def residual(omega: Array, value: Array) -> Array:
            chosen = jnp.array(jnp.nan + 0j)
            for index, candidate in residuals.items():
                chosen = jnp.where(crossing.factor == index, candidate(omega, value), chosen)
            return chosen

        point = _with_derivatives(system, crossing, residual, steady.state)
        return point._replace(reason=self.route.deferring(point.reason, steady.reason))

    def track(self, start: Array, stop: Array, *, capacity: int, only_pairs: bool) -> Track:
        """The changes in the count of unstable roots as any parameter goes from `start` to `stop`."""
        p, steady, start, stop = jax.lax.stop_gradient((self.p, self.steady, start, stop))
        family = replace(self, p=p, steady=steady)._family(leak=LEAK)
        if self.name in self.system.structure.parameters:
            start = _off_any_pole(self.system, self.choice.time, self.name, p, start, stop)
        track = track_count(family, start, stop, fewest_steps=_FEWEST_STEPS, capacity=capacity, only_pairs=only_pairs)
        if self.route is not Route.QUICK:
            return track
        # Tracking tolerates a start with no count, as a root may be on the axis there. The general method decides that.
        reason = jnp.where(track.first == UNCLEAR, jnp.int8(DEFERRED), self.route.deferring(track.reason))
        return track._replace(reason=reason)

    def _family(self, leak: float) -> Family:
        """T at each value. The equilibrium is looked for afresh, so it is the one that `stability` uses."""
        system, choice = self.system, self.choice
        moves = self.name in steady_state_parameters(system, choice)

        def locate(value: Array) -> tuple[Array, Array]:
            here = self.p | {self.name: value}
            found = find_steady_state(system, choice, here) if moves else self.steady
            return found.state, jnp.where(system.is_valid(here), found.reason, jnp.int8(Reason.INVALID_VALUE))

        def linear_at(value: Array, near: Array) -> Linearisation:
            here = self.p | {self.name: value}
            own = refine_steady_state(system, choice, here, near) if moves else self.steady
            linear = linearise(system, choice.time, here, own.state, leak=leak, is_on_a_line=own.is_on_a_line)
            return without_one_way_entries(system, linear)

        return self.route.whole_form(system, choice.time).family(locate, linear_at)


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
    form = Route.GENERAL.whole_form(system, time)
    residual = form.residual(lambda value: form.write(linear_at(value)), crossing)
    return _with_derivatives(system, crossing, residual, state).transversality


def _with_derivatives(system: System, crossing: Crossing, residual: Residual, near: Array) -> HopfPoint:
    """Give a crossing its implicit derivatives, as in Blondel et al. (2022), and its transversality Re ds/dp."""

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
    (a, c), (b, d) = jax.vmap(lambda direction: jax.jvp(parts, (point,), (direction,))[1])(jnp.eye(2))
    transversality = determinant_2x2(a, b, c, d) / (a**2 + c**2)  # Re ds/dp = Im(F_p/F_ω), as F_s = F_ω/i
    lost = jnp.isfinite(crossing.value) & ~jnp.isfinite(transversality)
    reason = decided_once(
        first_fault((crossing.reason != Reason.NONE, crossing.reason), (lost, Reason.UNCLEAR_CROSSING))
    )
    ok = reason == Reason.NONE
    value, omega, transversality = (jnp.where(ok, x, jnp.nan) for x in (point[1], point[0], transversality))
    return HopfPoint(value, omega, transversality, crossing.stable_at_start & ok, near, reason)
