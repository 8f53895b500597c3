"""Checks a run's options and turns them into a plan: adaptive runs, or one at a fixed step that they check.

The plan serves a sweep's batches, and also a single point, with derivatives in both modes.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from fdejax._core.errors import FdejaxError, positive_number, suggest, warn
from fdejax._core.memory import require_memory
from fdejax._jax.compiling import SELF_CONTAINED, point_program
from fdejax._model.delay_checks import quadrature_error
from fdejax._model.model import Model
from fdejax._model.operators import Modes
from fdejax._model.plan import Plan, Request, with_room_for_matrices
from fdejax._model.system import System
from fdejax._numerics.derivatives import Parameters, value_and_columns, with_forward_jacobian
from fdejax._numerics.magnitudes import relative_pace
from fdejax._simulate import accuracy
from fdejax._simulate.accuracy import DEFAULT_RTOL, Summary, Verdict
from fdejax._simulate.backends.choice import check_backend
from fdejax._simulate.collocation.equations import Fixed
from fdejax._simulate.collocation.run import Collocation, PieceRecorder, Pieces
from fdejax._simulate.collocation.state import Setting
from fdejax._simulate.jumps import structure_with_history
from fdejax._simulate.methods import METHODS
from fdejax._simulate.past import chain_length, longest_delay, ring_capacity, ring_states
from fdejax._simulate.recorders.base import Mesh, Recorder, RunPart
from fdejax._simulate.simulate import Recording, Scheme, simulate

MAX_STEPS = 10**8
ADAPTIVE = "collocation"

# A generated kernel writes out every group, which XLA does not. Measured by the benchmark `groups`.
_ALWAYS_GENERATED, _MOST_GENERATED, _STEPS_THAT_PAY = 16, 128, 4_000_000
_ALWAYS_ADAPTIVE, _MOST_ADAPTIVE, _POINTS_THAT_PAY = 12, 32, 256  # the corresponding limits for an adaptive run
# A batch on a core is long enough to hide the cost of a call from Python, and short enough to share out and to stop.
_CPU_BATCH_STEPS, _FEWEST_CPU_LANES, _MOST_CPU_LANES = 1 << 22, 16, 256
_ADAPTIVE_BYTES = 1 << 20  # of a lane on a GPU, nearly all for the polynomials that its delays read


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

    @property
    def mesh(self) -> Mesh | None:
        return None if self.step is None else Mesh(np.float64(self.step), np.int32(self.steps))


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
    method = "implicit" if model._system.operator.jumps else "explicit" if method == ADAPTIVE else method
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


def late_part(stepping: Stepping, last: Any, fewest_steps: int) -> tuple[np.int32, RunPart]:
    """The node at which the `last` share of a run begins, and that share's times, rounded to any fixed step."""
    refuse_tracers(last=last)
    if positive_number(last, "last") > 1:
        raise FdejaxError(f"last is the share of the run that is looked at, so it is at most 1, not {last:g}.")
    first, halfway, node = 1 - last, 1 - last / 2, 0
    if stepping.step is not None:
        steps = stepping.steps
        if (watched := round(last * steps)) < fewest_steps:
            raise FdejaxError(
                f"The last {last:g} of the run holds {watched} steps. Take a shorter step, or a larger last."
            )
        node = steps - watched
        first, halfway = node / steps, (node + steps) // 2 / steps
    return np.int32(node), RunPart(*stepping.until * np.array([first, halfway, 1.0]))


class Summariser(Protocol):
    """Makes the result of one trajectory, from a fixed step's nodes or an adaptive run's pieces. It is hashable."""

    @property
    def node_recorder(self) -> Recorder: ...

    @property
    def piece_recorder(self) -> PieceRecorder: ...

    def of_nodes(self, recording: Recording, inputs: Any, /) -> Summary: ...

    def of_pieces(self, pieces: Pieces, inputs: Any, /) -> Summary: ...


class RunInputs(NamedTuple):
    """The arrays that all lanes share, so that new values of them need no new program."""

    until: Any
    rtol: Any
    mesh: Mesh | None
    for_nodes: Any
    for_pieces: Any


@dataclass(frozen=True)
class RunKernel:
    system: System
    summariser: Summariser
    scheme: Scheme | None  # if a step is given
    collocation: Collocation | None  # unless that step is not to be checked
    is_checked: bool

    def __call__(self, swept: Parameters, fixed: Parameters, inputs: RunInputs, /) -> Any:
        return jax.vmap(lambda own: self.at_point(fixed | own, inputs))(swept)

    def at_point(self, parameters: Parameters, inputs: RunInputs) -> Any:
        rtol, pace = inputs.rtol if self.is_checked else jnp.asarray(DEFAULT_RTOL), relative_pace(parameters)
        given = None if self.scheme is None else self._fixed(parameters, inputs, 0.0)
        p, yes = {name: jnp.asarray(value, float) for name, value in parameters.items()}, jnp.asarray(True)
        tolerance, adaptive = accuracy.tolerance_for(rtol), functools.partial(self._adaptive, inputs)
        setting = Setting(Fixed(p, jnp.zeros(())), inputs.until, tolerance, yes, jnp.zeros(()), yes)
        if self.is_checked:
            verdict, tolerance = accuracy.settle(adaptive, setting, rtol, pace, given)
            if given is not None:
                verdict = accuracy.checked(given, verdict, tolerance, rtol, pace)
        else:
            only = given or adaptive(setting)
            verdict = Verdict(only, jnp.asarray(jnp.nan), only.result.reason, yes)
        if self.system.integrals:
            is_wanted = accuracy.is_sound(verdict.reason)
            setting = setting._replace(fixed=Fixed(p, jnp.ones(())), tolerance=tolerance, is_wanted=is_wanted)
            lower = self._fixed(parameters, inputs, 1.0) if given else adaptive(setting)
            of_kernels = quadrature_error(self.system, 0.0, jnp.array(self.system.initial(p), float), p)
            verdict = accuracy.with_lower_rule(verdict, lower, of_kernels, rtol, pace)
        return accuracy.result_of(verdict)

    def _fixed(self, p: Parameters, inputs: RunInputs, by_lower_rule: float) -> Summary:
        assert self.scheme is not None and inputs.mesh is not None
        recorder, rule = self.summariser.node_recorder, jnp.asarray(by_lower_rule)
        recording = simulate(self.scheme, p, inputs.mesh, recorder, inputs.for_nodes, rule)
        return self.summariser.of_nodes(recording, inputs.for_nodes)

    def _adaptive(self, inputs: RunInputs, setting: Setting) -> Summary:
        assert self.collocation is not None
        return self.summariser.of_pieces(self.collocation.run(setting, inputs.for_pieces), inputs.for_pieces)


def _obstacle(stepping: Stepping, system: System, steps: int) -> str:
    """Why a total of `steps` fixed steps gets no generated kernel, if that is known without tracing; otherwise ""."""
    if METHODS[stepping.method].iterates:
        return f"the {stepping.method} method iterates within a step"
    count = len(system.states)
    if stepping.backend != "auto" or not system.variables.is_indexed or count <= _ALWAYS_GENERATED:
        return ""
    return _too_large(count) * (count > _MOST_GENERATED or steps < _STEPS_THAT_PAY)


def _too_large(count: int) -> str:
    return f"a kernel for {count} states would take longer to compile than it saves"


def scheme_for(system: System, values: Mapping[str, Any], stepping: Stepping, finest: float, runs: int) -> Scheme:
    """The scheme for this many `runs`, with room for steps as short as `finest` at any of the parameters' `values`."""
    steps = count_steps(stepping.until, finest)
    modes, obstacle = Modes.serving(steps, stepping.rtol), _obstacle(stepping, system, runs * steps)
    delay, stages = longest_delay(system, values), chain_length(system, values)
    capacity = ring_capacity(delay, finest, steps)
    if math.isfinite(delay):  # otherwise the room is for the whole run, and a generated kernel takes only what it needs
        require_memory(8 * capacity * len(ring_states(system)), "The past of one run", "Take a longer step.")
    return Scheme(system, stepping.method, stepping.dtype, modes, capacity, stages, stepping.backend, obstacle)


def _collocation_for(
    system: System, values: Mapping[str, Any], stepping: Stepping, recorder: PieceRecorder, points: int
) -> Collocation:
    unknowns = (1 + recorder.disturbances) * (len(system.states) + len(system.averages))
    is_large = unknowns > (_MOST_ADAPTIVE if points >= _POINTS_THAT_PAY else _ALWAYS_ADAPTIVE)
    # The fixed-step run may get its generated kernel even if the adaptive runs that check it cannot.
    backend = "auto" if stepping.step is not None and stepping.backend == "generated" else stepping.backend
    obstacle = _too_large(unknowns) * (is_large and backend == "auto")
    spacing = Modes.serving(1, stepping.rtol).quadrature.spacing if system.averages else 0.0
    return Collocation(system, recorder, (chain_length(system, values), spacing), backend, obstacle)


def plan_runs(request: Request, stepping: Stepping, summariser: Summariser, for_nodes: Any, for_pieces: Any) -> Plan:
    """The plan that runs `summariser`. `for_nodes` and `for_pieces` are the inputs of its two recorders."""
    system, values, step = request.model._system, {**request.fixed, **request.swept}, stepping.step
    is_checked, copies = math.isfinite(stepping.rtol), 1 + summariser.piece_recorder.disturbances
    scheme, collocation, lanes, size = None, None, _MOST_CPU_LANES, 0
    inputs = RunInputs(np.float64(stepping.until), np.float64(stepping.rtol), None, None, None)
    if step is not None:
        inputs = inputs._replace(mesh=stepping.mesh, for_nodes=for_nodes)
        scheme = dataclasses.replace(scheme_for(system, values, stepping, step, request.count), disturbances=copies - 1)
        memory = len(system.states) * (4 * len(system.operator.decay_rates(scheme.modes)) + 64)
        lanes = min(max(_CPU_BATCH_STEPS // scheme.modes.span, _FEWEST_CPU_LANES), lanes)
        size += 8 * copies * (scheme.ring_capacity * len(ring_states(system)) + memory)
    if step is None or is_checked:
        inputs = inputs._replace(for_pieces=for_pieces)
        collocation = _collocation_for(system, values, stepping, summariser.piece_recorder, request.count)
        size += _ADAPTIVE_BYTES
    kernel = RunKernel(system, summariser, scheme, collocation, is_checked)
    plan = Plan(
        kernel,
        inputs,
        alone=lambda parameters: run_one_point(kernel, parameters, inputs),
        incidental=("backend",),
        cpu_lanes=lanes,
        bytes_per_lane=size,
        cpu_compiler_options=SELF_CONTAINED,
    )
    return with_room_for_matrices(plan, system) if collocation or METHODS[stepping.method].iterates else plan


@point_program(static=1, options=SELF_CONTAINED)
def run_one_point(kernel: RunKernel, parameters: Parameters, inputs: Any) -> Any:
    def jacobian(parameters: Parameters, inputs: Any, names: list[str]) -> tuple[Any, Any]:
        warn_of_unlocated_jumps(kernel, names)

        def first_derivatives(parameters: Parameters, inputs: Any) -> tuple[Any, Any]:
            return value_and_columns(lambda moved: kernel.at_point(moved, inputs), parameters, names)

        return with_forward_jacobian(first_derivatives)(parameters, inputs)

    return with_forward_jacobian(kernel.at_point, jacobian)(parameters, inputs)


def warn_of_unlocated_jumps(kernel: RunKernel, names: list[str]) -> None:
    """Warn of jumps that a fixed step only samples. A checked run needs no warning: its spoilt derivatives are NaN."""
    if kernel.collocation is not None:
        return
    structure = structure_with_history(kernel.system)
    if structure.compares_states:
        warn(
            "A condition in this model depends on a state, as the end of the history does if a delay does. If a rate "
            "jumps there, these derivatives leave out the moving of the jump. Leave out the step, and it is located."
        )
    if rounded := [name for name in names if name in structure.rounded_parameters]:
        warn(
            f"This model rounds a function of t and {', '.join(rounded)}. If a rate jumps there, these derivatives "
            "leave out the moving of the jump. Leave out the step, and it is located."
        )
