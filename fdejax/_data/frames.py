"""A DataFrame as a table of text, so that its times are read as a file's are."""

import datetime as dt
from typing import Any

import numpy as np
import pandas as pd

from fdejax._data.cells import tidy
from fdejax._data.layout import distinct
from fdejax._data.notes import Notes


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


def cell_of(value: Any) -> str:
    """A value as a file would spell it. A period becomes its first and last day, and a duration its days."""
    value = pd.Timestamp(value) if isinstance(value, np.datetime64) else value
    if pd.isna(value) is True:
        return ""
    if isinstance(value, pd.Period):
        first, last = value.start_time, value.end_time
        return cell_of(first) if first.date() == last.date() else f"{first.date()}/{last.date()}"
    if isinstance(value, dt.timedelta):
        return repr(value / dt.timedelta(1))
    return value.isoformat() if isinstance(value, dt.date) else tidy(str(value))
