"""From a model and a caller's overrides to the full set of parameter values."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fdejax._core.errors import FdejaxError, real_number, suggest
from fdejax._model.language.names import match
from fdejax._model.model import Model
from fdejax._model.validity import check_values
from fdejax._numerics.derivatives import Parameters


def require_model(model: Any) -> Model:
    if not isinstance(model, Model):
        hint = f" Load it first: fx.load_model({model!r:.60})." if isinstance(model, str) else ""
        raise FdejaxError(f"Expected a Model, not a {type(model).__name__}.{hint}")
    return model


def parameter_named(model: Model, name: Any) -> str:
    """The declared spelling of a parameter's name."""
    declared = match(str(name), require_model(model).parameters)
    if declared is not None:
        return declared
    if name in model.states:
        raise FdejaxError(
            f"{name!r} is a state, not a parameter. To vary its initial value, give that as a parameter: "
            f'initial = {{"{name}": "{name}0"}}.'
        )
    raise FdejaxError(f"The model has no parameter {name!r:.60}. {suggest(name, model.parameters)}")


def state_named(states: Sequence[str], given: Any, option: str) -> str:
    """The declared spelling of a state that an option names."""
    name = match(str(given), states)
    if name is None:
        raise FdejaxError(f"{option} names {given!r:.60}, which is not a state. {suggest(given, states)}")
    return name


def with_overrides(model: Model, params: Mapping[str, Any] | None) -> dict[str, Any]:
    """Every parameter, as a float where it is concrete and as a tracer where it is not."""
    values: dict[str, Any] = dict(require_model(model).parameters)
    if not isinstance(params, Mapping | None):
        raise FdejaxError(f"params must be a dict from parameter name to value, not a {type(params).__name__}.")
    names = [parameter_named(model, given) for given in params or {}]
    for name, value in zip(names, (params or {}).values(), strict=True):
        if names.count(name) > 1:
            raise FdejaxError(f"params names the parameter {name!r} twice.")
        if getattr(value, "shape", ()) != () or isinstance(value, list | tuple | range):
            raise FdejaxError(f"The parameter {name} must be one number. For many values, use fx.sweep or jax.vmap.")
        values[name] = value if isinstance(value, jax.core.Tracer) else real_number(value, f"The parameter {name}")
    return values


def resolve(model: Model, params: Mapping[str, Any] | None) -> Parameters:
    """Every parameter as a float64 scalar. Concrete values that are invalid raise; traced ones cannot."""
    values = with_overrides(model, params)
    check_values(model._system, {name: value for name, value in values.items() if isinstance(value, float)})
    return {name: _as_double(value) for name, value in values.items()}


def _as_double(value: Any) -> Any:
    # Making a JAX scalar of each would take longer than a short solve does.
    return np.float64(value) if isinstance(value, float) else jnp.asarray(value, jnp.float64)
