"""Whether a user's function still means what it did when it was traced.

`jax.jit` remembers a function by its address, so it compiles each new lambda again, and misses a change to a global
that the function reads. A snapshot is a hash of the code and of all that the code can reach by name.
"""

import functools
import hashlib
import pickle
import site
import sys
import sysconfig
import types
import uuid
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from fdejax._model.model import Model

_LIBRARIES = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
_CACHING_WRAPPERS = (type(jax.jit(abs)), type(functools.cache(abs)))


def snapshot(*values: Any) -> str:
    """A hash that changes when the values do. What cannot be looked into gets one that never recurs."""
    digest = hashlib.sha256()
    try:
        _Pickler(types.SimpleNamespace(write=digest.update)).dump(values)
    except Exception:  # a user's object may refuse to be pickled in any way it likes
        return uuid.uuid4().hex
    return digest.hexdigest()


class _Pickler(pickle.Pickler):
    """Its output is never loaded, so each special case need only list what identifies the value."""

    def reducer_override(self, value: Any) -> Any:
        contents = _contents(value)
        # As state, which is written after the object is memoised, the contents may refer back to it.
        return NotImplemented if contents is None else (object, (), contents)


def _contents(value: Any) -> Any:
    if value is object:
        return None
    if isinstance(value, Model):
        return value._system.fingerprint, dict(value.parameters), value.name
    if isinstance(value, jax.Array) and not jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return [np.asarray(value)]
    if isinstance(value, types.ModuleType):
        return [value.__name__]
    if isinstance(value, types.CodeType):
        return value.co_code, value.co_consts, value.co_names, value.co_varnames, value.co_exceptiontable
    if isinstance(value, types.FunctionType):
        return _function_contents(value)
    if isinstance(value, type):
        return None if _is_library(value) else (value.__bases__, _members(value))
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, functools.cached_property):
        return [value.func]
    if isinstance(value, _CACHING_WRAPPERS):
        return [getattr(value, "__wrapped__", None) or uuid.uuid4()]
    return None


def _function_contents(function: types.FunctionType) -> Any:
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    if _is_library(function.__globals__.get("__name__")):
        is_made_on_the_spot = "<locals>" in function.__code__.co_qualname
        return function.__module__, function.__qualname__, cells if is_made_on_the_spot else None
    names = sorted(set(_names(function.__code__)))
    reached = [function.__globals__[name] for name in names if name in function.__globals__]
    modules = [value for value in (*cells, *reached) if isinstance(value, types.ModuleType)]
    for module in modules:  # `settings.rate`, and `package.settings.rate`
        if not _is_library(module.__name__):
            members = [vars(module)[name] for name in names if name in vars(module)]
            reached += members
            modules += [value for value in members if isinstance(value, types.ModuleType) and value not in modules]
    return (
        function.__name__,
        function.__code__,
        function.__defaults__,
        function.__kwdefaults__,
        vars(function),
        cells,
        reached,
    )


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _members(kind: type) -> dict[str, Any]:
    own = {name: getattr(member, "__func__", member) for name, member in vars(kind).items()}
    return {name: member for name, member in own.items() if not name.startswith("__") or callable(member)}


def _is_library(owner: type | str | None) -> bool:
    name = owner.__module__ if isinstance(owner, type) else owner or "__main__"
    if name == "__main__" or name not in sys.modules:
        return False
    file = getattr(sys.modules[name], "__file__", None)
    if file is None:
        return name.partition(".")[0] in sys.stdlib_module_names or name.startswith("jax")
    return name.partition(".")[0] == "fdejax" or file.startswith(_LIBRARIES)
