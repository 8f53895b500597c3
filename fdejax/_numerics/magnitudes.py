"""Magnitudes for error control that covers a value and its derivatives alike.

These functions do not have their true derivatives: the tangent of a magnitude is the magnitude of the tangent. So sums
and multiples of them give a tolerance for the value and, in their tangents, one for each derivative. `excess` checks
both, so that a derivative can force shorter steps than the value needs. This works in forward mode only.
"""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from fdejax._numerics.blocks import join


@jax.custom_jvp
def magnitude(x: Array) -> Array:
    return abs(x)


@jax.custom_jvp
def larger(x: Array, y: Array) -> Array:
    return jnp.maximum(x, y)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def largest(x: Array, axis: int | None) -> Array:
    return jnp.max(x, axis)


magnitude.defjvp(lambda values, slopes: (magnitude(*values), magnitude(*slopes)))
larger.defjvp(lambda values, slopes: (larger(*values), larger(*slopes)))
largest.defjvp(lambda axis, values, slopes: (largest(values[0], axis), largest(slopes[0], axis)))


def smaller(x: Array, y: Array) -> Array:
    return -larger(-x, -y)


def excess(error: Array, allowed: Array) -> Array:
    """The largest ratio of `error` to `allowed`, over the value and its derivatives. A zero error gives 0."""
    return lax.stop_gradient(_excess(error, allowed))


@jax.custom_jvp
def _excess(error: Array, allowed: Array) -> Array:
    return jnp.where(error == 0, 0, abs(error) / allowed)


@_excess.defjvp
def _with_the_tangents(values: Any, slopes: Any) -> tuple[Array, Array]:
    # A derivative that is not finite stays so at any step, and shows in the result.
    of_slopes = _excess(jnp.where(jnp.isfinite(slopes[0]), slopes[0], 0), slopes[1])
    worst = jnp.maximum(_excess(*values), jnp.where(jnp.isnan(of_slopes), 0, of_slopes))
    return worst, jnp.zeros_like(worst)


def only_tangents(x: Array) -> Array:
    """Zero, with the derivatives of `x`."""
    return x - lax.stop_gradient(x)


def relative_pace(parameters: Mapping[str, Array]) -> Array:
    """One, whose tangent is the fastest rate at which any of the `parameters` moves, relative to itself.

    A size times this is the natural size of its derivatives.
    """
    numbers = join([jnp.asarray(value, float) for value in parameters.values()])
    scales = lax.stop_gradient(jnp.where(numbers == 0, 1, abs(numbers)))
    return jnp.exp(largest(magnitude(only_tangents(numbers)) / scales, None)) if numbers.size else jnp.ones(())
