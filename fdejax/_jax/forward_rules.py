"""Forward derivatives of a function that holds a `custom_vjp`, which JAX differentiates only in reverse mode."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend import core

from fdejax._jax.programs import operations_in, performed, value_of
from fdejax._jax.settings import with_default_promotion


def has_reverse_rules(traced: Any) -> bool:
    return any(operation.primitive.name == "custom_vjp_call" for operation in operations_in(traced))


def with_forward_rules(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, with each operation that holds a reverse rule differentiated by that rule's transpose."""

    def call(*arguments: Any) -> Any:
        traced, shapes = jax.make_jaxpr(lambda: function(*arguments), return_shape=True)()
        program = traced.jaxpr
        known = dict(zip(program.constvars, traced.consts, strict=True))
        for operation in program.eqns:
            if has_reverse_rules(program.replace(eqns=[operation])):
                variables = list(dict.fromkeys(atom for atom in operation.invars if isinstance(atom, core.Var)))
                results = _transposing(program, operation, variables)(*(known[each] for each in variables))
            else:
                results = performed(program, operation, known)
            known.update(zip(operation.outvars, results, strict=True))
        return jax.tree.unflatten(jax.tree.structure(shapes), [value_of(atom, known) for atom in program.outvars])

    return call


def _transposing(program: Any, operation: Any, variables: list[Any]) -> Callable[..., list[Any]]:
    def perform(*values: Any) -> list[Any]:
        return performed(program, operation, dict(zip(variables, values, strict=True)))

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
