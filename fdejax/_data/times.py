"""Which column is the time, and the time of each row."""

import dataclasses
import datetime as dt
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fdejax._core.errors import FdejaxError, real_number
from fdejax._data import dates
from fdejax._data.cells import tidy
from fdejax._data.columns import NumberReader
from fdejax._data.dates import Calendar, names_time, spelling, words
from fdejax._data.notes import Notes, listed
from fdejax._data.numbers import is_number, number
from fdejax._data.table import Table

_TOTAL = re.compile(
    r"\b(total[ei]?s?|totaal|sum|summe|suma|gesamt|insgesamt|all|overall|mean|average)\b|合計|合计|итого"
)


@dataclass(frozen=True)
class Clock:
    """A time column that has been understood. Dates are counted in days, as `date.toordinal` does."""

    name: str
    times: dict[str, float]  # for each cell that is a time
    calendar: Calendar | None  # None if the times are plain numbers

    def moment(self, value: Any, argument: str) -> tuple[float, float]:
        """The first and last time that an argument such as `end` stands for."""
        if self.calendar is None:
            parsed = number(value, ".") if isinstance(value, str) else None
            what = f"{self.name!r} holds numbers and no dates, so {argument}"
            return (real_number(value if parsed is None else parsed, what),) * 2
        text = str(value)[:10] if isinstance(value, dt.date) else tidy(str(value))
        span = self.calendar.span(text) or dataclasses.replace(self.calendar, date_format=None).span(text)
        if span is None:
            raise FdejaxError(f"{self.name!r} holds dates, so {argument} must be one like '2020-03-31', not {value!r}.")
        return span[0].toordinal(), span[1].toordinal()


def time_columns(table: Table, numbers: NumberReader, notes: Notes) -> list[str]:
    """The column of dates; or else the columns of a date's parts; or else the column that is named like a time."""
    dated = []
    for name, cells in table.columns.items():
        sample = [cell for cell in cells[:300] if not numbers.is_missing(cell)]
        if sample and 2 * sum(spelling(cell) is not None for cell in sample) >= len(sample):
            dated.append(name)
    if dated:
        return _only([name for name in dated if names_time(name, dates.DATE_WORDS)] or dated)
    numeric = [name for name in table.columns if any(table.columns[name]) and numbers.share_of_numbers(name) >= 0.5]
    year, month, day, week = (
        [name for name in numeric if names_time(name, vocabulary)][:1]
        for vocabulary in (dates.YEAR_WORDS, dates.MONTH_WORDS, dates.DAY_WORDS, dates.WEEK_WORDS)
    )
    if exact := [name for name in numeric if names_time(name, dates.DATE_WORDS | {"time", "t"})]:
        return _only(exact)
    if year and (month or week):
        return year + month + day if month and (day or not week) else year + week
    if named := [name for name in numeric if names_time(name)]:
        return _only(named)
    if unread := [name for name in table.columns if names_time(name) and any(table.columns[name])]:
        return unread[:1]
    first = next(iter(table.columns))
    if first in numeric and len(table.columns) > 1:
        steps = np.diff([value for cell in table.columns[first] if (value := number(cell, numbers.mark(first)))])
        if dates.TIME_WORDS.intersection(words(first)) or (steps > 0).all() or (steps < 0).all():
            report = notes.add if dates.TIME_WORDS.intersection(words(first)) else notes.warn
            report(f"The first column, {first!r}, was taken as the time. Pass time= to confirm or change that.")
            return [first]
    raise FdejaxError(f"No column of dates or times was found among {listed(list(table.columns))}. Name it with time=.")


def _only(names: list[str]) -> list[str]:
    if len(names) > 1:
        raise FdejaxError(f"Several columns could be the time: {listed(names)}. Pick one, as in time={names[0]!r}.")
    return names


def join_parts(table: Table, names: Sequence[str]) -> tuple[Table, str]:
    """The table with one column in place of year and week, year and month, or year, month and day."""
    if len(names) == 1:
        return table, names[0]
    if len(names) not in (2, 3):
        raise FdejaxError("time= takes one column, or a list: year and week, year and month, or year, month and day.")
    joiner = "-W" if len(names) == 2 and dates.MONTH_WORDS.isdisjoint(words(names[1])) else "-"
    parts = zip(*(table.columns[name] for name in names), strict=True)
    cells = [joiner.join(part.removesuffix(".0") for part in row if part) for row in parts]
    name = " and ".join(names)
    return Table({name: cells} | table.without(names).columns, table.lines, table.unit), name


def read_clock(
    name: str, cells: list[str], numbers: NumberReader, dayfirst: bool | None, date_format: str | None, notes: Notes
) -> Clock:
    """Understand a time column from all its cells."""
    spelled = {cell: cell for cell in cells if not numbers.is_missing(cell)}
    numeric = [cell for cell in spelled if is_number(cell)]
    if date_format is None and len(numeric) > sum(spelling(cell) is not None for cell in spelled):
        mark = numbers.mark(name)
        values = {cell: value for cell in numeric if (value := number(cell, mark)) is not None}
        behind = dates.dates_behind_numbers(name, list(values.values())) if values else None
        if behind is None:
            return Clock(name, values, None)
        notes.add(f"The numbers in {name!r} were read as dates: {behind[0]}.")
        spelled = dict(zip(values, behind[1], strict=True))
    if date_format is None:
        calendar = dates.calendar_of(name, spelled.values(), dayfirst, notes)
    else:
        calendar = Calendar(date_format=date_format)
    days: dict[str, float] = {cell: span[0].toordinal() for cell in spelled if (span := calendar.span(spelled[cell]))}
    if not days:
        raise FdejaxError(
            f"{name!r} holds no times that can be read: {listed(list(spelled), 3) or 'it is empty'}. "
            "Name another column with time=, or give the spelling, as in date_format='%d/%m/%Y'."
        )
    return Clock(name, days, calendar)


def timed_rows(table: Table, clock: Clock, numbers: NumberReader, notes: Notes) -> Table:
    """The rows that have a time. Totals, units and footnotes are left out; a mistyped time is an error."""
    cells = table.columns[clock.name]
    timed = [row for row, cell in enumerate(cells) if cell in clock.times]
    remarks, undated = [], []
    for row in sorted(set(range(len(cells))) - set(timed)):
        cell = cells[row]
        is_footnote = bool(timed) and row > timed[-1] and not cell[:1].isdigit() and not spelling(cell)
        if not any(is_number(column[row]) for column in table.columns.values()):
            remarks.append(table.lines[row])
        elif numbers.is_missing(cell) or _TOTAL.search(cell.casefold()) or is_footnote:
            undated.append(f"{table.place(row)} ({cell!r:.40})")
        else:
            order = "" if clock.calendar is None else " (see dayfirst= and date_format=)"
            raise FdejaxError(
                f"{cell!r:.60} in {clock.name!r} ({table.place(row)}) is not a valid time{order}. "
                f"Correct it, or leave its row out with missing=[{cell!r:.60}]."
            )
    if remarks:
        notes.add(f"Left out, with neither a time nor a number: {table.unit} {listed(remarks)}.")
    if undated:
        more = f" and {len(undated) - 5} more" if len(undated) > 5 else ""
        notes.warn(f"Left out, with numbers but no time: {', '.join(undated[:5])}{more}.")
    return table.take(timed)


def note_a_new_year(table: Table, clock: Clock, notes: Notes) -> None:
    """Weeks 51, 52, 1, 2 are a season that runs over New Year, and sorting them would put its end first."""
    if clock.calendar is not None or not names_time(clock.name, dates.WEEK_WORDS | dates.MONTH_WORDS | dates.DAY_WORDS):
        return
    times = np.array(list(dict.fromkeys(clock.times[cell] for cell in table.columns[clock.name])))
    for rising in (times, times[::-1]):
        falls = np.flatnonzero(np.diff(rising) < 0)
        if len(times) > 3 and len(falls) == 1 and rising[-1] < rising[0]:
            notes.warn(
                f"{clock.name!r} starts again at {rising.min():g} after {rising.max():g}, and the rows were sorted by "
                "it. If a new year or month begins there, that order is wrong: add a column of years, or give dates."
            )
