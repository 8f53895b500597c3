"""How many past nodes, and how many stages of a gamma delay, a run must have room for."""

from collections.abc import Iterable, Mapping

import numpy as np

from fdejax._model.delays import LARGEST_SHAPE
from fdejax._model.language.formula import Formula
from fdejax._model.system import System

_SMALLEST_CAPACITY = 1024  # nodes, so that most delays share one compiled program
_CHAINS = (4, 8, 16, 32)  # stages, so that most gamma delays share one compiled program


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
