"""`read_cases`: a case file as a dataset."""

import dataclasses
import os
import re
from collections.abc import Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from fdejax._core.errors import FdejaxError, warn, whole_number
from fdejax._core.version import FORMAT_VERSION, __version__
from fdejax._data import repeats, rows
from fdejax._data.cells import SAMPLE, Cells, read_cells, tidy
from fdejax._data.dataset import cases_dataset, time_coordinates
from fdejax._data.dates import WEEK_SYSTEMS, Calendar
from fdejax._data.frames import frame_cells
from fdejax._data.layout import column_named, header_of_times, header_of_years, header_row, stacked, table_below, turned
from fdejax._data.notes import Notes, listed
from fdejax._data.numbers import MARKS, MISSING, NumberReader
from fdejax._data.times import TimeColumn, joined, read_times, time_columns, timed_rows

_WITH_UNIT = re.compile(r"[$€£]? ?-?\d[\d., ]* ?(%|‰|[^\W\d]*)")
_YEARS_HINT = "This looks like a table of years by months or weeks. To read it as one series, pass series='cases'."


def read_cases(
    path: str | os.PathLike[str] | pd.DataFrame,
    *,
    time: str | Sequence[str] | None = None,
    columns: str | Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    dayfirst: bool | None = None,
    start: Any = None,
    end: Any = None,
    origin: Any = None,
    repeated: Literal["sum", "first", "last", "count", "keep"] | None = None,
    missing: str | Sequence[Any] = (),
    decimal: Literal[".", ","] | None = None,
    date_format: str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    weeks: Literal["iso", "mmwr"] | None = None,
    series: str | None = None,
    year: int | None = None,
    dated: Literal["start", "end"] | None = None,
) -> xr.Dataset:
    """Read a table of counts over time from a text file or an .xlsx workbook of up to 100 MB.

    The layout, separator, encoding and the spelling of numbers and dates are found from the file. Where it can be
    read in two ways, the error names the argument that settles it.

    Args:
        path: The file, which may be gzipped; or a DataFrame, whose times are then read as a file's are.
        time: The column of dates or times; or the columns of its parts, such as year and week. "headings" says
            that the numbers across the top of a wide table are its times.
        columns: The columns to read. By default, all that hold numbers.
        where: Column -> the value, or a list of values, that picks rows of a long table.
        dayfirst: Whether 01/02/2020 is the first of February.
        start: The first date or time to keep.
        end: The last date or time to keep.
        origin: The date that is time 0. By default, the first one kept.
        repeated: Whether to add up rows of the same time, or to keep the first or last in the file. "count"
            counts the rows of a line list. "keep" keeps a wide table's columns for different hours of one day.
        missing: More spellings of a missing value, such as "<5" or -999.
        decimal: The decimal mark.
        date_format: A `strptime` format, for an unusual spelling of dates.
        sheet: A workbook's sheet, by name or by position from 0.
        encoding: The text's encoding. Unicode needs none.
        weeks: ISO weeks begin on Monday, and US epidemic (MMWR) weeks on Sunday. By default ISO, unless a week 53
            or the column's name shows otherwise.
        series: A name for the one series in a table of years by months or weeks.
        year: The year of the earliest row, for dates, weeks or months that have none.
        dated: Whether a row's date is the "start" or the "end" of the time that it covers. By default the end, unless
            the column's name or the dates show otherwise.

    Returns:
        A variable for each numeric column, along an ascending `time`, with NaN for an empty cell. With dates, `time`
        is days since `origin` and `date` is a coordinate; weeks and months also have `period_days`.
        `attrs["notes"]` says what was left out or interpreted.

    >>> import fdejax as fx, pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "cases.csv")
    ...     _ = file.write_text("Weekly report\\nDatum;Cases\\n16.03.2020;1.204,5\\n09.03.2020;310\\n")
    ...     cases = fx.read_cases(file)
    >>> cases["time"].values.tolist(), cases["Cases"].values.tolist()
    ([0, 7], [310.0, 1204.5])
    """
    if not isinstance(path, str | os.PathLike | pd.DataFrame):
        raise FdejaxError(f"path must be the name of a file or a DataFrame, not a {type(path).__name__}.")
    _check_options(where, dayfirst, repeated, decimal, weeks, dated, date_format, series)
    year = None if year is None else whole_number(year, "year", 1000, 9000)
    source = "The DataFrame" if isinstance(path, pd.DataFrame) else Path(path).name
    notes, given = Notes(), Calendar(dayfirst, date_format, weeks, year, dated)
    missing = _as_list(missing)
    absent = MISSING | {tidy(str(cell)).casefold() for cell in missing}
    codes = [float(cell) for cell in missing if isinstance(cell, Real) or re.fullmatch(r"-?\d+(\.\d+)?", str(cell))]
    try:
        if isinstance(path, pd.DataFrame):
            grid, decimal = frame_cells(path, notes), decimal or "."
        else:
            grid = read_cells(Path(path).expanduser(), sheet, encoding, notes)
        table, parts, wanted = _table(grid, time, where or {}, series, given, notes, isinstance(path, pd.DataFrame))
        parts = parts or time_columns(table, NumberReader(table, grid.separator, decimal, absent), notes)
        table, name = joined(table, parts)
        table = rows.with_one_spelling(table, name)
        numbers = NumberReader(table, grid.separator, decimal, absent, codes)
        picked = rows.picked(table, wanted)
        # With `year`, only the picked rows are read, since their order must show where New Year falls.
        days = read_times((table if year is None else picked)[name], numbers, given, grid.epoch, notes)
        if _YEARS_HINT in notes.all and not days.dates and min(days.times.values(), default=0) > 1500:
            raise FdejaxError(f"Each column would hold one count a year. If that is meant, pass time={name!r}.")

        rows.note_unlabelled(picked, wanted, days, numbers, notes)
        if repeated != "count":
            rows.refuse_merged_cells(table, days)
        table = timed_rows(picked, days, numbers, notes)
        table = rows.between(table, days.with_hours_of(table), start, end)
        if repeated == "count":
            if columns is None or _as_list(columns):
                rest = table.drop(columns=list({*parts, *wanted} - {name}))
                repeats.refuse_counts(rest, days, repeats.label_columns(rest, days, numbers), numbers)
            values, table, times = repeats.counted(table, days)
        else:
            times = _clock(table, days, numbers, repeated, notes)
            chosen = _as_list(columns) if columns is not None else [series] if series else None
            values = _values(table, times, numbers, chosen, [name, *parts], wanted, repeated, notes)
        cases = cases_dataset(values, time_coordinates(table, times, origin, notes), notes)
    except FdejaxError as error:
        hint = f"{_YEARS_HINT} As it stands: " * (_YEARS_HINT in notes.all)
        raise FdejaxError(f"{source}: {hint}{error}") from None
    for text in notes.warnings:
        warn(f"{source}: {text}")
    stamp = {"kind": "cases", "format_version": FORMAT_VERSION, "fdejax_version": __version__}
    return cases.assign_attrs(stamp, notes="\n".join(notes.all))


def _clock(table: pd.DataFrame, days: TimeColumn, numbers: NumberReader, repeated: Any, notes: Notes) -> TimeColumn:
    """The rows' times, with the time of day unless they share one or are to be merged by the day."""
    moments = days.with_hours_of(table)
    if moments.has_hours and repeated is None and table.index.name == "column":
        repeats.refuse_two_a_day(table, days)
    if moments.has_hours and repeated not in (None, "keep") and repeats.merges_by_day(table, moments, days, numbers):
        notes.add("The rows of each day were merged, whatever their hours.")
        return dataclasses.replace(days, hours={})
    return moments


def _values(
    table: pd.DataFrame,
    times: TimeColumn,
    numbers: NumberReader,
    chosen: list[Any] | None,
    parts: list[str],
    wanted: dict[str, Any],
    repeated: str | None,
    notes: Notes,
) -> pd.DataFrame:
    """The counts, with one row for each time."""
    labels, has_repeats = repeats.label_columns(table, times, numbers), not pd.Index(times.of(table)).is_unique
    used = [*parts, *wanted, *(label for label in labels if 0 < numbers.share(label) < 1)]  # codes like 01, 2A
    if (repeated == "sum" or (has_repeats and repeated is None)) and chosen is None and table.index.name != "column":
        rest = table.drop(columns=list({*parts, *wanted} - {times.name, *labels}))
        if repeats.is_line_list(rest, times, labels, numbers):
            fault = "This looks like a line list, with a row for each case. Count its rows with repeated='count'."
            raise FdejaxError(f"{fault} If it holds counts, name them with columns=.")
        if idle := [name for name in repeats.not_additive(table) if name not in used and numbers.is_numeric(name)]:
            notes.add(f"Left out, as their sums would mean nothing: the columns {listed(idle)}. See columns=.")
            used += idle
    if repeated in (None, "keep"):
        repeats.refuse_repeats(table, times, labels, wanted)
    names = [column for column in _counts(table, chosen, used, numbers, notes) if column != times.name]
    values = pd.DataFrame({column: numbers.values(table[column]) for column in names}, times.of(table))
    if values.empty:
        fault = f"There is no column of numbers beside the time, {times.name!r}."
        raise FdejaxError(" ".join([fault, "If it is a line list, pass repeated='count'.", *notes.all]))
    if repeated == "sum":
        texts = table.drop(columns=[times.name, *(column for column in names if column not in labels)])
        repeats.refuse_measures(texts, times.of(table), wanted, is_asked=chosen is not None)
        return repeats.summed(values, table[labels], wanted, notes)
    return values[~values.index.duplicated("last" if repeated == "last" else "first")].sort_index()


def _as_list(value: Any) -> list[Any]:
    return [value] if isinstance(value, str) or not np.iterable(value) else list(value)


def _check_options(where: Any, dayfirst: Any, repeated: Any, decimal: Any, weeks: Any, dated: Any, *texts: Any) -> None:
    if where is not None and not isinstance(where, Mapping):
        raise FdejaxError(f"where must map columns to values, as in where={{'region': 'North'}}, not {where!r:.60}.")
    for name, value in zip(("date_format", "series"), texts, strict=True):
        if value is not None and not (isinstance(value, str) and tidy(value)):
            raise FdejaxError(f"{name} must be text, not {value!r:.60}.")
    for name, value, choices in (
        ("dayfirst", dayfirst, (True, False)),
        ("repeated", repeated, ("sum", "first", "last", "count", "keep")),
        ("dated", dated, ("start", "end")),
        ("decimal", decimal, MARKS),
        ("weeks", weeks, tuple(WEEK_SYSTEMS)),
    ):
        if value is not None and value not in choices:
            raise FdejaxError(f"{name} must be one of {listed(choices)}, not {value!r:.60}.")


def _table(
    grid: Cells, time: Any, where: Mapping[str, Any], series: str | None, given: Calendar, notes: Notes, is_frame: bool
) -> tuple[pd.DataFrame, list[str], dict[str, Any]]:
    """The table with time running down it, its columns of time if they are known, and what `where` has yet to pick."""
    sample = grid.cells.values[:SAMPLE].tolist()
    by_years = header_of_years(sample)
    if series is None and time is None and by_years is not None:
        notes.add(_YEARS_HINT, warn=True)
    by_times = None if series else header_of_times(sample, given, time, notes)
    top = by_years if series else by_times
    table, headings = table_below(grid, top if top is not None else 0 if is_frame else header_row(sample), notes)
    wanted = {column_named(table, name, "where"): value for name, value in where.items()}
    if series is not None:
        table, name = stacked(table, headings, tidy(series), given.weeks)
        return table, [name], wanted
    if by_times is not None:
        table = turned(rows.picked(table, wanted), headings, wanted, given, notes)
        return table, [table.columns[0]], {}
    return table, [] if time is None else [column_named(table, name, "time") for name in _as_list(time)], wanted


def _counts(table: pd.DataFrame, chosen: Any, used: list[str], numbers: NumberReader, notes: Notes) -> list[str]:
    """The columns that the user has chosen, or else all that hold mostly numbers and have no other use."""
    if chosen is not None:
        return [column_named(table, name, "columns") for name in chosen]
    shares = {name: numbers.share(name) for name in table if name not in used}
    text = [name for name, share in shares.items() if share < 0.5]
    if text:
        notes.add(f"Left out, as they hold text: the columns {listed(text, 100)}.")
    with_unit = [name for name in text if not shares[name] and _has_a_unit(table[name], numbers)]
    if with_unit:
        fault = f"Left out, as a unit such as % stands beside their numbers: {listed(with_unit)}."
        notes.add(f"{fault} To read them, take it out of the cells.", warn=True)
    if mixed := [name for name in text if shares[name]]:
        notes.add(f"Left out, though they hold numbers among their text: {listed(mixed)}. See missing=.", warn=True)
    return [name for name, share in shares.items() if share >= 0.5]


def _has_a_unit(column: pd.Series, numbers: NumberReader) -> bool:
    return all(numbers.is_missing(cell) or _WITH_UNIT.fullmatch(cell) for cell in column.unique())
