"""`solve`: the states at the output times, and any expressions in their present and past values."""

import dataclasses
import functools
import inspect
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from fdejax._core.codes import Reason, first_fault
from fdejax._core.errors import FdejaxError, positive_number
from fdejax._core.memory import range_as_array
from fdejax._core.results import ByState, Result, field
from fdejax._model.extend import Outputs, outputs_of
from fdejax._model.model import Expressions
from fdejax._model.plan import Plan, Request
from fdejax._model.point_functions import point_function
from fdejax._model.system import System
from fdejax._numerics.derivatives import Parameters
from fdejax._simulate.accuracy import Summary
from fdejax._simulate.collocation.run import Pieces
from fdejax._simulate.jumps import history_of, structure_with_history
from fdejax._simulate.recorders.samples import KeepNodes, OutputTimes, SamplePieces, Times, interpolate
from fdejax._simulate.runs import choose_stepping, plan_runs, refuse_tracers
from fdejax._simulate.simulate import Recording

# A state's error counts against its largest output, or against this share of its largest value in the run. An
# expression's counts against its own size, or against what this share of the states' sizes changes it by. Otherwise
# one that cancels, as S + I + R - N does, would be all error.
_LEAST_SIZE = 1e-6
_LEAST_IN_A_BAND = 1e-3  # replaces `_LEAST_SIZE` after sliding, where a state that should be 0 is only within a band


class Solution(Result):
    """What `solve` returns: `ys[state]` at the times `ts`, the `error` estimate, the `status`, and its `reason`."""

    ts: Array = field(along="time", role="coordinate")
    ys: ByState = field(along="time", keeps_names=True)
    error: Array = field(role="run error")
    status: Array
    reason: Array


@dataclass(frozen=True)
class Trajectory:
    system: System
    outputs: Outputs
    dtype: str

    @property
    def node_recorder(self) -> KeepNodes:
        return KeepNodes(self.outputs.delays)

    @property
    def piece_recorder(self) -> SamplePieces:
        return SamplePieces(self.outputs.delays)

    def of_nodes(self, recording: Recording, times: OutputTimes) -> Summary:
        run, _, table, size, reason = recording
        past = [self.node_recorder.read(run, times, table, k) for k in range(len(self.outputs.delays))]
        return self._summary(run.p, jnp.asarray(times.ts), [interpolate(run, times, table), *past], size, reason)

    def of_pieces(self, pieces: Pieces, times: Times) -> Summary:
        rows = list(self.piece_recorder.found(pieces.notes, pieces.table))
        size = pieces.course.size * jnp.where(pieces.course.has_slid, _LEAST_IN_A_BAND / _LEAST_SIZE, 1)
        return self._summary(pieces.p, jnp.asarray(times.ts), rows, size, pieces.course.reason)

    def _summary(self, p: Parameters, ts: Array, rows: list[Array], run_size: Array, reason: Array) -> Summary:
        """`rows` are the states (state, time), now and at each of the outputs' delays."""
        variables, now = self.system.variables, rows[0]
        least = _LEAST_SIZE * jnp.nan_to_num(run_size, posinf=0)
        values, sizes = now, lax.stop_gradient(variables.floored(jnp.maximum(_largest(now), least))[:, None])
        ys = variables.by_name(variables.split(now))
        if self.outputs.names:
            states = jnp.stack([now, *(self._with_history(p, ts, past, k) for k, past in enumerate(rows[1:]))])
            found = jnp.where(jnp.isnan(now).any(axis=0), jnp.nan, self.outputs(ts, states, p))
            nudges = np.random.default_rng(0).uniform(0.5, 1.5, (*states.shape[:2], 1)) * _LEAST_SIZE * sizes
            moved = self.outputs(ts, states + nudges, p) - found
            own_sizes = lax.stop_gradient(jnp.maximum(_largest(found), _largest(moved))).astype(now.dtype)
            found, dimensions = found.astype(now.dtype), ys.dimensions
            ys = ByState([*ys.items(), *zip(self.outputs.names, found, strict=True)])
            ys.dimensions = dimensions
            values, sizes = jnp.vstack([now, found]), jnp.vstack([sizes, own_sizes[:, None]])
            invalid = [(~(jnp.isfinite(x(p)) & (x(p) >= 0)), Reason.INVALID_VALUE) for x in self.outputs.delays]
            reason = first_fault(*invalid, (True, reason))
        ys = jax.tree.map(lambda x: x.astype(self.dtype), ys)  # an adaptive run is always in double precision
        return Summary(Solution._of(ts, ys, jnp.zeros(()), reason=reason), values, sizes)

    def _with_history(self, p: Parameters, ts: Array, past: Array, delay: int) -> Array:
        """`past` with the history before time 0. A recorder has the starting value there, which a jump may change."""
        system, length = self.system, self.outputs.delays[delay](p)
        is_history = ts < length
        for variable in range(len(system.initial_formulas)) if system.operator.jumps else system.history_formulas:
            own, history = np.array(system.variables.spans[variable]), history_of(system, variable)
            earlier = jax.vmap(functools.partial(history, p))(jnp.where(is_history, ts - length, -length))
            earlier = earlier.reshape(len(ts), -1).T
            past = past.at[own].set(jnp.where(is_history, earlier, past[own]).astype(past.dtype))
        return past


def _largest(values: Array) -> Array:
    """The largest finite magnitude in each row."""
    return jnp.where(jnp.isfinite(values), abs(values), 0).max(axis=1)


@point_function(Solution, "trajectories")
def solve(
    request: Request,
    *,
    ts: ArrayLike,
    step: float | None = None,
    method: str = "explicit",
    rtol: float | None = None,
    dtype: Any = "float64",
    backend: str | None = None,
    outputs: Expressions | None = None,
) -> Plan:
    """The solution of y(t) = y(0) + 1/Γ(α) ∫₀ᵗ (t - s)^(α-1) f(s, y(s), y(s - τ)) ds at the times `ts`.

    Each point chooses its own steps, by the Radau IIA collocation of Hairer and Wanner (1999), with the memory as a
    sum of exponentials, as in Guglielmi and Hairer (2025). It is run again at tighter tolerances until two runs agree
    to `rtol`, in their derivatives too. A `step` asks for the product-trapezoid rule of Garrappa (2015), of order
    min(2, 1 + α), and the adaptive method then checks it.

    Args:
        model: the equations.
        params: values in place of the model's defaults. The result is differentiable in each.
        ts: rising output times, from 0 on. They need not be multiples of the step.
        step: a fixed step.
        method: with a `step`, `"explicit"`, or `"implicit"` for stiff models. With none it is `"collocation"`.
        rtol: the error above which the status is `INACCURATE`; by default 1e-3. `inf` skips the check and its cost.
        dtype: `"float32"` halves the memory, and at a fixed step trades digits for speed.
        backend: `"generated"` or `"xla"` forces what runs the steps. The default is `"auto"`, or the environment's
            `FDEJAX_BACKEND`. `which_backend` says what that picks, and why.
        outputs: name -> an expression in `t`, parameters, terms, and states now or a fixed delay ago. It joins `ys`.

    Returns:
        `ts`, `ys[state]` (time, and then any groups), `status`, its `reason`, and `error`: an estimate, relative to
        the size of each state and output.

    With α = 1/2 the solution of D^α y = -y is exp(t) erfc(√t), which is 0.42758 at t = 1:

    >>> import fdejax as fx
    >>> model = fx.Model({"y": "-y"}, {"alpha": 0.5}, {"y": 1})
    >>> print(f"{fx.solve(model, ts=[1], rtol=1e-6).ys['y'][0]:.5f}")
    0.42758
    >>> print(f"{fx.solve(model, ts=[3], rtol=1e-6, outputs={'earlier': 'y(t - 2)'}).ys['earlier'][0]:.5f}")
    0.42758
    """
    times = _output_times(ts)
    refuse_tracers(step=step)
    system, expressions = request.model._system, outputs_of(request.model, {} if outputs is None else outputs)
    expressions.check_delays(request.fixed, "outputs")
    until = times[-1] or (1e-9 if step is None else positive_number(step, "step"))
    # The run must end on a node if the rates may change abruptly after the last time, or that change would leak in.
    structure = structure_with_history(system)
    may_change = structure.depends_on_time or structure.compares_states or structure.has_corners
    may_change |= bool(system.varying_lengths)
    stepping = choose_stepping(request.model, until, step, method, backend, dtype, rtol, end_on_node=may_change)
    summariser, mesh = Trajectory(system, expressions, stepping.dtype), stepping.mesh
    on_mesh = None if mesh is None else summariser.node_recorder.locate(times, mesh)
    plan = plan_runs(request, stepping, summariser, on_mesh, Times.of(times))
    kept_nodes = 8 * 4 * len(times) * (len(system.states) * (1 + 2 * len(expressions.delays)) + len(expressions.names))
    return dataclasses.replace(plan, coords={"time": times}, bytes_per_lane=plan.bytes_per_lane + kept_nodes)


plan_solve = inspect.unwrap(solve)  # the planner itself, for searches that run one plan many times


def _output_times(ts: ArrayLike) -> np.ndarray:
    refuse_tracers(ts=ts)
    ts = range_as_array(ts, "The times in ts")
    try:
        times = np.asarray(ts)
    except ValueError:
        times = np.asarray(None)
    if times.ndim != 1 or not len(times) or times.dtype.kind not in "iuf":
        raise FdejaxError(f"ts must be a list of times, such as np.linspace(0, 100, 201), not {ts!r:.60}.")
    times = times.astype(float)
    if not np.isfinite(times).all() or times.min() < 0:
        raise FdejaxError("ts must be finite and not negative: a solution starts at t = 0.")
    if (falls := np.flatnonzero(np.diff(times) < 0)).size:
        raise FdejaxError(f"ts must rise, but {times[falls[0] + 1]:g} follows {times[falls[0]]:g}. Sort it.")
    return times
