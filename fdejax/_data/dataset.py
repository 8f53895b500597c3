"""The counts as a dataset: its times, the period that each row names, and names that can be stored."""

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
from fdejax._data.periods import months_apart, period_lengths
from fdejax._data.times import TimeColumn

# The coordinates that tell `fit` how to read a row's time.
PERIOD = "period_days"  # how long a week or a month is
HOUR = "time_of_day"  # as a fraction of a day, if all rows have the same hour and `time` leaves it out
ZONE = "utc_offset"  # in hours

UNIX_DAY = dt.date(1970, 1, 1).toordinal()

_SUMMER = 13  # weeks, at the least, between one season of reports and the next
_LAST_NUMBERS = {"week": range(40, 54), "month": range(7, 13), "quarter": (4,), "day": (28, 29, 30, 31, 365, 366)}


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
    if (lengths := period_lengths(times, dates, time, rows.iloc[first], notes)) is not None:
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
