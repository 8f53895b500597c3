"""Where a smooth curve turns, from the nodes around the turn."""

import jax.numpy as jnp
from jax import Array


def parabola(before: Array, middle: Array, after: Array, offset: Array | float) -> Array:
    """The parabola through three nodes in a row, `offset` steps from the middle one."""
    return middle + offset * (after - before) / 2 + offset**2 * (after - 2 * middle + before) / 2


def turning_point(earlier: Array, before: Array, middle: Array, after: Array) -> tuple[Array, Array]:
    """The offset in steps and the value of the crest or trough beside `middle`, which is the node nearest to it.

    The cubic term keeps the derivative of the offset at second order. It is left out where the curve has a corner.
    """
    bend = after - 2 * middle + before
    twist = bend - (middle - 2 * before + earlier)
    twist = jnp.where(abs(twist) < abs(bend) / 2, twist, 0)
    bend = jnp.where(bend == 0, 1, bend)
    offset = (before - after) / (2 * bend)
    offset -= twist * (offset**2 / 2 - 1 / 6) / (bend + twist * offset)
    return offset, parabola(before, middle, after, offset) + twist * offset * (offset**2 - 1) / 6
