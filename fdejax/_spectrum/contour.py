"""A root as a smooth function of the linearisation, repeated or not, from integrals round a small circle.

With w = log s, the integral of w^k d log det T/(2πi) is the sum of w^k over the roots inside, as in Delves and Lyness
(1967). The mean of a repeated root's copies is analytic in T even though the copies are not.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._spectrum.linearisation import Linearisation, invert_balanced, trace_of_product

# The nodes of the trapezoid rule on the unit circle. A root k radii away adds an error of k⁻¹².
NODES = np.exp(2j * np.pi * (np.arange(12) + 0.5) / 12)
_ROUNDING = 1e-15  # of a term of T: a few units in the last place
# The rest are empirical margins. Radii are in log s.
_WIDEST, _SHRINK = 0.2, 8  # the first radius is _WIDEST/_SHRINK, and smaller still where |s| τ is large
_NARROWEST_SHARE, _NARROWEST = 1e-9, 1e-11  # the least radius: a share of the widest, plus an absolute part
_WHOLE = 1e-9  # how far a count may be from a whole number
_NODE_ERROR = 1e-13  # of a node's position. Divided by the radius, it adds to the error allowed in a count
_NO_SPREAD = 1e-14  # a variance of the roots inside below which they are one root
_MOST_NOISE = 0.05  # the relative error of det T beyond which a count round a circle means nothing


class Circle(NamedTuple):
    """A circle in the plane of log s that holds one root."""

    centre: Array
    radius: Array
    multiplicity: Array  # NaN if no such circle was found


def log_slope(linear: Linearisation, log_s: Array) -> Array:
    """The derivative of log det T in log s, by Jacobi's formula."""
    matrix, slope = jax.jvp(linear.at_log, (log_s,), (jnp.ones_like(log_s),))
    return trace_of_product(invert_balanced(matrix)[0], slope)


def noise(linear: Linearisation, log_s: Array) -> Array:
    """The relative error that rounding leaves in det T. Where it nears 1, s is a root as far as can be told."""
    sizes, lags = jnp.abs(invert_balanced(linear.at_log(log_s))[0]), jnp.abs(linear.transfers(jnp.exp(log_s)))
    terms = linear.magnitude(lags) + jnp.diag(jnp.abs(linear.symbols.at_log(log_s)))
    return _ROUNDING * trace_of_product(sizes, terms)


def _moments(linear: Linearisation, centre: Array, radius: Array) -> Array:
    """The sums of 1, of w - centre and of its square, over the roots inside the circle."""
    offsets = radius * NODES
    terms = offsets * jax.vmap(lambda offset: log_slope(linear, centre + offset))(offsets)
    return jnp.stack([terms.mean(), (terms * offsets).mean(), (terms * offsets**2).mean()])


def encircle(linear: Linearisation, log_root: Array) -> Circle:
    """The widest circle round an approximate root that stays far from every other root."""
    linear, log_root = jax.lax.stop_gradient((linear, log_root))

    def shrink(circle: Circle) -> Circle:
        radius = circle.radius / _SHRINK
        count, first, second = _moments(linear, log_root, radius)
        whole = jnp.round(count.real)
        # det T is flat where roots meet or nearly do, so fewer of its digits are left there.
        blur = jax.vmap(lambda node: noise(linear, log_root + radius * node))(NODES).mean()
        blur = jnp.where(blur < _MOST_NOISE, blur, 0)
        # A neighbour outside spoils the count, and one inside shows as a spread.
        alone = (jnp.abs(count - whole) < _WHOLE + _NODE_ERROR / radius + blur) & (
            jnp.abs(second / count - (first / count) ** 2) < _NO_SPREAD + blur * radius**2
        )
        return Circle(log_root, radius, jnp.where(alone & (whole > 0), whole, jnp.nan))

    widest = _WIDEST / (1 + jnp.exp(log_root.real) * linear.delays.max(initial=0))
    start = Circle(log_root, widest, jnp.array(jnp.nan))
    narrowest = _NARROWEST_SHARE * widest + _NARROWEST
    return jax.lax.while_loop(lambda c: jnp.isnan(c.multiplicity) & (c.radius > narrowest), shrink, start)


def count_inside(linear: Linearisation, circle: Circle) -> Array:
    """The number of roots in the circle, to within the quadrature's error."""
    return _moments(linear, circle.centre, circle.radius)[0].real


def log_root(linear: Linearisation, circle: Circle) -> Array:
    """log s of the root in the circle, differentiable in the linearisation."""
    count, first, _ = _moments(linear, circle.centre, circle.radius)
    return circle.centre + first / count
