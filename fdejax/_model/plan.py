"""How a point function says what a plain call or a sweep must run, so that neither needs special cases."""

import functools
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from fdejax._core.codes import DEFERRED
from fdejax._jax.compiling import SELF_CONTAINED
from fdejax._model.model import Model
from fdejax._model.pinning import pinned_at
from fdejax._model.system import System
from fdejax._numerics.derivatives import Parameters

_ENTRIES_IN_A_BATCH = 1 << 16  # of one matrix in all the lanes. More would leave a core's cache
_BYTES_PER_ENTRY = 512  # some thirty complex matrices


@dataclass(frozen=True)
class Request:
    """What is known about a sweep or a plain call before it runs. Every value is concrete."""

    model: Model
    fixed: Mapping[str, Any]  # every parameter that is neither swept nor traced
    swept: Mapping[str, np.ndarray]  # the values that each swept parameter takes, in any shape
    axes: frozenset[str] = frozenset()  # the swept parameters that are each a whole dimension of a product grid
    count: int = 1  # roughly how many points, to weigh the time to compile against the time to run

    def analysed(self, *varied: str) -> System:
        """The system for an analysis: it has the totals that the fixed parameters conserve, and any coefficients."""
        return pinned_at(self.model, self.fixed, varied)._system.for_any_coefficients


class Kernel(Protocol):
    """A batch function: a pure JAX function of a batch of points.

    It is hashable and picklable, and equal ones compute the same thing: a frozen dataclass of a `System` and
    static options. The engine compiles once for each.
    """

    def __call__(self, swept: Parameters, fixed: Parameters, inputs: Any, /) -> Any:
        """A lane is one point of the batch. The lanes are the first axis of each of `swept`, and share all else.

        The result is a `Result`, a dict or an array, with the lanes on the first axis of every leaf. Lanes never
        interact, and a lane with invalid parameters gets a status.
        """


@dataclass(frozen=True)
class Plan:
    """A batch function, and what the engine must know to size its batches and to label its results."""

    kernel: Kernel
    inputs: Any = None  # a pytree of arrays that all lanes share, so that new values do not recompile
    alone: Callable[[Parameters], Any] | None = None  # what a plain call runs. It can be traced and differentiated
    dims: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # field -> dimensions, unless a `Result` has them
    coords: Mapping[str, np.ndarray] = field(default_factory=dict)  # dimension -> its values
    # Names from `Request.axes` that `kernel` takes whole, through `inputs`, to share work along them. They are
    # left out of its parameters, and the fields that vary along them name them in `dims`.
    inner: tuple[str, ...] = ()
    incidental: tuple[str, ...] = ()  # options that change how the sweep runs, and not what it computes
    # `kernel` in two parts, which a sweep runs in its place. The second is compiled only if the first defers a point.
    stages: tuple[Kernel, Kernel] | None = None
    cpu_lanes: int = 256  # the batch size for one core. It is also the measure of a point's cost
    prefers_cores: bool = False  # set if the lanes run one after another, which an accelerator is slow at
    bytes_per_lane: int = 1 << 16  # working memory, roughly, to size batches
    cpu_compiler_options: Mapping[str, Any] = field(default_factory=dict)  # for `jax.jit`, on the CPU alone
    is_slow_to_compile: bool = False  # then a sweep of few points is compiled without optimisation, like one point
    coefficients: Mapping[str, Any] = field(default_factory=dict)  # a system's, which join the fixed parameters


Planner = Callable[..., Plan]


@dataclass(frozen=True)
class EachLane:
    """`jax.vmap` of `function(*static, parameters)`, as a batch function. A plan's `inputs`, if any, come last."""

    function: Callable[..., Any]
    static: tuple[Hashable, ...]

    def __call__(self, swept: Parameters, fixed: Parameters, inputs: Any, /) -> Any:
        return jax.vmap(lambda own: self.at_point(fixed | own, inputs))(swept)

    def at_point(self, parameters: Parameters, inputs: Any = None) -> Any:
        return self.function(*self.static, parameters, *([] if inputs is None else [inputs]))


def is_deferred(result: Any) -> jax.Array:
    """Whether any code in the result of one point is DEFERRED."""
    codes = [(leaf == DEFERRED).any() for leaf in jax.tree.leaves(result) if leaf.dtype == np.int8]
    return functools.reduce(jnp.logical_or, codes)


def analysis_plan(kernel: Kernel, system: System, **details: Any) -> Plan:
    """A plan for a long program of small operations, where compiling takes longer than a million points do."""
    if isinstance(kernel, EachLane):
        details = {"alone": kernel.at_point} | details
    details |= {"coefficients": dict(system.coefficients)}
    plan = Plan(kernel, cpu_compiler_options=SELF_CONTAINED, is_slow_to_compile=not system.has_large_arrays, **details)
    return with_room_for_matrices(plan, system)


def with_room_for_matrices(plan: Plan, system: System) -> Plan:
    """The plan, with smaller batches if the model has many groups, since each lane holds Jacobians."""
    if not system.variables.is_indexed:
        return plan
    entries = len(system.states) ** 2
    lanes = 1 << max(0, (_ENTRIES_IN_A_BATCH // entries).bit_length() - 1)
    return replace(
        plan, cpu_lanes=min(plan.cpu_lanes, lanes), bytes_per_lane=plan.bytes_per_lane + _BYTES_PER_ENTRY * entries
    )
