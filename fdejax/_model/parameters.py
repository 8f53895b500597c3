"""From a model and a caller's overrides to the full set of parameter values."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fdejax._core.errors import FdejaxError, real_number, suggest
from fdejax._model.arrays import check_labels, check_shape, is_array, real_array
from fdejax._model.language.array_steps import as_slices
from fdejax._model.language.indexing import name_in, place_of
from fdejax._model.language.names import match
from fdejax._model.model import Model
from fdejax._model.support import ARRAY_IS_VARIED
from fdejax._model.validity import check_values
from fdejax._numerics.derivatives import Parameters


def require_model(model: Any) -> Model:
    if not isinstance(model, Model):
        hint = f" Load it first: fx.load_model({model!r:.60})." if isinstance(model, str) else ""
        raise FdejaxError(f"Expected a Model, not a {type(model).__name__}.{hint}")
    return model


def parameter_named(model: Model, name: Any, *, may_be_array: bool = False) -> str:
    """The declared spelling of a parameter's name."""
    declared = match(str(name), require_model(model).parameters)
    array = match(str(name_in(name)), model.parameters)
    if array in model._system.arrays and (declared is None or not may_be_array):
        problem = "Its entries cannot be set one by one" if may_be_array else f"It cannot vary in {ARRAY_IS_VARIED.use}"
        raise FdejaxError(f"The parameter {array} is an array. {problem}. {ARRAY_IS_VARIED.why}.")
    if declared is not None:
        return declared
    if isinstance(name, str) and name in model.states:
        raise FdejaxError(
            f"{name!r} is a state, not a parameter. To vary its initial value, give that as a parameter: "
            f'initial = {{"{name}": "{name}0"}}.'
        )
    raise FdejaxError(f"The model has no parameter {name!r:.60}. {suggest(name, model.parameters)}")


def states_named(model: Model, given: Any, option: str) -> tuple[str, list[int]]:
    """The declared name of the variable that an option gives as I or I[0], and the indices of the states meant."""
    name, variables = match(str(name_in(given)), model.states), model._system.variables
    if name is None:
        raise FdejaxError(f"{option} names {given!r:.60}, which is not a state. {suggest(given, model.states)}")
    variable, place = model.states.index(name), place_of(given, name, model._definition.indexing())[0]
    states = np.reshape(variables.spans[variable], variables.shapes[variable])
    return name, np.ravel(states[as_slices(place)]).tolist()


def with_overrides(model: Model, params: Mapping[str, Any] | None) -> dict[str, Any]:
    """Every parameter, as a float or a NumPy array where it is concrete, and as a tracer where it is not."""
    values: dict[str, Any] = dict(require_model(model).parameters)
    if not isinstance(params, Mapping | None):
        raise FdejaxError(f"params must be a dict from parameter name to value, not a {type(params).__name__}.")
    names = [parameter_named(model, given, may_be_array=True) for given in params or {}]
    for name, value in zip(names, (params or {}).values(), strict=True):
        if names.count(name) > 1:
            raise FdejaxError(f"params names the parameter {name!r} twice.")
        if name in model._system.arrays:
            values[name] = _array_for(model, name, value)
            continue
        if is_array(value):
            raise FdejaxError(f"The parameter {name} must be one number. For many values, use fx.sweep or jax.vmap.")
        values[name] = value if isinstance(value, jax.core.Tracer) else real_number(value, f"The parameter {name}")
    return values


def _array_for(model: Model, name: str, value: Any) -> Any:
    what = f"The parameter {name}"
    has_tracers = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
    array = jnp.asarray(value) if has_tracers else real_array(value, what)
    check_shape(array.shape, model._system.arrays[name], what)
    if not isinstance(value, np.ndarray | jax.Array):
        check_labels(value, model._system.arrays[name], model._definition.indexing().dimensions.values(), what, {})
    return array


def concrete_among(values: Mapping[str, Any]) -> dict[str, Any]:
    """The values from `with_overrides` that are not traced."""
    return {name: value for name, value in values.items() if not isinstance(value, jax.core.Tracer)}


def is_traced(values: Mapping[str, Any]) -> bool:
    return len(concrete_among(values)) < len(values)


def resolve(model: Model, params: Mapping[str, Any] | None) -> Parameters:
    """Every parameter in float64. Invalid concrete values raise an error; traced ones cannot be checked."""
    values = with_overrides(model, params)
    check_values(model._system, concrete_among(values))
    return {name: _as_double(value) for name, value in values.items()}


def _as_double(value: Any) -> Any:
    # Making a JAX scalar of each would take longer than a short solve does.
    return np.float64(value) if isinstance(value, float | np.ndarray) else jnp.asarray(value, jnp.float64)
