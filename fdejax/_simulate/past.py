"""All of one lane's access to its past: a reader for each discrete delay, and a filter for each gamma delay."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from fdejax._jax.vectorize import pick
from fdejax._model.delays import GammaDelay, PastReader, Recall
from fdejax._model.gamma_filter import GammaFilter, Levels
from fdejax._model.operators import Quadrature
from fdejax._model.system import System
from fdejax._numerics.derivatives import Parameters
from fdejax._simulate.gamma_history import history_at_start
from fdejax._simulate.jumps import Filtered
from fdejax._simulate.node import KnownPast, NodeSolver, NodeValues
from fdejax._simulate.recorders.base import Mesh


class PastState(NamedTuple):
    """What the readers and the filters carry to the next node."""

    by_readers: dict[int, Any]
    coasted: list[Levels]


class PastAccess(NamedTuple):
    """A run's readers and filters, as a pytree. In its methods, `recall` gives a node's row of `ring_states`."""

    readers: dict[int, PastReader]  # for each delay at which a state is read
    filters: list[GammaFilter]

    @staticmethod
    def of(system: System, p: Parameters, mesh: Mesh, stages: int, accuracy: Quadrature, dtype: str) -> "PastAccess":
        readers = {
            k: delay.reader(p, mesh.step, mesh.steps, system.longest_varying_delay(p), dtype)
            for k, delay in enumerate(system.delay_kinds)
            if system.delayed_states[k] and not isinstance(delay, GammaDelay)
        }
        return PastAccess(readers, [average.filter(p, mesh.step, stages, accuracy) for average in system.averages])

    @property
    def reach(self) -> Array:
        return jnp.max(jnp.array([0, *(reader.reach for reader in self.readers.values())], jnp.int32))

    @property
    def has_room(self) -> Array:
        """Whether each filter's chain is long enough for its shape."""
        return jnp.array([each.outlet.any() for each in self.filters], bool).all()

    def start(
        self, solver: NodeSolver, direct: Array | None, stages: int, accuracy: Quadrature
    ) -> tuple[NodeValues, PastState]:
        """The values at node 0, and what is carried to node 1. If there is a `direct` weight, the state jumps."""
        system, p = solver.system, solver.p
        left = [history_at_start(system, k, p, solver.step, stages, accuracy) for k in range(len(self.filters))]
        pairs = list(zip(self.filters, left, strict=True))
        # The signal may jump at time 0. A filter sees that as the mean of both sides at node 0, which keeps its area.
        # The rates have only the later half of that node's hat, so they get the whole of the jump.
        first = solver.at_start(
            [Filtered(f.average(levels) - f.own_share * old, f.own_share) for f, (levels, old) in pairs], direct
        )
        coasted = [
            each.coast(each.settle(levels, (new - old) / 2), (new + old) / 2)
            for (each, (levels, old)), new in zip(pairs, first.signals, strict=True)
        ]
        by_readers = {k: reader.start(pick(first.y, system.delayed_states[k])) for k, reader in self.readers.items()}
        return first, PastState(by_readers, coasted)

    def seen_from(self, system: System, held: PastState, node: Array, recall: Recall) -> KnownPast:
        def read(k: int, y: Array, length: Array) -> Array:
            return self.readers[k].read(held.by_readers[k], node, y, _for_delay(system, k, recall), length)

        return KnownPast(
            {k: functools.partial(read, k) for k in self.readers},
            [Filtered(f.average(levels), f.own_share) for f, levels in zip(self.filters, held.coasted, strict=True)],
        )

    def advance(
        self, system: System, held: PastState, node: Array, y: Array, signals: Sequence[Array], recall: Recall
    ) -> PastState:
        by_readers = {
            k: reader.advance(
                held.by_readers[k], node, pick(y, system.delayed_states[k]), _for_delay(system, k, recall)
            )
            for k, reader in self.readers.items()
        }
        fed = zip(self.filters, held.coasted, signals, strict=True)
        return PastState(by_readers, [each.coast(each.settle(levels, signal), signal) for each, levels, signal in fed])


def ring_states(system: System) -> tuple[int, ...]:
    """The states that are read at any delay."""
    return tuple(sorted(set().union(*system.delayed_states)))


def _for_delay(system: System, delay: int, recall: Recall) -> Recall:
    columns = tuple(map(ring_states(system).index, system.delayed_states[delay]))
    return lambda node: pick(recall(node), columns)
