"""Quantities that are not states: expressions read off a solution, and running totals added to a model."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from fdejax._model.language.cases import general_entry
from fdejax._model.language.formula import Formula
from fdejax._model.language.indexing import names_in
from fdejax._model.language.scope import Reads
from fdejax._model.model import Model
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
