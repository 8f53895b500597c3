"""The one time loop: a batch of lanes, block by block, watched by a recorder."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from fdejax._core.codes import Status, first_fault
from fdejax._core.derivatives import Parameters, lane_axes
from fdejax._jax.one_kernel import as_one_kernel
from fdejax._model.system import System
from fdejax._simulate.block import Lags, Rolled, Unrolled
from fdejax._simulate.clock import LONGEST_BLOCK, Clock
from fdejax._simulate.delays import DelayLines, Rings, taps_of
from fdejax._simulate.jumps import separate_switches, structure_with_history
from fdejax._simulate.memory import BlockMemory, Modes, decay_factors
from fdejax._simulate.methods import METHODS, Vector
from fdejax._simulate.node import Lane, Node, NodeSolver

_FEWEST_UNROLLED_LANES = 8
_UNSTABLE_DEFECT = 0.1  # of a state's size: an explicit step that is unstable leaves this much, and a stable one never


@dataclass(frozen=True)
class Scheme:
    """All that is compiled into a run."""

    system: System
    method: str
    dtype: str
    modes: Modes
    capacity: int  # of the delay rings
    is_one_kernel: bool

    @property
    def cpu_lanes(self) -> int:
        """Lanes that stay in one core's cache. Unless the loop is one kernel, they must also pay for its many calls."""
        return 32 if self.is_one_kernel else 128 if len(self.system.states) <= 6 else 64

    def groups_for(self, lanes: int) -> list[slice]:
        """The states that share the memory's matrix products. Inside one kernel, only small ones are vectorised."""
        states = together = len(self.system.states)
        if self.is_one_kernel:
            together = max(1, (128 if len(decay_factors(self.modes)) <= 32 else 32) // lanes)
        return [slice(first, first + together) for first in range(0, states, together)]

    def blocks_for(self, lanes: int) -> tuple[type[Rolled | Unrolled], int]:
        """The form of a block, and its steps. A costly step that is unrolled gets few, to keep compilation quick."""
        if lanes < _FEWEST_UNROLLED_LANES:
            return Rolled, LONGEST_BLOCK
        if not METHODS[self.method].is_elementwise:
            return Rolled, 8
        structure = structure_with_history(self.system)
        cost = (structure.operations + 6 * len(self.system.states)) * (1 + structure.switch_count)
        return Unrolled, 8 if cost <= 100 else 4 if cost <= 400 else 2 if cost <= 1500 else 1


class Run(NamedTuple):
    """What a recorder may know of the run that it watches. Arrays of states are (states, lanes)."""

    p: Parameters
    clock: Clock
    initial: Array
    orders: Array
    first_change: Array  # f₀ h^α / Γ(α + 1)


class Recorder(Protocol):
    """Keeps what it needs of the nodes as they pass, in a pytree of fixed shape."""

    def start(self) -> Any: ...

    def next_node(self, notes: Any) -> Array:
        """The blocks before the one that holds this node are not shown."""

    def record(self, notes: Any, nodes: Array, ys: Array) -> Any:
        """`ys` is (steps, states, lanes). The last block may run past the last node."""


class Summary(NamedTuple):
    size: Array  # each state's largest magnitude
    status: Array


class _Progress(NamedTuple):
    done: Array
    amounts: list[Array]  # in the memory
    rings: Rings
    front: Any  # what one block hands to the next
    ys: Array  # the last block
    lowest: Array
    size: Array


class March:
    """Setting it up evaluates node 0, which gives `run`; `watch` then takes all the steps."""

    def __init__(self, scheme: Scheme, parameters: Parameters, clock: Clock) -> None:
        system, dtype = scheme.system, scheme.dtype
        (lanes,) = jnp.broadcast_shapes((1,), *(value.shape for value in parameters.values()))

        def rows(values: list[Array]) -> Array:
            return jnp.stack([jnp.broadcast_to(value, (lanes,)) for value in values])

        self._scheme, self._valid = scheme, system.is_valid(parameters)
        self._p = separate_switches(system, parameters, clock.step)
        form, self._block = scheme.blocks_for(lanes)
        orders = rows(system.orders(parameters)[: 1 if system.has_one_order else None])
        initial = rows(system.initial(parameters)).astype(dtype)
        self._memory = BlockMemory(orders, clock.step, scheme.modes, self._block, dtype, scheme.groups_for(lanes))
        self._lines = DelayLines(system, parameters, clock, self._block, dtype)
        lags = Lags(self._memory.recent, self._lines.recent(lanes), [state for _, state in taps_of(system)])
        self._blocks: Any = form(lags, initial)

        solver, axes = NodeSolver(system, METHODS[scheme.method]), lane_axes(parameters)
        self._solve = jax.vmap(solver, (-1, -1, -1, -1, -1, None, None, axes), -1)
        self._gain = jnp.broadcast_to(lags.memory[0], initial.shape)
        euler = (self._gain * (orders + 1)).astype(dtype)
        start = jax.vmap(solver.start, (-1, -1, None, axes), -1)
        self._rates, first = start(Lane(initial, self._gain, lags.delays[0]), euler, clock.step, self._p)
        self._first_rates = first.astype(dtype)
        self.run = Run(parameters, clock, initial, orders, euler * self._first_rates)

    def watch(self, recorder: Recorder) -> tuple[Any, Summary]:
        steps, initial = self.run.clock.steps, self.run.initial

        def until_next_record(state: tuple[_Progress, Any]) -> tuple[_Progress, Any]:
            progress, notes = state
            goal = jnp.clip(recorder.next_node(notes), progress.done + 1, steps)
            progress = lax.while_loop(lambda progress: progress.done < goal, self._take_block, progress)
            return progress, recorder.record(notes, self._nodes_up_to(progress.done), progress.ys)

        first = _Progress(
            done=jnp.int32(0),
            amounts=self._memory.start(initial, self._first_rates),
            rings=self._lines.start(initial, self._scheme.capacity),
            front=self._blocks.start(self._rates),
            ys=jnp.broadcast_to(initial, (self._block, *initial.shape)),
            lowest=lax.stop_gradient(initial),
            size=lax.stop_gradient(abs(initial)),
        )
        loop = functools.partial(
            lax.while_loop, lambda state: state[0].done < steps, until_next_record, (first, recorder.start())
        )
        last, notes = as_one_kernel(loop) if self._scheme.is_one_kernel else loop()
        return notes, self._summary(lax.stop_gradient(last))

    def _take_block(self, progress: _Progress) -> _Progress:
        done, amounts, rings, front, _, lowest, size = progress
        step = self.run.clock.step

        def solve(lane: Lane, known: Vector, taps: Vector, last: Vector, guess: Vector, place: Array | int) -> Node:
            return self._solve(lane, known, taps, last, guess, (done + place + 1).astype(float) * step, step, self._p)

        front, nodes = self._blocks.advance(solve, front, self._memory.read(amounts), self._lines.read(rings))
        seen = self._within_run(done + self._block, lax.stop_gradient(nodes.solution))
        return _Progress(
            done=done + self._block,
            amounts=self._memory.update(amounts, nodes.rates),
            rings=self._lines.write(rings, done, nodes.y),
            front=front,
            ys=nodes.solution,
            lowest=functools.reduce(lambda least, y: jnp.where(y < least, y, least), seen, lowest),
            size=functools.reduce(jnp.maximum, map(abs, seen[::8]), size),  # enough nodes for a scale
        )

    def _nodes_up_to(self, done: Array) -> Array:
        return done + jnp.arange(1 - self._block, 1, dtype=jnp.int32)

    def _within_run(self, done: Array, ys: Array) -> Array:
        """The block that ends at node `done`, with zeros past the last node."""
        return jnp.where((self._nodes_up_to(done) <= self.run.clock.steps)[:, None, None], ys, 0)

    def _summary(self, last: _Progress) -> Summary:
        ys = self._within_run(last.done, last.ys)
        size = jnp.maximum(last.size, abs(ys).max(axis=0))
        known, y, rates = self._blocks.last_step(last.front, (self.run.clock.steps - 1) % self._block)
        is_unstable = abs(known + self._gain * rates - y) > _UNSTABLE_DEFECT * jnp.maximum(size, abs(y))
        faults = [
            (~self._valid, Status.INVALID_PARAMETER),
            (~self._lines.fits, Status.UNCERTAIN),
            (~(jnp.isfinite(size).all(axis=0) & jnp.isfinite(ys).all(axis=(0, 1))), Status.DIVERGED),
            (is_unstable.any(axis=0), Status.INACCURATE),
        ]
        if self._scheme.system.infected:
            # A state that dies out ends in the rounding and the memory's error, which have either sign.
            noise = (1e-6 if size.dtype == jnp.float64 else 1e-4) * size
            faults.append(((last.lowest < -noise).any(axis=0), Status.NEGATIVE))
        return Summary(size, first_fault(*faults))
