"""The options of a run, checked, and how well two runs can agree in the `last` share, which is the one looked at."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._core.errors import FdejaxError, positive_number, suggest
from fdejax._model.model import Model
from fdejax._simulate.accuracy import DEFAULT_RTOL
from fdejax._simulate.backends.choice import check_backend
from fdejax._simulate.methods import METHODS
from fdejax._simulate.recorders.base import Mesh
from fdejax._simulate.recorders.piece_turns import RunPart

MAX_STEPS = 10**8
ADAPTIVE = "collocation"

# All are empirical.
_LONGEST_CYCLE = 8  # crests
_REPEATS = 2e-3  # of the range: how nearly a crest must repeat
_FLAT = 1e-7  # of a size: crests within this are rounding
_OF_THE_SCATTER, _OF_THE_RANGE = 0.25, 0.05  # two stretches of one chaotic orbit differ by less than both of these


@dataclass(frozen=True)
class Stepping:
    until: float
    step: float | None  # None lets each point choose its own steps
    method: str  # for a fixed step
    backend: str
    dtype: str = "float64"
    rtol: float = math.inf

    @property
    def steps(self) -> int:
        assert self.step is not None
        return count_steps(self.until, self.step)


def refuse_tracers(**options: Any) -> None:
    for name, value in options.items():
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
            raise FdejaxError(
                f"{name} sets the shape of the computation, so it cannot be traced. "
                "Make it with NumPy rather than jax.numpy, or outside the function that JAX transforms."
            )


def count_steps(until: float, step: float) -> int:
    """The steps that reach `until`, forgiving a rounding error."""
    if until / step > MAX_STEPS:
        raise FdejaxError(f"A step of {step:g} needs {until / step:.3g} steps to reach {until:g}; the limit is 1e8.")
    return max(1, math.ceil(until / step * (1 - 1e-12)))


def choose_stepping(
    model: Model, until: Any, step: Any, method: Any, backend: Any, dtype: Any, rtol: Any, *, end_on_node: bool = True
) -> Stepping:
    """Check the stepping options. With `end_on_node`, a step is shortened until it divides the horizon."""
    refuse_tracers(until=until, step=step, rtol=rtol)
    until, dtype, backend = positive_number(until, "until"), _check_dtype(dtype), check_backend(backend)
    if not (isinstance(method, str) and method in (ADAPTIVE, *METHODS)):
        raise FdejaxError(f"There is no method {method!r:.60}. {suggest(method, [ADAPTIVE, *METHODS])}")
    if method == ADAPTIVE and step is not None:
        raise FdejaxError(f'method="{ADAPTIVE}" chooses its own steps. Leave out the step, or the method.')
    method = "implicit" if model._system.operator.jumps or method == "implicit" else "explicit"
    is_unchecked = isinstance(rtol, float) and rtol == math.inf
    rtol = DEFAULT_RTOL if rtol is None else math.inf if is_unchecked else positive_number(rtol, "rtol")
    if step is not None:
        step = positive_number(step, "step")
        step = until / count_steps(until, step) if end_on_node else step
    return Stepping(until, step, method, backend, dtype, rtol)


def _check_dtype(dtype: Any) -> str:
    name = dtype if isinstance(dtype, str) else getattr(dtype, "__name__", getattr(dtype, "name", None))
    if name not in ("float64", "float32"):
        raise FdejaxError(f'dtype must be "float64" or "float32", not {dtype!r:.60}.')
    return str(name)


def late_part(stepping: Stepping, last: Any, fewest_steps: int) -> tuple[Callable[[Mesh], np.int32], RunPart]:
    """The node at which the `last` share of a run begins, and that share's times, rounded to any fixed step."""
    refuse_tracers(last=last)
    if positive_number(last, "last") > 1:
        raise FdejaxError(f"last is the share of the run that is looked at, so it is at most 1, not {last:g}.")
    first, halfway, node = 1 - last, 1 - last / 2, 0
    if stepping.step is not None:
        steps = round(stepping.until / stepping.step)
        if (watched := round(last * steps)) < fewest_steps:
            raise FdejaxError(
                f"The last {last:g} of the run holds {watched} steps. Take a shorter step, or a larger last."
            )
        node = steps - watched
        first, halfway = node / steps, (node + steps) // 2 / steps
    return lambda _: np.int32(node), RunPart(*stepping.until * np.array([first, halfway, 1.0]))


def sizes_for_ranges(crests: Array, extent: Array, size: Array) -> Array:
    """The sizes against which two runs' ranges are compared. `crests` is (crest, quantity), and NaN where unseen.

    In chaos two runs give two stretches of one orbit, and their ranges differ by chance however short the steps are.
    So where crests rise and fall with no period, the sizes grow until that much counts as agreement.
    """
    tolerance, is_irregular = _REPEATS * extent, extent > _FLAT * size
    for lag in range(1, _LONGEST_CYCLE + 1):
        changes = crests[lag:] - crests[:-lag]
        is_irregular &= (changes > tolerance).any(axis=0) & (changes < -tolerance).any(axis=0)
    scatter = (jnp.nanmax(crests, axis=0) - jnp.nanmin(crests, axis=0)) / extent
    share = jnp.where(is_irregular, jnp.minimum(_OF_THE_SCATTER * scatter, _OF_THE_RANGE), 0).max()
    return size + share * extent / DEFAULT_RTOL
