"""From a grid of text to a table with named columns, in which time runs down one column.

The header is found, and titles and footnotes are left out. A table with a column for each time is transposed.
A table of years by months or weeks is stacked into a single series.
"""

import itertools
import re
from collections import Counter
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from fdejax._core.errors import FdejaxError, suggest
from fdejax._data import words
from fdejax._data.cells import Cells, is_value, tidy
from fdejax._data.dates import WEEK_SYSTEMS, Calendar, date_parts, has_week_53
from fdejax._data.notes import Notes, listed
from fdejax._data.numbers import MISSING, is_number
from fdejax._data.words import is_named, mentions, period_number, unit_of

HEADINGS = "headings"  # as `time`, for a table whose times are bare numbers across its top

_YEAR = re.compile(rf"({words.YEAR_NUMBER})([-/–](\d\d)?\d\d)?(\.0|\*)?")  # or a season, as in 2015/16
_MIDYEAR = {"week": 26, "month": 7, "quarter": 3}
_LONGEST_TITLE = 40  # rows: about a printed page


def header_row(rows: list[list[str]]) -> int:
    """The index of the fullest row above the data, which begins where the main column of dates or numbers does."""
    dates = Counter(i for cells in rows for i, cell in enumerate(cells) if date_parts(cell))
    numbers = Counter(i for cells in rows for i, cell in enumerate(cells) if is_number(cell))
    if not dates and not numbers:
        raise FdejaxError("There are no rows of numbers in it." if rows else "The file is empty.")
    dated = bool(dates) and 2 * max(dates.values()) >= max(numbers.values(), default=0)
    counts = dates if dated else numbers
    key = min(counts, key=lambda i: (-counts[i], i))
    used = {i for cells in rows[len(rows) // 2 :] for i, cell in enumerate(cells) if cell}
    candidates: list[tuple[int, bool, int]] = []
    for index, cells in enumerate(rows):
        filled = [cell for i, cell in enumerate(cells) if i in used and cell.casefold() not in MISSING]
        timed = any(map(is_named, filled))
        if date_parts(cells[key]) if dated else is_number(cells[key]):
            if candidates and (len(filled) > 1 or max(candidates)[0] > 1):
                break
        elif not candidates or timed or not any(map(is_value, filled)):
            candidates.append((sum(timed or (c[0] not in "([" and not is_value(c)) for c in filled), timed, index))
    if not candidates or max(candidates)[2] == len(rows) - 1:
        raise FdejaxError("No header was found. Put a row of column names above the numbers.")
    return max(candidates)[2]


def table_below(grid: Cells, top: int, notes: Notes) -> tuple[pd.DataFrame, list[str]]:
    """The table under the header in row `top`, with distinct names, and the headings as the file has them."""
    cells, widths = grid.cells.to_numpy(), grid.widths.to_numpy()  # pandas is slow to index
    header, below = cells[top].tolist(), cells[top + 1 :].tolist()
    rows = top + 1 + np.flatnonzero([row != header and not _is_comment(row) for row in below])
    body, lines = cells[rows], grid.cells.index[rows]
    if top:
        notes.add(f"Left out above the header: line {listed(grid.cells.index[:top].tolist())}.")
    if len(body) < len(below):
        notes.add("Comments and repeats of the header were left out.")
    if not len(body):
        raise FdejaxError("There are no rows below the header.")
    header[0], width = header[0].lstrip("# ") or header[0], widths[top]
    if (widths[rows] == width + 1).all() and all(cell == str(n) for n, cell in enumerate(body[:, 0], 1)):
        header, width = ["", *header], width + 1  # R gives its row numbers no heading
    for row in rows[(body[:, width:] != "").any(axis=1)]:
        if any(map(is_value, cells[row])):
            raise FdejaxError(
                f"Line {grid.cells.index[row]} has {widths[row]} cells, but the header has {width}. "
                "A number or a text that holds the separator must be in quotes."
            )
    kept = [i for i in range(width) if header[i] or any(body[:, i])]
    above, repeats = cells[top - 1].tolist(), Counter(filter(None, header))
    # Repeated names are told apart by the names of the groups that span them, in the row above.
    has_groups = top and sum(map(bool, above)) > 1
    groups: list[str] = list(itertools.accumulate(above, lambda left, own: own or left)) if has_groups else []
    names = [f"{groups[i]} {header[i]}".strip() if groups and repeats[header[i]] > 1 else header[i] for i in kept]
    names = distinct([name or f"column_{i + 1}" for name, i in zip(names, kept, strict=True)], notes)
    return pd.DataFrame(body[:, kept], lines, names, dtype=object), [header[i] for i in kept]


def _is_comment(row: list[str]) -> bool:
    return row[0].startswith(("# ", "```")) or (row[0][:1] == "#" and not any(map(is_value, row)))


def distinct(names: list[str], notes: Notes) -> list[str]:
    """The names made unique: a repeated one gets the suffix _2, _3 and so on."""
    taken: dict[str, None] = {}
    for name in names:
        new, count = name, 1
        while new in taken or (count > 1 and new in names):
            count += 1
            new = f"{name}_{count}"
        if new != name:
            notes.add(f"The name {name!r} stands more than once. A later one is now {new!r}.", warn=True)
        taken[new] = None
    return list(taken)


def column_named(table: pd.DataFrame, name: Any, argument: str) -> str:
    """The column that the user means, whatever the case of its letters."""
    text = tidy(str(name))
    near = [text] if text in table else [known for known in table if known.casefold() == text.casefold()]
    if len(near) != 1:
        raise FdejaxError(f"{argument}= names {name!r}, which is not a column. {suggest(text, table)}")
    return near[0]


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
            if is_named(first) or is_told:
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
    unit = None if is_value(first := named[next(iter(times))]) else unit_of(first)
    clock = unit or (heads[0] if is_named(heads[0]) or words.end_named(heads[0]) else "time")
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
        counts = [i for i, cell in enumerate(header) if across(cell) and not mentions(cell, words.DAY)]
        if len(counts) < 2 or any(is_value(cell) and not across(cell) for cell in header):
            continue
        sides = [i for i, cell in enumerate(below) if i not in counts and down(cell) and not down(header[i])]
        named = [
            i for i in sides if mentions(header[i], f"{words.YEAR}|{words.MONTH}|{words.QUARTER}|{words.WEEK_LABEL}")
        ]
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
