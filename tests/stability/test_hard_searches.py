"""Real roots that cross, ranges far longer than the model's own scale, and roots that meet."""

import math

import numpy as np
import pytest
from scipy.special import lambertw

import fdejax as fx
from tests.stability.test_delay_forms import SURVIVAL
from tests.stability.test_hopf import first_hopf

# Without infection the roots are -r, and those of s^α + g = beta K exp(-m τ) exp(-s τ). Only a real one can cross.
DISEASE_FREE = dict(parameter="beta", at="disease_free")
TWO_DELAYS = fx.Model({"x": "a*x + b*x(t-1) + c*x(t-2)"}, dict(alpha=1, a=0, b=-1, c=0), {"x": 0})


@pytest.mark.parametrize("alpha", [1, 0.98, 0.8, 0.5])
def test_passing_r0_of_one_is_no_hopf_point(alpha):
    for between in ((0.001, 0.0046), (0.0046, 0.001), (0, 0.005)):
        point = fx.hopf(SURVIVAL, {"alpha": alpha}, between=between, **DISEASE_FREE)
        assert point.status == fx.Status.OK and np.isnan(point.value)


def test_a_double_real_root_is_passed_but_a_pair_beside_it_is_not():
    equations = {"x": "(k - 1)*x", "y": "(k - 1)*y", "u": "(k - c)*u - v", "v": "u + (k - c)*v"}
    model = fx.Model(equations, dict(alpha=1, k=0, c=2), dict.fromkeys(equations, 0))
    for c in (2, 1 + 1e-6):
        assert fx.hopf(model, {"c": c}, parameter="k", between=(0.1, 3)).value == pytest.approx(c, rel=1e-10)
    together = fx.hopf(model, {"c": 1}, parameter="k", between=(0.1, 3))
    # The pair crosses with the real roots, and a jump of 4 in the count cannot tell them apart.
    assert together.reason == fx.Reason.UNCLEAR_CROSSING and np.isnan(together.value)


@pytest.mark.parametrize("end", [1e6, 1e11, 1e20])
def test_a_vast_range_hides_nothing_near_its_start(end):
    assert fx.critical_delay(SURVIVAL, up_to=end).tau_star == pytest.approx(2.99676761665, rel=1e-9)
    windows = fx.stability_windows(SURVIVAL, up_to=end)
    np.testing.assert_allclose(windows, [(0, 2.99676761665), (7.21636816031, math.log(5) / 0.05)], rtol=1e-9)
    for start in (0.5, 0, -1):
        assert first_hopf((start, end)).value == pytest.approx(np.pi / 2)


def test_a_range_is_vast_only_beside_the_models_own_scale():
    rate = 1e9 ** SURVIVAL.parameters["alpha"]
    fast = dict(r=0.5 * rate, beta=0.02 * rate, g=0.4 * rate, m=0.05e9)
    assert fx.critical_delay(SURVIVAL, fast, up_to=100).tau_star == pytest.approx(2.99676761665e-9, rel=1e-9, abs=0)


def roots_of(count, **params):
    found = fx.roots(TWO_DELAYS, params, count=4)
    assert found.status == fx.Status.OK
    return np.asarray(found.roots[:count])


@pytest.mark.parametrize("a", [0, -2, 0.5, 3])
def test_a_double_root_of_one_state(a):
    beyond = a + lambertw(-1 / np.e, 1)
    np.testing.assert_allclose(roots_of(4, a=a, b=-np.exp(a - 1)), [a - 1, a - 1, beyond, beyond.conjugate()])


@pytest.mark.parametrize("excess", [sign * 10.0**-digits for digits in (6, 9, 11, 12, 15) for sign in (1, -1)])
def test_roots_that_nearly_meet(excess):
    half = np.sqrt(-2 * excess + 0j)
    exact = -1 + np.array([half, -half]) - half**2 / 3
    np.testing.assert_allclose(roots_of(2, b=-(1 + excess) / np.e), exact, rtol=0, atol=1e-7)


@pytest.mark.parametrize("s", [-1, 0.5])
def test_a_triple_root(s):
    np.testing.assert_allclose(roots_of(3, a=s + 1.5, b=-2 * np.exp(s), c=np.exp(2 * s) / 2), [s] * 3)
