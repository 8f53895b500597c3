"""Dates as people write them. The order of day and month is settled for a whole column, never cell by cell."""

import calendar
import dataclasses
import datetime as dt
import math
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import epiweeks
import pandas as pd

from fdejax._core.errors import FdejaxError
from fdejax._data import words
from fdejax._data.notes import Notes

WEEK_SYSTEMS = {"iso": "iso", "mmwr": "cdc"}  # as epiweeks calls them
NO_YEAR = -1
SECONDS = 86400  # in a day

_WEEKS_BY_NAME = {"iso": "iso|kw|woche", "mmwr": "mmwr|cdc"}
TIME_OF_DAY = re.compile(
    r"(t|,? )(?P<h>[01]?\d|2[0-4]):(?P<m>[0-5]\d)(:(?P<s>[0-6]\d)([.,]\d+)?)? ?((?P<half>[ap])\.?m\.?)? ?"
    r"(?P<zone>z|[a-z]{3,4})? ?((?P<sign>[+-])(?P<zh>\d\d?):?(?P<zm>\d\d)?)?$"
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_RANGE = re.compile(r"(\d{4}-\d\d-\d\d)(?: ?[/–] ?| - | to )(\d{4}-\d\d-\d\d)")
_RANGE_OF_DAYS = re.compile(r"\D+ \d\d? ?[-–] ?\d\d?|\d\d?\.? ?[-–] ?\d\d?\.? \D+")  # Mar 9-15 is not in 2015
_WEEK = rf"({words.WEEK_LABEL}) ?(?P<b>\d\d?)"
_QUARTER = rf"({words.QUARTER_LABEL})"
_SPELLINGS = (
    ("day", re.compile(r"x?(?P<a>\d{4}) ?[-/._年년] ?(?P<b>\d\d?) ?[-/._月월] ?(?P<c>\d\d?)[.日일]?")),
    ("either", re.compile(r"x?(?P<b>\d\d?)[-/._] ?(?P<c>\d\d?)[-/._] ?(?P<a>\d{4}|\d\d)\.?")),
    ("week", re.compile(rf"(?P<a>\d{{4}})[-/_ ]?{_WEEK}(-?(?P<c>[1-7]))?")),
    ("week", re.compile(rf"{_WEEK}[-/, ]+(?P<a>\d{{4}})")),
    ("quarter", re.compile(rf"(?P<a>\d{{4}})[-/_. ]?{_QUARTER} ?(?P<b>\d)")),
    ("quarter", re.compile(rf"{_QUARTER} ?(?P<b>\d)[-/,_. ]*(?P<a>\d{{4}})")),
    ("quarter", re.compile(rf"(?P<b>\d)(st|nd|rd|th|\.)? ?{_QUARTER}[-/, ]*(?P<a>\d{{4}})")),
    ("month", re.compile(r"(?P<a>[12]\d{3})-?m(?P<b>\d\d?)")),
    ("period", re.compile(r"(?P<a>[12]\d{3})[-/_](?P<b>\d\d?)")),
    ("period", re.compile(r"(?P<b>\d\d?)[-/](?P<a>[12]\d{3})")),
)
_MONTHS_IN = {"month": 1, "quarter": 3, "year": 12}


class DateParts(NamedTuple):
    """A year and up to two numbers, as a cell spells them.

    The kind is "day", "week", "month", "quarter" or "year"; "yday", a day of the year; "%U" or "%W", a week as
    `strptime` counts them; "either", with day and month in an unknown order; or "period", a number with no unit.
    """

    kind: str
    year: int
    first: int
    second: int = 0
    days: int = 1  # the length, if the cell is a range of dates


def date_parts(cell: str) -> DateParts | None:
    """The parts of a date, if the cell is written like one."""
    if not 5 < len(cell) < 60 or cell.isdigit():
        return None
    if ends := _RANGE.fullmatch(cell):
        first, last = (Calendar().span(end) for end in ends.groups())
        start = date_parts(ends[1])
        return start._replace(days=last[0] - first[0] + 1) if start and first and last and first <= last else None
    text = _WEEKDAY.sub("", TIME_OF_DAY.sub("", words.plain(cell)))
    for kind, pattern in _SPELLINGS:
        if match := pattern.fullmatch(text):
            return DateParts(kind, int(match["a"]), int(match["b"]), int(match.groupdict().get("c") or 0))
    names = [name for name in re.findall(r"[^\W\d]+", text) if name not in ("st", "nd", "rd", "th", "er", "de", "of")]
    if len(names) != 1 or _RANGE_OF_DAYS.fullmatch(text) or not (month := words.month_number(names[0])):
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


def _parsed(cell: str, date_format: str) -> dt.datetime:
    """Parse a cell with `strptime`. A leap year stands in for a missing year, so that 29 February is a date."""
    has_year = re.search("%[YyGcx]", date_format)
    return dt.datetime.strptime(*((cell, date_format) if has_year else (f"{cell} 2000", f"{date_format} %Y")))


def _formatted_parts(cell: str, date_format: str) -> DateParts:
    """A cell's parts under a format. `strptime` alone invents a year, ignores a bare week and has no %q (quarter)."""
    used = set(re.findall("%(.)", date_format))
    number = next(iter(used & set("q" if used & set("aAuwdj") else "qUVW")), None)
    if number is not None:  # read as minutes, which take any number up to 59
        date_format = date_format.replace(f"%{number}", "%M").replace("%G", "%Y")
    day = _parsed(cell, date_format)
    year = day.year % 100 if "y" in used else day.year if used & set("YGcx") else NO_YEAR
    if number is not None:
        return DateParts({"q": "quarter", "V": "week"}.get(number, f"%{number}"), year, day.minute)
    if "j" in used:
        return DateParts("yday", year, day.timetuple().tm_yday)
    if used & set("dUVWcx"):
        return DateParts("day", year, day.month, day.day)
    return DateParts("month" if used & set("mbB") else "year", year, day.month)


@dataclass(frozen=True)
class Calendar:
    """How one column's dates are to be read."""

    dayfirst: bool | None = None
    date_format: str | None = None
    weeks: str | None = None  # a key of WEEK_SYSTEMS, or None if nothing decides
    year: int | None = None  # of the earliest row, where the cells have none
    dated: str | None = None  # whether a date is the "start" or the "end" of the time that its row covers
    period: str = "month"  # the unit of the 03 in 2020-03
    last_year: int = 2049  # a two-digit year is the latest that is not after this one

    def parts(self, cell: str) -> DateParts | None:
        try:
            return date_parts(cell) if self.date_format is None else _formatted_parts(cell, self.date_format)
        except (ValueError, re.error):
            return None

    def span(self, cell: str | DateParts | None) -> tuple[int, int] | None:
        """The first and last day that the cell stands for, as `date.toordinal` counts them. None if it is no date."""
        parts = self.parts(cell) if isinstance(cell, str) else cell
        try:
            return None if parts is None or parts.year == NO_YEAR else self._span(*parts)
        except ValueError:
            return None

    def hour(self, cell: str) -> tuple[int, int | None]:
        """The time of day, and how far its zone is ahead of UTC if it has one. Both are in seconds."""
        if self.date_format is not None and re.search("%[HIXc]", self.date_format):
            at = _parsed(cell, self.date_format)
            ahead = at.utcoffset()
            return 3600 * at.hour + 60 * at.minute + at.second, None if ahead is None else int(ahead.total_seconds())
        if ":" not in cell or not (found := TIME_OF_DAY.search(words.plain(cell))):
            return 0, None
        hour = int(found["h"]) % 12 + 12 * (found["half"] == "p") if found["half"] else int(found["h"])
        zone = 0 if found["zone"] in ("z", "utc", "gmt") else None
        if found["sign"]:
            zone = int(found["sign"] + "1") * (3600 * int(found["zh"]) + 60 * int(found["zm"] or 0))
        return 3600 * hour + 60 * int(found["m"]) + int(found["s"] or 0), zone

    def _span(self, kind: str, year: int, first: int, second: int, days: int) -> tuple[int, int] | None:
        year = year if year >= 100 else self.last_year - (self.last_year - year) % 100
        kind = self.period if kind == "period" else kind
        if kind in ("%U", "%W") and self.weeks is None:
            day = dt.datetime.strptime(f"{year} {max(first, 1)} {int(kind == '%W')}", f"%Y {kind} %w")
            start = day.toordinal() - 7 * (first == 0)
            return (start, start + 6) if day.year == year else None
        if kind in ("week", "%U", "%W"):
            eve = epiweeks.Week(year, first, WEEK_SYSTEMS[self.weeks or "iso"]).startdate().toordinal() - 1
            return eve + (second or 1), eve + (second or 7)
        if months := _MONTHS_IN.get(kind):
            last = dt.date(year, first * months, calendar.monthrange(year, first * months)[1])
            return dt.date(year, last.month - months + 1, 1).toordinal(), last.toordinal()
        if kind == "yday":
            start = dt.date(year, 1, 1).toordinal() + first - 1
            return (start, start) if dt.date.fromordinal(start).year == year else None
        if kind == "either" and self.dayfirst is None and first != second and max(first, second) <= 12:
            return None
        if kind == "either" and (self.dayfirst or (self.dayfirst is None and first > 12)):
            first, second = second, first
        start = dt.date(year, first, second).toordinal()
        return start, start + days - 1


def calendar_of(name: str, found: dict[str, DateParts], given: Calendar, notes: Notes) -> Calendar:
    """The only `Calendar` that the column's cells allow, keeping whatever the user has `given`."""
    dayfirst, weeks, last = given.dayfirst, given.weeks, given.last_year
    if dayfirst is None and given.date_format is None:
        _refuse_a_leading_year(name, found)
        dayfirst = _day_comes_first(name, {cell: parts for cell, parts in found.items() if parts.kind == "either"})
    _refuse_half_years(name, found)
    period = _unit(name, {cell: parts for cell, parts in found.items() if parts.kind == "period"}, given)
    if short := sorted({parts.year for parts in found.values() if parts.year < 100}):
        # Two-digit years wrap at 100. The series is taken to end before the longest gap, so that it stays in one piece.
        last = max(zip(short, [*short[1:], short[0] + 100], strict=True), key=lambda pair: pair[1] - pair[0])[0]
        last += 2000 if last < 50 else 1900
        notes.add(f"Years have two digits, and the last was read as {last}.")
        last += 10  # so that `end=` may name a later year
    if weeks is None and given.date_format is not None:
        weeks = "iso" if "%V" in given.date_format else None
    elif weeks is None:
        long_years = {parts.year for parts in found.values() if parts.kind in ("week", "period") and parts.first == 53}
        fitting = [system for system in WEEK_SYSTEMS if all(has_week_53(year, system) for year in long_years)]
        named = [system for system, word in _WEEKS_BY_NAME.items() if re.search(word, words.plain(name))]
        weeks = next(iter(fitting if len(fitting) == 1 else named), None)
    return dataclasses.replace(given, dayfirst=dayfirst, weeks=weeks, period=period, last_year=last)


def as_named_periods(name: str, found: dict[str, DateParts], calendar: Calendar, notes: Notes) -> dict[str, DateParts]:
    """`found`, with a month read as the quarter or year that it begins or ends, or a 15th as its month, where apt."""
    spans = {cell: span for cell, parts in found.items() if (span := calendar.span(parts))}
    firsts = {cell: dt.date.fromordinal(first) for cell, (first, _) in spans.items()}
    dated = calendar.dated or words.end_named(name)
    if words.is_named(name, words.MONTH) and not dated and {day.day for day in firsts.values()} == {15}:
        return found | {cell: DateParts("month", day.year, day.month) for cell, day in firsts.items()}
    if words.mentions(name, words.MONTH) or not spans or not all(27 <= b - a <= 30 for a, b in spans.values()):
        return found
    months = sorted({12 * day.year + day.month - 1 for day in firsts.values()})
    gap = math.gcd(*(month - months[0] for month in months))
    is_quarterly = gap % 3 == 0 and (words.mentions(name, words.QUARTER) or (gap == 3 and len(months) > 2))
    length = 3 if is_quarterly else 12 if gap == 12 and words.mentions(name, words.YEAR) else 1
    if length == 1:
        return found
    if not (dated := dated or {0: "start", length - 1: "end"}.get(months[0] % length)):
        raise FdejaxError(f"Each month in {name!r} may begin or end {length} months. Pass dated='start' or 'end'.")
    notes.add(f"Each month was taken for the {dated} of a period of {length} months. See dated=.")
    periods = {}
    for cell, day in firsts.items():
        first = pd.Timestamp(day) - pd.DateOffset(months=(length - 1) * (dated == "end"))
        periods[cell] = DateParts(
            "day", first.year, first.month, 1, (first + pd.DateOffset(months=length) - first).days
        )
    return found | periods


def has_week_53(year: int, system: str) -> bool:
    return Calendar(weeks=system).span(f"{year}-W53") is not None


def with_years(name: str, found: dict[str, DateParts], year: int | None) -> dict[str, DateParts]:
    """`found` with years filled in: `year` for the earliest row, and the next year for rows after New Year."""
    if year is None:
        raise FdejaxError(
            f"The dates in {name!r}, such as {next(iter(found))!r}, have no year. Pass that of the earliest row, "
            "as in year=2020."
        )
    places = list(dict.fromkeys((parts.first, parts.second) for parts in found.values()))
    first = first_of_a_cycle(places)
    if first is None:
        raise FdejaxError(f"The rows are out of order, so year= cannot date those in {name!r}. Add a column of years.")
    return {cell: p._replace(year=year + ((p.first, p.second) < places[first])) for cell, p in found.items()}


def first_of_a_cycle(places: Iterable[tuple[float, ...]]) -> int | None:
    """The index of the earliest place: 0 if they rise, -1 if they fall, else None. They may pass one New Year."""
    ring = list(places)
    falls = sum(a > b for a, b in zip(ring, [*ring[1:], ring[0]], strict=True))
    return 0 if falls <= 1 else -1 if falls == len(ring) - 1 else None


def are_seasons(name: str, cells: Collection[str]) -> bool:
    """Whether cells such as 2007/08 name two years. As months, successive ones would be thirteen months apart."""
    years = {words.first_year(cell) for cell in cells if cell[:1].isdigit()}
    is_named = words.mentions(name, f"{words.SEASON}|{words.YEAR}")
    return bool(years) and None not in years and (len(years) > 1 or (is_named and not words.mentions(name, words.UNIT)))


def _unit(name: str, periods: dict[str, DateParts], given: Calendar) -> str:
    """Whether the 03 in 2020-03 is a "week", a "quarter" or a "month"."""
    for unit, word in (("week", words.WEEK), ("quarter", words.QUARTER), ("month", words.MONTH)):
        if words.mentions(name, word):
            return unit
    numbers, years = ({getattr(parts, field) for parts in periods.values()} for field in ("first", "year"))
    if given.weeks or max(numbers, default=0) > 12:
        return "week"
    if len(years) > 1 and max(numbers) == 4 and min(numbers) == 1:
        pattern = re.sub(r"\d{4}", "%Y", re.sub(r"(?<!\d)\d\d?(?!\d)", "%q", cell := next(iter(periods))))
        raise FdejaxError(
            f"The times in {name!r}, such as {cell!r}, may be quarters. If so, pass date_format={pattern!r}; if they "
            f"are months, pass date_format={pattern.replace('%q', '%m')!r}."
        )
    return "month"


def _refuse_half_years(name: str, found: dict[str, DateParts]) -> None:
    """Refuse what may be half years: 2019-1, 2019-2, 2020-1 would pass for months, and 2019-S1 for a week."""
    short = [parts for cell, parts in found.items() if parts.kind == "period" or re.fullmatch(r"(?i)\d+-?s\d", cell)]
    is_named = words.mentions(name, words.UNIT)
    if {parts.first for parts in short} == {1, 2} and len({parts.year for parts in short}) > 1 and not is_named:
        raise FdejaxError(
            f"The times in {name!r}, such as {next(iter(found))!r}, may be half years. If so, give each its first day. "
            "If not, give their spelling, as in date_format='%Y-%m'."
        )


def _refuse_a_leading_year(name: str, found: dict[str, DateParts]) -> None:
    """Refuse dates that may begin with the year: 20-03-01, 20-03-02 would pass for 20 March in successive years."""
    short = {cell: parts for cell, parts in found.items() if parts.year < 100 and re.match(r"\d\d\D", cell)}
    if not short or len(short) < sum(parts.year < 100 for parts in found.values()):
        return

    def length(dates: Iterable[DateParts], dayfirst: bool = True) -> float:
        spans = list(map(Calendar(dayfirst).span, dates))
        days = [span[0] for span in spans if span]
        return max(days) - min(days) if len(days) == len(spans) else float("inf")

    turned = [
        DateParts("day", int(cell[:2]), parts.second if parts.kind == "either" else parts.first, parts.year)
        for cell, parts in short.items()
    ]
    as_turned, as_usual = length(turned), min(length(short.values(), order) for order in (True, False))
    # Dates on the first or last days of months may span less time when misread, so they are refused as well.
    years = {parts.year for parts in short.values()}
    if as_turned < as_usual or (as_turned < float("inf") and (years == {1} or years <= {30, 31})):
        cell = next(iter(short))
        month = "%m" if short[cell].kind == "either" else "%B" if re.search(r"[^\W\d]{4}", cell) else "%b"
        pattern = re.sub(r"\d+(\W*)(?:\d+|[^\W\d]+)(\W*)\d+", rf"%y\1{month}\2%d", cell, count=1)
        raise FdejaxError(
            f"The dates in {name!r}, such as {cell!r}, may begin with the year. If so, pass date_format={pattern!r}; "
            "if not, pass dayfirst=True or dayfirst=False."
        )


def _day_comes_first(name: str, either: dict[str, DateParts]) -> bool | None:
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
