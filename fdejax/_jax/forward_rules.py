"""Forward derivatives of a function that holds a `custom_vjp`, which JAX differentiates only in reverse mode."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.custom_derivatives import SymbolicZero

from fdejax._jax.programs import as_array, interpret, operations_in, performed
from fdejax._jax.settings import with_default_promotion


def has_reverse_rules(traced: Any) -> bool:
    return any(operation.primitive.name == "custom_vjp_call" for operation in operations_in(traced))


def with_forward_rules(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, with each operation that holds a reverse rule differentiated by that rule's transpose."""

    def call(*arguments: Any) -> Any:
        traced, shapes = jax.make_jaxpr(lambda: function(*arguments), return_shape=True)()

        def rule(operation: Any, given: list[Any]) -> list[Any]:
            if has_reverse_rules(traced.jaxpr.replace(eqns=[operation])):
                return _transposing(operation)(*given)
            return performed(operation, given)

        results = map(as_array, traced.jaxpr.outvars, interpret(traced, [], rule).results)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call


def _transposing(operation: Any) -> Callable[..., list[Any]]:
    def perform(*values: Any) -> list[Any]:
        return performed(operation, values)

    def tangents_of(values: tuple[Any, ...], directions: dict[int, Any]) -> list[Any]:
        def of_moving(moving: dict[int, Any]) -> list[Any]:
            return perform(*(moving.get(place, value) for place, value in enumerate(values)))

        results, pull_back = jax.vjp(of_moving, {place: values[place] for place in directions})
        zeros = [np.zeros(x.shape, jax.typeof(x).to_tangent_aval().dtype) for x in results]
        return jax.vjp(pull_back, zeros)[1]((directions,))[0]  # pulling back is linear, so this is its transpose

    @with_default_promotion
    def rule(values: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[list[Any], list[Any]]:
        directions = {place: each for place, each in enumerate(tangents) if not isinstance(each, SymbolicZero)}
        # A rule often calls its own function, and higher derivatives pass through that call.
        return forward(*values), with_forward_rules(functools.partial(tangents_of, values))(directions)

    forward = jax.custom_jvp(perform)
    forward.defjvp(rule, symbolic_zeros=True)
    return forward
