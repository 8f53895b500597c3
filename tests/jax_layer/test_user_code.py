"""What users do with JAX and Python that fdejax must either serve or explain."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fdejax as fx

SIRS = fx.load_model("sirs")


def in_code(rate, **keys):
    def rhs(t, y, past, p):
        return {"y": rate(y["y"], past, p["k"])}

    return fx.Model.from_function(rhs, states=["y"], parameters=dict(alpha=1, k=4), initial={"y": 1}, **keys)


def square_with_slope(factor):
    square = jax.custom_vjp(lambda x: x * x)
    square.defvjp(lambda x: (square(x), x), lambda x, g: (factor * x * g,))
    return square


@pytest.mark.parametrize("delays", [jnp.array([1.5]), [jnp.array(1.5)], [np.array(1.5)], jnp.array([[1.5]])])
def test_delays_may_be_arrays(delays):
    assert in_code(lambda y, past, k: -past[1.5]["y"], delays=delays).delays == ("1.5",)


@pytest.mark.parametrize("wrap", [lambda function: function, pytest.param(jax.jit, marks=pytest.mark.slow)])
def test_a_model_may_hold_a_reverse_rule(wrap):
    square = wrap(square_with_slope(2))
    model = in_code(lambda y, past, k: k - square(y))
    slope = jax.grad(lambda k: fx.equilibrium(model, {"k": k}).state["y"])(4.0)
    assert slope == pytest.approx(0.25)


@pytest.mark.slow
def test_a_run_is_differentiated_through_a_reverse_rule():
    square = square_with_slope(2)
    model = in_code(lambda y, past, k: -k * square(y))
    value, slope = jax.value_and_grad(lambda k: fx.solve(model, {"k": k}, ts=[1.0], rtol=1e-7).ys["y"][0])(4.0)
    np.testing.assert_allclose([value, slope], [1 / 5, -1 / 25], rtol=1e-6)


def test_models_that_differ_only_in_a_reverse_rule_are_not_equal():
    def holding(square):
        return in_code(lambda y, past, k: k - square(y))

    assert holding(square_with_slope(2)) != holding(square_with_slope(3))


def test_a_function_with_no_forward_derivative_is_explained():
    def calling_back(k):
        return jax.pure_callback(np.sqrt, jax.ShapeDtypeStruct((), float), k, vmap_method="sequential")

    for function in (square_with_slope(2), calling_back):
        with pytest.raises(fx.FdejaxError, match="custom_jvp"):
            fx.sensitivity(lambda model, p, function=function: function(p["beta"]), SIRS, wrt="beta")


@pytest.mark.parametrize("function", [fx.branches, fx.cycles, fx.hopf])
@pytest.mark.parametrize("names", [["beta"], np.array(["beta", "tau"])])
def test_a_list_is_no_parameter(function, names):
    with pytest.raises(fx.FdejaxError, match="no parameter"):
        function(SIRS, parameter=names, between=(0.004, 0.01))


def test_counts_past_any_memory_are_refused():
    for call in (
        lambda: fx.solve(SIRS, ts=range(10**12)),
        lambda: fx.sweep(fx.r0, SIRS, {"beta": range(10**12)}),
        lambda: fx.sweep(fx.r0, SIRS, dict.fromkeys(["beta", "K", "r"], range(10**4)), batch_size=10**12),
    ):
        with pytest.raises(fx.FdejaxError, match="GB of memory is free"):
            call()


FORKING = """
import multiprocessing, fdejax as fx

def in_a_pool():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.map_async(number, [fx.load_model("sirs")]).get(100)[0]

def number(model):
    return float(fx.r0(model))

assert in_a_pool() == number(fx.load_model("sirs"))
in_a_pool()
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="the system cannot fork")
def test_a_forked_worker_answers_or_says_to_spawn():
    done = subprocess.run([sys.executable, "-c", FORKING], capture_output=True, text=True, timeout=200)
    assert "FdejaxError: This process was forked" in done.stderr and "spawn" in done.stderr
    assert "in_a_pool() == number" not in done.stderr


def test_a_model_with_an_infection_may_report_its_states():
    def infections(t, y, past, p):
        jax.debug.callback(lambda _: None, y["I"])
        return {"I": p["beta"] * y["S"] * y["I"]}

    def rhs(t, y, past, p):
        new = infections(t, y, past, p)["I"]
        return {"S": 1 - y["S"] - new, "I": new - y["I"]}

    keys = dict(states=["S", "I"], parameters=dict(alpha=1, beta=4), initial={"S": 1, "I": 0.1})
    state = fx.equilibrium(fx.Model.from_function(rhs, infections=infections, **keys)).state
    assert (state["S"], state["I"]) == pytest.approx((0.25, 0.75))
