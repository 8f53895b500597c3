"""A loop compiled into one function of machine code, where XLA's CPU runtime would make a call for each operation.

XLA does this by itself for loops over a few numbers, and marks them with an attribute. Here a larger loop is given
that mark. XLA makes no promise about it, so it is kept to the versions and the operations that it is tested on.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from fdejax._jax.programs import operations_in
from fdejax._jax.scalar_graph import SCALAR_RULES
from fdejax._jax.settings import JAXLIB_VERSION

Output = TypeVar("Output")

IS_AVAILABLE = JAXLIB_VERSION < (0, 13)

# XLA compiles these operations inline. For others, such as a matrix product, it may call a library, and then fails.
_WRITTEN_OUT = frozenset(
    {*SCALAR_RULES, "while", "scan", "cond", "jit", "custom_jvp_call", "stop_gradient", "fdejax_owned"}
    | {"broadcast_in_dim", "concatenate", "iota", "pad", "reshape", "rev", "slice", "split", "squeeze", "stack"}
    | {"transpose", "unstack", "dynamic_slice", "dynamic_update_slice", "gather", "reduce_and", "reduce_or"}
)
_REDUCTIONS = ("reduce_sum", "reduce_max", "reduce_min", "reduce_prod", "argmax", "argmin")
_MOST_REDUCED = 1024  # entries. XLA hands larger reductions to a library


def as_machine_loop(loop: Callable[[], Output]) -> Output:
    """`loop()`, in a program for one CPU device. It becomes one function if all its operations allow that."""
    traced, shapes = jax.make_jaxpr(loop, return_shape=True)()

    @jax.jit
    def function(arguments: list[Array]) -> tuple[list[Array], list[Array]]:
        # XLA aborts if optimising leaves an argument unused, so each is also returned, behind a barrier.
        return lax.optimization_barrier((jaxpr_as_fun(ClosedJaxpr(traced.jaxpr, arguments))(), arguments))

    if IS_AVAILABLE and all(map(_is_written_out, operations_in(traced))):
        # XLA would also copy an argument that is a constant into the function, and so leave it unused.
        marked = set_xla_metadata(
            function(lax.optimization_barrier(traced.consts)), xla_cpu_small_call="true", inlineable="false"
        )
        outputs = lax.optimization_barrier(marked)[0]
    else:
        outputs = jaxpr_as_fun(traced)()
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _is_written_out(operation: Any) -> bool:
    if operation.primitive.name in _REDUCTIONS:
        return bool(operation.invars[0].aval.size <= _MOST_REDUCED)
    return operation.primitive.name in _WRITTEN_OUT
