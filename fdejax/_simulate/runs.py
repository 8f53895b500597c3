"""From options to a kernel: one run, or two whose difference estimates the error."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fdejax._core.codes import Status, first_fault
from fdejax._core.derivatives import Parameters
from fdejax._core.errors import FdejaxError
from fdejax._jax import one_kernel
from fdejax._jax.compiling import SELF_CONTAINED
from fdejax._model.plan import Plan, Request
from fdejax._simulate.clock import Clock
from fdejax._simulate.delays import longest_delay, ring_capacity, ring_length, taps_of
from fdejax._simulate.march import March, Scheme
from fdejax._simulate.memory import Modes, decay_factors

DEFAULT_RTOL = 1e-3
MAX_STEPS = 10**8
_LANES_IN_A_CALL = 128  # enough to hide the cost of a call from Python


class Check(Enum):
    """Whether a second run is made, at half the step, and which of the two is returned."""

    NONE = auto()
    KEEP_COARSE = auto()
    KEEP_FINE = auto()


class Report(Protocol):
    """What is wanted of a run. It is hashable. A result has a `status`, and the lanes first in every field."""

    def __call__(self, march: March, inputs: Any, /) -> tuple[Any, Array, Array]:
        """The result; the numbers that two runs are compared by, lanes last; and the sizes that they count against."""


@dataclass(frozen=True)
class RunKernel:
    scheme: Scheme
    report: Report
    check: Check

    def __call__(self, parameters: Parameters, inputs: Any) -> Any:
        if self.scheme.is_one_kernel:
            return in_parts(lambda part: self._side_by_side(part, inputs), parameters, self.scheme.cpu_lanes)
        return self._side_by_side(parameters, inputs)

    def _side_by_side(self, parameters: Parameters, inputs: Any) -> Any:
        runs, rtol = inputs

        def one_run(run: tuple[Clock, Any]) -> tuple[Any, Array, Array]:
            return self.report(March(self.scheme, parameters, run[0]), run[1])

        if self.check is Check.NONE:
            return _without_unfounded_numbers(one_run(jax.tree.map(lambda x: jnp.asarray(x)[0], runs))[0])
        results, values, sizes = lax.map(one_run, runs)
        kept = int(self.check is Check.KEEP_FINE)
        result = jax.tree.map(lambda x: x[kept], results)
        gaps = jnp.where(values[0] == values[1], 0, abs(values[0] - values[1]) / sizes[1])
        gaps = jnp.where(jnp.isnan(values[kept]), 0, jnp.where(jnp.isnan(gaps), jnp.inf, gaps))
        # Near the start or a jump the order of convergence is only 2α, and a coarse step may not show more than 1.
        order = jnp.minimum(2 * functools.reduce(jnp.minimum, self.scheme.system.orders(parameters)), 1)
        error = gaps.reshape(-1, gaps.shape[-1]).max(axis=0) * (1 / (2**order - 1) + (1 - kept))
        error = jnp.maximum(error, self.scheme.modes.quadrature.error)  # which both runs share, and so cannot show
        error = jnp.where(result.status == Status.DIVERGED, jnp.nan, lax.stop_gradient(error))
        is_sound = (result.status == Status.OK) | (result.status == Status.NEGATIVE)
        changes = {"status": first_fault((is_sound & (error > rtol), Status.INACCURATE), (True, result.status))}
        if hasattr(result, "error"):
            changes["error"] = error.astype(result.error.dtype)
        return _without_unfounded_numbers(type(result)(**vars(result) | changes))


def in_parts(batched: Callable[[Parameters], Any], parameters: Parameters, most_lanes: int) -> Any:
    """A batch, run as equal parts one after another. Every leaf of its result has the lanes first."""
    swept = {name: values for name, values in parameters.items() if jnp.ndim(values)}
    lanes = max(map(len, swept.values()), default=1)
    if lanes <= most_lanes:
        return batched(parameters)
    shape = (count := -(-lanes // most_lanes)), -(-lanes // count)
    parts = {name: jnp.resize(values, shape) for name, values in swept.items()}
    results = lax.map(lambda part: batched(parameters | part), parts)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:lanes], results)


def _without_unfounded_numbers(result: Any) -> Any:
    void = (result.status == Status.INVALID_PARAMETER) | (result.status == Status.UNCERTAIN)

    def blank(x: Array) -> Array:
        blanked = jnp.nan if jnp.issubdtype(x.dtype, jnp.floating) else 0
        return jnp.where(void.reshape(-1, *[1] * (x.ndim - 1)), blanked, x)

    fields = {name: value for name, value in vars(result).items() if name not in ("status", "ts")}
    return type(result)(**vars(result) | jax.tree.map(blank, fields))


def count_steps(until: float, step: float) -> int:
    """The steps that reach `until`, forgiving a rounding error."""
    if until / step > MAX_STEPS:
        raise FdejaxError(f"A step of {step:g} needs {until / step:.3g} steps to reach {until:g}; the limit is 1e8.")
    return max(1, math.ceil(until / step * (1 - 1e-12)))


@dataclass(frozen=True)
class Stepping:
    """The checked options of a run. With a check, `step` is the coarser of the two."""

    until: float
    step: float
    method: str
    dtype: str = "float64"
    check: Check = Check.NONE
    rtol: float = DEFAULT_RTOL


def plan_runs(request: Request, stepping: Stepping, report: Report, inputs: Callable[[Clock], Any]) -> Plan:
    """The plan of `report`, whose own arrays for one run are `inputs(clock)`."""
    until, step, check = stepping.until, stepping.step, stepping.check
    system = request.model._system
    longest = longest_delay(system, {**request.fixed, **request.swept})
    clocks = []
    for h in [step] if check is Check.NONE else [step, step / 2]:
        steps = count_steps(until, h)
        clocks.append(Clock(np.float64(h), np.int32(steps), np.int32(ring_length(longest, h, steps))))
    modes = Modes.serving(int(clocks[-1].steps), stepping.rtol)
    capacity = ring_capacity(int(clocks[-1].ring_length))
    is_one_kernel = one_kernel.IS_AVAILABLE and request.for_cpu and system.structure.is_elementwise
    scheme = Scheme(system, stepping.method, stepping.dtype, modes, capacity, is_one_kernel)
    runs = jax.tree.map(lambda *parts: np.stack(parts), *[(clock, inputs(clock)) for clock in clocks])
    rings = scheme.capacity * len({state for _, state in taps_of(system)})
    return Plan(
        RunKernel(scheme, report, check),
        (runs, np.float64(stepping.rtol)),
        cpu_lanes=_LANES_IN_A_CALL if is_one_kernel else scheme.cpu_lanes,
        bytes_per_lane=8 * (rings + len(system.states) * (4 * len(decay_factors(modes)) + 64)),
        cpu_compiler_options=SELF_CONTAINED if is_one_kernel else {},
    )
