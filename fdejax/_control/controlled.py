"""A model whose controls have become states, with values that are prescribed from outside.

As states they are read like any other: a term that holds a control, taken at t - τ, holds the control of that time.
"""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from fdejax._core.errors import FdejaxError
from fdejax._core.names import free_name
from fdejax._model.model import Model
from fdejax._model.system import System
from fdejax._model.user_function import RightSide


@dataclass(frozen=True)
class Control:
    name: str
    variable: int
    first: str  # the parameter that holds its value at time 0
    earlier: str  # the parameter that holds its value before time 0


@functools.lru_cache(maxsize=64)
def with_controls(model: Model, names: tuple[str, ...]) -> tuple[Model, tuple[Control, ...]]:
    """The model with the parameters `names` made into consecutive variables, in that order, and those controls."""
    old = model._definition
    for name in names:
        _refuse_if_structural(model._system, name)
    stem = free_name("control", lambda text: any(text in name for name in (*old.parameters, *model.states, *old.terms)))
    first_variable = len(old.rhs_states) or len(model.states)
    controls = [
        Control(name, first_variable + k, f"{stem}{k}first", f"{stem}{k}earlier") for k, name in enumerate(names)
    ]
    indices = {name: _indices_of(model, name) for name in names}
    keys = [name + indices[name] for name in names]
    parameters = {name: value for name, value in old.parameters.items() if name not in names}
    parameters |= {new: old.parameters[each.name] for each in controls for new in (each.first, each.earlier)}
    new = dataclasses.replace(
        old,
        parameters=parameters,
        initial=old.initial | {key: each.first + indices[each.name] for key, each in zip(keys, controls, strict=True)},
        history=old.history | {k: each.earlier + indices[each.name] for k, each in zip(keys, controls, strict=True)},
        order={**old.order, **dict.fromkeys(keys, 1.0)} if isinstance(old.order, Mapping) else old.order,
        initial_slope=old.initial_slope and old.initial_slope | dict.fromkeys(keys, 0.0),
        infections=None,
        disease_free=None,
    )
    if old.rhs is None:
        new = dataclasses.replace(new, equations=old.equations | dict.fromkeys(keys, 0.0))
    else:
        new = dataclasses.replace(new, rhs=_ReadingControls(old.rhs, names), rhs_states=(*old.rhs_states, *keys))
    return Model._of(new), tuple(controls)


def _refuse_if_structural(system: System, name: str) -> None:
    roles = {
        "a delay": (*system.delay_formulas, *system.fixed_lengths, *(each.shape for each in system.averages)),
        "an order": system.operator_formulas,
        "an initial value or a history": (*system.initial_formulas, *system.history_formulas.values()),
    }
    for role, formulas in roles.items():
        if any(name in formula.parameters for formula in formulas):
            raise FdejaxError(
                f"{name} cannot be a control, since {role} depends on it. A control is a parameter of the rates alone."
            )


def _indices_of(model: Model, name: str) -> str:
    """The subscript of a parameter: "[i]" or the like for an array, and "" for a number."""
    dimensions, declared = model._system.arrays.get(name, ()), dict(model._definition.indices)
    if not dimensions:
        return ""
    taken = {*model.parameters, *model.states, *model.terms}
    spare = declared or {free_name(index, taken.__contains__): dimensions[0].name for index in "ijkl"}
    chosen: list[str] = []
    for dimension in dimensions:
        chosen += [index for index, own in spare.items() if own == dimension.name and index not in chosen][:1]
    return f"[{', '.join(chosen)}]"


@dataclass(frozen=True)
class _ReadingControls:
    """A user's right side, which still finds its controls among the parameters."""

    rhs: RightSide
    names: Sequence[str]

    def __call__(self, t: Any, y: dict[str, Any], past: dict[Any, Any], p: dict[str, Any]) -> dict[str, Any]:
        def own(states: dict[str, Any]) -> dict[str, Any]:
            return {name: value for name, value in states.items() if name not in self.names}

        values = {name: y[name] for name in self.names}
        rates = self.rhs(t, own(y), {delay: own(row) for delay, row in past.items()}, p | values)
        return {**rates, **{name: jnp.zeros_like(value) for name, value in values.items()}}
