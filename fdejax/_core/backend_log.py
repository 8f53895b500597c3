"""Which backend each time loop was compiled for, and why. It goes to the logger `fdejax`, and to whoever listens."""

import contextlib
import logging
from collections.abc import Iterator
from contextvars import ContextVar

_logger = logging.getLogger("fdejax")
_heard: ContextVar[list[str] | None] = ContextVar("heard", default=None)


def note_backend(description: str) -> None:
    _logger.info("A time loop is compiled for %s", description)
    heard = _heard.get()
    if heard is not None and description not in heard:
        heard.append(description)


@contextlib.contextmanager
def noting_backends() -> Iterator[list[str]]:
    """The distinct notes that this thread makes within the block, which is to lower a program."""
    heard: list[str] = []
    token = _heard.set(heard)
    try:
        yield heard
    finally:
        _heard.reset(token)
