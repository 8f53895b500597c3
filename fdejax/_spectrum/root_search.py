"""The rightmost roots: found by Newton's method from many starts, and accepted once a count shows none is missing.

The search is in w = log s, where T has no branch cut, and in the upper half plane, as roots come in conjugates.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._core.codes import Status, first_fault
from fdejax._numerics.inverse import apply
from fdejax._spectrum import axis_walk, contour
from fdejax._spectrum.linearisation import Linearisation, weighted_sum
from fdejax._spectrum.matrices import invert_balanced, trace_of_product

# The contour runs this far past the cut, onto the next sheet, because at order 1 real roots lie on the cut itself.
_PAST_CUT = 0.0312
_SAME = 1e-7  # roots closer than this in log s are one
_MOST_ROUNDS, _NEWTON_STEPS = 10, 40
# Newton's steps never shrink below the mth root of rounding at a root of multiplicity m. Once they are this short,
# and rounding is this share of det T, the search has arrived.
_SHORT_STEP, _LOST_IN_ROUNDING = 1e-2, 0.3
_STEPS_PAST_REPEATED = 200_000  # more for the count: det T is flat round a repeated root, which shortens the steps


class RootSet(NamedTuple):
    """Distinct roots, rightmost first. An unused entry has no multiplicity."""

    circles: contour.Circle

    @property
    def multiplicity(self) -> Array:
        return jnp.nan_to_num(self.circles.multiplicity)

    @property
    def real_parts(self) -> Array:
        return jnp.where(self.multiplicity > 0, jnp.exp(self.circles.centre).real, -jnp.inf)

    @property
    def is_real(self) -> Array:
        angle = self.circles.centre.imag
        return (angle < _SAME) | (jnp.abs(angle - np.pi) < _SAME)

    @property
    def on_principal_sheet(self) -> Array:
        """How many roots each entry stands for, with its conjugate."""
        return self.multiplicity * jnp.select([self.is_real, self.circles.centre.imag < np.pi], [1, 2], 0)

    @property
    def within_contour(self) -> Array:
        return self.multiplicity * jnp.where(self.circles.centre.imag < _SAME, 1, 2)


def rightmost(linear: Linearisation, count: int) -> tuple[RootSet, Array]:
    """At least `count` roots of a balanced linearisation, or all that it has, with none missing on their right."""
    linear = linear._replace(delays=jnp.where((linear.delayed != 0).any(axis=(1, 2)), linear.delays, 0))
    longest, outer = linear.delays.max(initial=0), axis_walk.log_radius(linear)
    origin = axis_walk.leave_origin(linear, jnp.log(linear.delays))
    slots = count + len(linear.now) + 8

    def search(carry: tuple[RootSet, Array, Array]) -> tuple[RootSet, Array, Array]:
        known, done, attempt = carry
        seeds = _seeds(linear, known, origin.log_step, outer, count, attempt)
        candidates = jnp.concatenate([known.circles.centre, _newton(linear, known, seeds)])
        found = _distinct(linear, candidates, slots)

        # Cut just left of the last root wanted. Without a delay there may be fewer, and the cut is left of them all.
        parts, enough = found.real_parts, jnp.cumsum(found.on_principal_sheet) >= count
        last, size = parts[jnp.argmax(enough)], jnp.exp(found.circles.centre[jnp.argmax(enough)].real)
        gap = last - jnp.where(parts < last - 1e-10 * size, parts, -jnp.inf).max()
        edge = last - 0.3 * jnp.minimum(jnp.minimum(gap, size), 1 / longest)
        edge = jnp.where(enough.any(), edge, jnp.where(longest > 0, jnp.nan, -jnp.exp(outer)))
        edge = jnp.where(done, jnp.nan, edge)  # or a finished lane would walk again while the others search
        spare = jnp.where((found.multiplicity > 1).any(), _STEPS_PAST_REPEATED, 0)
        complete = (
            _count_right_of(linear, origin, edge, spare) == jnp.where(parts > edge, found.within_contour, 0).sum()
        )
        return found, complete, attempt + 1

    nothing = RootSet(contour.Circle(jnp.full(slots, jnp.nan + 0j), jnp.zeros(slots), jnp.full(slots, jnp.nan)))
    found, complete, _ = jax.lax.while_loop(
        lambda carry: ~carry[1] & (carry[2] < _MOST_ROUNDS) & ~origin.singular,
        search,
        (nothing, jnp.array(False), jnp.array(0)),
    )
    return found, first_fault((origin.singular, Status.DEGENERATE), (~complete, Status.UNCERTAIN))


def _seeds(linear: Linearisation, known: RootSet, inner: Array, outer: Array, count: int, attempt: Array) -> Array:
    """Starts at every scale, along each delay's chain of roots, and beside the roots that are known."""
    shift = (0.5 + 0.618 * attempt) % 1
    everywhere = (inner + (outer - inner) * (np.arange(24) + shift) / 24)[:, None] + 1j * np.array([0.1, 1.5, 2.3, 3.1])
    chain = np.array([0, -3, -8, -25])[:, None] + 1j * np.pi * (np.arange(count + 2) + shift)
    roots, spacing = jnp.exp(known.circles.centre), 2j * np.pi / linear.delays[:, None, None]
    # With a long delay, the rightmost roots may be thousands of links along a chain.
    leaps = roots[0] + spacing * (np.array([[-1], [1]]) * 1.7 ** (np.arange(14) + shift))
    neighbours = roots[:count] + spacing * np.array([[-1], [1]])
    beside = known.circles.centre + 4 * known.circles.radius * jnp.exp(2j * np.pi * shift)
    along_chains = [jnp.log(s) for s in (chain / linear.delays[:, None, None], leaps, neighbours)]
    return jnp.concatenate([seeds.ravel() for seeds in (everywhere, beside, *along_chains)])


def _newton(linear: Linearisation, known: RootSet, seeds: Array) -> Array:
    """The root that each seed leads to, or NaN, with the known roots divided out."""
    centres = jnp.nan_to_num(known.circles.centre)
    poles, strengths = jnp.append(centres, centres.conj()), jnp.tile(known.within_contour / 2, 2)
    most_copies = (
        2 * len(linear.now) * max(len(linear.delays), 1)
    )  # with a delay, even one state can have a double root

    def step(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        w, last_move, last_ratio = carry
        ratio = 1 / (contour.log_slope(linear, w) - (strengths / (w - poles)).sum())
        # Near a root of multiplicity m, the ratio is (w - root)/m.
        estimate = last_move / (ratio - last_ratio)
        whole = jnp.clip(jnp.round(estimate.real), 1, most_copies)
        move = -jnp.where(jnp.abs(estimate - whole) < 0.1, whole, 1) * ratio
        move /= jnp.maximum(1, jnp.maximum(jnp.abs(move.real) * linear.orders.min(), jnp.abs(move.imag)))
        arrived = (jnp.abs(last_move) < 1e-12) | ((jnp.abs(last_move) < 1e-4) & ~jnp.isfinite(jnp.abs(move)))
        arrived |= (jnp.abs(last_move) < _SHORT_STEP) & (contour.noise(linear, w) > _LOST_IN_ROUNDING)
        move = jnp.where(arrived, 0, move)
        return w + move, move, ratio

    def converge(seed: Array) -> Array:
        w, move, _ = jax.lax.fori_loop(0, _NEWTON_STEPS, step, (seed, jnp.array(1 + 0j), jnp.array(jnp.nan + 0j)))
        usable = (jnp.abs(move) < _SAME) & (jnp.abs(w.imag) < np.pi + _PAST_CUT)
        return jnp.where(usable, jax.lax.complex(w.real, jnp.abs(w.imag)), jnp.nan)

    return jax.vmap(converge)(seeds)


def _distinct(linear: Linearisation, candidates: Array, slots: int) -> RootSet:
    """A circle round each of the rightmost roots. Candidates scatter round a repeated one, and its circle takes all."""

    def take_rightmost(left: Array, _: None) -> tuple[Array, contour.Circle]:
        best = left[jnp.argmax(jnp.nan_to_num(jnp.exp(left).real, nan=-jnp.inf))]
        circle = contour.encircle(linear, best)
        taken = jnp.abs(left - best) < jnp.where(circle.multiplicity > 0, circle.radius, _SAME)
        mean = contour.log_root(linear, circle)
        centre = jnp.where(circle.multiplicity > 1, jax.lax.complex(mean.real, jnp.abs(mean.imag)), best)
        return jnp.where(taken, jnp.nan, left), circle._replace(centre=centre)

    return RootSet(jax.lax.scan(take_rightmost, candidates, length=slots)[1])


def _count_right_of(linear: Linearisation, origin: axis_walk.Origin, edge: Array, spare_steps: Array) -> Array:
    """The roots with Re s > edge, or NaN, by a walk like that up the axis. Left of 0, it first follows the cut."""
    left, radius, top_order = edge < 0, axis_walk.safe_radius(len(linear.now)), linear.orders.max()
    corner = edge * jnp.where(left, 1 + 1j * np.tan(_PAST_CUT), 1)
    bend = jnp.abs(corner)
    end = bend - corner.imag + jnp.exp(axis_walk.log_radius(linear, jnp.exp(-edge * linear.delays)))

    def log_s_at(length: Array) -> Array:
        s = jnp.where(length < bend, corner * (length / bend), corner + 1j * (length - bend))
        return jnp.log(-1j * s) + 0.5j * np.pi

    def step(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        length, expected, weights, steps = carry
        log_s = log_s_at(length)
        inverse, phase = invert_balanced(linear.at_log(log_s))
        sizes, size = jnp.abs(inverse), jnp.exp(log_s.real)
        # Bounds on |dT/ds| |s| that hold over a step of up to 0.3 |s|, and up to 0.5/τ leftward.
        by_orders = 1.43 * top_order * jnp.exp(linear.orders * log_s.real) * weights
        by_delays = 1.3 * size * linear.delays * jnp.exp(-linear.delays * jnp.exp(log_s).real)
        image = apply(sizes, by_orders + apply(weighted_sum(by_delays, jnp.abs(linear.delayed)), weights))
        stride = size * jnp.minimum(0.3, radius / (image / weights).max())
        stride = jnp.where(length < bend, jnp.minimum(stride, 0.5 / linear.delays.max(initial=0)), stride)
        lost = ~(stride > 1e-13 * length) | axis_walk.out_of_steps(steps - spare_steps, size * linear.delays)
        following = jnp.where(~lost, jnp.minimum(length + stride, end), jnp.nan)
        change = trace_of_product(inverse, linear.at_log(log_s_at(following))).imag
        return following, axis_walk.unwrapped(phase, expected) + change, axis_walk.improved(weights, image), steps + 1

    sign = invert_balanced(linear.matrix(jnp.abs(edge) ** linear.orders, jnp.exp(-edge * linear.delays)))[1]
    first = jnp.where(left, origin.phase, jnp.where(sign < 0, np.pi, 0.0))
    length = jnp.where(left, jnp.minimum(jnp.exp(origin.log_step) / 2, bend), bend)
    expected = first + jnp.where(left, trace_of_product(origin.inverse, linear.at_log(log_s_at(length))).imag, 0)
    length, expected, _, _ = jax.lax.while_loop(
        lambda carry: carry[0] < end, step, (length, expected, origin.weights, jnp.array(0))
    )
    matrix = linear.at_log(log_s_at(end))
    count = axis_walk.count_from_phases(linear, first, expected, log_s_at(end), matrix)
    return jnp.where(length == end, count, jnp.nan)
