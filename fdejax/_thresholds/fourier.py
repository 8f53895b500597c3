"""A model's linear operators on periodic functions: D^α and each delay are diagonal, and a rate is a Toeplitz matrix.

A series holds the harmonics from -K to K. Samples lie at the middles of equal parts of the period.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._model.system import System
from fdejax._numerics.derivatives import Parameters


@dataclass(frozen=True)
class Harmonics:
    system: System
    p: Parameters
    period: float
    highest: int  # K
    samples: int  # how often a rate is sampled in a period. Far more than 2K, so that a jump is well placed
    shift: Any = 0.0  # s, for functions that are exp(st) times a periodic one

    @property
    def times(self) -> np.ndarray:
        return self.period * (np.arange(self.samples) + 0.5) / self.samples

    @property
    def numbers(self) -> np.ndarray:
        return np.arange(-self.highest, self.highest + 1)

    def derivative(self, states: Sequence[int]) -> Array:
        """What D^α multiplies each (harmonic, state) by."""
        orders = jnp.asarray(self.system.orders(self.p))[np.array(states)]
        orders, direct, scale = self.system.operator.integral_form(orders, self.p) or (orders, 0, 1)
        is_mean = self._s == 0
        power = jnp.where(is_mean, 0, jnp.exp(orders * jnp.log(jnp.where(is_mean, 1, self._s))))
        return power / (direct * power + scale)

    def series(self, samples: Array) -> Array:
        """The harmonics of samples that lie along the first axis."""
        return (jnp.fft.fft(samples, axis=0) / self.samples)[self.numbers]

    def now_and_delayed(self, series: Array) -> Array:
        """The samples of a series by (harmonic, state), as (time, now or delay, state)."""
        delayed = series[:, None, :] * self._transfers[:, :, None]
        return self.samples * jnp.fft.irfft(delayed[self.highest :], self.samples, axis=0)

    def product(self, slopes: Array) -> Array:
        """Multiplication by samples of (now or delay, equation, state), as a matrix on (harmonic, state)."""
        k, size = self.numbers, len(self.numbers) * slopes.shape[-1]
        toeplitz = (jnp.fft.fft(slopes, axis=0) / self.samples)[k[:, None] - k]
        return jnp.einsum("mndij,nd->minj", toeplitz, self._transfers).reshape(size, size)

    @property
    def _s(self) -> np.ndarray:
        return self.shift + 2j * np.pi * self.numbers[:, None] / self.period

    @property
    def _transfers(self) -> Array:
        return jnp.exp(-self._s * jnp.array([0, *self.system.delays(self.p)], float))
