"""The sum of exponentials against the product-trapezoid weights in 40 digits."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

from fdejax._simulate.memory import FINE, USUAL, Modes, decay_factors, weights

ORDERS = [1e-3, 0.01, *np.linspace(0.05, 0.95, 19), 0.99, 0.999, 1 - 1e-9, 1]


def exact_weights(alpha, lag):
    with mpmath.workdps(40):
        a, k = mpmath.mpf(alpha), mpmath.mpf(int(lag))
        lasting = (k + 1) ** (a + 1) - 2 * k ** (a + 1) + (k - 1) ** (a + 1)
        starting = (k - 1) ** (a + 1) - (k - 1 - a) * k**a
        return [float(weight / mpmath.gamma(a + 2)) for weight in (lasting, starting)]


@pytest.mark.parametrize("span", [4**power for power in range(5, 15)])
def test_every_weight_is_within_the_stated_bound(span):
    lags = np.unique(np.concatenate([np.arange(1, 12), np.geomspace(12, span, 40).round()]))
    expected = [[exact_weights(alpha, lag) for alpha in ORDERS] for lag in lags]
    for modes in (Modes(span, USUAL), Modes(span, FINE)):
        _, lasting, starting = jax.device_get(jax.jit(weights, static_argnums=1)(np.array(ORDERS), modes))
        left = decay_factors(modes) ** (lags[:, None] - 1)
        got = np.stack([left @ lasting, left @ starting], axis=-1)
        # A decay factor is rounded, and that error grows with its power.
        np.testing.assert_allclose(got, expected, rtol=modes.quadrature.error + 1e-16 * span)


def test_order_one_is_the_trapezoid_rule():
    found = weights(jnp.array(1.0), Modes(4**6, USUAL))
    np.testing.assert_allclose([found.newest, found.lasting[0], found.starting[0]], [0.5, 1, 0.5], rtol=1e-14)
    np.testing.assert_allclose(found.lasting[1:], 0, atol=1e-14)
