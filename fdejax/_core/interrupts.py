"""How Ctrl-C reaches a generated kernel, which Python cannot stop."""

import contextlib
import ctypes
import threading
from collections.abc import Iterator

# Every generated kernel on a CPU polls this count, and stops if it is not zero.
STOP_REQUESTS = ctypes.c_int(0)
_counting = threading.Lock()


@contextlib.contextmanager
def stopping_kernels() -> Iterator[None]:
    """Within the block, all generated kernels on this process's cores end in an error."""
    with _counting:
        STOP_REQUESTS.value += 1
    try:
        yield
    finally:
        with _counting:
            STOP_REQUESTS.value -= 1
