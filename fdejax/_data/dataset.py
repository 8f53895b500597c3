"""The counts as a dataset: its times, their spacing, the period that each row names, and names that can be stored."""

import dataclasses
import datetime as dt
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fdejax._core.errors import FdejaxError
from fdejax._core.names import free_name, storable
from fdejax._data import words
from fdejax._data.dates import SECONDS, first_of_a_cycle
from fdejax._data.notes import Notes
from fdejax._data.times import TimeColumn
from fdejax._data.words import mentions

# The coordinates that tell `fit` how to read a row's time.
PERIOD = "period_days"  # how long a week or a month is
HOUR = "time_of_day"  # as a fraction of a day, if all rows have the same hour and `time` leaves it out
ZONE = "utc_offset"  # in hours

UNIX_DAY = dt.date(1970, 1, 1).toordinal()

_SUMMER = 13  # weeks, at the least, between one season of reports and the next
_LAST_NUMBERS = {"week": range(40, 54), "month": range(7, 13), "quarter": (4,), "day": (28, 29, 30, 31, 365, 366)}
ROUNDING = 0.01  # rounded times, such as decimal years, give gaps that differ by this share

_WEEK_COLUMN = f"(iso|epi|mmwr|calendar|year)*({words.WEEK})(ofyear|number|num|no|nr)?"
_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")


def time_coordinates(rows: pd.DataFrame, time: TimeColumn, origin: Any, notes: Notes) -> dict[str, Any]:
    """The time coordinates of a dataset that has each time of these rows once, in ascending order."""
    times, first = np.unique(time.of(rows), return_index=True)
    coords: dict[str, Any] = {"time": ("time", times)}
    dates = None
    if not time.dates:
        if origin is not None:
            raise FdejaxError(f"origin= is for dates, but {time.name!r} holds numbers. To move time 0, give fit a t0=.")
        days = np.floor(time.of(rows)) if time.has_hours else time.of(rows)
        _refuse_a_new_year(pd.unique(days), time.name, is_wide=rows.index.name == "column")
    else:
        _refuse_a_season(rows, time)
        zero = np.floor(times[0]) if origin is None else time.span(origin, "origin")[0]
        dates, start = (
            np.round((days - UNIX_DAY) * SECONDS).astype("datetime64[s]") for days in (times, np.array(zero))
        )
        since = (dates - start) / np.timedelta64(1, "D") if time.has_hours else (times - zero).astype(int)
        coords["time"] = ("time", since, {"origin": str(start).removesuffix("T00:00:00")})
        coords["date"] = ("time", dates)
        hours = np.array([time.hours[cell][0] for cell in rows[time.name].to_numpy()[first] if time.hours])
        if hours.any() and not time.has_hours:
            coords[HOUR] = ("time", hours / SECONDS)
        if hours.any() and time.zone is not None:
            coords[ZONE] = time.zone / 3600
    if (lengths := _period_lengths(times, dates, time, rows.iloc[first], notes)) is not None:
        coords[PERIOD] = ("time", lengths)
    if dates is not None and lengths is not None and lengths.min() > 27 and months_apart(dates):
        months = round(lengths.min() / 30.4)
        _note_gaps(dates.astype("datetime64[M]").astype(int), notes, months, "months" if months == 1 else "periods")
    elif lengths is not None and (lengths == 7).all():
        _note_gaps(times, notes, 7, "weeks")
    else:
        _note_gaps(times, notes, min(np.diff(times), default=1), "periods")
    return coords


def cases_dataset(values: pd.DataFrame, coords: dict[str, Any], notes: Notes) -> xr.Dataset:
    """A dataset with a storable name for each column of `values`, which has one row for each time, in order."""
    variables, taken = {}, {*coords, *values}
    for column in values:
        name = storable(column)
        if name != column or name in coords:
            taken.add(name := free_name(name, lambda text: text in taken))
            notes.add(f"The column {column!r} is the variable {name!r}.")
        variables[name] = ("time", values[column].to_numpy())
    return xr.Dataset(variables, coords)


def _note_gaps(times: np.ndarray, notes: Notes, step: float, unit: str) -> None:
    """Add a note of how many rows an evenly spaced series lacks."""
    gaps = np.diff(times)
    if (gaps % step == 0).all() and (absent := int((gaps // step - 1).sum())):
        notes.add(f"Missing {unit}, which have no row: {absent} of {absent + len(times)}.")


def _refuse_a_new_year(times: np.ndarray, name: str, is_wide: bool) -> None:
    """Refuse numbers that pass a New Year, such as weeks 51, 52, 1, 2. Sorting would put their end first."""
    unit, ascending = words.unit_of(name), np.sort(times)
    lasts = _LAST_NUMBERS[unit] if unit else (12, 52, 53, *_LAST_NUMBERS["day"])
    if _starts_again(times) and (times.max() in lasts or (is_wide and len(times) > 3)):
        raise FdejaxError(
            f"{name!r} starts again at {times.min():g} after {times.max():g}. If a year begins there, pass that of the "
            "earliest row, as in year=2020. If a month does, give dates. Otherwise sort the rows."
        )
    if unit == "week" and ascending[0] == 1 and ascending[-1] in (52, 53) and np.diff(ascending).max() > _SUMMER:
        raise FdejaxError(
            f"{name!r} has a year's first and last weeks but not its middle, so it may be a season that was sorted by "
            "week. Put the rows in the order of time, and pass the year of the earliest, as in year=2020."
        )


def _refuse_a_season(rows: pd.DataFrame, time: TimeColumn) -> None:
    """Refuse weeks 51, 52, 1, 2 that all have the same year, which cannot be the year of each of them."""
    by_year: dict[int, dict[int, None]] = {}
    for parts in (time.dates[cell] for cell in rows[time.name].unique()):
        if parts.kind in ("week", "month", "period"):
            by_year.setdefault(parts.year, {})[parts.first] = None
    for year, numbers in by_year.items():
        if min(numbers) == 1 and max(numbers) in (12, 52, 53) and _starts_again(np.array(list(numbers))):
            raise FdejaxError(
                f"{time.name!r} starts again at 1 after {max(numbers)}, while the year stays {year}. If it names a "
                "season, give time= the weeks or months alone, and pass year=. Otherwise sort the rows."
            )


def _starts_again(numbers: np.ndarray) -> bool:
    first = first_of_a_cycle(zip(numbers.tolist()))
    return first is not None and numbers[first] != numbers.min() and len(numbers) > 2 and not (numbers % 1).any()


def usual_gap(times: np.ndarray) -> float:
    """The commonest gap between two or more ascending times, or the median one if none stands out."""
    gaps = np.sort(np.diff(times))
    commonest = max(np.split(gaps, 1 + np.flatnonzero(gaps[1:] > (1 + ROUNDING) * gaps[:-1])), key=len)
    commonest = commonest if 5 * len(commonest) >= len(gaps) and len(commonest) > 1 else gaps
    return float(commonest[(len(commonest) - 1) // 2])


def months_apart(dates: np.ndarray) -> int:
    """The usual number of months between ascending dates that share their day of the month. Otherwise 0."""
    index = pd.DatetimeIndex(dates)
    months = np.unique(12 * index.year + index.month)
    return int(usual_gap(months)) if len(months) == len(index) > 1 and index.day.nunique() == 1 else 0


def _period_lengths(
    times: np.ndarray, dates: np.ndarray | None, time: TimeColumn, rows: pd.DataFrame, notes: Notes
) -> np.ndarray | None:
    """The length of the period that begins at each of the ascending times. None if each time ends its period.

    `rows` has a row for each time. The length is NaN if the dates name weeks by a day that may be either end.
    """
    if dates is not None and (days := _named_days(times, time, notes)).max() > 1:
        return days
    dated = time.calendar.dated or words.end_named(time.name)
    if dated == "end":
        return None
    if dates is not None and dated == "start" and (stated := _stated_days(times, time, rows)) is not None:
        notes.add("Each row covers the days from its start to its end.")
        return stated
    if dates is not None and (dates == dates.astype("datetime64[M]")).all():
        # A spreadsheet stores a month as its first day.
        named = 3 if mentions(time.name, words.QUARTER) else int(mentions(time.name, words.MONTH))
        if months := named or (months_apart(dates) if dated or len(dates) > 2 else 0):
            notes.add("Each date is a month's first day, and was taken to begin its row's period. See dated=.")
            ends = dates.astype("datetime64[M]") + np.timedelta64(months, "M")
            return (ends.astype(dates.dtype) - dates) // np.timedelta64(1, "D")
    gaps, gap = np.diff(times), usual_gap(times) if len(times) > 1 else 1
    has_weeks = gap == 7 and any(words.is_named(name, _WEEK_COLUMN) for name in rows)
    is_weekly = dates is not None and (has_weeks or mentions(time.name, words.WEEK)) and not (gaps % 7).any()
    if is_weekly and dated is None:
        assert dates is not None
        # Monday begins an ISO week and Saturday ends a US one, but Sunday ends the one and begins the other.
        weekday = _WEEKDAYS[pd.Timestamp(dates[0]).weekday()]
        if weekday in ("Friday", "Saturday") or (weekday == "Sunday" and time.calendar.weeks == "iso"):
            return None
        if weekday != "Monday" and not (weekday == "Sunday" and time.calendar.weeks == "mmwr"):
            notes.add(f"Each week is dated by a {weekday}, which may begin or end it. See dated=.")
            return np.full(len(times), np.nan)
    elif dated is None or (dates is not None and gap == 1 and not is_weekly and time.calendar.dated is None):
        return None
    notes.add("Each time was taken to begin its row's period. See dated=.")
    if dates is not None and (months := months_apart(dates)) and not is_weekly:
        return (pd.DatetimeIndex(dates) + pd.DateOffset(months=months) - pd.DatetimeIndex(dates)).days.to_numpy()
    length = 7 if is_weekly else gap
    is_even = np.allclose(gaps / length, np.round(gaps / length), rtol=ROUNDING)
    return np.full(len(times), length) if is_even else np.append(gaps, length)


def _stated_days(times: np.ndarray, time: TimeColumn, rows: pd.DataFrame) -> np.ndarray | None:
    """Each row's length in days, from a column of end dates. None if there is none, or if the periods overlap."""
    for name in rows:
        spans = [time.calendar.span(cell) for cell in rows[name]] if words.end_named(name) == "end" else []
        if len(ends := np.array([span[1] for span in spans if span])) == len(times) > 1 and not time.has_hours:
            # An end that is also the next row's start belongs to that row.
            ends += not (ends[:-1] == times[1:]).any()
            if (ends[:-1] <= times[1:]).all() and (days := (ends - times).astype(int)).min() > 0 and days.max() > 1:
                return days
    return None


def _named_days(times: np.ndarray, time: TimeColumn, notes: Notes) -> np.ndarray:
    """The number of days that each row's cell names: 1 for a date, 7 for a week, or a month's or quarter's length."""
    by_time = {at: time.dates[cell] for cell, at in time.times.items()}
    parts = [by_time[at] for at in times.tolist()]
    spans = np.array([time.calendar.span(each) for each in parts])
    days = spans[:, 1] - spans[:, 0] + 1
    if days.min() > 7:
        notes.add("Each period is dated by its first day.")
    if named := [each for each in parts if (time.calendar.period if each.kind == "period" else each.kind) == "week"]:
        weeks, us_calendar = time.calendar.weeks, dataclasses.replace(time.calendar, weeks="mmwr")
        system, first_day = ("MMWR", "Sunday") if weeks == "mmwr" else ("ISO", "Monday")
        notes.add(f"Weeks were read as {system} weeks, each dated by its {first_day}.")
        own, us = ([span[0] for span in map(each.span, named) if span] for each in (time.calendar, us_calendar))
        if weeks is None and not np.array_equal(np.diff(us), np.diff(own)):
            raise FdejaxError(
                f"The weeks in {time.name!r} pass a New Year at which only one calendar has a week 53, and nothing "
                "shows which they follow. Pass weeks='iso', or weeks='mmwr' for US epidemic weeks."
            )
    return days
