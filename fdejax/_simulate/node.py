"""One node of one lane, given all that earlier nodes add to its memory and to its delayed values."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fdejax._model.system import System
from fdejax._numerics.derivatives import Parameters
from fdejax._simulate.backends.ownership import each_owned, owned
from fdejax._simulate.jumps import averaged_rates, past_after_history, pieces_around, structure_with_history
from fdejax._simulate.methods import Method, VectorField


class PastValues(NamedTuple):
    """The states that are read at one delay are `known + own_share * y`, with y the node's own values of them."""

    known: Array
    own_share: Array  # not zero where the delay is shorter than a step


class NodeValues(NamedTuple):
    solution: Array
    y: Array  # the solution as later steps use it: beside a jump it is averaged like the rates, to keep its area
    rates: Array


@dataclass(frozen=True)
class NodeSolver:
    system: System
    method: Method
    p: Parameters
    step: Array
    end: Array
    initial: Array

    def first_rates(self, own_shares: dict[int, Array], euler: Array) -> tuple[Array, Array]:
        """The rates at time 0, and those that the memory starts from. `euler` is h^α / Γ(α + 1)."""
        y, system, step = self.initial, self.system, self.step
        pieces = pieces_around(system, 0 * step, step, self.end, self.p, is_first=True)
        rates = jnp.stack(averaged_rates(system, pieces, list(y), [list(y)] * len(system.delay_names), self.p)[1])
        past = {
            k: PastValues((1 - share) * pick(y, system.delayed_states[k]), share) for k, share in own_shares.items()
        }
        return rates, self.method.first_rates(self._fields(past, step)[0], y, rates, euler)

    def __call__(
        self, t: Array, known: Array, gain: Array, past: dict[int, PastValues], last: Array, guess: Array
    ) -> NodeValues:
        """Solve y = known + gain f(y). `last` is the node before, and `guess` the rates extrapolated to this one."""
        so_far, around = self._fields(past, t)
        y = solution = self.method.advance(around, known, gain, last, guess)
        if structure_with_history(self.system).switch_count:
            solution = self.method.advance(so_far, known, gain, last, guess)
        return NodeValues(jnp.stack(each_owned(solution)), jnp.stack(each_owned(y)), around(y))

    def _fields(self, past: dict[int, PastValues], t: Array) -> tuple[VectorField, VectorField]:
        """The rates at the node at `t` as functions of its state: averaged up to the node, and around it."""
        system, step, p = self.system, self.step, self.p
        pieces = pieces_around(system, t, step, self.end, p)

        def both(y: Array) -> list[Array]:
            now = each_owned(y)
            delayed = [list(now) for _ in system.delay_names]
            for k, (known, own_share) in past.items():
                states = system.delayed_states[k]
                for state, value in zip(states, known + own_share * pick(y, states), strict=True):
                    delayed[k][state] = owned(value, state)
            stored = past_after_history(system, t, step, delayed, self.initial, p)
            return [jnp.stack(each_owned(rates)) for rates in averaged_rates(system, pieces, now, stored, p)]

        return (lambda y: both(y)[0]), (lambda y: both(y)[1])


def pick(values: Array, places: tuple[int, ...]) -> Array:
    """`values[places]`, by slices, which compile to less than a gather does."""
    return values if places == tuple(range(len(values))) else jnp.stack([values[place] for place in places])
