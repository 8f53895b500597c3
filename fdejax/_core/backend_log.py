"""Records which backend each time loop was compiled for, and why, for the logger `fdejax` and for `noting_backends`."""

import contextlib
import logging
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from typing import Any

_logger = logging.getLogger("fdejax")
_heard: ContextVar[list[object] | None] = ContextVar("heard", default=None)
_kernels: ContextVar[list[Any] | None] = ContextVar("kernels", default=None)
_warned_of: dict[str, object] = {}


def note_backend(description: object) -> None:
    """Record a backend. Only `str(description)` counts; it changes if a generated kernel later fails its trial."""
    _logger.info("A time loop is compiled for %s", description)
    heard = _heard.get()
    if heard is not None and description not in heard:
        heard.append(description)


def described(backends: Iterable[object]) -> str:
    return "; ".join(dict.fromkeys(map(str, backends)))


def warn_of_fallback(cause: str) -> None:
    """Warn that simulations fall back to XLA, once in a process for each cause, whichever thread meets it first."""
    if _warned_of.setdefault(cause, mark := object()) is mark:
        warnings.warn(
            f"Simulations run on XLA, which gives the right results more slowly, because {cause}. "
            "Setting FDEJAX_BACKEND=xla makes that the choice, and silences this. `fdejax check` says more.",
            stacklevel=1,
        )


def note_generated_kernel(register: Callable[[], object] | None) -> None:
    """Record what another process must call before it can run this program. None forbids caching the program."""
    if (kernels := _kernels.get()) is not None:
        kernels.append(register)


def noting_backends() -> contextlib.AbstractContextManager[list[object]]:
    """Collect the distinct backends that this thread notes within the block, as it lowers a program."""
    return _listening(_heard)


def noting_kernels() -> contextlib.AbstractContextManager[list[Any]]:
    """Collect what this thread passes to `note_generated_kernel` within the block."""
    return _listening(_kernels)


@contextlib.contextmanager
def _listening(notes: ContextVar[Any]) -> Iterator[list[Any]]:
    heard: list[Any] = []
    token = notes.set(heard)
    try:
        yield heard
    finally:
        notes.reset(token)
