"""A time limit for SymPy, which has none of its own."""

import contextlib
import ctypes
import threading
from collections.abc import Iterator


class NoFormula(Exception):
    """No formula can be given. The message is the reason, worded to follow "as"."""


class _TimeIsUp(BaseException):
    """A BaseException, like Ctrl-C's, so that SymPy does not catch it as it tries one method after another."""


@contextlib.contextmanager
def deadline(seconds: float) -> Iterator[None]:
    """Raise `NoFormula` after `seconds` in the block. Unlike a signal, this works in any thread, on any system."""
    thread, claim = ctypes.c_ulong(threading.get_ident()), threading.Lock()

    def interrupt() -> None:
        if claim.acquire(blocking=False):
            ctypes.pythonapi.PyThreadState_SetAsyncExc(thread, ctypes.py_object(_TimeIsUp))

    timer = threading.Timer(min(seconds, threading.TIMEOUT_MAX), interrupt)
    try:
        try:
            timer.start()
            yield
        finally:
            timer.cancel()
            if not claim.acquire(blocking=False):
                timer.join()  # so that the interruption lands here, and not in the caller
    except _TimeIsUp:
        raise NoFormula(f"it passes the time limit of {seconds:g} s") from None
