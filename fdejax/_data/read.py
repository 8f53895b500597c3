"""`read_cases`: a case file as a dataset."""

import datetime as dt
import os
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from fdejax._core.errors import FdejaxError
from fdejax._core.version import FORMAT_VERSION, __version__
from fdejax._data.cells import read_rows, tidy
from fdejax._data.columns import NumberReader
from fdejax._data.notes import Notes, listed, on_lines
from fdejax._data.numbers import MARKS, is_number
from fdejax._data.table import Table, find_table, pick, turn
from fdejax._data.times import Clock, join_parts, note_a_new_year, read_clock, time_columns, timed_rows

_UNIX_DAY = dt.date(1970, 1, 1).toordinal()


def read_cases(
    path: str | os.PathLike[str],
    *,
    time: str | Sequence[str] | None = None,
    columns: str | Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    dayfirst: bool | None = None,
    start: Any = None,
    end: Any = None,
    origin: Any = None,
    repeated: Literal["sum", "first", "last"] | None = None,
    missing: str | Sequence[Any] = (),
    decimal: Literal[".", ","] | None = None,
    date_format: str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
) -> xr.Dataset:
    """Read a table of counts over time from a text file or an .xlsx workbook of up to 100 MB.

    The layout, separator, encoding and the spelling of numbers and dates are found from the file. Where it can be
    read in two ways, the error names the argument that settles it.

    Args:
        path: The file, which may be gzipped.
        time: The column of dates or times; or the columns of year and week, or of year, month and day.
        columns: The columns to read. By default, all that hold numbers.
        where: Column -> the value, or a list of values, that picks rows of a long table.
        dayfirst: Whether 01/02/2020 is the first of February.
        start: The first date or time to keep.
        end: The last date or time to keep.
        origin: The date that is time 0. By default, the first one kept.
        repeated: Whether to add up rows of the same time, or to keep the first or last in the file.
        missing: More spellings of a missing value, such as "<5" or -999.
        decimal: The decimal mark.
        date_format: A `strptime` format, for an unusual spelling of dates.
        sheet: A workbook's sheet, by name or by position from 0.
        encoding: The text's encoding.

    Returns:
        A variable for each numeric column, along an ascending `time`, with NaN for an empty cell. With dates, `time`
        is whole days since `origin` and `date` is a coordinate. `attrs["notes"]` says what was left out or interpreted.

    >>> import fdejax as fx, pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "cases.csv")
    ...     _ = file.write_text("Weekly report\\nDatum;Cases\\n16.03.2020;1.204,5\\n09.03.2020;310\\n")
    ...     cases = fx.read_cases(file)
    >>> cases["time"].values.tolist(), cases["Cases"].values.tolist()
    ([0, 7], [310.0, 1204.5])
    """
    if not isinstance(path, str | os.PathLike):
        raise FdejaxError(f"path must be the name of a file, not a {type(path).__name__}.")
    _check_options(where, dayfirst, repeated, decimal, date_format)
    file, notes = Path(path).expanduser(), Notes()
    absent = frozenset(tidy(str(cell)).casefold() for cell in _as_list(missing))
    try:
        rows, separator = read_rows(file, sheet, encoding, notes)
        table, wide_times = find_table(rows, notes)
        wanted = {table.find(name, "where"): value for name, value in (where or {}).items()}
        if wide_times:
            table, time, wanted = turn(pick(table, wanted), wide_times, list(wanted), notes), "time", {}
        numbers = NumberReader(table, separator, decimal, absent)
        parts = time_columns(table, numbers, notes) if time is None else [table.find(n, "time") for n in _as_list(time)]
        table, name = join_parts(table, parts)
        wanted = {column: value for column, value in wanted.items() if column in table.columns}
        numbers = NumberReader(table, separator, decimal, absent)
        clock = read_clock(name, table.columns[name], numbers, dayfirst, date_format, notes)
        picked = pick(table, wanted)
        _note_unlabelled(picked, list(wanted), clock, numbers, notes)
        table = _between(timed_rows(picked, clock, numbers, notes), clock, start, end)
        note_a_new_year(table, clock, notes)
        if repeated is None:
            _refuse_repeats(table, clock, numbers)
        if columns is None:
            names = numbers.numeric([column for column in table.columns if column not in (name, *wanted)], notes)
        else:
            names = [table.find(column, "columns") for column in _as_list(columns)]
        frame = pd.DataFrame({column: numbers.values(column, table) for column in names if column != name})
        if frame.empty:
            raise FdejaxError(f"There is no column of numbers beside the time, {name!r}. {' '.join(notes.all)}".strip())
        frame.index = pd.Index([clock.times[cell] for cell in table.columns[name]])
        cases = _dataset(_merged(frame, repeated), clock, origin, notes)
    except FdejaxError as error:
        raise FdejaxError(f"{file.name}: {error}") from None
    for text in notes.warnings:
        warnings.warn(f"{file.name}: {text}", stacklevel=2)
    stamp = {"kind": "cases", "format_version": FORMAT_VERSION, "fdejax_version": __version__}
    return cases.assign_attrs(stamp, notes="\n".join(notes.all))


def _as_list(value: Any) -> list[Any]:
    return [value] if isinstance(value, str) or not np.iterable(value) else list(value)


def _check_options(where: Any, dayfirst: Any, repeated: Any, decimal: Any, date_format: Any) -> None:
    if where is not None and not isinstance(where, Mapping):
        raise FdejaxError(f"where must map columns to values, as in where={{'region': 'North'}}, not {where!r:.60}.")
    if date_format is not None and not isinstance(date_format, str):
        raise FdejaxError(f"date_format must be text such as '%d/%m/%Y', not {date_format!r:.60}.")
    for name, value, choices in (
        ("dayfirst", dayfirst, (True, False)),
        ("repeated", repeated, ("sum", "first", "last")),
        ("decimal", decimal, MARKS),
    ):
        if value is not None and value not in choices:
            raise FdejaxError(f"{name} must be one of {listed(choices)}, not {value!r:.60}.")


def _note_unlabelled(picked: Table, labels: list[str], clock: Clock, numbers: NumberReader, notes: Notes) -> None:
    """Rows that would fill a gap in the picked series, but for a label that is missing or a stray text."""
    if not labels:
        return
    whole, taken = numbers.table, {None, *map(clock.times.get, picked.columns[clock.name])}
    gaps = [row for row, cell in enumerate(whole.columns[clock.name]) if clock.times.get(cell) not in taken]
    for name in labels:
        counts, is_coded = Counter(whole.columns[name]), numbers.share_of_numbers(name) >= 0.5
        strays = {cell for cell, count in counts.items() if is_coded and count == 1 and not is_number(cell)}
        fitting = {*picked.columns[name], *strays, *filter(numbers.is_missing, counts)}
        gaps = [row for row in gaps if whole.columns[name][row] in fitting]
    if gaps:
        lines = on_lines([whole.lines[row] for row in gaps])
        notes.warn(f"Left out, as where= cannot read the label, though no other row has that time: {lines}.")


def _between(table: Table, clock: Clock, start: Any, end: Any) -> Table:
    low = -np.inf if start is None else clock.moment(start, "start")[0]
    high = np.inf if end is None else clock.moment(end, "end")[1]
    cells = table.columns[clock.name]
    kept = [row for row, cell in enumerate(cells) if low <= clock.times[cell] <= high]
    if not cells:
        raise FdejaxError("None of the rows picked has a time.")
    if not kept:
        first, last = (extreme(cells, key=clock.times.__getitem__) for extreme in (min, max))
        raise FdejaxError(f"No row lies between start={start!r} and end={end!r}. The rows run from {first} to {last}.")
    return table.take(kept)


def _refuse_repeats(table: Table, clock: Clock, numbers: NumberReader) -> None:
    frame = pd.DataFrame(table.without([clock.name]).columns, index=range(len(table.lines)))
    times = pd.Series([clock.times[cell] for cell in table.columns[clock.name]])
    if times.is_unique:
        return
    first, second = times.index[times == times[times.duplicated()].iloc[0]][:2]
    cell = table.columns[clock.name][first]
    cause = f"The time {cell!r} is repeated ({table.place(first)} and {table.place(second)})."
    merge = "repeated='sum', 'first' or 'last'"
    # A label's values come again at other times, or it is text. Counts would tell the rows apart too, by chance.
    labels = [name for name in frame if numbers.share_of_numbers(name) < 0.5]
    labels += [name for name in frame if name not in labels and 2 * frame[name].nunique() <= len(frame)]
    keys: list[str] = []
    groups = times.nunique()
    for name in sorted(labels, key=list(frame).index):
        finer = frame.groupby([times, *keys, name]).ngroups
        if finer >= 1.2 * groups:
            keys, groups = [*keys, name], finer
    if not keys:
        raise FdejaxError(f"{cause} Say which row counts with {merge}, or pick rows with where=.")
    example = {name: frame[name][first] for name in keys}
    raise FdejaxError(
        f"{cause} The rows differ in {listed(keys)}: pick one series, as in where={example}, or pass {merge}."
    )


def _merged(frame: pd.DataFrame, repeated: str | None) -> pd.DataFrame:
    if repeated == "sum":  # a sum with a missing part is missing
        return frame.groupby(level=0).sum().mask(frame.isna().groupby(level=0).any())
    return frame[~frame.index.duplicated("last" if repeated == "last" else "first")].sort_index()


def _dataset(frame: pd.DataFrame, clock: Clock, origin: Any, notes: Notes) -> xr.Dataset:
    times = frame.index.to_numpy()
    coords: dict[str, Any] = {"time": times}
    if clock.calendar is not None:
        zero = int(times[0] if origin is None else clock.moment(origin, "origin")[0])
        coords["time"] = ("time", times - zero, {"origin": dt.date.fromordinal(zero).isoformat()})
        coords["date"] = ("time", (times - _UNIX_DAY).astype("datetime64[D]").astype("datetime64[s]"))
    elif origin is not None:
        raise FdejaxError(f"origin= is for dates, but {clock.name!r} holds numbers. To move time 0, give fit a t0=.")
    variables = {}
    for column in frame:
        name = column.replace("/", "_")  # NetCDF and Zarr read a slash as a folder
        while name in coords or name in variables or (name != column and name in frame):
            name += "_"
        if name != column:
            notes.add(f"The column {column!r} is the variable {name!r}.")
        variables[name] = ("time", frame[column].to_numpy())
    return xr.Dataset(variables, coords)
