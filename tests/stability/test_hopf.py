"""Hopf points and Lyapunov coefficients, against closed forms, reference values and simulation."""

import jax
import numpy as np
import pytest

import fdejax as fx

# Roots are on the axis at ω = π - πα/2 and k = ω^α. With b = 1 and c = 0 it is Wright's equation.
WRIGHT = fx.Model({"x": "-k*x(t-1)*(1 + b*x) + c*x**3"}, dict(alpha=1, k=1.5, b=1, c=0), {"x": 0})


def first_hopf(between=(0.5, 3), **params):
    return fx.hopf(WRIGHT, params, parameter="k", between=between)


def test_wrights_equation():
    point, spread = first_hopf(), 1 + np.pi**2 / 4
    lyapunov = (1 - 3 * np.pi / 2) / (5 * spread)
    found = [point.value, point.omega, point.transversality, point.lyapunov]
    np.testing.assert_allclose(found, [np.pi / 2, np.pi / 2, np.pi / 2 / spread, lyapunov], rtol=1e-10)


def test_states_that_follow_change_only_the_size_of_the_coefficient():
    """Each of three followers has the amplitude 1/|1 + iω| of the one before, which lengthens q."""
    equations = {"x": "-x(t-tau)*(1 + x)", "u": "x - u", "v": "u - v", "w": "v - w"}
    model = fx.Model(equations, dict(alpha=1, tau=1), dict.fromkeys(equations, 0))
    point = fx.hopf(model, parameter="tau", between=(0, 2))
    assert point.lyapunov == pytest.approx((1 - 3 * np.pi / 2) / (5 * (1 + np.pi**2 / 4)) / (15 / 8), rel=1e-9)


def test_the_first_crossing_depends_on_the_direction():
    assert first_hopf((0.5, 10)).value == pytest.approx(np.pi / 2)
    backward = first_hopf((10, 0.5))
    assert backward.value == pytest.approx(5 * np.pi / 2) and backward.transversality > 0
    assert first_hopf((float(backward.value), 0.5)).value == pytest.approx(np.pi / 2)


def test_a_real_root_that_passes_zero_is_no_hopf_point():
    none = first_hopf((-1, 1.3))
    assert none.status == fx.Status.OK
    assert np.isnan([none.value, none.omega, none.transversality, none.lyapunov]).all()
    assert first_hopf((-1, 2)).value == pytest.approx(np.pi / 2)


@pytest.mark.slow
def test_every_number_is_differentiable():
    def numbers(alpha):
        point = first_hopf(alpha=alpha)
        return [point.value, point.omega, point.transversality, point.lyapunov]

    difference = np.subtract(numbers(0.8 + 1e-5), numbers(0.8 - 1e-5)) / 2e-5
    np.testing.assert_allclose(jax.jacfwd(numbers)(0.8), difference, rtol=1e-6, equal_nan=False)


@pytest.mark.parametrize("alpha", [0.9, 0.7])
def test_below_order_one_the_predicted_cycle_is_the_simulated_one(alpha):
    model = WRIGHT.replace(initial={"x": "x0"}, parameters={**WRIGHT.parameters, "x0": 0})

    def amplitude(start, **params):
        run = fx.solve(
            model, dict(alpha=alpha, x0=start, **params), ts=np.linspace(1480, 1500, 401), step=0.01, rtol=np.inf
        )
        assert run.status == fx.Status.OK
        return np.ptp(run.ys["x"]) / 2

    def predicted(point, shift):
        return 2 * np.sqrt(-point.transversality * shift / (point.omega * point.lyapunov))

    gentle = first_hopf(alpha=alpha)
    assert gentle.value == pytest.approx((np.pi - np.pi * alpha / 2) ** alpha) and gentle.lyapunov < 0
    assert amplitude(0.1, k=float(gentle.value) + 0.01) == pytest.approx(predicted(gentle, 0.01), rel=0.03)

    # Where it is subcritical, the cycle is a threshold on the stable side: small swings die and large ones grow.
    abrupt = first_hopf(alpha=alpha, c=1)
    assert abrupt.lyapunov > 0
    threshold, k = float(predicted(abrupt, -0.02)), float(abrupt.value) - 0.02
    assert amplitude(threshold / 2, k=k, c=1) < threshold / 100
    # The large one blows up in the end, so look at it on the way.
    ts = np.arange(0, 300, 0.05)
    x = np.asarray(
        fx.solve(model, dict(alpha=alpha, x0=2 * threshold, k=k, c=1), ts=ts, step=0.01, rtol=np.inf).ys["x"]
    )
    assert (np.abs(x[np.isfinite(x)]) > 4 * threshold).any()


def test_two_neurons():
    model = fx.Model(
        {"x": "-0.5*x - tanh(x(t-ts)) + tanh(y(t-0.2))", "y": "-0.5*y - tanh(y(t-ts)) + a*tanh(x(t-0.2))"},
        dict(alpha=1, ts=1.5, a=1),
        {"x": 0.01, "y": 0.01},
    )
    point = fx.hopf(model, parameter="a", between=(0.9, 0.5))
    found = [point.value, point.omega, point.transversality, point.lyapunov]
    np.testing.assert_allclose(found, [0.807123224968, 0.781965162121, 0.0960131374305, -0.396157121452], rtol=1e-9)


def test_a_hopf_point_in_the_delay_from_either_side():
    model = fx.Model(
        {"x": "v", "v": "-0.05*v - 0.5*x - x**3 - 0.6*(x - x(t-tau))"}, dict(alpha=1, tau=1), {"x": 0, "v": 0}
    )
    for between in ((0.1, 5), (3, 0)):
        point = fx.hopf(model, parameter="tau", between=between)
        found = [point.value, point.omega, point.transversality, point.lyapunov]
        np.testing.assert_allclose(found, [2.4955054151, 1.30248042103, 0.208464290321, 0.126306589536], rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "equations",
    [
        {"x": "-k*x(t-1) + 0.5e-6*x*abs(x) - 1e-12*x^3"},
        {"x": "-k*x(t-1) + 0.5e5*x*abs(x) - 1e10*x^3"},
        {"x": "-k*x(t-1) + x*abs(y)", "y": "-y - x^2"},
    ],
)
def test_a_kink_in_any_units_or_in_the_overtones_leaves_no_coefficient(equations):
    """Each point is subcritical, and the smooth part alone would say the opposite."""
    model = fx.Model(equations, dict(alpha=1, k=1), dict.fromkeys(equations, 0))
    point = fx.hopf(model, parameter="k", between=(1, 2))
    assert point.value == pytest.approx(np.pi / 2)
    assert np.isnan(point.lyapunov)
    assert point.status == fx.Status.DEGENERATE
