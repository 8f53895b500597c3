"""The starts of Newton's method in each round of the search for every equilibrium, inside the ranges of `within`."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fdejax._core.errors import FdejaxError, real_number
from fdejax._model.model import Model
from fdejax._model.parameters import states_named

Within = Mapping[str, Sequence[float]] | None

_ON_AN_END = 1e-10  # relative: a root on an end may be found just beyond it. An empirical margin

# The starts. All are empirical.
_STARTS = 1024  # in a round, shared among the faces
_FEWEST_STARTS = 32  # on each face. A model with many groups gets no more, as each start costs n³
_DECADES = -6, 10  # the range of the widest starts, in decades from a state's typical size
_BEYOND = 2.0  # how far the even starts reach, relative to the largest root known
_JITTER = 0.05  # relative, of a start that mixes two known roots
_SPREADS = 0.3, 3  # the least and most decades that a first start is scattered over


class Bounds(NamedTuple):
    """One range for each unknown state, infinite where none was given."""

    low: np.ndarray
    high: np.ndarray

    def hold(self, values: np.ndarray) -> np.ndarray:
        """Which rows of `values` are inside every range."""
        slack = _ON_AN_END * abs(values)
        return ((values + slack >= self.low) & (values - slack <= self.high)).all(axis=1)


def checked_bounds(model: Model, unknown: tuple[int, ...], within: Within) -> Bounds:
    """Check a caller's `within`, and give it for the `unknown` states."""
    bounds = Bounds(np.full(len(unknown), -np.inf), np.full(len(unknown), np.inf))
    if within is not None and not isinstance(within, Mapping):
        raise FdejaxError(f"within must be a dict such as {{{model.states[0]!r}: (0, 100)}}, not {within!r:.60}.")
    for given, ends in (within or {}).items():
        name, states = states_named(model, given, "within")
        if states[0] not in unknown:
            raise FdejaxError(f"within cannot bound {name}, which only accumulates and so has no resting value.")
        place = list(map(unknown.index, states))
        bounds.low[place], bounds.high[place] = _range(ends, f"within[{name!r}]")
    return bounds


def _range(ends: Any, what: str) -> tuple[float, float]:
    if isinstance(ends, str | Mapping | set) or not np.iterable(ends) or len(pair := list(ends)) != 2:
        raise FdejaxError(f"{what} must be a pair (low, high), not {ends!r:.60}.")
    low, high = (
        end if isinstance(end, float) and math.isinf(end) else real_number(end, f"Each end of {what}") for end in pair
    )
    if not low < high:
        raise FdejaxError(f"{what} must have low below high, not ({low:g}, {high:g}).")
    return low, high


class Starts:
    """Draws each round's starts, of which row i has the states `present[i]`. It is seeded, so a search repeats."""

    def __init__(self, faces: np.ndarray, sizes: np.ndarray, bounds: Bounds, *, signed: bool, few: bool) -> None:
        self._each = _FEWEST_STARTS if few else max(_STARTS // len(faces), _FEWEST_STARTS)
        self.present = np.repeat(faces, self._each, axis=0)
        # Every other search divides each rate by its own state, so that zeros on the boundary do not hide the rest.
        self.per_capita = np.arange(len(self.present))[:, None] % 2 == 1
        self._sizes, self._bounds, self._signed = sizes, bounds, signed
        self._random = np.random.default_rng(0)

    def first(self, initial: np.ndarray) -> np.ndarray:
        """The first round's starts, within a few decades of the typical sizes, and at `initial`."""
        starts = self._placed(self._with_signs(self._sizes * self._factors()))
        starts[-self._each] = initial
        return starts

    def further(self, known: list[np.ndarray]) -> np.ndarray:
        """A later round's starts: at every scale, and among and around the roots that are known."""
        random, count = self._random, len(self.present)
        roots = np.array(known or [self._sizes])
        one, other = roots[random.integers(len(roots), size=(2, count))]
        # Loosely coupled parts rest in nearly every combination of their own resting values.
        crossed = np.where(random.random(one.shape) < 0.5, one, other)
        kinds = [
            self._with_signs(self._sizes * self._factors() * 10 ** random.uniform(*_DECADES, (count, 1))),
            self._with_signs(self._sizes * 10 ** random.uniform(*_DECADES, one.shape)),
            self._with_signs(_BEYOND * np.maximum(abs(roots).max(axis=0), self._sizes) * random.random(one.shape)),
            # Between two equilibria that attract there is usually one that does not.
            one + (other - one) * random.random((count, 1)),
            crossed * random.normal(1, _JITTER, one.shape),
        ]
        return self._placed(np.array(kinds)[random.integers(len(kinds), size=count), np.arange(count)])

    def _factors(self) -> np.ndarray:
        """Random factors: one for all the states of a start, times one for each."""
        random, column = self._random, self.per_capita.shape
        spread = random.uniform(*_SPREADS, column)
        return 10 ** (spread * (random.uniform(-1, 1, column) + random.uniform(-1, 0.5, self.present.shape)))

    def _with_signs(self, sizes: np.ndarray) -> np.ndarray:
        return (
            sizes * np.where(self.per_capita, 1, self._random.choice([-1, 1], sizes.shape)) if self._signed else sizes
        )

    def _placed(self, starts: np.ndarray) -> np.ndarray:
        """Move the starts onto their faces and inside the bounds. In a finite range, a quarter are drawn uniformly."""
        low, high = self._bounds
        starts = np.where(starts < low, low + abs(starts), np.where(starts > high, high - abs(starts), starts))
        for i in np.flatnonzero(np.isfinite(high - low)):
            redrawn = (starts[:, i] < low[i]) | (starts[:, i] > high[i]) | (np.arange(len(starts)) % 8 < 2)
            starts[redrawn, i] = self._random.uniform(low[i], high[i], redrawn.sum())
        return np.where(self.present, starts, 0)
