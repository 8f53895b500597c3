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
    found = fit(cases[::-1], t0=0, interval="since_row")
    assert_true(found)
    np.testing.assert_allclose(found.predict()["new"], new[1:], rtol=1e-3)
    np.testing.assert_allclose(found.predict(REPORTS[1:])["new"], new[1:], rtol=1e-3)
    np.testing.assert_allclose(found.predict([90, 80])["new"], total([90, 80]) - total(78), rtol=1e-3)
    assert_true(fit(pd.DataFrame({"time": REPORTS, "new": new}), t0=0, interval="since_last"))


def counts_at(days, start=0):
    """Each is the new cases since the one before."""
    return pd.Series(np.diff(total(np.append(start, days))), pd.Index(days, name="time"))


def assert_exact(cases, start=1e5, observe=None, **options):
    """At the truth each mean is its count, and the likelihood is then that of a normal error of 0."""
    observe = observe or {name: "increment(C)" for name in ("new", "dead") if name in cases}
    f = fx.log_likelihood(GROWTH, cases, observe=observe, likelihood="normal", step=0.01, **options)
    count = sum(int(cases[name].count()) for name in observe)
    assert f({"r": 0.01, "C0": start}, dispersion=1) == pytest.approx(-count * np.log(2 * np.pi) / 2, abs=0.01)


DAYS = np.arange(1, 57)
DAILY = counts_at(DAYS)


@pytest.mark.parametrize(
    ("dead", "options"),
    [
        (counts_at(DAYS[6::7]), {}),
        (counts_at(DAYS[6::7]).drop(21), {}),
        (counts_at(DAYS[27::7], 21), {}),
        (counts_at(DAYS[27::7], 21), {"interval": "since_last"}),
        (counts_at(DAYS[np.isin(DAYS % 7, [0, 3])]), {}),
        (counts_at(DAYS[np.isin(DAYS % 7, [0, 2, 4])]), {"t0": 0}),
        (counts_at([7, 14, 20, 28, 35, 43, 49]), {}),
        (counts_at(REPORTS[:12]), {"interval": "since_last"}),
        (counts_at(REPORTS[:12]), {"interval": {"dead": "since_last"}, "t0": 0}),
        (DAILY.drop([4, 5, 30, 44]), {}),
    ],
    ids=["weekly", "one lost", "late", "late, since", "twice", "thrice", "holidays", "uneven", "by column", "blanks"],
)
def test_each_column_has_its_own_windows(dead, options):
    assert_exact(pd.DataFrame({"new": DAILY, "dead": dead}), **{"t0": 0} | options)


def test_the_model_starts_where_the_earliest_window_opens():
    assert_exact(pd.DataFrame({"new": DAILY, "dead": counts_at(DAYS[::7], -6)}), start=total(-6))


@pytest.mark.parametrize(
    "days", [REPORTS, DAYS[DAYS % 7 < 5], np.r_[1:30, 36:60:7]], ids=["uneven", "no weekends", "daily, then weekly"]
)
def test_gaps_that_may_or_may_not_hold_cases_are_refused(days):
    cases = counts_at(days).to_frame("new")
    with pytest.raises(fx.FdejaxError, match=r"uneven gaps.*interval='since_last'.*interval="):
        assert_exact(cases, t0=0)
    assert_exact(cases, t0=0, interval="since_last")


@pytest.mark.parametrize("rows", ["xxx.xxxxxx.x.x", "x.x.xx.x.x..xx", "xx.xxxxxx.xxxxxxxxxxx", "x.xxxxxx.xxxxx"])
def test_blanks_in_a_short_daily_series_are_lost_days(rows):
    new = DAILY[: len(rows)].where([row == "x" for row in rows])
    assert_exact(pd.DataFrame({"new": new.values}, pd.date_range("2021-01-05", periods=len(rows))), t0="2021-01-04")


def test_a_fortnight_without_sundays_is_refused():
    new = DAILY[:14].where([row == "x" for row in "x.xxxxxx.xxxxx"])
    with pytest.raises(fx.FdejaxError, match="uneven gaps"):
        assert_exact(pd.DataFrame({"new": new.values}, pd.date_range("2021-01-02", periods=14)))


def test_a_quarterly_column_in_a_table_of_months():
    dead = pd.Series(new_in(MONTHS), MONTHS).rolling(3).sum()[2::3]
    assert_exact(pd.DataFrame({"new": pd.Series(new_in(MONTHS), MONTHS), "dead": dead}), t0="2021-01-01")


QUARTERS = pd.period_range("2021Q2", periods=4, freq="Q")
US_WEEKS = pd.period_range("2021-03-07", periods=8, freq="W-SAT")


@pytest.mark.parametrize(
    ("heading", "periods", "cells"),
    [
        ("week_start", WEEKS, WEEKS.start_time),
        ("Week commencing", WEEKS, WEEKS.start_time.strftime("%d %b %Y")),
        ("Week of", US_WEEKS, US_WEEKS.start_time),
        ("start_date", US_WEEKS, US_WEEKS.start_time),
        ("week", WEEKS, WEEKS.start_time),
        ("week", WEEKS, WEEKS.start_time.strftime("%G-W%V")),
        ("week", WEEKS, WEEKS.astype(str)),
        ("week ending", WEEKS, (WEEKS + 1).start_time),
        ("yearweek", WEEKS, WEEKS.start_time.strftime("%G%V").astype(int)),
        ("date", MONTHS, MONTHS.start_time),
        ("month", MONTHS, MONTHS.strftime("%Y-%m")),
        ("month", MONTHS, MONTHS.strftime("%Y%m").astype(int)),
        ("period_end", MONTHS, (MONTHS + 1).start_time),
        ("quarter", QUARTERS, QUARTERS.astype(str)),
        ("when", QUARTERS, QUARTERS),
    ],
)
def test_files_and_frames_agree_on_the_period(tmp_path, heading, periods, cells):
    frame = pd.DataFrame({heading: cells, "new": new_in(periods)})
    for cases in (frame, fx.read_cases(frame), read(tmp_path, frame.to_csv(index=False))):
        assert_exact(cases, t0="2021-01-01")


def test_months_that_are_dated_by_their_last_day():
    ends = MONTHS.end_time.normalize()
    cases = pd.DataFrame({"date": ends, "new": total(ends) - total((MONTHS - 1).end_time.normalize())})
    assert_exact(cases.drop(index=4), t0="2021-01-01")


def test_a_sunday_may_begin_or_end_its_week():
    cases = pd.DataFrame({"week": US_WEEKS.start_time, "new": new_in(US_WEEKS), "all": total(US_WEEKS.start_time)})
    with pytest.raises(fx.FdejaxError, match="dated='start'"):
        assert_exact(cases, t0="2021-01-01")
    assert_exact(cases, observe={"all": "C"}, t0="2021-01-01")
    assert_exact(fx.read_cases(cases, dated="start"), t0="2021-01-01")


def test_numbers_may_begin_their_periods():
    assert_exact(pd.DataFrame({"week_start": DAYS[6::7] - 7, "new": counts_at(DAYS[6::7]).values}), t0=0)


@pytest.mark.parametrize("hours", [np.arange(1, 9) * 36, np.arange(1, 9) * 6, [33, 62, 81, 110, 128, 159]])
def test_the_time_of_day_counts(tmp_path, hours):
    days = np.divide(hours, 24)
    stamps = pd.Timestamp("2021-01-01") + pd.to_timedelta(hours, "h")
    frame = pd.DataFrame({"date": stamps, "all": total(days), "new": counts_at(days).values})
    zoned = frame.assign(date=stamps.tz_localize("Asia/Tokyo"))
    for cases, t0 in ((frame, "2021-01-01"), (zoned, "2020-12-31T15:00Z")):
        for each in (cases, read(tmp_path, cases.to_csv(index=False))):
            assert_exact(each, observe={"all": "C", "new": "increment(C)"}, t0=t0, interval="since_last")


@pytest.mark.parametrize("interval", [None, "since_last"])
def test_a_time_is_predicted_alike_whichever_others_are_asked_for(interval):
    dates = pd.date_range("2021-01-02 18:00", periods=len(DAYS))
    cases = pd.DataFrame({"new": DAILY, "dead": counts_at(DAYS[6::7])}).round().set_axis(dates)
    observe = dict.fromkeys(cases, "increment(C)")
    found = fit(cases, observe=observe, t0="2021-01-01 18:00", interval=interval, autocorrelation=True)
    ts = ["2021-01-15 18:00", "2021-01-16 06:00", "2021-03-05", "2021-03-12"]
    together = found.predict(ts)
    assert together["time"].values.tolist() == [13, 13.5, 62, 69]
    np.testing.assert_allclose(together["dead"][[0, 2]], total([14, 63]) - total([7, 56]), rtol=2e-3)
    for ask in (found.predict, lambda times: found.forecast(times, draws=512)):
        for place, time in enumerate(ts):
            xr.testing.assert_allclose(ask([time]), ask(ts).isel(time=[place]), rtol=1e-6)
    with pytest.raises(fx.FdejaxError, match="as dates like"):
        found.predict([20210305])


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


@pytest.mark.parametrize("days", [[3, 4, 5, 6, 7, 10, 11, 12, 13, 14], [5, 6, 7, 10, 11], [3, 4, 5, 6, 7, 11, 12, 13]])
def test_a_single_weekend_is_no_accident(days):
    dates = pd.Timestamp("2021-01-01") + pd.to_timedelta(days, "D")
    cases = pd.DataFrame({"new": np.diff(total(np.r_[days[0] - 1, days]))}, dates)
    with pytest.raises(fx.FdejaxError, match="interval='since_last'"):
        fit(cases, t0=dates[0] - pd.Timedelta("1D"))
    assert_true(fit(cases, t0=dates[0] - pd.Timedelta("1D"), interval="since_last"), total(days[0] - 1))
