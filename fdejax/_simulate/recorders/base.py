"""The interface of a recorder, which keeps what a result needs of a run as its nodes pass."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from fdejax._numerics.derivatives import Parameters
from fdejax._simulate.backends.loop import Entry, Outputs


class Mesh(NamedTuple):
    """The step and the number of steps. These are arguments of the program, so a new horizon seldom recompiles."""

    step: Any
    steps: Any

    def end(self, dtype: Any) -> Array:
        """The latest time at which a rate is read: the last node's, less any rounding that could put it later."""
        return jnp.asarray(self.steps * self.step * (1 - 4 * float(jnp.finfo(dtype).eps)))


class Run(NamedTuple):
    """What a recorder is told about the trajectory that it watches."""

    p: Parameters
    mesh: Mesh
    initial: Array
    orders: Array  # of each state
    first_change: Array  # f₀ h^α / Γ(α + 1), with the f₀ that the memory starts from


class RunPart(NamedTuple):
    """The part of a run that is looked at, and where it is cut in two."""

    first: Any
    halfway: Any
    end: Any


class Table(NamedTuple):
    """The size and the blank row of a table, which holds what a recorder writes at only some nodes."""

    rows: int
    blank_row: Array


@dataclass(frozen=True)
class Recorder:
    """A recorder of the nodes of one lane. Its arrays come in `inputs`. This base class keeps nothing."""

    @property
    def in_lockstep(self) -> bool:
        """Whether all lanes write the same row of their tables at the same node."""
        return False

    def start(self, run: Run, inputs: Any, /) -> tuple[Any, Table | None]:
        """The recorder's notes after node 0, a pytree whose shapes then stay the same, and its table."""
        return None, None

    def record(self, run: Run, inputs: Any, notes: Any, node: Array, y: Array, /) -> tuple[Any, Entry | None]:
        return None, None


def only_table(outputs: Outputs) -> Array:
    return outputs.tables[0] if outputs.tables else jnp.zeros(0)
