"""What a backend is asked to run: a step, repeated for the nodes 1, 2, ..., for one lane.

A lane is one trajectory of a batch. The step is a JAX function of one node of one lane. Beside its own state it has
three kinds of storage, which the backend keeps for it:

- banks of modes, which decay and are fed at each step, and which it reads as weighted sums;
- rings, which take a row at each step, and from which it reads earlier rows by their node's number;
- tables, to which it writes now and then, and which are returned.

A mark on a number that says which state it belongs to. It changes no value.

A GPU shares a lane's states out among several threads. Each computes the marked numbers of its own states, and
takes those of the others from their threads.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

owned_p = Primitive("fdejax_owned")
owned_p.def_impl(lambda value, *, state: value)
owned_p.def_abstract_eval(lambda value, *, state: value)
ad.deflinear(owned_p, lambda cotangent, *, state: [cotangent])
batching.defvectorized(owned_p)
mlir.register_lowering(owned_p, lambda context, value, *, state: [value])


class Ring(Protocol):
    """A pytree, whose only floating leaf holds the rows."""

    def read(self, node: Array) -> Array:
        """The row of an earlier node that is within `Operands.reach`. Any other number gives some row of the ring."""


class Entry(NamedTuple):
    """Each of `values` for which `is_due` holds goes to that `row` of a table. Both broadcast against `values`."""

    row: Array
    is_due: Array
    values: Array


class Advance(NamedTuple):
    """What a step returns. The last three have an item for each bank, ring and table."""

    state: Any
    notes: Any
    feeds: tuple[Array, ...]
    ring_rows: tuple[Array, ...]
    entries: tuple[Entry, ...]


class Step(Protocol):
    """It is hashable, and equal steps compute the same thing."""

    def __call__(
        self, constants: Any, state: Any, notes: Any, node: Array, sums: tuple[Array, ...], rings: tuple[Ring, ...], /
    ) -> Advance: ...


class Bank(NamedTuple):
    """Amounts of shape (modes, states). After each step they become exp(-decay_rates) amounts + feed."""

    decay_rates: tuple[float, ...]
    weight_columns: tuple[int, ...]  # the column of the weights that each state is summed with


class Readout(NamedTuple):
    """One of a step's `sums`: that of a bank's amounts over its modes, with these weights."""

    bank: int
    weights: int


@dataclass(frozen=True)
class Loop:
    """The part of a time loop that is compiled in. Its arrays are the `Operands`."""

    step: Step
    banks: tuple[Bank, ...]
    readouts: tuple[Readout, ...]
    ring_capacity: int  # a power of two above any lane's reach
    table_rows: int
    in_lockstep: bool  # whether all lanes write the same row of a table at the same node
    backend: str
    effects: frozenset[Any] = frozenset()  # of the step, such as a callback
    obstacle: str = ""  # why no kernel can be generated, if that is known without tracing

    def advance(self, *arguments: Any) -> Advance:
        """The step, with the parts of each entry broadcast to one shape."""
        advance = self.step(*arguments)
        return advance._replace(entries=tuple(Entry(*jnp.broadcast_arrays(*entry)) for entry in advance.entries))


class Operands(NamedTuple):
    """The arrays that one lane's time loop starts from."""

    steps: Array  # the same in all lanes
    reach: Array  # the most nodes back that a ring is read
    constants: Any
    state: Any
    notes: Any  # like the state, but returned
    amounts: tuple[Array, ...]
    weights: tuple[Array, ...]  # (modes, columns)
    ring_rows: tuple[Array, ...]  # what each ring holds for every node up to 0
    table_rows: tuple[Array, ...]  # what each table holds where nothing is written


class Outputs(NamedTuple):
    notes: Any
    tables: tuple[Array, ...]


class Batch(NamedTuple):
    """The operands of many lanes."""

    operands: Operands
    has_lanes: Operands  # for each array, whether its first axis is the lanes. Otherwise they share it
    lanes: int


class NotCoveredError(Exception):
    """The generated kernel cannot do this loop. The message says why."""


class CompilerError(Exception):
    """This machine cannot build or start a generated kernel. The message says why."""


def numbers_in_a_lane(rows: tuple[Array, ...], has_lanes: tuple[Any, ...]) -> list[int]:
    """For each of a batch's rows."""
    return [math.prod(row.shape[is_own:]) for row, is_own in zip(rows, has_lanes, strict=True)]


def ring_mask(capacity: int, reach: Array) -> Array:
    """Node n is in row `n & mask`. Only as many rows are used as the batch needs, so short delays stay in cache."""
    longest = jnp.clip(jnp.max(reach), 1, capacity - 1).astype(jnp.int32)
    return (2 << (31 - lax.clz(longest))) - 1


def owned(value: Array, state: int) -> Array:
    """The entries of an array belong to that state and to those that follow it."""
    return owned_p.bind(value, state=state)
