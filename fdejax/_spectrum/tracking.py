"""Track the count of unstable roots along a parameter, and locate each change. The method is our own.

It is built like an integrator with events: propose a step, count at its end, locate the crossing if the count has
changed, and accept or reject. Each count is certain. That none changes and changes back between two is not proved.
To make that unlikely, a step never goes much beyond the nearest crossing that is forecast, from either of its ends.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fdejax._core.codes import Reason, first_fault
from fdejax._jax.control import select, while_in_turns
from fdejax._spectrum.family import ABSENT, UNCLEAR, Family, Probe, is_counted

# Where a root's real part is a parabola with two zeros, its vertex is at least twice the linear forecast away.
OVERSHOOT = 1.5
# The rest are empirical margins. First, distances relative to the parameter's scale.
_RESOLUTION = 1e-11  # a step this short is taken whatever it shows
_SHORTEST_FORECAST = 1e-7  # a nearer crossing is stepped over, and then located
_WIDEST_UNCLEAR = 1e-4  # the longest stretch with no count, as around a root on the axis, that is tolerated
# A range longer than this says nothing of the parameter's scale. Steps then grow in proportion to the value.
_LONGEST_EVEN_RANGE, _RELATIVE_STEP = 1e3, 0.5
# Near 0 the scale is a share of the range, or _STEPS_IN_SCALE smooth steps if that is less, down to a least share.
_SHARE_OF_RANGE, _STEPS_IN_SCALE, _LEAST_SHARE = 1e-3, 1e3, 1e-12
HINDSIGHT = 0.3  # of a step: with the count unchanged, a crossing this close behind may have undone another
_GROWTH, _CUT = 2, 0.47  # factors on the length after an accepted step, and after a rejected one
_FIRST_UNCLEAR_STEP, _UNCLEAR_GROWTH = 10 * _RESOLUTION, 4
_MOST_COUNTS, _MOST_WALK_STEPS = 2000, 500_000
_LEAP, _LEAP_FLOOR = 1e-4, 1e-9  # an entry of T has jumped if it changes by these shares of itself and the largest

_LOG_OF_ZERO = -1e300  # for ω = 0. Unlike -inf, it gives no NaN in a derivative
# Empirical margins of locating a crossing. Distances are relative to the parameter's scale, and shifts are in log ω.
_NEWTON_STEPS = 8
_SETTLED_DISTANCE, _SETTLED_SHIFT = 1e-9, 1e-8  # the error left after such a step is about its square
_LARGEST_SHIFT, _ASIDE = 0.5, 1e-7
_OUTSIDE = 1e-13  # how far beyond the step rounding may put a crossing that is on its end
_SAME_FORECAST = 1.5  # forecasts within this ratio may be of one root


class _ParameterStep(NamedTuple):
    start: Array
    end: Array
    length: Array
    direction: Array  # 1 or -1
    scale: Array  # of the parameter here: its magnitude, or more near 0

    @property
    def is_shortest(self) -> Array:
        """Whether bisection has gone as far as it can."""
        return self.length <= _RESOLUTION * self.scale

    def hides_no_pair(self, probe: Probe) -> Array:
        """Whether the forecast back from the step's end suggests that no roots crossed and returned."""
        is_far = probe.forecast.last_crossing > HINDSIGHT * self.length
        return (probe.unstable <= ABSENT) | is_far | (self.length <= _SHORTEST_FORECAST * self.scale)

    def is_clear_of_pairs(self, probe: Probe) -> Array:
        """Whether no complex pair is about to cross at the step's end, or just has."""
        return probe.forecast.complex_pair > _SHORTEST_FORECAST * self.scale


class _StepControl:
    """Chooses the steps from `start` to `stop`, which may lie on either side."""

    def __init__(self, start: Array, stop: Array, fewest_steps: int) -> None:
        self.stop, self.direction = stop, jnp.where(stop >= start, 1.0, -1.0)
        self._span, self._fewest_steps = jnp.abs(stop - start), fewest_steps
        self._even = jnp.minimum(self._span, _LONGEST_EVEN_RANGE)

    def step_from(
        self, value: Array, next_crossing: Array, smooth_step: Array, limit: Array, starting: Array
    ) -> _ParameterStep:
        """The longest step that the forecasts and the `limit` allow. The first has no length, and counts the start."""
        size, even = jnp.abs(value), self._even
        scale = size + jnp.clip(_STEPS_IN_SCALE * smooth_step, _LEAST_SHARE * even, _SHARE_OF_RANGE * even)
        forecast = jnp.maximum(jnp.minimum(OVERSHOOT * next_crossing, smooth_step), _SHORTEST_FORECAST * scale)
        limit = jnp.minimum(limit, even / self._fewest_steps + _RELATIVE_STEP * size)
        left = self.direction * (self.stop - value)
        length = jnp.where(starting, 0, jnp.minimum(jnp.minimum(limit, forecast), left))
        end = jnp.where(length == left, self.stop, value + self.direction * length)
        return _ParameterStep(value, end, length, self.direction, scale)

    def limit_after(self, step: _ParameterStep, limit: Array, before: Array, after: Array, starting: Array) -> Array:
        """The limit once a step is accepted, given the counts at its ends. An UNCLEAR stretch is crossed with care."""
        is_unclear = after == UNCLEAR
        becomes_unclear = is_unclear & (before != UNCLEAR) | (starting & is_unclear)
        begins = starting | ((before <= ABSENT) & is_counted(after))
        grown = jnp.where(begins, self._span, jnp.maximum(limit, _GROWTH * step.length))
        careful = [_FIRST_UNCLEAR_STEP * step.scale, _UNCLEAR_GROWTH * step.length]
        return jnp.select([becomes_unclear, is_unclear], careful, jnp.minimum(grown, self._span / self._fewest_steps))

    def is_long_unclear(self, step: _ParameterStep, last_clear: Array) -> Array:
        """Whether the step ends too far from the last value that had a count."""
        widest = _WIDEST_UNCLEAR * (jnp.abs(step.start) + _SHARE_OF_RANGE * self._even)
        return self.direction * (step.end - last_clear) > widest


class Changes(NamedTuple):
    """Where the count changes, in the order met; NaN beyond the last."""

    value: Array
    omega: Array  # NaN unless a complex pair crosses
    before: Array
    after: Array


class Track(NamedTuple):
    """The counts of unstable roots along the range, and where they change."""

    first: Array  # the count at the start, which may be ABSENT or UNCLEAR
    changes: Changes
    equilibrium: Any  # at the value reached
    reached: Array  # the last value examined: the stop, unless the changes filled up
    ended_clear: Array  # whether the count there was known
    spent: Array  # whether the budget of steps ran out. The reason is then LONG_SEARCH, but all up to `reached` holds
    reason: Array


class _LastProbe(NamedTuple):
    """What the next step needs of the last probe that was accepted."""

    value: Array
    equilibrium: Any
    unstable: Array
    sizes: Array
    next_crossing: Array
    smooth_step: Array
    near_zero_root: Array  # whether the next crossing is of a real root


class _Record(NamedTuple):
    """What the accepted steps have shown."""

    first: Array
    clear_value: Array  # the last value, and count, that was not UNCLEAR
    clear_count: Array
    ever_present: Array
    changes: Changes
    recorded: Array


class _TriedStep(NamedTuple):
    """A step that has been tried, and the change in the count over it."""

    step: _ParameterStep
    probe: Probe
    jump: Array


class _Tracker(NamedTuple):
    point: _LastProbe
    record: _Record
    limit: Array  # on the next step
    counts: Array
    walk_steps: Array
    reason: Array


class _AxisCrossing(NamedTuple):
    value: Array  # of the parameter
    log_omega: Array  # -inf for a real root
    explains: Array  # whether it lies in the step, and accounts for the whole jump


class _Newton(NamedTuple):
    value: Array
    log_omega: Array
    rightward: Array  # the sign of the root's velocity across the axis
    settled: Array
    steps: Array


def track_count(
    family: Family, start: Array, stop: Array, *, fewest_steps: int, capacity: int, only_pairs: bool
) -> Track:
    """Go from `start` to `stop`, and record up to `capacity` changes, or only the crossings of a complex pair."""
    control = _StepControl(start, stop, fewest_steps)

    def propose(old: _Tracker) -> _TriedStep:
        point = old.point
        step = control.step_from(point.value, point.next_crossing, point.smooth_step, old.limit, old.counts == 0)
        probe = family.probe(step.end, step.direction, unfinished(old))
        jump = jnp.where(is_counted(point.unstable) & is_counted(probe.unstable), probe.unstable - point.unstable, 0)
        return _TriedStep(step, probe, jump)

    def conclude(old: _Tracker, trial: _TriedStep, event: _AxisCrossing) -> _Tracker:
        point, record, starting, (step, probe, jump) = old.point, old.record, old.counts == 0, trial
        is_understood = jnp.where(probe.unstable == point.unstable, step.hides_no_pair(probe), event.explains)
        accepted = (point.unstable == UNCLEAR) | step.is_shortest | is_understood
        long_unclear = (probe.unstable == UNCLEAR) & control.is_long_unclear(step, record.clear_value)
        reason = jnp.where(accepted & long_unclear, probe.fault, jnp.int8(Reason.NONE))
        reason = jnp.where(
            accepted & _is_unexplained(old, probe, event, jump), jnp.int8(Reason.UNCLEAR_CROSSING), reason
        )

        taken = (
            _moved_to(probe, step, point),
            _extended(record, probe, event, starting, only_pairs),
            control.limit_after(step, old.limit, point.unstable, probe.unstable, starting),
        )
        refused = point, record, _CUT * step.length
        point, record, limit = select(accepted, taken, refused)
        return _Tracker(point, record, limit, old.counts + 1, old.walk_steps + probe.walk_steps, reason)

    def plain_step(carry: tuple[_Tracker, _TriedStep]) -> tuple[_Tracker, _TriedStep]:
        old = carry[0]
        trial = propose(old)
        no_event = _AxisCrossing(jnp.array(jnp.nan), jnp.array(jnp.nan), jnp.array(False))
        return select(trial.jump == 0, conclude(old, trial, no_event), old), trial

    def past_next_event(old: _Tracker) -> _Tracker:
        """Go to the next crossing and locate it. A batch's lanes locate theirs together, which is far cheaper."""
        old, trial = while_in_turns(
            lambda carry: unfinished(carry[0]) & (carry[1].jump == 0), plain_step, (old, no_trial)
        )
        return select(trial.jump == 0, old, conclude(old, trial, _locate_event(family, trial)))

    def has_further_to_go(tracker: _Tracker) -> Array:
        on_the_way = (control.direction * (stop - tracker.point.value) > 0) | (tracker.counts == 0)
        return on_the_way & (tracker.record.recorded < capacity) & (tracker.reason == Reason.NONE)

    def unfinished(tracker: _Tracker) -> Array:
        return has_further_to_go(tracker) & (tracker.counts < _MOST_COUNTS) & (tracker.walk_steps < _MOST_WALK_STEPS)

    no_step = _ParameterStep(*[jnp.zeros(())] * len(_ParameterStep._fields))
    no_trial = _TriedStep(no_step, family.blank_probe(start), jnp.zeros(()))
    end = jax.lax.while_loop(unfinished, past_next_event, _before_start(no_trial.probe, start, capacity))
    point, record, spent = end.point, end.record, has_further_to_go(end)
    never_clear = (end.reason == Reason.NONE) & (record.clear_count == UNCLEAR)
    reason = jnp.where(record.ever_present, end.reason, jnp.int8(Reason.NOT_FOUND))
    reason = first_fault((spent, Reason.LONG_SEARCH), (never_clear, Reason.NEAR_AXIS), (True, reason))
    return Track(record.first, record.changes, point.equilibrium, point.value, point.unstable != UNCLEAR, spent, reason)


def _locate_event(family: Family, trial: _TriedStep) -> _AxisCrossing:
    """Locate the one crossing that accounts for the jump in the count, searching back from the step's end."""
    step, probe, jump = trial
    forecast, direction = probe.forecast, step.direction
    # Only a real root changes the count by an odd number.
    real = (jump % 2 == 1) | is_real_root(-forecast.zero_root, forecast.last_crossing)
    start = step.end - direction * jnp.minimum(forecast.last_crossing, step.length)
    x = jnp.where(real, -jnp.inf, forecast.last_log_omega)
    value, log_omega, found = _solve_for_crossing(family, trial, start, x)
    slack = -_OUTSIDE * step.scale
    found &= (direction * (value - step.start) >= slack) & (direction * (step.end - value) >= slack)
    # A pair that crosses together with a real root must not pass as part of it.
    return _AxisCrossing(value, log_omega, found & ((log_omega > -jnp.inf) | step.is_clear_of_pairs(probe)))


def is_real_root(zero_root: Array, nearest: Array) -> Array:
    """Whether the `nearest` crossing is that of a real root, given the distance to a root at 0.

    The walk's low frequencies forecast the real root too, so which forecast is the least is a matter of rounding.
    """
    return (zero_root > 0) & (zero_root <= _SAME_FORECAST * nearest)


def _solve_for_crossing(family: Family, trial: _TriedStep, value: Array, x: Array) -> tuple[Array, Array, Array]:
    """Newton's method for det T(iω) = 0, in the parameter and x = log ω, with the multiplicity that the jump implies.

    It converges quickly if that multiplicity is right, and not at all otherwise.
    """
    (step, probe, jump), real = trial, x == -jnp.inf
    multiplicity = jnp.abs(jump) / jnp.where(real, 1, 2)

    def iterate(old: _Newton) -> _Newton:
        log_omega = jnp.where(real, _LOG_OF_ZERO, old.log_omega)
        a, b, is_finite = family.log_slopes(old.value, log_omega, probe, step.direction)
        determinant = (a.conj() * b).imag
        distance = multiplicity * jnp.where(real, -1 / b.real, a.imag / determinant)
        shift = jnp.where(real, 0, -multiplicity * b.imag / determinant)
        exact = ~jnp.isfinite(jnp.abs(b)) & is_finite
        return _Newton(
            value=jnp.where(exact, old.value, old.value + step.direction * distance),
            log_omega=jnp.where(exact, old.log_omega, old.log_omega + jnp.clip(shift, -_LARGEST_SHIFT, _LARGEST_SHIFT)),
            rightward=jnp.where(exact, old.rightward, jnp.sign(determinant)),
            settled=exact | ((jnp.abs(distance) < _SETTLED_DISTANCE * step.scale) & (jnp.abs(shift) < _SETTLED_SHIFT)),
            steps=old.steps + 1,
        )

    possible = (jump != 0) & (real | (jump % 2 == 0))
    # A start that is already on a simple root would settle at once, and so pass for any multiplicity.
    x = jnp.where(multiplicity > 1, x + _ASIDE, x)
    first = _Newton(value, x, jnp.sign(jump), jnp.array(False), jnp.array(0))
    last = while_in_turns(lambda old: possible & ~old.settled & (old.steps < _NEWTON_STEPS), iterate, first)
    return last.value, last.log_omega, last.settled & (real | (last.rightward == jnp.sign(jump)))


def _before_start(blank: Probe, start: Array, capacity: int) -> _Tracker:
    """The tracker before any count. The first count is made inside the loop, so that it is compiled only once."""
    changes = Changes(*[jnp.full(capacity, jnp.nan)] * len(Changes._fields))
    unknown, far, no, zero = jnp.array(UNCLEAR), jnp.array(jnp.inf), jnp.array(False), jnp.array(0)
    point = _LastProbe(
        start, blank.equilibrium, unknown, blank.sizes, next_crossing=far, smooth_step=far, near_zero_root=no
    )
    record = _Record(unknown, start, unknown, ever_present=no, changes=changes, recorded=zero)
    return _Tracker(point, record, limit=far, counts=zero, walk_steps=zero, reason=jnp.int8(Reason.NONE))


def _is_unexplained(old: _Tracker, probe: Probe, event: _AxisCrossing, jump: Array) -> Array:
    """Whether a crossing may be missed: in an UNCLEAR stretch, or a change that no crossing or jump in T explains."""
    before, after = old.point.sizes, probe.sizes
    leapt = (jnp.abs(after - before) > _LEAP * (after + before) + _LEAP_FLOOR * after.max()).any()
    through_unclear = (old.point.unstable == UNCLEAR) & is_counted(probe.unstable) & is_counted(old.record.clear_count)
    return ((jump != 0) & ~event.explains & ~leapt) | (through_unclear & ~old.point.near_zero_root)


def _moved_to(probe: Probe, step: _ParameterStep, old: _LastProbe) -> _LastProbe:
    """The point that an accepted step ends on. Without a count, its forecasts mean nothing."""
    counted, forecast = is_counted(probe.unstable), probe.forecast
    near_zero_root = is_real_root(forecast.zero_root, forecast.next_crossing) & step.is_clear_of_pairs(probe)
    return _LastProbe(
        value=probe.value,
        equilibrium=probe.equilibrium,
        unstable=probe.unstable,
        sizes=probe.sizes,
        next_crossing=jnp.where(counted, forecast.next_crossing, jnp.inf),
        smooth_step=jnp.where(counted & (forecast.smooth_step >= 0), forecast.smooth_step, jnp.inf),
        near_zero_root=jnp.where(counted, near_zero_root, old.near_zero_root),
    )


def _extended(old: _Record, probe: Probe, event: _AxisCrossing, starting: Array, only_pairs: bool) -> _Record:
    """The record with one more accepted step. A change with no crossing is put at the last value that had a count."""
    count, is_unclear = probe.unstable, probe.unstable == UNCLEAR
    is_pair = event.explains & (event.log_omega > -jnp.inf)
    changed = is_pair if only_pairs else (count != UNCLEAR) & (count != old.clear_count) & ~starting
    change = Changes(
        value=jnp.where(event.explains, event.value, old.clear_value),
        omega=jnp.where(is_pair, jnp.exp(event.log_omega), jnp.nan),
        before=old.clear_count,
        after=count,
    )
    slot = changed & (jnp.arange(len(old.changes.value)) == old.recorded)
    return _Record(
        first=jnp.where(starting, count, old.first),
        clear_value=jnp.where(is_unclear, old.clear_value, probe.value),
        clear_count=jnp.where(is_unclear, old.clear_count, count),
        ever_present=old.ever_present | (count != ABSENT),
        changes=jax.tree.map(lambda entry, table: jnp.where(slot, entry, table), change, old.changes),
        recorded=old.recorded + changed,
    )
