"""The quick method first, and the general one for each point that it cannot vouch for.

The general method takes long to compile, and is seldom needed. So a plain call or a sweep compiles it only when a
point is deferred to it. Under `jax.jit` or `jax.vmap` that cannot be known beforehand, and one program holds both.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._core.codes import Status
from fdejax._equilibria.choice import Choice
from fdejax._jax.control import only_where
from fdejax._model.plan import Kernel, Plan, Stages, analysis_plan
from fdejax._model.system import System
from fdejax._numerics.derivatives import Parameters
from fdejax._spectrum.linearisation import Factor
from fdejax._spectrum.minors import Minors
from fdejax._stability.commensurate import delay_multiples
from fdejax._stability.factors import factors, minors_of, whole

Tree = TypeVar("Tree")

DEFERRED = -1  # in place of a status. No user sees it


class Route(Enum):
    """How a program finds the roots of a factor that is not polynomial."""

    QUICK = "quick"  # from det T multiplied out. A status may be DEFERRED
    GENERAL = "general"  # from the matrix T
    BOTH = "both"

    def minors(self, system: System, time: float, factor: Factor) -> Minors | None:
        """How this route multiplies a factor out, if it does."""
        return minors_of(system, time, factor) if self is Route.QUICK and not factor.is_polynomial else None

    def deferring(self, status: Array, cause: Array | Status = Status.OK) -> Array:
        """The status, with each doubt of the quick method DEFERRED, unless the equilibrium's status is its `cause`."""
        if self is not Route.QUICK:
            return status
        is_doubt = (status == Status.UNCERTAIN) | (status == Status.DEGENERATE)
        return jnp.where(is_doubt & (cause == Status.OK), jnp.int8(DEFERRED), status)


def route_at_point(system: System, time: float) -> Route:
    """The route for a count of roots: both methods if the model's structure suits the quick one."""
    suits = any(Route.QUICK.minors(system, time, factor) for factor in factors(system, time))
    return Route.BOTH if suits else Route.GENERAL


def route_along(system: System, choice: Choice, name: str) -> Route:
    """The route for a search along the parameter `name`."""
    if delay_multiples(system, choice, name):
        return route_at_point(system, choice.time)
    return route_of_tracking(system, choice.time)


def route_of_tracking(system: System, time: float) -> Route:
    """The route for counts with forecasts, which take det T as one factor."""
    return Route.BOTH if minors_of(system, time, whole(system)) else Route.GENERAL


def is_deferred(result: Any) -> Array:
    """Whether any status in the result of one point is DEFERRED."""
    codes = [(leaf == DEFERRED).any() for leaf in jax.tree.leaves(result) if leaf.dtype == np.int8]
    return functools.reduce(jnp.logical_or, codes)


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
class _Deferring:
    """Wraps the quick method's batch function so that it also returns which lanes it has deferred."""

    kernel: Kernel

    def __call__(self, swept: Parameters, fixed: Parameters, inputs: Any, /) -> tuple[Any, Array]:
        result = self.kernel(swept, fixed, inputs)
        return result, jax.vmap(is_deferred)(jax.tree.leaves(result))


def plan_by_route(route: Route, system: System, kernel_for: Callable[[Route], Kernel], **details: Any) -> Plan:
    """The plan of a sweep, with a batch function for each method."""
    stages = Stages(_Deferring(kernel_for(Route.QUICK)), kernel_for(Route.GENERAL)) if route is Route.BOTH else None
    return analysis_plan(kernel_for(route), system, stages=stages, **details)
