"""Weighted totals of the states that a model conserves, found as null spaces of its rates at many random points."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from fdejax._jax.programs import inlined, numbers_in
from fdejax._jax.term_sizes import without_cancellation
from fdejax._model.variables import States, Variables
from fdejax._numerics.blocks import Shape

_TOLERANCE = 1e-10  # a sum of rates that is below this share of its terms is rounding
_PLAINLY = 1e-7  # the same share where parameters are far from 1, and a function may magnify its argument's rounding
_UNDERFLOWS = 1e-200  # terms below this may have lost their digits on the way
_DETOURS = 32  # excursions of the states from rest and back, over each of which a conserved integral must not change

Values = dict[str, np.ndarray]


class Conserved(NamedTuple):
    """What a model conserves. Each array is a basis in reduced row echelon form."""

    totals: np.ndarray  # rows c with cᵀf = 0 for all times, states, past values and parameters
    # The totals, and rows for which cᵀy - ∫ cᵀf dt depends only on the recent past. In a stage of fixed length, those
    # who are in it are the integral of those who entered.
    integrals: np.ndarray
    stage_delays: tuple[int, ...]  # the delays that cᵀf reads, for those rows


class _RateSample(NamedTuple):
    """The rates at many points. Each array has the axes (point, state)."""

    rates: np.ndarray
    sizes: np.ndarray  # of the rates' terms. The rounding of mu*(S + I) - mu*S follows S, though its value does not

    def no_smaller_than(self, *others: "_RateSample") -> "_RateSample":
        return _RateSample(self.rates, functools.reduce(np.maximum, (other.sizes for other in others), self.sizes))

    def moves(self, weights: np.ndarray, share: float) -> np.ndarray:
        """At each point, whether some weighted sum of the rates is above that share of its terms."""
        with np.errstate(all="ignore"):
            return (abs(self.rates @ weights.T) > share * (self.sizes @ abs(weights.T)) + _UNDERFLOWS).any(axis=1)


def rates_and_sizes(
    rates: Callable[..., list[Array]], variables: Variables, blanks: Values, *point: Any
) -> list[States]:
    """The rates and the sizes of their terms. Of `point` = (t, y, past, p, shared), all but the last hold many."""
    zeros, lags = variables.zeros(), len(point[2])
    term_sizes = without_cancellation(rates, 0, zeros, [zeros] * lags, blanks)

    def of_states(t: Array, y: Array, past: Array, p: Values, shared: Values) -> list[States]:
        arguments = t, variables.split(y), list(map(variables.split, past)), p | shared
        return [variables.states(function(*arguments)) for function in (rates, term_sizes)]

    return jax.vmap(of_states, (-1, -1, -1, -1, None), -1)(*point)


def find_conserved(
    rates: Callable[..., list[Array]],
    program: Callable[..., list[States]],
    variables: Variables,
    delays: Sequence[Callable[[Values], Any]],
    parameters: Mapping[str, Shape],
    *,
    may_be_negative: bool,
) -> Conserved:
    """Find the conserved totals, given the `rates_and_sizes` as a compiled `program`.

    `delays` give lengths from parameters. `may_be_negative` refers to the states.
    """
    states, zeros = len(variables.state_names), variables.zeros()
    random, lags, count = np.random.default_rng(0), len(delays), 1024 + min(8 * states, max(4096, 4 * states))
    # A term may act only past a threshold or a switch time, or between two. So sizes range widely, and half of them
    # lie just beside the numbers that are written in the rates.
    blanks = {name: np.zeros(shape) for name, shape in parameters.items()}
    written = numbers_in(inlined(rates, 0, zeros, [zeros] * lags, blanks))
    # The two offsets differ, or a product of two marks could lie within rounding of a pole, as of 1/(1 + a*I).
    marks = np.concatenate([[1], written * (1 - 1e-6), written * (1 + 2.7e-6), (written[1:] + written[:-1]) / 2])
    modest = random.random(count) < 0.5  # at points of modest size, few rates overflow
    size = 10 ** np.where(modest, random.uniform(-2, 3, count), random.uniform(-9, 12, count))

    def draw(*shape: int) -> np.ndarray:
        spread = size * random.uniform(0.2, 2, (*shape, count))
        return np.where(~modest & (random.random(spread.shape) < 0.5), random.choice(marks, spread.shape), spread)

    t = np.where(modest, 10 ** random.uniform(-2, 5, count), draw())
    y, past = draw(states), draw(lags, states)
    numbers = [name for name, shape in parameters.items() if not shape]
    p = {name: random.uniform(0.2, 1, count) * np.where(random.random(count) < 0.1, 10, 1) for name in numbers}
    # An array for each point would take too much memory. A second draw exposes a total that holds for only one.
    arrays = {name: shape for name, shape in parameters.items() if shape}
    draws = [{name: random.uniform(0.2, 1, shape) for name, shape in arrays.items()} for _ in range(1 + bool(arrays))]

    def sample(y: np.ndarray, past: np.ndarray, t: np.ndarray = t, p: Values = p, draws: Any = draws) -> _RateSample:
        return _joined(_RateSample(*(np.array(x, float).T for x in program(t, y, past, p, arrays))) for arrays in draws)

    # A term may also act only past a threshold in a parameter, or below zero. Many rates overflow there, or lose
    # digits, so those points count only where they show plainly that a total moves.
    far_p, far_draws, signs = _far_values(parameters, marks, states, count)
    signs = signs if may_be_negative else abs(signs)

    def sample_far(past: np.ndarray) -> _RateSample:
        return sample(signs * y, signs * past, t, far_p, far_draws)

    totals = _kept_by(sample(y, past), lambda: sample_far(past))
    if not lags:
        return Conserved(totals, totals, ())
    rest = np.broadcast_to(y, past.shape)
    nudges = [np.where(k, random.uniform(0.5, 1.5, past.shape), 1) for k in np.eye(lags)[..., None, None]]
    nudged = [sample(y, rest * nudge) for nudge in nudges]
    # A rate that cancels at rest is only rounding there, so the size of its terms is also taken at nearby points.
    resting = sample(y, rest).no_smaller_than(*nudged)
    far_resting = functools.cache(lambda: sample_far(rest).no_smaller_than(sample_far(past)))
    if len(_kept_by(resting, far_resting)) == len(totals):
        return Conserved(totals, totals, ())

    lengths = np.array([np.broadcast_to(delay(p | draws[0]), count) for delay in delays])
    chosen = np.flatnonzero(modest & (lengths >= 0).all(axis=0))[: _DETOURS + states]
    first_draw = functools.partial(sample, draws=draws[:1])
    detours = [
        _detour(first_draw, t[i], y[:, i], {name: p[name][i] for name in p}, lengths[:, i], count) for i in chosen
    ]
    if len(detours) < _DETOURS:
        return Conserved(totals, totals, ())
    integrals = _kept_by(_joined([resting, *detours]), far_resting)
    read = [
        near.no_smaller_than(resting).moves(integrals, _TOLERANCE).any()
        or sample_far(rest * nudge).no_smaller_than(far_resting()).moves(integrals, _PLAINLY).any()
        for near, nudge in zip(nudged, nudges, strict=True)
    ]
    return Conserved(totals, integrals, tuple(np.flatnonzero(read).tolist()))


def _far_values(
    parameters: Mapping[str, Shape], marks: np.ndarray, states: int, count: int
) -> tuple[Values, list[Values], np.ndarray]:
    """Parameters of any size and sign: numbers for each point, a few sets of arrays, and a sign for each state."""
    random = np.random.default_rng(1)
    # Points differ in the share of their values that are unusual, since a term may need one such value, or several.
    far_share, negative_share = random.random(count), np.maximum(random.uniform(-1, 0.5, count), 0)

    def signs(*shape: int) -> np.ndarray:
        return np.where(random.random((*shape, count)) < negative_share, -1, 1)

    def number() -> np.ndarray:
        far = np.where(random.random(count) < 0.5, random.choice(marks, count), 10 ** random.uniform(-4, 4, count))
        return signs() * np.where(random.random(count) < far_share, far, random.uniform(0.2, 1, count))

    arrays = {name: random.uniform(0.2, 1, shape) for name, shape in parameters.items() if shape}
    scales = [1, -10 * marks.max(), 10 * marks.max(), marks.min() / 10] if arrays else [1]
    draws = [{name: scale * array for name, array in arrays.items()} for scale in scales]
    return {name: number() for name, shape in parameters.items() if not shape}, draws, signs(states)


def _joined(samples: Iterable[_RateSample]) -> _RateSample:
    return _RateSample(*map(np.vstack, zip(*samples, strict=True)))


def _kept_by(near: _RateSample, far: Callable[[], _RateSample]) -> np.ndarray:
    """A basis of the weighted sums of the rates that vanish at all these points."""
    basis = _null_space(*near)
    if not len(basis):
        return basis
    rates, sizes = further = far()
    moves = further.moves(basis, _PLAINLY)
    return _null_space(*_joined([near, _RateSample(rates[moves], sizes[moves])])) if moves.any() else basis


def _detour(
    sample: Callable[..., _RateSample], t: float, y: np.ndarray, p: Values, delays: np.ndarray, count: int
) -> _RateSample:
    """∫ f dt as the states jump from `y` to two other values and back. `sample` takes `count` points."""
    random = np.random.default_rng(abs(hash(t)))
    jumps = np.cumsum([0, *random.uniform(0.1, 1, 2)]) * delays.max()
    levels = y * np.vstack([np.ones(len(y)), random.uniform(0.5, 1.5, (2, len(y))), np.ones(len(y))])
    lags = np.append(0, delays)
    cuts = np.sort(np.add.outer(jumps, lags).ravel())
    middles = np.resize((cuts[1:] + cuts[:-1]) / 2, count)
    values = np.moveaxis(levels[np.searchsorted(jumps, middles - lags[:, None])], -1, 1)
    rates, sizes = sample(values[0], values[1:], np.full(count, t), {name: np.full(count, p[name]) for name in p})
    widths = np.diff(cuts)[:count]
    return _RateSample(widths @ rates[: len(widths)], widths @ sizes[: len(widths)])


def _null_space(rows: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """A basis of the vectors orthogonal to every finite row, up to the rounding of terms of these `sizes`."""
    finite, states = (np.isfinite(rows) & np.isfinite(sizes)).all(axis=1), rows.shape[1]
    if finite.sum() < 2 * states + 8:
        return np.zeros((0, states))
    typical = np.median(sizes[finite], axis=0)
    typical = np.where(typical > 0, typical, 1)
    largest = np.maximum((sizes[finite] / typical).max(axis=1, keepdims=True), 1e-300)
    scaled = rows[finite] / typical / largest
    # Most models conserve nothing. The Gram matrix shows that far sooner, though with half the digits.
    if np.linalg.eigvalsh(gram := scaled.T @ scaled)[0] > _TOLERANCE * max(gram.trace(), 1):
        return np.zeros((0, states))
    _, singular, directions = np.linalg.svd(scaled, full_matrices=False)
    null = directions[singular <= _TOLERANCE * max(singular[0], 1)]
    weights = np.where(abs(null) < _TOLERANCE, 0, null) / typical
    weights = echelon(weights / abs(weights).max(axis=1, keepdims=True), range(states))[0]
    return np.where(abs(weights - weights.round()) < 1e-9, weights.round(), weights) + 0.0


def echelon(rows: np.ndarray, columns: Sequence[int]) -> tuple[np.ndarray, list[int]]:
    """The reduced row echelon form with pivots sought in the order of `columns`, and those pivots."""
    rows, pivots = np.array(rows), list[int]()
    for column in columns:
        done = len(pivots)
        if (abs(rows[done:, column]) > 1e-8 * abs(rows[done:]).max(initial=0)).any():
            best = done + int(np.argmax(abs(rows[done:, column])))
            rows[[done, best]] = rows[[best, done]]
            lead = rows[done] / rows[done, column]
            reduced = rows - np.outer(rows[:, column], lead)
            rows = np.where(abs(reduced) <= 1e-9 * abs(rows), 0.0, reduced)
            rows[done] = lead
            pivots.append(column)
    return rows[: len(pivots)], pivots
