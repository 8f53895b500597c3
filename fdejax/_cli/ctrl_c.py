"""How Ctrl-C ends the command. XLA cannot be stopped, and Python's own exit would wait for it or crash under it."""

import contextlib
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from typing import NoReturn

INTERRUPTED = 130
_GRACE = 2.0  # seconds for the main thread to tidy up, since it may be in a call that never returns to Python

_pressed, _is_saving = threading.Event(), threading.Event()
_may_end = threading.Lock()


def report_interruption() -> int:
    print("fdejax: interrupted.", file=sys.stderr)
    return INTERRUPTED


@contextlib.contextmanager
def ending_at_ctrl_c() -> Iterator[None]:
    """After Ctrl-C, end the process when the block exits, or after `_GRACE` seconds if the block has not."""
    if signal.getsignal(signal.SIGINT) is not signal.default_int_handler:  # a shell's background job ignores it
        yield
        return
    heard, bell = socket.socketpair()
    bell.setblocking(False)
    signal.signal(signal.SIGINT, _interrupt)
    earlier_bell = signal.set_wakeup_fd(bell.fileno())
    threading.Thread(target=_watch, args=(heard,), daemon=True).start()
    try:
        yield
    finally:
        if _pressed.is_set():  # even if a library has turned the interrupt into another error
            _end()
        signal.set_wakeup_fd(earlier_bell)
        signal.signal(signal.SIGINT, signal.default_int_handler)
        bell.close()


@contextlib.contextmanager
def finishing_first() -> Iterator[None]:
    """Hold back Ctrl-C until the block, which saves finished work, is done. A second Ctrl-C interrupts it."""
    with _may_end:
        _is_saving.set()
        try:
            yield
        finally:
            _is_saving.clear()
    if _pressed.is_set():
        raise KeyboardInterrupt


def _interrupt(*_: object) -> None:
    waits = _is_saving.is_set() and not _pressed.is_set()
    _pressed.set()
    if not waits:
        raise KeyboardInterrupt


def _watch(heard: socket.socket) -> None:
    """End the process soon after SIGINT. The socket gets each signal's number even while the main thread is in XLA."""
    with heard:
        while numbers := heard.recv(64):
            if signal.SIGINT in numbers:
                time.sleep(_GRACE)
                _end()


def _end() -> NoReturn:
    try:
        _may_end.acquire()
        report_interruption()
        sys.stdout.flush()
    finally:
        os._exit(INTERRUPTED)
