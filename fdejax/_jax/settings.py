"""Wrappers that keep fdejax correct however the user has changed JAX's global settings."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import ParamSpec, TypeVar

import jax
import jaxlib

from fdejax._core.errors import FdejaxError
from fdejax._jax.forks import refuse_if_forked

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")

JAXLIB_VERSION = tuple(map(int, jaxlib.__version__.split(".")[:2]))

# JAX has no error type for an operation without a derivative, so phrases of its messages are mapped to advice.
_NO_DERIVATIVE = {
    "to a custom_vjp function": "which a custom_vjp lacks. Give its rule as a jax.custom_jvp",
    "callbacks do not support JVP": "which a callback lacks. Wrap it in a jax.custom_jvp",
    "Differentiation rule for": "and JAX has none for one of its operations. Wrap that in a jax.custom_jvp",
}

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
    """Wrap `function` for a new thread, which does not inherit the caller's 64-bit mode or promotion rules."""

    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Output:
        with jax.enable_x64(True):
            return function(*arguments, **options)

    return with_default_promotion(call)


def outside_any_trace(function: Callable[[], Output]) -> Output:
    """`function()` in a new thread, where it computes concrete values even while the caller is being traced."""
    with ThreadPoolExecutor(1) as outside:
        return outside.submit(for_another_thread(function)).result()


def entry_point(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """Decorate a public function that computes: as `tracing_entry_point`, and refuse to run in a forked process."""
    explained = tracing_entry_point(function)

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Output:
        refuse_if_forked()
        return explained(*arguments, **options)

    return call


def tracing_entry_point(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """Refuse single precision, and explain a lack of memory or of derivatives.

    Tracing alone is allowed in a forked worker, since a pool would hang if a model raised as it was unpickled.
    """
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
        except (TypeError, ValueError, NotImplementedError) as error:
            advice = next((advice for words, advice in _NO_DERIVATIVE.items() if words in str(error)), None)
            if advice is None or isinstance(error, FdejaxError):
                raise
            raise FdejaxError(f"This needs forward derivatives of your function, {advice}.") from error

    return call


def is_out_of_memory(error: Exception) -> bool:
    """Whether the error reports a lack of memory. XLA has no type for that, and its wording varies by platform."""
    return isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()
