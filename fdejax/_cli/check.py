"""`fdejax check`: which backend runs simulations on each device of this machine, how fast, and whether it is right.

The answers are compared with those of XLA on the CPU, which needs no compiler of ours and no GPU.
"""

import importlib.metadata
import platform
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr

import fdejax as fx
from fdejax._core.errors import FdejaxError
from fdejax._core.version import __version__
from fdejax._jax.placement import cpu_device
from fdejax._simulate.backends.generated import nvrtc, toolchain
from fdejax._simulate.backends.loop import CompilerError
from fdejax._sweep.execution.machine import cores

_STEP, _STEPS, _STEPS_ALONE = 0.1, 2000, 200_000
_COMPARED = 32  # how many points of each job are compared with XLA on the CPU
_CPU_POINTS, _GPU_POINTS = 4096, 1 << 16
_TOLERANCES = {"float64": 1e-9, "float32": 1e-4}  # relative to the largest value


def staged(states: int) -> fx.Model:
    """An epidemic model whose infection passes through `states` - 1 stages, each of which infects after a delay."""
    stages = [f"I{k}" for k in range(1, states)]
    flows = [f"beta*exp(-m*I1)*S*({' + '.join(f'{x}(t-tau)' for x in stages)})/{len(stages)}"]
    flows += [f"g*{x}" for x in stages]
    equations = {"S": f"r*S*(1 - S/K) - {flows[0]}"} | {x: f"{flows[k]} - {flows[k + 1]}" for k, x in enumerate(stages)}
    parameters = dict(alpha=0.9, tau=2, beta=0.008, m=0.01, g=0.4, r=0.2, K=90)
    return fx.Model(equations, parameters, {"S": 50} | dict.fromkeys(stages, 1))


def _gradient(model: fx.Model, p: Any, **options: Any) -> Any:
    moving = {name: p[name] for name in ("alpha", "tau", "beta")}
    slopes = jax.grad(lambda moved: fx.solve(model, p | moved, **options).ys["S"][0])(moving)
    return {"slopes": jax.numpy.stack([slope * moving[name] for name, slope in slopes.items()])}


class Workload(NamedTuple):
    name: str
    function: Callable[..., Any]
    states: int
    compared: tuple[str, ...] = ("S", "I1")
    dtype: str = "float64"
    is_alone: bool = False

    @property
    def steps(self) -> int:
        return _STEPS_ALONE if self.is_alone else _STEPS

    def options(self) -> dict[str, Any]:
        end = _STEP * self.steps
        times = {"until": end} if self.function is fx.long_run else {"ts": [20.05, 100, end]}
        return times | {"step": _STEP, "rtol": np.inf, "dtype": self.dtype}


# These jobs cover every layout of the generated kernel: on a CPU, one lane and vectors of either precision; on a GPU,
# one warp or several for a lane, with its numbers in registers, in shared memory and in the GPU's main memory.
JOBS = (
    Workload("one trajectory", fx.solve, 3, is_alone=True),
    Workload("a sweep", fx.solve, 3),
    Workload("a sweep in float32", fx.solve, 3, dtype="float32"),
    Workload("long runs", fx.long_run, 3, ("S_low", "I1_high")),
    Workload("gradients", _gradient, 3, ("slopes",)),
    Workload("12 states", fx.solve, 12),
    Workload("24 states", fx.solve, 24),
)


def check() -> bool:
    """Print the report as it is made, and return whether every job gave the right answer where it should run."""
    for name, found in _versions():
        print(f"{name:10}{found}", flush=True)
    if cpu_device() is None:
        raise FdejaxError("The check compares with the CPU, which JAX_PLATFORMS leaves out. Add cpu to it.")
    kinds = {device.device_kind: device for device in reversed([cpu_device(), *jax.local_devices()])}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Simulations run on XLA")  # the report says so
        faults = sum(_check_device(device) for device in reversed(kinds.values()))
    print(f"\n{faults} of these jobs failed." if faults else "\nEvery job gave the right answer.")
    return not faults


def _versions() -> Iterator[tuple[str, str]]:
    yield "fdejax", __version__
    yield "Python", f"{platform.python_version()} on {platform.platform()}"
    names = {wheel.name.lower().replace("_", "-") for wheel in importlib.metadata.distributions()}
    plugins = sorted(name for name in names if name.startswith("jax-") and name.endswith("-plugin"))
    yield "JAX", ", ".join(f"{name} {importlib.metadata.version(name)}" for name in ("jax", "jaxlib", *plugins))
    try:
        found = toolchain.compiler()
        yield "C++", f"{found.version.strip()} ({' '.join(found.command)}), for {8 * found.vector_bytes}-bit registers"
    except CompilerError as error:
        yield "C++", str(error)
    if jax.default_backend() == "cpu":
        cause = "its CUDA plugin did not start" if plugins else "it is not installed for CUDA"
        chosen = jax.config.values["jax_platforms"]
        yield "GPU", f"JAX uses none: {f'JAX_PLATFORMS is {chosen}' if chosen else cause}"
        return
    try:
        yield "NVRTC", ".".join(map(str, nvrtc.version()))
    except CompilerError as error:
        yield "NVRTC", str(error)


def _check_device(device: Any) -> int:
    """Run every job on the device, print a row for each, and return how many failed."""
    is_cpu = device.platform == "cpu"
    with jax.default_device(device):
        expected = fx.which_backend(fx.solve, staged(3), **JOBS[0].options())
    print(f"\n{f'The CPU, {cores()} cores' if is_cpu else device.device_kind}: {expected}")
    print(f"  {'':20}{'points':>7}{'ns a step':>11}{'first call (s)':>16}{'difference':>12}", flush=True)
    faults = 0
    for job in JOBS:
        print(f"  {job.name:20}", end="", flush=True)
        try:
            row, fault = _tried(job, device, _CPU_POINTS if is_cpu else _GPU_POINTS, expected)
        except (jax.errors.JaxRuntimeError, FdejaxError) as error:
            row, fault = "", f"{error!s:.300}"
        print(row + (f"  FAILED: {fault}" if fault else ""), flush=True)
        faults += bool(fault)
    return faults


def _tried(job: Workload, device: Any, count: int, expected: str) -> tuple[str, str]:
    """Run one job, and return its row of figures and what went wrong, which is "" if nothing did."""
    model, count = staged(job.states), 1 if job.is_alone else count
    # The delays run from none, through less than a step, to fifty steps. Each order meets delays of all lengths.
    place = (np.arange(count) + job.is_alone * 0.7) / count
    points = xr.Dataset({"alpha": ("point", 1 - 0.4 * (37.3 * place % 1)), "tau": ("point", 5 * place**2)})

    def swept(places: Any = slice(None), **options: Any) -> tuple[Any, float]:
        started = time.perf_counter()
        found = fx.sweep(job.function, model, points.isel(point=places), progress=False, **job.options(), **options)
        return found, time.perf_counter() - started

    with jax.default_device(device):
        (found, first_seconds), (_, seconds) = swept(), swept()
    compared = np.unique(np.linspace(0, count - 1, _COMPARED).astype(int))
    with jax.default_device(cpu_device()):
        truth, _ = swept(compared, backend="xla")
    gap = np.max(
        [abs(found[x].values[compared] - truth[x].values).max() / abs(truth[x].values).max() for x in job.compared]
    )
    row = f"{count:7}{1e9 * seconds / count / job.steps:11.3g}{first_seconds:16.1f}{gap:12.0e}"
    if not gap <= _TOLERANCES[job.dtype]:
        return row, f"it differs from XLA on the CPU by more than {_TOLERANCES[job.dtype]:g}"
    is_abandoned = expected.startswith("generated") and found.attrs["backend"] != expected
    return row, found.attrs["backend"] * is_abandoned
