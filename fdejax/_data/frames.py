"""A DataFrame as a table of text, so that `read_cases` and `fit` read its times as a file's are read."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fdejax._core.errors import FdejaxError
from fdejax._data import words
from fdejax._data.cells import EPOCH, Cells, cell_of, tidy
from fdejax._data.dataset import HOUR, PERIOD, ZONE, time_coordinates
from fdejax._data.dates import Calendar
from fdejax._data.layout import distinct
from fdejax._data.notes import Notes
from fdejax._data.numbers import MISSING, NumberReader, place
from fdejax._data.times import CLOCK, hour_beside, joined, read_times, time_columns


def text_table(frame: pd.DataFrame, notes: Notes) -> pd.DataFrame:
    """The index's levels and then the columns, as text. An unnamed integer level is left out as a row number."""
    levels = [pd.Series(frame.index.get_level_values(level)) for level in range(frame.index.nlevels)]
    columns = [
        level.rename("time, in the index") if level.name is None else level
        for level in levels
        if level.name not in frame and not (level.name is None and pd.api.types.is_integer_dtype(level))
    ]
    columns += [frame.iloc[:, i] for i in range(frame.shape[1])]
    names = distinct([tidy(str(column.name)) for column in columns], notes)
    lines = pd.RangeIndex(len(frame), name="row")
    return pd.DataFrame(dict(zip(names, map(_texts, columns), strict=True)), lines, dtype=object)


def _texts(column: pd.Series) -> list[str]:
    if pd.api.types.is_float_dtype(column):
        values = column.to_numpy(float, na_value=np.nan)
        # All cells get the same number of decimals, so that a date such as 30.10 keeps its zero.
        for digits in range(5):
            if np.array_equal(values.round(digits), values, equal_nan=True):
                return ["" if np.isnan(value) else f"{value:.{digits}f}" for value in values]
    return list(map(cell_of, column))


def frame_cells(frame: pd.DataFrame, notes: Notes) -> Cells:
    """A DataFrame as `Cells`, with its column names in the first row."""
    table = text_table(frame, notes)
    if table.empty:
        raise FdejaxError("It is empty.")
    cells = pd.DataFrame([list(table), *table.values], pd.RangeIndex(-1, len(table), name="row"), dtype=object)
    return Cells(cells, pd.Series(table.shape[1], cells.index))


def frame_times(frame: pd.DataFrame, observed: Collection[Any]) -> pd.DataFrame:
    """For each row, the coordinates of a dataset of cases: `time`, and `date` and the others where they apply."""
    others = frame.loc[:, [name not in observed for name in frame.columns]]
    if (rows := _as_read(others)) is not None:
        return rows
    notes = Notes()
    table = text_table(others, notes)
    if table.columns.empty:  # all columns are observed, so the index must be the time
        table = text_table(others.rename_axis("time"), notes)
    try:
        numbers = NumberReader(table, None, ".", MISSING)
        is_named = "time" in table and not CLOCK.fullmatch(table["time"].iloc[0])
        days = [name for name in table if words.mentions(name, f"{words.DATE}|{words.DAY}") and name != PERIOD]
        is_named = is_named and not (days and hour_beside(table[[days[0], "time"]], days[0], numbers))
        table, name = joined(table, ["time"] if is_named else time_columns(table, numbers, notes, frame.index.name))
        if table[name].map(numbers.is_missing).any():
            raise FdejaxError("Some rows have no time. Drop them.")
        time = read_times(table[name], NumberReader(table, None, ".", MISSING), Calendar(), EPOCH, notes)
        time = time.with_hours_of(table)
        for cell in table[name][np.isnan(time.of(table))]:
            raise FdejaxError(f"{place(table[name], cell)} is not a valid time.")
        coords = time_coordinates(table, time, None, notes)
    except FdejaxError as error:
        hint = " Such arguments go to fx.read_cases, which takes a DataFrame too." * ("=" in str(error))
        raise FdejaxError(f"In cases: {error}{hint}") from None
    places = np.unique(time.of(table), return_inverse=True)[1]
    rows = xr.Dataset(coords=coords).to_dataframe().reset_index().iloc[places]
    return rows.assign(**{PERIOD: others[PERIOD].to_numpy()}) if PERIOD in others else rows


def _as_read(frame: pd.DataFrame) -> pd.DataFrame | None:
    """The coordinates, if the frame has them already: a number called `time`, with a `date` that agrees with it."""
    table = frame.reset_index() if frame.index.name in {"time", "date"} - set(frame) else frame
    if not table.columns.is_unique or "time" not in table or not pd.api.types.is_numeric_dtype(table["time"]):
        return None
    times = table["time"].to_numpy(float, na_value=np.nan)
    if "date" not in table or not pd.api.types.is_datetime64_any_dtype(table["date"]):
        return None
    dates = table["date"].dt.tz_localize(None)
    for moments in (dates, dates.dt.normalize()):
        if np.allclose((moments - moments.iloc[0]) / pd.Timedelta(days=1), times - times[0], rtol=0, atol=2e-5):
            rows = table[[name for name in ("time", PERIOD, HOUR, ZONE) if name in table]].assign(date=moments)
            hours = (dates - dates.dt.normalize()) / pd.Timedelta(days=1)
            if hours.any() and not ((times - times[0]) % 1).any():
                return rows.assign(**{"date": dates.dt.normalize(), HOUR: hours})
            return rows
    return None
