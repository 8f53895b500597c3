"""Notices a function model whose function has changed since the model was made, as when a global is set again.

Programs are shared by the hash that the model took when it was made. One traced after such a change would be filed
under the old hash, and handed to models that it does not belong to.
"""

import uuid
from collections.abc import Callable

from fdejax._core.errors import warn
from fdejax._jax import cache_folder
from fdejax._jax.settings import calls_so_far, outside_any_trace

_era = ""


def era() -> str:
    """Part of a new function model's identity. It changes once a program may have been misfiled."""
    return _era


class PurityWatch:
    """Compares the function's hash with its first, once in each public call that traces the function."""

    def __init__(self, digest: Callable[[], str]) -> None:
        self._digest, self._checked_at = digest, calls_so_far()
        self._first = outside_any_trace(self._digest)

    def check(self) -> None:
        global _era
        if self._checked_at == calls_so_far():
            return
        self._checked_at = calls_so_far()
        if outside_any_trace(self._digest) != self._first:
            _era = uuid.uuid4().hex
            cache_folder.suspend()
            warn(
                "The model's function no longer computes what it did when the model was made, so results may mix the "
                "two. Make the model again after changing what it reads, or make that value a parameter."
            )
