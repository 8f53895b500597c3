"""A hash of a traced program."""

import hashlib
import re
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core

from fdejax._jax.programs import inner_programs


def program_digest(program: Any, label: str = "") -> str:
    """The same in every process that has the same JAX and computes the same constants, to the last bit."""
    text = re.sub("0x[0-9a-f]+", "", f"{label}{program}")  # without the addresses of functions
    return hashlib.sha256(b"".join([text.encode(), *_constant_bytes(program)])).hexdigest()


def _constant_bytes(program: Any) -> Iterator[bytes]:
    """The contents of each constant of a jaxpr, which its text leaves out, those of nested programs included."""
    yield from map(_contents, getattr(program, "consts", ()))
    body = getattr(program, "jaxpr", program)
    atoms = [*body.outvars, *(atom for operation in body.eqns for atom in operation.invars)]
    yield from (_contents(atom.val) for atom in atoms if isinstance(atom, core.Literal))
    for nested in inner_programs(program):
        yield from _constant_bytes(nested)


def _contents(value: Any) -> bytes:
    is_key = isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(value) if is_key else value).tobytes()
