"""Derivatives of a root by the implicit function theorem, as in Blondel et al. (2022). No search is differentiated."""

from collections.abc import Callable

import jax
from jax import Array

from fdejax._numerics.inverse import apply, invert


def implicit_root(residual: Callable[[Array], Array], root: Array, sizes: Array) -> Array:
    """`root`, a known zero of `residual`, with derivatives of any order in whatever `residual` closes over."""

    def solve_tangent(linear: Callable[[Array], Array], right: Array) -> Array:
        return apply(invert(jax.jacfwd(linear)(right), sizes)[0], right)

    return jax.lax.custom_root(residual, jax.lax.stop_gradient(root), lambda _, known: known, solve_tangent)
