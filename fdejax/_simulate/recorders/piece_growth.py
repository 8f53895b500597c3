"""The growth of the disturbances that travel beside an adaptive run. They are made orthonormal from time to time."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fdejax._jax.control import select
from fdejax._model.extend import Observable
from fdejax._numerics.derivatives import Parameters
from fdejax._simulate.backends.routine import write_if
from fdejax._simulate.collocation.state import Piece, State
from fdejax._simulate.collocation.stepper import Stepper
from fdejax._simulate.collocation.tableau import instant_at
from fdejax._simulate.disturbances import BLOCKS, orthonormalising
from fdejax._simulate.recorders.base import Table
from fdejax._simulate.recorders.piece_turns import RunPart

_LONGEST_INTERVAL = 4  # steps between rescalings, unless a delay is longer
_STOPS_IN_A_BLOCK = 4


class _Interval(NamedTuple):
    """The recorder's notes on the interval since the last rescaling."""

    start: Array
    steps: Array
    products: Array  # the integral of each pair's inner product
    longest_delay: Array  # so far in the run
    logs: Array
    is_lost: Array


@dataclass(frozen=True)
class GrowthOfPieces:
    """The recorder of the disturbances. Its table is a `Growth`, with times in place of nodes."""

    disturbances: int
    watched: ClassVar[tuple[Observable, ...]] = ()

    def start(self, p: Parameters, initial: Array, stretch: RunPart) -> tuple[_Interval, Table]:
        count, zero = self.disturbances, jnp.zeros(())
        interval = _Interval(zero, jnp.int32(0), jnp.zeros((count, count)), zero, jnp.zeros(count), jnp.asarray(False))
        return interval, Table(BLOCKS + 1, jnp.zeros(2 + count))

    def wishes(self, p: Parameters, stretch: RunPart, interval: _Interval, t: Array) -> tuple[Array, Array]:
        return self._stop_after(stretch, t), jnp.asarray(jnp.inf)

    def record(
        self, stepper: Stepper, stretch: RunPart, piece: Piece, state: State, old: _Interval, table: Array
    ) -> tuple[State, _Interval, Array]:
        span, stages, shares = piece.span, piece.knots[1:, 1:], stepper.tableau.shares

        def add(total: Array, stage: Any) -> tuple[Array, None]:
            return total + stage[0] * span.length * (stage[1][:, None] * stage[1][None]).sum(axis=-1), None

        products = lax.scan(add, old.products, (shares, stages))[0]
        longest = jnp.maximum(old.longest_delay, stepper.longest_delay(state.t, state.y))
        now = select(piece.is_taken, old._replace(steps=old.steps + 1, products=products, longest_delay=longest), old)
        is_at_a_stop = span.end + span.instant >= self._stop_after(stretch, span.start)
        # Lengths are measured over all that the delays can still read.
        is_due = piece.is_taken & (span.end - now.start >= longest) & ((now.steps >= _LONGEST_INTERVAL) | is_at_a_stop)

        def rescale(kept: tuple[State, _Interval, Array]) -> tuple[State, _Interval, Array]:
            state, now, table = kept
            mixing, lengths, is_dependent = orthonormalising(now.products / (span.end - now.start))
            logs, is_lost = now.logs + jnp.log(lengths), now.is_lost | (is_dependent & (now.start > stretch.first))
            elapsed = (span.end - span.instant - stretch.first) / (stretch.end - stretch.first)
            block = jnp.clip(jnp.ceil(elapsed * BLOCKS), 0, BLOCKS).astype(jnp.int32)
            table = write_if(
                is_due, table, block, jnp.concatenate([jnp.stack([span.end, is_lost.astype(float)]), logs])
            )
            fresh = _Interval(span.end, jnp.int32(0), 0 * now.products, longest, logs, is_lost)
            mixed = stepper.mixed(state, jnp.where(is_due, mixing, np.eye(len(mixing))), is_due, 2 * longest)
            return mixed, select(is_due, fresh, now), table

        return stepper.machine.if_any(is_due, rescale, (state, now, table))

    def _stop_after(self, stretch: RunPart, t: Array) -> Array:
        """The next forced stop, so that long steps leave a rescaling in each block, and one where the first starts."""
        spacing = (stretch.end - stretch.first) / (BLOCKS * _STOPS_IN_A_BLOCK)
        passed = lax.stop_gradient(jnp.floor((t + 4 * instant_at(t, stretch.end) - stretch.first) / spacing))
        return stretch.first + spacing * jnp.maximum(passed + 1, -1)
