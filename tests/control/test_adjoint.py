"""The adjoint's gradient against differences of the cost, for each kind of equation."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fdejax as fx
from fdejax._model.plan import Request


def delayed_control():
    """Two orders, a history, a switch, a delay shorter than a step, and a control that is read in the past."""
    model = fx.Model(
        {"x": "-x(t - 0.37)*y + push(t - 0.5) + where(t < 0.83, u, 0)", "y": "x^2 - y(t - 0.02)*(1 + v)"},
        {"u": 0.3, "v": 0},
        {"x": 1, "y": 0.5},
        order={"x": 0.7, "y": 0.9},
        history={"x": "cos(t) - 0.5"},
        terms={"push": "u*y"},
    )
    return model, {"cost": "x^2 + u*v + push(t - 0.21)", "final_cost": "y*x(t - 0.3)", "cost_order": 0.8}


def distributed():
    equations = {"x": "u - gamma_delay(v*x, 0.6, 2.5) - integral(x(t - s)*exp(-s), s, 0, 0.5)"}
    return fx.Model(equations, {"alpha": 0.8, "u": 0, "v": 1}, {"x": 1}), {}


def nonsingular():
    equations = {"x": "u*x - v*x(t - 0.4)^2"}
    return fx.Model(equations, {"alpha": 0.8, "u": 0, "v": 1}, {"x": 1}, derivative="atangana_baleanu"), {}


def above_order_one():
    return fx.Model({"x": "u - v*x(t - 0.3)"}, {"alpha": 1.5, "u": 0, "v": 1}, {"x": 1}, initial_slope={"x": 1}), {}


def implicit():
    return fx.Model({"x": "u - 40*v*x^3"}, {"alpha": 0.9, "u": 0, "v": 1}, {"x": 0.4}), {"method": "implicit"}


def groups():
    model = fx.Model(
        dimensions={"age": 3},
        equations={"x[i]": "u[i] - v*x[i]*sum(C[i, j]*x[j](t - 0.3), j)"},
        parameters={"alpha": 0.8, "u": [0, 0, 0], "v": 1, "C": np.arange(9).reshape(3, 3) / 9},
        initial={"x[i]": "1 + i"},
    )
    return model, {"cost": "sum(x[i]^2 + u[i]*v, i)"}


def in_code():
    def rates(t, y, past, p):
        return {"x": p["u"] * jnp.sin(t) - p["v"] * past["tau"]["x"] * y["x"]}

    parameters = {"alpha": 0.8, "tau": 0.3, "u": 0, "v": 1}
    return fx.Model.from_function(rates, states=["x"], delays=["tau"], parameters=parameters, initial={"x": 1}), {}


SLOW = (distributed, nonsingular, above_order_one, implicit, groups, in_code)


@pytest.mark.parametrize("case", [delayed_control, *(pytest.param(case, marks=pytest.mark.slow) for case in SLOW)])
def test_the_gradient_is_that_of_the_cost(case):
    model, options = case()
    options = {"controls": {"u": (0, 1), "v": (0, 1)}, "cost": "x^2 + u*v", "until": 2, "step": 0.05} | options
    kernel = inspect.unwrap(fx.optimal_control)(Request(model, model.parameters, {}), **options).kernel
    p, given = kernel.parameters_and_controls(jax.tree.map(jnp.asarray, dict(model.parameters)))
    both = jax.jit(jax.value_and_grad(lambda values: kernel.problem.evaluate(p, jnp.asarray(2.0), values).cost))
    values = np.random.default_rng(0).uniform(0.2, 0.8, (len(given), 41))
    nudges = 1e-5 * np.eye(values.size).reshape(-1, *values.shape)
    slopes = [(both(values + nudge)[0] - both(values - nudge)[0]) / 2e-5 for nudge in nudges]
    np.testing.assert_allclose(both(values)[1].ravel(), slopes, rtol=1e-6, atol=1e-9)
