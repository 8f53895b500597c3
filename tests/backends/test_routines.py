"""Routines, whose lanes each turn their loops as often as they need, on every backend."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import fdejax as fx
from fdejax._simulate.backends import choice
from fdejax._simulate.backends.generated import gpu_layouts, launch
from fdejax._simulate.backends.loop import Outputs
from fdejax._simulate.backends.primitive import run_loop
from fdejax._simulate.backends.routine import Routine, operands_for, read, write, write_if
from fdejax._simulate.backends.xla.run import run_anywhere
from tests.backends.examples import assert_backends_agree, on_backend, random_model

SIRS = fx.load_model("sirs")
POINTS = dict(alpha=np.linspace(0.6, 1, 11), tau=np.r_[0, np.nan, -1, 1e9, np.linspace(0.2, 3, 7)])


@dataclass(frozen=True)
class Fibonacci:
    """Stores x F(k) for k below a count of the lane's own, and then lists them backwards. Its two carries swap."""

    def __call__(self, machine, steps, constants, notes, storage, tables, /):
        count, x = constants
        scaled = machine.map(lambda row: row * x, jnp.ones((2, 40)))

        def store(carry):
            k, a, b, rows = carry
            return k + 1, b, a + b, write(rows, k, a[:2])

        rows = machine.repeat(lambda c: c[0] < count, store, (jnp.int32(0), *scaled, storage[0]))[-1]

        def list_next(carry):
            k, table = carry
            return k + 1, write_if(k < count, table, k, read(rows, count - 1 - k)[0])

        table = machine.repeat(lambda c: c[0] < count, list_next, (jnp.int32(0), tables[0]))[1]
        halved = lax.while_loop(lambda value: value > 1, lambda value: value / 2, x)
        return Outputs(halved + machine.sum(lambda row: row[0], scaled), (table,))


@pytest.mark.parametrize("backend", ["generated", "xla"])
def test_lanes_turn_their_own_loops_and_have_derivatives(backend, compiler):
    def lane(backend, count, x):
        def run(x):
            operands = operands_for(1, (count, x), 0.0 * x, (jnp.zeros(2),), (jnp.zeros(()),))
            return run_loop(Routine(Fibonacci(), (16,), 12, backend), operands)

        return jax.jvp(run, (x,), (1.0,))

    counts, xs = np.arange(11, dtype=np.int32), np.linspace(0.5, 9, 11)
    values, slopes = on_backend(backend, lambda b, *a: jax.vmap(lambda *own: lane(b, *own))(*a), counts, xs)
    series = [1, 1, 2, 3, 5, 8, 13, 21, 34, 55]
    expected = np.array([series[:count][::-1] + [0] * (12 - count) for count in counts])
    np.testing.assert_allclose([values.tables[0], slopes.tables[0]], [xs[:, None] * expected, expected])
    np.testing.assert_allclose(values.notes, xs / 2 ** np.maximum(np.ceil(np.log2(xs)), 0) + 2 * xs)


@pytest.mark.parametrize("seed", range(3))
def test_adaptive_runs_of_random_models_agree(seed, compiler):
    model = random_model(np.random.default_rng(200 + seed))
    function, options = [
        (fx.solve, dict(ts=[1, 3])),
        (fx.peak, dict(of=" + ".join(f"{x}^2" for x in model.states), until=3)),
        (fx.long_run, dict(until=6, last=0.7)),
    ][seed]

    def batch(backend, points):
        found = jax.vmap(lambda p: function(model, p, rtol=1e-7, backend=backend, **options))(points)
        return {name: value for name, value in vars(found).items() if name not in ("error", "at_time")}

    assert (assert_backends_agree(batch, POINTS, rtol=1e-7)["status"] == fx.Status.OK).sum() >= 8


def test_an_adaptive_run_takes_the_gpus_route_on_host_threads(host_gpu):
    def batch(backend, points):
        return jax.vmap(lambda p: fx.solve(SIRS, p, ts=[0.05, 2, 50], backend=backend).ys)(points)

    assert np.isfinite(assert_backends_agree(batch, POINTS, rtol=1e-7)["I"]).all(axis=1).sum() == 9
    assert host_gpu.last_launch()["threads"] == 32


@pytest.mark.parametrize("architecture", [80, 90])
def test_nvrtc_compiles_an_adaptive_run(architecture, cuda_compiler, monkeypatch):
    kernels = []

    def build(routine, batch):
        kernels.append(gpu_layouts.build(launch.program_of(routine, batch, launch.ROOM_ON_GPU), architecture))
        return run_anywhere(routine, batch)

    monkeypatch.setitem(choice._GENERATED, "cpu", build)
    monkeypatch.delenv("FDEJAX_BACKEND", raising=False)
    jax.jit(jax.vmap(lambda p: fx.long_run(SIRS, p, until=100))).trace(POINTS).lower(lowering_platforms=("cpu",))
    (kernel,) = kernels
    assert kernel.cubin.registers > 64 and kernel.scratch_slots < 2 * launch.ROOM_ON_GPU
