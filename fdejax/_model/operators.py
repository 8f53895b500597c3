"""Fractional derivatives as data: the weights of their integral form, with the memory held in a few decaying modes.

On a grid of step h, the product-trapezoid rule for the Caputo derivative, as in Garrappa (2015), is

    y_n = y_0 + h^α (a_n f_0 + Σ_{0<j<n} w_{n-j} f_j + w_0 f_n),

where w_k is the memory kernel t^(α-1)/Γ(α) integrated against the hat function at k, and a_n against half a hat. The
kernel is a mixture of exponentials, (sin πα / π) ∫ s^-α e^(-st) ds. The trapezoid rule in x, with
s ∝ exp(x - e^-x), turns that into a short sum whose rates s serve every α. One more mode never decays, and stands
for all slower rates; at α = 1 it is the whole memory. The weights at lags 0 and 1 are exact.

Jiang et al. (2017) hold the memory in a sum of exponentials, and McLean (2018) builds such sums by the trapezoid rule.
"""

import functools
import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from fdejax._model.language.formula import Formula
from fdejax._numerics.derivatives import Parameters

_SLOW_SCALE = 1.5  # the rates crowd together below this over the span. `Quadrature`'s errors were measured with it


class Quadrature(NamedTuple):
    """The nodes in x. They give each weight a relative error below `error`, for any order and any lag in the span."""

    error: float
    spacing: float
    first: float
    fastest_rate: float


USUAL, FINE = Quadrature(1e-6, 0.5, -2.0, 12.0), Quadrature(1e-10, 0.33, -2.64, 21.0)


class Modes(NamedTuple):
    """A set of decay rates. There are few such sets, so that a new horizon seldom needs a new program."""

    span: int  # the longest run, in steps, for which the rates are accurate
    quadrature: Quadrature

    @classmethod
    def serving(cls, steps: int, rtol: float) -> "Modes":
        return cls(4 ** max(5, math.ceil(math.log2(steps) / 2)), USUAL if rtol >= 1e-5 else FINE)


class Feed(NamedTuple):
    """What the memory is fed in place of the rates: g_n = kept g_{n-1} + earlier f_{n-1} + later f_n."""

    kept: Array
    earlier: Array
    later: Array


class IntegralForm(NamedTuple):
    """y = y(0) + direct f + scale I^order f, for each state. So the symbol is 1/(direct + scale s^-order)."""

    orders: Array
    direct: Array
    scale: Array


class Weights(NamedTuple):
    """An operator on a grid. With d the modes' decays and A the amounts in them, node n is

        y_n = y_0 + gain f_n + latest f_{n-1} + permanent (f_0/2 + f_1 + ... + f_{n-1}) + Σ_m decaying[m] A_m,

    and then A becomes d A + f_{n-1}. The modes thus run a step behind, so that no step waits for their long sum.
    """

    gain: Array
    latest: Array
    first_latest: Array  # takes the place of `latest` at node 1
    permanent: Array
    decaying: Array  # the modes are on a new first axis
    euler: Array  # what a constant rate of 1 adds in the first step, beyond any jump
    direct: Array | None = None  # the weight of the rates in the state itself, as in `IntegralForm`. `gain` includes it
    feed: Feed | None = None


@dataclass(frozen=True)
class Caputo:
    """The Caputo derivative, for the solver and the analysis. The other operators override some of its methods."""

    jumps: ClassVar[bool] = False  # whether the state jumps when its rates do, so that every step is implicit

    @property
    def normalization(self) -> Formula | None:
        return None

    def integral_form(self, orders: Array, p: Parameters) -> IntegralForm | None:
        """The operator as an integral equation, or None if its symbol is s^α."""
        return None

    def decay_rates(self, modes: Modes) -> np.ndarray:
        """The modes' decay rates. A mode keeps exp(-rate) of its amount at each step."""
        return _nodes(modes)[0]

    def starting_amounts(self, modes: Modes) -> np.ndarray:
        """What the modes hold before node 1, in units of f_0."""
        # Node 0 is later fed in with a whole hat function, so these amounts cancel the half before time 0.
        s = self.decay_rates(modes)
        missing = np.where(s < 1e-3, s**2 * (1 / 2 - s / 6 + s**2 / 24 - s**3 / 120), s + np.expm1(-s))
        return -missing / np.expm1(-s) ** 2

    def weights(self, orders: Array, p: Parameters, step: Array, modes: Modes) -> Weights:
        """The weights for orders of any shape."""
        columns = (*_nodes(modes), self.starting_amounts(modes))
        rates, widths, starting = (x.reshape(-1, *[1] * orders.ndim) for x in columns)
        # This form of sin πα is exactly 0 at α = 1.
        sine = jnp.sin(np.pi * jnp.where(orders < 0.5, orders, 1 - orders))
        density = sine[None] / np.pi * widths * jnp.exp((1 - orders[None]) * np.log(rates))
        gain = jnp.exp(-gammaln(orders + 2))
        middle = modes.span / 2
        kernel = orders * (orders + 1) * gain * jnp.exp((orders - 1) * np.log(middle))
        permanent = kernel - jnp.sum(density * np.exp(-rates * middle), axis=0)
        decaying = density * ((np.expm1(-rates) / rates) ** 2 * np.exp(-rates))
        scale = jnp.exp(orders * jnp.log(step))
        return Weights(
            gain=scale * gain,
            latest=scale * (2 * jnp.expm1(orders * np.log(2)) * gain - permanent),
            first_latest=scale * (orders * gain - permanent / 2 - jnp.sum(decaying * starting, axis=0)),
            permanent=scale * permanent,
            decaying=scale[None] * decaying,
            euler=scale * gain * (orders + 1),
        )


@dataclass(frozen=True)
class CaputoUpToTwo(Caputo):
    """Above order 1, I^α f is I^(α-1) of the running integral of f, which the trapezoid rule gives."""

    def weights(self, orders: Array, p: Parameters, step: Array, modes: Modes) -> Weights:
        is_high = (orders > 1).astype(float)
        return (
            super()
            .weights(orders - is_high, p, step, modes)
            ._replace(
                euler=jnp.exp(orders * jnp.log(step) - gammaln(orders + 1)),
                feed=Feed(is_high, is_high * step / 2, 1 + is_high * (step / 2 - 1)),
            )
        )


@dataclass(frozen=True)
class AtanganaBaleanu(Caputo):
    """y = y(0) + ((1 - α) f + α I^α f)/B, as papers solve it. Diethelm et al. (2020) dispute its use."""

    jumps: ClassVar[bool] = True
    b: Formula

    @property
    def normalization(self) -> Formula:
        return self.b

    def integral_form(self, orders: Array, p: Parameters) -> IntegralForm:
        return IntegralForm(orders, (1 - orders) / self.b(p), orders / self.b(p))

    def weights(self, orders: Array, p: Parameters, step: Array, modes: Modes) -> Weights:
        inner, direct, scale = self.integral_form(orders, p)
        plain = super().weights(inner, p, step, modes)
        scaled: Weights = jax.tree.map(lambda weight: weight * jnp.broadcast_to(scale, weight.shape), plain)
        return scaled._replace(gain=scaled.gain + direct, direct=direct)


@dataclass(frozen=True)
class CaputoFabrizio(AtanganaBaleanu):
    """Atangana-Baleanu's form with an ordinary integral: y = y(0) + ((1 - α) f + α ∫ f)/B."""

    def integral_form(self, orders: Array, p: Parameters) -> IntegralForm:
        return super().integral_form(orders, p)._replace(orders=jnp.ones_like(orders))


Operator = Caputo
NONSINGULAR = {"caputo_fabrizio": CaputoFabrizio, "atangana_baleanu": AtanganaBaleanu}


@functools.cache
def _nodes(modes: Modes) -> tuple[np.ndarray, np.ndarray]:
    """The decay rates per step, and the quadrature weights in log s."""
    x = np.arange(modes.quadrature.first, 40, modes.quadrature.spacing)
    rates = _SLOW_SCALE * np.exp(x - np.exp(-x)) / modes.span
    kept = rates < modes.quadrature.fastest_rate
    return rates[kept], modes.quadrature.spacing * (1 + np.exp(-x[kept]))
