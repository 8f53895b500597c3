"""Finds the time of each row of a DataFrame that is passed to `fit`, by the rules of `read_cases`."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fdejax._core.errors import FdejaxError
from fdejax._data import words
from fdejax._data.cells import EPOCH
from fdejax._data.clocks import CLOCK, hour_beside
from fdejax._data.dataset import HOUR, PERIOD, ZONE, time_coordinates
from fdejax._data.dates import Calendar
from fdejax._data.frames import text_table
from fdejax._data.notes import Notes
from fdejax._data.numbers import MISSING, NumberReader, place
from fdejax._data.times import joined, read_times, time_columns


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
