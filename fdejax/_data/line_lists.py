"""Line lists: tables with a row for each case, whose rows are counted and whose numbers must not be added up."""

import dataclasses
import datetime as dt
import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from fdejax._core.errors import FdejaxError
from fdejax._data import words
from fdejax._data.dates import DateParts
from fdejax._data.numbers import NumberReader
from fdejax._data.times import TimeColumn

_RATIO = re.compile(
    r"%|100.?(k|000)|(?<![a-z])(percent|pct|mean|median|average|avg|per.?(\d|capita|million|thousand|hundred)|"
    r"in[cz]iden(ce|cia|tie|z)|prevalence|"
    r"(rates?|ratio|share|proportion|positivity|taux|tasa)(?![a-z]))"
)
_KEY = f"(case|patient|person|record)?({words.IDENTITY})|(case|patient|person|record)number|patient|record"
_MANY = "cases|counts?|deaths|anzahl|falle|casos|casi|aantal"  # unlike "death" or "case", these name counts
_MOST_COUNTED = 200_000  # days from the first case to the last: more than five centuries


def describing(names: Collection[str]) -> list[str]:
    """The columns, such as an age or a code, whose numbers describe a row and count nothing."""
    is_attribute = f"(case|patient|person)?({words.ATTRIBUTE})(in)?(years?|yrs|group)?"
    return [name for name in names if words.is_named(name, is_attribute) or words.mentions(name, "id|code|zip|fips")]


def not_additive(names: Collection[str]) -> list[str]:
    """The columns whose sum means nothing: those that describe a row, and shares, means and counts per head."""
    return [name for name in names if describing([name]) or is_ratio(name)]


def is_ratio(name: str) -> bool:
    return bool(_RATIO.search(words.plain(name)))


def is_line_list(table: pd.DataFrame, time: TimeColumn, labels: list[str], numbers: NumberReader) -> bool:
    """Whether each row is one case: no column is named like a count, and the rows are not regular group reports."""
    numeric = [name for name in table if name != time.name and numbers.is_numeric(name) and any(table[name].values)]
    keys = [name for name in table if words.is_named(name, _KEY) and table[name].is_unique]
    counts = [name for name in numeric if name not in (*describing(numeric), *keys)]
    # An age that labels no group is a person's. A column such as "n_contacts" then counts no cases.
    if any(words.mentions(name, words.AGE) and name not in labels for name in describing(numeric)):
        return not any(words.is_named(name, f"({words.COUNT}|of)+") for name in counts)
    if any(words.mentions(name, words.COUNT) for name in counts):
        return False
    times = pd.Series(time.of(table))
    groups = table.groupby(labels).ngroup().to_numpy() if labels else np.zeros(len(table))
    is_panel = pd.MultiIndex.from_arrays([times, groups]).is_unique and 3 * len(set(groups)) <= 2 * len(table)
    has_traits = len(numeric) < table.shape[1] - 1 and times.value_counts().nunique() > 1
    return not counts or (not is_panel and bool(keys or describing(numeric) or has_traits))


def refuse_counts(table: pd.DataFrame, time: TimeColumn, labels: list[str], numbers: NumberReader) -> None:
    """Stop if a column says how many cases each row stands for, so that the number of rows is not that of cases."""
    has_key = any(words.is_named(name, _KEY) and table[name].is_unique for name in table)
    has_repeats, counts, named = not pd.Index(time.of(table)).is_unique, [], []
    for name in (name for name in table if name != time.name and numbers.is_numeric(name)):
        values = pd.to_numeric(table[name].str.replace(r"[,' ]", "", regex=True), errors="coerce").dropna()
        is_plural = words.mentions(name, _MANY) or words.is_named(name, "n|freq|frequency")
        steps = pd.to_numeric(numbers.table[name], errors="coerce").diff().dropna()  # over all rows, picked or not
        is_serial = len(steps) > 1 and (steps == 1).all() and has_repeats
        is_flag = values.isin([0, 1]).all() and has_repeats
        if describing([name]) or words.is_named(name, _KEY) or (values == 1).all():
            continue
        if is_plural or not (is_flag or is_serial):
            counts.append(name)
            named += [name] * (is_plural or words.is_named(name, f"({words.COUNT}|of)+"))
    kept = [name for name in table if name in (time.name, *counts, *labels, *describing(table))]
    kept += [name for name in table if name not in kept and not numbers.is_numeric(name)]
    is_list = (has_key and has_repeats and not _is_full(table, time)) or is_line_list(
        table[kept], time, labels, numbers
    )
    if found := named or ([] if is_list else counts):
        raise FdejaxError(
            f"{found[0]!r} looks like a column of counts, so a row is not one case. Leave out repeated='count', or add "
            "up the rows with repeated='sum'. To count the rows all the same, pass columns=[] too."
        )


def _is_full(table: pd.DataFrame, time: TimeColumn) -> bool:
    """Whether each time has as many rows as any other, as when every group reports at every time."""
    return pd.Series(time.of(table)).value_counts().nunique() == 1


def counted(table: pd.DataFrame, time: TimeColumn) -> tuple[pd.DataFrame, pd.DataFrame, TimeColumn]:
    """The count of rows at each time, with 0 for none; a table that has all those times; and its `TimeColumn`."""
    counts, rows = pd.Series(time.of(table)).value_counts(), table[[time.name]]
    times, dates = dict(time.times), dict(time.dates)
    first, last = counts.index.min(), counts.index.max()
    if (counts.index % 1).any() or last - first > _MOST_COUNTED:
        raise FdejaxError(f"repeated='count' needs dates, or whole numbers within {_MOST_COUNTED} of each other.")
    every = np.arange(first, last + 1)
    if dates:
        spans = np.array([time.calendar.span(dates[cell]) for cell in rows[time.name].unique()])
        length = (spans[:, 1] - spans[:, 0]).max() + 1
        if length > 27:
            start = pd.Timestamp.fromordinal(int(first))
            edges = pd.date_range(
                start, periods=int((last - first) / length * 1.2) + 3, freq=f"{round(length / 30.4)}MS"
            )
            ends = np.array([edge.toordinal() for edge in edges])
        else:
            # Dates in a column of weeks step by a week.
            is_weekly = words.mentions(time.name, words.WEEK) and not ((counts.index - first) % 7).any()
            ends = np.arange(first, last + 8, 7 if is_weekly else length).astype(int)
        every = ends[ends <= last]
        for day, end in zip(every.tolist(), ends[1:].tolist(), strict=False):
            if day not in counts.index:
                date = dt.date.fromordinal(day)
                dates[f"on {day}"] = DateParts("day", date.year, date.month, date.day, end - day if length > 1 else 1)
    empty = {f"on {day}": day for day in every.tolist() if day not in counts.index}
    rows = pd.DataFrame({time.name: [*rows[time.name], *empty]}, dtype=object)
    values = counts.reindex(counts.index.union(every), fill_value=0).sort_index().astype(float).to_frame("count")
    return values, rows, dataclasses.replace(time, times=times | empty, dates=dates, hours={})
