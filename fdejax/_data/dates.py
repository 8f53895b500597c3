"""Dates as people write them. The order of day and month is settled for a whole column, never cell by cell."""

import calendar
import datetime as dt
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import epiweeks

from fdejax._core.errors import FdejaxError
from fdejax._data import words
from fdejax._data.notes import Notes

WEEK_SYSTEMS = {"iso": "iso", "mmwr": "cdc"}  # as epiweeks calls them

_HOUR = r"(t|,? )\d{1,2}:\d\d(:\d\d([.,]\d+)?)? ?([ap]\.?m\.?)? ?(z|[a-z]{3,4})? ?([+-][\d:]+)?$"
_WEEKDAY_OR_HOUR = re.compile(rf"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? |{_HOUR}")
_WEEK = rf"({words.WEEK_LABEL}) ?(?P<b>\d\d?)"
_SPELLINGS = (
    ("day", re.compile(r"x?(?P<a>\d{4}) ?[-/._年년] ?(?P<b>\d\d?) ?[-/._月월] ?(?P<c>\d\d?)[.日일]?")),
    ("either", re.compile(r"x?(?P<b>\d\d?)[-/._] ?(?P<c>\d\d?)[-/._] ?(?P<a>\d{4}|\d\d)\.?")),
    ("week", re.compile(rf"(?P<a>\d{{4}})[-/_ ]?{_WEEK}(-?(?P<c>[1-7]))?")),
    ("week", re.compile(rf"{_WEEK}[-/, ]+(?P<a>\d{{4}})")),
    ("period", re.compile(r"(?P<a>[12]\d{3})[-/_m](?P<b>\d\d?)")),
    ("period", re.compile(r"(?P<b>\d\d?)[-/](?P<a>[12]\d{3})")),
)


class DateParts(NamedTuple):
    """A year and up to two numbers, as a cell spells them."""

    kind: str  # "day", "week" or "month"; "either", with day and month in an unknown order; "period", a week or a month
    year: int
    first: int
    second: int = 0


def date_parts(cell: str) -> DateParts | None:
    """The parts of a date, if the cell is written like one."""
    if not 5 < len(cell) < 60 or cell.isdigit():
        return None
    text = _WEEKDAY_OR_HOUR.sub("", words.plain(cell))
    for kind, pattern in _SPELLINGS:
        if match := pattern.fullmatch(text):
            return DateParts(kind, int(match["a"]), int(match["b"]), int(match.groupdict().get("c") or 0))
    names = [name for name in re.findall(r"[^\W\d]+", text) if name not in ("st", "nd", "rd", "th", "er", "de", "of")]
    if len(names) != 1 or not (month := words.month_number(names[0])):
        return None
    digits = re.findall(r"\d+", text)
    match [len(part) for part in digits]:
        case [4]:
            return DateParts("month", int(digits[0]), month)
        case [4, 1 | 2]:
            return DateParts("day", int(digits[0]), month, int(digits[1]))
        case [1 | 2, 2 | 4]:
            return DateParts("day", int(digits[1]), month, int(digits[0]))
    return None


@dataclass(frozen=True)
class Calendar:
    """How one column's dates are to be read."""

    dayfirst: bool | None = None
    date_format: str | None = None
    weeks: str | None = None  # a key of WEEK_SYSTEMS, or None if nothing decides
    period: str = "month"  # what 2020-03 is
    last_year: int = 2049  # a two-digit year is the latest that is not after this one

    def span(self, cell: str) -> tuple[int, int] | None:
        """The first and last day that the cell stands for, as `date.toordinal` counts them. None if it is no date."""
        try:
            if self.date_format is None:
                return None if (parts := date_parts(cell)) is None else self._span(*parts)
            day = dt.datetime.strptime(cell, self.date_format)
            is_month = re.search("%[mbB]", self.date_format) and "%d" not in self.date_format
            return self._span("month" if is_month else "day", day.year, day.month, day.day)
        except (ValueError, re.error):
            return None

    def _span(self, kind: str, year: int, first: int, second: int) -> tuple[int, int] | None:
        year = year if year >= 100 else self.last_year - (self.last_year - year) % 100
        kind = self.period if kind == "period" else kind
        if kind == "week":
            eve = epiweeks.Week(year, first, WEEK_SYSTEMS[self.weeks or "iso"]).startdate().toordinal() - 1
            return eve + (second or 1), eve + (second or 7)
        if kind == "month":
            eve = dt.date(year, first, 1).toordinal() - 1
            return eve + 1, eve + calendar.monthrange(year, first)[1]
        if kind == "either" and self.dayfirst is None and first != second and max(first, second) <= 12:
            return None
        if kind == "either" and (self.dayfirst or (self.dayfirst is None and first > 12)):
            first, second = second, first
        return (dt.date(year, first, second).toordinal(),) * 2


def calendar_of(name: str, cells: Iterable[str], given: Calendar, notes: Notes) -> Calendar:
    """The one reading that the column allows, within what the user has given."""
    found = {cell: parts for cell in cells if (parts := date_parts(cell))}
    either = {cell: parts for cell, parts in found.items() if parts.kind == "either"}
    dayfirst = _day_comes_first(name, either) if given.dayfirst is None else given.dayfirst
    beyond_months = any(parts.kind == "period" and parts.first > 12 for parts in found.values())
    may_be_weeks = (beyond_months or given.weeks) and not words.mentions(name, words.MONTH)
    period = "week" if may_be_weeks or words.mentions(name, words.WEEK) else "month"
    long_years = {parts.year for parts in found.values() if parts.kind in ("week", "period") and parts.first == 53}
    fitting = [system for system in WEEK_SYSTEMS if all(has_week_53(year, system) for year in long_years)]
    fitting = fitting if len(fitting) == 1 else [system for system in WEEK_SYSTEMS if system in name.casefold()]
    weeks, last = given.weeks or next(iter(fitting), None), given.last_year
    if short := sorted({parts.year for parts in found.values() if parts.year < 100}):
        # The series ends at the year that the longest gap follows, so that it never straddles the cut.
        last = max(zip(short, [*short[1:], short[0] + 100], strict=True), key=lambda pair: pair[1] - pair[0])[0]
        last += 2000 if last < 50 else 1900
        notes.add(f"Years have two digits, and the last was read as {last}.")
    return Calendar(dayfirst, None, weeks, period, last + 10 * bool(short))  # with room for a later `end`


def has_week_53(year: int, system: str) -> bool:
    return Calendar(weeks=system).span(f"{year}-W53") is not None


def _day_comes_first(name: str, either: dict[str, DateParts]) -> bool | None:
    # 20-03-01, 20-03-02, ... would pass for the 20th of March in one year after another.
    leading, trailing = ({getattr(parts, place) for parts in either.values()} for place in ("first", "year"))
    if len(trailing) > len(leading) and all(0 < parts.year <= 31 and parts.second <= 12 for parts in either.values()):
        cell = next(iter(either))
        pattern = re.sub(r"\d+(\D+)\d+(\D+)\d+", r"%y\1%m\2%d", cell, count=1)
        raise FdejaxError(
            f"The dates in {name!r}, such as {cell!r}, may begin with the year. If so, pass date_format={pattern!r}; "
            "if not, pass dayfirst=True or dayfirst=False."
        )
    day_first = [cell for cell, parts in either.items() if parts.first > 12]
    month_first = [cell for cell, parts in either.items() if parts.second > 12]
    if day_first and month_first:
        raise FdejaxError(
            f"The dates in {name!r} mix two orders: {day_first[0]!r} has the day first and {month_first[0]!r} the "
            "month, so no value of dayfirst= reads them all. Correct the file."
        )
    if day_first or month_first:
        return bool(day_first)
    if doubtful := [cell for cell, parts in either.items() if parts.first != parts.second]:
        raise FdejaxError(
            f"The dates in {name!r}, such as {doubtful[0]!r}, are ambiguous: the day or the month may come first. "
            "Pass dayfirst=True or dayfirst=False."
        )
    return None
