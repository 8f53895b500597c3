"""One try at a step: solving for its stages, and estimating their error."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fdejax._jax.control import select
from fdejax._jax.vectorize import pick
from fdejax._model.switches import Held
from fdejax._numerics.complex_pairs import Complex
from fdejax._numerics.magnitudes import excess, larger, largest, magnitude
from fdejax._simulate.backends.routine import Machine
from fdejax._simulate.collocation import newton
from fdejax._simulate.collocation.delays import Cursors, Delays, Nudge, Trail
from fdejax._simulate.collocation.equations import Fixed, Flows, StepEquations
from fdejax._simulate.collocation.memory import Response
from fdejax._simulate.collocation.pace import ROUNDING, Tolerance
from fdejax._simulate.collocation.tableau import Polynomial, Span, Tableau, combined, real_combination

_UNSOLVED = 0.01  # of the tolerance: what Newton's method may leave. The true error is far below its estimate too


class Linearised(NamedTuple):
    inverses: Any  # of Newton's matrix for each pair, or None for plain iteration
    noise: Array  # the rounding of each channel
    watched_noise: Array


class Attempt:
    """The stage equations of one step, with everything that the rates read apart from the stages themselves."""

    def __init__(
        self,
        machine: Machine,
        tableau: Tableau,
        equations: StepEquations,
        delays: Delays,
        fixed: Fixed,
        held: Held,
        trail: Trail,
        cursors: Cursors,
        span: Span,
        y: Array,
        response: Response,
        stirred: Array,
    ) -> None:
        self._machine, self._tableau, self._equations, self._delays = machine, tableau, equations, delays
        self._fixed, self._held, self._trail, self._cursors, self._span, self._y = fixed, held, trail, cursors, span, y
        self._stirred = stirred
        self.response = response._replace(known=response.known - y[None])
        self.readings = delays.look_up(trail, cursors, span, tableau.knots)
        self._stored = [reading.values for reading in self.readings]

    def at_knots(self, changes: Array, wanted: Callable[[Flows], Any]) -> Any:
        """`wanted(flows)` at each knot. The flows' rates have a row for each copy."""
        own, copies = self._own(changes), len(self._y)

        def at_knot(x: Array, change: Array, stored: list[Array]) -> Any:
            def flows(mix: Callable[[Array], Array]) -> Flows:
                return self._equations(*self._arguments(x, self._y + change, stored, own, mix))

            def disturbed(shares: Array) -> Array:
                return flows(lambda rows: rows[0] + combined(shares, rows[1:])).rates

            plain = flows(lambda rows: rows[0])
            rates = plain.rates[None]
            if copies > 1:
                linear = jax.linearize(disturbed, jnp.zeros(copies - 1))[1]
                rates = jnp.vstack([rates, self._machine.map(linear, np.eye(copies - 1)) + self._stirring(x)])
            return wanted(plain._replace(rates=rates))

        return self._machine.map(
            at_knot, self._tableau.knots, jnp.concatenate([0 * changes[:1], changes]), self._stored
        )

    def jacobian(self, guess: Array, s: Complex, reach: Array | float) -> Complex:
        """The columns of the rates' transfer function at `s`, in the middle of the step.

        The middle represents the whole step better than its start would. Delays beyond the `reach` are left out.
        """
        x, y, stored, own = self._middle(guess)
        zeros, ring = jnp.zeros(y.shape[1]), self._delays.ring

        def rates(now: Array, real: Array, imag: Array) -> Array:
            def nudge(length: Array) -> Array:
                length = lax.stop_gradient(length)
                size, angle = jnp.where(length < reach, jnp.exp(-s.real * length), 0), -s.imag * length
                return pick(size * (jnp.cos(angle) * real + jnp.sin(angle) * imag), ring)

            return self._equations(*self._arguments(x, y + now[None], stored, own, lambda rows: rows[0], nudge)).rates

        linear = jax.linearize(rates, zeros, zeros, zeros)[1]

        def column(unit: Array) -> Complex:
            slopes = Complex(linear(unit, unit, zeros), linear(zeros, zeros, unit) if ring else zeros)
            return slopes.each(lambda part: jnp.where(jnp.isfinite(part), part, 0))

        return lax.stop_gradient(self._machine.map(column, jnp.eye(len(zeros))))

    def linearise(self, guess: Array, level: Array, is_stiff: Array | bool, underflow: Array) -> Linearised:
        """Newton's inverses and the rounding noise. A delay below the step is taken to act as on exp(t/(hμ))."""
        (x, y, stored, own), h = self._middle(guess), lax.stop_gradient(self._span.length)
        gain, sizes = lax.stop_gradient((self.response.gain, abs(y)))

        def for_pair(eigenvalue: Complex, gain: Complex) -> tuple[Complex, Array, Array]:
            columns = self.jacobian(guess, (eigenvalue * h).reciprocal(), h)

            def weighed(slopes: Array, unit: Array, size: Array) -> tuple[Array, Array]:
                return size[:, None] * abs(slopes)[None], unit * abs(slopes)

            sums = self._machine.sum(weighed, columns.real, np.eye(y.shape[1]), sizes.T)
            return newton.inverse(self._machine, gain[0], columns), *sums

        def with_jacobian(_: Any) -> tuple[Complex, Array, Array]:
            inverses, pull, stiffness = self._machine.map(for_pair, self._tableau.eigenvalues, gain)
            return inverses, jnp.where(is_stiff, pull[0], 0), jnp.where(is_stiff, stiffness[0], 0)

        inverses, pull, stiffness = None, jnp.zeros_like(y), jnp.zeros_like(y[0])
        if is_stiff is not False:
            skipped = Complex.zeros((len(gain.real), len(stiffness), len(stiffness))), pull, stiffness
            inverses, pull, stiffness = self._if_stiff(is_stiff, with_jacobian, skipped)
        terms, watched = self._equations.term_sizes(*self._arguments(x, y, stored, own, lambda rows: rows[0]))
        terms = jnp.where(np.arange(len(y))[:, None] == 0, terms[None], 0)
        size = abs(gain.real[0]) + abs(gain.imag[0])
        noise = ROUNDING * (abs(level) + size * (terms + pull)) / (1 + size * stiffness[None]) + underflow
        return Linearised(inverses, *lax.stop_gradient((noise, ROUNDING * watched + underflow)))

    def corrector(self, is_stiff: Array | bool) -> Callable[[Complex, Complex], Complex]:
        def correct(matrix: Complex, residual: Complex) -> Complex:
            def by_newton(residual: Complex) -> Complex:
                return select(jnp.asarray(is_stiff), newton.applied(self._machine, matrix, residual), residual)

            return residual if is_stiff is False else self._if_stiff(is_stiff, by_newton, residual)

        return correct

    def without_derivatives(self) -> "Attempt":
        """A copy with no derivatives, for step control, where tracing them would be wasted."""
        plain = copy.copy(self)
        for name in ("_fixed", "_held", "_trail", "_span", "_y", "_stored", "response"):
            setattr(plain, name, lax.stop_gradient(getattr(self, name)))
        plain._delays = self._delays.without_derivatives()
        return plain

    def _if_stiff(self, is_stiff: Array | bool, body: Callable[[Any], Any], start: Any) -> Any:
        return body(start) if is_stiff is True else self._machine.if_any(jnp.asarray(is_stiff), body, start)

    def solve(
        self, guess: Array, linear: Linearised, is_stiff: Array | bool, tolerance: Tolerance, most_turns: Array
    ) -> newton.StageSolution:
        def allowed(changes: Array) -> Array:
            noise = self._noise(self._y, changes, linear.noise, tolerance)
            return _UNSOLVED * tolerance.allowed(self._y, changes) + noise / 3

        def rates(changes: Array) -> Array:
            return self.at_knots(changes, lambda flows: flows.rates)

        correct = self.corrector(is_stiff)
        return newton.solve_stages(
            self._machine, self._tableau, rates, self.response, correct, linear.inverses, guess, allowed, most_turns
        )

    def implied_rates(self, stages: newton.StageSolution) -> Complex:
        """The rates that the stages imply. Evaluating a stiff rate would magnify what Newton's method has left."""
        count, (known, gain) = len(self._equations.system.states), self.response
        implied = (stages.pairs - known)[..., :count] * gain[..., :count].reciprocal()
        return jax.tree.map(
            lambda own, signals: jnp.concatenate([own, signals[..., count:]], -1), implied, stages.rates
        )

    def error(
        self,
        stages: newton.StageSolution,
        rates: Complex,
        linear: Linearised,
        is_stiff: Array | bool,
        tolerance: Tolerance,
        brevity: Array,
        orders: Array,
    ) -> Array:
        """How far the stages, extrapolated back, miss the rates and values at the start, in units of the tolerance.

        `brevity` is 0 unless this is the first step after a break.
        """
        tableau, y, changes = self._tableau, self._y, stages.changes
        weights = tableau.to_stages.each(lambda part: tableau.at_start @ part)
        misfit = stages.first_rates - real_combination(weights, rates)
        # A rate may be infinite at one instant. A stiff rate's error decays quickly, so the estimate is damped.
        residual = self.response.gain[0] * jnp.where(jnp.isfinite(misfit), misfit, 0)
        damped = self.corrector(is_stiff)(linear.inverses and linear.inverses[0], residual)
        allowed, noise = tolerance.allowed(y, changes), self._noise(y, changes, linear.noise, tolerance)
        of_rates, of_values = (
            larger(allowed, jnp.where(brevity > 0, tolerance.after_a_break(y, changes, brevity, fading), 0)) + noise
            for fading in (jnp.maximum(1 - orders, 0)[None], 1.0)
        )
        return jnp.maximum(
            excess(larger(magnitude(damped.real), magnitude(damped.imag)), of_rates).max(),
            excess(combined(tableau.at_start, changes), of_values).max(),
        )

    def watched_error(self, values: Array, linear: Linearised, tolerance: Tolerance, brevity: Array) -> Array:
        """The error of the watched quantities in units of the tolerance, given their `values` at the knots."""
        tolerance, start, changes = tolerance._replace(floor=jnp.zeros(())), values[0], values[1:] - values[:1]
        eased = jnp.where(brevity > 0, tolerance.after_a_break(start, changes, brevity, 1.0), 0)
        allowed = larger(tolerance.allowed(start, changes), eased) + self._noise(
            start, changes, linear.watched_noise, tolerance
        )
        error = excess(combined(self._tableau.at_start, changes), allowed)
        return jnp.where(jnp.isfinite(values).all(axis=0), error, 0).max()

    def _stirring(self, x: Array) -> Array:
        """A different forcing for each disturbance during the first delay, since they may outnumber the states."""
        (copies, channels), period = self._y.shape, jnp.maximum(self._stirred, 1e-100)
        phase = np.pi * jnp.minimum(self._span.time(x) / period, 1)
        pushes = np.random.default_rng(1).normal(size=(copies - 1, channels))
        waves = jnp.sin(phase) ** 4 * jnp.cos(np.arange(copies - 1) * phase) / period
        return jnp.where(phase < np.pi, waves[:, None] * pushes, 0)

    def _noise(self, start: Array, changes: Array, of_terms: Array, tolerance: Tolerance) -> Array:
        """The rounding error of the stages, including that of the knots' times, which matters in a tiny step."""
        change, blur = largest(magnitude(changes), 0), lax.stop_gradient(self._span.instant / 8 / self._span.length)
        return of_terms * tolerance.pace + ROUNDING * magnitude(start) + (ROUNDING + blur) * change

    def _middle(self, guess: Array) -> tuple[float, Array, list[Array], Polynomial]:
        knot = self._tableau.stages // 2 + 1
        return (
            self._tableau.knots[knot],
            self._y + guess[knot - 1],
            [rows[knot] for rows in self._stored],
            self._own(guess),
        )

    def _own(self, changes: Array) -> Polynomial:
        if not self._delays.ring:
            return Polynomial(self._y, changes)  # no delay reads it
        return self._tableau.polynomial(
            self._machine, pick(self._y, self._delays.ring), pick(changes, self._delays.ring)
        )

    def _arguments(
        self,
        x: Array | float,
        y: Array,
        stored: list[Array],
        own: Polynomial,
        mix: Callable[[Array], Array],
        nudge: Nudge | None = None,
    ) -> tuple[Any, ...]:
        read = self._delays.reader(self._trail, self._cursors, self._span, x, stored, own, mix, nudge)
        return self._span.time(x), mix(y), read, self._fixed, self._held
