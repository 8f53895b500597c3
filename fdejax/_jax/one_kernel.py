"""A loop compiled into one piece of machine code, where XLA's CPU runtime would make a call for each operation.

XLA does this by itself for loops over a few numbers, and marks them with an attribute. Here a larger loop is given
that mark. XLA makes no promise about it, so it is kept to the versions that it is tested on. It changes speed only.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from fdejax._jax.compiling import JAXLIB_VERSION

Output = TypeVar("Output")

IS_AVAILABLE = JAXLIB_VERSION < (0, 13)


def as_one_kernel(function: Callable[[], Output]) -> Output:
    """`function()`, which must not sort or call a library, in a program compiled with `compiling.SELF_CONTAINED`."""
    if not IS_AVAILABLE:  # a cluster's worker may have a newer JAX than the process that made the plan
        return function()
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()

    @jax.jit
    def kernel(arguments: list[Array]) -> tuple[list[Array], list[Array]]:
        # XLA aborts if optimising leaves an argument unused, so each is handed back, behind barriers that keep it.
        return jax.lax.optimization_barrier((jaxpr_as_fun(ClosedJaxpr(traced.jaxpr, arguments))(), arguments))

    outputs = set_xla_metadata(kernel(traced.consts), xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(jax.tree.structure(shapes), jax.lax.optimization_barrier(outputs)[0])
