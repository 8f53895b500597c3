"""Calls a NumPy function from a compiled program, for work whose shapes depend on the numbers.

`jax.pure_callback` would not do. It copies its arguments on XLA's own threads, which may all be waiting in callbacks,
and it rounds doubles on a thread that is not in 64-bit mode.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.interpreters import batching, mlir

from fdejax._core.backend_log import note_generated_kernel


def on_host(function: Callable[..., Any], otherwise: Any, *arguments: Any) -> Any:
    """`function(*arguments)` on NumPy arrays, for one lane at a time. The result has no derivative.

    `otherwise` has the result's shapes and types. It is the result where an argument is NaN, or where the function
    raises `LinAlgError`.
    """
    given, tree = jax.tree.flatten(lax.stop_gradient(jax.tree.map(jnp.asarray, arguments)))
    blanks, result_tree = jax.tree.flatten(jax.tree.map(np.asarray, otherwise))
    kinds = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in given]

    def of_vector(vector: np.ndarray) -> np.ndarray:
        try:
            with np.errstate(all="ignore"):
                values = jax.tree.unflatten(tree, _unpacked(vector, kinds))
                found = otherwise if np.isnan(vector).any() else function(*values)
        except np.linalg.LinAlgError:
            found = otherwise
        return _packed(np, [np.asarray(x, like.dtype) for x, like in zip(jax.tree.leaves(found), blanks, strict=True)])

    bits = _primitive.bind(_packed(jnp, given), function=of_vector, length=sum(map(_length, blanks)))
    return jax.tree.unflatten(result_tree, _unpacked(lax.bitcast_convert_type(bits, np.float64), blanks))


def _length(like: Any) -> int:
    return like.size * (2 if like.dtype.kind == "c" else 1)


def _packed(library: Any, leaves: Sequence[Any]) -> Any:
    parts = [part for x in leaves for part in ((x.real, x.imag) if x.dtype.kind == "c" else (x,))]
    return library.concatenate([part.astype(np.float64).ravel() for part in parts])


def _unpacked(vector: Any, likes: Sequence[Any]) -> list[Any]:
    ends = itertools.pairwise(itertools.accumulate(map(_length, likes), initial=0))
    parts = [(vector[start:stop], like) for (start, stop), like in zip(ends, likes, strict=True)]
    return [
        (x[: like.size] + 1j * x[like.size :] if like.dtype.kind == "c" else x).astype(like.dtype).reshape(like.shape)
        for x, like in parts
    ]


def _each_lane(vectors: np.ndarray, *, function: Callable[[np.ndarray], np.ndarray], length: int) -> np.ndarray:
    """The bits of each lane's result. A batch is padded with copies of a lane, which are computed once."""
    rows, results = np.reshape(vectors, (-1, vectors.shape[-1])), list[np.ndarray]()
    for k, row in enumerate(rows):
        results.append(results[-1] if k and np.array_equal(row, rows[k - 1]) else function(row))
    return np.array(results).view(np.uint32).reshape(*vectors.shape[:-1], length, 2)


def _lowered(context: Any, vectors: Any, **details: Any) -> Sequence[Any]:
    note_generated_kernel(None)  # another process could not call this one's function
    return mlir.emit_python_callback(
        context,
        lambda vectors: (_each_lane(vectors, **details),),
        None,
        [vectors],
        context.avals_in,
        context.avals_out,
        has_side_effect=False,
        returns_token=False,
    )[0]


def _batched(arguments: tuple[Array], axes: tuple[int], **details: Any) -> tuple[Array, int]:
    return _primitive.bind(jnp.moveaxis(arguments[0], axes[0], 0), **details), 0


_primitive = core.Primitive("fdejax_host_callback")
_primitive.def_impl(lambda vectors, **details: jnp.asarray(_each_lane(np.asarray(vectors), **details)))
_primitive.def_abstract_eval(lambda x, *, length, **_: jax.core.ShapedArray((*x.shape[:-1], length, 2), np.uint32))
batching.primitive_batchers[_primitive] = _batched
mlir.register_lowering(_primitive, _lowered, cacheable=False)
