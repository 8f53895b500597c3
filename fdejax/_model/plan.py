"""How a point function tells the sweep engine what to run, so that the engine needs no special cases."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, TypeVar

import jax
import numpy as np

from fdejax._jax.compiling import SELF_CONTAINED
from fdejax._jax.settings import entry_point
from fdejax._model.clock import with_traced_time
from fdejax._model.model import Model
from fdejax._model.pinning import pinned
from fdejax._model.system import System
from fdejax._numerics.derivatives import Parameters

_ENTRIES_IN_A_BATCH = 1 << 16  # of one matrix in all the lanes. More would leave a core's cache
_BYTES_PER_ENTRY = 512  # some thirty complex matrices


@dataclass(frozen=True)
class Request:
    """What is known about a sweep before it runs. Every value is concrete."""

    model: Model
    fixed: Mapping[str, Any]  # every parameter that is not swept
    swept: Mapping[str, np.ndarray]  # the values that each swept parameter takes, in any shape
    axes: frozenset[str] = frozenset()  # the swept parameters that are each a whole dimension of a product grid
    count: int = 1  # roughly how many points, to weigh the time to compile against the time to run

    def pinned(self, *varied: str) -> Model:
        """The model for an analysis, with the totals that its fixed parameters conserve."""
        return pinned(self.model, self.fixed, (*self.swept, *varied))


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
class Stages:
    """A batch function in two parts, of which the second is compiled only if some point needs it."""

    first: Kernel  # gives a pair: the result, and whether each lane is left to the second
    second: Kernel


@dataclass(frozen=True)
class Plan:
    """A batch function, and what the engine must know to size its batches and to label its results."""

    kernel: Kernel
    inputs: Any = None  # a pytree of arrays that all lanes share, so that new values do not recompile
    dims: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # field -> its dimensions after the lanes
    coords: Mapping[str, np.ndarray] = field(default_factory=dict)  # dimension -> its values
    drop: tuple[str, ...] = ()  # fields that only repeat a coordinate
    # Names from `Request.axes` that `kernel` takes whole, through `inputs`, to share work along them. They are
    # left out of its parameters, and the fields that vary along them name them in `dims`.
    inner: tuple[str, ...] = ()
    incidental: tuple[str, ...] = ()  # options that change how the sweep runs, and not what it computes
    stages: Stages | None = None  # `kernel` in two parts, which a sweep runs in its place
    cpu_lanes: int = 256  # the batch size for one core. It is also the measure of a point's cost
    prefers_cores: bool = False  # set if the lanes run one after another, which an accelerator is slow at
    bytes_per_lane: int = 1 << 16  # working memory, roughly, to size batches
    cpu_compiler_options: Mapping[str, Any] = field(default_factory=dict)  # for `jax.jit`, on the CPU alone
    is_slow_to_compile: bool = False  # then a sweep of few points is compiled without optimisation, like one point


Planner = Callable[..., Plan]
Function = TypeVar("Function", bound=Callable[..., Any])


def planned_by(planner: Planner) -> Callable[[Function], Function]:
    """Declare that `planner(request, **options)` plans the sweeps of a point function with the same options.

    That also makes the function an `entry_point`.
    """

    def declare(function: Function) -> Function:
        public: Any = entry_point(with_traced_time(function))
        public._planned = public, planner
        return public

    return declare


def planner_of(function: Callable[..., Any]) -> Planner | None:
    """The function's planner. A user's own function has none, even if it copied the attributes of one of ours."""
    owner, planner = getattr(function, "_planned", (None, None))
    return planner if owner is function else None


@dataclass(frozen=True)
class EachLane:
    """The batch function that is `jax.vmap` of `function(*static, parameters)` over the swept parameters."""

    function: Callable[..., Any]
    static: tuple[Hashable, ...]

    def __call__(self, swept: Parameters, fixed: Parameters, inputs: Any, /) -> Any:
        return jax.vmap(lambda own: self.function(*self.static, fixed | own))(swept)


class EachLaneWithInput(EachLane):
    """`EachLane` for a function that also takes the plan's inputs, so that a new range does not recompile."""

    def __call__(self, swept: Parameters, fixed: Parameters, inputs: Any, /) -> Any:
        return jax.vmap(lambda own: self.function(*self.static, fixed | own, inputs))(swept)


def analysis_plan(kernel: Kernel, system: System, **details: Any) -> Plan:
    """A plan for a long program of small operations, where compiling takes longer than a million points do."""
    return with_room_for_matrices(
        Plan(kernel, cpu_compiler_options=SELF_CONTAINED, is_slow_to_compile=not system.has_large_arrays, **details),
        system,
    )


def with_room_for_matrices(plan: Plan, system: System) -> Plan:
    """The plan, with smaller batches if the model has many groups, since each lane holds Jacobians."""
    if not system.variables.is_indexed:
        return plan
    entries = len(system.states) ** 2
    lanes = 1 << max(0, (_ENTRIES_IN_A_BATCH // entries).bit_length() - 1)
    return replace(
        plan, cpu_lanes=min(plan.cpu_lanes, lanes), bytes_per_lane=plan.bytes_per_lane + _BYTES_PER_ENTRY * entries
    )
