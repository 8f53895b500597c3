"""Each cause of a failure has its own reason, alone and in a dataset."""

import dataclasses

import numpy as np
import pytest

import fdejax as fx
from fdejax import Reason

SIS = fx.Model(
    {"S": "A - b*S*I - d*S + g*I", "I": "b*S*I - (d + g)*I + m"},
    {"alpha": 1, "A": 1, "b": 1, "d": 0.5, "g": 0.5, "m": 0},
    {"S": 1, "I": 0.1},
    infections={"I": "b*S*I"},
)
HAYES = fx.Model({"y": "-a*y - b*y(t - tau)"}, {"alpha": 1, "a": 0, "b": 1, "tau": 1}, {"y": 1})


def names(codes):
    return [Reason(code).name for code in np.ravel(codes)]


def test_every_result_ends_with_a_status_and_a_reason():
    results = [each for name in fx.__all__ if hasattr(each := getattr(fx, name), "_kind")]
    assert len(results) == 12
    for result in results:
        assert [member.name for member in dataclasses.fields(result)][-2:] == ["status", "reason"]
    assert len({str(reason) for reason in Reason}) == len(Reason)


def test_the_causes_of_an_unknown_count():
    # With a = 0 and b = 1 a pair of roots is on the axis at tau = π/2, and no order is 3.
    ds = fx.sweep(fx.stability, HAYES, {"alpha": [1, 3], "tau": [1, np.pi / 2]})
    assert names(ds["reason"]) == ["NONE", "NEAR_AXIS", "INVALID_VALUE", "INVALID_VALUE"]
    assert ds["status"].values.ravel().tolist() == [Reason(code).status for code in ds["reason"].values.ravel()]
    assert ds["reason"].attrs["flag_meanings"].split() == [reason.name for reason in Reason]


def test_a_sweep_of_r0_says_why_it_is_nan():
    ds = fx.sweep(fx.r0, SIS, {"g": [0.5, -0.6], "m": [0, 0.1]})
    assert names(ds["reason"]) == ["NONE", "NO_RESIDENTS", "ENDLESS_INFECTION", "NO_RESIDENTS"]
    np.testing.assert_allclose(ds["r0"], [[2, np.nan], [np.nan, np.nan]])
    with pytest.warns(UserWarning, match="R0 is NaN. Some infections never end"):
        assert np.isnan(fx.r0(SIS, {"g": -0.6}))


def test_a_missing_equilibrium():
    found = fx.equilibrium(SIS, {"b": 0.1})
    assert (found.status, found.reason) == (fx.Status.NO_EQUILIBRIUM, Reason.NOT_FOUND)


def test_a_centre_has_roots_on_the_axis():
    centre = fx.Model({"x": "-y", "y": "x"}, {"alpha": 1}, {"x": 1, "y": 0})
    assert fx.stability(centre).reason == Reason.NEAR_AXIS
