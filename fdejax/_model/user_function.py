"""A user's own JAX function, fitted to the calling convention of formulas and watched for changes.

The function may change after the model is made, as when a global is set again. Programs are shared by the hash that
the model took when it was made, so one traced after such a change would be handed to models that it does not belong to.
"""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import cloudpickle
import jax
import jax.numpy as jnp
from jax import Array

from fdejax._core.errors import FdejaxError, suggest
from fdejax._jax.cache_keys import FLEETING, program_digest
from fdejax._jax.forward_rules import has_reverse_rules, with_forward_rules
from fdejax._jax.settings import calls_so_far, outside_any_trace
from fdejax._model.language.indexing import described
from fdejax._numerics.blocks import Shape

RightSide = Callable[[Any, dict[str, Any], dict[Any, dict[str, Any]], dict[str, Any]], Mapping[str, Any]]


class PurityWatch:
    """Raises if a user's function no longer has its first hash. It checks once in each public call that traces it."""

    def __init__(self, digest: Callable[[], str]) -> None:
        self._digest, self._checked_at = digest, calls_so_far()
        self._first = outside_any_trace(self._digest)

    def check(self) -> None:
        calls = calls_so_far()
        if self._checked_at != calls and outside_any_trace(self._digest) != self._first:
            raise FdejaxError(
                "The model's function no longer computes what it did when the model was made. Make the model again "
                "after changing what it reads, or make that value a parameter."
            )
        self._checked_at = calls


@dataclass(frozen=True, eq=False)
class UserFunction:
    """`function(t, y, past, p) -> dict`, whose entries `outputs` are used."""

    function: RightSide
    states: Mapping[str, Shape]
    delays: tuple[tuple[Any, int], ...]  # each key of `past`, and the index of its delay
    outputs: tuple[str, ...] = ()
    digest: str = ""  # of the traced program, so that it tells closures apart and is the same in every process
    watch: PurityWatch | None = None

    def __repr__(self) -> str:
        return f"UserFunction({self.digest})"

    def __reduce__(self) -> tuple[Any, ...]:
        # Lambdas and functions of a notebook cannot be pickled by name.
        return _restore, (cloudpickle.dumps(self.function), self.states, self.delays, self.outputs, self.digest)

    def values(self, p: Mapping[str, Any], t: Any, y: Any, past: Any, run: Any = None) -> list[Array]:
        if self.watch is not None:
            self.watch.check()
        result = self._call(p, t, y, past)
        return [jnp.asarray(result[name]) * 1.0 for name in self.outputs]

    def trace(self, parameters: Mapping[str, Shape]) -> tuple[Any, Any]:
        """The function's program at one point, and the shapes of what it returns."""
        p = {name: jax.ShapeDtypeStruct(shape, float) for name, shape in parameters.items()}
        row = [jax.ShapeDtypeStruct(shape, float) for shape in self.states.values()]
        arguments = p, jax.ShapeDtypeStruct((), float), row, [row] * len({k for _, k in self.delays})
        return jax.make_jaxpr(lambda *arguments: self._call(*arguments), return_shape=True)(*arguments)  # never cached

    def digest_now(self, parameters: Mapping[str, Shape]) -> str:
        traced, shapes = self.trace(parameters)
        return program_digest(traced, str(sorted(shapes)))

    def _call(self, p: Mapping[str, Any], t: Any, y: Any, past: Any) -> Mapping[str, Any]:
        def named(values: Any) -> dict[str, Any]:
            return {name: values[index] for index, name in enumerate(self.states)}

        return self.function(jnp.asarray(t), named(y), {key: named(past[k]) for key, k in self.delays}, dict(p))


def _restore(function: bytes, *rest: Any) -> UserFunction:
    return UserFunction(cloudpickle.loads(function), *rest)


def _takes_four_arguments(function: Any) -> bool:
    try:
        inspect.signature(function).bind(*range(4))
    except TypeError:
        return False
    except ValueError:  # compiled code may have no signature to read
        pass
    return True


def adopt(
    function: RightSide,
    what: str,
    states: Mapping[str, Shape],
    delays: Mapping[Any, int],
    parameters: Mapping[str, Shape],
) -> UserFunction:
    """Trace `function` once, to learn which states it gives values for and to catch its slips early."""
    if not _takes_four_arguments(function):
        raise FdejaxError(f"{what} must be a function of (t, y, past, p), not {function!r:.60}.")
    wrapped = UserFunction(function, dict(states), tuple(delays.items()))
    try:
        traced, shapes = wrapped.trace(parameters)
    except KeyError as error:
        known = [*states, *parameters, *map(str, delays)]
        raise FdejaxError(
            f"{what} asks for {error}, which is not a state, parameter or listed delay there. "
            + suggest(error.args[0] if error.args else "", known)
        ) from error
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise FdejaxError(
            f"JAX cannot trace {what}. Use jax.numpy in place of NumPy and math, and jnp.where in place of if."
        ) from error
    if not isinstance(shapes, Mapping):
        raise FdejaxError(f"{what} must return a dict from state to rate, not a {type(shapes).__name__}.")
    for name, shape in shapes.items():
        if name not in states:
            raise FdejaxError(f"{what} returns a value for {name!r}, which is not a state. {suggest(name, states)}")
        if getattr(shape, "shape", None) != states[name] or jnp.issubdtype(shape.dtype, jnp.complexfloating):
            wanted = f"an array of {described(states[name])}" if states[name] else "one real number"
            raise FdejaxError(f"{what} must return {wanted} for {name}.")
    if any(isinstance(constant, jax.core.Tracer) for constant in traced.consts):
        raise FdejaxError(f"{what} closes over a traced value. Make that value a parameter of the model.")
    digest = program_digest(traced, str(sorted(shapes)))
    watch = None if digest.startswith(FLEETING) else PurityWatch(lambda: wrapped.digest_now(parameters))
    outputs = tuple(name for name in states if name in shapes)
    function = with_forward_rules(function) if has_reverse_rules(traced) else function
    return replace(wrapped, function=function, outputs=outputs, digest=digest, watch=watch)
