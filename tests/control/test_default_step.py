"""With no step, a control meets its tolerance far from the model's own values too."""

import numpy as np
import pytest

import fdejax as fx

pytestmark = pytest.mark.slow
tracking = fx.Model({"y": "u - k*y"}, dict(alpha=1, k=0.01, u=0), {"y": 1})


def least_cost(k):
    """Of the integral of y² + u² over a long time, by Riccati's equation."""
    return np.hypot(k, 1) - k


def test_a_best_control_that_is_far_faster_than_the_model():
    best = fx.optimal_control(tracking, controls={"u": (-5, 5)}, cost="y^2 + u^2", until=200)
    assert (best.status, best.cost) == (fx.Status.OK, pytest.approx(least_cost(0.01), rel=1e-3))


def test_a_sweep_to_rates_far_above_the_default():
    ds = fx.sweep(
        fx.optimal_control, tracking, {"k": [1, 10, np.nan]}, controls={"u": (-5, 5)}, cost="y^2 + u^2", until=40
    )
    assert ds["status"].values.tolist() == [fx.Status.OK, fx.Status.OK, fx.Status.INVALID_PARAMETER]
    np.testing.assert_allclose(ds["cost"][:2], least_cost(np.array([1, 10])), rtol=1e-3)


def test_a_sweep_of_a_price_that_makes_the_best_control_fast():
    """With a price w on u², the least cost is w (√(k² + 1/w) - k). The model alone shows nothing of that rate."""
    priced = tracking.replace(parameters={"w": 1})
    ds = fx.sweep(
        fx.optimal_control, priced, {"w": [0.5, 2, 10]}, controls={"u": (-5, 5)}, cost="y^2 + w*u^2", until=100
    )
    assert (ds["status"] == fx.Status.OK).all()
    np.testing.assert_allclose(ds["cost"], ds["w"] * (np.sqrt(1e-4 + 1 / ds["w"]) - 0.01), rtol=1e-3)


def test_an_older_store_opens_although_the_default_step_has_changed(tmp_path, monkeypatch):
    def swept():
        options = dict(controls={"u": (-5, 5)}, cost="y^2 + u^2", until=40, store=tmp_path)
        return fx.sweep(fx.optimal_control, tracking, {"k": [1, 10]}, **options)

    with monkeypatch.context() as older:
        older.setattr("fdejax._control.optimal_control.MOST_STEPS", 64)
        older.setattr("fdejax._sweep.storage.store.__version__", "0.2.0")
        stored = swept().load()
    with pytest.warns(UserWarning, match=r"numbers of fdejax 0\.2\.0"):
        assert swept().identical(stored)
    assert stored.sizes["time"] == 65
