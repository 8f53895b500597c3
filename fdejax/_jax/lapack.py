"""Keeps batches that run side by side from deadlocking in jaxlib's linear algebra.

Before 0.12, a large batched LAPACK call shares its matrices out among XLA's thread pool and blocks until they are
done, though it may be running in that pool itself. With one such call for each core, no thread is left to do them.
Programs that hold such a call therefore take turns, and it is LAPACK that uses the cores.
"""

import functools
import math
import re
import threading
from collections.abc import Callable
from typing import Any

import jax

from fdejax._jax.settings import JAXLIB_VERSION

_IS_AFFECTED = JAXLIB_VERSION < (0, 12)
_SHARED_OUT_FROM = 200_000  # operations, as jaxlib counts them
_CALL = re.compile(r"@lapack_([sdcz])([a-z0-9]+)_ffi.*")
_SHAPE = re.compile(r"tensor<((?:\d+x){3,})")
_turn = threading.Lock()


def needs_turns(program: str) -> bool:
    """Whether a program, given as StableHLO text, could deadlock beside another."""
    return _IS_AFFECTED and shares_out_work(program)


def calls_lapack(program: str) -> bool:
    return _CALL.search(program) is not None


@functools.cache
def load_lapack() -> None:
    """Make JAX link LAPACK, which it does on first lowering a call to it. A cached program would otherwise crash."""
    matrix = jax.ShapeDtypeStruct((1, 1), "float32")
    jax.jit(jax.lax.linalg.lu).trace(matrix).lower(lowering_platforms=("cpu",))


def in_turn(compiled: Callable[..., Any]) -> Callable[..., Any]:
    """`compiled`, run by one thread at a time."""

    def call(*arguments: Any) -> Any:
        with _turn:
            return jax.block_until_ready(compiled(*arguments))

    return call


def shares_out_work(program: str) -> bool:
    """Whether a LAPACK call in the StableHLO text may be large enough to use the thread pool. It errs towards yes."""
    for call in _CALL.finditer(program):
        weight = (3 if call[1] in "cz" else 1) * (1 if call[2] in ("getrf", "trsm", "potrf") else 25)
        for text in _SHAPE.findall(call[0]):
            shape = [int(side) for side in text.split("x")[:-1]]
            if weight * math.prod(shape) * max(shape[-2:]) >= _SHARED_OUT_FROM:
                return True
    return False
