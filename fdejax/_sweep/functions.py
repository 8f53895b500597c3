"""Plans the sweep of a user's own function, by `jax.vmap`."""

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun

from fdejax._core.errors import FdejaxError, suggest
from fdejax._jax.cache_keys import program_digest
from fdejax._model.model import Model
from fdejax._model.plan import Plan, Planner, Request
from fdejax._model.point_functions import declaration_of
from fdejax._numerics.derivatives import Parameters
from fdejax._sweep.fields import Field, flatten

_KEPT = 32  # plans
_LANES = 128  # batches are small, since the function may run a simulation
_LISTS = {"equilibria": "fx.equilibrium", "stability_windows": "fx.stability"}  # not traceable -> what to use


@dataclass(frozen=True, eq=False)
class FunctionKernel:
    """The batch function of `function(model, params, **options)`. Two are equal if they trace to one program."""

    function: Callable[..., Any]
    model: Model
    options: Mapping[str, Any]

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FunctionKernel) and self._identity == other._identity

    def _cache_identity(self) -> tuple[Any, ...]:
        return self._identity, self.model

    @functools.cached_property
    def _identity(self) -> tuple[Any, ...]:
        return self.fingerprint, tuple(self.traced[1]), tuple(self.model.parameters), self.model._defaults()

    def __call__(self, swept: Parameters, fixed: Parameters, inputs: None, /) -> dict[Field, Any]:
        return jax.vmap(lambda own: self.at_point(fixed | own))(swept)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "traced"}

    @functools.cached_property
    def traced(self) -> tuple[Any, dict[Field, Any]]:
        """The program of one point, and its outputs. The function is given every parameter."""

        def of_values(*values: jax.Array) -> dict[Field, Any]:
            parameters = dict(zip(self.model.parameters, values, strict=True))
            return flatten(self.function(self.model, parameters, **self.options), name_of(self.function))

        return jax.make_jaxpr(of_values, return_shape=True)(*self.defaults.values())

    @property
    def defaults(self) -> dict[str, Any]:
        return {name: np.float64(value) for name, value in self.model.parameters.items()}

    def at_point(self, parameters: Parameters) -> dict[Field, Any]:
        program, outputs = self.traced
        values = jaxpr_as_fun(program)(*(parameters[name] for name in self.model.parameters))
        return jax.tree.unflatten(jax.tree.structure(outputs), values)

    @functools.cached_property
    def fingerprint(self) -> str:
        return program_digest(self.traced[0])


def unwrap(
    function: Any, options: Mapping[str, Any] | None, keywords: Mapping[str, Any]
) -> tuple[Callable[..., Any], dict[str, Any]]:
    """The function inside any `functools.partial` of keywords, and all its options."""
    if not callable(function):
        raise FdejaxError(f"The first argument must be a function, such as fx.solve, not {function!r:.60}.")
    if not isinstance(options, Mapping | None):
        raise FdejaxError(f"options must be a dict of the function's own keywords, not {options!r:.60}.")
    for name in keywords.keys() & (options or {}).keys():
        raise FdejaxError(f"{name} is given twice: as a keyword, and in options.")
    options = {**(options or {}), **keywords}
    while isinstance(function, functools.partial) and not function.args:
        function, options = function.func, {**function.keywords, **options}
    return function, dict(options)


def name_of(function: Callable[..., Any]) -> str:
    name = getattr(function, "__name__", "")
    return name if name.isidentifier() else "value"


def kind_of(function: Callable[..., Any]) -> str:
    return name_of(function) if declaration_of(function) else "custom"


def planner_for(function: Callable[..., Any], options: Mapping[str, Any]) -> Planner:
    """The function's own planner, or else one that maps it over the lanes."""
    check_options(function, options)
    if declaration := declaration_of(function):
        return declaration.planner
    if str(getattr(function, "__module__", "")).startswith("fdejax.") and name_of(function) in _LISTS:
        raise FdejaxError(f"{name_of(function)} returns a list of any length. Sweep {_LISTS[name_of(function)]}.")
    return lambda request, /, **options: _plan(function, request, options)


def check_options(function: Callable[..., Any], options: Mapping[str, Any]) -> None:
    """Refuse options that the call `function(model, params, **options)` would not accept."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return
    name, arguments = getattr(function, "__name__", "The function"), list(signature.parameters.values())
    if not any(argument.kind is argument.VAR_KEYWORD for argument in arguments):
        for option in options:
            if option not in signature.parameters:
                known = [argument.name for argument in arguments[2:]] + ["params", "store", "client", "batch_size"]
                raise FdejaxError(f"{name} has no option {option!r}. {suggest(option, [*known, 'progress'])}")
    try:
        signature.bind(None, None, **options)
    except TypeError as error:
        raise FdejaxError(f"{name} cannot be called as f(model, params, **options): {error}.") from None


def _plan(function: Callable[..., Any], request: Request, options: Mapping[str, Any]) -> Plan:
    """Plan a user's function. It is traced at every call, since what it reads may change. Only compiling is cached."""
    kernel = FunctionKernel(function, request.model, options)
    try:
        kernel.traced  # noqa: B018
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise FdejaxError(
            "The function must be traceable by JAX, as it runs on many points at once: use jax.numpy in place of "
            f"NumPy and float(), and jnp.where in place of `if`. JAX says: {str(error).splitlines()[0]}"
        ) from error
    return _plan_of(kernel)


@functools.lru_cache(maxsize=_KEPT)
def _plan_of(kernel: FunctionKernel) -> Plan:
    fields = kernel.traced[1]
    if not fields:
        raise FdejaxError("The function returned no values. It must return a number, an array or a dict of them.")
    times = [field for field in fields if field.role == "coordinate"]

    @jax.jit  # jit drops the simulation as dead code, since only its times are returned
    def coordinates(parameters: Parameters) -> dict[str, Any]:
        result = kernel.at_point(parameters)
        return {field.dims[0]: result[field] for field in times}

    return Plan(kernel, coords=jax.device_get(coordinates(kernel.defaults)) if times else {}, cpu_lanes=_LANES)
