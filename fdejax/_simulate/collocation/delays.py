"""The delayed states at the knots of one step.

They come from the step's own polynomial, or from the trail: a ring buffer of the polynomials of earlier steps.
"""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fdejax._jax.vectorize import pick
from fdejax._numerics.derivatives import Parameters
from fdejax._numerics.magnitudes import only_tangents
from fdejax._simulate.backends.routine import Machine, read, write
from fdejax._simulate.collocation.equations import Reader, StepEquations
from fdejax._simulate.collocation.tableau import RADAU, Polynomial, Span
from fdejax._simulate.past import ring_states

Mix = Callable[[Array], Array]  # combines the rows of all copies into one row
Nudge = Callable[[Array], Array]  # the length of a delay -> what is added to the `ring_states` that are read at it


class Reading(NamedTuple):
    values: Array  # (copies, the states that were asked for)
    cursor: Array  # the piece that they came from, near which the next search starts
    is_lost: Array  # whether the piece that was wanted has been overwritten


class Cursors(NamedTuple):
    """The piece of the trail that each delay read last."""

    constant: tuple[Array, ...]  # for each set
    varying: dict[int, Array]


class Trail(NamedTuple):
    """A ring buffer of the polynomials of earlier steps, for the `ring_states` alone."""

    spans: Array  # storage: the start and the end of each piece
    polynomials: Array  # storage: a piece's first value, and its coefficients
    pieces: Array  # how many have been stored
    initial: Array  # stands for all times before 0
    cursors: Cursors

    def at(self, time: Array, near: Array, cursor: Array, columns: tuple[int, ...], *, goes_back: bool) -> Reading:
        """The states at `time`, from the piece that holds the time `near`. That picks the side of a joint."""
        near, mask, last = lax.stop_gradient(near), len(self.spans) - 1, self.pieces - 1
        oldest = jnp.maximum(self.pieces - mask, 0)  # one row is written ahead

        def move(search: tuple[Array, Array]) -> tuple[Array, Array]:
            piece = search[0] + search[1]
            ahead = (near > read(self.spans, piece & mask)[1]) & (piece < last)
            if not goes_back:
                return piece, ahead.astype(jnp.int32)
            behind = (near <= read(self.spans, (piece - 1) & mask)[1]) & (piece > oldest)
            return piece, ahead.astype(jnp.int32) - behind.astype(jnp.int32)

        first = jnp.maximum(cursor, oldest) - 1, jnp.int32(1)
        piece = lax.while_loop(lambda search: search[1] != 0, move, first)[0]
        (start, end), row = read(self.spans, piece & mask), pick(read(self.polynomials, piece & mask), columns)
        x = (time - start) / (end - start)
        values = Polynomial(row[0], row[1:])(lax.stop_gradient(jnp.clip(x, 0, 1)) + only_tangents(x))
        is_stored = (near > 0) & (self.pieces > 0)
        is_lost = is_stored & (oldest > 0) & (piece == oldest) & (near < start)
        return Reading(jnp.where(is_stored, values, pick(self.initial, columns)), piece, is_lost)

    def mapped(self, machine: Machine, linear: Callable[[Array], Array], is_due: Array, since: Array) -> "Trail":
        """The trail after a linear map of the copies, which is applied to the pieces that end at `since` or later."""
        mask = len(self.spans) - 1

        def is_wanted(progress: tuple[Array, Array]) -> Array:
            piece = progress[0]
            return is_due & (piece >= jnp.maximum(self.pieces - mask, 0)) & (read(self.spans, piece & mask)[1] >= since)

        def update(progress: tuple[Array, Array]) -> tuple[Array, Array]:
            (piece, rows), is_mapped = progress, is_wanted(progress)
            row = read(rows, piece & mask)
            return piece - is_mapped, write(rows, piece & mask, jnp.where(is_mapped, machine.map(linear, row), row))

        polynomials = machine.repeat(is_wanted, update, (self.pieces - 1, self.polynomials))[1]
        return self._replace(polynomials=polynomials, initial=linear(self.initial))

    def extended(self, start: Array, end: Array, polynomial: Polynomial, is_kept: Array) -> "Trail":
        row = self.pieces & (len(self.spans) - 1)
        return self._replace(
            spans=write(self.spans, row, jnp.stack([start, end])),
            polynomials=write(
                self.polynomials, row, jnp.concatenate([polynomial.start[None], polynomial.coefficients])
            ),
            pieces=self.pieces + is_kept.astype(np.int32),
        )


class Delays:
    """Reads the delayed states. Constant delays that read the same states form a set, which one loop serves."""

    def __init__(self, machine: Machine, equations: StepEquations, p: Parameters) -> None:
        system, ring = equations.system, ring_states(equations.system)
        self._machine, self.varying, self.ring = machine, equations.varying_delays, ring
        self._columns = {k: tuple(map(ring.index, system.delayed_states[k])) for k in equations.read_delays}
        self._sets: dict[tuple[int, ...], list[int]] = {}
        for k in equations.read_delays:
            if k not in self.varying:
                self._sets.setdefault(self._columns[k], []).append(k)
        self._lengths = [
            jnp.stack([jnp.asarray(system.delay_formulas[k](p), float) for k in own]) for own in self._sets.values()
        ]
        self.constant_lengths = jnp.concatenate([jnp.zeros(0), *self._lengths])

    def without_derivatives(self) -> "Delays":
        plain = copy.copy(self)
        plain._lengths = lax.stop_gradient(self._lengths)
        return plain

    def init(self) -> Cursors:
        constant = tuple(jnp.zeros(len(own), jnp.int32) for own in self._sets.values())
        return Cursors(constant, {k: jnp.int32(0) for k in self.varying})

    def look_up(self, trail: Trail, span: Span) -> list[Reading]:
        """For each set, what the trail holds at each knot and delay. That does not change as the stages are solved."""

        def at_knot(x: Array) -> list[Reading]:
            def for_set(columns: tuple[int, ...], lengths: Array, cursors: Array) -> Reading:
                def one(length: Array, cursor: Array) -> Reading:
                    time = span.time(x) - length
                    return trail.at(time, time + span.inward(x), cursor, columns, goes_back=False)

                return self._machine.map(one, lengths, cursors)

            return list(map(for_set, self._sets, self._lengths, trail.cursors.constant))

        return self._machine.map(at_knot, RADAU.knots) if self._sets else []

    def reader(
        self, trail: Trail, span: Span, x: Any, stored: list[Array], own: Polynomial, mix: Mix, nudge: Nudge | None
    ) -> Reader:
        """The reader of the delayed states at the knot `x`."""

        def value(columns: tuple[int, ...], length: Array, stored: Array) -> Array:
            back = length / span.length
            inside = Polynomial(*(pick(part, columns) for part in own))(x - back)
            is_inside = (x - back) * span.length + jnp.where(span.is_instant, span.instant, span.inward(x)) > 0
            found = mix(jnp.where(is_inside, inside, stored))
            return found if nudge is None else found + pick(nudge(length), columns)

        found: dict[int, Array] = {}
        for (columns, delays), lengths, rows in zip(self._sets.items(), self._lengths, stored, strict=True):
            values = self._machine.map(lambda *row, columns=columns: value(columns, *row), lengths, rows)
            found |= dict(zip(delays, values, strict=True))

        def read(k: int, length: Array | None) -> Array:
            if length is None:
                return found[k]
            length = jnp.where(length < 0, 0, length)
            return value(self._columns[k], length, self._varying(trail, span, x, k, length).values)

        return read

    def after(self, trail: Trail, span: Span, readings: list[Reading], lengths: Array) -> tuple[Cursors, Array]:
        """The cursors at the end, where the varying delays have these `lengths`, and whether a piece was lost."""
        ends = {k: self._varying(trail, span, 1.0, k, x) for k, x in zip(self.varying, lengths, strict=True)}
        is_lost = jnp.array([reading.is_lost.any() for reading in (*readings, *ends.values())], bool).any()
        moved = Cursors(tuple(reading.cursor[-1] for reading in readings), {k: end.cursor for k, end in ends.items()})
        return moved, lax.stop_gradient(is_lost)

    def _varying(self, trail: Trail, span: Span, x: Array | float, k: int, length: Array) -> Reading:
        time = span.time(x) - length
        return trail.at(time, time + span.inward(x), trail.cursors.varying[k], self._columns[k], goes_back=True)
