"""The count of unstable roots from det T multiplied out, by the argument principle. The steps are our own.

Over each step det T stays so near its tangent that it cannot reach 0, nor turn by half a turn.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._core.codes import Reason, first_fault
from fdejax._spectrum.argument_principle import SHORTEST_STEP, WORST_CONDITION
from fdejax._spectrum.crossings import TURN
from fdejax._spectrum.expansion import AxisPoint, Enclosure, Expansion, first_zero, modulus, modulus_slope
from fdejax._spectrum.forecast import Count, Forecast, forecast_at_origin, smooth_step_of_expansion, updated_forecast

# Together these keep a step's turn below 180°: 90° to the nearest approach, 27° past it, and 53° off the tangent.
_OFF_TANGENT, _PAST_NEAREST = 0.8, 0.5
# Fast rows below this share of the rest put no root near enough to the axis to need a forecast. Empirical.
_FAR_FROM_CROSSING = 0.6
CLEAR_CONDITION = WORST_CONDITION / 10  # so that what is borderline is left to the general method
MOST_STEPS = 2000  # empirical: the general method is then as quick
FIRST_SPAN = 1.0


class _PhaseWalk(NamedTuple):
    point: AxisPoint
    span: Array  # the longest that the next step may be
    last: Array  # det T at the previous point
    turns: Array  # of det T round 0, counted as it passes the negative real axis
    steps: Array
    moving: Array
    lost: Array
    forecast: Forecast | None


def count_unstable(expansion: Expansion, change: Expansion | None = None, wanted: Array | bool = True) -> Count:
    """Count the roots with Re s > 0. The expansion's derivative in a parameter, `change`, adds a forecast."""
    at_zero, frozen = expansion.coefficients[:, 0].sum(), expansion.frozen
    fast_share = _OFF_TANGENT if change is None else _FAR_FROM_CROSSING
    if frozen is not None:
        # Once the frozen angle is constant, det T hardly moves until the powers of s become significant.
        set_in = frozen.set_in
        settled = (expansion.coefficients[:, 0] * jnp.exp(-1j * frozen.multiples * frozen.angle)).sum()
        felt = expansion.log_flat_within(jnp.abs(settled) / 2)

    def advance(walk: _PhaseWalk) -> _PhaseWalk:
        x, here = walk.point.x, expansion.enclose(walk.point, walk.span)
        value = here.values.sum()
        step = jnp.minimum(jnp.fmax(_step_near_tangent(here), _step_over_fast_rows(here, fast_share)), walk.span)
        following, span = x + step, next_span(step, walk.span)
        if frozen is not None:
            following = jnp.where(x < set_in, jnp.minimum(following, set_in), jnp.maximum(following, felt))
            span = jnp.where(x < set_in, span, jnp.where(x < felt, FIRST_SPAN, span))
        is_clear = CLEAR_CONDITION * modulus(value) > here.term_sizes
        lost = ~is_clear | ~(step > SHORTEST_STEP * (1 + jnp.abs(x))) | (walk.steps > MOST_STEPS)
        forecast = walk.forecast
        if change is not None and forecast is not None:
            smooth_step = smooth_step_of_expansion(expansion, change, walk.point, modulus(value))
            forecast = updated_forecast(forecast, x, *expansion.log_slopes(change, walk.point), smooth_step)
        turns = walk.turns + _passages(walk.last, value)
        return _PhaseWalk(
            expansion.at(following), span, value, turns, walk.steps + 1, ~lost & ~here.is_dominated, lost, forecast
        )

    singular = ~(CLEAR_CONDITION * jnp.abs(at_zero) > expansion.term_sizes[0])
    start = _PhaseWalk(
        point=expansion.at(expansion.log_flat_within(jnp.abs(at_zero) / 2, with_onset=True)),
        span=jnp.array(FIRST_SPAN),
        last=jnp.sign(at_zero) + 0j,
        turns=jnp.zeros(()),
        steps=jnp.array(0),
        moving=wanted & ~singular,
        lost=jnp.array(False),
        forecast=None if change is None else forecast_at_origin(change.coefficients[:, 0].sum() / at_zero),
    )
    walk = jax.lax.while_loop(lambda walk: walk.moving, advance, start)

    # Where the walk ends, and all round the arc that closes the contour, det T is within 90° of its leading term.
    phase = jnp.where(walk.last.imag >= 0, 1, -1) * jnp.abs(jnp.angle(walk.last)) + TURN * walk.turns
    roots = 2 * jnp.round((expansion.powers[-1] * np.pi / 2 - phase) / TURN) + (at_zero < 0)
    reason = first_fault((singular, Reason.ZERO_ROOT), (walk.lost | ~jnp.isfinite(roots), Reason.NEAR_AXIS))
    return Count(roots, reason, walk.steps, walk.forecast)


def next_span(step: Array, span: Array) -> Array:
    """The next span to enclose. Bounds loosen as it grows, so it stays near the steps they allow. Empirical."""
    return jnp.maximum(1.5 * step, jnp.sqrt(step * span))


def _step_near_tangent(here: Enclosure) -> Array:
    """A step over which det T keeps near its tangent, and that ends soon after the tangent is nearest to 0."""
    value, slope, bend = here.values.sum(), here.slopes.sum(), here.bends.sum()
    size, speed, product = modulus(value), modulus(slope), value.conj() * slope
    nearest = jnp.abs(product.imag) / speed
    # The tangent is no nearer to 0 than `nearest`, nor than its component along the present value.
    along = first_zero(_OFF_TANGENT * size, _OFF_TANGENT * product.real / size, bend)
    step = jnp.fmax(along, jnp.sqrt(2 * _OFF_TANGENT * nearest / bend))
    just_past = (_PAST_NEAREST * jnp.abs(product.imag) - product.real) / speed**2
    return jnp.where(product.real < 0, jnp.minimum(step, just_past), step)


def _step_over_fast_rows(here: Enclosure, share: float) -> Array:
    """A step over which the fast rows stay below that `share` of the rest, so that det T keeps to one half plane."""
    slow, fast, growth = here.without_fast_rows()
    value = slow.values.sum()
    rise = modulus_slope(value, slow.slopes.sum())
    return first_zero(share * modulus(value) - fast, share * rise - growth, slow.bends.sum())


def _passages(before: Array, after: Array) -> Array:
    """1 if a turn of under 180° passes the negative real axis anticlockwise, -1 if clockwise, and otherwise 0."""
    turning = (before.conj() * after).imag
    falls, rises = (before.imag >= 0) & (after.imag < 0), (before.imag < 0) & (after.imag >= 0)
    return jnp.where(falls & (turning > 0), 1.0, jnp.where(rises & (turning < 0), -1.0, 0.0))
