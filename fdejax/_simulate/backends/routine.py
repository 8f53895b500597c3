"""A routine is a JAX function of one lane that has loops of its own. A backend runs a routine or a `Loop`.

A `Loop` takes all its lanes through the same nodes. In a routine each lane keeps its own time, and turns each loop as
often as it needs. Lanes that run together wait for each other at the end of a loop, as under `jax.vmap`.

A routine is given two kinds of large array, which the backend keeps in place: storage, which starts with any values,
and tables, which are only written, and are returned. It takes rows from them with `read` and puts rows in with `write`,
or into a table with `write_if`. A write is not undone for a lane that has already left the loop, so such a lane's
writes must be harmless.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive

from fdejax._simulate.backends.loop import Operands, Outputs

Tree = TypeVar("Tree")

_FEWEST_ROWS = 1024

any_lane_p = Primitive("fdejax_any_lane")
any_lane_p.def_abstract_eval(lambda is_wanted: is_wanted)


class Machine(NamedTuple):
    """Control flow in the form that suits the backend: short loops for a generated kernel, whole arrays for XLA."""

    is_generated: bool
    lane_axis: str | None = None  # the name of the axis of `jax.vmap`, if XLA runs several lanes

    @property
    def block(self) -> int:
        """How many rows of storage to work on at once."""
        return 1 if self.is_generated else 16

    def map(self, function: Callable[..., Tree], *arrays: Any) -> Tree:
        """`jax.vmap(function)(*arrays)`."""
        if self.is_generated:
            return lax.map(lambda rows: function(*rows), arrays)
        return jax.vmap(function)(*arrays)

    def sum(self, function: Callable[..., Tree], *arrays: Any) -> Tree:
        """The sum of `function` over the rows of the arrays."""
        if not self.is_generated:
            return jax.tree.map(lambda terms: terms.sum(axis=0), jax.vmap(function)(*arrays))
        term = jax.eval_shape(
            function, *jax.tree.map(lambda rows: jax.ShapeDtypeStruct(rows.shape[1:], rows.dtype), arrays)
        )
        zeros = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), term)
        return lax.scan(lambda total, rows: (jax.tree.map(jnp.add, total, function(*rows)), None), zeros, arrays)[0]

    def any_lane(self, is_wanted: Array) -> Array:
        if self.is_generated:
            return any_lane_p.bind(is_wanted)
        return is_wanted if self.lane_axis is None else lax.pmax(is_wanted.astype(jnp.int32), self.lane_axis) > 0

    def repeat(self, is_wanted: Callable[[Tree], Array], body: Callable[[Tree], Tree], start: Tree) -> Tree:
        """A `while` loop whose body may write rows. All lanes iterate for as long as any lane `is_wanted`."""
        return lax.while_loop(lambda carry: self.any_lane(is_wanted(carry)), body, start)

    def if_any(self, is_wanted: Array, body: Callable[[Tree], Tree], start: Tree) -> Tree:
        """`body(start)` in every lane if any lane wants it, and otherwise `start`."""
        return self.repeat(lambda c: c[0], lambda c: (jnp.asarray(False), body(c[1])), (is_wanted, start))[1]


class Function(Protocol):
    """A routine's code. It is hashable, and equal functions compute alike. All lanes share the limit `steps`."""

    def __call__(
        self, machine: Machine, steps: Array, constants: Any, notes: Any, storage: Any, tables: Any, /
    ) -> Outputs: ...


@dataclass(frozen=True)
class Routine:
    """The static part of a routine, which is compiled into the program. Its arrays come from `operands_for`."""

    function: Function
    storage_rows: tuple[int | None, ...]  # None asks for as many as there is room for, which is a power of two
    table_rows: int
    backend: str
    effects: frozenset[Any] = frozenset()
    obstacle: str = ""

    ring_capacity: ClassVar[int] = 2  # a routine has no rings

    def rows_within(self, room: int, row_types: tuple[Any, ...]) -> list[int]:
        """The number of rows in each storage array, given `room` numbers for a lane. Tangents get as many rows."""
        widest = max((x.size for x, rows in zip(row_types, self.storage_rows, strict=True) if rows is None), default=1)
        most = max(_FEWEST_ROWS, 1 << (room // max(widest, 1)).bit_length() >> 1)
        return [rows or most for rows in self.storage_rows]


def operands_for(
    steps: int, constants: Any, notes: Any, storage_rows: tuple[Array, ...], table_rows: tuple[Array, ...]
) -> Operands:
    """A routine's operands. `storage_rows` give only shapes and types; `table_rows` fill the rows never written."""
    return Operands(jnp.int32(steps), jnp.int32(0), constants, (), notes, (), (), storage_rows, table_rows)


def read(rows: Array, first: Array, count: int | None = None) -> Array:
    """Read the row `first`, or `count` rows from there on."""
    block = lax.dynamic_slice_in_dim(rows, first, count or 1, allow_negative_indices=False)
    return block if count else block[0]


def write(rows: Array, first: Array, values: Array) -> Array:
    """Write one row at `first`, or several if `values` has an axis for them."""
    block = values if values.ndim == rows.ndim else values[None]
    return lax.dynamic_update_slice_in_dim(rows, block, first, 0, allow_negative_indices=False)


def write_if(is_due: Array, table: Array, row: Array, values: Array) -> Array:
    """Write one row of a table if it `is_due`. Otherwise the write goes past the end, where a backend drops it."""
    return write(table, jnp.where(is_due, row, jnp.iinfo(jnp.int32).max).astype(jnp.int32), values)
