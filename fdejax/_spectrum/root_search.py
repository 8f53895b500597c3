"""The rightmost roots: found by Newton's method from many starts, and accepted once a count shows none is missing.

The search is in w = log s, where T has no branch cut, and in the upper half plane, as roots come in conjugates. Known
roots are deflated, and the starts are our own. The count is of the roots to the right of a vertical line just left of
the last one wanted, by the argument principle, as in Delves and Lyness (1967).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._core.codes import Reason, first_fault
from fdejax._spectrum import contour
from fdejax._spectrum.argument_principle import PAST_CUT, count_right_of, leave_origin, log_root_bound
from fdejax._spectrum.linearisation import Linearisation

_GOLDEN = 0.618  # moves each round's starts by a share of their spacing that never repeats
# The rest are empirical. Distances are in log s.
_SAME = 1e-7  # roots closer than this are one
_SPARE_SLOTS = 8
_MOST_ROUNDS, _NEWTON_STEPS = 10, 40
_TIED = 1e-10  # real parts that differ by less than this share of |s| cannot be parted by a line
_LINE_OFFSET = 0.3  # of the gap to the next root, of |s| and of 1/τ: how far left of the last root the count is taken
_STEPS_PAST_REPEATED = 200_000  # extra steps for the count, since det T is flat round a repeated root
# The starts.
_MODULI, _ANGLES = 24, np.array([0.1, 1.5, 2.3, 3.1])  # of a polar grid over the upper half plane
_CHAIN_DEPTHS = np.array([0, -3, -8, -25])  # of Re s τ, along the chain of roots that a delay makes
_LEAPS, _LEAP_RATIO = 14, 1.7  # geometric, up and down that chain
_BESIDE = 4  # how many of its circle's radii a start lies from a known root
# Newton's method.
_NEARLY_WHOLE = 0.1  # an estimate of the multiplicity this near a whole number is believed
_CONVERGED, _CLOSE = 1e-12, 1e-4  # a step that ends the search, and one after which a singular T is the root
# Newton's steps never shrink below the mth root of rounding at a root of multiplicity m. Once they are this short,
# and rounding is this share of det T, the search has arrived.
_SHORT_STEP, _LOST_IN_ROUNDING = 1e-2, 0.3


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
        """Like `on_principal_sheet`, but counting roots just past the cut too, as `count_right_of` does."""
        return self.multiplicity * jnp.where(self.circles.centre.imag < _SAME, 1, 2)


def rightmost(linear: Linearisation, count: int) -> tuple[RootSet, Array]:
    """At least `count` roots of a balanced linearisation, or all that it has, with none missing on their right."""
    linear = linear._replace(delays=jnp.where((linear.delayed != 0).any(axis=(1, 2)), linear.delays, 0))
    longest, outer = linear.delays.max(initial=0), log_root_bound(linear)
    origin = leave_origin(linear, jnp.log(linear.delays))
    slots = count + len(linear.now) + _SPARE_SLOTS

    def search(carry: tuple[RootSet, Array, Array]) -> tuple[RootSet, Array, Array]:
        known, done, attempt = carry
        seeds = _seeds(linear, known, origin.log_step, outer, count, attempt)
        candidates = jnp.concatenate([known.circles.centre, _newton(linear, known, seeds)])
        found = _distinct(linear, candidates, slots)

        # A finished lane gets a NaN line, or it would repeat its count while the others search.
        parts = found.real_parts
        edge = jnp.where(done, jnp.nan, _line_left_of(found, parts, count, longest, outer))
        spare = jnp.where((found.multiplicity > 1).any(), _STEPS_PAST_REPEATED, 0)
        listed = jnp.where(parts > edge, found.within_contour, 0).sum()
        return found, count_right_of(linear, origin, edge, spare) == listed, attempt + 1

    nothing = RootSet(contour.Circle(jnp.full(slots, jnp.nan + 0j), jnp.zeros(slots), jnp.full(slots, jnp.nan)))
    found, complete, _ = jax.lax.while_loop(
        lambda carry: ~carry[1] & (carry[2] < _MOST_ROUNDS) & ~origin.singular,
        search,
        (nothing, jnp.array(False), jnp.array(0)),
    )
    return found, first_fault((origin.singular, Reason.ZERO_ROOT), (~complete, Reason.MISSING_ROOTS))


def _line_left_of(found: RootSet, parts: Array, count: int, longest: Array, outer: Array) -> Array:
    """The real part at which to count: just left of the last root wanted, or, with too few and no delay, of all."""
    enough = jnp.cumsum(found.on_principal_sheet) >= count
    last, size = parts[jnp.argmax(enough)], jnp.exp(found.circles.centre[jnp.argmax(enough)].real)
    gap = last - jnp.where(parts < last - _TIED * size, parts, -jnp.inf).max()
    edge = last - _LINE_OFFSET * jnp.minimum(jnp.minimum(gap, size), 1 / longest)
    return jnp.where(enough.any(), edge, jnp.where(longest > 0, jnp.nan, -jnp.exp(outer)))


def _seeds(linear: Linearisation, known: RootSet, inner: Array, outer: Array, count: int, attempt: Array) -> Array:
    """Starting points at every scale, along each delay's chain of roots, and beside the known roots."""
    shift = (0.5 + _GOLDEN * attempt) % 1
    everywhere = (inner + (outer - inner) * (np.arange(_MODULI) + shift) / _MODULI)[:, None] + 1j * _ANGLES
    chain = _CHAIN_DEPTHS[:, None] + 1j * np.pi * (np.arange(count + 2) + shift)
    roots, spacing = jnp.exp(known.circles.centre), 2j * np.pi / linear.delays[:, None, None]
    # With a long delay, the rightmost roots may be thousands of links along a chain.
    leaps = roots[0] + spacing * (np.array([[-1], [1]]) * _LEAP_RATIO ** (np.arange(_LEAPS) + shift))
    neighbours = roots[:count] + spacing * np.array([[-1], [1]])
    beside = known.circles.centre + _BESIDE * known.circles.radius * jnp.exp(2j * np.pi * shift)
    along_chains = [jnp.log(s) for s in (chain / linear.delays[:, None, None], leaps, neighbours)]
    return jnp.concatenate([seeds.ravel() for seeds in (everywhere, beside, *along_chains)])


def _newton(linear: Linearisation, known: RootSet, seeds: Array) -> Array:
    """The root that each seed leads to, or NaN, with the known roots deflated."""
    centres = jnp.nan_to_num(known.circles.centre)
    poles, strengths = jnp.append(centres, centres.conj()), jnp.tile(known.within_contour / 2, 2)
    # With a delay, even one state can have a double root.
    most_copies = 2 * len(linear.now) * max(len(linear.delays), 1)

    def step(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        w, last_move, last_ratio = carry
        ratio = 1 / (contour.log_slope(linear, w) - (strengths / (w - poles)).sum())
        # Near a root of multiplicity m, the ratio is (w - root)/m.
        estimate = last_move / (ratio - last_ratio)
        whole = jnp.clip(jnp.round(estimate.real), 1, most_copies)
        move = -jnp.where(jnp.abs(estimate - whole) < _NEARLY_WHOLE, whole, 1) * ratio
        move /= jnp.maximum(1, jnp.maximum(jnp.abs(move.real) * linear.orders.min(), jnp.abs(move.imag)))
        arrived = (jnp.abs(last_move) < _CONVERGED) | ((jnp.abs(last_move) < _CLOSE) & ~jnp.isfinite(jnp.abs(move)))
        arrived |= (jnp.abs(last_move) < _SHORT_STEP) & (contour.noise(linear, w) > _LOST_IN_ROUNDING)
        move = jnp.where(arrived, 0, move)
        return w + move, move, ratio

    def converge(seed: Array) -> Array:
        w, move, _ = jax.lax.fori_loop(0, _NEWTON_STEPS, step, (seed, jnp.array(1 + 0j), jnp.array(jnp.nan + 0j)))
        usable = (jnp.abs(move) < _SAME) & (jnp.abs(w.imag) < np.pi + PAST_CUT)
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
