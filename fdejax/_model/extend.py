"""Quantities that are not states: expressions read off a solution, and running totals added to a model.

An `Observable` reads only the present. The expressions of the option `outputs` may read the past, at their own delays.
"""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fdejax._core.errors import FdejaxError
from fdejax._model.delays import ConstantDelay
from fdejax._model.language.formula import Formula
from fdejax._model.language.indexing import general_entry, names_in
from fdejax._model.language.names import NAME, match
from fdejax._model.language.scope import Reads
from fdejax._model.limits import with_limits
from fdejax._model.model import Model
from fdejax._model.support import OUTPUT_READS_A_MOVING_PAST
from fdejax._model.system import System
from fdejax._numerics.blocks import Shape, split


@dataclasses.dataclass(frozen=True)
class Observable:
    """An expression in the present states, terms, parameters and t. It acts elementwise on leading axes."""

    formula: Formula
    shapes: tuple[Shape, ...]  # of the model's variables

    def at_states(self, t: Any, states: Array, p: Mapping[str, Any]) -> Array:
        return self(t, split(states, self.shapes), p)

    def __call__(self, t: Any, y: Any, p: Mapping[str, Any]) -> Array:
        value = self.formula(p, t, y)
        return jnp.broadcast_to(
            value, jnp.broadcast_shapes(value.shape, jnp.shape(y[0])[: jnp.ndim(y[0]) - len(self.shapes[0])])
        )


def observable(model: Model, text: Any, where: str, *more_variables: str) -> Observable:
    """Compile `text`. `more_variables` names further scalars that it may read, which follow the model's variables."""
    formula = model._definition.scope(*more_variables).compile(text, where, Reads.PRESENT)
    return Observable(formula, model._system.variables.shapes)


def with_accumulators(model: Model, totals: Mapping[str, tuple[str, str]]) -> Model:
    """Append a state C for each entry `C: (expression, state)`, with D^α C = expression at that state's order."""
    old = model._definition
    order = old.order
    if isinstance(order, Mapping):
        order = {**order, **{name: general_entry(order, state) for name, (_, state) in totals.items()}}
    equations = old.equations | {name: expression for name, (expression, _) in totals.items()}
    initial = old.initial | dict.fromkeys(totals, 0.0)
    slopes = old.initial_slope | {
        name: 0.0 for name, (_, state) in totals.items() if state in names_in(old.initial_slope)
    }
    return Model._of(dataclasses.replace(old, equations=equations, initial=initial, order=order, initial_slope=slopes))


@dataclass(frozen=True)
class Outputs:
    system: System
    names: tuple[str, ...]
    formulas: tuple[Formula, ...]
    delay_names: tuple[str, ...]
    delays: tuple[Formula, ...]

    def __call__(self, ts: Array, values: Array, p: Mapping[str, Any]) -> Array:
        """The outputs, with axes (output, time), from `values` with axes (now or delay, state, time)."""
        variables, zeros = self.system.variables, self.system.variables.zeros()

        def written(t: Any, y: Any, past: Any, p: Any) -> list[Array]:
            return [formula(p, t, y, past) for formula in self.formulas]

        def at(t: Array, rows: Array) -> Array:
            now, *past = map(variables.split, rows)
            return jnp.array(flows(t, now, past, p), float)

        flows = with_limits(written, zeros, [zeros] * len(self.delays), self.system.zero_parameters())
        return jax.vmap(at, -1, -1)(ts, values)

    def check_delays(self, known: Mapping[str, Any], option: str) -> None:
        for name, delay in zip(self.delay_names, self.delays, strict=True):
            if delay.parameters <= known.keys() and not 0 <= (length := delay.concrete(known)) < math.inf:
                raise FdejaxError(f"In {option}, the delay {name} must be finite and not negative, but is {length:g}.")


def outputs_of(model: Model, outputs: Any, option: str = "outputs") -> Outputs:
    if not isinstance(outputs, Mapping):
        raise FdejaxError(f'{option} must be a dict from name to expression, as {{"N": "S + I"}}, not {outputs!r:.60}.')
    for name in outputs:
        if not isinstance(name, str) or not NAME.fullmatch(name):
            raise FdejaxError(f"{name!r:.60} cannot name an output: use a letter, then letters, digits or _.")
        if match(name, model.states) is not None:
            raise FdejaxError(f"{name!r} names both a state and an output. Rename the output.")
    return compile_outputs(model, {name: (text, f"the output {name}") for name, text in outputs.items()})


def compile_outputs(model: Model, texts: Mapping[str, tuple[Any, str]]) -> Outputs:
    """Compile outputs from `texts`, which maps each name to its expression and to how errors refer to it."""
    scope, formulas = model._definition.scope(), []
    for text, where in texts.values():
        formulas.append(scope.compile(text, where, Reads.PAST))
        if scope.averages or any(type(delay) is not ConstantDelay for delay in scope.delays):
            raise FdejaxError(f"In {where}: {OUTPUT_READS_A_MOVING_PAST.message}")
    lengths = tuple(delay.length for delay in scope.delays)
    return Outputs(model._system, tuple(texts), tuple(formulas), tuple(scope.delays.values()), lengths)
