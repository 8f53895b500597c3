"""Choosing rows: by their labels, by their times, and where several have one time."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fdejax._core.errors import FdejaxError, suggest
from fdejax._data import words
from fdejax._data.cells import tidy
from fdejax._data.notes import Notes, listed
from fdejax._data.numbers import MARKS, NumberReader, is_number, number
from fdejax._data.times import TimeColumn

_FULL_PANEL = 0.75  # a group's code recurs at most times, unlike a count that tells rows apart by chance


def with_one_spelling(table: pd.DataFrame, time: str) -> pd.DataFrame:
    """The table, with labels that differ only in letter case (North, north) all spelled as the first of them is."""
    table = table.copy(deep=False)
    for name in table.columns.drop(time):
        first: dict[str, str] = {}
        spellings = {cell: first.setdefault(cell.casefold(), cell) for cell in table[name].unique()}
        if len(first) < len(spellings):
            table[name] = table[name].map(spellings).astype(object)
    return table


def picked(table: pd.DataFrame, where: Mapping[str, Any]) -> pd.DataFrame:
    """The rows in which each column has its wanted value, or one of a list of them."""
    for column, wanted in where.items():
        present, accepted = table[column].unique().tolist(), []
        for value in wanted if isinstance(wanted, list | tuple | set | frozenset | range) else [wanted]:
            text = "" if value is None else tidy(str(value))
            matches = [cell for cell in present if cell.casefold().rstrip(".") == text.casefold().rstrip(".")]
            if not (isinstance(value, str) and matches) and (code := number(text, ".")) is not None:
                matches = [cell for cell in present if any(number(cell, mark) == code for mark in MARKS)]
            if not matches:
                raise FdejaxError(f"No row that is left has {value!r} in {column!r}. {suggest(value, present)}")
            accepted += matches
        table = table[table[column].isin(accepted)]
    return table


def note_unlabelled(rows: pd.DataFrame, where: Mapping, time: TimeColumn, numbers: NumberReader, notes: Notes) -> None:
    """Warn of rows that would fill a gap in the picked series, but whose label is missing or garbled."""
    if not where:
        return
    whole, times = numbers.table, time.of(numbers.table)
    lost = ~np.isnan(times) & ~np.isin(times, time.of(rows))
    for name in where:
        is_code, counts, own = numbers.is_numeric(name), whole[name].value_counts(), rows[name].unique()
        strays = [c for c in counts.index[counts == 1] if (not is_number(c) if is_code else own[0] in c)]
        lost &= whole[name].isin([*own, *strays, *filter(numbers.is_missing, counts.index)]).to_numpy()
    if lines := listed(whole.index[lost].tolist()):
        notes.add(f"Left out, as where= cannot read the label, though it would fill a gap: line {lines}.", warn=True)


def refuse_merged_cells(table: pd.DataFrame, time: TimeColumn) -> None:
    """Refuse a time that is written once for several rows, as in merged cells. The other rows would be lost."""
    is_timed = ~np.isnan(time.of(table))
    for row in (below := 1 + np.flatnonzero(is_timed[:-1] & (table[time.name].to_numpy()[1:] == "")))[:1]:
        if len(below) >= max(2, is_timed.sum() / 2) and all(any(map(is_number, c)) for c in table.values[below]):
            raise FdejaxError(
                f"{time.name!r} is empty below most times, as in {table.index.name} {table.index[row]}. If those rows "
                "share the time above, as merged cells do, fill it in. Otherwise delete them."
            )


def between(table: pd.DataFrame, time: TimeColumn, start: Any, end: Any) -> pd.DataFrame:
    """The rows from `start` to `end`, both included."""
    low = -np.inf if start is None else time.span(start, "start")[0]
    high = np.inf if end is None else time.span(end, "end")[1]
    times = time.of(table)
    if not times.size:
        raise FdejaxError("None of the rows picked has a time.")
    if not (kept := (low <= times) & (times <= high)).any():
        first, last = table[time.name].iloc[[times.argmin(), times.argmax()]]
        raise FdejaxError(f"No row lies between start={start!r} and end={end!r}. The rows run from {first} to {last}.")
    return table[kept]


def label_columns(table: pd.DataFrame, time: TimeColumn, numbers: NumberReader) -> list[str]:
    """The columns that tell apart the rows of one time. Columns of text are tried before numeric codes."""
    times = time.of(table)
    keys: list[str] = []
    rows, series = len(np.unique(times)), 1
    if rows == len(table) or table.index.name == "column":  # a wide table's labels have become its names
        return keys
    frame = table.reset_index(drop=True).assign(**{time.name: times})
    kinds = {name: (numbers.is_numeric(name), frame[name].nunique()) for name in frame if name != time.name}
    for name in sorted(kinds, key=kinds.__getitem__):
        more_rows, more_series = (frame.groupby([*first, *keys, name]).ngroups for first in ([time.name], []))
        if more_rows > rows and (not kinds[name][0] or more_rows / rows >= _FULL_PANEL * more_series / series):
            keys, rows, series = [*keys, name], more_rows, more_series
    return [name for name in table if name in keys]


def merges_by_day(table: pd.DataFrame, moments: TimeColumn, days: TimeColumn, numbers: NumberReader) -> bool:
    """Whether `repeated` merges whole days: if no two rows share an hour, or groups report at different hours."""
    at, day = moments.of(table), days.of(table)
    if len(np.unique(at)) == len(np.unique(day)):
        return False
    groups = table.groupby(labels).ngroup() if (labels := label_columns(table, moments, numbers)) else None
    if groups is None:
        return len(np.unique(at)) == len(at)
    return bool((groups.groupby(at).transform("nunique") < groups.groupby(day).transform("nunique")).any())


def refuse_two_a_day(table: pd.DataFrame, days: TimeColumn) -> None:
    """Refuse a wide table with two columns for one day, since the second may only be a correction of the first."""
    if (again := pd.Index(days.of(table)).duplicated()).any():
        raise FdejaxError(
            f"{table[days.name][again].iloc[0]!r} is a day's second column. Pass repeated='last' if it corrects the "
            "first, 'sum' to add them up, or 'keep' for a row at each hour."
        )


def refuse_repeats(table: pd.DataFrame, time: TimeColumn, labels: list[str], where: Mapping[str, Any]) -> None:
    """Refuse a time that stands in several rows. The error suggests arguments that would read the file."""
    times = pd.Index(time.of(table))
    if times.is_unique:
        return
    same = table[time.name][times == times[times.duplicated()][0]]
    advice = "Say which row counts with repeated='sum', 'first' or 'last'."
    if not labels and not time.dates and words.unit_of(time.name):
        advice += " If the numbers start again each year, add a column of years."
    if labels:
        example = dict(where) | dict(zip(labels, table[labels].value_counts(sort=False).idxmax(), strict=True))
        if pd.Index(time.of(picked(table, example))).is_unique:
            advice = f"Pick one series, as in where={example}, or add them up with repeated='sum'."
        advice = f"The rows differ in {listed(labels)}. {advice}"
    raise FdejaxError(f"The time {same.iloc[0]!r} is repeated ({table.index.name} {listed(same.index, 3)}). {advice}")


def merged(values: pd.DataFrame, repeated: str | None) -> pd.DataFrame:
    """One row for each time, in order: the first in the file, or the last."""
    return values[~values.index.duplicated("last" if repeated == "last" else "first")].sort_index()
