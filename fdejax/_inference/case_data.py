"""The counts to be fitted, and the two clocks: the data's, and the model's, which starts at `t0`."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fdejax._core.errors import FdejaxError, positive_number, real_number, suggest
from fdejax._data.words import is_named

_DAY = np.timedelta64(1, "D")


@dataclass(frozen=True)
class CaseData:
    columns: tuple[str, ...]
    times: np.ndarray  # ascending, on the data's clock
    values: np.ndarray  # (column, time), NaN where missing
    interval: float
    t0: float
    origin: np.datetime64 | None  # the date of time 0, if there are dates

    def dates(self, times: np.ndarray) -> np.ndarray:
        assert self.origin is not None
        return (self.origin + np.round(times * 86400).astype("timedelta64[s]")).astype("datetime64[s]")


def case_data(cases: Any, columns: Sequence[Any], t0: Any, interval: Any) -> CaseData:
    """The named columns of a dataset or a DataFrame."""
    frame, times, origin = _table(cases, columns)
    if not np.isfinite(times).all():
        raise FdejaxError("Some rows of cases have no time. Drop them.")
    order = np.argsort(times)
    times, values = times[order], np.array([_numbers(frame, column)[order] for column in columns])
    if (repeats := times[1:][np.diff(times) == 0]).size:
        raise FdejaxError(
            f"The time {repeats[0]:g} stands in more than one row of cases. Pick one series, or add them."
        )
    spacing = _commonest_spacing(times) if interval is None else positive_number(interval, "interval")
    start = times[0] - spacing if t0 is None else real_number(on_clock(t0, origin, "t0"), "t0")
    present = np.flatnonzero(~np.isnan(values).all(axis=0))
    if times[present[0]] < start or times[present[-1]] == start:
        raise FdejaxError(
            f"The model starts at t0 = {start:g}, but the data begins at {times[present[0]]:g}. "
            "Give an earlier t0, or drop the early rows with read_cases(start=)."
        )
    kept = slice(present[0], present[-1] + 1)
    return CaseData(tuple(map(str, columns)), times[kept], values[:, kept], spacing, float(start), origin)


def on_clock(moments: Any, origin: np.datetime64 | None, what: str) -> np.ndarray:
    """Numbers as they are, and dates as days since the origin."""
    try:
        array = np.asarray(moments)
        if array.dtype.kind in "iuf":
            return array.astype(float)
        if origin is not None and (array.dtype.kind in "MU" or all(isinstance(x, dt.date) for x in array.flat)):
            return (array.astype("datetime64[s]") - origin) / _DAY
    except (TypeError, ValueError):
        pass
    dates = "" if origin is None else ", or as dates like '2020-03-31'"
    raise FdejaxError(f"{what} must be given in the data's own time{dates}, not as {moments!r:.60}.")


def _table(cases: Any, columns: Sequence[Any]) -> tuple[pd.DataFrame, np.ndarray, np.datetime64 | None]:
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
    clock = _time_column(cases, columns)
    if pd.api.types.is_numeric_dtype(clock):
        times = clock.to_numpy(float, na_value=np.nan)
        if "date" in cases and pd.api.types.is_datetime64_any_dtype(cases["date"]):
            days = _days(cases["date"])
            if np.array_equal((days - days[0]) / _DAY, times - times[0]):
                return cases, times, days[0] - np.timedelta64(round(times[0] * 86400), "s")
        return cases, times, None
    days = _days(clock)
    origin = pd.Series(days).min().to_datetime64()
    return cases, (days - origin) / _DAY, origin


def _time_column(frame: pd.DataFrame, observed: Sequence[Any]) -> pd.Series:
    index = pd.Series(frame.index.to_flat_index(), name=frame.index.name)
    others = [frame.iloc[:, i] for i, name in enumerate(frame.columns) if name not in observed]
    for qualifies in (
        lambda column: column.name == "time",
        lambda column: pd.api.types.is_datetime64_any_dtype(column) or isinstance(column.dtype, pd.PeriodDtype),
        lambda column: is_named(str(column.name)),
    ):
        found = [column for column in (index, *others) if qualifies(column)]
        if len(found) == 1:
            return found[0]
        if found:
            raise FdejaxError(f"Several columns could be the time: {[c.name for c in found]}. Name one of them 'time'.")
    if others and isinstance(frame.index, pd.RangeIndex) and frame.index.start == 0:
        raise FdejaxError("cases has no column called 'time' and none of dates. Add one, or make it the index.")
    return index


def _days(column: pd.Series) -> np.ndarray:
    try:
        periods = isinstance(column.dtype, pd.PeriodDtype)
        moments = column.dt.start_time if periods else pd.to_datetime(column, format="ISO8601")
        return moments.dt.tz_localize(None).dt.normalize().to_numpy("datetime64[s]")
    except (TypeError, ValueError):
        raise FdejaxError(
            f"The times in {column.name or 'the index'!r} are neither numbers nor dates like 2020-03-31. "
            "Convert them, or read the file with fx.read_cases."
        ) from None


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


def _commonest_spacing(times: np.ndarray) -> float:
    if times.size < 2:
        raise FdejaxError("One row does not show the reporting interval. Give interval=.")
    gaps = np.sort(np.diff(times))
    # Rounded times, such as decimal years, give gaps that differ in the last digit.
    groups = np.split(gaps, 1 + np.flatnonzero(gaps[1:] > 1.01 * gaps[:-1]))
    commonest = max(groups, key=len)
    return float(commonest[(len(commonest) - 1) // 2])
