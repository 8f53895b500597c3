"""Choosing rows, by their labels and by their times."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fdejax._core.errors import FdejaxError, suggest
from fdejax._data.cells import tidy
from fdejax._data.notes import Notes, listed
from fdejax._data.numbers import MARKS, NumberReader, is_number, number
from fdejax._data.times import TimeColumn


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
