"""Which stretch of time a row's new cases belong to. The counts are exact, so the truth must come back."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fdejax as fx
from tests.data.files import read

GROWTH = fx.Model({"C": "r*C"}, dict(alpha=1, r=0.05, C0=100), {"C": "C0"})
MONTHS = pd.period_range("2021-03", periods=12, freq="M")
WEEKS = pd.period_range("2021-03-01", periods=12, freq="W")
REPORTS = np.cumsum([2, 1, 4, 7, 1, 3, 11, 2, 5, 3] * 2)


def total(when):
    """C, at days since New Year 2021 or at dates."""
    days = (when - pd.Timestamp("2021-01-01")).days if isinstance(when, pd.DatetimeIndex) else when
    return 1e5 * np.exp(0.01 * np.asarray(days))


def new_in(periods):
    return total((periods + 1).start_time) - total(periods.start_time)


def case_file(folder, periods, spelling):
    lines = zip(periods.start_time.strftime(spelling), new_in(periods), total(periods.start_time), strict=True)
    return read(folder, "time,new,all\n" + "".join(f"{time},{new:.0f},{now:.0f}\n" for time, new, now in lines))


def fit(cases, **changes):
    options = {"observe": {"new": "increment(C)"}, "t0": "2021-01-01", "step": 0.25, "starts": 4} | changes
    return fx.fit(GROWTH, cases, free=dict(r=(0.001, 0.05), C0=(1e3, 1e7)), likelihood="poisson", **options)


def assert_true(found, start=1e5):
    np.testing.assert_allclose([found.params["r"], found.params["C0"]], [0.01, start], rtol=5e-4)
    assert "overlap" not in " ".join(found.warnings)


@pytest.mark.parametrize(("periods", "spelling"), [(MONTHS, "%Y-%m"), (WEEKS, "%G-W%V")], ids=["months", "weeks"])
def test_a_row_covers_the_period_that_it_names(tmp_path, periods, spelling):
    cases = case_file(tmp_path, periods, spelling)
    cases.to_netcdf(tmp_path / "cases.nc")
    found = fit(xr.load_dataset(tmp_path / "cases.nc").drop_isel(time=[3]))
    assert_true(found)
    later = periods + 12
    np.testing.assert_allclose(found.predict(later.start_time)["new"], new_in(later), rtol=1e-3)
    assert_true(fit(cases.to_dataframe()))
    assert_true(fit(pd.DataFrame({"new": new_in(periods)}, periods)))
    assert_true(fit(cases, t0=None), start=total(periods.start_time)[0])


def test_prevalence_is_read_on_the_first_day_of_a_period(tmp_path):
    cases = case_file(tmp_path, WEEKS, "%G-W%V")
    assert_true(fit(cases, observe={"new": "increment(C)", "all": "C"}))
    assert_true(fit(cases, observe={"all": "C"}, t0=None), start=total((WEEKS - 1).start_time)[0])


def test_a_given_interval_ends_with_the_period(tmp_path):
    assert_true(fit(case_file(tmp_path, WEEKS, "%G-W%V"), interval=7))
    assert_true(fit(pd.DataFrame({"new": new_in(WEEKS - 1) + new_in(WEEKS)}, WEEKS)[::2], interval=14))


def test_a_date_ends_its_window():
    assert_true(fit(pd.DataFrame({"date": (WEEKS + 1).start_time, "new": new_in(WEEKS)})))


def test_reports_at_uneven_gaps():
    new = np.diff(total(np.append(0, REPORTS)))
    cases = pd.DataFrame({"time": REPORTS, "new": np.where(np.arange(20) % 7, new, np.nan)})
    assert "interval='since_last'" in " ".join(fit(cases, t0=-9, interval=3).warnings)
    found = fit(cases[::-1], t0=0, interval="since_last")
    assert_true(found)
    np.testing.assert_allclose(found.predict()["new"], new[1:], rtol=1e-3)
    np.testing.assert_allclose(found.predict(REPORTS[1:])["new"], new[1:], rtol=1e-3)
    np.testing.assert_allclose(found.predict([90, 80])["new"], np.diff(total([78, 80, 90]))[::-1], rtol=1e-3)
    assert_true(fit(pd.DataFrame({"time": REPORTS, "new": new}), t0=0, interval="since_last"))


def test_the_curve_passes_through_the_fitted_months():
    drawn = fit(pd.DataFrame({"new": new_in(MONTHS)}, MONTHS)).to_dataset().isel(column=0)
    np.testing.assert_allclose(np.interp(drawn["time"], drawn["curve_time"], drawn["curve"]), drawn["fitted"], 5e-3)


@pytest.mark.parametrize(
    ("cases", "changes", "message"),
    [
        (pd.DataFrame({"new": new_in(MONTHS)}, MONTHS), {"t0": "2021-03-02"}, "earlier t0"),
        (pd.DataFrame({"time": REPORTS, "new": 5}), {"t0": 2, "interval": "since_last"}, "before the model starts"),
        (pd.DataFrame({"time": REPORTS, "new": 5}), {"t0": 0, "interval": "since last"}, "or 'since_last'"),
    ],
)
def test_windows_that_cannot_be(cases, changes, message):
    with pytest.raises(fx.FdejaxError, match=message):
        fit(cases, **changes)
