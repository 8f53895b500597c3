"""A run whose controls are prescribed at each node, and its discrete adjoint: the same loop, run backwards.

The forward run writes what each step starts from to a tape. The backward step reads that, and applies the transpose of
the step's derivative, which autodiff gives. The memory and the delays are linear, so each is its own transpose: the
same modes, fed with the cotangents of their sums, and a ring that is read at the same lags. A gradient in any number of
control values thus costs a few runs, and is exact for the discrete problem.
"""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fdejax._numerics.blocks import join, split
from fdejax._numerics.derivatives import Parameters
from fdejax._simulate.backends.loop import Advance, Bank, Entry, Loop, Operands, Outputs, Readout, Ring
from fdejax._simulate.backends.primitive import run_loop
from fdejax._simulate.recorders.base import Mesh, Recorder, Run, Table
from fdejax._simulate.simulate import Recording, Scheme, simulate


def driven_run(scheme: Scheme, p: Parameters, step: Array, driven: range, values: Array, lower_rule: int) -> Recording:
    """A run in which the states `driven` take the `values` (node, state). Its table holds every node.

    The table has a reverse derivative in `values`, and in the parameters that give their first row as initial values.
    """
    mesh, recorder = Mesh(step, np.int32(len(values) - 1)), _EveryNode(len(values))
    run = functools.partial(_run_driven, scheme, driven, values - values[:1])
    return simulate(scheme, p, mesh, recorder, (), jnp.asarray(float(lower_rule)), run)


@dataclass(frozen=True)
class _EveryNode(Recorder):
    rows: int
    in_lockstep: ClassVar[bool] = True

    def start(self, run: Run, inputs: Any) -> tuple[tuple[()], Table]:
        return (), Table(self.rows, run.initial)

    def record(self, run: Run, inputs: Any, notes: Any, node: Array, y: Array) -> tuple[tuple[()], Entry]:
        return (), Entry(node, jnp.asarray(True), y)


class _Start(NamedTuple):
    """The parts of a run's start that depend on the controls at time 0."""

    state: Any
    initial: Array
    fed: Array  # the modes' first feed, which multiplies their `starting` amounts
    ring_rows: tuple[Array, ...]


@dataclass(frozen=True)
class _DrivenLoop:
    """The static data of both directions. The `loop` has no modes for the `driven` states, which have no rates."""

    loop: Loop
    driven: range
    starting: tuple[float, ...]  # the modes' amounts for a unit feed
    reads: int  # how often a step reads the ring

    def without_driven(self, values: Array) -> Array:
        return jnp.concatenate([values[..., : self.driven.start], values[..., self.driven.stop :]], axis=-1)

    def advance(
        self, constants: Any, state: Any, notes: Any, node: Array, total: Array, rise: Array, rings: Any
    ) -> Any:
        """One step, in which a control's change since time 0, its `rise`, takes the place of its memory's sum."""
        sums = jnp.concatenate([total[: self.driven.start], rise, total[self.driven.start :]])
        advance = self.loop.step(constants, state, notes, node, (sums,), rings)
        return advance._replace(feeds=(self.without_driven(advance.feeds[0]),))


def _run_driven(scheme: Scheme, driven: range, rise: Array, loop: Loop, operands: Operands) -> Outputs:
    (bank,), starting = loop.banks, tuple(scheme.system.operator.starting_amounts(scheme.modes).tolist())
    columns = bank.weight_columns[: driven.start] + bank.weight_columns[driven.stop :]
    loop = dataclasses.replace(loop, banks=(Bank(bank.decay_rates, columns),))
    course = _DrivenLoop(loop, driven, starting, len(operands.constants.stepper.past.readers))
    fed = course.without_driven(operands.amounts[0][0]) / starting[0]
    start = _Start(operands.state, operands.constants.stepper.run.initial, fed, operands.ring_rows)
    return _forward(course, start, rise, lax.stop_gradient(jax.tree.map(jnp.asarray, operands)))


def _run_forward(course: _DrivenLoop, start: _Start, rise: Array, operands: Operands, *, is_taped: bool) -> Outputs:
    blanks = (start.initial, *[_packed((start.state, start.fed))] * is_taped)
    amounts = np.array(course.starting)[:, None] * start.fed[None]
    operands = operands._replace(constants=(operands.constants, rise), amounts=(amounts,), table_rows=blanks)
    return run_loop(dataclasses.replace(course.loop, step=_ForwardStep(course, is_taped)), operands)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _forward(course: _DrivenLoop, start: _Start, rise: Array, operands: Operands) -> Outputs:
    return _run_forward(course, start, rise, operands, is_taped=False)


def _forward_with_tape(course: _DrivenLoop, start: _Start, rise: Array, operands: Operands) -> tuple[Outputs, Any]:
    notes, (nodes, tape) = _run_forward(course, start, rise, operands, is_taped=True)
    return Outputs(notes, (nodes,)), (start, rise, operands, tape)


def _backward(course: _DrivenLoop, kept: Any, cotangents: Outputs) -> tuple[_Start, Array, None]:
    (start, rise, operands, tape), (seeds,), (weights,) = kept, cotangents.tables, kept[2].weights
    (bank,), zero = course.loop.banks, jax.tree.map(jnp.zeros_like, start)
    # A second sum gives the cotangent of the first feed, but for the newest term, which `start_weight` adds.
    of_start = np.array(course.starting)[:, None] * weights
    decayed = np.exp(-np.array(bank.decay_rates))[:, None] * of_start
    given = _BackwardInputs(
        operands.constants, operands.notes, of_start.sum(axis=0)[np.array(bank.weight_columns)], rise, seeds, tape
    )
    loop = dataclasses.replace(course.loop, step=_BackwardStep(course), readouts=(Readout(0, 0), Readout(0, 1)))
    owed, (of_rise,) = run_loop(
        loop,
        operands._replace(
            constants=given,
            state=(),
            notes=zero,
            amounts=(jnp.zeros((len(weights), len(start.fed))),),
            weights=(weights, decayed),
            ring_rows=tuple(jnp.tile(row, course.reads) for row in zero.ring_rows),
            table_rows=(jnp.zeros(len(course.driven)),),
        ),
    )
    return owed._replace(initial=owed.initial + seeds[0]), of_rise, None


_forward.defvjp(_forward_with_tape, _backward)


@dataclass(frozen=True)
class _ForwardStep:
    course: _DrivenLoop
    is_taped: bool

    def __call__(self, constants: Any, state: Any, notes: Any, node: Array, sums: Any, rings: Any, /) -> Advance:
        advance = self.course.advance(constants[0], state, notes, node, sums[0], _row(constants[1], node), rings)
        taped = [Entry(node, jnp.asarray(True), _packed((state, sums[0])))] * self.is_taped
        return advance._replace(entries=(*advance.entries, *taped))


class _BackwardInputs(NamedTuple):
    constants: Any
    notes: Any
    start_weight: Array  # the weight of each state's newest feed in the cotangent of `_Start.fed`
    rise: Array
    seeds: Array  # the cotangent of each node's solution
    tape: Array


@dataclass
class _Readings:
    """A stand-in ring that notes which nodes are read. A step only passes them on, so any values will do."""

    rows: Array
    nodes: list[Array]

    def read(self, node: Array) -> Array:
        self.nodes.append(node)
        return self.rows[len(self.nodes) - 1]


@dataclass(frozen=True)
class _BackwardStep:
    """One adjoint step. Its notes are a `_Start` of cotangents, and a ring row has those of one step's readings."""

    course: _DrivenLoop

    def __call__(self, given: Any, _: Any, owed: Any, turn: Array, sums: Any, rings: tuple[Ring, ...], /) -> Advance:
        course, stepper, node = self.course, given.constants.stepper, len(given.tape) - turn
        state, total = _unpacked(_row(given.tape, node), (owed.state, owed.fed))
        unread = [jnp.zeros((course.reads, len(row))) for row in owed.ring_rows]

        def step(state: Any, initial: Array, total: Array, rise: Array, rows: list[Array]) -> Any:
            constants = given.constants._replace(stepper=stepper._replace(run=stepper.run._replace(initial=initial)))
            readings = tuple(_Readings(each, []) for each in rows)
            made = course.advance(constants, state, given.notes, node, total, rise, readings)
            return (made.state, made.feeds[0], made.ring_rows, made.entries[0].values), [r.nodes for r in readings]

        moving = state, stepper.run.initial, total, _row(given.rise, node), unread
        _, transpose, asked = jax.vjp(step, *moving, has_aux=True)
        # Each reader reads this node's row one lag later, in a step that the backward run has already done.
        of_row = tuple(
            sum(
                jnp.where(read < node, ring.read(turn - (node - read)).reshape(course.reads, -1)[k], 0)
                for k, read in enumerate(reads)
            )
            for ring, reads in zip(rings, asked, strict=True)
        )
        of_state, of_initial, of_total, of_rise, of_reads = transpose(
            (owed.state, sums[0], of_row, _row(given.seeds, node))
        )
        of_first_rows = tuple(
            so_far + sum(jnp.where(read <= 0, each[k], 0) for k, read in enumerate(reads))
            for so_far, each, reads in zip(owed.ring_rows, of_reads, asked, strict=True)
        )
        return Advance(
            state=(),
            notes=_Start(of_state, owed.initial + of_initial, sums[1] + given.start_weight * of_total, of_first_rows),
            feeds=(of_total,),
            ring_rows=tuple(each.ravel() for each in of_reads),
            entries=(Entry(node, jnp.asarray(True), of_rise),),
        )


def _row(table: Array, node: Array) -> Array:
    return lax.dynamic_index_in_dim(table, node, keepdims=False, allow_negative_indices=False)


def _packed(tree: Any) -> Array:
    return join(jax.tree.leaves(tree))


def _unpacked(vector: Array, like: Any) -> Any:
    leaves, tree = jax.tree.flatten(like)
    return jax.tree.unflatten(tree, split(vector, [leaf.shape for leaf in leaves]))
