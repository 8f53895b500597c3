"""Reads times of day that stand in a column of their own, and time zones that are given by name."""

import re
from collections.abc import Collection

import pandas as pd

from fdejax._core.errors import FdejaxError
from fdejax._data import words
from fdejax._data.dates import TIME_OF_DAY
from fdejax._data.notes import listed
from fdejax._data.numbers import NumberReader

CLOCK = re.compile(r"\d\d?:\d\d.{0,12}")
_CLOCK_NAME = f"time|zeit|{words.HOUR}"
_DIGITS = re.compile(r"([01]\d|2[0-4])([0-5]\d){1,2}")
_ZONES = {  # hours ahead of UTC -> the zones' names
    -10: "hst", -9: "akst", -8: "pst akdt", -7: "mst pdt", -6: "cst mdt", -5: "est cdt", -4: "ast edt", -3: "adt",
    0: "z utc gmt wet", 1: "cet mez bst west", 2: "cest mesz eet", 3: "eest msk", 8: "awst hkt sgt", 9: "jst kst",
    10: "aest", 11: "aedt", 12: "nzst", 13: "nzdt",
}  # fmt: skip
_PARTNERS = {"cst": "cdt", "ast": "adt", "bst": "gmt"}  # unpaired, these may be China's, Arabia's or Bangladesh's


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
