"""Finds the column of times, and reads the time of each row, with its hour and its zone."""

import dataclasses
import datetime as dt
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fdejax._core.errors import FdejaxError, real_number
from fdejax._data import words
from fdejax._data.cells import SAMPLE, cell_of
from fdejax._data.coded import dates_behind
from fdejax._data.dates import (
    NO_YEAR,
    SECONDS,
    TIME_OF_DAY,
    Calendar,
    DateParts,
    are_seasons,
    as_named_periods,
    calendar_of,
    date_parts,
    with_years,
)
from fdejax._data.notes import Notes, listed
from fdejax._data.numbers import UNCOMPUTED, NumberReader, is_number, number, place
from fdejax._data.words import is_named, mentions, period_number, unit_of

_PART = "(iso|epi|mmwr|calendar)?({})(ofyear|number|num|no|nr|epidemiologic[ao])?"  # as in "MMWR year", "week no."
_NUMBER_AND_CLOCK = re.compile(r"(-?\d+(?:[.,]\d+)?)( \d\d?:\d\d.{0,12})")
_CODED_DAY = re.compile(rf"({words.YEAR_NUMBER})[01]\d[0-3]\d")
_SAME_HOUR = 3600  # seconds: summer time moves a daily report by so much
CLOCK = re.compile(r"\d\d?:\d\d.{0,12}")
_CLOCK_NAME = f"time|zeit|{words.HOUR}"
_DIGITS = re.compile(r"([01]\d|2[0-4])([0-5]\d){1,2}")
_ZONES = {  # hours ahead of UTC -> the zones' names
    -10: "hst", -9: "akst", -8: "pst akdt", -7: "mst pdt", -6: "cst mdt", -5: "est cdt", -4: "ast edt", -3: "adt",
    0: "z utc gmt wet", 1: "cet mez bst west", 2: "cest mesz eet", 3: "eest msk", 8: "awst hkt sgt", 9: "jst kst",
    10: "aest", 11: "aedt", 12: "nzst", 13: "nzdt",
}  # fmt: skip
_PARTNERS = {"cst": "cdt", "ast": "adt", "bst": "gmt"}  # unpaired, these may be China's, Arabia's or Bangladesh's


@dataclass(frozen=True)
class TimeColumn:
    """A parsed column of times. Dates are counted in days, as `date.toordinal` does."""

    name: str
    times: dict[str, float]  # cell -> its time, for each cell that is one
    calendar: Calendar
    dates: dict[str, DateParts] = dataclasses.field(default_factory=dict)  # empty if the times are plain numbers
    hours: dict[str, tuple[int, int | None]] = dataclasses.field(default_factory=dict)  # as `Calendar.hour` gives
    has_hours: bool = False  # whether `times` hold the time of day
    zone: int | None = None  # the earliest row's time zone, in seconds ahead of UTC

    def of(self, table: pd.DataFrame) -> np.ndarray:
        """The time of each row, or NaN."""
        return np.array([self.times.get(cell, np.nan) for cell in table[self.name].tolist()])

    def with_hours_of(self, table: pd.DataFrame) -> "TimeColumn":
        """This column with the time of day added, in the earliest row's zone, unless the table's rows share an hour."""
        own = [cell for cell in table[self.name].unique() if cell in self.hours]
        zone = self.hours[min(own, key=self.times.__getitem__)][1] if own else None
        hours, days = [in_zone(*self.hours[cell], zone) for cell in own], [self.times[cell] for cell in own]
        is_daily = len(set(days)) == len(set(zip(days, hours, strict=True)))
        if not own or (max(hours) - min(hours) <= _SAME_HOUR and is_daily):
            return dataclasses.replace(self, zone=zone)
        times = {cell: day + in_zone(*self.hours[cell], zone) / SECONDS for cell, day in self.times.items()}
        return dataclasses.replace(self, times=times, has_hours=True, zone=zone)

    def span(self, value: Any, argument: str) -> tuple[float, float]:
        """The first and last time that an argument such as `end` stands for."""
        if not self.dates:
            parsed = (words.first_year(value) or number(value, ".")) if isinstance(value, str) else None
            what = f"{self.name!r} holds numbers and no dates, so {argument}"
            time = real_number(value if parsed is None else parsed, what)
            return time, time + (self.has_hours and time % 1 == 0) * (1 - 0.5 / SECONDS)
        text = cell_of(value)
        for calendar in (self.calendar, dataclasses.replace(self.calendar, date_format=None)):
            if span := calendar.span(text):
                hour = calendar.hour(text)
                if self.has_hours and (hour[0] or (isinstance(value, str) and ":" in value)):
                    return (span[0] + in_zone(*hour, self.zone) / SECONDS,) * 2
                return span[0], span[1] + self.has_hours * (1 - 0.5 / SECONDS)
        raise FdejaxError(f"{self.name!r} holds dates, so {argument} must be one like '2020-03-31', not {value!r}.")


def in_zone(seconds: int, own: int | None, zone: int | None) -> int:
    """Convert a time of day from its `own` zone to `zone`. If either is unknown, the time stays as it is."""
    return seconds if own is None or zone is None else seconds - own + zone


def time_columns(table: pd.DataFrame, numbers: NumberReader, notes: Notes, index: str | None = None) -> list[str]:
    """The column of dates; or else the columns of a date's parts; or else the column that is named like a time.

    Failing all those, it is the column that was a DataFrame's `index`.
    """
    samples = {name: [cell for cell in table[name][:SAMPLE] if not numbers.is_missing(cell)] for name in table}
    seasons = [name for name, cells in samples.items() if are_seasons(name, cells)]
    dated = [name for name, cells in samples.items() if 0 < len(cells) <= 2 * sum(map(bool, map(date_parts, cells)))]
    if dated := [name for name in dated if name not in seasons]:
        if [words.end_named(name) for name in dated] == ["start", "end"]:
            dated = dated[:1]
        dated = _only([name for name in dated if is_named(name, words.DATE)] or dated)
        return dated + hour_beside(table, dated[0], numbers)
    filled = [name for name in table if any(table[name].values)]
    numeric = [name for name in filled if numbers.is_numeric(name)]
    days = [name for name in numeric if mentions(name, f"{words.DATE}|{words.DAY}")]
    days = [name for name in days if is_named(name) or name == table.columns[0]]
    days = [name for name in days if not any(re.search(r"[.,]\d*[1-9]", cell) for cell in samples[name])]
    hours = {name: hour_beside(table, name, numbers) for name in days}
    numeric = [name for name in numeric if [name] not in hours.values()]

    def with_hour(names: list[str]) -> list[str]:
        return _only(names) + hours.get(names[0], [])

    if exact := [name for name in numeric if is_named(name, f"{words.DATE}|time|t")]:
        return with_hour(exact)
    parts = [name for name in filled if name in numeric or any(map(period_number, samples[name]))]
    year, month, day, week, quarter = (
        [name for name in parts if is_named(name, _PART.format(word))][:1]
        for word in (words.YEAR, words.MONTH, words.DAY, words.WEEK, words.QUARTER)
    )
    if year and month and day:
        return year + month + day + hour_beside(table, day[0], numbers)
    if year and (month or week or quarter):
        return year + (week or month or quarter)
    if named := list(filter(is_named, numeric)) or list(filter(is_named, filled))[:1] or seasons:
        return with_hour(named)
    if coded := [name for name in numeric if samples[name] and all(map(_CODED_DAY.fullmatch, samples[name]))]:
        return _only(coded) + hour_beside(table, coded[0], numbers)
    first = table.columns[0]
    if first in numeric and mentions(first, f"{words.TIME}|{words.HOUR}|hours|periode?|minutes?"):
        notes.add(f"The first column, {first!r}, was taken as the time. See time=.")
        return with_hour([first])
    if index is not None and index in table:
        return [index]
    raise FdejaxError(f"No column of dates or times was found among {listed(table)}. Name it with time=.")


def _only(names: list[str]) -> list[str]:
    if len(names) > 1:
        raise FdejaxError(f"Several columns could be the time: {listed(names)}. Pick one, as in time={names[0]!r}.")
    return names


def joined(table: pd.DataFrame, parts: Sequence[str]) -> tuple[pd.DataFrame, str]:
    """The table with a column that joins the time's `parts`, such as year and week, and that column's name."""
    if len(parts) == 1:
        return table, parts[0]
    if len(parts) == 4 and clocks(parts[3], set(table[parts[3]])):
        table, day = joined(table, parts[:3])
        table, name = joined(table, [day, parts[3]])
        return table.drop(columns=day), name
    rows, name = table[parts].values, " and ".join(parts)
    if len(parts) == 2 and (hours := clocks(parts[1], set(rows[:, 1]))):
        return table.assign(**{name: [f"{day} {hours.get(hour, hour)}".strip() for day, hour in rows]}), name
    unit = "month" if len(parts) == 3 else len(parts) == 2 and (unit_of(rows[0, 1]) or unit_of(parts[1]) or "week")
    if unit not in ("month", "week", "quarter"):
        raise FdejaxError(
            "time= takes one column, or a list: a year and its week, month or quarter; year, month and day; or a date "
            "and an hour."
        )
    if are_seasons(parts[0], set(rows[:, 0])):
        raise FdejaxError(f"{parts[0]!r} holds seasons, not years. Pick one with where=, and pass its first as year=.")
    digits = {cell: f"{n:g}" if (n := period_number(cell) or number(cell, ".")) else cell for cell in set(rows.flat)}
    mark = "-" if len(parts) == 3 else f"-{unit[0].upper()}"
    return table.assign(**{name: [mark.join(digits[part] for part in row if part) for row in rows]}), name


def read_times(column: pd.Series, numbers: NumberReader, given: Calendar, epoch: dt.date, notes: Notes) -> TimeColumn:
    """Parse a column of times from all its cells. Dates come as whole days: see `TimeColumn.with_hours_of`."""
    name, texts = column.name, {cell: cell for cell in column.unique() if not numbers.is_missing(cell)}
    if given.date_format is None and are_seasons(name, texts):
        notes.add(f"{name!r} holds seasons, and the time is the first year of each.")
        return TimeColumn(name, {cell: year for cell in texts if (year := words.first_year(cell))}, given)
    # A day that is a number is read without the time of day that follows it.
    texts, hours = with_offsets(name, texts), {}
    for cell, text in texts.items() if not re.search("%[HIXc]", given.date_format or "") else ():
        if match := _NUMBER_AND_CLOCK.fullmatch(text):
            texts[cell], hours[cell] = match.groups()
    if given.date_format is not None and re.fullmatch("(%[dmyY])+", given.date_format):
        width = len(dt.date(2000, 1, 1).strftime(given.date_format))  # a number loses its leading zero
        texts = {cell: text.zfill(width) for cell, text in texts.items()}
    found = {cell: parts for cell, text in texts.items() if (parts := given.parts(text))}
    numeric = [cell for cell, text in texts.items() if is_number(text)]
    if given.date_format is None and given.year is not None and not found:
        found = _numbered(name, texts)
    elif given.date_format is None and len(numeric) > len(found):
        mark = numbers.mark(name)
        values = {cell: value for cell in numeric if (value := number(texts[cell], mark)) is not None}
        distinct = {texts[cell]: value for cell, value in values.items()}
        if not values or not (spelled := dates_behind(name, distinct, epoch, notes)):
            return TimeColumn(name, values, given, hours={c: given.hour(hours.get(c, "")) for c in values if hours})
        dates = dict(zip(distinct, spelled, strict=True))
        texts = {cell: dates[texts[cell]] for cell in values}
        found = {cell: parts for cell, text in texts.items() if (parts := date_parts(text))}
    if any(parts.year == NO_YEAR for parts in found.values()):
        found = with_years(name, found, given.year)
    elif found and given.year is not None:
        raise FdejaxError(f"year= is for dates that lack one, but those in {name!r} have theirs. Leave it out.")
    calendar = calendar_of(name, found, given, notes)
    found = as_named_periods(name, found, calendar, notes)
    days: dict[str, float] = {cell: span[0] for cell, parts in found.items() if (span := calendar.span(parts))}
    if not days:
        raise FdejaxError(
            f"{name!r} holds no times that can be read: {listed(texts, 3) or 'it is empty'}. Name another column with "
            "time=, or give the spelling with date_format=, such as '%d/%m/%Y', and year= if it has none."
        )
    return TimeColumn(name, days, calendar, found, {c: calendar.hour(hours.get(c, texts[c])) for c in days})


def _numbered(name: str, texts: dict[str, str]) -> dict[str, DateParts]:
    """The date parts of cells such as 51, "Week 52" or "Jan": weeks, months, quarters or days with no year."""
    found = {cell: n for cell, text in texts.items() if (n := period_number(text.removesuffix(".0"))) is not None}
    unit = unit_of(next(iter(found), "")) or unit_of(name)
    if found and (unit is None or (unit == "day" and max(found.values()) <= 31)):
        raise FdejaxError(
            f"year= cannot tell what the numbers in {name!r} count. Pass date_format='%V' for ISO weeks, '%m' for "
            "months or '%j' for days of the year. Days of a month need columns of year and month."
        )
    return {cell: DateParts("yday" if unit == "day" else str(unit), NO_YEAR, n) for cell, n in found.items()}


def timed_rows(table: pd.DataFrame, time: TimeColumn, numbers: NumberReader, notes: Notes) -> pd.DataFrame:
    """The rows that have a time. Totals, units and footnotes are left out; a mistyped time is an error."""
    is_timed, cells, remarks, undated = ~np.isnan(time.of(table)), table[time.name], [], []
    last = max(np.flatnonzero(is_timed), default=len(table))
    for row in np.flatnonzero(~is_timed):
        cell, line = cells.iloc[row], f"{table.index.name} {table.index[row]}"
        is_text = not cell[:1].isdigit() and not date_parts(cell) and cell != UNCOMPUTED
        is_footer = row > last and (is_text or is_named(table.iloc[row, 0], words.TOTAL))
        if not any(map(is_number, table.iloc[row])):
            remarks.append(line)
        elif numbers.is_missing(cell) or mentions(cell, words.TOTAL) or is_footer:
            undated.append(f"{line} ({cell!r:.40})")
        else:
            options = "weeks=" if cell.endswith("53") else "dayfirst= and date_format="
            raise FdejaxError(
                f"{place(cells, cell)} is not a valid time{f' (see {options})' * bool(time.dates)}. "
                f"Correct it, or leave its row out with missing={[cell]}."
            )
    for found, what in ((remarks, "neither a time nor a number"), (undated, "numbers but no time")):
        if lines := list(dict.fromkeys(found)):
            more = f" and {len(lines) - 5} more" * (len(lines) > 5)
            notes.add(f"Left out, with {what}: {', '.join(lines[:5])}{more}.", warn=found is undated)
    return table[is_timed]


def clocks(name: str, cells: Collection[str]) -> dict[str, str]:
    """Cell -> its time of day, spelled as 18:00. The longest cell shows whether bare digits include minutes."""
    digits = [cell for cell in cells if cell.isdecimal()] if words.mentions(name, _CLOCK_NAME) else []
    width = max(map(len, digits), default=0)
    found = {cell: cell for cell in cells if CLOCK.fullmatch(cell)}
    if width < 3:
        return found | {cell: f"{cell}:00" for cell in digits if int(cell) <= 24 and words.is_named(name, words.HOUR)}
    padded = {cell: cell.zfill(width + width % 2) for cell in digits}  # a number loses its leading zeros
    return found | {cell: ":".join(re.findall("..", text)) for cell, text in padded.items() if _DIGITS.fullmatch(text)}


def hour_beside(table: pd.DataFrame, day: str, numbers: NumberReader) -> list[str]:
    """The column that holds the time of day for this column of days, if there is one."""
    for name in (name for name in table if name != day and words.is_named(name, _CLOCK_NAME)):
        is_hour = words.is_named(name, words.HOUR)
        cells = {cell for cell in table[name].unique() if not numbers.is_missing(cell)}
        found = clocks(name, cells)
        if any(re.fullmatch(r"0\d{3}|0\d{5}", cell) or CLOCK.fullmatch(cell) for cell in found):
            if 2 * len(found) > len(cells):  # a majority is enough, so that a mistyped cell is reported
                return [name]
        elif (
            found and len(found) == len(cells) and (is_hour or not _follows(table[table[name].isin(cells)], day, name))
        ):
            return [name]
        elif is_hour and (odd := [cell for cell in cells if re.fullmatch(r"([01]?\d|2[0-3])[.,h]\d+", cell)]):
            raise FdejaxError(
                f"{name!r} holds {min(odd)!r}, which may be in hours or in hours and minutes. Write it as 08:30, or "
                f"pass time={day!r} to do without the hour."
            )
    return []


def _follows(table: pd.DataFrame, day: str, name: str) -> bool:
    """Whether the column `name` merely numbers the days, as a time since onset does, and so holds no hours."""
    pairs = table[[day, name]].drop_duplicates()
    counted = pairs[name].astype(int)
    is_steady = counted.is_monotonic_increasing or counted.is_monotonic_decreasing
    if not (pairs[day].is_unique and counted.is_unique):
        return False
    are_close = counted.max() - counted.min() < 60 * (len(pairs) if is_steady else 1)
    if is_steady and not are_close:
        raise FdejaxError(
            f"{name!r} may hold times of day or the time since a start. Pass time={[day, name]} for the first, or "
            f"time={day!r}."
        )
    return are_close


def with_offsets(name: str, texts: dict[str, str]) -> dict[str, str]:
    """The texts with an offset from UTC after each zone's name, if they are not all in one zone."""
    found = {cell: TIME_OF_DAY.search(words.plain(text)) for cell, text in texts.items() if ":" in text}
    named = {cell: match["zone"] for cell, match in found.items() if match and match["zone"] and not match["sign"]}
    zones = set(named.values())
    if len(zones) + any(match and match["sign"] for match in found.values()) < 2:
        return texts
    ahead = {zone: hours for hours, own in _ZONES.items() for zone in own.split() if _PARTNERS.get(zone, zone) in zones}
    if doubtful := sorted(zone.upper() for zone in zones - set(ahead)):
        raise FdejaxError(
            f"The times in {name!r} are in several zones, and {listed(doubtful)} may stand for more than one. Write "
            "its offset from UTC instead, as in 12:00+05:30."
        )
    return texts | {cell: f"{texts[cell]}{ahead[zone]:+03}" for cell, zone in named.items()}
