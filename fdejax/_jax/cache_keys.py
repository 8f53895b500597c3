"""Hashes that identify a program: `cache_key`, made without tracing, and `program_digest`, of a traced program.

A key must cover all that the program depends on, since a stale entry would be a wrong number with status OK. So a
value of a type that is not listed here has no key, and what depends on it is not cached.
"""

import dataclasses
import enum
import functools
import hashlib
import importlib.metadata
import os
import platform
import re
import sys
import time
import types
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from fdejax._core.version import IMPORTED_AT
from fdejax._jax.programs import inner_programs, is_variable, operations_in, operations_of

FLEETING = "once-"  # the prefix of a hash that never recurs
_OWN_FOLDERS = (os.path.dirname(jax.__file__) + os.sep, os.path.dirname(os.path.dirname(__file__)) + os.sep)
_PACKAGE = Path(__file__).parents[1]
_VARIABLES = ("XLA_FLAGS", "CXX")  # environment variables that change what is compiled
_PROCESSOR = re.compile(r"^(?:model name|flags|Features|CPU implementer|CPU part|cpu|isa)\s*:.*", re.MULTILINE)


def program_digest(program: Any, label: str = "") -> str:
    """A hash of a traced program, equal in all processes that have the same JAX and bitwise equal constants.

    A program that holds a callback, or a user's own rule of differentiation, does more than its text shows. It has no
    lasting identity, and gets a hash that never recurs.
    """
    if any(map(_calls_python, operations_in(program))):
        return FLEETING + uuid.uuid4().hex
    text = re.sub("0x[0-9a-f]+", "", f"{label}{program}")  # without the addresses of functions
    return hashlib.sha256(b"".join([text.encode(), *_constant_bytes(program)])).hexdigest()


def _calls_python(operation: Any) -> bool:
    if operation.primitive.name == "custom_vjp_call":
        file = operation.params["call_jaxpr"].jaxpr.debug_info.func_filename
        return not (file or "").startswith(_OWN_FOLDERS[1])
    if operation.primitive.name == "custom_jvp_call":
        parts = operation.params["call_jaxpr"].jaxpr, operation.params["jvp_jaxpr_fun"]
        files = [part.debug_info.func_filename for part in parts]
        if any(file and not file.startswith(_OWN_FOLDERS) for file in files):
            return True
        # `defjvps` hides whose rule it is. JAX uses it for its own activations and special functions alone.
        primal, rule = (Path(file or "").parts for file in files)
        return rule[-1:] == ("custom_derivatives.py",) and not {"nn", "scipy"} & set(primal[-3:])
    return "callback" in operation.primitive.name


def _constant_bytes(program: Any) -> Iterator[bytes]:
    """The contents of each constant of a jaxpr, which its text leaves out, those of nested programs included."""
    yield from map(_contents, getattr(program, "consts", ()))
    body = getattr(program, "jaxpr", program)
    atoms = [*body.outvars, *(atom for operation in operations_of(body) for atom in operation.invars)]
    yield from (_contents(atom.val) for atom in atoms if not is_variable(atom))
    for nested in inner_programs(program):
        yield from _constant_bytes(nested)


def _contents(value: Any) -> bytes:
    is_key = isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(value) if is_key else value).tobytes()


class _NoKeyError(Exception):
    """The value has no description that would be the same in another process."""


def cache_key(*parts: Any, with_settings: bool = True) -> str | None:
    """A key that is equal in all processes that would compile the same program from these parts, or else None."""
    try:
        text = ascii([_installation(), _source(), with_settings and _settings(), _described(parts)])
    except (_NoKeyError, OSError):
        return None
    return hashlib.sha256(text.encode()).hexdigest()


def _settings() -> list[Any]:
    """JAX's settings and `_VARIABLES`. The default device is left out, since a program's key has its own device."""
    chosen = (item for item in jax.config.values.items() if item[0] != "jax_default_device")
    return [sorted(map(repr, chosen)), [os.environ.get(name) for name in _VARIABLES]]


def _described(value: Any) -> Any:
    if hasattr(value, "_cache_identity") and not isinstance(value, type):
        return _name(type(value)), _described(value._cache_identity())
    if isinstance(value, enum.Enum):
        return _name(type(value)), value.name
    if isinstance(value, str) and value.startswith(FLEETING):  # no other process could ask for it
        raise _NoKeyError
    if value is None or isinstance(value, str | bytes | int | float | complex | np.dtype):
        return type(value).__name__, value
    if isinstance(value, np.ndarray | np.generic) and value.dtype != object:
        return value.dtype.str, value.shape, hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, tuple | list):
        return type(value).__qualname__, [_described(entry) for entry in value]
    if isinstance(value, frozenset):
        return sorted(ascii(_described(entry)) for entry in value)
    if isinstance(value, Mapping):
        return type(value).__qualname__, _described(list(value.items()))
    if isinstance(value, type | types.FunctionType):
        return _name(value)
    if dataclasses.is_dataclass(value):
        return _name(type(value)), [_described(getattr(value, field.name)) for field in dataclasses.fields(value)]
    if isinstance(value, jax.tree_util.PyTreeDef | jax.ShapeDtypeStruct | jax.core.ShapedArray):
        return repr(value)
    if isinstance(value, jax.Device):
        return value.platform, value.id, value.device_kind, value.client.platform_version
    raise _NoKeyError


def _name(thing: Any) -> str:
    """The full name of a class or function. A name identifies only fdejax's own, defined outside any function."""
    if not thing.__module__.startswith("fdejax.") or "<" in thing.__qualname__:
        raise _NoKeyError
    return f"{thing.__module__}.{thing.__qualname__}"


@functools.cache
def _installation() -> list[Any]:
    """The libraries' versions and the processor, which may differ among cluster nodes that share a home folder."""
    versions = [jax.__version__, jaxlib.__version__, np.__version__, importlib.metadata.version("scipy")]
    return [sys.version, versions, platform.machine(), platform.libc_ver(), _processor()]


def _processor() -> Any:
    try:
        return sorted(set(_PROCESSOR.findall(Path("/proc/cpuinfo").read_text())))
    except OSError:  # nothing else lists the instruction set, so the key is tied to this host
        return platform.processor(), platform.node()


def _source() -> str:
    """A hash of fdejax's own files. There is no key if one was edited since the import, as it may not be what runs."""
    files, digest = _source_files()
    if any(IMPORTED_AT < os.stat(file).st_mtime <= time.time() for file in files):
        raise _NoKeyError
    return digest


@functools.cache
def _source_files() -> tuple[list[Path], str]:
    files = sorted(path for path in _PACKAGE.rglob("*") if path.suffix in (".py", ".h", ".cpp"))
    if not any(file.suffix == ".py" for file in files):  # a frozen program, or one in a zip file
        raise _NoKeyError
    return files, hashlib.sha256(b"\0".join(map(Path.read_bytes, files))).hexdigest()
