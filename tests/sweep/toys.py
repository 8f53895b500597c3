"""Point functions with known answers that compile in no time."""

import contextlib
import warnings
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

import fdejax as fx
from fdejax._core.codes import first_fault
from fdejax._core.results import ByState, Result, field
from fdejax._model.plan import Plan
from fdejax._model.point_functions import point_function

model = fx.Model(
    {"y": "-k*y(t - tau)", "time": "omega + β"},
    {"alpha": 0.9, "tau": 1, "k": 0.5, "omega": 2, "β": 3},
    {"y": 1, "time": 0},
)


class Decay(Result):
    ts: jax.Array = field(along="time", role="coordinate")
    ys: ByState = field(along="time", keeps_names=True)
    high: ByState
    omega: jax.Array
    roots: jax.Array = field(along="root")
    stable: jax.Array
    status: jax.Array


def at_point(system, p, ts):
    ys = ByState(y=jnp.exp(-p["k"] * ts ** p["alpha"]), time=p["tau"] * ts)
    return Decay(
        ts=ts,
        ys=ys,
        high=ByState({state: values.max() for state, values in ys.items()}),
        omega=p["omega"] * p["β"],
        roots=jnp.array([1j, -1j]) * p["tau"] - p["k"],
        stable=p["k"] * p["tau"] < 1,
        status=first_fault((~system.is_valid(p), fx.Status.INVALID_PARAMETER)),
    )


@dataclass(frozen=True)
class DecayKernel:
    system: object

    def __call__(self, swept, fixed, ts):
        return jax.vmap(lambda own: at_point(self.system, fixed | own, ts))(swept)


@point_function(Decay, "trajectories")
def decay(request, *, ts):
    system, ts = request.model._system, np.asarray(ts, float)
    return Plan(
        DecayKernel(system), ts, lambda p: at_point(system, p, jnp.asarray(ts)), coords={"time": ts}, cpu_lanes=16
    )


@dataclass(frozen=True)
class ThresholdKernel:
    def __call__(self, swept, fixed, taus):
        p = fixed | swept
        return {"tau_star": p["alpha"] / p["k"], "stable": taus < (p["alpha"] / p["k"])[:, None]}


def plan_threshold(request):
    """Shares its work along tau, as a bifurcation map does."""
    return Plan(ThresholdKernel(), request.swept["tau"], dims={"stable": ("tau",)}, inner=("tau",), cpu_lanes=4)


@dataclass(frozen=True)
class RampKernel:
    has_reason: bool

    def __call__(self, swept, fixed, times):
        reasons = {"reason": jnp.zeros(len(swept["k"]), jnp.int8)} if self.has_reason else {}
        return {"y": swept["k"][:, None] * times, **reasons}


@contextlib.contextmanager
def counting_compilations():
    seen = []

    def listen(event, seconds, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def assert_same_bits(one, other):
    xr.testing.assert_identical(one, other)
    assert list(one.data_vars) == list(other.data_vars)
    for name in one.data_vars:
        assert one[name].values.tobytes() == other[name].values.tobytes()


def assert_survives_files(ds, folder):
    ds.to_netcdf(folder / "saved.nc", engine="h5netcdf")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*specification")
        ds.to_zarr(folder / "saved.zarr")
        reopened = [xr.load_dataset(folder / "saved.nc", engine="h5netcdf"), xr.open_zarr(folder / "saved.zarr")]
    for again in reopened:
        xr.testing.assert_identical(ds, again)
        assert all(again[name].dtype == ds[name].dtype for name in ds.data_vars)
