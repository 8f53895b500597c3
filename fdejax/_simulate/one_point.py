"""A batched kernel as a function of one point, which `jax.vmap` turns back into the batched kernel."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
from jax.custom_batching import custom_vmap

from fdejax._core.derivatives import Parameters, value_and_columns, with_forward_jacobian
from fdejax._jax.compiling import LEAN, point_program
from fdejax._model.model import Model
from fdejax._model.parameters import resolve, with_overrides
from fdejax._model.plan import Planner, Request
from fdejax._model.structure import Structure
from fdejax._simulate.runs import RunKernel, in_parts

Batched = Callable[[Parameters, Any], Any]  # every leaf of its result has the lanes first


def at_one_point(planner: Planner, model: Model, params: Mapping[str, Any] | None, **options: Any) -> Any:
    """Run a plan at one point, with derivatives in both modes."""
    known = {name: value for name, value in with_overrides(model, params).items() if isinstance(value, float)}
    parameters = resolve(model, params)
    plan = planner(Request(model, known, {}), **options)
    assert isinstance(plan.kernel, RunKernel)
    return run_one_point(plan.kernel, parameters, plan.inputs)


@point_program(static=1, options=LEAN)
def run_one_point(kernel: RunKernel, parameters: Parameters, inputs: Any) -> Any:
    def jacobian(parameters: Parameters, inputs: Any, names: list[str]) -> tuple[Any, Any]:
        _warn_of_unlocated_jumps(kernel.scheme.system.structure, names)

        def batched(parameters: Parameters, inputs: Any) -> tuple[Any, Any]:
            values, columns = value_and_columns(lambda moved: kernel(moved, inputs), parameters, names)
            return values, jax.tree.map(lambda column: column.swapaxes(0, 1), columns)

        return with_forward_jacobian(_of_one_lane(batched, kernel.scheme.cpu_lanes))(parameters, inputs)

    return with_forward_jacobian(_of_one_lane(kernel, kernel.scheme.cpu_lanes), jacobian)(parameters, inputs)


def _warn_of_unlocated_jumps(structure: Structure, names: list[str]) -> None:
    if structure.compares_states:
        warnings.warn(
            "A condition in this model depends on a state. If a rate jumps there, these derivatives leave out the "
            "moving of the jump. Smooth it with tanh, or use min and max where it is continuous.",
            stacklevel=3,
        )
    if rounded := [name for name in names if name in structure.rounded_parameters]:
        warnings.warn(
            f"This model rounds a function of t and {', '.join(rounded)}. If a rate jumps there, these derivatives "
            "leave out the moving of the jump. Write it as a comparison, such as jnp.where(t < day, ...).",
            stacklevel=3,
        )


def _of_one_lane(batched: Batched, cpu_lanes: int) -> Batched:
    def alone(parameters: Parameters, inputs: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf[0], batched(parameters, inputs))

    def mapped(size: int, is_mapped: list[Any], parameters: Parameters, inputs: Any) -> tuple[Any, Any]:
        is_swept = any(is_mapped[0].values())
        lanes = cpu_lanes if jax.default_backend() == "cpu" else size
        result = (
            in_parts(lambda part: batched(part, inputs), parameters, lanes) if is_swept else alone(parameters, inputs)
        )
        return result, jax.tree.map(lambda _: is_swept, result)

    function = custom_vmap(alone)
    function.def_vmap(mapped)
    return function
