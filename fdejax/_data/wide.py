"""Reshapes wide tables so that time runs down one column.

A table with a column for each time is transposed. One of years by months or weeks is stacked into a single series.
"""

import itertools
import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from fdejax._core.errors import FdejaxError
from fdejax._data import words
from fdejax._data.cells import is_value
from fdejax._data.dates import WEEK_SYSTEMS, Calendar, date_parts, has_week_53
from fdejax._data.layout import distinct
from fdejax._data.notes import Notes, listed
from fdejax._data.numbers import MISSING, is_number
from fdejax._data.words import DAY, MONTH, QUARTER, WEEK_LABEL, YEAR, YEAR_NUMBER, mentions, period_number, unit_of

HEADINGS = "headings"  # as `time`, for a table whose times are bare numbers across its top

_YEAR = re.compile(rf"({YEAR_NUMBER})([-/–](\d\d)?\d\d)?(\.0|\*)?")  # or a season, as in 2015/16
_MIDYEAR = {"week": 26, "month": 7, "quarter": 3}
_LONGEST_TITLE = 40  # rows: about a printed page


def header_of_times(rows: list[list[str]], given: Calendar, time: Any, notes: Notes) -> int | None:
    """The index of the first row that is a run of times with numbers below it. `time` is the user's argument."""
    is_told = isinstance(time, str) and time == HEADINGS
    by_labels = time is None or is_told  # as in "Week 1, Week 2"
    for index, (row, below) in enumerate(itertools.pairwise(rows)):
        first, *others = cells = [cell for cell in row if cell] or [""]
        past_units = next((row for row in rows[index + 1 : index + 3] if any(map(is_value, row))), below)
        if _are_dates(row, below, given) or (by_labels and _are_labelled_periods(row, past_units)):
            return index
        if len(others) > 2 and all(map(is_number, others)) and not is_value(below[0]):
            if words.is_named(first) or is_told:
                return index
            steps = set(np.diff([float(cell) if cell.isdecimal() else np.nan for cell in others]))
            if (
                len(others) > 3
                and len(steps) == 1
                and min(steps) > 0
                and not (is_value(row[0]) or period_number(below[0]))
            ):
                if all(re.fullmatch(words.YEAR_NUMBER, cell) for cell in others):
                    notes.add(f"The years {listed(others, 3)} were taken as the times.", warn=True)
                    return index
                if time is None:
                    raise FdejaxError(
                        f"The headings {listed(others, 3)} may be times, or groups such as ages. If they are times, "
                        f"pass time={HEADINGS!r}. If not, name the column of times with time=."
                    )
        if by_labels and _are_years(row, below):
            years = [cell for cell in cells if is_value(cell)]
            notes.add(f"The years {listed(years, 3)} were taken as the times.", warn=True)
            return index
        if sum(map(is_value, cells)) > 1 and sum(map(is_value, below)) > 1:
            break
    return None


def _are_dates(row: list[str], below: list[str], given: Calendar) -> bool:
    under = [under for cell, under in zip(row, below, strict=True) if date_parts(cell) or given.parts(cell)]
    are_many = len(under) > 1 and 3 * len(under) >= sum(map(bool, row))
    return are_many and not any(map(date_parts, under)) and (len(under) > 2 or any(map(is_number, under)))


def _are_years(row: list[str], below: list[str]) -> bool:
    """Whether the row has four or more successive years among other headings, and the row below has no time."""
    years = [int(cell) if re.fullmatch(words.YEAR_NUMBER, cell) else np.nan for cell in row if is_value(cell)]
    if len(years) < 4 or set(np.diff(years)) not in ({1}, {-1}):
        return False
    is_timed = any(map(date_parts, below)) or any(mentions(cell, words.TIME) for cell in row)
    return not is_timed and any(cell.casefold() not in MISSING and not is_value(cell) for cell in below)


def _are_labelled_periods(row: list[str], below: list[str]) -> bool:
    """Whether the headings are periods such as "Week 1". In "day, S1, S2" they are not, as each row has a time."""
    others = [(cell, under) for cell, under in zip(row, below, strict=True) if period_number(cell) is None]
    is_timed = any(date_parts(under) or (mentions(cell, words.TIME) and is_value(under)) for cell, under in others)
    is_labelled = bool(period_number(row[0])) or any(not is_value(under) for cell, under in others if cell or under)
    return len(row) - len(others) > 1 and is_labelled and not is_timed and not any(map(is_value, row))


def turned(table: pd.DataFrame, heads: list[str], picked: Collection, given: Calendar, notes: Notes) -> pd.DataFrame:
    """The table with its times down the first column, and a column for each row, named by its labels."""
    named = dict(zip(table, heads, strict=True))
    times = {name: cell for name, cell in named.items() if is_value(cell) or given.parts(cell)}
    times = times or {name: str(n) for name, cell in named.items() if (n := period_number(cell)) is not None}
    # The new column of times is named after their unit, if the corner or a heading such as "Week 1" gives it.
    unit = None if is_value(first := named[next(iter(times))]) else words.unit_of(first)
    clock = unit or (heads[0] if words.is_named(heads[0]) or words.end_named(heads[0]) else "time")
    cells = zip(table.values[:, 0], table[list(times)].values, strict=True)
    rows = table[np.array([any(map(is_number, row)) or (any(row) and label != "") for label, row in cells], bool)]
    others = [name for name in table if name not in times]
    labels = [name for name in others if any(c.casefold() not in MISSING and not is_number(c) for c in rows[name])]
    labels = labels or [name for name in others if name == table.columns[0]]
    if unused := [name for name in others if name not in labels and name not in picked]:
        notes.add(f"Left out, as they are neither times nor labels: the columns {listed(unused)}.")
    telling = [name for name in labels if name not in picked or rows[name].nunique() > 1]
    pairs = zip(rows[telling].values, rows[labels].values, strict=True)
    names = [", ".join(filter(None, own)) or ", ".join(filter(None, every)) or "cases" for own, every in pairs]
    named_by = f", named by its cells in {listed(telling)}" if telling else ""
    notes.add(f"The table has a column for each time, so each of its rows became a variable{named_by}.")
    places = pd.Index(table.columns.get_indexer(list(times)) + 1, name="column")
    flipped = np.vstack([np.array(list(times.values()), object), rows[list(times)].values]).T
    return pd.DataFrame(flipped, places, distinct([clock, *names], notes), dtype=object)


def header_of_years(rows: list[list[str]]) -> int | None:
    """The index of the header of a table of years by months or weeks, if the file holds one."""
    if not any(_YEAR.fullmatch(cell) for row in rows[: _LONGEST_TITLE + 2] for cell in row):
        return None
    pairs = ((top, below) for top in range(_LONGEST_TITLE) for below in rows[top + 1 : top + 3])  # past any units
    return next((top for top, below in pairs if _axes(rows[top], below)), None)


def _axes(header: list[str], below: list[str]) -> tuple[list[int], int] | None:
    """The columns of counts, and the column that gives each row's year, or else its month or week."""
    for across, down in ((period_number, _YEAR.fullmatch), (_YEAR.fullmatch, period_number)):
        counts = [i for i, cell in enumerate(header) if across(cell) and not mentions(cell, DAY)]
        if len(counts) < 2 or any(is_value(cell) and not across(cell) for cell in header):
            continue
        sides = [i for i, cell in enumerate(below) if i not in counts and down(cell) and not down(header[i])]
        named = [i for i in sides if mentions(header[i], f"{YEAR}|{MONTH}|{QUARTER}|{WEEK_LABEL}")]
        # If no heading names that column, a small number may be a code, and a number to the right a total.
        if sides := named or [i for i in sides if i < counts[0] and not (below[i].isdigit() and len(below[i]) < 4)]:
            return counts, sides[-1]
    return None


def stacked(table: pd.DataFrame, headings: list[str], series: str, weeks: str | None) -> tuple[pd.DataFrame, str]:
    """The table with a row for each count, in a column called `series`, and the name of its column of times."""
    axes = next(filter(None, (_axes(headings, list(row)) for row in table.values)), None)
    if axes is None:
        raise FdejaxError("series= is for a table of years by months or weeks, and this is none. Leave it out.")
    counts, side = axes
    rows = table.drop(columns=table.columns[counts]).iloc[np.arange(len(table)).repeat(len(counts))]
    across, down = [headings[i] for i in counts] * len(table), rows[table.columns[side]].tolist()
    years, periods = (across, down) if _YEAR.fullmatch(across[0]) else (down, across)
    numbers, values = [period_number(cell) or 0 for cell in periods], table.values[:, counts].ravel()
    unit = unit_of(periods[0]) or unit_of(headings[side]) or ("week" if weeks or max(numbers) > 12 else None)
    if unit is None and set(numbers) - {0} == {1, 2, 3, 4}:
        raise FdejaxError("The numbers 1 to 4 may be quarters or months. Label them Q1, Q2, ... or Jan, Feb, ...")
    unit = unit or "month"
    is_season = any(match[2] for match in map(_YEAR.fullmatch, years) if match)
    if is_season and numbers[0] == min(filter(None, numbers)) and (numbers[0] < _MIDYEAR.get(unit, 0)):
        raise FdejaxError(
            f"The {unit}s of each season rise from {numbers[0]}, so they do not show where New Year falls. Put them in "
            "the season's order, or give calendar years."
        )
    times, kept = [], []
    for label, match, number, value in zip(down, map(_YEAR.fullmatch, years), numbers, values, strict=True):
        year = int(match[1]) + bool(match[2] and number < numbers[0]) if match else 0  # a season passes New Year
        times.append(f"{year}-{unit[0].upper()}{number}" if year and number else label)
        if number == 53 and value == "0" and not weeks and len({has_week_53(year, x) for x in WEEK_SYSTEMS}) > 1:
            raise FdejaxError(
                f"The 0 in week 53 of {year} is a count in one calendar, and a filler in the other. Pass weeks=."
            )
        is_filler = value.casefold() in MISSING or (value == "0" and not has_week_53(year, weeks or "iso"))
        kept.append(number != 53 or not is_filler)  # most years have no week 53
    name = f"year and {unit}"
    return rows.assign(**{name: times, series: values})[kept], name
