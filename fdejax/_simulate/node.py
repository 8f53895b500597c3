"""One node of one lane, given all that earlier nodes add to its memory and to its delayed values."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fdejax._core.derivatives import Parameters
from fdejax._model.system import System
from fdejax._simulate.delays import taps_of
from fdejax._simulate.jumps import averaged_rates, past_after_history, pieces_around, structure_with_history
from fdejax._simulate.methods import Field, Method, Vector


class Lane(NamedTuple):
    """What stays the same throughout a run."""

    initial: Vector
    gain: Vector  # the weight of a node's own rates
    own_share: Vector  # of each tap: the weight of a node's own state, where the delay is shorter than a step


class Node(NamedTuple):
    solution: Vector
    y: Vector  # the solution as later steps use it: beside a jump it is averaged like the rates, to keep its area
    rates: Vector


@dataclass(frozen=True)
class NodeSolver:
    system: System
    method: Method

    @property
    def has_switches(self) -> bool:
        return structure_with_history(self.system).switch_count > 0

    def start(self, lane: Lane, euler: Array, step: Array, p: Parameters) -> tuple[Array, Array]:
        """The rates at node 0, and those that the memory starts from. `euler` is h^α / Γ(α + 1)."""
        y, system = lane.initial, self.system
        pieces = pieces_around(system, 0 * step, step, p, is_first=True)
        rates = jnp.stack(averaged_rates(system, pieces, list(y), [list(y)] * len(system.delay_names), p)[1])
        taps = [(1 - share) * y[state] for share, (_, state) in zip(lane.own_share, taps_of(system), strict=True)]
        return rates, self.method.first_rates(self._fields(lane, taps, step, step, p)[0], y, rates, euler)

    def __call__(
        self, lane: Lane, known: Vector, taps: Vector, last: Vector, guess: Vector, t: Array, step: Array, p: Parameters
    ) -> Node:
        """`last` is the state at the node before, and `guess` the rates extrapolated from the two before."""
        so_far, around = self._fields(lane, taps, t, step, p)
        y = self.method.advance(around, known, lane.gain, last, guess)
        solution = self.method.advance(so_far, known, lane.gain, last, guess) if self.has_switches else y
        return Node(solution, y, around(y))

    def _fields(self, lane: Lane, taps: Vector, t: Array, step: Array, p: Parameters) -> tuple[Field, Field]:
        """The rates at the node at `t` as functions of its state: averaged up to the node, and around it."""
        pieces = pieces_around(self.system, t, step, p)

        def both(y: Vector) -> list[Vector]:
            now = list(y)
            past = [list(now) for _ in self.system.delay_names]
            for (k, state), value, share in zip(taps_of(self.system), taps, lane.own_share, strict=True):
                past[k][state] = value + share * now[state]
            stored = past_after_history(self.system, t, step, past, lane.initial, p)
            averages = averaged_rates(self.system, pieces, now, stored, p)
            return [rates if isinstance(y, list) else jnp.stack(rates) for rates in averages]

        return (lambda y: both(y)[0]), (lambda y: both(y)[1])
