"""The spacing of times, and the week, month or other period that each row names."""

import dataclasses

import numpy as np
import pandas as pd

from fdejax._core.errors import FdejaxError
from fdejax._data import words
from fdejax._data.notes import Notes
from fdejax._data.times import TimeColumn
from fdejax._data.words import mentions

ROUNDING = 0.01  # rounded times, such as decimal years, give gaps that differ by this share

_WEEK_COLUMN = f"(iso|epi|mmwr|calendar|year)*({words.WEEK})(ofyear|number|num|no|nr)?"
_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")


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


def period_lengths(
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
