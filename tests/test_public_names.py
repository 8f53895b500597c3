"""What users' programs and files rely on. These lists may grow, and nothing in them may change."""

import ast
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import fdejax as fx

PACKAGE = Path(fx.__file__).parent
ENGINE = "params store client batch_size progress"
ARGUMENTS = {
    "Model": "equations parameters initial * order history terms infections disease_free name max_delay "
    "initial_slope derivative normalization dimensions indices",
    "load_model": "name_or_path *",
    "solve": "model params * ts step method rtol dtype backend outputs",
    "peak": "model params * of until step method rtol dtype backend",
    "long_run": "model params * until step last method rtol dtype backend",
    "extrema": "model params * of until step last count method rtol dtype backend",
    "lyapunov_exponents": "model params * until step count last method rtol backend",
    "which_backend": "f model params *",
    "equilibrium": "model params * at time",
    "equilibria": "model params * within time",
    "r0": "model params * time period",
    "invasion_number": "model params * births time",
    "derive": "model * time_limit",
    "critical_delay": "model params * at delay up_to time",
    "critical_mode": "model params * at delay up_to time",
    "stability": "model params * at time",
    "stability_windows": "model params * up_to at delay time",
    "roots": "model params * at count time",
    "hopf": "model params * parameter between at time",
    "crossings": "model params * up_to at delay time",
    "branches": "model params * parameter between within time",
    "bifurcation_curves": "model params * within at time",
    "cycles": "model params * parameter between at time",
    "sweep": f"f model over * {ENGINE} options",
    "bifurcation_map": f"model over * at delay up_to time {ENGINE}",
    "sensitivity": "f model params * wrt options",
    "global_sensitivity": f"f model ranges * method samples seed {ENGINE} options",
    "read_cases": "path * time columns where dayfirst start end origin weeks series repeated missing decimal "
    "date_format sheet encoding year dated",
    "fit": "model cases * observe free params likelihood t0 interval starts seed step method progress backend "
    "autocorrelation",
    "compare": "fits *",
    "log_likelihood": "model cases * observe likelihood t0 interval step method backend",
    "optimal_control": "model params * controls cost until final_cost cost_order totals step starts tolerance "
    "method rtol backend",
    "plot": "result * ax variables phase boundary against equilibrium",
}
ENUMS = {
    "Status": "OK INVALID_PARAMETER NO_EQUILIBRIUM DEGENERATE UNCERTAIN INACCURATE NEGATIVE DIVERGED",
    "Reason": """NONE INVALID_VALUE STRAY_DELAY BELOW_ZERO NOT_FINITE LONG_STEP CHAOS ROUNDING CHATTER STEP_LIMIT
        MEMORY_LIMIT SHARP_KERNEL SHORT_RUN NOT_OPTIMAL NOT_FOUND DRIFTING_TOTAL NOT_ISOLATED DOUBTFUL_SEARCH
        ROUGH_INTEGRAL BROKEN_TOTAL ZERO_ROOT NEAR_AXIS UNCLEAR_CROSSING LONG_SEARCH NO_LIMIT MISSING_ROOTS
        NO_COEFFICIENT AT_BIFURCATION NO_RESIDENTS NO_SLOPE NEGATIVE_FLOW ENDLESS_INFECTION RESTLESS SEASONAL_HOSTS
        NOT_PERIODIC SHARP_SEASONS""",
    "Outcome": "UNDECIDED STEADY OSCILLATING UNBOUNDED",
    "Regime": "UNKNOWN DISEASE_FREE STABLE UNSTABLE BISTABLE",
}
RESULTS = """Solution Peak LongRun Extrema LyapunovExponents Equilibrium CriticalDelay Stability Roots Hopf Fit Formulas
OptimalControl CriticalMode"""
# A package may import those named here, and whatever they may.
BUILDS_ON = {
    "_core": "",
    "_jax": "_core",
    "_numerics": "_jax",
    "_data": "_core",
    "_spectrum": "_numerics",
    "_model": "_numerics _data",
    "_simulate": "_model _spectrum",
    "_control": "_simulate",
    "_equilibria": "_model",
    "_stability": "_equilibria _spectrum",
    "_sweep": "_model",
    "_thresholds": "_stability",
    "_continuation": "_thresholds _sweep",
    "_symbolic": "_equilibria",
    "_maps": "_thresholds _sweep",
    "_sensitivity": "_simulate _sweep",
    "_inference": "_simulate _sweep _data",
    "_plotting": "_sweep",
    "_cli": "_simulate _stability _plotting _symbolic",
}
JAX_ONLY = "_core _jax _numerics _spectrum _model _simulate _control _equilibria _stability _thresholds"


def may_import(package):
    return {package}.union(*map(may_import, BUILDS_ON[package].split()))


def test_the_public_names():
    assert sorted(fx.__all__) == sorted([*ARGUMENTS, *ENUMS, *RESULTS.split(), "FdejaxError"])
    assert all(">>>" in getattr(fx, name).__doc__ for name in fx.__all__ if name not in RESULTS.split())
    assert issubclass(fx.FdejaxError, ValueError)
    assert (PACKAGE / "py.typed").exists()


@pytest.mark.parametrize("name", ARGUMENTS)
def test_arguments(name):
    positional, keywords = (part.split() for part in ARGUMENTS[name].split("*"))
    arguments = inspect.signature(getattr(fx, name)).parameters
    assert [key for key, a in arguments.items() if a.kind is a.POSITIONAL_OR_KEYWORD] == positional
    assert set(keywords) == {key for key, a in arguments.items() if a.kind is a.KEYWORD_ONLY}


@pytest.mark.parametrize("name", ENUMS)
def test_the_integers_of_an_enum(name):
    assert {int(code): code.name for code in getattr(fx, name)} == dict(enumerate(ENUMS[name].split()))


@pytest.mark.parametrize("layer", [path.parent.name for path in sorted(PACKAGE.glob("_*/__init__.py"))])
def test_imports_point_one_way(layer):
    nodes = [node for path in (PACKAGE / layer).rglob("*.py") for node in ast.walk(ast.parse(path.read_bytes()))]
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    modules |= {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    assert {name.split(".")[1] for name in modules if name.startswith("fdejax.")} <= may_import(layer)
    if layer in JAX_ONLY.split():
        assert not {name.split(".")[0] for name in modules} & {"xarray", "pandas", "matplotlib", "optax"}


def test_importing_changes_only_the_64_bit_mode():
    script = """
import os, jax
before, environment = dict(jax.config.values), dict(os.environ)
from fdejax import *
changed = [key for key, value in before.items() if jax.config.values[key] != value]
print(changed, environment == dict(os.environ), jax._src.xla_bridge.backends_are_initialized())
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "['jax_enable_x64'] True False"
