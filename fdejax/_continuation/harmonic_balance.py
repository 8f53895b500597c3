"""A periodic solution as a Fourier series, collocated at evenly spaced phases.

On exp(st) the derivative is its symbol, such as s^α, and a delay is exp(-sτ), both exactly. Below order 1 that is
the derivative whose memory reaches back for ever. The linearised equations at s = λ + ikω are Hill's matrix.
"""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._continuation.region import Free, Region
from fdejax._equilibria.conservation import active_states
from fdejax._jax.batches import in_batches
from fdejax._jax.compiling import SELF_CONTAINED, point_program
from fdejax._model.language.formula import InRun
from fdejax._numerics.blocks import join
from fdejax._spectrum.linearisation import Kernels, Symbols, transfers
from fdejax._stability.linearise import independent_states

_MOST_HARMONICS, _MOST_UNKNOWNS = 128, 1600
_PHASES_AT_ONCE = 65
_NUDGE = 1e-6  # of log ω and of the parameter's range, for central differences
_STILL = 1e-5  # of a state's size: the least swing that its errors are measured against
_AMPLITUDE_SCALE = 2  # so that the longest step changes a state by 4% of its size


class Multipliers(NamedTuple):
    """What each operation does to exp(st), with a row for each s."""

    symbols: np.ndarray  # of each state's derivative
    lags: np.ndarray  # now, and at each delay
    filters: np.ndarray  # of each gamma delay


class Slopes(NamedTuple):
    """The slopes at each phase, in the states now and at each delay, and in the value of each gamma delay."""

    rates: np.ndarray  # (phase, state, lag, state)
    through_averages: np.ndarray  # (phase, state, average)
    signals: np.ndarray  # (phase, average, lag, state)


@dataclass(frozen=True)
class HarmonicBalance:
    """The equations of a cycle. The unknowns are the independent states at each phase, log ω, and the parameter."""

    region: Region
    harmonics: int
    usual: np.ndarray  # a size for each independent state
    by_lower_rule: float = 0.0  # 1 to check the model's integrals

    @property
    def orders(self) -> np.ndarray:
        """The number k of each harmonic, in the order of a Fourier transform."""
        return np.roll(np.arange(-self.harmonics, self.harmonics + 1), -self.harmonics)

    @property
    def most_harmonics(self) -> int:
        return min(_MOST_HARMONICS, _MOST_UNKNOWNS // (2 * len(self.usual)))

    def orbit(self, point: np.ndarray) -> np.ndarray:
        return point[:-2].reshape(-1, len(self.usual))

    def scales(self, point: np.ndarray) -> np.ndarray:
        orbit = self.orbit(point)
        sizes = _AMPLITUDE_SCALE * np.sqrt(len(orbit)) * np.maximum(abs(orbit).max(axis=0), self.usual)
        return np.concatenate([np.tile(sizes, len(orbit)), [2], self.region.widths])

    def __call__(self, point: np.ndarray, guess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        residual, slopes = self.residual(point)
        matrix = self.hill_matrix(slopes, self.multipliers(point))
        in_orbit = np.fft.fft(matrix, axis=2).real.reshape(len(residual), -1) / len(self.orders)
        nudges = np.zeros((2, len(point)))
        nudges[:, -2:] = np.diag(_NUDGE * np.append(1, self.region.widths))
        others = [(self.residual(point + h)[0] - self.residual(point - h)[0]) / (2 * h.sum()) for h in nudges]
        # The phase is that at which the orbit is nearest to the guess.
        motion = _filtered(1j * self.orders[:, None], self.orbit(guess)) / self.usual**2
        phase = np.append(motion.ravel(), [0, 0])
        return np.append(residual, phase @ (point - guess)), np.vstack([np.column_stack([in_orbit, *others]), phase])

    def residual(self, point: np.ndarray) -> tuple[np.ndarray, Slopes]:
        orbit, multipliers = self.orbit(point), self.multipliers(point)
        rows = _filtered(multipliers.lags[:, :, None], orbit[:, None])
        averages = np.zeros(multipliers.filters.shape)
        if averages.size:
            averages = _filtered(multipliers.filters, self._flows(point, rows, averages)[0][:, orbit.shape[1] :])
        flows, (in_rows, in_averages), count = *self._flows(point, rows, averages), orbit.shape[1]
        slopes = Slopes(in_rows[:, :count], in_averages[:, :count], in_rows[:, count:])
        return (_filtered(multipliers.symbols, orbit) - flows[:, :count]).ravel(), slopes

    def hill_matrix(self, slopes: Slopes, multipliers: Multipliers) -> np.ndarray:
        """Hill's matrix at the exponent that has these multipliers, by (phase, state, harmonic, state)."""
        count = len(self.orders)
        waves = np.exp(2j * np.pi * np.outer(np.arange(count), self.orders) / count)[:, None, :, None]
        derivative = np.eye(len(self.usual))[:, None] * multipliers.symbols
        matrix = waves * (derivative - np.einsum("jalb,kl->jakb", slopes.rates, multipliers.lags))
        if multipliers.filters.size:
            signals = np.fft.fft(waves * np.einsum("jmlb,kl->jmkb", slopes.signals, multipliers.lags), axis=0)
            averages = np.fft.ifft(multipliers.filters[:, :, None, None] * signals, axis=0)
            matrix -= np.einsum("jam,jmkb->jakb", slopes.through_averages, averages)
        return matrix

    def multipliers(self, point: np.ndarray) -> Multipliers:
        """The multipliers at s = ikω, for each harmonic k."""
        return self.multipliers_at(point, 1j * np.exp(point[-2]) * self.orders)[0]

    def multipliers_at(self, point: np.ndarray, s: np.ndarray) -> list[Multipliers]:
        """The multipliers at each s, and their derivatives in s."""
        program = functools.partial(self.region.evaluate, _multipliers, self._place(point))
        return [Multipliers(*own) for own in in_batches(program, s, 2 * _MOST_HARMONICS + 1)]

    def resampled(self, point: np.ndarray, harmonics: int) -> np.ndarray:
        """The same orbit, or tangent, with more harmonics or with fewer."""
        return np.append(sampled(self.orbit(point), 2 * harmonics + 1), point[-2:])

    def tail(self, point: np.ndarray, beyond: float = 0.75) -> float:
        """The largest harmonic past the share `beyond` of them all, relative to its state's largest."""
        sizes = abs(np.fft.rfft(self.orbit(point), axis=0))
        largest = np.maximum(sizes[1:].max(axis=0), _STILL * np.maximum(sizes[0], len(self.orders) * self.usual))
        return float((sizes[int(beyond * self.harmonics) + 1 :].max(axis=0, initial=0) / largest).max())

    def quadrature_gap(self, point: np.ndarray) -> float:
        """About how far the lower rule for the model's integrals would move the orbit, relative to a state's range."""
        if not self.region.system.integrals:
            return 0.0
        orbit, symbols = self.orbit(point), abs(self.multipliers(point).symbols)
        gaps = replace(self, by_lower_rule=1.0).residual(point)[0].reshape(orbit.shape)
        moves = abs(np.fft.fft(gaps, axis=0)) / len(orbit) / np.maximum(symbols, symbols[1])
        return float((moves.sum(axis=0) / np.maximum(np.ptp(orbit, axis=0), _STILL * self.usual)).max())

    def whole_states(self, point: np.ndarray, orbit: np.ndarray) -> np.ndarray:
        """Every state but the accumulators, given an `orbit` of the independent ones."""
        offset = self.region.evaluate(_from_totals, self._place(point))
        return (offset + orbit @ independent_states(self.region.system)[1].T)[
            :, list(active_states(self.region.system))
        ]

    def _place(self, point: np.ndarray) -> np.ndarray:
        return np.append(np.zeros(self.region.state_count), point[-1])

    def _flows(self, point: np.ndarray, rows: np.ndarray, averages: np.ndarray) -> tuple[np.ndarray, tuple]:
        flows = functools.partial(self.region.evaluate, _flows, self._place(point), self.by_lower_rule)
        return in_batches(lambda some: flows(rows[some], averages[some]), np.arange(len(rows)), _PHASES_AT_ONCE)


def sampled(orbit: np.ndarray, phases: int) -> np.ndarray:
    return np.fft.irfft(np.fft.rfft(orbit, axis=0), phases, axis=0) * phases / len(orbit)


def _filtered(multipliers: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.fft.ifft(multipliers * np.fft.fft(values, axis=0), axis=0).real


@point_program(static=1)
def _multipliers(free: Free, fixed: Array, place: Array, s: Array) -> tuple[tuple[Array, ...], ...]:
    system, p = free.system, free.whole(fixed, place)[0]
    orders = jnp.array(system.orders(p), float)[np.array(independent_states(system)[0])]
    symbols = Symbols(*(system.operator.integral_form(orders, p) or [orders]))
    # What a gamma delay averages is read as it is now, or at its own constant delays.
    spreads = [delay.spread(p) for delay in system.delay_kinds]
    lengths = [
        x - (spread.mean if spread else 0) for x, spread in zip(system.delays(p, free.time), spreads, strict=True)
    ]
    kernels = Kernels.of([(average.mean(p), average.shape(p), 0.0) for average in system.averages])

    def at(column: Array) -> tuple[Array, ...]:
        filters = jnp.zeros((len(s), 0)) if kernels is None else transfers(column, kernels.means, kernels)
        derivatives = jnp.where(column == 0, 0, symbols.at_log(jnp.log(jnp.where(column == 0, 1, column))))
        return derivatives, jnp.exp(-column * jnp.array([0.0, *lengths], float)), filters

    return jax.jvp(at, (s[:, None],), (jnp.ones_like(s[:, None]),))


@point_program(static=1)
def _from_totals(free: Free, fixed: Array, place: Array) -> Array:
    """The whole state when the independent ones are 0: the rest hold the conserved totals."""
    initial = jnp.array(free.system.initial(free.whole(fixed, place)[0]), float)
    independent, embedding = independent_states(free.system)
    return initial - embedding @ initial[np.array(independent)]


@point_program(static=1, options=SELF_CONTAINED)
def _flows(
    free: Free, fixed: Array, place: Array, by_lower_rule: float, rows: Array, averages: Array
) -> tuple[Array, tuple[Array, Array]]:
    """The independent states' rates and then the gamma delays' signals, and the slopes of those, at each phase."""
    system, p = free.system, free.whole(fixed, place)[0]
    (independent, embedding), offset = independent_states(system), _from_totals(free, fixed, place)

    def flows(rows: Array, averages: Array) -> Array:
        now, *past = map(system.variables.split, offset + rows @ embedding.T)
        rates = join(system.rates_in_run(free.time, now, past, p, InRun(list(averages), by_lower_rule)))
        return join([rates[np.array(independent)], *system.signals(free.time, now, past, p)]).astype(float)

    def with_slopes(rows: Array, averages: Array) -> tuple[Array, tuple[Array, Array]]:
        in_averages = jax.jacfwd(functools.partial(flows, rows))(averages)
        return flows(rows, averages), (jax.jacfwd(flows)(rows, averages), in_averages)

    return jax.vmap(with_slopes)(rows, averages)
