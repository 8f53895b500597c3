"""Prints the benchmarks as Markdown. Run it on a quiet machine, as `python -m benchmarks [NAME ...] [--quick]`."""

import argparse
import os
import platform
import subprocess
import sys

import jax

import fdejax as fx
from benchmarks.harness import ROOT
from fdejax._sweep.execution.machine import cores

NAMES = (
    "accuracy",
    "solver",
    "kernels",
    "delays",
    "groups",
    "networks",
    "stability",
    "dynamics",
    "formulas",
    "sweeps",
    "fitting",
    "forecasts",
    "control",
    "first_calls",
)

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)}; by default all")
parser.add_argument("--quick", action="store_true", help="small sizes, to see that everything runs")
arguments = parser.parse_args()
if unknown := set(arguments.names) - set(NAMES):
    parser.error(f"there is no benchmark {', '.join(unknown)}")

os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # several processes share a GPU
os.environ["FDEJAX_NO_CACHE"] = "1"  # or the times to compile would be those to load
print(f"fdejax {fx.__version__}, jax {jax.__version__}, Python {platform.python_version()}")
print(f"{platform.machine()}, {cores()} cores; devices: {', '.join(device.device_kind for device in jax.devices())}")
for name in arguments.names or NAMES:
    print(f"\n## {name.replace('_', ' ').capitalize()}", flush=True)
    # A process of its own, as a benchmark may pin itself to one core.
    script = f"from benchmarks.{name} import run; run({arguments.quick})"
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True)
