"""Where steps must end: at switches, at landmarks, and at the echoes of breaks.

A switch in time is found before the step is tried. One that a state triggers shows only afterwards, so the step is then
tried again, aimed at it. Both kinds are located as the first place where a gap turns negative. A step is also refused
if a clearance may dip between two knots, since it may have passed over a pulse that no knot shows.

A break is a time at which the solution is not smooth. After a jump in the rates the solution starts like (t - break)^α.
That power is the break's smoothness. One delay later the rates have that shape, so the solution has an echo that is
smoother by α. Steps end on each echo, until they are so smooth that a step can pass over them.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fdejax._jax.control import select
from fdejax._model.features import Kind
from fdejax._model.switches import SLIDING, Gaps, Held
from fdejax._numerics.magnitudes import excess, magnitude, only_tangents
from fdejax._simulate.backends.routine import Machine, read, write
from fdejax._simulate.collocation.equations import Fixed, StepEquations
from fdejax._simulate.collocation.tableau import RADAU, Polynomial, Span

_MOST_TURNS = 64  # of Newton's method, or of bisection where that fails
_SETTLED = 1e-6  # of the step: a larger correction at the root means that the gap jumps there, or only touches zero

_DEEP = 0.5  # a dip falls below this share of the lower end of its cell, the interval between two knots
_STEEPER = 8  # an end cell has one neighbour. The slope on its other side is taken as this many times that one's

_OVERSHOOT = 0.05  # of a step that is aimed at a switch: how far past its end the switch is looked for
_MOST_AIMS = 6
_MOST_PHASE = 2.0  # of a wave in one step. That is past its next landmark, and too little for the knots to skip any
_GAP_ROUNDING = 1e-12  # of the widest that a gap has been
_NARROWEST_DIP = 1e5  # instants
_ON_TARGET, _BAND = 0.03, 0.1  # of the tolerance

MOST_BREAKS = 1024  # breaks with echoes still to come. With more, some echoes are left to the error control
_MOST_ECHOES = 100  # of one break. With several delays, each echo has several of its own
_SMOOTH = 0.25  # an echo is passed over once its smoothness is 1 plus this times the logarithm of 1/tolerance


class GapCrossing(NamedTuple):
    is_found: Array
    place: Array  # it has derivatives in the parameters
    flips: Array  # whether each gap crosses there


def first_crossing(
    gaps_at: Callable[[Array], Array], places: Array, samples: Array, has_flipped: Array, resolution: Array
) -> GapCrossing:
    """Where a gap first turns negative, to within `resolution`. `samples` are the gaps at the rising `places`.

    A gap that `has_flipped` just now may start a little below zero, and counts only if it falls further.
    """
    samples, places = lax.stop_gradient((samples, places))
    allowance = jnp.where(has_flipped & (samples[0] < 0), samples[0], 0)
    is_negative = samples < allowance[None]
    is_past = is_negative.any(axis=1)
    is_first = is_past & (jnp.cumsum(is_past, dtype=jnp.int32) == 1)
    candidates, is_found = (is_negative & is_first[:, None]).any(axis=0), is_past.any()
    low, high = (jnp.where(is_first, x, 0).sum() for x in (jnp.concatenate([places[:1], places[:-1]]), places))

    def with_slopes(x: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda x: gaps_at(x) - allowance, (x,), (jnp.ones(()),))

    def lowest(values: Array) -> Array:
        return np.arange(len(values)) == jnp.argmin(jnp.where(candidates, values, jnp.inf))

    def refine(search: Any) -> Any:
        x, low, high, _, turns = search
        values, slopes = lax.stop_gradient(with_slopes(x))
        value, slope = (jnp.where(lowest(values), each, 0).sum() for each in (values, slopes))
        low, high = jnp.where(value < 0, low, x), jnp.where(value < 0, x, high)
        newton = x - value / slope
        is_useful = (slope < 0) & (newton >= low - resolution) & (newton <= high)
        moved = jnp.where(is_useful, jnp.maximum(newton, low), (low + high) / 2)
        return moved, low, high, abs(moved - x) > resolution, turns + 1

    start = (low + high) / 2, low, high, is_found, jnp.int32(0)
    root = lax.stop_gradient(lax.while_loop(lambda s: s[3] & (s[4] < _MOST_TURNS), refine, start)[0])

    # Two more corrections, which change the value little, give the root its first and second derivatives.
    values, slopes = with_slopes(root)
    slopes = lax.stop_gradient(slopes)
    is_smooth = candidates & (abs(values) < jnp.maximum(_SETTLED, 2 * resolution) * -slopes)
    slopes = jnp.where(is_smooth, slopes, -1)
    shifts = jnp.where(is_smooth, -values / slopes, 0)
    is_leading = lowest(jnp.where(is_smooth, shifts, jnp.where(values < 0, -1, values)))
    shift = jnp.where(is_leading, shifts, 0).sum()
    further = jnp.where(is_leading & is_smooth, (allowance - gaps_at(root + shift)) / slopes, 0).sum()
    # Gaps that cross together, and move together, flip together. Otherwise each gets a step of its own.
    is_tied = excess(shifts - shift, 8 * resolution + 1e-9 * magnitude(only_tangents(shift))) <= 1
    flips = is_leading | (candidates & is_tied & (is_smooth | (values < 0)))
    return GapCrossing(is_found, root + only_tangents(shift + further), flips & is_found)


def first_dip(clearances: Array, noise: Array, follows_a_break: Array) -> Array:
    """The place in the step of a clearance's first dip, or infinity. `clearances` is (knot, clearance).

    Near its minimum a clearance is convex, so within a cell it lies above the secants of both neighbouring cells. One
    that reaches zero is a switch or a pole, which is found in other ways.
    """
    widths = np.diff(RADAU.knots)[:, None]
    clearances = jnp.where(clearances[-1:] + clearances[:1] < 0, -clearances, clearances)
    start, end = clearances[:-1], clearances[1:]
    slopes = (end - start) / widths
    before = jnp.vstack([-_STEEPER * slopes[1:2], slopes[:-1]])
    after = jnp.vstack([slopes[1:], -_STEEPER * slopes[-2:-1]])
    is_valley, lower = (before < 0) & (after > 0), jnp.minimum(start, end)
    meeting = jnp.clip((end - start - after * widths) / jnp.where(is_valley, before - after, 1), 0, widths)
    bound = jnp.maximum(start + before * meeting, end + after * (meeting - widths))
    is_dip = is_valley & (bound < _DEEP * lower) & (lower > noise[None])
    # The gap of a switch that has just flipped starts from zero, which is no dip.
    is_dip &= ~(follows_a_break & (np.arange(len(widths)) == 0))[:, None]
    return jnp.where(is_dip, RADAU.knots[:-1, None] + meeting, jnp.inf).min()


class Switching(NamedTuple):
    """The state of the switches. Varying delays' echoes are found like state switches, and follow them in arrays."""

    branches: dict[str, Array]
    flipped_in_time: Array  # since the last step that was more than an instant
    flipped: Array
    reach: Array  # the widest that each state's gap has been
    widest: Array  # the most that each clearance has been
    aims: Array  # how often the step has been aimed at a switch
    target: Array
    aimed_at: Array

    @property
    def is_sliding(self) -> Array:
        return (self.branches[Kind.BY_STATE.name] == SLIDING).any()


class Ending(NamedTuple):
    span: Span
    flips: Array  # of the switches in time


class Events:
    def __init__(self, machine: Machine, equations: StepEquations, fixed: Fixed, tolerance: Array) -> None:
        self._machine, self._fixed, self._tolerance = machine, fixed, tolerance
        self._equations, self._switches = equations, equations.switches
        self.by_state = len(self._switches.can_slide)

    def init(self, channels: Array) -> Switching:
        branches, gaps = self._equations.first_branches(channels, self._fixed), self.by_state
        none = jnp.zeros(gaps + len(self._equations.varying_delays), bool)
        in_time = jnp.zeros(len(branches[Kind.IN_TIME.name]), bool)
        widest = jnp.zeros(self._switches.is_gap.size)
        return Switching(branches, in_time, none, jnp.zeros(gaps), widest, jnp.int32(0), jnp.zeros(()), none)

    def held(self, state: Switching) -> Held:
        return Held(state.branches, _BAND * self._tolerance * jnp.maximum(state.reach, 1e-200))

    def end_of_step(self, state: Switching, t: Array, end: Array, instant: Array, until: Array) -> Ending:
        """The next step's span, which ends no later than `end`, and the switches in time that flip at its end."""
        end, flips = jnp.where(state.aims > 0, state.target, end), state.flipped_in_time
        if self._switches.has_waves:
            h = lax.stop_gradient(end - t)
            turn = self._largest_turn(state, t, h)
            end = jnp.where(turn > _MOST_PHASE, t + h * _MOST_PHASE / jnp.maximum(turn, 1), end)
        for kind in filter(self._switches.has, (Kind.LANDMARK, Kind.IN_TIME)):
            # The search goes an instant past the step, for rounding, but leaves out a switch at the end of the run.
            reach = lax.stop_gradient(jnp.maximum(jnp.minimum(end + instant, until - instant) - t, instant))
            crossing = self._in_time(kind, state, t, reach, instant)
            end = jnp.where(crossing.is_found, t + crossing.place * reach, end)
            flips = crossing.flips if kind is Kind.IN_TIME else flips
        return Ending(Span.between(t, end, instant), flips)

    def _largest_turn(self, state: Switching, t: Array, h: Array) -> Array:
        """How far a wave would turn in the step, if it kept to its fastest rate there."""
        knots, held = RADAU.knots, self.held(state)
        phases = self._machine.map(lambda x: self._switches.phases(t + x * h, self._fixed, held), knots)
        rates = lax.stop_gradient(abs(phases[1:] - phases[:-1]) / np.diff(knots)[:, None])
        return jnp.where(rates < jnp.inf, rates, 0).max()

    def _in_time(self, kind: Kind, state: Switching, t: Array, reach: Array, instant: Array) -> GapCrossing:
        def switches_at(x: Array) -> Gaps:
            return self._switches.in_time(kind, t + x * reach, self._fixed, self.held(state))

        def gaps_at(x: Array) -> Array:
            return switches_at(x).gaps

        places, resolution = jnp.asarray(RADAU.knots), instant / 16 / reach + 1e-15
        if kind is Kind.IN_TIME:
            return first_crossing(
                gaps_at, places, self._machine.map(gaps_at, places), state.flipped_in_time, resolution
            )
        # The step may start on a landmark, so the signs are those just after it.
        places = jnp.maximum(places, 1e-9 + 2 * instant / reach)
        samples, rounding = self._machine.map(switches_at, places)
        signs, rounding = lax.stop_gradient((jnp.sign(samples[0]), rounding.max(axis=0)))
        samples = jnp.where(abs(samples) > rounding[None], signs[None] * samples, 0)
        return first_crossing(lambda x: signs * gaps_at(x), places, samples, jnp.zeros(len(signs), bool), resolution)

    def dip(self, state: Switching, span: Span, clearances: Array, follows_a_break: Array) -> tuple[Switching, Array]:
        """Where in the step a pulse may lie unseen, or infinity. An aimed step was checked before it was aimed."""
        sizes = abs(clearances).max(axis=0)
        widest = jnp.where(sizes < jnp.inf, jnp.maximum(state.widest, sizes), state.widest)
        noise = jnp.where(self._switches.is_gap, _GAP_ROUNDING * widest, 0)
        place = first_dip(clearances, noise, follows_a_break)
        is_open = (state.aims == 0) & (span.length > _NARROWEST_DIP * span.instant)
        return state._replace(widest=widest), jnp.where(is_open, place, jnp.inf)

    def aim(
        self, state: Switching, span: Span, gaps: Array, is_usable: Array, longest: Array
    ) -> tuple[Switching, Array]:
        """Given the `gaps` of the states' switches at the knots, aim at the first that the step has crossed.

        It also returns the switches that flip at the step's end. If the new state has `aims`, the step is tried again.
        `longest` is the most that the error allows a step to be.
        """
        curves, is_aimed = Polynomial.through(self._machine, gaps[0], gaps[1:] - gaps[:1]), state.aims > 0
        beyond = jnp.where(is_aimed, 1 + _OVERSHOOT, 1)
        places, samples = (
            jnp.append(RADAU.knots, beyond),
            jnp.vstack([gaps, jnp.where(is_aimed, curves(beyond), gaps[-1])]),
        )
        crossing = first_crossing(
            curves.__call__, places, samples, state.flipped, span.instant / 16 / span.length + 1e-15
        )
        target = span.time(crossing.place)
        allowed = _ON_TARGET * self._tolerance * (lax.stop_gradient(span.length) + magnitude(only_tangents(target)))
        is_there = (excess(target - span.end, allowed + span.instant) <= 1) | (state.aims >= _MOST_AIMS)
        is_there |= span.is_instant
        is_found = crossing.is_found & is_usable
        is_missed = is_found & ~is_there & (target - span.start <= (1 + _OVERSHOOT) * longest)
        # Within an instant the gaps are only rounding, so the step that was aimed says what flips.
        flips = jnp.where(is_aimed & span.is_instant, state.aimed_at, crossing.flips & is_there)
        widest = lax.stop_gradient(abs(gaps[:, : self.by_state]).max(axis=0))
        is_measured = is_usable & (state.branches[Kind.BY_STATE.name] != SLIDING) & (widest < jnp.inf)
        aimed = state._replace(
            reach=jnp.where(is_measured, jnp.maximum(state.reach, widest), state.reach),
            aims=jnp.where(is_missed, state.aims + 1, 0),
            target=jnp.where(is_missed, target, 0),
            aimed_at=crossing.flips,
        )
        return aimed, flips

    def overshoot(self, state: Switching, flips: Array, gaps: Array, states: int) -> tuple[Array, Array]:
        """Which states have just met a level that a switch compares them with, and how far they are from it."""
        which, slopes = self._switches.levelled, self._switches.level_slopes
        branches = state.branches[Kind.BY_STATE.name]
        is_met, misses = flips[: self.by_state] & (branches != SLIDING), slopes * (2 * branches - 1) * gaps
        is_own = is_met[:, None] & ((which[:, None] == np.arange(states)) & (slopes != 0)[:, None])
        counts = is_own.sum(axis=0)
        return counts > 0, jnp.where(is_own, misses[:, None], 0).sum(axis=0) / jnp.maximum(counts, 1)

    def after_step(self, state: Switching, ending: Ending, flips: Array, beyond: Array) -> Switching:
        """The branches after a step that was taken. `beyond` has the other side of each of the states' switches."""
        span, branches, own = ending.span, dict(state.branches), flips[: self.by_state]
        if self._switches.has(Kind.IN_TIME):
            later = self._switches.in_time(Kind.IN_TIME, span.end, self._fixed, self.held(state)).beyond
            branches[Kind.IN_TIME.name] = jnp.where(ending.flips, later, branches[Kind.IN_TIME.name])
        old = branches[Kind.BY_STATE.name]
        # A switch that flips back as soon as it has flipped pushes the solution towards itself from both sides.
        slides = self._switches.can_slide & span.is_instant & state.flipped[: self.by_state] & (old != SLIDING)
        branches[Kind.BY_STATE.name] = jnp.where(own, jnp.where(slides, SLIDING, beyond), old)
        flipped = select(
            span.is_instant, (state.flipped_in_time | ending.flips, state.flipped | flips), (ending.flips, flips)
        )
        return state._replace(branches=lax.stop_gradient(branches), flipped_in_time=flipped[0], flipped=flipped[1])


class Echoes(NamedTuple):
    """The next echo of each delay, the constant delays first. A time is infinite if there is none."""

    times: Array  # of the constant delays' echoes
    varying_sources: Array  # the time of the break that each varying delay has yet to reach
    smoothness: Array  # of the breaks


class Breaks(NamedTuple):
    rows: Array  # storage: each break's time and smoothness
    recorded: Array
    cursors: Array  # for each delay, the break whose echo is the next
    latest: Array  # the last row

    @staticmethod
    def init(rows: Array, delays: int, smoothness: Array) -> "Breaks":
        first = jnp.stack([jnp.zeros(()), smoothness])
        return Breaks(write(rows, jnp.int32(0), first), jnp.int32(1), jnp.zeros(delays, jnp.int32), first)

    def echoes(self, machine: Machine, constant_lengths: Array, instant: Array) -> Echoes:
        if not len(self.cursors):
            return Echoes(*[jnp.zeros(0)] * 3)
        rows = machine.map(lambda cursor: read(self.rows, cursor & (MOST_BREAKS - 1)), self.cursors)
        count = len(constant_lengths)
        sources = jnp.where(self.cursors < self.recorded, rows[:, 0], jnp.inf)
        times = jnp.where(constant_lengths > instant, sources[:count] + constant_lengths, jnp.inf)
        return Echoes(times, sources[count:], lax.stop_gradient(rows[:, 1]))

    def after(self, has_passed: Array, t: Array, smoothness: Array, is_new: Array, instant: Array) -> "Breaks":
        """Move on each delay whose echo `has_passed`. A new break within an `instant` of a rougher one is left out."""
        is_new &= (t > self.latest[0] + instant) | (smoothness < self.latest[1])
        row, count = jnp.stack([t, smoothness]), self.recorded + is_new.astype(jnp.int32)
        cursors = jnp.maximum(self.cursors + has_passed.astype(jnp.int32), count - (MOST_BREAKS - 1))
        return Breaks(
            write(self.rows, self.recorded & (MOST_BREAKS - 1), row),
            count,
            cursors,
            jnp.where(is_new, row, self.latest),
        )


def smoothest_followed(tolerance: Array) -> Array:
    return jnp.clip(1 - _SMOOTH * jnp.log(tolerance), 2.5, RADAU.stages)


def smoothing(gained: Array, delays: int, smoothest: Array) -> Array:
    """The smoothness that an echo is credited with over its break. With several delays it may exceed `gained`.

    Otherwise the number of echoes would grow like a power of the number of generations.
    """
    if delays < 2:
        return gained
    generations = next(depth for depth in itertools.count(1) if math.comb(delays + depth + 1, delays) > _MOST_ECHOES)
    return jnp.maximum(gained, smoothest / (generations + 0.5))
