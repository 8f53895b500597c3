"""What `long_run` keeps of the last part of a run, and the outcome that it reads from that.

It keeps the range of each half, the mean, and the last crests. An outcome that these do not settle is `UNDECIDED`.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fdejax._core.codes import Outcome
from fdejax._simulate.backends.loop import Entry
from fdejax._simulate.recorders.base import Run, Table
from fdejax._simulate.recorders.extrema import Swing, turning_point
from fdejax._simulate.recorders.piece_turns import RunPart

CRESTS = 17  # enough to see a cycle of eight crests twice

# A range that goes like t^x is a cycle's if x lies between these. An oscillation that dies at a Hopf point has
# x = -1/2, and one that dies like exp(-εt) has x = -εt.
_SUSTAINED = (-0.005, 0.02)
_REPEATS = 2e-3  # how nearly crests must repeat: of the range, and of the period
_DRIFT, _RIPPLE = 2e-2, 1e-3  # of a state's size: the most that a steady state may still move, one way or to and fro
_RUNAWAY = 1e12  # growth past any population, well short of overflow


class Window(NamedTuple):
    """The notes of `KeepWindow`. The last axis of each array is the states."""

    recent: tuple[Array, Array, Array]  # the last nodes seen, the oldest first
    low: Array  # of each half
    high: Array
    total: Array  # by the trapezoid rule, in steps
    crest_count: Array
    swing: Swing | None  # in single precision, whose rounding can break one crest into many


@dataclass(frozen=True)
class KeepWindow:
    """Watches the nodes from `first` on. Its table is a ring of the latest crests.

    With a `swing`, the table has a row more, for the crest that is not yet confirmed.
    """

    in_lockstep: ClassVar[bool] = False

    def start(self, run: Run, first: Array) -> tuple[Window, Table]:
        y = run.initial.astype(float)
        far = jnp.full_like(y, jnp.inf)
        low, high = (jnp.stack([jnp.where(first == 0, y, none), none]) for none in (far, -far))
        swing = None if run.initial.dtype == jnp.float64 else Swing.start(y)
        window = Window((y, y, y), low, high, jnp.zeros_like(y), jnp.zeros(y.shape, jnp.int32), swing)
        return window, Table(CRESTS + (swing is not None), jnp.full((3, len(y)), jnp.nan))

    def record(self, run: Run, first: Array, window: Window, node: Array, y: Array) -> tuple[Window, Entry]:
        is_near = node >= first - len(window.recent) + 1
        idle = Entry(window.crest_count, jnp.zeros(y.shape, bool), jnp.zeros((3, len(y))))
        return lax.cond(is_near, lambda: _watch(window, first, run.mesh.steps, node, y), lambda: (window, idle))


def _watch(window: Window, first: Array, steps: Array, node: Array, y: Array) -> tuple[Window, Entry]:
    (earlier, before, middle), after = window.recent, y.astype(float)  # `middle` is at `node - 1`
    is_inner = node - 1 > first
    is_crest = is_inner & (middle > before) & (middle >= after)
    is_trough = is_inner & (middle < before) & (middle <= after)
    # Few nodes are turns. Behind this one condition, a generated kernel skips the arithmetic at all the others.
    is_turn = is_crest | is_trough
    offset, turn = (jnp.where(is_turn, x, 0) for x in turning_point(earlier, before, middle, after))

    halfway = (first + steps) // 2
    halves = jnp.stack([(node >= first) & (node <= halfway), node >= halfway])[:, None]
    lowest, highest = jnp.where(is_trough, turn, after)[None], jnp.where(is_crest, turn, after)[None]
    swing, is_due, is_counted = window.swing, is_crest, is_crest
    if window.swing is not None:
        swing, has_turned = window.swing.after(after, node > first, y.dtype)
        is_due = is_crest & window.swing.is_rising & (middle == window.swing.farthest)
        is_counted = has_turned & window.swing.is_rising
    watched = Window(
        recent=(before, middle, after),
        low=jnp.where(halves & (lowest < window.low), lowest, window.low),
        high=jnp.where(halves & (highest > window.high), highest, window.high),
        total=jnp.where(node > first, window.total + (middle + after) / 2, window.total),
        crest_count=window.crest_count + is_counted,
        swing=swing,
    )
    crest = jnp.stack([turn, node - 1 + offset, window.total + offset * middle])
    return watched, Entry(lax.rem(window.crest_count, jnp.int32(CRESTS + (swing is not None))), is_due, crest)


def last_crests(window: Window, table: Array) -> Array:
    """The crests, newest first, and NaN for those never seen: their height, time in steps, and `total` up to then."""
    rows = (window.crest_count[None] - 1 - jnp.arange(CRESTS, dtype=jnp.int32)[:, None]) % len(table)
    return jnp.take_along_axis(table, rows[:, None], axis=0, mode="promise_in_bounds")


class LateOutcome(NamedTuple):
    outcome: Array
    period: Array  # in the time unit of `stretch`
    mean: Array  # of each state


def judge(window: Window, crests: Array, size: Array, initial: Array, counted: Array, stretch: RunPart) -> LateOutcome:
    """Classify the run from the `counted` states alone. `size` is each state's largest magnitude in the run."""
    first, halfway, end = stretch
    early, late = window.high - window.low
    whole = window.high.max(axis=0) - window.low.min(axis=0)
    ageing = jnp.log((halfway + end) / (first + halfway))
    growth = jnp.log(late / early) / ageing
    # An odd number of steps makes the halves unequal, which matters to a drift.
    drift_growth = growth - jnp.log((end - halfway) / (halfway - first)) / ageing

    rounding, noise = (1e-13, 1e-7) if initial.dtype == jnp.float64 else (1e-6, 1e-5)
    is_flat = (whole <= noise * size) & ~((late > 2 * early) & (late > rounding * size))
    # A fractional solution nears its equilibrium like t^-α, so its range falls faster than 1/t.
    is_settling = (drift_growth < -1) & (whole <= jnp.where(window.crest_count == 0, _DRIFT, _RIPPLE) * size)
    # However far a state lies below its largest value, it is not still while it keeps climbing on its own scale.
    magnitude = jnp.maximum(abs(window.high), abs(window.low))
    is_climbing = (magnitude[1] > 2 * magnitude[0]) & (magnitude[0] > 0) & (window.crest_count == 0) & (late > early)
    is_steady = ((is_flat | is_settling) & ~is_climbing) | ~counted
    is_sustained = (window.crest_count >= 2) & (growth > _SUSTAINED[0]) & (growth < _SUSTAINED[1]) & ~is_steady

    period, cycle_mean = _cycle(crests, whole)
    # Ranges that are alike prove nothing unless each half holds a whole cycle.
    is_sustained &= jnp.where(jnp.isnan(period), window.crest_count >= CRESTS, period <= (end - first) / 2)
    runs_away = (growth > 0) & (magnitude[1] > _RUNAWAY * jnp.maximum(1, abs(initial).max())) & counted

    outcome = jnp.select(
        [runs_away.any(), is_steady.all(), (is_steady | is_sustained).all()],
        [Outcome.UNBOUNDED, Outcome.STEADY, Outcome.OSCILLATING],
        Outcome.UNDECIDED,
    )
    oscillates = outcome == Outcome.OSCILLATING
    periods = jnp.where(is_sustained, period, -jnp.inf)
    longest = periods[jnp.argmax(periods)]
    turns = longest / period
    is_common = (~is_sustained | (abs(turns - jnp.round(turns)) < 5 * _REPEATS * turns)).all()
    mean = jnp.where(oscillates & is_sustained & ~jnp.isnan(period), cycle_mean, window.total / (end - first))
    return LateOutcome(outcome.astype(jnp.int8), jnp.where(oscillates & is_common, longest, jnp.nan), mean)


def _cycle(crests: Array, extent: Array) -> tuple[Array, Array]:
    """The period and the mean over it, from the fewest crests after which heights and spacings repeat; else NaN."""
    height, time, total = crests[:, 0], crests[:, 1], crests[:, 2]
    shortest = jnp.zeros(extent.shape, int)
    for count in range(CRESTS // 2, 0, -1):
        spans = time[: count + 1] - time[count : 2 * count + 1]
        # A crest that was never seen is NaN, so it never counts as differing.
        differs = abs(height[: count + 1] - height[count : 2 * count + 1]) > _REPEATS * extent
        differs |= abs(spans - spans[0]) > _REPEATS * spans[0]
        shortest = jnp.where(~differs.any(axis=0) & ~jnp.isnan(spans[0]), count, shortest)

    def since(values: Array, back: Array) -> Array:
        return values[0] - jnp.take_along_axis(values, back[None], axis=0)[0]

    # Measure over as many whole cycles as agree: the phase's derivative grows with time, and so does its error.
    back, once = jnp.arange(CRESTS)[:, None], since(time, shortest)
    agrees = (back % shortest == 0) & (abs((time[0] - time) * shortest - once * back) <= _REPEATS * once * back)
    longest = jnp.where(agrees, back, 0).max(axis=0)
    span = jnp.where(shortest > 0, since(time, longest), jnp.nan)
    return span * shortest / longest, since(total, longest) / span
