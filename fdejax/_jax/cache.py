"""Compiled programs, and facts read off a model, kept on disk for later processes and looked up before tracing."""

import contextlib
import functools
import logging
import pickle
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import jax
from jax.experimental import serialize_executable

from fdejax._core.backend_log import note_backend, noting_backends, noting_kernels
from fdejax._jax import cache_folder
from fdejax._jax.cache_keys import cache_key
from fdejax._jax.lapack import calls_lapack, in_turn, load_lapack, needs_turns
from fdejax._jax.placement import cpu_device
from fdejax._jax.tracing import hurried

Function = TypeVar("Function", bound=Callable[..., Any])
Value = TypeVar("Value")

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
    return cache_key(*parts, with_settings=with_settings) if cache_folder.is_on() else None


def _load(key: str | None, restore: Callable[[Any], Value]) -> Value | None:
    if key is not None and (payload := cache_folder.read(key)) is not None:
        with _costing_only_time("load"):
            return restore(pickle.loads(payload))
    return None


def _save(key: str | None, value: Callable[[], Any]) -> None:
    if key is not None:
        with _costing_only_time("keep"):
            cache_folder.write(key, pickle.dumps(value()))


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
