"""Compiled programs, and facts read off a model, kept on disk for later processes and looked up before tracing.

A fault in the files costs only time, since a damaged entry counts as missing.
"""

import contextlib
import functools
import gc
import hashlib
import logging
import os
import pickle
import tempfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import platformdirs
from jax.experimental import serialize_executable
from jax.extend import source_info_util

from fdejax._core.backend_log import note_backend, noting_backends, noting_kernels
from fdejax._jax.cache_keys import cache_key
from fdejax._jax.lapack import calls_lapack, in_turn, load_lapack, needs_turns
from fdejax._jax.placement import cpu_device

Function = TypeVar("Function", bound=Callable[..., Any])
Value = TypeVar("Value")

MOST_BYTES = 1 << 30
_CHECKSUM_BYTES = 32
_KEPT = 256  # answers of each remembered function, in memory
_logger = logging.getLogger("fdejax")


class Executable(NamedTuple):
    run: Callable[..., Any]  # safe to call from many threads at once
    backends: tuple[object, ...]  # the `str` of each says which backend runs a time loop, and why


class _SavedProgram(NamedTuple):
    serialized: tuple[Any, ...]
    backends: tuple[object, ...]
    kernels: list[Any]  # each registers code that the program calls: a generated kernel, or LAPACK
    needs_turns: bool


def executable(identity: Any, lower: Callable[[], Any], options: Mapping[str, Any], device: Any) -> Executable:
    """`lower()` compiled for `device`, and cached. `lower` must lower afresh a program that `identity` determines."""
    key = _key("program", identity, options, device)
    if found := _load(key, lambda entry: _restored(entry, device)):
        return found
    with jax.default_device(device), noting_backends() as backends, noting_kernels() as kernels, hurried():
        lowered = lower()
    compiled = lowered.compile(accepted(options, device.platform))
    text = lowered.as_text() if device.platform == "cpu" else ""
    turns, kernels = needs_turns(text), [*kernels, *[load_lapack] * calls_lapack(text)]
    if None not in kernels:
        _save(key, lambda: _SavedProgram(serialize_executable.serialize(compiled), tuple(backends), kernels, turns))
    return Executable(in_turn(compiled) if turns else compiled, tuple(backends))


@contextlib.contextmanager
def hurried() -> Iterator[None]:
    """Trace faster: give all operations one source location, and pause the garbage collector.

    Otherwise JAX walks Python's stack for each of some ten thousand operations, and XLA carries every traceback along.
    """
    location, was_collecting = source_info_util.user_context(source_info_util.current().traceback), gc.isenabled()
    location.__enter__()
    gc.disable()
    try:
        yield
    finally:
        location.__exit__(None, None, None)  # if it were given the error, it would replace that error's cause
        if was_collecting:
            gc.enable()


def _restored(entry: _SavedProgram, device: Any) -> Executable:
    for register in entry.kernels:
        register()
    program, inputs, outputs = entry.serialized
    compiled = serialize_executable.deserialize_and_load(program, inputs, outputs, device.client, [device])
    for backend in entry.backends:
        note_backend(backend)
    return Executable(in_turn(compiled) if entry.needs_turns else compiled, entry.backends)


def remembered(function: Function) -> Function:
    """Like `functools.lru_cache`, but on disk too. Use it on a function that traces or compiles, and never warns."""

    @functools.lru_cache(maxsize=_KEPT)
    def call(*arguments: Any) -> Any:
        return from_disk_or((function, arguments), lambda: function(*arguments))

    return functools.wraps(function)(call)  # type: ignore[return-value]


def from_disk_or(identity: Any, compute: Callable[[], Value]) -> Value:
    """`compute()`, or its result from an earlier process. `identity` must determine that result."""
    key = _key("value", identity)
    if found := _load(key, lambda value: [value]):
        return found[0]
    value = compute()
    _save(key, lambda: value)
    return value


def keep_finding(identity: Any, finding: Any) -> None:
    """Save a fact found by running machine code, such as a generated kernel's fault. Its key omits JAX's settings."""
    _save(_key("finding", identity, with_settings=False), lambda: finding)


def earlier_finding(identity: Any) -> Any:
    """The finding that any process has saved under this identity, or else None."""
    return _load(_key("finding", identity, with_settings=False), lambda finding: finding)


def _key(*parts: Any, with_settings: bool = True) -> str | None:
    return cache_key(*parts, with_settings=with_settings) if _is_on() else None


def _load(key: str | None, restore: Callable[[Any], Value]) -> Value | None:
    if key is not None and (payload := read(key)) is not None:
        with _costing_only_time("load"):
            return restore(pickle.loads(payload))
    return None


def _save(key: str | None, value: Callable[[], Any]) -> None:
    if key is not None:
        with _costing_only_time("keep"):
            write(key, pickle.dumps(value()))


@contextlib.contextmanager
def _costing_only_time(verb: str) -> Any:
    try:
        yield
    except Exception as error:  # XLA, pickle and the loader each raise errors of their own types
        _logger.info("The cache could not %s a program: %r", verb, error)


def accepted(options: Mapping[str, Any], platform: str) -> dict[str, Any]:
    """The `options` that this XLA knows, so that a dropped one costs only speed. Only a CPU takes any."""
    return {name: value for name, value in options.items() if platform == "cpu" and _is_accepted(name, value)}


@remembered
def _is_accepted(name: str, value: Any) -> bool:
    here = jax.sharding.make_single_device_sharding(cpu_device())
    try:
        jax.jit(lambda x: x).lower(jax.ShapeDtypeStruct((), "float32", sharding=here)).compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _is_on() -> bool:
    """Whether the cache is in use. Users turn it off with FDEJAX_NO_CACHE, or by giving JAX a cache of its own."""
    is_refused = os.environ.get("FDEJAX_NO_CACHE", "0") not in ("", "0")
    return not (is_refused or jax.config.jax_compilation_cache_dir)  # type: ignore[attr-defined]


def read(key: str) -> bytes | None:
    try:
        path = _folder() / key
        contents = path.read_bytes()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        path.touch()  # so that it is the last to be evicted
    payload = contents[_CHECKSUM_BYTES:]
    return payload if contents[:_CHECKSUM_BYTES] == _checksum(key, payload) else None


def write(key: str, payload: bytes) -> None:
    """Save an entry. It is renamed into place, so another process never sees half of it."""
    with contextlib.suppress(OSError):
        folder = _folder(create=True)
        handle, draft = tempfile.mkstemp(dir=folder, suffix=".draft")
        try:
            with open(handle, "wb") as file:
                file.write(_checksum(key, payload) + payload)
            os.replace(draft, folder / key)
        finally:
            Path(draft).unlink(missing_ok=True)
        _evict(folder)


def _checksum(key: str, payload: bytes) -> bytes:
    return hashlib.sha256(key.encode() + payload).digest()


def _folder(*, create: bool = False) -> Path:
    """The cache's folder. Entries hold machine code, so a folder that anyone else could write to is refused."""
    folder = platformdirs.user_cache_path("fdejax", appauthor=False) / "programs"
    if create:
        folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        folder.mkdir(mode=0o700, exist_ok=True)
    found = folder.stat()
    if hasattr(os, "getuid") and (found.st_uid != os.getuid() or found.st_mode & 0o022):
        raise PermissionError(f"{folder} is not private")
    return folder


def _evict(folder: Path) -> None:
    """Delete the least recently used files, including drafts left by killed writers, until the rest fit."""
    total = 0
    for _, size, path in sorted(_files(folder), reverse=True):
        total += size
        if total > MOST_BYTES:
            Path(path).unlink(missing_ok=True)


def _files(folder: Path) -> Iterator[tuple[float, int, str]]:
    for entry in os.scandir(folder):
        with contextlib.suppress(FileNotFoundError):  # another writer has evicted it
            yield entry.stat().st_mtime, entry.stat().st_size, entry.path
