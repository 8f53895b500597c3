"""The engine with the real point functions."""

import re

import jax
import numpy as np
import pytest

import fdejax as fx
from fdejax._sweep.datasets import point_dataset
from tests.sweep.toys import assert_same_bits, assert_survives_files, counting_compilations

# D y = -k y(t - tau) is 1 - k t up to tau, and `blow` makes it reach infinity soon after 0.
lag = fx.Model({"y": "-k*y(t - tau) + blow*y^2"}, {"alpha": 1, "tau": 2, "k": 0.5, "blow": 0}, {"y": 1})
RUN = dict(ts=[0.0, 1.0, 1.5], step=0.01, rtol=np.inf)


def test_trajectories_with_bad_points_among_them(tmp_path):
    over = {"alpha": [1, 0.5, 1.5, np.nan], "blow": [0, 50]}
    ds = fx.sweep(fx.solve, lag, over, **RUN)
    assert list(ds.data_vars) == ["y", "error", "status", "reason"] and ds["y"].dims == ("alpha", "blow", "time")
    assert ds["status"].values.tolist() == [[0, fx.Status.DIVERGED]] * 2 + [[fx.Status.INVALID_PARAMETER] * 2] * 2
    ts = ds["time"].values
    np.testing.assert_allclose(ds["y"][:2, 0], [1 - 0.5 * ts, 1 - np.sqrt(ts / np.pi)], atol=1e-6)
    assert_survives_files(ds, tmp_path)
    with counting_compilations() as compilations:
        assert_same_bits(fx.sweep(fx.solve, lag, over, store=tmp_path / "store", **RUN), ds)
        fx.sweep(fx.solve, lag, {"alpha": [0.9, 0.8, 0.7, 0.6], "blow": [0, 0.1]}, params={"k": 0.4}, **RUN)
    assert not compilations


def test_derivatives_pass_through_a_batched_kernel():
    ds = fx.global_sensitivity(fx.solve, lag, {"k": (0.2, 0.6)}, method="dgsm", samples=8, **RUN)
    np.testing.assert_allclose(ds["mean_square_derivative_y"].sel(parameter="k"), ds["time"] ** 2, atol=1e-6)


def test_one_equilibrium_as_a_dataset():
    ds = point_dataset(fx.equilibrium(lag))
    assert ds.attrs["kind"] == "equilibrium" and list(ds.data_vars) == ["y", "status", "reason"]
    assert ds["y"] == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(("function", "options"), [("solve", RUN), ("critical_delay", {}), ("stability", {})])
def test_lowering_for_cuda_needs_no_host(function, options):
    model = fx.load_model("sirs")
    batch = jax.jit(jax.vmap(lambda alpha, beta: getattr(fx, function)(model, dict(alpha=alpha, beta=beta), **options)))
    text = batch.trace(np.ones(8), np.ones(8)).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text or "fdejax_launch" in text
    assert not re.search(r"callback|lapack|stablehlo\.(send|recv|infeed|outfeed)", text)


def test_lists_cannot_be_swept():
    with pytest.raises(fx.FdejaxError, match=r"Sweep fx\.equilibrium"):
        fx.sweep(fx.equilibria, lag, {"k": [1]})
