"""Which column is the time, and the time of each row."""

import dataclasses
import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fdejax._core.errors import FdejaxError, real_number
from fdejax._data import words
from fdejax._data.cells import SAMPLE, tidy
from fdejax._data.dates import Calendar, calendar_of, date_parts
from fdejax._data.notes import Notes, listed
from fdejax._data.numbers import UNCOMPUTED, NumberReader, is_number, number, place
from fdejax._data.words import is_named, mentions, period_number

_PART = "(iso|epi|mmwr|calendar)?({})(ofyear|number|num|no|nr|epidemiologic[ao])?"  # as in "MMWR year", "week no."


@dataclass(frozen=True)
class TimeColumn:
    """A column of times that has been understood. Dates are counted in days, as `date.toordinal` does."""

    name: str
    times: dict[str, float]  # for each cell that is a time
    calendar: Calendar | None = None  # None if the times are plain numbers
    dates: dict[str, str] = dataclasses.field(default_factory=dict)  # each cell, spelled as the calendar reads it

    def of(self, table: pd.DataFrame) -> np.ndarray:
        """The time of each row, or NaN."""
        return np.array([self.times.get(cell, np.nan) for cell in table[self.name].tolist()])

    def span(self, value: Any, argument: str) -> tuple[float, float]:
        """The first and last time that an argument such as `end` stands for."""
        if self.calendar is None:
            parsed = number(value, ".") if isinstance(value, str) else None
            what = f"{self.name!r} holds numbers and no dates, so {argument}"
            return (real_number(value if parsed is None else parsed, what),) * 2
        text = str(value)[:10] if isinstance(value, dt.date) else tidy(str(value))
        if span := self.calendar.span(text) or dataclasses.replace(self.calendar, date_format=None).span(text):
            return span
        raise FdejaxError(f"{self.name!r} holds dates, so {argument} must be one like '2020-03-31', not {value!r}.")


def time_columns(table: pd.DataFrame, numbers: NumberReader, notes: Notes) -> list[str]:
    """The column of dates; or else the columns of a date's parts; or else the column that is named like a time."""
    samples = {name: [cell for cell in table[name][:SAMPLE] if not numbers.is_missing(cell)] for name in table}
    dated = [name for name, cells in samples.items() if 0 < len(cells) <= 2 * sum(map(bool, map(date_parts, cells)))]
    if dated:
        return _only([name for name in dated if is_named(name, words.DATE)] or dated)
    filled = [name for name in table if any(table[name].values)]
    numeric = [name for name in filled if numbers.is_numeric(name)]
    if exact := [name for name in numeric if is_named(name, f"{words.DATE}|time|t")]:
        return _only(exact)
    parts = [name for name in filled if name in numeric or any(map(period_number, samples[name]))]
    year, month, day, week = (
        [name for name in parts if is_named(name, _PART.format(word))][:1]
        for word in (words.YEAR, words.MONTH, words.DAY, words.WEEK)
    )
    if year and (month or week):
        return year + month + day if month and (day or not week) else year + week
    if named := list(filter(is_named, numeric)) or list(filter(is_named, filled))[:1]:
        return _only(named)
    first = table.columns[0]
    if first in numeric and table.shape[1] > 1:
        mark, is_hinted = numbers.mark(first), mentions(first, words.TIME)
        steps = np.diff([value for cell in table[first] if (value := number(cell, mark))])
        if is_hinted or (steps > 0).all() or (steps < 0).all():
            notes.add(f"The first column, {first!r}, was taken as the time. See time=.", warn=not is_hinted)
            return [first]
    raise FdejaxError(f"No column of dates or times was found among {listed(table)}. Name it with time=.")


def _only(names: list[str]) -> list[str]:
    if len(names) > 1:
        raise FdejaxError(f"Several columns could be the time: {listed(names)}. Pick one, as in time={names[0]!r}.")
    return names


def joined(table: pd.DataFrame, parts: Sequence[str]) -> tuple[pd.DataFrame, str]:
    """The table with a column that spells year and week, year and month, or year, month and day; and its name."""
    if len(parts) == 1:
        return table, parts[0]
    if len(parts) not in (2, 3):
        raise FdejaxError("time= takes one column, or a list: year and week, year and month, or year, month and day.")
    is_month = len(parts) == 3 or mentions(parts[1], words.MONTH) or is_named(parts[1], _PART.format(words.MONTH))
    digits = {cell: str(period_number(cell) or cell.removesuffix(".0")) for cell in set(table[parts].values.flat)}
    cells = [("-" if is_month else "-W").join(digits[part] for part in row if part) for row in table[parts].values]
    return table.assign(**{" and ".join(parts): cells}), " and ".join(parts)


def read_times(column: pd.Series, numbers: NumberReader, given: Calendar, epoch: dt.date, notes: Notes) -> TimeColumn:
    """Understand a column of times from all its cells."""
    name, dates = column.name, {cell: cell for cell in column.unique() if not numbers.is_missing(cell)}
    numeric = list(filter(is_number, dates))
    if given.date_format is None and len(numeric) > sum(map(bool, map(date_parts, dates))):
        mark = numbers.mark(name)
        values = {cell: value for cell in numeric if (value := number(cell, mark)) is not None}
        if not values or not (spelled := _dates_behind(name, [int(v) for v in values.values()], epoch, notes)):
            return TimeColumn(name, values)
        dates = dict(zip(values, spelled, strict=True))
    calendar = given if given.date_format is not None else calendar_of(name, dates.values(), given, notes)
    days: dict[str, float] = {cell: span[0] for cell, text in dates.items() if (span := calendar.span(text))}
    if not days:
        raise FdejaxError(
            f"{name!r} holds no times that can be read: {listed(dates, 3) or 'it is empty'}. "
            "Name another column with time=, or give the spelling with date_format=, such as '%d/%m/%Y'."
        )
    return TimeColumn(name, days, calendar, dates)


def _dates_behind(name: str, values: list[int], epoch: dt.date, notes: Notes) -> list[str] | None:
    """The dates that numbers such as 20200302, 202010 or 43892 stand for in a column of this name, if any."""
    low, high = min(values), max(values)
    if 15000101 <= low <= high <= 22001231 and all(0 < n // 100 % 100 <= 12 and 0 < n % 100 <= 31 for n in values):
        how, dates = "year, month and day", [f"{n // 10000}-{n // 100 % 100}-{n % 100}" for n in values]
    elif 150001 <= low <= high <= 220053 and mentions(name, f"{words.WEEK}|{words.MONTH}"):
        how, dates = "year and week or month", [f"{n // 100}-{n % 100}" for n in values]
    elif 10000 <= low <= high <= 80000 and mentions(name, f"{words.DATE}|{words.DAY}"):  # 1927 to 2119
        how, dates = f"a spreadsheet's days since {epoch}", [str(epoch + dt.timedelta(n)) for n in values]
    else:
        return None
    notes.add(f"The numbers in {name!r} were read as dates: {how}.")
    return dates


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
                f"{place(cells, cell)} is not a valid time{f' (see {options})' * bool(time.calendar)}. "
                f"Correct it, or leave its row out with missing={[cell]}."
            )
    for found, what in ((remarks, "neither a time nor a number"), (undated, "numbers but no time")):
        if lines := list(dict.fromkeys(found)):
            more = f" and {len(lines) - 5} more" * (len(lines) > 5)
            notes.add(f"Left out, with {what}: {', '.join(lines[:5])}{more}.", warn=found is undated)
    return table[is_timed]
