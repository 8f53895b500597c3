"""Track the count of unstable roots along a parameter, and locate each change. The method is our own.

It is built like an integrator with events: propose a step, count at its end, locate the crossing if the count has
changed, and accept or reject. Each count is certain. That none changes and changes back between two is not proved.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fdejax._core.codes import Reason, first_fault
from fdejax._jax.control import select, while_in_turns
from fdejax._spectrum.events import AxisCrossing, is_real_root, locate_event
from fdejax._spectrum.family import ABSENT, UNCLEAR, Family, Probe, is_counted
from fdejax._spectrum.step_control import ParameterStep, StepControl

# Empirical.
_MOST_COUNTS, _MOST_WALK_STEPS = 2000, 500_000
_LEAP, _LEAP_FLOOR = 1e-4, 1e-9  # an entry of T has jumped if it changes by these shares of itself and the largest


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
    spent: Array  # whether the budget of steps ran out. The reason then says so, but all up to `reached` holds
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

    step: ParameterStep
    probe: Probe
    jump: Array


class _Tracker(NamedTuple):
    point: _LastProbe
    record: _Record
    limit: Array  # on the next step
    counts: Array
    walk_steps: Array
    reason: Array


def track_count(
    family: Family, start: Array, stop: Array, *, fewest_steps: int, capacity: int, only_pairs: bool
) -> Track:
    """Go from `start` to `stop`, and record up to `capacity` changes, or only the crossings of a complex pair."""
    control = StepControl(start, stop, fewest_steps)

    def propose(old: _Tracker) -> _TriedStep:
        point = old.point
        step = control.step_from(point.value, point.next_crossing, point.smooth_step, old.limit, old.counts == 0)
        probe = family.probe(step.end, step.direction, unfinished(old))
        jump = jnp.where(is_counted(point.unstable) & is_counted(probe.unstable), probe.unstable - point.unstable, 0)
        return _TriedStep(step, probe, jump)

    def conclude(old: _Tracker, trial: _TriedStep, event: AxisCrossing) -> _Tracker:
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
        refused = point, record, control.limit_after_rejecting(step)
        point, record, limit = select(accepted, taken, refused)
        return _Tracker(point, record, limit, old.counts + 1, old.walk_steps + probe.walk_steps, reason)

    def plain_step(carry: tuple[_Tracker, _TriedStep]) -> tuple[_Tracker, _TriedStep]:
        old = carry[0]
        trial = propose(old)
        return select(trial.jump == 0, conclude(old, trial, AxisCrossing.none()), old), trial

    def past_next_event(old: _Tracker) -> _Tracker:
        """Go to the next crossing and locate it. A batch's lanes locate theirs together, which is far cheaper."""
        old, trial = while_in_turns(
            lambda carry: unfinished(carry[0]) & (carry[1].jump == 0), plain_step, (old, no_trial)
        )
        return select(trial.jump == 0, old, conclude(old, trial, locate_event(family, *trial)))

    def has_further_to_go(tracker: _Tracker) -> Array:
        on_the_way = (control.direction * (stop - tracker.point.value) > 0) | (tracker.counts == 0)
        return on_the_way & (tracker.record.recorded < capacity) & (tracker.reason == Reason.NONE)

    def unfinished(tracker: _Tracker) -> Array:
        return has_further_to_go(tracker) & (tracker.counts < _MOST_COUNTS) & (tracker.walk_steps < _MOST_WALK_STEPS)

    no_trial = _blank_trial(family, start)
    end = jax.lax.while_loop(unfinished, past_next_event, _before_start(no_trial.probe, start, capacity))
    point, record, spent = end.point, end.record, has_further_to_go(end)
    never_clear = (end.reason == Reason.NONE) & (record.clear_count == UNCLEAR)
    reason = jnp.where(record.ever_present, end.reason, jnp.int8(Reason.NOT_FOUND))
    reason = first_fault((spent, Reason.LONG_SEARCH), (never_clear, Reason.NEAR_AXIS), (True, reason))
    return Track(record.first, record.changes, point.equilibrium, point.value, point.unstable != UNCLEAR, spent, reason)


def _blank_trial(family: Family, start: Array) -> _TriedStep:
    return _TriedStep(
        ParameterStep(*[jnp.zeros(())] * len(ParameterStep._fields)), family.blank_probe(start), jnp.zeros(())
    )


def _before_start(blank: Probe, start: Array, capacity: int) -> _Tracker:
    """The tracker before any count. The first count is made inside the loop, so that it is compiled only once."""
    changes = Changes(*[jnp.full(capacity, jnp.nan)] * len(Changes._fields))
    unknown, far, no, zero = jnp.array(UNCLEAR), jnp.array(jnp.inf), jnp.array(False), jnp.array(0)
    point = _LastProbe(
        start, blank.equilibrium, unknown, blank.sizes, next_crossing=far, smooth_step=far, near_zero_root=no
    )
    record = _Record(unknown, start, unknown, ever_present=no, changes=changes, recorded=zero)
    return _Tracker(point, record, limit=far, counts=zero, walk_steps=zero, reason=jnp.int8(Reason.NONE))


def _is_unexplained(old: _Tracker, probe: Probe, event: AxisCrossing, jump: Array) -> Array:
    """Whether a crossing may be missed: in an UNCLEAR stretch, or a change that no crossing or jump in T explains."""
    before, after = old.point.sizes, probe.sizes
    leapt = (jnp.abs(after - before) > _LEAP * (after + before) + _LEAP_FLOOR * after.max()).any()
    through_unclear = (old.point.unstable == UNCLEAR) & is_counted(probe.unstable) & is_counted(old.record.clear_count)
    return ((jump != 0) & ~event.explains & ~leapt) | (through_unclear & ~old.point.near_zero_root)


def _moved_to(probe: Probe, step: ParameterStep, old: _LastProbe) -> _LastProbe:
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


def _extended(old: _Record, probe: Probe, event: AxisCrossing, starting: Array, only_pairs: bool) -> _Record:
    """The record with one more accepted step. A change with no crossing is put at the last value that had a count."""
    count, is_unclear, is_pair = probe.unstable, probe.unstable == UNCLEAR, event.is_pair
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
