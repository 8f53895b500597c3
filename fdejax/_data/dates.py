"""Dates as people write them. The order of day and month is settled for a whole column, never cell by cell."""

import calendar
import datetime as dt
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, NamedTuple

from fdejax._core.errors import FdejaxError
from fdejax._data.notes import Notes

DATE_WORDS = frozenset(
    {"date", "dates", "datum", "data", "fecha", "dato", "datetime", "timestamp", "дата", "日期", "日付"}
)
WEEK_WORDS = frozenset({"week", "weeks", "wk", "isoweek", "epiweek", "yearweek", "kw", "woche", "semaine", "semana"})
WEEK_WORDS |= {"settimana", "meldewoche", "kalenderwoche"}
YEAR_WORDS = frozenset({"year", "yr", "jahr", "meldejahr", "annee", "ano", "anno", "jaar"})
MONTH_WORDS = frozenset({"month", "months", "monat", "mois", "mes", "mese", "maand"})
DAY_WORDS = frozenset({"day", "days", "tag", "jour", "dia", "giorno", "dag"})
TIME_WORDS = DATE_WORDS | WEEK_WORDS | YEAR_WORDS | MONTH_WORDS | DAY_WORDS | {"time", "t", "zeit", "temps", "tiempo"}

# English, German, French, Spanish, Italian, Portuguese and Dutch. Any unambiguous beginning of a name will do.
_MONTHS = (
    "january januar janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_CLOCK = re.compile(
    r"(?:t|,? )\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]\.?m\.?)? ?(?:z|[a-z]{3,4})? ?(?:[+-][\d:]+)?$"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_WEEK = r"(?:w|wk|kw|s|se|week) ?(?P<b>\d\d?)"
_SPELLINGS: tuple[tuple["Kind", re.Pattern[str]], ...] = (
    ("day", re.compile(r"x?(?P<a>\d{4}) ?[-/._年년] ?(?P<b>\d\d?) ?[-/._月월] ?(?P<c>\d\d?)[.日일]?")),
    ("either", re.compile(r"x?(?P<b>\d\d?)[-/._] ?(?P<c>\d\d?)[-/._] ?(?P<a>\d{4}|\d\d)\.?")),
    ("week", re.compile(rf"(?P<a>\d{{4}})[-/_ ]?{_WEEK}(?:-?(?P<c>[1-7]))?")),
    ("week", re.compile(rf"{_WEEK}[-/, ]+(?P<a>\d{{4}})")),
    ("period", re.compile(r"(?P<a>[12]\d{3})[-/_m](?P<b>\d\d?)")),
    ("period", re.compile(r"(?P<b>\d\d?)[-/](?P<a>[12]\d{3})")),
)

Kind = Literal["day", "either", "week", "period", "month"]


class Spelling(NamedTuple):
    """A year and up to two numbers. "either" has day and month in an unknown order; a "period" is a week or a month."""

    kind: Kind
    year: int
    first: int
    second: int


def words(name: str) -> list[str]:
    """The words of a column's name, in lower case and without accents."""
    return re.findall(r"[^\W\d_]+", _plain(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))


def names_time(name: str, vocabulary: frozenset[str] = TIME_WORDS) -> bool:
    """Whether the name is one of these words and no more."""
    return "".join(words(name)) in vocabulary and not any(map(str.isdigit, name))


def _plain(text: str) -> str:
    letters = unicodedata.normalize("NFD", text.casefold())
    return unicodedata.normalize("NFC", "".join(letter for letter in letters if not unicodedata.combining(letter)))


def spelling(cell: str) -> Spelling | None:
    """The parts of a date, if the cell is written like one."""
    if not 5 < len(cell) < 60 or cell.isdigit():
        return None
    text = _WEEKDAY.sub("", _CLOCK.sub("", _plain(cell)))
    for kind, pattern in _SPELLINGS:
        if match := pattern.fullmatch(text):
            return Spelling(kind, int(match["a"]), int(match["b"]), int(match.groupdict().get("c") or 0))
    return _with_month_name(text)


def _with_month_name(text: str) -> Spelling | None:
    parts = re.findall(r"\d+|[^\W\d]+", text)
    names = [part for part in parts if not part.isdigit() and part not in {"st", "nd", "rd", "th", "er", "de", "of"}]
    digits = [part for part in parts if part.isdigit()]
    if len(names) != 1 or len(names[0]) < 3:
        return None
    months = [n for n, known in enumerate(_MONTHS, 1) if any(name.startswith(names[0]) for name in known.split())]
    if len(months) != 1:
        return None
    match [len(part) for part in digits]:
        case [4]:
            return Spelling("month", int(digits[0]), months[0], 0)
        case [4, 1 | 2]:
            return Spelling("day", int(digits[0]), months[0], int(digits[1]))
        case [1 | 2, 2 | 4]:
            return Spelling("day", int(digits[1]), months[0], int(digits[0]))
    return None


@dataclass(frozen=True)
class Calendar:
    """How one column's dates are to be read."""

    dayfirst: bool | None = None
    periods_are_weeks: bool = False
    last_year: int = 2049  # a two-digit year is the latest that is not after this one
    date_format: str | None = None

    def span(self, cell: str) -> tuple[dt.date, dt.date] | None:
        """The first and last day that the cell stands for, or None if it is no date."""
        try:
            if self.date_format is not None:
                return (dt.datetime.strptime(cell, self.date_format).date(),) * 2
            parts = spelling(cell)
            return None if parts is None else self._span(*parts)
        except (ValueError, re.error):
            return None

    def _span(self, kind: Kind, year: int, first: int, second: int) -> tuple[dt.date, dt.date] | None:
        if year < 100:
            year = self.last_year - (self.last_year - year) % 100
        if kind == "week" or (kind == "period" and self.periods_are_weeks):
            return dt.date.fromisocalendar(year, first, second or 1), dt.date.fromisocalendar(year, first, second or 7)
        if kind in ("period", "month"):
            return dt.date(year, first, 1), dt.date(year, first, calendar.monthrange(year, first)[1])
        if kind == "either" and self.dayfirst is None and first != second and max(first, second) <= 12:
            return None
        if kind == "either" and (self.dayfirst or (self.dayfirst is None and first > 12)):
            first, second = second, first
        return (dt.date(year, first, second),) * 2


def calendar_of(name: str, cells: Iterable[str], dayfirst: bool | None, notes: Notes) -> Calendar:
    """The one reading that the column allows."""
    spellings = {cell: parts for cell in dict.fromkeys(cells) if (parts := spelling(cell))}
    either = {cell: parts for cell, parts in spellings.items() if parts.kind == "either"}
    if either and dayfirst is None:
        _refuse_year_first(name, either)
        dayfirst = _day_comes_first(name, either)
    periods = [parts.first for parts in spellings.values() if parts.kind == "period"]
    weeks = bool(periods) and (max(periods) > 12 or not WEEK_WORDS.isdisjoint(words(name)))
    if weeks or any(parts.kind == "week" for parts in spellings.values()):
        notes.add("Weeks were read as ISO weeks, each dated by its Monday.")
    elif periods or any(parts.kind == "month" for parts in spellings.values()):
        notes.add("Each month is dated by its first day.")
    short = sorted({parts.year for parts in spellings.values() if parts.year < 100})
    if not short:
        return Calendar(dayfirst, weeks)
    # The series ends at the year that the longest gap follows, so that it never straddles the cut.
    last = max(zip(short, [*short[1:], short[0] + 100], strict=True), key=lambda pair: pair[1] - pair[0])[0]
    last += 2000 if last < 50 else 1900
    notes.add(f"Years have two digits, and the last was read as {last}.")
    return Calendar(dayfirst, weeks, last + 10)


def _day_comes_first(name: str, either: dict[str, Spelling]) -> bool | None:
    day_first = [cell for cell, parts in either.items() if parts.first > 12]
    month_first = [cell for cell, parts in either.items() if parts.second > 12]
    if day_first and month_first:
        raise FdejaxError(
            f"The dates in {name!r} mix two orders: {day_first[0]!r} has the day first and {month_first[0]!r} the "
            "month, so no value of dayfirst= reads them all. Correct the file."
        )
    if day_first or month_first:
        return bool(day_first)
    for cell, parts in either.items():
        if parts.first != parts.second:
            raise FdejaxError(
                f"The dates in {name!r}, such as {cell!r}, are ambiguous: the day or the month may come first. "
                "Pass dayfirst=True or dayfirst=False."
            )
    return None


def _refuse_year_first(name: str, either: dict[str, Spelling]) -> None:
    """20-03-01, 20-03-02, ... would pass for the 20th of March in one year after another."""
    if all(0 < parts.year <= 31 and parts.second <= 12 for parts in either.values()):
        leading, trailing = ({getattr(parts, place) for parts in either.values()} for place in ("first", "year"))
        if len(trailing) > len(leading):
            raise FdejaxError(
                f"The dates in {name!r}, such as {next(iter(either))!r}, may begin with the year. If so, pass a "
                "date_format= such as '%y-%m-%d'; if not, pass dayfirst=True or dayfirst=False."
            )


def dates_behind_numbers(name: str, values: list[float]) -> tuple[str, list[str]] | None:
    """What numbers such as 20200302, 202010 or 43892 stand for in a column of this name, and the dates spelled out."""
    low, high, named = min(values), max(values), set(words(name))
    whole = [int(value) for value in values]
    if 15000101 <= low <= high <= 22001231 and all(0 < n // 100 % 100 <= 12 and 0 < n % 100 <= 31 for n in whole):
        return "year, month and day", [f"{n // 10000}-{n // 100 % 100}-{n % 100}" for n in whole]
    if 150001 <= low <= high <= 220053 and named & (WEEK_WORDS | MONTH_WORDS):
        return "year and week or month", [f"{n // 100}-{n % 100}" for n in whole]
    if 10000 <= low <= high <= 80000 and named & (DATE_WORDS | DAY_WORDS):
        return "a spreadsheet's day numbers", [str(dt.date(1899, 12, 30) + dt.timedelta(n)) for n in whole]
    return None
