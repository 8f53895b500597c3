"""The characteristic matrix on the imaginary axis, as a function of x = log ω.

At a small order the frequencies that matter span hundreds of decades, which only a logarithm can hold.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fdejax._spectrum.linearisation import Linearisation
from fdejax._spectrum.matrices import trace_of_product

_LARGEST_LOG = 600.0  # exp overflows at 709, and its result is still to be multiplied


class AxisMatrix(NamedTuple):
    """T(iω), where delay k lags by the angle ω τ_k, plus an optional frozen angle that does not depend on ω.

    That angle grows from 0 as ω exp(log_onset[k]), so that T(0) stays real. The same type holds a derivative of T.
    """

    linear: Linearisation
    frozen: Array | None = None
    log_onset: Array | None = None

    def angles(self, x: Array) -> tuple[Array, Array]:
        """Each delay's angle, and a rate such that its factor moves by at most rate (e^h - 1) between x and x + h."""
        omega, kernels = _frequency(x), self.linear.kernels
        angles = self.linear.delays * omega
        if kernels is not None:
            discrete, ratios = angles - kernels.means * omega, kernels.scales * omega
            turned, rates = jnp.arctan(ratios), ratios / jnp.abs(1 + 1j * ratios)
            return discrete + kernels.shapes * turned, discrete + kernels.shapes * rates
        if self.frozen is None or self.log_onset is None:
            return angles, angles
        ramp = jnp.exp(jnp.minimum(x + self.log_onset, _LARGEST_LOG))
        setting_in = ramp < jnp.abs(self.frozen)
        extra = jnp.where(setting_in, jnp.sign(self.frozen) * ramp, self.frozen)
        return angles + extra, angles + jnp.where(setting_in, ramp, 0)

    def dampings(self, x: Array) -> Array:
        """-log of the modulus of each delay's factor."""
        if (kernels := self.linear.kernels) is None:
            return jnp.zeros_like(self.linear.delays)
        return kernels.shapes * jnp.log(jnp.abs(1 + 1j * kernels.scales * _frequency(x)))

    def bends(self, x: Array) -> Array:
        """ω² times a bound on the second derivative in ω of each delay's factor, from x on."""
        kernels = self.linear.kernels
        return self.angles(x)[1] ** 2 * (1 if kernels is None else 1 + (kernels.means > 0) / kernels.shapes)

    def lags(self, x: Array) -> Array:
        """Each delay's transfer function at s = i exp(x): the factor that multiplies its B_k."""
        angles = self.angles(x)[0]
        turned = jax.lax.complex(jnp.cos(angles), -jnp.sin(angles))
        return turned if self.linear.kernels is None else turned * jnp.exp(-self.dampings(x))

    def matrix(self, x: Array) -> Array:
        """T at s = i exp(x)."""
        orders = self.linear.orders
        powers = jnp.exp(orders * x) * jax.lax.complex(jnp.cos(orders * np.pi / 2), jnp.sin(orders * np.pi / 2))
        return self.linear.matrix(self.linear.symbols.of_powers(powers), self.lags(x))

    def log_slopes(self, change: "AxisMatrix", x: Array, inverse: Array) -> tuple[Array, Array]:
        """The derivatives of log det T in x and along `change`, given T⁻¹."""
        along_axis = jax.jvp(self.matrix, (x,), (jnp.ones(()),))[1]
        along_change = jax.jvp(lambda axis: axis.matrix(x), (self,), (change,))[1]
        return trace_of_product(inverse, along_axis), trace_of_product(inverse, along_change)


def _frequency(x: Array) -> Array:
    return jnp.exp(jnp.minimum(x, _LARGEST_LOG))
