"""One try at a step: solving for its stages, and estimating their error."""

from collections.abc import Callable
from dataclasses import dataclass, replace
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
from fdejax._simulate.collocation.delays import Delays, Mix, Nudge, Trail
from fdejax._simulate.collocation.equations import Fixed, Flows, StepEquations
from fdejax._simulate.collocation.memory import Response
from fdejax._simulate.collocation.pace import ROUNDING, Tolerance
from fdejax._simulate.collocation.tableau import RADAU, Polynomial, Span, combined, real_combination

_UNSOLVED = 0.01  # of the tolerance: what Newton's method may leave. The true error is far below its estimate too


class Linearised(NamedTuple):
    inverses: Any  # of Newton's matrix for each pair, or None for plain iteration
    noise: Array  # the rounding of each channel
    watched_noise: Array


class StageSolution(NamedTuple):
    changes: Array  # since the start of the step: (stage, copies, channels)
    pairs: Complex  # the changes in the eigenbasis
    first_rates: Array  # at knot 0
    rates: Complex  # in the eigenbasis, as they were before the last correction
    is_solved: Array
    turns: Array


@dataclass(frozen=True)
class Attempt:
    """The stage equations of one step, with everything that the rates read apart from the stages themselves."""

    machine: Machine
    equations: StepEquations
    delays: Delays
    fixed: Fixed
    held: Held
    trail: Trail
    stored: list[Array]  # what the trail holds at each knot, for each set of delays
    span: Span
    y: Array
    response: Response  # of the changes since the start of the step
    stirred: Array  # the time until which the disturbances are forced
    tolerance: Tolerance
    is_stiff: Array | bool  # whether the stages are solved with a Jacobian

    def at_knots(self, changes: Array, wanted: Callable[[Flows], Any]) -> Any:
        """`wanted(flows)` at each knot. The flows' rates have a row for each copy."""
        own, copies = self._own(changes), len(self.y)

        def at_knot(x: Array, change: Array, stored: list[Array]) -> Any:
            def flows(mix: Mix) -> Flows:
                return self.equations(*self._arguments(x, self.y + change, stored, own, mix))

            def disturbed(shares: Array) -> Array:
                return flows(lambda rows: rows[0] + combined(shares, rows[1:])).rates

            plain = flows(lambda rows: rows[0])
            rates = plain.rates[None]
            if copies > 1:
                linear = jax.linearize(disturbed, jnp.zeros(copies - 1))[1]
                rates = jnp.vstack([rates, self.machine.map(linear, np.eye(copies - 1)) + self._stirring(x)])
            return wanted(plain._replace(rates=rates))

        return self.machine.map(at_knot, RADAU.knots, jnp.concatenate([0 * changes[:1], changes]), self.stored)

    def jacobian(self, guess: Array, s: Complex, reach: Array | float) -> Complex:
        """The columns of the rates' transfer function at `s`, in the middle of the step.

        The middle represents the whole step better than its start would. Delays beyond the `reach` are left out.
        """
        x, y, stored, own = self._middle(guess)
        zeros, ring = jnp.zeros(y.shape[1]), self.delays.ring

        def rates(now: Array, real: Array, imag: Array) -> Array:
            def nudge(length: Array) -> Array:
                length = lax.stop_gradient(length)
                size, angle = jnp.where(length < reach, jnp.exp(-s.real * length), 0), -s.imag * length
                return pick(size * (jnp.cos(angle) * real + jnp.sin(angle) * imag), ring)

            return self.equations(*self._arguments(x, y + now[None], stored, own, lambda rows: rows[0], nudge)).rates

        linear = jax.linearize(rates, zeros, zeros, zeros)[1]

        def column(unit: Array) -> Complex:
            slopes = Complex(linear(unit, unit, zeros), linear(zeros, zeros, unit) if ring else zeros)
            return slopes.each(lambda part: jnp.where(jnp.isfinite(part), part, 0))

        return lax.stop_gradient(self.machine.map(column, jnp.eye(len(zeros))))

    def linearise(self, guess: Array, level: Array, underflow: Array) -> Linearised:
        """Newton's inverses and the rounding noise. A delay below the step is taken to act as on exp(t/(hμ))."""
        (x, y, stored, own), h = self._middle(guess), lax.stop_gradient(self.span.length)
        gain, sizes = lax.stop_gradient((self.response.gain, abs(y)))

        def for_pair(eigenvalue: Complex, gain: Complex) -> tuple[Complex, Array, Array]:
            columns = self.jacobian(guess, (eigenvalue * h).reciprocal(), h)

            def weighed(slopes: Array, unit: Array, size: Array) -> tuple[Array, Array]:
                return size[:, None] * abs(slopes)[None], unit * abs(slopes)

            sums = self.machine.sum(weighed, columns.real, np.eye(y.shape[1]), sizes.T)
            return newton.inverse(self.machine, gain[0], columns), *sums

        def with_jacobian(_: Any) -> tuple[Complex, Array, Array]:
            inverses, pull, stiffness = self.machine.map(for_pair, RADAU.eigenvalues, gain)
            return inverses, jnp.where(self.is_stiff, pull[0], 0), jnp.where(self.is_stiff, stiffness[0], 0)

        inverses, pull, stiffness = None, jnp.zeros_like(y), jnp.zeros_like(y[0])
        if self.is_stiff is not False:
            skipped = Complex.zeros((len(gain.real), len(stiffness), len(stiffness))), pull, stiffness
            inverses, pull, stiffness = self._if_stiff(with_jacobian, skipped)
        terms, watched = self.equations.term_sizes(*self._arguments(x, y, stored, own, lambda rows: rows[0]))
        terms = jnp.where(np.arange(len(y))[:, None] == 0, terms[None], 0)
        size = abs(gain.real[0]) + abs(gain.imag[0])
        noise = ROUNDING * (abs(level) + size * (terms + pull)) / (1 + size * stiffness[None]) + underflow
        return Linearised(inverses, *lax.stop_gradient((noise, ROUNDING * watched + underflow)))

    def without_derivatives(self) -> "Attempt":
        """A copy with no derivatives, for step control, where tracing them would be wasted."""
        arrays = {name: getattr(self, name) for name in ("fixed", "held", "trail", "span", "y", "stored", "response")}
        return replace(self, delays=self.delays.without_derivatives(), **lax.stop_gradient(arrays))

    def solve(self, guess: Array, linear: Linearised, most_turns: Array) -> StageSolution:
        """Solve changes = known + gain x rates, by Newton's method with one Jacobian or by plain iteration."""
        machine = self.machine

        def turn(search: tuple[StageSolution, Array, Array]) -> tuple[StageSolution, Array, Array]:
            old, _, last_size = search
            rates = self.at_knots(old.changes, lambda flows: flows.rates)

            def for_pair(weights: Complex, own: Response, pair: Complex, inverse: Complex) -> tuple[Complex, Complex]:
                transformed = weights.each(lambda part: combined(part, rates[1:]))
                return pair + self._corrected(inverse, own.known + own.gain * transformed - pair), transformed

            pairs, transformed = machine.map(for_pair, RADAU.from_stages, self.response, old.pairs, linear.inverses)
            changes = machine.map(lambda weights: real_combination(weights, pairs), RADAU.to_stages)
            moved, noise = largest(magnitude(changes - old.changes), 0), self._noise(self.y, changes, linear.noise)
            size = excess(moved, _UNSOLVED * self.tolerance.allowed(self.y, changes) + noise / 3).max()
            # If each correction is a fixed share of the last, those still to come add up to size²/(last - size).
            is_solved = (size <= 1) | ((old.turns > 0) & (size * size < last_size - size) & jnp.isfinite(last_size))
            is_failing = ~(size < jnp.inf) & (old.turns > 1) | jnp.isnan(size) | ((old.turns > 1) & (size > last_size))
            goes_on = ~is_solved & ~is_failing & (old.turns + 1 < most_turns)
            return StageSolution(changes, pairs, rates[0], transformed, is_solved, old.turns + 1), goes_on, size

        pairs = machine.map(lambda weights: weights.each(lambda part: combined(part, guess)), RADAU.from_stages)
        start = StageSolution(guess, pairs, jnp.zeros_like(guess[0]), pairs, jnp.asarray(False), jnp.int32(0))
        return lax.while_loop(lambda search: search[1], turn, (start, most_turns > 0, jnp.zeros(())))[0]

    def implied_rates(self, stages: StageSolution) -> Complex:
        """The rates that the stages imply. Evaluating a stiff rate would magnify what Newton's method has left."""
        count, (known, gain) = len(self.equations.system.states), self.response
        implied = (stages.pairs - known)[..., :count] * gain[..., :count].reciprocal()
        return jax.tree.map(
            lambda own, signals: jnp.concatenate([own, signals[..., count:]], -1), implied, stages.rates
        )

    def excess(self, stages: StageSolution, rates: Complex, linear: Linearised, brevity: Array, orders: Array) -> Array:
        """How far the stages, extrapolated back, miss the rates and values at the start, in units of the tolerance.

        `brevity` is 0 unless this is the first step after a break.
        """
        tolerance, y, changes = self.tolerance, self.y, stages.changes
        weights = RADAU.to_stages.each(lambda part: RADAU.at_start @ part)
        misfit = stages.first_rates - real_combination(weights, rates)
        # A rate may be infinite at one instant. A stiff rate's error decays quickly, so the estimate is damped.
        residual = self.response.gain[0] * jnp.where(jnp.isfinite(misfit), misfit, 0)
        damped = self._corrected(linear.inverses and linear.inverses[0], residual)
        allowed, noise = tolerance.allowed(y, changes), self._noise(y, changes, linear.noise)
        of_rates, of_values = (
            larger(allowed, jnp.where(brevity > 0, tolerance.after_a_break(y, changes, brevity, fading), 0)) + noise
            for fading in (jnp.maximum(1 - orders, 0)[None], 1.0)
        )
        return jnp.maximum(
            excess(larger(magnitude(damped.real), magnitude(damped.imag)), of_rates).max(),
            excess(combined(RADAU.at_start, changes), of_values).max(),
        )

    def watched_excess(self, values: Array, linear: Linearised, brevity: Array) -> Array:
        """The error of the watched quantities in units of the tolerance, given their `values` at the knots."""
        tolerance, start, changes = self.tolerance._replace(floor=jnp.zeros(())), values[0], values[1:] - values[:1]
        eased = jnp.where(brevity > 0, tolerance.after_a_break(start, changes, brevity, 1.0), 0)
        allowed = larger(tolerance.allowed(start, changes), eased) + self._noise(start, changes, linear.watched_noise)
        each = excess(combined(RADAU.at_start, changes), allowed)
        return jnp.where(jnp.isfinite(values).all(axis=0), each, 0).max()

    def _corrected(self, inverse: Complex, residual: Complex) -> Complex:
        """The correction that one pair's `residual` calls for."""

        def by_newton(residual: Complex) -> Complex:
            return select(jnp.asarray(self.is_stiff), newton.applied(self.machine, inverse, residual), residual)

        return residual if self.is_stiff is False else self._if_stiff(by_newton, residual)

    def _if_stiff(self, body: Callable[[Any], Any], start: Any) -> Any:
        return body(start) if self.is_stiff is True else self.machine.if_any(jnp.asarray(self.is_stiff), body, start)

    def _stirring(self, x: Array) -> Array:
        """A different forcing for each disturbance during the first delay, since they may outnumber the states."""
        (copies, channels), period = self.y.shape, jnp.maximum(self.stirred, 1e-100)
        phase = np.pi * jnp.minimum(self.span.time(x) / period, 1)
        pushes = np.random.default_rng(1).normal(size=(copies - 1, channels))
        waves = jnp.sin(phase) ** 4 * jnp.cos(np.arange(copies - 1) * phase) / period
        return jnp.where(phase < np.pi, waves[:, None] * pushes, 0)

    def _noise(self, start: Array, changes: Array, of_terms: Array) -> Array:
        """The rounding error of the stages, including that of the knots' times, which matters in a tiny step."""
        change, blur = largest(magnitude(changes), 0), lax.stop_gradient(self.span.instant / 8 / self.span.length)
        return of_terms * self.tolerance.pace + ROUNDING * magnitude(start) + (ROUNDING + blur) * change

    def _middle(self, guess: Array) -> tuple[float, Array, list[Array], Polynomial]:
        knot = RADAU.stages // 2 + 1
        return RADAU.knots[knot], self.y + guess[knot - 1], [rows[knot] for rows in self.stored], self._own(guess)

    def _own(self, changes: Array) -> Polynomial:
        if not self.delays.ring:
            return Polynomial(self.y, changes)  # no delay reads it
        return Polynomial.through(self.machine, pick(self.y, self.delays.ring), pick(changes, self.delays.ring))

    def _arguments(
        self, x: Array | float, y: Array, stored: list[Array], own: Polynomial, mix: Mix, nudge: Nudge | None = None
    ) -> tuple[Any, ...]:
        read = self.delays.reader(self.trail, self.span, x, stored, own, mix, nudge)
        return self.span.time(x), mix(y), read, self.fixed, self.held
