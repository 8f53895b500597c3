"""The solution at given times, and at each of some delays before them, from the polynomials of an adaptive run."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._model.extend import Observable
from fdejax._model.language.formula import Formula
from fdejax._numerics.derivatives import Parameters
from fdejax._simulate.backends.routine import read, write_if
from fdejax._simulate.collocation.state import Piece, State
from fdejax._simulate.collocation.stepper import Stepper
from fdejax._simulate.recorders.base import Table


class Times(NamedTuple):
    ts: np.ndarray
    padded: Any  # with infinity, to one of a few lengths, so that generated kernels can be reused

    @staticmethod
    def of(ts: np.ndarray) -> "Times":
        length = 256
        while length < len(ts) + 2:
            length *= 16
        return Times(ts, np.append(ts, np.full(length - len(ts), np.inf)))


@dataclass(frozen=True)
class SamplePieces:
    """The recorder of samples. Its notes count the times that are done, with no delay and with each delay."""

    delays: tuple[Formula, ...] = ()
    watched: ClassVar[tuple[Observable, ...]] = ()
    disturbances: ClassVar[int] = 0

    def start(self, p: Parameters, initial: Array, times: Times) -> tuple[list[Array], Table]:
        early = [jnp.sum(times.padded < lag, dtype=jnp.int32) for lag in self._lags(p)]
        return early, Table(len(times.ts) * len(early), initial)

    def wishes(self, p: Parameters, times: Times, done: list[Array], t: Array) -> tuple[Array, Array]:
        wanted = jnp.stack([read(times.padded, count) - lag for count, lag in zip(done, self._lags(p), strict=True)])
        # A sample at the very start of the run needs no accuracy of the first step.
        after_start = jnp.stack(
            [read(times.padded, count + 1) - lag for count, lag in zip(done, self._lags(p), strict=True)]
        )
        return jnp.asarray(jnp.inf), jnp.where(wanted > t, wanted, jnp.where(after_start > t, after_start, t)).min()

    def record(
        self, stepper: Stepper, times: Times, piece: Piece, state: State, done: list[Array], table: Array
    ) -> tuple[State, list[Array], Array]:
        span, counts = piece.span, []
        for k, lag in enumerate(self._lags(stepper.setting.fixed.p)):

            def time(count: Array, lag: Array = lag) -> Array:
                return read(times.padded, count) - lag

            def is_due(progress: Any, time: Any = time) -> Array:
                return piece.is_taken & (time(progress[0]) <= span.end + 2 * span.instant)

            def sample(progress: Any, k: int = k, time: Any = time, is_due: Any = is_due) -> Any:
                count, table = progress
                values = piece.states.polynomial((time(count) - span.start) / span.length)
                return count + is_due(progress), write_if(is_due(progress), table, count * len(done) + k, values)

            count, table = stepper.machine.repeat(is_due, sample, (done[k], table))
            counts.append(count)
        return state, counts, table

    def found(self, done: list[Array], table: Array) -> Array:
        """The samples (no delay or each, state, time): the initial values before time 0, and NaN after the run."""
        rows = table.reshape(-1, len(done), table.shape[1]).transpose(1, 2, 0)
        return jnp.where(np.arange(rows.shape[-1])[None, None] < jnp.stack(done)[:, None, None], rows, jnp.nan)

    def _lags(self, p: Parameters) -> list[Array]:
        return [jnp.zeros(()), *(jnp.where(delay(p) >= 0, delay(p), 0) for delay in self.delays)]
