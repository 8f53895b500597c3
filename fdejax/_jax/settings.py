"""JAX's global settings are the user's to change. This keeps fdejax right under any of them."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import ParamSpec, TypeVar

import jax
import jaxlib

from fdejax._core.errors import FdejaxError

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")

JAXLIB_VERSION = tuple(map(int, jaxlib.__version__.split(".")[:2]))

_calls = 0


def calls_so_far() -> int:
    """The number of calls of an `entry_point`. The user's own code may have run between two of them."""
    return _calls


def with_default_promotion(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """Broadcast and mix types as NumPy does, even where the user has told JAX to refuse that in their own code.

    JAX calls a differentiation or lowering rule after the public function has returned, so each rule needs this too.
    """

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Output:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*arguments, **options)

    return call


def for_another_thread(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """A new thread starts from JAX's global settings, and 64-bit mode may be on for the caller's thread alone."""

    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Output:
        with jax.enable_x64(True):
            return function(*arguments, **options)

    return with_default_promotion(call)


def outside_any_trace(function: Callable[[], Output]) -> Output:
    """`function()` in a new thread, where it gets numbers even while the caller is being traced."""
    with ThreadPoolExecutor(1) as outside:
        return outside.submit(for_another_thread(function)).result()


def entry_point(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """For each public function that computes: refuse single precision, and explain a lack of memory."""
    promoting = with_default_promotion(function)

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Output:
        global _calls
        _calls += 1
        if not jax.enable_x64.value:
            raise FdejaxError(
                "JAX's 64-bit mode is off, and without it equilibria and critical delays would be wrong. Turn it on: "
                'jax.config.update("jax_enable_x64", True). For a run in single precision, pass dtype="float32".'
            )
        try:
            return promoting(*arguments, **options)
        except (MemoryError, jax.errors.JaxRuntimeError) as error:
            if not is_out_of_memory(error):
                raise
            raise FdejaxError(
                "The memory ran out. Ask for fewer points or output times, or a longer step. "
                'A sweep takes less with a smaller batch_size, and with store="results.zarr".'
            ) from error

    return call


def is_out_of_memory(error: Exception) -> bool:
    """XLA has no error type for it, and words it differently on each platform."""
    return isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()
