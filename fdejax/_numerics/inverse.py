"""The inverse of a small matrix, and products with it, in forms that batch well.

Beyond three rows, the inverse is one JAX primitive for Gaussian elimination with partial pivoting. Its code is chosen
when the program is lowered, since only then are the batch and the device known. LAPACK is ten times as fast for one
matrix of twenty rows, and elementwise operations are faster for a batch.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from fdejax._jax.settings import with_default_promotion

# Empirical. LAPACK takes a fifth of a second to load, which a small model would not win back.
_FEWEST_ROWS_FOR_LAPACK, _MOST_MATRICES_FOR_LAPACK = 10, 24
_ROWS_FOR_LAPACK_IN_ANY_BATCH = 32
# OpenBLAS shares a larger triangular solve among threads, which then wait for one another on a busy machine.
_MOST_ENTRIES_PER_SOLVE, _MOST_SOLVES = 400, 8
_LARGEST_BY_COFACTORS = 3  # the largest size whose adjugate is a cross product
_LARGEST_FUSED = 24  # rows. Beyond this a matrix product pays for its call


def inverse_and_sign(matrix: Array) -> tuple[Array, Array]:
    """The inverse, and the determinant's sign or phase, of each matrix in the last two axes."""
    inverse, sign = _primitive.bind(matrix)
    return inverse, sign


def _by_gauss_jordan(matrix: Array) -> tuple[Array, Array]:
    """Gauss-Jordan elimination in place. Rows are not swapped, but are put in order at the end."""
    index = jnp.arange(len(matrix))

    def eliminate(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        table, turn, sign = carry
        column, unused = table[:, k], turn < 0
        best = jnp.argmax(jnp.where(unused, abs(column), -1))
        pivot, chosen = column[best], index == best
        row = jnp.where(index == k, 1, table[best]) / pivot
        table = jnp.where(chosen[:, None], row, jnp.where(index == k, 0, table) - column[:, None] * row)
        swaps = jnp.sum(unused & (index < best))
        return table, jnp.where(chosen, k, turn), sign * jnp.sign(pivot) * (1 - 2 * (swaps % 2))

    start = matrix, jnp.full(len(matrix), -1), jnp.ones((), matrix.dtype)
    table, turn, sign = lax.fori_loop(0, len(matrix), eliminate, start)
    return table[jnp.argmax(turn == index[:, None], axis=1)][:, turn], sign


def _by_lapack(matrix: Array) -> tuple[Array, Array]:
    """The LU factorisation of [A | I] ends as [U | L⁻¹P], which leaves one triangular solve."""
    size = len(matrix)
    table, pivots, _ = lax.linalg.lu(jnp.hstack([matrix, np.eye(size, dtype=matrix.dtype)]))
    upper, right = table[:, :size], table[:, size:]
    parts = jnp.array_split(right, min(math.ceil(size**2 / _MOST_ENTRIES_PER_SOLVE), _MOST_SOLVES), axis=1)
    inverse = jnp.hstack([lax.linalg.triangular_solve(upper, part, left_side=True) for part in parts])
    signs = jnp.sign(jnp.sum(jnp.where(np.eye(size, dtype=bool), upper, 0), axis=0))
    return inverse, jnp.prod(jnp.where(pivots == np.arange(size), signs, -signs))


@with_default_promotion
def _anywhere(matrices: Array) -> tuple[Array, Array]:
    return functools.reduce(lambda f, _: jax.vmap(f), matrices.shape[:-2], _by_gauss_jordan)(matrices)


@with_default_promotion
def _on_cores(matrices: Array) -> tuple[Array, Array]:
    *batch, size, _ = matrices.shape
    is_large_batch = math.prod(batch) > _MOST_MATRICES_FOR_LAPACK
    if size < (_ROWS_FOR_LAPACK_IN_ANY_BATCH if is_large_batch else _FEWEST_ROWS_FOR_LAPACK):
        return _anywhere(matrices)
    if not batch:
        return _by_lapack(matrices)
    # The matrices go one at a time, since a batched call could deadlock, as `_jax/lapack.py` explains.
    inverses, signs = lax.map(_by_lapack, matrices.reshape(-1, size, size))
    return inverses.reshape(matrices.shape), signs.reshape(batch)


@with_default_promotion
def _jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    """d(A⁻¹) = -A⁻¹ dA A⁻¹, and by Jacobi's formula the phase turns by Im tr A⁻¹ dA."""
    inverse, sign = inverse_and_sign(*primals)
    relative = inverse @ tangents[0]
    turn = jnp.trace(relative, axis1=-2, axis2=-1)
    return (inverse, sign), (-relative @ inverse, sign * (turn - turn.real))


def _batched(arguments: tuple[Array], axes: tuple[int]) -> tuple[Any, tuple[int, int]]:
    return inverse_and_sign(jnp.moveaxis(arguments[0], axes[0], 0)), (0, 0)


_primitive = core.Primitive("fdejax_inverse")
_primitive.multiple_results = True
_primitive.def_impl(jax.jit(_anywhere))
_primitive.def_abstract_eval(lambda x: (x.update(weak_type=False), jax.core.ShapedArray(x.shape[:-2], x.dtype)))
ad.primitive_jvps[_primitive] = _jvp
batching.primitive_batchers[_primitive] = _batched
mlir.register_lowering(_primitive, mlir.lower_fun(_anywhere, multiple_results=True))
mlir.register_lowering(_primitive, mlir.lower_fun(_on_cores, multiple_results=True), platform="cpu")


def invert(matrix: Array, sizes: Array) -> tuple[Array, Array]:
    """The inverse and the determinant's sign, or its phase. A singular matrix gives entries that are not finite.

    `sizes` are the unknowns' magnitudes. They make the choice of pivots independent of units.
    """
    if len(matrix) <= _LARGEST_BY_COFACTORS:
        return _by_cofactors(matrix)
    sizes = jax.lax.stop_gradient(sizes)
    heights = jax.lax.stop_gradient(jnp.max(abs(matrix) * sizes, axis=1))
    inverse, sign = inverse_and_sign(matrix * sizes / heights[:, None])
    return sizes[:, None] * inverse / heights, sign


def apply(matrix: Array | np.ndarray, vector: Array) -> Array:
    """`matrix @ vector`, in a form that XLA fuses with neighbouring operations."""
    return jnp.sum(matrix * vector, axis=-1)


def product(left: Array, right: Array | np.ndarray) -> Array:
    """`left @ right`, in a form that XLA can fuse if the matrices are small."""
    if len(left) > _LARGEST_FUSED:
        return jnp.matmul(left, right, precision="highest")
    return jnp.sum(left[:, :, None] * right, axis=1)


def adjugate_2x2(a: Array, b: Array, c: Array, d: Array) -> list[list[Array]]:
    """The inverse of [[a, b], [c, d]] times its determinant, for callers that keep the entries as scalars."""
    return [[d, -b], [-c, a]]


def determinant_2x2(a: Array, b: Array, c: Array, d: Array) -> Array:
    return a * d - b * c


def _by_cofactors(matrix: Array) -> tuple[Array, Array]:
    """Cramer's rule, for up to three rows."""
    if len(matrix) <= 1:
        return 1 / matrix, jnp.prod(jnp.sign(matrix))
    if len(matrix) == 2:
        adjugate = jnp.array(adjugate_2x2(matrix[0, 0], matrix[0, 1], matrix[1, 0], matrix[1, 1]))
    else:
        adjugate = jnp.cross(jnp.roll(matrix, -1, axis=0), jnp.roll(matrix, -2, axis=0)).T
    determinant = jnp.sum(matrix[0] * adjugate[:, 0])
    return adjugate / determinant, jnp.sign(determinant)
