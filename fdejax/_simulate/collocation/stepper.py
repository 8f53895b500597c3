"""The adaptive stepper: `init` gives the state at time 0, and `step` makes one try at the next step.

The memory is a set of stiff linear equations, which Radau IIA steps at any length. The order is that of the polynomial,
whose degree is the number of stages. Each step's polynomial also serves the delays and the recorders.

Derivatives are those of the steps as they were taken. Their lengths count as constants, except where a step ends on a
break or a switch, which moves with the parameters.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fdejax._core.codes import Reason, first_fault
from fdejax._jax.control import select
from fdejax._jax.vectorize import pick
from fdejax._model.delay_checks import is_out_of_range
from fdejax._model.switches import Gaps, Signs
from fdejax._numerics.blocks import join
from fdejax._numerics.complex_pairs import Complex
from fdejax._numerics.magnitudes import relative_pace
from fdejax._simulate.backends.routine import Machine
from fdejax._simulate.collocation import newton
from fdejax._simulate.collocation.attempt import Attempt, Linearised, StageSolution
from fdejax._simulate.collocation.averages import Average
from fdejax._simulate.collocation.delays import Delays, Reading, Trail
from fdejax._simulate.collocation.equations import StepEquations
from fdejax._simulate.collocation.events import Breaks, Echoes, Ending, Events, smoothest_followed, smoothing
from fdejax._simulate.collocation.memory import Amounts, Memory, Response
from fdejax._simulate.collocation.pace import ROUNDING, Guard, Pace, Tolerance, grows_unresolved
from fdejax._simulate.collocation.state import (
    Jump,
    Piece,
    Setting,
    State,
    StepCurve,
    held_back,
    is_a_trace,
    underflow,
    with_lost_digits_guessed,
)
from fdejax._simulate.collocation.tableau import RADAU, Polynomial, combined, instant_at

_MOST_TURNS = 14  # of Newton's method. Plain iteration gets three times as many
_MOST_ALWAYS_STIFF = 8  # channels. With more, a Jacobian costs more than iterating does, until that has failed often
_MOST_CRAWLED = 200  # tries that last only an instant, beyond two for each switch
_OVERFLOW = 1e290
_TO_A_DIP = 0.04, 0.85  # the least and the greatest share of a step that is tried again because it holds a dip
_SLIGHT_JUMP = 1e-3  # of the tolerance


class _SolvedStep(NamedTuple):
    """A step that has been solved, and not yet judged."""

    ending: Ending
    attempt: Attempt
    readings: list[Reading]
    stages: StageSolution
    rates: Complex
    linear: Linearised
    excess: Array  # its error, in units of the tolerance
    modes: Array  # how many modes the memory used
    amounts: Amounts  # as they were before the step, with the spectrum of those modes
    # These have a row for each knot.
    watched: Array
    lengths: Array  # of the delays that vary
    signs: Signs


class Stepper:
    def __init__(self, machine: Machine, equations: StepEquations, chain: tuple[int, float], setting: Setting) -> None:
        """`chain` is the room for a gamma delay's stages, and the spacing of its modes."""
        (fixed, until, tolerance, *_), system = setting, equations.system
        self.machine, self.setting = machine, setting
        self._equations, self._system, self._count = equations, system, len(system.states)
        self._memory = Memory(machine, system, fixed.p, until, tolerance)
        self._averages = [Average(machine, system, k, fixed.p, *chain) for k in range(len(system.averages))]
        self._delays = Delays(machine, equations, fixed.p)
        self._events = Events(machine, equations, fixed, tolerance)
        self._pace = relative_pace(fixed.p)
        self._initial = join([jnp.asarray(value, float) for value in system.initial_blocks(fixed.p)])
        self._first_delay = self.longest_delay(jnp.zeros(()), self._initial[None])
        orders = lax.stop_gradient(self._memory.orders)
        self._orders = self._for_all_channels(self._memory.by_state(orders), 1.0)
        self._lowest_order, self._is_fractional = orders.min(), (orders != jnp.round(orders)).any()
        self._is_ordinary = (self._orders[: self._count] == 1) & (not system.operator.jumps)
        # The smoothness of the solution where its rates jump.
        self._after_a_jump = 0 * self._lowest_order if system.operator.jumps else self._lowest_order

    def init(self, storage: tuple[Array, ...], disturbances: Any) -> State:
        """`disturbances` has a row for each copy after the first."""
        (modes, spectrum, spans, polynomials, rows), (_, until, tolerance, *_) = storage, self.setting
        states, ring = jnp.vstack([self._initial, disturbances]), self._delays.ring
        filters = [average.init(len(states), tolerance) for average in self._averages]
        y = jnp.column_stack([states, *(value for _, value in filters)])
        first_jump = Jump(jnp.asarray(True), jnp.zeros_like(y), jnp.asarray(False))
        return State(
            t=jnp.zeros(()),
            y=y,
            amounts=self._memory.init(states, modes, spectrum),
            levels=[levels for levels, _ in filters],
            trail=Trail(spans, polynomials, jnp.int32(0), pick(states, ring) if ring else y, self._delays.init()),
            switching=self._events.init(y[0]),
            size=lax.stop_gradient(abs(y[0])),
            guide=jnp.zeros((RADAU.stages, *y.shape)),
            jump=first_jump if self._system.operator.jumps else None,
            pace=Pace.init(until, self._lowest_order, tolerance),
            breaks=Breaks.init(rows, len(self._equations.read_delays), self._after_a_jump),
            guard=Guard(jnp.asarray(jnp.inf), jnp.int32(0)),
            crawled=jnp.int32(0),
            failures=jnp.int32(0),
            reason=jnp.int32(Reason.NONE),
        )

    def is_running(self, state: State) -> Array:
        until = self.setting.until
        return (state.reason == Reason.NONE) & (state.t < until - instant_at(until, until))

    def step(self, state: State, is_wanted: Array, stop: Array, next_sample: Array) -> tuple[State, Piece]:
        """Try one step, which ends at `stop` or before. A lane in which it is not wanted stays as it is.

        `next_sample` is the next time at which the solution itself is wanted.
        """
        until = self.setting.until
        instant = instant_at(state.t, until)
        echoes = state.breaks.echoes(self.machine, self._delays.constant_lengths, instant)
        end = self._proposed_end(state, jnp.minimum(stop, until), echoes.times, instant)
        ending = self._events.end_of_step(state.switching, state.t, end, instant, until)
        trial = self._tried(state, ending, is_wanted, next_sample)
        judged, flips, is_taken = self._judged(state, echoes, trial, is_wanted)
        curves = Polynomial.through(self.machine, state.y, trial.stages.changes)
        new, is_lost = self._advanced(judged, echoes, trial, curves, flips, is_taken)
        if self._equations.switches.level_slopes.any():
            gaps = trial.signs.switches.gaps[-1]
            has_met, miss = self._events.overshoot(state.switching, flips & is_taken, gaps, self._count)
            # The rate may be 0 on the level itself, as for where(I > 0, ...), and any miss could grow from there.
            new = new.with_states(has_met & self._is_ordinary, new.y[0, : self._count] - miss)
        has_stepped, nudge = is_taken & ~ending.span.is_instant, self.setting.nudge
        new = with_lost_digits_guessed(new, state.y, self._initial, nudge, has_stepped, self._is_ordinary)
        reason = jnp.where(is_wanted, self._obstacle(new, is_lost, is_taken), state.reason)
        return new._replace(reason=reason), self._piece(trial, curves, is_taken)

    def longest_delay(self, t: Array, y: Array) -> Array:
        lengths = self._system.delays(self.setting.fixed.p, t, y[0, : self._count])
        return lax.stop_gradient(jnp.array([0.0, *lengths], float).max())

    def mixed(self, state: State, mixing: Array, is_due: Array, reach: Array) -> State:
        """The state with its disturbances multiplied by `mixing`, in the memory and in the last `reach` of the past."""

        def mix(rows: Array, axis: int = -2) -> Array:
            rows = jnp.moveaxis(rows, axis, 0)
            return jnp.moveaxis(jnp.concatenate([rows[:1], combined(mixing, rows[1:])]), 0, axis)

        return state._replace(
            y=mix(state.y),
            guide=self.machine.map(mix, state.guide),
            amounts=self._memory.mapped(state.amounts, mix, is_due),
            levels=jax.tree.map(lambda rows: self.machine.map(lambda row: mix(row, 0), rows), state.levels),
            trail=state.trail.mapped(self.machine, mix, is_due, state.t - reach) if self._delays.ring else state.trail,
        )

    def _proposed_end(self, state: State, stop: Array, echoes: Array, instant: Array) -> Array:
        if echoes.size:
            stop = jnp.where(echoes.min() < stop - instant, echoes.min(), stop)
        h, left = jnp.minimum(state.pace.step, state.guard.longest), lax.stop_gradient(stop - state.t)
        # Two equal steps are better than a long one and a sliver.
        end = jnp.where(left <= 1.1 * h, stop, state.t + jnp.minimum(h, left / 2))
        return end if state.jump is None else jnp.where(state.jump.is_due, state.t, end)

    def _tried(self, state: State, ending: Ending, is_wanted: Array, next_sample: Array) -> _SolvedStep:
        """Solve for the stages, and estimate their error."""
        span, h, setting = ending.span, ending.span.length, self.setting
        amounts, modes = self._memory.modes_for(state.amounts, h)
        responses = [self._memory.respond(amounts, h, modes)]
        responses += [average.respond(levels, h) for average, levels in zip(self._averages, state.levels, strict=True)]
        response: Response = jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=-1), *responses)
        held, response = self._events.held(state.switching), response._replace(known=response.known - state.y[None])
        readings = self._delays.look_up(state.trail, span)
        started_at_zero, is_stiff = self._for_all_channels(self._initial == 0, True), self._is_stiff(state)
        tolerance = Tolerance.at(setting.tolerance, self._pace, state.size, started_at_zero)
        tools = self.machine, self._equations, self._delays
        past = held, state.trail, [reading.values for reading in readings]
        attempt = Attempt(*tools, setting.fixed, *past, span, state.y, response, self._first_delay, tolerance, is_stiff)

        guess, level = self._guess(state, h), self._for_all_channels(amounts.level, 0)
        linear = attempt.without_derivatives().linearise(*lax.stop_gradient((guess, level)), underflow(setting.nudge))
        turns = jnp.where(is_stiff, _MOST_TURNS, 3 * _MOST_TURNS)
        # A jump cannot be made shorter, so it takes a new Jacobian every few turns instead.
        turns = turns if state.jump is None else jnp.where(state.jump.is_due, 2, turns)
        stages = attempt.solve(guess, linear, jnp.where(is_wanted, turns, 0))
        rates = attempt.implied_rates(stages)

        horizon = jnp.minimum(next_sample - state.t, state.pace.usual)
        brevity = lax.stop_gradient(jnp.where(state.pace.is_fresh & (horizon > h), horizon / h, 0))
        excess = attempt.excess(stages, rates, linear, brevity, self._orders)
        none = jnp.zeros((len(RADAU.knots), 0))
        watched, lengths, signs = none, none, Signs(Gaps(none, none), none)
        if self._equations.watches or self._delays.varying or self._equations.switches.is_gap.size:
            watched, lengths, signs = attempt.at_knots(stages.changes, lambda flows: flows[1:])
        if watched.size:
            excess = jnp.maximum(excess, attempt.watched_excess(watched, linear, brevity))
        excess = jnp.where(span.is_instant, 0, excess)
        return _SolvedStep(
            ending, attempt, readings, stages, rates, linear, excess, modes, amounts, watched, lengths, signs
        )

    def _judged(self, state: State, echoes: Echoes, trial: _SolvedStep, is_wanted: Array) -> tuple[State, Array, Array]:
        """The state with its step control updated, the states' switches that flip, and whether to take the step."""
        span, is_solved = trial.ending.span, trial.stages.is_solved
        h = lax.stop_gradient(span.length)
        pace = state.pace.after_step(h, trial.excess, is_solved)
        switching, flips = state.switching, state.switching.flipped
        is_taken = is_wanted & is_solved & (trial.excess <= 1)
        if trial.signs.clearances.size:
            measured, place = self._events.dip(switching, span, trial.signs.clearances, state.pace.is_fresh)
            has_dip, switching = is_taken & (place <= 1), select(is_taken, measured, switching)
            pace = select(has_dip, state.pace.refused(h * jnp.clip(place, *_TO_A_DIP)), pace)
            is_taken, is_solved = is_taken & ~has_dip, is_solved & ~has_dip
        if flips.size:
            ahead = echoes.varying_sources[None] - (span.time(RADAU.knots[:, None]) - trial.lengths)
            gaps = jnp.hstack([trial.signs.switches.gaps, jnp.where(ahead < jnp.inf, ahead, 1)])
            switching, flips = self._events.aim(switching, span, gaps, is_solved, jnp.where(is_taken, h, pace.step))
            pace = select(is_taken & (switching.aims > 0), state.pace, pace)
            is_taken &= switching.aims == 0
        guard, amounts = state.guard, trial.amounts
        if self._equations.has_slopes and not self._system.operator.jumps:
            guard, nudges, is_unstable = self._guarded(state, trial, is_taken & self._is_stiff(state))
            amounts, is_taken = amounts._replace(level=amounts.level + nudges), is_taken & ~is_unstable
        after_an_instant = state.pace._replace(step=jnp.maximum(state.pace.step, 4 * span.instant))
        judged = state._replace(
            amounts=amounts,
            switching=switching,
            pace=select(span.is_instant & is_taken, after_an_instant, pace),
            guard=guard,
            crawled=jnp.where(span.is_instant, state.crawled + 1, jnp.where(is_taken, 0, state.crawled)),
            failures=state.failures + ~trial.stages.is_solved,
        )
        return judged, flips, is_taken

    def _advanced(
        self, state: State, echoes: Echoes, trial: _SolvedStep, curves: Polynomial, flips: Array, is_taken: Array
    ) -> tuple[State, Array]:
        """The state after the step, if it is taken, and whether it read a piece that the trail no longer holds."""
        ending, span, changes = trial.ending, trial.ending.span, trial.stages.changes
        count, ring, by_state = self._count, self._delays.ring, self._events.by_state
        has_switched = is_taken & (ending.flips.any() | flips[:by_state].any())
        has_passed = jnp.concatenate([echoes.times <= span.end + span.instant, flips[by_state:]]) & is_taken
        is_break = has_switched | has_passed.any()
        smoothest = smoothest_followed(self.setting.tolerance)
        gained = self._lowest_order if state.jump is None else 1.0 * state.jump.was_slight
        gained = smoothing(gained, len(self._equations.read_delays), smoothest)
        echoed = jnp.where(has_passed, echoes.smoothness + gained, jnp.inf).min(initial=jnp.inf)
        smoothness = jnp.where(has_switched, self._after_a_jump, echoed)

        trail, breaks, is_lost = state.trail, state.breaks, jnp.asarray(False)
        if ring:
            cursors, is_lost = self._delays.after(trail, span, trial.readings, trial.lengths[-1])
            trail = trail._replace(cursors=select(is_taken, cursors, trail.cursors))
            own = Polynomial(*(pick(part, ring) for part in curves))
            trail = trail.extended(span.start, span.end, own, is_taken & ~span.is_instant)
            is_echoed = has_switched | (smoothness + gained < smoothest)
            breaks = breaks.after(has_passed, span.end, smoothness, is_echoed, span.instant)
        moved = {
            "t": span.end,
            "y": state.y + changes[-1],
            "switching": self._events.after_step(state.switching, ending, flips, trial.signs.switches.beyond[-1]),
            "size": lax.stop_gradient(jnp.maximum(state.size, abs(state.y[0] + changes[:, 0]).max(axis=0))),
            "guide": jnp.where(is_break | span.is_instant, 0, curves.coefficients),
        }
        fresh = state.pace.after_break(smoothness, self.setting.tolerance, self._is_fractional)
        new = state._replace(
            **select(is_taken, moved, {name: getattr(state, name) for name in moved}),
            amounts=self._memory.advance(state.amounts, span.length, trial.modes, trial.rates[..., :count], is_taken),
            levels=[
                average.advance(levels, span.length, trial.rates[..., count + k], is_taken)
                for k, (average, levels) in enumerate(zip(self._averages, state.levels, strict=True))
            ],
            trail=trail,
            jump=state.jump and self._next_jump(state.jump, state.size, changes[-1], is_taken, is_break),
            pace=select(is_break, fresh, state.pace),
            breaks=breaks,
        )
        return new, is_lost & is_taken

    def _guarded(self, state: State, trial: _SolvedStep, is_taken: Array) -> tuple[Guard, Array, Array]:
        """The updated guard, the states' nudges, and whether an instability needs a shorter step."""
        attempt, span = trial.attempt.without_derivatives(), trial.ending.span
        h, end, changes = lax.stop_gradient((span.length, span.end, trial.stages.changes))
        # Nothing disturbs a state that has never moved, such as an absent strain.
        y = lax.stop_gradient(state.y[:, : self._count])
        has_moved = (y[0] != self._initial) | (state.size[: self._count] != abs(self._initial))

        def determinant(log_modulus: Array, angle: Array) -> Complex:
            s = Complex(jnp.cos(angle), jnp.sin(angle)) * jnp.exp(log_modulus)
            of_states = self._memory.transfer(log_modulus, angle) * has_moved
            gain = jax.tree.map(
                lambda *parts: jnp.concatenate(parts), of_states, *(x.transfer(s) for x in self._averages)
            )
            return newton.determinant(self.machine, gain, attempt.jacobian(changes, s, end))

        # The error estimate ignores a state near underflow, so only the guard lets it grow back on time.
        is_due = state.guard.is_due(h, self.setting.until) | is_a_trace(y[0], self.setting.nudge).any()
        is_due &= is_taken & self.setting.is_guarded & ~span.is_instant
        delay, fastest_turn = self.longest_delay(state.t, state.y), jnp.maximum(self._orders, 1).sum()
        is_unstable = grows_unresolved(determinant, h, delay, fastest_turn, is_due)
        nudges = jnp.where(is_unstable, held_back(y, lax.stop_gradient(self._initial), self.setting.nudge), 0)
        return state.guard.after(h, span.instant, is_due, is_unstable), nudges, is_unstable

    def _for_all_channels(self, by_state: Array, for_averages: float) -> Array:
        rest = jnp.full((*by_state.shape[:-1], len(self._averages)), for_averages, by_state.dtype)
        return jnp.concatenate([by_state, rest], axis=-1)

    def _is_stiff(self, state: State) -> Array | bool:
        """Whether the stages are solved with a Jacobian."""
        channels = self._equations.channels
        if not self._equations.has_slopes:
            return False
        return channels <= _MOST_ALWAYS_STIFF or self._system.operator.jumps or state.failures > channels

    def _guess(self, state: State, h: Array) -> Array:
        """Guess the stages by extrapolating the last step's polynomial, in channels where its top power stays small."""
        last, stages = Polynomial(state.y, state.guide), RADAU.stages
        ratio = lax.stop_gradient(jnp.where(state.pace.is_fresh, 0, h / state.pace.last_step))
        wildness = abs(state.guide[-1]) * (1 + 2 * ratio) ** (stages - 1) * (1 + ratio)
        is_tame, start = wildness < ratio * (abs(state.guide[0]) + abs(state.guide[1])), last.change(1.0)

        def carried_on(x: Array) -> Array:
            return jnp.where(is_tame, last.change(1 + x * ratio) - start, 0)

        guess = self.machine.map(carried_on, RADAU.knots[1:])
        return guess if state.jump is None else guess + state.jump.guess[None]

    def _next_jump(self, old: Jump, size: Array, change: Array, is_taken: Array, is_break: Array) -> Jump:
        reached = jnp.where(jnp.isfinite(change).all(), change, old.guess / 2)
        is_slight = (abs(change[0]) <= _SLIGHT_JUMP * self.setting.tolerance * size).all()
        return Jump(
            is_due=jnp.where(is_taken, is_break, old.is_due),
            guess=jnp.where(old.is_due & ~is_taken, reached, 0),
            was_slight=jnp.where(old.is_due & is_taken, is_slight, old.was_slight),
        )

    def _obstacle(self, state: State, is_lost: Array, is_taken: Array) -> Array:
        system, p = self._system, self.setting.fixed.p
        is_stuck = state.crawled > _MOST_CRAWLED + 2 * sum(map(len, state.switching.branches.values()))
        y = lax.stop_gradient(state.y[0, : self._count])
        return first_fault(
            (is_out_of_range(system, state.t, y, p, system.longest_varying_delay(p)), Reason.STRAY_DELAY),
            (is_lost, Reason.MEMORY_LIMIT),
            (is_stuck & state.switching.flipped.any() & is_taken, Reason.CHATTER),
            (is_stuck | ~(state.size.max() < _OVERFLOW), Reason.NOT_FINITE),
            dtype=jnp.int32,
        )

    def _piece(self, trial: _SolvedStep, curves: Polynomial, is_taken: Array) -> Piece:
        span, y = trial.ending.span, trial.attempt.y
        count, changes, rises = self._count, trial.stages.changes, trial.watched[1:] - trial.watched[:1]

        def curve(polynomial: Polynomial, changes: Array, noise: Array) -> StepCurve:
            if self._system.operator.jumps:  # there is nothing between the two sides of a jump
                polynomial = select(
                    span.is_instant, Polynomial(polynomial(1.0), 0 * polynomial.coefficients), polynomial
                )
            # The estimate is about ten times the true error.
            blur = abs(combined(RADAU.at_start, changes)) / 10 + noise + ROUNDING * abs(polynomial.start)
            return StepCurve(polynomial, lax.stop_gradient(blur))

        own = Polynomial(curves.start[0, :count], curves.coefficients[:, 0, :count])
        states = curve(own, changes[:, 0, :count], trial.linear.noise[0, :count])
        watched = curve(Polynomial.through(self.machine, trial.watched[0], rises), rises, trial.linear.watched_noise)
        knots = y[None] + jnp.concatenate([jnp.zeros_like(changes[:1]), changes])
        return Piece(is_taken, span, states, watched, knots[..., :count])
