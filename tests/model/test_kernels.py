"""The nodes of an integral follow its kernel, however narrow that is."""

import jax
import numpy as np
import pytest

import fdejax as fx
from fdejax._model.delay_checks import RULES_AGREE, quadrature_error

pytestmark = pytest.mark.slow

NORMAL = "exp(-(s - m)^2/(2*w^2))/(w*sqrt(2*pi))"


def epidemic(kernel, high, **parameters):
    """R0 is twice the area of the kernel."""
    new = f"0.1*S*integral({kernel}*I(t - s), s, 0, {high})"
    equations = {"S": f"1 - 0.1*S - {new}", "I": f"{new} - 0.5*I"}
    return fx.Model(equations, dict(alpha=0.9, **parameters), {"S": 10, "I": 1}, infections={"I": new})


@pytest.mark.parametrize(
    ("kernel", "high", "widths"),
    [
        ("where(m < s < m + w, 1, 0)/w", 30, [1e-4, 1, 20]),
        (NORMAL, 30, [1e-4, 0.8]),
        ("exp(-s/w)/w", 30, [1e-5, 1]),
        ("s^(w - 1)*exp(-s/m)/(m^w*Gamma(w))", "inf", [0.5, 0.7, 1, 2.5, 30, 100]),
        ("w/m*(s/m)^(w - 1)*exp(-(s/m)^w)", "inf", [0.7, 1, 1.5, 6, 40]),
        ("exp(-log(s/m)^2/(2*w^2))/(s*w*sqrt(2*pi))", "inf", [0.01, 0.8, 1.5]),
        ("max(0, 1 - abs(s - m)/w)/w", 30, [1e-3, 5]),
        ("6*max(0, (s - m)*(m + w - s))/w^3", 30, [1e-3, 0.2, 8]),
    ],
)
def test_a_density_has_an_area_of_one(kernel, high, widths):
    found = fx.sweep(fx.r0, epidemic(kernel, high, m=7, w=1), {"w": widths})
    np.testing.assert_allclose(found["r0"], 2, 1e-8)


@pytest.mark.parametrize(
    ("kernel", "high", "widths"),
    [
        ("where((s - m)*(m + w - s) > 0, 1/w, 0)", 30, [1e-3, 8]),
        ("where(s^2 - 2*m*s + m^2 < w^2, 0.5/w, 0)", 30, [0.01, 5]),
        ("exp((w - 1)*log(s) - s - log(Gamma(w)))", 90, [0.5, 2.5, 30]),
        ("exp(-(s - m)*(s - m)/(2*w^2))/(w*sqrt(2*pi))", 60, [1e-3, 0.5]),
        ("sqrt(w/(2*pi*s^3))*exp(-w*(s - m)^2/(2*m^2*s))", "inf", [1, 300, 1e4]),
        ("1/(2*w*cosh((s - m)/w)^2)", "inf", [0.05, 0.5]),
        ("exp((m - s)/w)/(w*(1 + exp((m - s)/w))^2)", 60, [0.1, 0.25]),
        ("w/m*(s/m)^(w - 1)/(1 + (s/m)^w)^2", "inf", [3, 8]),
        ("w/(w*m - 1)*(exp(-s/m) - exp(-w*s))", "inf", [0.01, 5]),
        ("w*s^(w - 1)/2^w", 2, [0.3, 1, 1.5]),
        ("(1 + 2*w*s)*exp(-s - w*s^2)", 200, [0, 1e-9, 1]),
        ("log(2)/w*2^(-s/w)", "inf", [3]),
        ("w^2*s/exp(w*s)", "inf", [0.3]),
        ("where(s > m, (s - m)^(w - 1)*exp(m - s)/Gamma(w), 0)", "inf", [0.8, 2.5]),
    ],
)
def test_a_density_may_be_written_in_any_usual_form(kernel, high, widths):
    system = epidemic(kernel, high, m=7, w=1)._system

    def area_and_error(w):
        p, state = dict(alpha=1.0, m=7.0, w=w), [10.0, 1.0]
        (area,) = system.new_infections(0.0, state, [state] * len(system.delay_kinds), p)
        return area, quadrature_error(system, 0.0, np.array(state), p)

    widths = np.array(widths, float)
    (areas, errors), slopes = jax.jit(jax.vmap(jax.value_and_grad(area_and_error, has_aux=True)))(widths)
    np.testing.assert_allclose(areas, 1, 1e-8)
    np.testing.assert_allclose(slopes * widths, 0, atol=1e-6)
    assert errors.max() < RULES_AGREE


@pytest.mark.parametrize(
    "kernel",
    [
        "exp(-((s - m*x[i])/w)^2)",
        "exp(-((s - a[i])/w)^2)",
        "max(0, w^2 - (s - m*x[i])^2)",
        "where(s^3 - 2*m*s^2 + m^2*s < w^2*s, 1, 0)",
    ],
)
def test_a_narrow_kernel_that_the_nodes_miss_is_noticed(kernel):
    equations, p = {"x[i]": f"integral({kernel}*x[i](t - s), s, 0, 30)"}, dict(alpha=1.0, m=7.3, w=1e-5, a=[2.1, 5.3])
    system = fx.Model(equations, p, {"x": 1}, dimensions={"age": 2})._system
    assert jax.jit(lambda p: quadrature_error(system, 0.0, np.ones(2), p))(p | {"a": np.array(p["a"])}) > 0.5


def test_an_edge_on_an_end_of_the_range_has_the_derivative_from_inside():
    model = epidemic("where(a < s < b, 1, 0)", 30, a=0, b=30)
    edges = dict(a=np.array([0.0, 1, 0, 30, 4]), b=np.array([5.0, 30, 0, 30, 4]))
    slopes = jax.vmap(jax.grad(lambda p: fx.r0(model, p)))(edges)
    np.testing.assert_allclose(slopes["a"], -2)
    np.testing.assert_allclose(slopes["b"], 2)


def test_derivatives_hold_the_moving_of_an_edge_and_a_rate_of_zero():
    """The area is (1 - exp(-wm))/w."""
    model = epidemic("where(s < m, exp(-w*s), 0)", 30, m=7, w=0)
    assert jax.grad(lambda p: fx.r0(model, p))(dict(m=7.0, w=0.0)) == pytest.approx(dict(m=2, w=-49))


def test_a_narrow_kernel_of_no_known_kind_gives_no_answer():
    model = epidemic("max(0, w - abs(s + sin(s) - m))/w^2", 30, m=7, w=1e-4)
    with pytest.warns(UserWarning, match="too sharp"):
        assert np.isnan(fx.r0(model))
    assert fx.solve(model, ts=[20]).reason == fx.Reason.SHARP_KERNEL


@pytest.mark.parametrize(
    ("integral", "plain"),
    [
        (f"integral({NORMAL}*y(t - s), s, 0, 30)", "y(t - m)"),
        ("integral(6*max(0, (s - m)*(m + w - s))/w^3*y(t - s), s, 0, 30)", "y(t - m - w/2)"),
        ("integral(s*exp(-s/m)/m^2*y(t - s), s, 0, inf)", "gamma_delay(y, 2*m, 2)"),
    ],
)
def test_a_run_agrees_with_the_same_delay_in_closed_form(integral, plain):
    models = (fx.Model({"y": f"y*(1 - {x})"}, dict(alpha=0.9, m=2, w=1e-3), {"y": 0.5}) for x in (integral, plain))
    found, expected = (fx.solve(model, ts=[5, 30]) for model in models)
    assert found.status == fx.Status.OK
    np.testing.assert_allclose(found.ys["y"], expected.ys["y"], 1e-3)


def test_each_group_has_its_own_window():
    new = "integral(where(a[i] < s < a[i] + 0.01, 100, 0)*a[i]*x[i](t - s), s, 0, 30)"
    model = fx.Model(
        {"x[i]": f"{new} - x[i]"}, dict(alpha=1, a=[2, 5]), {"x": 1}, dimensions={"age": 2}, infections={"x[i]": new}
    )
    assert fx.r0(model) == pytest.approx(5)


def test_a_kernel_s_parameter_does_not_make_the_delay_ambiguous():
    model = fx.Model({"x": "-integral(exp(-m*s)*x(t - s), s, 0, tau)"}, dict(alpha=1, m=0.1, tau=1), {"x": 0})
    with pytest.raises(fx.FdejaxError, match="the largest tau to try"):
        fx.critical_delay(model)
