"""Past values, from a ring buffer that is read and written once for each block of steps."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fdejax._core.derivatives import Parameters
from fdejax._model.system import System
from fdejax._simulate.clock import LONGEST_BLOCK, Clock

Tap = tuple[int, int]  # a delay, and a state that is read at it

_SMALLEST_CAPACITY = 1024


def taps_of(system: System) -> list[Tap]:
    return [(k, state) for k, rows in enumerate(system.structure.delayed) for state in sorted(set().union(*rows))]


def ring_length(longest_delay: float, step: float, steps: int) -> int:
    """A power of two that holds the longest delay, and at least a block."""
    return max(LONGEST_BLOCK, 1 << (int(min(longest_delay / step, steps + 1)) + 2).bit_length())


def ring_capacity(length: int) -> int:
    """The size that is compiled in. It has few values, so that a new delay seldom needs a new program."""
    capacity = _SMALLEST_CAPACITY
    while capacity < length:
        capacity *= 4
    return capacity


def longest_delay(system: System, values: Mapping[str, float | np.ndarray]) -> float:
    """The longest delay over all combinations of `values`; infinite if one depends on a parameter that is missing."""
    longest = 0.0
    for formula in system.delay_formulas:
        names = sorted(formula.parameters)
        if not values.keys() >= formula.parameters:
            return np.inf
        # Long lists are thinned to their quantiles. A delay that still does not fit the ring gets a status.
        count = max(2, int(1e5 ** (1 / max(len(names), 1))))
        axes = np.meshgrid(*(_representatives(values[name], count) for name in names), sparse=True, indexing="ij")
        delays = np.asarray(formula.concrete(dict(zip(names, axes, strict=True))))
        longest = max(longest, float(np.max(delays, where=np.isfinite(delays), initial=0)))
    return longest


def _representatives(values: float | np.ndarray, count: int) -> np.ndarray:
    distinct = np.unique(np.asarray(values, float))
    distinct = distinct[np.isfinite(distinct)]
    if len(distinct) <= 1:
        return distinct
    if len(distinct) == 2:  # perhaps the bounds of a range
        return np.linspace(distinct[0], distinct[1], min(count, 33))
    return distinct[np.linspace(0, len(distinct) - 1, min(count, len(distinct))).round().astype(int)]


def _stencil(count: Array) -> tuple[Array, list[Array]]:
    """The value `count` steps ago, as weights on the nodes `whole` + 1, `whole` and `whole` - 1 steps back.

    It lies on the line between the first two. On a node, where two lines meet, its derivative is the mean of theirs.
    A line has no second derivative, so that is taken from the parabola through all three.
    """
    is_on_node = (abs(count - jnp.round(count)) < 1e-13 * count) & (count > 0.5)
    whole = jnp.where(is_on_node, jnp.round(count), jnp.floor(count))
    moved = count - lax.stop_gradient(count)  # zero, with a derivative
    tilt, bend = jnp.where(is_on_node, moved / 2, 0), jnp.where(whole > 0, moved**2 / 2, 0)
    fraction = jnp.where(is_on_node, 0, count - whole)
    return whole, [fraction + tilt + bend, 1 - fraction - 2 * bend, bend - tilt]


class Rings(NamedTuple):
    values: dict[int, Array]  # state -> (capacity, lanes)
    cursors: dict[int, Array]  # delay -> the flat places of the nodes that the next block reads


class DelayLines:
    """A ring of shape (capacity, lanes) for each delayed state. Node n is in row (n - 1) mod `length`.

    Only `length` rows are used, so that short delays stay in cache. The rings start full of the initial value,
    which is what every node up to 0 then reads.
    """

    def __init__(self, system: System, p: Parameters, clock: Clock, block: int, dtype: str) -> None:
        self._taps, self._length, self._block = taps_of(system), clock.ring_length, block
        # Whatever lies further back than the run is long is history, however far back it is.
        counts = [jnp.minimum(jnp.nan_to_num(delay / clock.step), clock.steps + 1.0) for delay in system.delays(p)]
        stencils = [_stencil(jnp.where(count < 0, 0, count)) for count in counts]
        self._wholes = [whole.astype(jnp.int32) for whole, _ in stencils]
        fitting = [whole + 1 < self._length for whole in self._wholes]
        self.fits = functools.reduce(jnp.logical_and, fitting, jnp.array(True))
        self._shares, self._recent, self._dtype = [], [], dtype
        steps = np.arange(block)[:, None]
        for whole, shares in stencils:
            weights = [(whole + 1 - index, share.astype(dtype)) for index, share in enumerate(shares)]
            self._shares.append([jnp.where(back > steps, weight, 0) for back, weight in weights])
            self._recent.append(sum(jnp.where(back == steps, weight, 0) for back, weight in weights))

    def recent(self, lanes: int) -> Array:
        """Each tap's weights on the nodes of the block itself, which are not in the ring yet: (lag, taps, lanes)."""
        columns = [jnp.broadcast_to(self._recent[k], (self._block, lanes)) for k, _ in self._taps]
        return jnp.stack(columns, axis=1) if columns else jnp.zeros((self._block, 0, lanes), self._dtype)

    def start(self, initial: Array, capacity: int) -> Rings:
        lanes = initial.shape[1]
        kind = jnp.int32 if capacity * lanes < 2**30 else jnp.int64
        first = jnp.arange(-1, self._block + 1, dtype=kind)[:, None]
        places = [(first - whole) % self._length * lanes + jnp.arange(lanes, dtype=kind) for whole in self._wholes]
        return Rings(
            {state: jnp.broadcast_to(initial[state], (capacity, lanes)) for _, state in self._taps},
            {k: places[k].ravel() for k, _ in self._taps},
        )

    def read(self, rings: Rings) -> list[Array]:
        """For each tap, what the rings give to each step of the next block."""
        values = []
        for k, state in self._taps:
            nodes = rings.values[state].ravel().at[rings.cursors[k]]
            picked = nodes.get(mode="promise_in_bounds", wrap_negative_indices=False).reshape(self._block + 2, -1)
            further, nearer, nearest = self._shares[k]
            values.append(further * picked[:-2] + nearer * picked[1:-1] + nearest * picked[2:])
        return values

    def write(self, rings: Rings, done: Array, ys: Array) -> Rings:
        """Store the block that follows node `done`, and move on."""
        corner, lanes = (done & (self._length - 1), jnp.int32(0)), ys.shape[-1]

        def moved(places: Array) -> Array:
            ahead, end = places + self._block * lanes, self._length.astype(places.dtype) * lanes
            return jnp.where(ahead < end, ahead, ahead - end)

        def stored(state: int, ring: Array) -> Array:
            return lax.dynamic_update_slice(ring, ys[:, state], corner, allow_negative_indices=False)

        return Rings(
            {state: stored(state, ring) for state, ring in rings.values.items()},
            {k: moved(places) for k, places in rings.cursors.items()},
        )
