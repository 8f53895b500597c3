"""The quick method first, and the general one for each point that it cannot vouch for.

The general method takes long to compile, and is seldom needed. So a plain call or a sweep compiles it only when a
point is deferred to it. Under `jax.jit` or `jax.vmap` that cannot be known beforehand, and one program holds both.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._core.codes import DEFERRED, Reason, Status, status_for
from fdejax._equilibria.choice import Choice
from fdejax._jax.control import only_where
from fdejax._model.delay_checks import RULES_AGREE
from fdejax._model.plan import EachLane, Plan, analysis_plan, is_deferred
from fdejax._model.support import require_support
from fdejax._model.system import System
from fdejax._numerics.derivatives import Parameters
from fdejax._spectrum.forms import ExpandedForm, Form, MatrixForm, PolynomialForm
from fdejax._spectrum.linearisation import Factor
from fdejax._stability.factors import delay_multiples, factors, is_network, minors_of, whole
from fdejax._stability.linearise import pattern

Tree = TypeVar("Tree")

_MOST_DEFERRED = 48  # states. For more, the general method would take many minutes


class Route(Enum):
    """How a program finds the roots of a factor that is not polynomial."""

    QUICK = "quick"  # from det T multiplied out, or a network's eigenvalues. A reason may be DEFERRED
    GENERAL = "general"  # from the matrix T
    BOTH = "both"

    def forms(self, system: System, time: float) -> list[Form]:
        """The form in which this route writes each factor of det T."""
        return [self._form(system, time, factor) for factor in factors(system, time)]

    def whole_form(self, system: System, time: float) -> Form:
        """The form in which this route writes det T as one factor, which a count with forecasts needs."""
        return self._form(system, time, whole(system))

    def _form(self, system: System, time: float, factor: Factor) -> Form:
        if factor.is_polynomial:
            return PolynomialForm(factor, pattern(system))
        if self is Route.QUICK and (minors := minors_of(system, time, factor)):
            return ExpandedForm(factor, minors)
        if is_network(system, time, factor) and (self is Route.QUICK or len(factor.states) > _MOST_DEFERRED):
            # SciPy's graph routines take a tenth of a second to import, which a small model would not win back.
            from fdejax._spectrum.network.form import NetworkForm

            return NetworkForm(factor)
        return MatrixForm(factor, RULES_AGREE)

    def deferring(self, reason: Array, cause: Array | Reason = Reason.NONE) -> Array:
        """The reason, with each doubt of the quick method DEFERRED, unless the equilibrium's reason is its `cause`."""
        if self is not Route.QUICK:
            return reason
        status = status_for(reason)
        is_doubt = (status == Status.UNCERTAIN) | (status == Status.DEGENERATE)
        return jnp.where(is_doubt & (cause == Reason.NONE), jnp.int8(DEFERRED), reason)


def route_at_point(system: System, time: float) -> Route:
    """The route for a count of roots: both methods if the model's structure suits the quick one."""
    require_support(system, "stability, critical delays or Hopf points")
    suits = any(_has_two_methods(system, time, factor) for factor in factors(system, time) if not factor.is_polynomial)
    return Route.BOTH if suits else Route.GENERAL


def route_along(system: System, choice: Choice, name: str) -> Route:
    """The route for a search along the parameter `name`."""
    if delay_multiples(system, choice, name):
        return route_at_point(system, choice.time)
    return route_of_tracking(system, choice.time)


def route_of_tracking(system: System, time: float) -> Route:
    """The route for counts with forecasts, which take det T as one factor."""
    require_support(system, "stability, critical delays or Hopf points")
    return Route.BOTH if _has_two_methods(system, time, whole(system)) else Route.GENERAL


def _has_two_methods(system: System, time: float, factor: Factor) -> bool:
    is_small_network = is_network(system, time, factor) and len(factor.states) <= _MOST_DEFERRED
    return is_small_network or bool(minors_of(system, time, factor))


def by_route(route: Route, compute: Callable[[Route], Tree]) -> Tree:
    """Inside a traced program, `compute` by the route's method. BOTH runs the general one only where deferred."""
    if route is not Route.BOTH:
        return compute(route)
    quick = compute(Route.QUICK)
    return only_where(is_deferred(quick), lambda: compute(Route.GENERAL), quick)


def call_by_route(route: Route, program: Callable[..., Tree], *arguments: Any) -> Tree:
    """Call `program(route, *arguments)`. With concrete values, the general method is compiled only if needed."""
    leaves = [jax.lax.iota(np.int32, 1), *jax.tree.leaves(arguments)]
    if route is not Route.BOTH or any(isinstance(x, jax.core.Tracer) and x.to_concrete_value() is None for x in leaves):
        return program(route, *arguments)
    quick = program(Route.QUICK, *arguments)
    codes = [leaf for leaf in jax.tree.leaves(quick) if leaf.dtype == np.int8]
    return program(Route.GENERAL, *arguments) if is_deferred(jax.device_get(codes)) else quick


@dataclass(frozen=True)
class RoutedLanes:
    """The batch function of `program(route, *static, parameters)`. Any inputs are one more argument."""

    route: Route
    program: Callable[..., Any]
    static: tuple[Hashable, ...]

    def __call__(self, swept: Parameters, fixed: Parameters, inputs: Any, /) -> Any:
        return EachLane(self.program, (self.route, *self.static))(swept, fixed, inputs)

    def alone(self, parameters: Parameters, inputs: Any) -> Any:
        return EachLane(call_by_route, (self.route, self.program, *self.static)).at_point(parameters, inputs)


def plan_by_route(kernel: Any, system: System, inputs: Any = None, **details: Any) -> Plan:
    """The plan for a batch function that has a `route`, with a stage for each method."""
    stages = replace(kernel, route=Route.QUICK), replace(kernel, route=Route.GENERAL)
    details |= {"inputs": inputs, "stages": stages if kernel.route is Route.BOTH else None}
    return analysis_plan(kernel, system, alone=lambda parameters: kernel.alone(parameters, inputs), **details)
