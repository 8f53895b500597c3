"""The one declaration of a point function, which plain calls, sweeps, studies, plots and the manual all read."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, Concatenate, Literal, NamedTuple, ParamSpec, Protocol, TypeVar

import jax

import fdejax
from fdejax._core.results import Result
from fdejax._jax.settings import entry_point
from fdejax._model.model import Model
from fdejax._model.parameters import concrete_among, resolve, with_overrides
from fdejax._model.plan import Plan, Planner, Request
from fdejax._model.support import require_support
from fdejax._model.system import CLOCK

Options = ParamSpec("Options")
Output = TypeVar("Output", covariant=True)
Picture = Literal["fields", "trajectories", "controls", "ranges", "orbit diagram", "roots", "regimes"]


class PointFunction(Protocol[Options, Output]):
    def __call__(
        self, model: Model, params: Mapping[str, Any] | None = None, *_: Options.args, **options: Options.kwargs
    ) -> Output: ...


class Declaration(NamedTuple):
    function: Callable[..., Any]
    planner: Planner
    result: type
    picture: Picture


_DECLARED: dict[str, Declaration] = {}


def point_function(
    result: type[Output], picture: Picture = "fields"
) -> Callable[[Callable[Concatenate[Request, Options], Plan]], PointFunction[Options, Output]]:
    """Turn `planner(request, **options)` into the public `function(model, params=None, **options)`.

    The function has the planner's name, options and docstring. A plain call runs the plan's `alone`, which returns a
    `result`, and a sweep runs its batch function. `plot` draws either as that `picture`.
    """

    def declare(planner: Planner) -> Any:
        @entry_point
        @functools.wraps(planner)
        def function(model: Model, params: Mapping[str, Any] | None = None, **options: Any) -> Output:
            parameters, known = resolve(model, params), concrete_among(with_overrides(model, params))
            if isinstance(options.get("time"), jax.core.Tracer):
                model, parameters[CLOCK], options["time"] = with_clock(model), options["time"].astype(float), 0.0
            plan = planner(Request(model, known, {}), **options)
            assert plan.alone is not None
            return plan.alone({**parameters, **plan.coefficients})

        leading = list(inspect.signature(PointFunction.__call__).parameters.values())[1:3]
        options = list(inspect.signature(planner).parameters.values())[1:]
        vars(function)["__signature__"] = inspect.Signature([*leading, *options], return_annotation=result)
        function.__annotations__ = {each.name: each.annotation for each in (*leading, *options)} | {"return": result}
        _DECLARED[planner.__name__] = Declaration(function, planner, result, picture)
        if issubclass(result, Result):
            result._kind = planner.__name__
        return function

    return declare


def declared(name: str) -> Declaration | None:
    """The declaration of the point function with this name, which is also the `kind` of its datasets."""
    if name in fdejax.__all__:
        getattr(fdejax, name)  # a public name's module is imported on first use
    return _DECLARED.get(name)


def declaration_of(function: Callable[..., Any]) -> Declaration | None:
    """A user's own function has no declaration, even if it copied the name and attributes of one of ours."""
    return next((each for each in _DECLARED.values() if each.function is function), None)


def with_clock(model: Model) -> Model:
    """Analyses take their time as a static number, so a traced time travels as one more parameter of the model."""
    definition, system = model._definition, model._system
    require_support(system, "a result at a traced time")
    return Model._from_parts(
        dataclasses.replace(definition, parameters=definition.parameters | {CLOCK: 0.0}),
        dataclasses.replace(system, parameters=(*system.parameters, CLOCK), fingerprint=system.fingerprint + CLOCK),
    )
