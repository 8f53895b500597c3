"""Which backend each time loop was compiled for, and why. It goes to the logger `fdejax`, and to whoever listens."""

import contextlib
import logging
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

_logger = logging.getLogger("fdejax")
_heard: ContextVar[list[str] | None] = ContextVar("heard", default=None)
_kernels: ContextVar[list[Any] | None] = ContextVar("kernels", default=None)


def note_backend(description: str) -> None:
    _logger.info("A time loop is compiled for %s", description)
    heard = _heard.get()
    if heard is not None and description not in heard:
        heard.append(description)


def note_generated_kernel(register: Callable[[], object] | None) -> None:
    """What another process must call before it can run this program. None means that the program must not be kept."""
    if (kernels := _kernels.get()) is not None:
        kernels.append(register)


def noting_backends() -> contextlib.AbstractContextManager[list[str]]:
    """The distinct backends that this thread notes within the block, which is to lower a program."""
    return _listening(_heard)


def noting_kernels() -> contextlib.AbstractContextManager[list[Any]]:
    """The same for `note_generated_kernel`."""
    return _listening(_kernels)


@contextlib.contextmanager
def _listening(notes: ContextVar[Any]) -> Iterator[list[Any]]:
    heard: list[Any] = []
    token = notes.set(heard)
    try:
        yield heard
    finally:
        notes.reset(token)
