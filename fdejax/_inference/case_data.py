"""The counts to be fitted, and the two clocks: the data's, and the model's, which starts at `t0`."""

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fdejax._core.errors import FdejaxError, real_number, suggest
from fdejax._data.cells import cell_of
from fdejax._data.dataset import HOUR, PERIOD, UNIX_DAY, ZONE
from fdejax._data.dates import SECONDS, Calendar
from fdejax._data.frames import frame_times
from fdejax._data.times import in_zone
from fdejax._inference.windows import DAY, Coverage, Spacing, Windows, coverage_of, dates_at, period_of

_LATEST = 1e6  # days from the origin. A later time is a date that was written as a number, such as 20200331


@dataclass(frozen=True)
class Clock:
    """The conversion from dates to the data's times."""

    origin: np.datetime64 | None = None  # the moment of time 0, if there are dates
    hours: tuple[int, ...] = ()  # in seconds: the time of day that the rows share, and that their times leave out
    zone: int | None = None  # in seconds ahead of UTC
    weeks: str | None = None

    def times_of(self, moments: Any, what: str) -> np.ndarray:
        """The times of `moments`: numbers stay as they are, and dates become days since the origin."""
        try:
            array = np.asarray(moments)
            if array.dtype.kind in "iuf" and (self.origin is None or not (abs(array) > _LATEST).any()):
                return array.astype(float)
            if self.origin is not None and array.dtype.kind in "OUM":
                return np.reshape([self._time_of(moment) for moment in array.flat], array.shape)
        except (TypeError, ValueError):
            pass
        dates = "" if self.origin is None else ", or as dates like '2020-03-31'"
        raise FdejaxError(f"{what} must be given in the data's own time{dates}, not as {moments!r:.60}.")

    def _time_of(self, moment: Any) -> float:
        """The time of one date. With no hour, or with the rows' own hour, it is the time of that day's row."""
        calendar, text = Calendar(weeks=self.weeks), cell_of(moment)
        if not (span := calendar.span(text)):
            span = calendar.span(text := cell_of(dt.datetime.fromisoformat(text)))
        assert span is not None and self.origin is not None
        day, (hour, zone) = np.datetime64(span[0] - UNIX_DAY, "D"), calendar.hour(text)
        has_hour = hour or (isinstance(moment, str) and ":" in moment)
        if self.hours and (hour in self.hours or not has_hour):
            return float((day - self.origin.astype("datetime64[D]")) / DAY)
        return float((day + np.timedelta64(in_zone(hour, zone, self.zone), "s") - self.origin) / DAY)


@dataclass(frozen=True)
class CaseData:
    """The observed columns, in the order of time, with the window that each count covers."""

    columns: tuple[str, ...]
    times: np.ndarray
    values: np.ndarray  # (column, time), NaN where missing
    coverages: tuple[Coverage | None, ...]  # None for a column that counts nothing over a window
    period: Spacing | None  # the week or month that a row names
    intervals: tuple[float, ...]  # each column's usual spacing, or the length that was given
    rule: Any  # `interval`, as it was given
    t0: float
    clock: Clock

    @property
    def origin(self) -> np.datetime64 | None:
        return self.clock.origin

    @property
    def interval(self) -> float:
        return min(self.intervals)

    @property
    def windows(self) -> Windows:
        return self.windows_at(self.times)

    @property
    def duration(self) -> float:
        """The model's time at the end of the data."""
        return float(_closes(self.times[-1:], self.period)[0] - self.t0)

    def windows_at(self, times: np.ndarray, *, by_step: bool = False) -> Windows:
        """The windows of rows at any times. With `by_step`, one that the data lacks covers the usual spacing."""
        closes = _closes(times, self.period)
        opens = [rule.opens_for(closes, by_step) if rule else times for rule in self.coverages]
        return Windows(times, np.array(opens), closes)

    def times_of(self, ts: Any) -> np.ndarray:
        """The times or dates that a user asks for, on the data's clock."""
        times = np.atleast_1d(self.clock.times_of(ts, "ts"))
        if times.ndim != 1 or not times.size or not (np.isfinite(times) & (times >= self.t0)).all():
            start = f"{self.t0:g}" + ("" if self.origin is None else f" ({self.dates(np.array(self.t0))!s:.10})")
            raise FdejaxError(f"ts must be a list of times from t0 = {start} on, not {ts!r:.60}.")
        return times

    def coordinates(self, times: np.ndarray) -> dict[str, Any]:
        """The coordinates of a dataset with rows at these times."""
        coords: dict[str, Any] = {"time": times}
        coords |= {} if self.origin is None else {"date": ("time", self.dates(times))}
        if self.period is not None:
            days = np.round(self.period.after(times) - times, 9)
            coords[PERIOD] = ("time", days if (days % 1).any() else days.astype(int))
        return coords

    def dates(self, times: np.ndarray) -> np.ndarray:
        """The moments that times of the data's clock stand for."""
        assert self.origin is not None
        return dates_at(times, self.origin)


def case_data(cases: Any, columns: Sequence[Any], t0: Any, interval: Any, has_totals: Sequence[bool]) -> CaseData:
    """The named columns of a dataset or a DataFrame. `has_totals` says which of them count over a window."""
    frame, names = _frame(cases), tuple(map(str, columns))
    values = np.array([_numbers(frame, column) for column in columns])
    rows = frame_times(frame, columns)
    order = np.argsort(rows["time"].to_numpy())
    rows, values = rows.iloc[order], values[:, order]
    times, clock, present = rows["time"].to_numpy(float), _clock(rows), ~np.isnan(values)
    if (repeats := times[1:][np.diff(times) == 0]).size:
        raise FdejaxError(
            f"The time {repeats[0]:g} stands in more than one row of cases. Pick one series, add them, or count a "
            "line list: fx.read_cases does each with a DataFrame."
        )
    period = None
    if any(has_totals) and PERIOD in rows:
        period = period_of(times, rows[PERIOD].to_numpy(float), clock.origin)
    start = None if t0 is None else real_number(clock.times_of(t0, "t0"), "t0")
    closes, given = _closes(times, period), _by_column(interval, columns)
    coverages = tuple(
        coverage_of(name, rule, closes, counted, period, clock.origin, start) if is_total else None
        for name, rule, counted, is_total in zip(names, given, present, has_totals, strict=True)
    )
    # A column that is read at an instant has no window, but its rule is checked and sets its spacing all the same.
    intervals = tuple(
        (own or _spacing(name, rule, times, counted)).step.length
        for name, own, rule, counted in zip(names, coverages, given, present, strict=True)
    )
    if start is None:
        start = min([times[0], *(own.opens[0] for own in coverages if own)])
        if period is None and not all(has_totals):
            start = min(
                start,
                times[0] - min(_spacing(n, rule, times).step.length for n, rule in zip(names, given, strict=True)),
            )
    first, last = np.flatnonzero(present.any(axis=0))[[0, -1]]
    if times[first] < start or closes[last] == start:
        raise FdejaxError(
            f"The model starts at t0 = {start:g}, but the data begins at {times[first]:g}. "
            "Give an earlier t0, or drop the early rows with read_cases(start=)."
        )
    kept = slice(first, last + 1)
    data = CaseData(names, times[kept], values[:, kept], coverages, period, intervals, interval, float(start), clock)
    for name, own, counted in zip(names, coverages, present, strict=True):
        if own and (own.opens[0] < start - own.slack or own.closes[0] <= start):
            raise FdejaxError(
                f"The row of {name!r} at time {times[counted][0]:g} counts cases from before the model starts at "
                f"t0 = {start:g}. Give an earlier t0, or drop that row."
            )
    return data


def _closes(times: np.ndarray, period: Spacing | None) -> np.ndarray:
    return times if period is None else period.after(times)


def _spacing(name: str, rule: Any, times: np.ndarray, present: np.ndarray | None = None) -> Coverage:
    own = times if present is None or present.sum() < 2 else times[present]
    return coverage_of(name, "since_last" if rule is None else rule, own, np.isfinite(own), None, None, None)


def _by_column(interval: Any, columns: Sequence[Any]) -> list[Any]:
    if not isinstance(interval, Mapping):
        return [interval] * len(columns)
    for name in interval:
        if name not in columns:
            raise FdejaxError(f"interval names {name!r}, which is not observed. {suggest(name, map(str, columns))}")
    return [interval.get(column) for column in columns]


def _clock(rows: pd.DataFrame) -> Clock:
    if "date" not in rows:
        return Clock()
    hours = tuple(round(hour * SECONDS) for hour in rows[HOUR].value_counts().index) if HOUR in rows else ()
    first = pd.Timestamp(rows["date"].iloc[0])
    shift = np.timedelta64(round(rows["time"].iloc[0] * SECONDS) - sum(hours[:1]), "s")
    zone = round(rows[ZONE].iloc[0] * 3600) if ZONE in rows else None
    weeks = "mmwr" if PERIOD in rows and first.day_name() == "Sunday" else None
    return Clock(first.to_datetime64().astype("datetime64[s]") - shift, hours, zone, weeks)


def _frame(cases: Any) -> pd.DataFrame:
    if isinstance(cases, xr.Dataset):
        if len(cases.sizes) != 1:
            raise FdejaxError(f"cases must have one dimension, time, but has {list(cases.sizes)}. Pick with .sel().")
        cases = cases.to_dataframe()
    if not isinstance(cases, pd.DataFrame):
        raise FdejaxError(
            f"cases must be a dataset from fx.read_cases(path) or a DataFrame, not a {type(cases).__name__}."
        )
    if cases.empty:
        raise FdejaxError("cases has no rows.")
    return cases


def _numbers(frame: pd.DataFrame, column: Any) -> np.ndarray:
    if column not in frame:
        raise FdejaxError(f"observe names {column!r}, which is not a column. {suggest(column, map(str, frame))}")
    if frame[column].ndim > 1:
        raise FdejaxError(f"cases has more than one column called {column!r}.")
    try:
        values = pd.to_numeric(frame[column]).to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise FdejaxError(f"The column {column!r} must hold numbers: {error}.") from None
    if np.isinf(values).any() or np.isnan(values).all():
        raise FdejaxError(
            f"The column {column!r} {'holds an infinite value' if np.isinf(values).any() else 'is empty'}."
        )
    return values
