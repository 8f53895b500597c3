import gc
import os
from pathlib import Path

import numpy as np
import pytest

# Hundreds of traced programs stay cached, and at its usual pace the collector would walk them over and over.
gc.set_threshold(50_000, 20, 100)
os.environ["FDEJAX_NO_CACHE"] = "1"  # tests patch internals, and count what is compiled
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # each core has a test of its own, and idle threads would spin beside it


# Nearly every test in these compiles a model or a kernel of its own.
SLOW_THROUGHOUT = (
    *("auditing/", "backends/", "sweep/test_cluster.py", "simulate/test_resolution.py", "simulate/test_implicit.py"),
    *("equilibria/test_conserved_integrals.py", "equilibria/test_untidy_models.py", "equilibria/test_lists.py"),
    *("stability/test_hard_searches.py", "jax_layer/test_settings.py", "inference/test_new_process.py"),
    "sweep/test_accelerators.py::test_small_work_goes_to_the_cores",
)
# This sample of the backends' tests stays in `make test`: both backends, and the GPU's kernel on host threads.
SAMPLED = (
    "backends/test_choice.py::test_a_forced_backend_is_never_replaced",
    "backends/test_routines.py::test_lanes_turn_their_own_loops",
    "backends/test_agreement.py::test_cycles_and_their_periods",
    "backends/test_gpu.py::test_trajectories_on_host_threads[3-1]",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        name = item.nodeid.removeprefix("tests/")
        if name.startswith(SLOW_THROUGHOUT) and not name.startswith(SAMPLED):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True)
def _comparisons_hold_a_number(monkeypatch):
    """NumPy finds NaN close to NaN, so two results that both failed would agree. Pass `equal_nan=True` to mean that."""
    assert_allclose = np.testing.assert_allclose

    def strictly(actual, desired, *arguments, **options):
        __tracebackhide__ = True
        assert_allclose(actual, desired, *arguments, **options)
        assert options.get("equal_nan") or not np.isnan(actual).all(), "no number was compared"

    monkeypatch.setattr(np.testing, "assert_allclose", strictly)


@pytest.fixture(scope="session")
def case_files():
    """The folder of published case files, which belong to their publishers and are not part of this project."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the published case files are not beside this checkout")
    return folder
