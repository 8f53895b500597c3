"""One trajectory at a fixed step: set up from the parameters, stepped by a backend, and watched by a recorder."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fdejax._core.codes import Reason, first_fault
from fdejax._jax.vectorize import pick
from fdejax._model.delay_checks import is_out_of_range
from fdejax._model.operators import Modes
from fdejax._model.system import System
from fdejax._numerics.derivatives import Parameters
from fdejax._simulate.backends.loop import Advance, Bank, Loop, Operands, Outputs, Readout, Ring
from fdejax._simulate.backends.primitive import run_loop
from fdejax._simulate.disturbances import with_disturbances
from fdejax._simulate.past import ring_states
from fdejax._simulate.recorders.base import Mesh, Recorder, Run, only_table
from fdejax._simulate.trapezoid import Constants, NodeState, Trapezoid

_UNSTABLE_DEFECT = 0.1  # of a state's size: only an unstable explicit step leaves so large a defect


@dataclass(frozen=True)
class Scheme:
    """The static data of a fixed-step run, which are compiled into its program."""

    system: System
    method: str
    dtype: str
    modes: Modes
    ring_capacity: int
    stages: int  # room in the chain of a gamma delay
    backend: str
    obstacle: str  # why there can be no generated kernel, or ""
    disturbances: int = 0  # how many are integrated beside the run. The recorder's input is the first node watched


class Recording(NamedTuple):
    run: Run
    notes: Any
    table: Array  # empty if the recorder has none
    size: Array  # each state's largest magnitude
    reason: Array


class Given(NamedTuple):
    """The constants of the loop."""

    stepper: Constants
    recorder_inputs: Any


class _Health(NamedTuple):
    """What is noted along a run so that its status can be judged at the end."""

    size: Array
    lowest: Array | None
    defect: Array  # how far the last node is from solving its equation
    strayed: Array | None  # whether a delay that varies has left its range


def simulate(
    scheme: Scheme,
    p: Parameters,
    mesh: Mesh,
    recorder: Recorder,
    recorder_inputs: Any,
    by_lower_rule: Array,
    run_steps: Callable[[Loop, Operands], Outputs] = run_loop,
) -> Recording:
    """`by_lower_rule` is 1 for the run that checks the model's integrals, and otherwise 0."""
    system, modes, stepper = scheme.system, scheme.modes, Trapezoid(scheme.system, scheme.method)
    constants, state = stepper.init(p, mesh, modes, scheme.stages, scheme.dtype, by_lower_rule)
    run, past, start = constants.run, constants.past, lax.stop_gradient(state.y)
    fits = (past.reach < scheme.ring_capacity) & past.has_room
    notes, table = recorder.start(run, recorder_inputs)
    strayed = _strays(system, 0.0, start, p) if system.varying_lengths else None
    loop = Loop(
        step=_NodeStep(stepper, recorder),
        banks=(Bank(tuple(system.operator.decay_rates(modes).tolist()), system.order_columns),),
        readouts=(Readout(bank=0, weights=0),),
        ring_capacity=scheme.ring_capacity,
        table_rows=table.rows if table else 0,
        in_lockstep=recorder.in_lockstep,
        backend=scheme.backend,
        effects=system.structure.effects,
        obstacle=scheme.obstacle,
    )
    operands = Operands(
        steps=mesh.steps,
        reach=jnp.where(fits, past.reach, 0),
        constants=Given(constants, recorder_inputs),
        state=state,
        notes=(notes, _Health(abs(start), start if system.infected else None, jnp.zeros_like(start), strayed)),
        amounts=(system.operator.starting_amounts(modes).astype(scheme.dtype)[:, None] * state.feed[None],),
        weights=(constants.weights.decaying,),
        ring_rows=(pick(state.y, ring_states(system)),) if past.readers else (),
        table_rows=(table.blank_row,) if table else (),
    )
    if scheme.disturbances:
        loop, operands = with_disturbances(loop, operands, scheme.disturbances, recorder_inputs)
    outputs = run_steps(loop, operands)
    notes, health = outputs.notes[0], lax.stop_gradient(outputs.notes[1])
    reason = _reason(health._replace(size=system.variables.floored(health.size)), system.is_valid(p), fits)
    return Recording(run, notes, only_table(outputs), health.size, reason)


@dataclass(frozen=True)
class _NodeStep:
    """The stepper and the recorder, as the step of a backend's loop."""

    stepper: Trapezoid
    recorder: Recorder

    def __call__(
        self, given: Given, old: NodeState, notes: Any, node: Array, sums: tuple[Array, ...], rings: tuple[Ring, ...]
    ) -> Advance:
        system, run = self.stepper.system, given.stepper.run
        state, solution, defect = self.stepper.step(given.stepper, old, node, sums[0], lambda k: rings[0].read(k))
        (size, lowest, _, strayed), (y, defect) = notes[1], lax.stop_gradient((solution, defect))
        lowest = None if lowest is None else jnp.where(y < lowest, y, lowest)
        size = jnp.maximum(size, abs(y))
        if strayed is not None:
            strayed |= _strays(system, node * run.mesh.step, solution, run.p)
        recorded, entry = self.recorder.record(run, given.recorder_inputs, notes[0], node, solution)
        return Advance(
            state=state,
            notes=(recorded, _Health(size, lowest, defect, strayed)),
            feeds=(old.feed,),
            ring_rows=(pick(state.y, ring_states(system)),) if rings else (),
            entries=() if entry is None else (entry,),
        )


def _strays(system: System, t: Array | float, y: Array, p: Parameters) -> Array:
    return is_out_of_range(system, t, y, p, system.longest_varying_delay(p))


def _reason(health: _Health, is_valid: Array, fits: Array) -> Array:
    faults = [
        (~is_valid, Reason.INVALID_VALUE),
        (~fits, Reason.MEMORY_LIMIT),
        (health.strayed is not None and health.strayed, Reason.STRAY_DELAY),
        (~jnp.isfinite(health.size).all(), Reason.NOT_FINITE),
        ((abs(health.defect) > _UNSTABLE_DEFECT * health.size).any(), Reason.LONG_STEP),
    ]
    if health.lowest is not None:
        # A state that dies out ends in the rounding and the memory's error, which have either sign.
        noise = (1e-6 if health.size.dtype == jnp.float64 else 1e-4) * health.size
        faults.append(((health.lowest < -noise).any(), Reason.BELOW_ZERO))
    return first_fault(*faults)
