"""What a backend is asked to run: a step, repeated for the nodes 1, 2, ..., for one lane.

A lane is one trajectory of a batch. The step is a JAX function of one node of one lane. Beside its own state it has
three kinds of storage, which the backend keeps for it:

- banks of modes, which decay and are fed at each step, and which it reads as weighted sums;
- rings, which take a row at each step, and from which it reads earlier rows by their node's number;
- tables, to which it writes now and then, and which are returned.

A step may mark a number as `owned` by a state, which changes no value. A GPU shares a lane's states out among several
threads. Each thread computes the marked numbers of its own states, and takes the rest from the other threads.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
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
    """The rows of recent nodes, as a pytree whose only floating-point leaf holds them."""

    def read(self, node: Array) -> Array:
        """The row of an earlier node that is within `Operands.reach`. Any other number gives some row of the ring."""


class Entry(NamedTuple):
    """A write of `values` to a table's `row`, wherever `is_due` holds. Both broadcast against `values`."""

    row: Array
    is_due: Array
    values: Array


class Advance(NamedTuple):
    """What a step returns. The last three fields have an item for each bank, ring and table, respectively."""

    state: Any
    notes: Any
    feeds: tuple[Array, ...]
    ring_rows: tuple[Array, ...]
    entries: tuple[Entry, ...]


class Step(Protocol):
    """One step of a loop. It must be hashable, and equal steps must compute the same thing."""

    def __call__(
        self, constants: Any, state: Any, notes: Any, node: Array, sums: tuple[Array, ...], rings: tuple[Ring, ...], /
    ) -> Advance: ...


class Bank(NamedTuple):
    """A bank of modes. Each step turns its amounts, of shape (modes, states), into exp(-decay_rates) amounts + feed."""

    decay_rates: tuple[float, ...]
    weight_columns: tuple[int, ...]  # the column of the weights that each state is summed with


class Readout(NamedTuple):
    """One of a step's `sums`: a weighted sum over a bank's modes. The fields index the banks and the weights."""

    bank: int
    weights: int


@dataclass(frozen=True)
class Loop:
    """The static part of a time loop, which is compiled into the program. Its arrays are the `Operands`."""

    step: Step
    banks: tuple[Bank, ...]
    readouts: tuple[Readout, ...]
    ring_capacity: int  # a power of two above any lane's reach
    table_rows: int
    in_lockstep: bool  # whether all lanes write the same row of a table at the same node
    backend: str
    effects: frozenset[Any] = frozenset()  # the step's JAX effects, such as a callback
    obstacle: str = ""  # why no kernel can be generated, if that is known without tracing

    def advance(self, *arguments: Any) -> Advance:
        """The step, with the parts of each entry broadcast to one shape."""
        advance = self.step(*arguments)
        return advance._replace(entries=tuple(Entry(*jnp.broadcast_arrays(*entry)) for entry in advance.entries))


class Operands(NamedTuple):
    """The arrays that one lane's time loop starts from."""

    steps: Array  # the same in all lanes
    reach: Array  # how many nodes back a ring may be read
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
    has_lanes: Operands  # for each array, whether its first axis is the lanes. If not, all lanes share the array
    lanes: int

    def lane_types(self) -> Any:
        """The `Operands` of one lane, as shapes and types."""

        def in_one_lane(array: Array, is_own: bool) -> jax.ShapeDtypeStruct:
            like = jax.typeof(array)
            return jax.ShapeDtypeStruct(like.shape[is_own:], like.dtype, weak_type=like.weak_type)

        return jax.tree.map(in_one_lane, self.operands, self.has_lanes)


class NotCoveredError(Exception):
    """The generated kernel cannot do this loop. The message says why."""


class CompilerError(Exception):
    """This machine cannot build or start a generated kernel. The message says why."""


def ring_mask(capacity: int, reach: Array) -> Array:
    """The mask that puts node n in row `n & mask`. It spans only the rows needed, so short delays stay in cache."""
    longest = jnp.clip(jnp.max(reach), 1, capacity - 1).astype(jnp.int32)
    return (2 << (31 - lax.clz(longest))) - 1


def owned(value: Array, state: int) -> Array:
    """Mark the entries of `value` as belonging to consecutive states, starting at `state`."""
    return owned_p.bind(value, state=state)
