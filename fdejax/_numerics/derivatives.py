"""Differentiation rules: one for every point function, and one for the root that a search finds.

A model has few parameters, while its computations are long loops. So the Jacobian is always taken
in forward mode, one column for each number being varied, and both `jax.grad` and `jax.jacfwd` then apply it.
Reverse mode thus keeps no tape, the loops may be `while` loops, and NaN is handled in one place.

No search is differentiated. Its root is, by the implicit function theorem, as in Blondel et al. (2022).
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from fdejax._jax.settings import with_default_promotion
from fdejax._numerics.blocks import join, size_of, split
from fdejax._numerics.inverse import apply, invert

Parameters = dict[str, Array]
Output = TypeVar("Output")


def with_forward_jacobian(
    function: Callable[[Parameters, Any], Output],
    jacobian: Callable[[Parameters, Any, list[str]], tuple[Output, Output]] | None = None,
) -> Callable[[Parameters, Any], Output]:
    """Give `function(parameters, inputs)`, which need only work under `jax.jvp`, derivatives in both modes.

    `inputs` are held constant. An output that is NaN has a NaN derivative, which
    reaches a gradient only if that output is used. `jacobian`, if given, takes the place of `value_and_columns`.
    """
    wrapped = jax.custom_jvp(function)

    @with_default_promotion
    def rule(primals: tuple[Parameters, Any], tangents: tuple[Parameters, Any]) -> tuple[Output, Any]:
        (parameters, inputs), directions = primals, tangents[0]
        moving = [name for name in parameters if not isinstance(directions[name], SymbolicZero)]
        if jacobian is None:
            values, columns = value_and_columns(lambda changed: function(changed, inputs), parameters, moving)
        else:
            values, columns = jacobian(parameters, inputs, moving)
        direction = join([jnp.asarray(directions[name], float) for name in moving])
        return values, jax.tree.map(lambda value, column: _apply(value, column, direction), values, columns)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def value_and_columns(
    function: Callable[[Parameters], Output], parameters: Parameters, names: list[str], *, has_lanes: bool = False
) -> tuple[Output, Output]:
    """The value, and its derivative in each entry of the named parameters along a new first axis.

    Integer fields get zeros. With `has_lanes`, a parameter is one number per lane, and the lanes must not interact.
    """
    shapes = [() if has_lanes else jnp.shape(parameters[name]) for name in names]
    count = size_of(shapes)

    def column(direction: Array) -> tuple[Output, Output]:
        point = {name: parameters[name] for name in names}
        tangent = {name: jnp.full_like(point[name], x) for name, x in zip(names, split(direction, shapes), strict=True)}
        value, slope = jax.jvp(lambda changed: function(parameters | changed), (point,), (tangent,))
        return value, jax.tree.map(lambda x, dx: dx if _is_inexact(x) else jnp.zeros(jnp.shape(x)), value, slope)

    # A time loop takes the directions as lanes, and so gives the same value once for each.
    values, columns = jax.vmap(column)(jnp.eye(max(1, count), count))
    return jax.tree.map(lambda x: x[0], values), jax.tree.map(lambda x: x[:count], columns)


@jax.custom_jvp
def with_slopes_if(x: Array, has_slopes: Array) -> Array:
    """`x`, whose derivatives are NaN unless it `has_slopes`."""
    return x


with_slopes_if.defjvp(lambda values, slopes: (values[0], jnp.where(values[1], slopes[0], jnp.nan)))


def _is_inexact(value: Array) -> bool:
    return bool(jnp.issubdtype(jnp.result_type(value), jnp.inexact))


def _apply(value: Array, columns: Array, direction: Array) -> Any:
    """The tangent of one output: its Jacobian's columns, combined along `direction`."""
    if not _is_inexact(value):
        return np.zeros(jnp.shape(value), jax.dtypes.float0)
    unknown = jnp.isnan(value) | ~jnp.isfinite(columns)
    direction = direction.astype(value.dtype).reshape(-1, *[1] * jnp.ndim(value))
    terms = jnp.where(unknown, 0, columns) * direction
    # Multiplying by NaN would spoil even a zero cotangent, and so the gradients of other lanes and earlier times.
    # A linear solve is the public way to give a linear map its own forward and transposed code.
    spread = jnp.broadcast_to(direction, columns.shape)

    def spoil(_: Any, x: Array) -> Array:
        return jnp.where(unknown & (x != 0), jnp.nan, 0).astype(x.dtype)

    return (terms + jax.lax.custom_linear_solve(lambda x: x, spread, spoil, spoil)).sum(axis=0)


def implicit_root(residual: Callable[[Array], Array], root: Array, sizes: Array) -> Array:
    """`root`, a known zero of `residual`, with derivatives of any order in whatever `residual` closes over."""

    def solve_tangent(linear: Callable[[Array], Array], right: Array) -> Array:
        return apply(invert(jax.jacfwd(linear)(right), sizes)[0], right)

    return jax.lax.custom_root(residual, jax.lax.stop_gradient(root), lambda _, known: known, solve_tangent)
