"""A run's access to its past: a reader for each discrete delay, and a filter for each gamma delay.

The history determines each filter's state at time 0. The room that rings and filters need is compiled in, so it is
found before the run, from all the values that the parameters may take.
"""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fdejax._jax.vectorize import pick
from fdejax._model.delays import LARGEST_SHAPE, GammaDelay, PastReader, Recall
from fdejax._model.gamma_filter import GammaFilter, Levels
from fdejax._model.language.formula import Formula
from fdejax._model.operators import Quadrature
from fdejax._model.system import System
from fdejax._numerics.derivatives import Parameters
from fdejax._simulate.jumps import Filtered
from fdejax._simulate.recorders.base import Mesh

HistoryEnd = tuple[Levels, Array]  # a fixed-step filter's levels and its signal just before time 0

_FEWEST_STEPS, _MOST_STEPS = 64, 1 << 14  # through a history. With the most steps, the error is near 1e-8
_TAIL = 3  # time constants beyond the mean, for the scale on which the steps lengthen

_SMALLEST_CAPACITY = 1024  # nodes, so that most delays share one compiled program
_CHAINS = (4, 8, 16, 32)  # stages, so that most gamma delays share one compiled program


class KnownPast(NamedTuple):
    """What a node can see of earlier ones."""

    # For each delay that is read: (the node's own values of its states, its length) -> their past values.
    readings: dict[int, Callable[[Array, Array], Array]]
    filtered: list[Filtered]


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

    def at_node_zero(self, left: Sequence[HistoryEnd]) -> list[Filtered]:
        """The gamma delays at node 0, given what the history has `left` in each filter."""
        # The signal may jump at time 0. A filter sees that as the mean of both sides at node 0, which keeps its area.
        # The rates have only the later half of that node's hat, so they get the whole of the jump.
        pairs = zip(self.filters, left, strict=True)
        return [Filtered(f.average(levels) - f.own_share * old, f.own_share) for f, (levels, old) in pairs]

    def start(self, system: System, left: Sequence[HistoryEnd], y: Array, signals: Sequence[Array]) -> PastState:
        """What is carried to node 1, given the states and the signals at node 0."""
        coasted = [
            each.coast(each.settle(levels, (new - old) / 2), (new + old) / 2)
            for each, (levels, old), new in zip(self.filters, left, signals, strict=True)
        ]
        by_readers = {k: reader.start(pick(y, system.delayed_states[k])) for k, reader in self.readers.items()}
        return PastState(by_readers, coasted)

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


def history_signal(system: System, index: int, p: Parameters) -> Callable[[Array], Array]:
    """What a gamma delay averages, at times before 0."""
    initial = system.initial_blocks(p)

    def history(t: Array) -> list[Array]:
        return [system.history_formulas[i](p, t) if i in system.history_formulas else x for i, x in enumerate(initial)]

    def signal(t: Array) -> Array:
        y = history(t)
        past = [history(t - length) for length in system.delays(p, t, system.variables.states(y))]
        return jnp.asarray(system.signals(t, y, past, p)[index], float)

    return signal


def history_varies(system: System, index: int) -> bool:
    return any(formula.reads_time for formula in (system.averages[index].signal, *system.history_formulas.values()))


def history_reach(system: System, index: int, p: Parameters) -> Array:
    """A time over which the delay kernel's tail falls by a factor of e or more."""
    return system.averages[index].mean(p) * (1 + _TAIL / system.averages[index].shape(p))


def history_end(
    system: System, index: int, p: Parameters, step: Array, stages: int, accuracy: Quadrature
) -> HistoryEnd:
    """Run a filter through the history, in steps that are the run's own near time 0, and longer further back."""
    average, signal = system.averages[index], history_signal(system, index, p)
    own = average.filter(p, step, stages, accuracy)
    if not history_varies(system, index):
        level = signal(jnp.zeros(()))
        return own.at_rest(level), level

    scale = history_reach(system, index, p)
    is_usable = jnp.isfinite(scale) & (scale > 0)
    scale = jnp.where(is_usable, scale, step)
    count = jnp.clip(jnp.ceil(lax.stop_gradient(scale) / step), _FEWEST_STEPS, _MOST_STEPS)

    def advance(carry: tuple[Array, Levels, Array]) -> tuple[Array, Levels, Array]:
        node, levels, earlier = carry
        stepper = average.filter(p, scale * jnp.log1p(1 / node), stages, accuracy)
        later = signal(scale * jnp.log((node + 1) / count))
        return node + 1, stepper.settle(stepper.coast(levels, earlier), later), later

    first = signal(-scale * jnp.log(count))
    return lax.while_loop(lambda carry: carry[0] < count, advance, (jnp.ones(()), own.at_rest(first), first))[1:]


def ring_capacity(delay: float, step: float, steps: int) -> int:
    """The ring's size, which is compiled in. It has few values, so that a new delay seldom needs a new program."""
    capacity = _SMALLEST_CAPACITY
    while capacity <= min(delay / float(step), int(steps)):
        capacity *= 4
    return capacity


def longest_delay(system: System, values: Mapping[str, float | np.ndarray]) -> float:
    """The longest delay that a run reads, over all combinations of `values`. It is infinite if that is not known."""
    lengths = [length for length, read in zip(system.delay_formulas, system.delayed_states, strict=True) if read]
    fixed = _largest(system, [length for length in lengths if length not in system.varying_lengths], values)
    if not system.varying_lengths:
        return fixed
    return np.inf if system.max_delay is None else max(fixed, _largest(system, [system.max_delay], values))


def chain_length(system: System, values: Mapping[str, float | np.ndarray]) -> int:
    """The stages that are compiled in for each gamma delay."""
    shape = _largest(system, [average.shape for average in system.averages], values)
    return next((stages for stages in _CHAINS if shape < stages + 1), LARGEST_SHAPE)


def _largest(system: System, formulas: Iterable[Formula], values: Mapping[str, float | np.ndarray]) -> float:
    """The largest value of the `formulas`, or infinity if one depends on a parameter that `values` lacks."""
    longest = 0.0
    for formula in formulas:
        names = sorted(formula.parameters - system.arrays.keys())
        if not values.keys() >= formula.parameters:
            return np.inf
        # Long lists are thinned to their quantiles. A point that still does not fit gets a status.
        count = max(2, int(1e5 ** (1 / max(len(names), 1))))
        axes = np.meshgrid(*(_representatives(values[name], count) for name in names), sparse=True, indexing="ij")
        delays = np.asarray(formula.concrete({**values, **dict(zip(names, axes, strict=True))}))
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
