"""Numbers that stand for dates, such as 20200302, 43892 or 30.03. Each is read as its date, or refused."""

import datetime as dt
import re

import numpy as np

from fdejax._core.errors import FdejaxError
from fdejax._data import words
from fdejax._data.dates import NO_YEAR, SECONDS, Calendar
from fdejax._data.notes import Notes
from fdejax._data.words import mentions

_DOTTED_PERIOD = re.compile(rf"(?P<year>{words.YEAR_NUMBER})[.,](?P<number>\d\d?)")
_YEAR_LAST = re.compile(rf"(\d\d?)\.({words.YEAR_NUMBER})")
# Number of digits -> the date formats of that length. No single cell shows which is meant.
_CODES = {
    4: ("%m%d", "%d%m", "%y%m", "%y%V"),
    5: ("%Y%q",),
    6: ("%Y%m", "%y%m%d", "%Y%V", "%d%m%y", "%m%d%y", "%m%Y"),
    7: ("%Y%j",),
    8: ("%d%m%Y", "%m%d%Y"),
    10: ("%Y%m%d%H",),
    12: ("%Y%m%d%H%M",),
    14: ("%Y%m%d%H%M%S",),
}
_DOTTED = ("%d.%m", "%m.%d", "%d,%m", "%Y,%m", "%Y.%m", "%Y.%V", "%Y.%q", "%m.%Y")


def dates_behind(name: str, values: dict[str, float], epoch: dt.date, notes: Notes) -> list[str] | None:
    """The dates that the numbers of a column with this name stand for. None if they are plain times."""
    whole = [int(value) for value in values.values()]
    low, high, has_unit = min(whole), max(whole), mentions(name, words.UNIT)
    dotted = [match for cell in values if (match := _DOTTED_PERIOD.fullmatch(cell)) and 0 < int(match["number"]) < 54]
    # A majority is enough, so that a mistyped date is reported and does not turn the others into numbers.
    days = sum(15000101 <= n <= 22001231 and 0 < n // 100 % 100 <= 12 and 0 < n % 100 <= 31 for n in whole)
    if 2 * days > len(whole) and not (days < len(whole) and _formats(name, values)):
        how, dates = "year, month and day", [f"{n // 10000}-{n // 100 % 100}-{n % 100}" for n in whole]
    elif 150001 <= low <= high <= 220053 and has_unit:
        how, dates = "a year and its week, month or quarter", [f"{n // 100}-{n % 100}" for n in whole]
    elif 15001 <= low <= high <= 22004 and mentions(name, words.QUARTER):
        how, dates = "year and quarter", [f"{n // 10}-{n % 10}" for n in whole]
    elif len(dotted) == len(values) and has_unit:
        width = 1 + _has_lost_zeros(dotted)
        how, dates = "year and week or month", [f"{m['year']}-{m['number'].ljust(width, '0')}" for m in dotted]
    elif has_unit and all(map(_YEAR_LAST.fullmatch, values)):
        how, dates = "week or month and year", [cell.replace(".", "/") for cell in values]
    elif formats := _formats(name, values):
        raise FdejaxError(
            f"The numbers in {name!r}, such as {next(iter(values))!r}, look like dates. Give their spelling, as in "
            f"{' or '.join(f'date_format={text!r}' for text in formats)}."
        )
    elif 10000 <= low <= high <= 80000 and mentions(name, f"{words.DATE}|{words.DAY}|{words.UNIT}"):  # 1927 to 2119
        how, dates = f"a spreadsheet's days since {epoch}", [_after(epoch, n * SECONDS) for n in values.values()]
    elif (unit := 1000 if low > 1e11 else 1) * 1e8 < low <= high < unit * 5e9:  # 1973 to 2128
        how, dates = "Unix time, in UTC", [_after(dt.date(1970, 1, 1), n / unit) + "Z" for n in values.values()]
    else:
        return None
    notes.add(f"The numbers in {name!r} were read as dates: {how}.")
    return dates


def _has_lost_zeros(dotted: list[re.Match[str]]) -> bool:
    """Whether 2020.1 means 2020.10 with its zero dropped, as it may beside 2020.09 or 2020.11."""
    numbers = [match["number"] for match in dotted]
    if any(number[0] == "0" for number in numbers):
        return True
    plain, padded = (np.sort([53 * int(m["year"]) + int(m["number"].ljust(n, "0")) for m in dotted]) for n in (1, 2))
    could_be = not any(number[1:] == "0" or int(number.ljust(2, "0")) > 53 for number in numbers)
    return could_be and np.ptp(padded) < np.ptp(plain)


def _after(epoch: dt.date, seconds: float) -> str:
    return str(dt.datetime.combine(epoch, dt.time()) + dt.timedelta(seconds=round(seconds)))


def _formats(name: str, values: dict[str, float]) -> list[str]:
    """The formats under which all the numbers are dates, if their name, digits or spacing suggest dates."""
    width, is_whole = max(map(len, values)), all(map(str.isdecimal, values))
    if is_whole and width < 3:
        return []
    widths = {width, width + width % 2}  # a number loses its leading zero
    spellings = [(text, n) for n in widths for text in _CODES.get(n, ())] if is_whole else [(t, 0) for t in _DOTTED]
    # Five digits may be a spreadsheet's day numbers, which lie closer together than dates that end in their year.
    is_long = width > 5 or (width == 5 and min(np.diff(sorted(values.values())), default=0) >= 100)
    is_called_so = mentions(name, words.DATE) and (is_long if is_whole else not _are_decimal_years(values))
    is_padded = any(re.match(r"0\d(\d\d|\.)", cell) for cell in values) and (not is_whole or mentions(name, words.DATE))
    formats = []
    for text, digits in spellings:
        if days := _days(text, [cell.zfill(digits) for cell in values]):
            is_more_even = _evenness(days) > max(_evenness(list(values.values())), 0.5)
            if is_called_so or is_padded or is_more_even or (is_whole and width > 5):
                formats.append(text)
    return formats


def _are_decimal_years(values: dict[str, float]) -> bool:
    return min(values.values()) > 1500 and min(np.diff(sorted(values.values())), default=1) > 0.2


def _days(date_format: str, cells: list[str]) -> list[float]:
    """Each cell's day number, or [] unless all are dates from 1900 to 2100. A month or more gets a month number."""
    calendar, days = Calendar(date_format=date_format), []
    for cell in cells:
        parts = calendar.parts(cell)
        if parts is None or 100 <= parts.year < 1900 or parts.year > 2100:
            return []
        if not (span := calendar.span(parts._replace(year=2000) if parts.year == NO_YEAR else parts)):
            return []
        days.append(float(round(span[0] / 30.436875) if span[1] - span[0] > 7 else span[0]))
    return days


def _evenness(times: list[float]) -> float:
    """The share of the gaps that equal the commonest."""
    gaps = np.round(np.diff(times), 9)
    return np.unique(gaps, return_counts=True)[1].max() / len(gaps) if len(gaps) > 1 else 1
