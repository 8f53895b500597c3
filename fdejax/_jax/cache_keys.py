"""A key for the cache, made without tracing. It holds all that a program depends on, or else there is none.

A stale entry would be a wrong number with status OK. So a value of a type that is not listed here has no key, and
what depends on it is not kept.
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
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from fdejax._core.version import IMPORTED_AT
from fdejax._jax.digest import FLEETING

_PACKAGE = Path(__file__).parents[1]
_VARIABLES = ("XLA_FLAGS", "CXX")  # of the environment, which change what is compiled
_PROCESSOR = re.compile(r"^(?:model name|flags|Features|CPU implementer|CPU part|cpu|isa)\s*:.*", re.MULTILINE)


class _NoKeyError(Exception):
    """The value has no description that would be the same in another process."""


def cache_key(*parts: Any, with_settings: bool = True) -> str | None:
    """The same in every process that would compile the same program from these parts."""
    try:
        text = ascii([_installation(), _source(), with_settings and _settings(), _described(parts)])
    except (_NoKeyError, OSError):
        return None
    return hashlib.sha256(text.encode()).hexdigest()


def _settings() -> list[Any]:
    """The default device is left out. A program's own device is part of its key, and nothing else depends on one."""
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
    """Only for fdejax's own classes and functions, outside any other function, does the name settle the meaning."""
    if not thing.__module__.startswith("fdejax.") or "<" in thing.__qualname__:
        raise _NoKeyError
    return f"{thing.__module__}.{thing.__qualname__}"


@functools.cache
def _installation() -> list[Any]:
    """The libraries and the processor. The nodes of a cluster share one home folder, and may differ in both."""
    versions = [jax.__version__, jaxlib.__version__, np.__version__, importlib.metadata.version("scipy")]
    return [sys.version, versions, platform.machine(), platform.libc_ver(), _processor()]


def _processor() -> Any:
    try:
        return sorted(set(_PROCESSOR.findall(Path("/proc/cpuinfo").read_text())))
    except OSError:  # nothing else lists the instructions, so the entries stay with this machine
        return platform.processor(), platform.node()


def _source() -> str:
    """A hash of fdejax's own files. One that was edited since the import may not be what is running."""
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
