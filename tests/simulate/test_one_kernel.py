"""Sweeps on a CPU compile their time loop as one kernel. That must change their speed and nothing else."""

import jax
import numpy as np
import pytest
import xarray as xr

import fdejax as fx
from fdejax._jax import one_kernel
from fdejax._jax.compiling import SELF_CONTAINED, batch_options
from fdejax._model.plan import Request
from fdejax._simulate.solve import plan_solve

CHAIN = fx.Model(
    {"x0": "where(t < day, 1, 0.5)*tanh(1 - x4(t - tau)) - x0"}
    | {f"x{k}": f"x{k - 1}(t - tau/2) - x{k}" for k in range(1, 5)},
    dict(alpha=0.8, tau=1, day=3.3, unused=1),
    {f"x{k}": k / 5 for k in range(5)},
    order={f"x{k}": "alpha" if k % 2 else 1 for k in range(5)},
    history={"x4": "cos(t)"},
)
CONSTANT = fx.Model({"x": "1"}, dict(alpha=0.5, tau=1), {"x": 0})  # the loop reads next to none of its arguments


@pytest.mark.parametrize(
    ("function", "model", "lanes", "options"),
    [
        (fx.solve, CHAIN, 70, {"ts": [0, 1.234, 20], "rtol": 1e-6}),
        (fx.peak, CHAIN, 1, {"of": "x2", "until": 20, "method": "implicit"}),
        (fx.long_run, CONSTANT, 3, {"until": 20}),
    ],
    ids=["solve", "peak", "long_run"],
)
def test_it_gives_the_numbers_of_the_plain_loop(function, model, lanes, options, monkeypatch):
    def sweep():
        return fx.sweep(function, model, {"tau": np.linspace(0, 3, 100)}, step=0.05, batch_size=lanes, **options)

    fused = sweep()
    monkeypatch.setattr(one_kernel, "IS_AVAILABLE", False)
    xr.testing.assert_allclose(fused, sweep(), rtol=1e-9, atol=1e-12)


@pytest.mark.skipif(not one_kernel.IS_AVAILABLE, reason="this version of jaxlib runs the plain loop")
def test_xla_keeps_the_mark_even_where_an_argument_turns_out_unused():
    def program(x, idle):
        return one_kernel.as_one_kernel(lambda: jax.lax.fori_loop(0, 9, lambda _, c: (2 * c[0], c[1]), (x, idle))[0])

    arguments = np.ones(1000), np.ones(3)
    compiled = jax.jit(program).lower(*arguments).compile(batch_options(SELF_CONTAINED))
    assert "xla_cpu_small_call" in compiled.as_text()
    np.testing.assert_array_equal(compiled(*arguments), 512)


def test_a_right_side_that_calls_a_library_is_left_to_the_plain_loop():
    def rhs(t, y, past, p):
        return {"y": jax.numpy.linalg.solve(p["k"] * np.eye(2), jax.numpy.sort(jax.numpy.stack([y["y"], t + 2])))[0]}

    model = fx.Model.from_function(rhs, states=["y"], parameters={"k": -1}, initial={"y": 1}, order=1)
    ds = fx.sweep(fx.solve, model, {"k": [-1, -2]}, ts=[1], step=0.001)
    np.testing.assert_allclose(ds["y"].squeeze(), np.exp([-1, -0.5]), rtol=1e-6)


def test_a_plan_for_another_device_has_no_mark():
    plan = plan_solve(Request(CONSTANT, {"tau": 1.0}, {"alpha": np.ones(8)}), ts=[1], step=0.1)
    traced = jax.jit(plan.kernel).trace({"alpha": np.ones(8), "tau": 1.0}, plan.inputs)
    assert "xla_cpu" not in traced.lower(lowering_platforms=("cuda",)).as_text()
