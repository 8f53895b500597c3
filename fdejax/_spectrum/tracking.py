"""Follow the count of unstable roots along a parameter, and locate each change. This is a search, not a proof.

Each count is certain. Between two counts, a pair of roots could cross and return unseen, so a step never goes much
beyond the nearest crossing that the roots' velocities forecast, from either of its ends. Where a root's real part
is a parabola, one and a half times the forecast falls short of the vertex, however narrow the window is.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fdejax._core.codes import Status
from fdejax._spectrum.axis_walk import AxisMatrix, count_unstable
from fdejax._spectrum.matrices import balancing, invert_balanced, magnitude, reweighted

# In place of a count, and below any: with a frozen angle, a count may be negative.
ABSENT, UNCLEAR = -1e9, -2e9

# Distances, relative to the parameter's size.
_RESOLUTION, _SHORTEST_FORECAST, _WIDEST_UNCLEAR = 1e-11, 1e-7, 1e-4
_MOST_COUNTS, _MOST_WALKER_STEPS = 2000, 500_000
# A longer range says nothing of the parameter's size. Beyond this, steps grow in proportion to the value.
_LONGEST_EVEN_RANGE, _GROWTH = 1e3, 0.5
# Near 0 the parameter's size is a share of the range; or, down to a limit, so many strides where T changes faster.
_SHARE_OF_RANGE, _STRIDES_IN_SIZE, _LEAST_SHARE = 1e-3, 1e3, 1e-12
_SAME_FORECAST = 1.5  # forecasts within this ratio may be of one root


class Family(NamedTuple):
    """T as a function of one parameter."""

    locate: Callable[[Array], tuple[Any, Array]]  # value -> an equilibrium, and its status
    matrix_at: Callable[[Array, Any], AxisMatrix]  # value, an equilibrium at a value near it -> T, differentiably


class Changes(NamedTuple):
    """Where the count changes, in the order met; NaN beyond the last."""

    value: Array
    omega: Array  # NaN unless a complex pair crosses
    before: Array
    after: Array


class Track(NamedTuple):
    first: Array  # the count at the start, which may be ABSENT or UNCLEAR
    changes: Changes
    equilibrium: Any  # at the value reached
    reached: Array  # the last value examined: the stop, unless the changes filled up
    ended_clear: Array  # whether the count there was known
    spent: Array  # whether it is UNCERTAIN only in that its budget ran out; all up to `reached` then stands
    status: Array


class _Marcher(NamedTuple):
    value: Array
    equilibrium: Any
    unstable: Array  # the count of unstable roots
    sizes: Array  # of T's entries
    ahead: Array
    near_zero_root: Array
    stride: Array
    limit: Array  # on the next step: halved by a failure, and grown by a success
    clear_value: Array  # the last value, and count, that was not UNCLEAR
    clear_count: Array
    first: Array
    ever_present: Array
    changes: Changes
    recorded: Array
    counts: Array
    walker_steps: Array
    status: Array


def track_count(family: Family, start: Array, stop: Array, *, strides: int, capacity: int, only_pairs: bool) -> Track:
    """Take at least `strides` steps, and record up to `capacity` changes, or only crossings of a complex pair."""
    way, span = jnp.where(stop >= start, 1.0, -1.0), jnp.abs(stop - start)
    even = jnp.minimum(span, _LONGEST_EVEN_RANGE)

    def moving_axis(
        value: Array, equilibrium: Any, weights: Array | None = None
    ) -> tuple[AxisMatrix, AxisMatrix, Array]:
        axis, change = jax.jvp(lambda value: family.matrix_at(value, equilibrium), (value,), (way,))
        weights = jnp.multiply(*balancing(axis.linear)) if weights is None else weights
        axis, change = (part._replace(linear=reweighted(part.linear, weights)) for part in (axis, change))
        return axis, change, weights

    def advance(old: _Marcher) -> _Marcher:
        size, starting = jnp.abs(old.value), old.counts == 0
        unit = size + jnp.clip(_STRIDES_IN_SIZE * old.stride, _LEAST_SHARE * even, _SHARE_OF_RANGE * even)
        forecast = jnp.maximum(jnp.minimum(1.5 * old.ahead, old.stride), _SHORTEST_FORECAST * unit)
        left, limit = way * (stop - old.value), jnp.minimum(old.limit, even / strides + _GROWTH * size)
        step = jnp.where(starting, 0, jnp.minimum(jnp.minimum(limit, forecast), left))
        value = jnp.where(step == left, stop, old.value + way * step)

        equilibrium, found = family.locate(value)
        axis, change, weights = moving_axis(value, equilibrium)
        counted = count_unstable(axis, change, unfinished(old))
        forecast_, sizes = counted.forecast_, magnitude(axis.linear) / jnp.where(weights > 0, weights, 1)
        assert forecast_ is not None
        fault = jnp.where(found != Status.OK, found, counted.status)
        absent = (found == Status.NO_EQUILIBRIUM) | (found == Status.INVALID_PARAMETER)
        count = jnp.select([absent, fault != Status.OK], [ABSENT, UNCLEAR], counted.roots)

        both = (old.unstable > ABSENT) & (count > ABSENT)
        jump = jnp.where(both, count - old.unstable, 0)
        # Only a real root changes the count by an odd number.
        real = (jump % 2 == 1) | _is_nearest(-forecast_.to_zero, forecast_.behind)
        crossing, x, explained = _locate_crossing(
            lambda value: moving_axis(value, equilibrium, weights)[:2],
            value - way * jnp.minimum(forecast_.behind, step),
            jnp.where(real, -jnp.inf, forecast_.behind_at),
            jump,
            way,
            unit,
        )
        explained &= (way * (crossing - old.value) >= -1e-13 * unit) & (way * (value - crossing) >= -1e-13 * unit)
        # A pair that crosses together with a real root must not pass as part of it.
        no_pair = forecast_.to_pair > _SHORTEST_FORECAST * unit
        explained &= (x > -jnp.inf) | no_pair
        shortest = step <= _RESOLUTION * unit
        smooth = (count <= ABSENT) | (forecast_.behind > 0.3 * step) | (step <= _SHORTEST_FORECAST * unit)
        accepted = (old.unstable == UNCLEAR) | shortest | jnp.where(count == old.unstable, smooth, explained)

        # Without a crossing, the count may change only where the equilibrium ends, jumps or has a zero root.
        leapt = (jnp.abs(sizes - old.sizes) > 1e-4 * (sizes + old.sizes) + 1e-9 * sizes.max()).any()
        through_unclear = (old.unstable == UNCLEAR) & (count > ABSENT) & (old.clear_count > ABSENT)
        unexplained = ((jump != 0) & ~explained & ~leapt) | (through_unclear & ~old.near_zero_root)
        widest = _WIDEST_UNCLEAR * (size + _SHARE_OF_RANGE * even)
        long_unclear = (count == UNCLEAR) & (way * (value - old.clear_value) > widest)
        status = jnp.where(accepted & long_unclear, fault, jnp.int8(Status.OK))
        status = jnp.where(accepted & unexplained, jnp.int8(Status.UNCERTAIN), status)

        pair = explained & (x > -jnp.inf)
        changed = pair if only_pairs else (count != UNCLEAR) & (count != old.clear_count) & ~starting
        event = Changes(
            jnp.where(explained, crossing, old.clear_value),
            jnp.where(pair, jnp.exp(x), jnp.nan),
            old.clear_count,
            count,
        )
        slot = changed & (jnp.arange(capacity) == old.recorded)
        entering = (count == UNCLEAR) & (old.unstable != UNCLEAR) | (starting & (count == UNCLEAR))
        growth = jnp.where(
            starting | ((old.unstable <= ABSENT) & (count > ABSENT)), span, jnp.maximum(old.limit, 2 * step)
        )
        new = old._replace(
            value=value,
            equilibrium=equilibrium,
            unstable=count,
            sizes=sizes,
            ahead=jnp.where(count > ABSENT, forecast_.ahead, jnp.inf),
            near_zero_root=jnp.where(
                count > ABSENT, _is_nearest(forecast_.to_zero, forecast_.ahead) & no_pair, old.near_zero_root
            ),
            stride=jnp.where((count > ABSENT) & (forecast_.stride >= 0), forecast_.stride, jnp.inf),
            limit=jnp.select(
                [entering, count == UNCLEAR], [10 * _RESOLUTION * unit, 4 * step], jnp.minimum(growth, span / strides)
            ),
            clear_value=jnp.where(count == UNCLEAR, old.clear_value, value),
            clear_count=jnp.where(count == UNCLEAR, old.clear_count, count),
            first=jnp.where(starting, count, old.first),
            ever_present=old.ever_present | (count != ABSENT),
            changes=jax.tree.map(lambda entry, table: jnp.where(slot, entry, table), event, old.changes),
            recorded=old.recorded + changed,
        )
        kept = jax.tree.map(lambda a, b: jnp.where(accepted, a, b), new, old._replace(limit=0.47 * step))
        return kept._replace(counts=old.counts + 1, walker_steps=old.walker_steps + counted.steps, status=status)

    def unfinished(marcher: _Marcher) -> Array:
        return (
            has_further_to_go(marcher) & (marcher.counts < _MOST_COUNTS) & (marcher.walker_steps < _MOST_WALKER_STEPS)
        )

    def has_further_to_go(marcher: _Marcher) -> Array:
        on_the_way = (way * (stop - marcher.value) > 0) | (marcher.counts == 0)
        return on_the_way & (marcher.recorded < capacity) & (marcher.status == Status.OK)

    equilibrium = jax.tree.map(jnp.zeros_like, jax.eval_shape(family.locate, start)[0])
    unknown, far, no, zero = jnp.array(UNCLEAR), jnp.array(jnp.inf), jnp.array(False), jnp.array(0)
    outset = _Marcher(
        value=start,
        equilibrium=equilibrium,
        unstable=unknown,
        sizes=jnp.zeros_like(jax.eval_shape(family.matrix_at, start, equilibrium).linear.now),
        ahead=far,
        near_zero_root=no,
        stride=far,
        limit=far,
        clear_value=start,
        clear_count=unknown,
        first=unknown,
        ever_present=no,
        changes=Changes(*[jnp.full(capacity, jnp.nan)] * len(Changes._fields)),
        recorded=zero,
        counts=zero,
        walker_steps=zero,
        status=jnp.int8(Status.OK),
    )
    end = jax.lax.while_loop(unfinished, advance, outset)
    spent = has_further_to_go(end)
    never_clear = (end.status == Status.OK) & (end.clear_count == UNCLEAR)
    status = jnp.where(end.ever_present, end.status, jnp.int8(Status.NO_EQUILIBRIUM))
    status = jnp.where(never_clear | spent, jnp.int8(Status.UNCERTAIN), status)
    return Track(end.first, end.changes, end.equilibrium, end.value, end.unstable != UNCLEAR, spent, status)


def _is_nearest(to_zero: Array, nearest: Array) -> Array:
    """Whether the `nearest` crossing is that of the real root.

    The nodes at low frequencies forecast the real root too, so which forecast is the least is a matter of rounding.
    """
    return (to_zero > 0) & (to_zero <= _SAME_FORECAST * nearest)


def _locate_crossing(
    moving_axis: Callable[[Array], tuple[AxisMatrix, AxisMatrix]],
    value: Array,
    x: Array,
    jump: Array,
    way: Array,
    unit: Array,
) -> tuple[Array, Array, Array]:
    """Newton's method for a root on the axis that accounts for the whole `jump` in the count.

    With the multiplicity that the jump implies, it converges quickly if that is right and not at all otherwise.
    """
    real = x == -jnp.inf
    multiplicity = jnp.abs(jump) / jnp.where(real, 1, 2)

    def step(carry: tuple[Array, Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array, Array]:
        value, x, rightward, _, steps = carry
        axis, change = moving_axis(value)
        finite_x = jnp.where(real, -1e300, x)
        a, b = axis.log_slopes(change, finite_x, invert_balanced(axis.matrix(finite_x))[0])
        skew = (a.conj() * b).imag
        distance = multiplicity * jnp.where(real, -1 / b.real, a.imag / skew)
        shift = jnp.where(real, 0, -multiplicity * b.imag / skew)
        exact = ~jnp.isfinite(jnp.abs(b)) & jnp.isfinite(axis.linear.now).all()
        settled = exact | ((jnp.abs(distance) < 1e-9 * unit) & (jnp.abs(shift) < 1e-8))
        value, x = jnp.where(exact, value, value + way * distance), jnp.where(exact, x, x + jnp.clip(shift, -0.5, 0.5))
        return value, x, jnp.where(exact, rightward, jnp.sign(skew)), settled, steps + 1

    possible = (jump != 0) & (real | (jump % 2 == 0))
    outset = value, x, jnp.sign(jump), jnp.array(False), jnp.array(0)
    value, x, rightward, settled, _ = jax.lax.while_loop(lambda c: possible & ~c[3] & (c[4] < 8), step, outset)
    return value, x, settled & (real | (rightward == jnp.sign(jump)))
