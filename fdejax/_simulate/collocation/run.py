"""One adaptive run of one lane, watched by a recorder, as a routine that a backend runs."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fdejax._core.codes import Reason, first_fault
from fdejax._model.extend import Observable
from fdejax._model.system import System
from fdejax._numerics.derivatives import Parameters
from fdejax._numerics.magnitudes import excess, only_tangents
from fdejax._simulate.backends.loop import Outputs
from fdejax._simulate.backends.primitive import run_loop
from fdejax._simulate.backends.routine import Machine, Routine, operands_for
from fdejax._simulate.collocation.equations import equations_of
from fdejax._simulate.collocation.state import Piece, Setting, State, storage_for
from fdejax._simulate.collocation.stepper import Stepper
from fdejax._simulate.jumps import structure_with_history
from fdejax._simulate.recorders.base import Table, only_table

MOST_TRIES = 1 << 21  # attempted steps in one run
_REVIEW = 1 << 14  # tries between reviews. A run ends at one if its pace would need many times `MOST_TRIES`
_AHEAD = 1e-12
_NEGATIVE = 1e-6  # of a state's size. One that dies out ends in the memory's error, which has either sign


class PieceRecorder(Protocol):
    """A recorder of each step's polynomial. It is hashable, and its arrays come in `inputs`."""

    @property
    def watched(self) -> tuple[Observable, ...]:
        """The quantities, other than the states, whose polynomials the recorder needs."""

    @property
    def disturbances(self) -> int:
        """How many disturbances are to be integrated beside the run."""

    def start(self, p: Parameters, initial: Array, inputs: Any, /) -> tuple[Any, Table | None]:
        """The recorder's notes at time 0, a pytree whose shapes then stay the same, and its table."""

    def wishes(self, p: Parameters, inputs: Any, notes: Any, t: Array, /) -> tuple[Array, Array]:
        """The next time at which a step must end, and the next at which the solution is wanted."""

    def record(
        self, stepper: Stepper, inputs: Any, piece: Piece, state: State, notes: Any, table: Any, /
    ) -> tuple[State, Any, Any]: ...


class Course(NamedTuple):
    """How a run went."""

    size: Array  # each state's largest magnitude
    lowest: Array
    last: Array  # the states at the run's end
    reached: Array  # the time at the last review
    tries: Array
    has_slid: Array
    reason: Array


class Pieces(NamedTuple):
    """What an adaptive run leaves behind."""

    p: Parameters
    initial: Array
    until: Array
    notes: Any
    table: Array  # empty if the recorder has none
    course: Course


@dataclass(frozen=True)
class Collocation:
    """The static data of an adaptive run, which are compiled into its program. A backend calls it as its routine."""

    system: System
    recorder: PieceRecorder
    chain: tuple[int, float]  # the room for a gamma delay's stages, and the spacing of its modes
    backend: str
    obstacle: str  # why there can be no generated kernel, or ""

    def run(self, setting: Setting, inputs: Any) -> Pieces:
        """Run one lane from 0 to `setting.until`. The `inputs` are the recorder's."""
        system, recorder, p = self.system, self.recorder, setting.fixed.p
        initial = jnp.concatenate([jnp.ravel(jnp.asarray(value, float)) for value in system.initial_blocks(p)])
        notes, table = recorder.start(p, initial, inputs)
        counts, rows = storage_for(equations_of(system, recorder.watched), 1 + recorder.disturbances)
        length, blanks = (table.rows, (table.blank_row,)) if table else (0, ())
        routine = Routine(self, counts, length, self.backend, system.structure.effects, self.obstacle)
        ahead = setting.fixed._replace(p=_just_ahead(system, p, setting.until))
        is_valid, start = system.is_valid(p), lax.stop_gradient(initial)
        setting = setting._replace(fixed=ahead, is_wanted=setting.is_wanted & is_valid)
        course = Course(abs(start), start, initial, jnp.zeros(()), jnp.int32(0), jnp.asarray(False), jnp.int32(0))
        outputs = run_loop(routine, operands_for(MOST_TRIES, (setting, inputs), (notes, course), rows, blanks))
        notes, course = outputs.notes
        size = lax.stop_gradient(course.size)
        is_negative = bool(system.infected) & (course.lowest < -_NEGATIVE * system.variables.floored(size)).any()
        reason = first_fault(
            (~is_valid, Reason.INVALID_VALUE), (course.reason != 0, course.reason), (is_negative, Reason.BELOW_ZERO)
        )
        return Pieces(p, initial, setting.until, notes, only_table(outputs), course._replace(size=size, reason=reason))

    def __call__(self, machine: Machine, steps: Array, constants: Any, notes: Any, storage: Any, tables: Any, /) -> Any:
        (setting, inputs), recorder, count = constants, self.recorder, len(self.system.states)
        stepper = Stepper(machine, equations_of(self.system, recorder.watched), self.chain, setting)

        def goes_on(progress: Any) -> Array:
            return setting.is_wanted & stepper.is_running(progress[0]) & (progress[1].tries < steps)

        def advance(progress: Any) -> Any:
            (state, course, notes, table), is_running = progress, goes_on(progress)
            state, piece = stepper.step(state, is_running, *recorder.wishes(setting.fixed.p, inputs, notes, state.t))
            state, notes, table = recorder.record(stepper, inputs, piece, state, notes, table)
            lowest = jnp.minimum(course.lowest, lax.stop_gradient(piece.knots[:, 0].min(axis=0)))
            tries = course.tries + is_running
            is_reviewed = is_running & (tries & (_REVIEW - 1) == 0)
            is_hopeless = is_reviewed & (
                (setting.until - state.t) * _REVIEW > 16.0 * MOST_TRIES * (state.t - course.reached)
            )
            state = state._replace(reason=jnp.where(is_hopeless, jnp.int32(Reason.STEP_LIMIT), state.reason))
            reached = jnp.where(is_reviewed, state.t, course.reached)
            lowest = jnp.where(piece.is_taken, lowest, course.lowest)
            has_slid = course.has_slid | state.switching.is_sliding
            course = course._replace(lowest=lowest, reached=reached, tries=tries, has_slid=has_slid)
            return state, course, notes, table

        first = stepper.init(storage, np.random.default_rng(0).normal(size=(recorder.disturbances, count)))
        state, course, notes, table = machine.repeat(goes_on, advance, (first, notes[1], notes[0], (*tables, None)[0]))
        reason = jnp.where(setting.is_wanted & stepper.is_running(state), jnp.int32(Reason.STEP_LIMIT), state.reason)
        course = course._replace(size=state.size[:count], last=state.y[0, :count], reason=reason)
        return Outputs((notes, course), () if table is None else (table,))


def _just_ahead(system: System, p: Parameters, until: Array) -> Parameters:
    """Slightly increase each differentiated delay or switch parameter whose break may coincide with another.

    A break at 0 has no step before it whose length could vary, and two jumps at one time have no step between them.
    The derivative there is thus the one from above.
    """
    moved = {}
    for name in (*system.delay_parameters, *structure_with_history(system).switch_parameters):
        value = lax.stop_gradient(p[name])
        shift = _AHEAD * jnp.where(value == 0, jnp.minimum(until, 1), abs(value) * system.operator.jumps)
        moved[name] = p[name] + jnp.where(excess(only_tangents(p[name]), 0 * value) > 0, shift, 0)
    return {**p, **moved}
