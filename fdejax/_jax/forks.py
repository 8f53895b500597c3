"""Refuses work in a process forked after JAX started, where JAX would wait for ever for its parent's threads."""

import os

from jax._src.xla_bridge import backends_are_initialized

from fdejax._core.errors import FdejaxError

_had_started = _is_stranded = False


def refuse_if_forked() -> None:
    if _is_stranded:
        raise FdejaxError(
            "This process was forked from one that had used JAX, and JAX would hang in it. Have workers spawned, as by "
            'multiprocessing.get_context("spawn"), or use fx.sweep, which runs on all cores.'
        )


def _before_a_fork() -> None:
    global _had_started
    _had_started = backends_are_initialized()


def _in_the_child() -> None:
    global _is_stranded
    _is_stranded = _had_started


if hasattr(os, "register_at_fork"):  # Windows cannot fork
    os.register_at_fork(before=_before_a_fork, after_in_child=_in_the_child)
