"""Tracing a long program of fdejax's own, without the bookkeeping that only a debugger would use."""

import contextlib
import gc
from collections.abc import Iterator

from jax.extend import source_info_util


@contextlib.contextmanager
def hurried() -> Iterator[None]:
    """Trace faster: give all operations one source location, and pause the garbage collector.

    Otherwise JAX walks Python's stack for each of some ten thousand operations, and XLA carries every traceback along.
    """
    location, was_collecting = source_info_util.user_context(source_info_util.current().traceback), gc.isenabled()
    location.__enter__()
    gc.disable()
    try:
        yield
    finally:
        location.__exit__(None, None, None)  # if it were given the error, it would replace that error's cause
        if was_collecting:
            gc.enable()
