"""A file that holds one vector or matrix of numbers, with or without labels."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fdejax._core.errors import FdejaxError, suggest
from fdejax._data import words
from fdejax._data.cells import read_cells
from fdejax._data.notes import Notes
from fdejax._data.numbers import MARKS, MISSING, is_number, number

# The heading of a column of labels is any run of these words.
_HEADING = f"(({words.YEAR}|{words.AGE}|groupe?|gruppe|band|class|region|area|country|state|name|sex)s?(in)?)+"


def read_matrix(path: Path, dimensions: Mapping[str, Any], column: str | None = None) -> pd.DataFrame | pd.Series:
    """Read a file's matrix, or its vector if it has one row or column. A title above and notes below are skipped.

    A first column that is headed by the name of one of the `dimensions` holds labels, even if they are numbers.
    `column` picks one of several by its heading.
    """
    try:
        table = _read(path, dimensions)
    except FdejaxError as error:  # the advice for case files names options that a model file lacks
        cause = re.sub(r"[^.]*\w=.*", " Save the one table as CSV in UTF-8.", str(error))
        raise FdejaxError(f"{path.name}: {cause}") from None
    if column is not None:
        if list(table.columns).count(column) != 1:
            raise FdejaxError(f"{path.name}: It has no one column {column!r}. {suggest(column, map(str, table))}")
        table = table[[column]]
    array = table.iloc[:, 0] if table.shape[1] == 1 else table.iloc[0] if len(table) == 1 else table
    array.attrs["source"] = path.name
    return array


def _read(path: Path, dimensions: Mapping[str, Any]) -> pd.DataFrame:
    sizes = [len(each) if isinstance(each, list) else each for each in dimensions.values()]
    cells, _, separator, _ = read_cells(path, None, None, Notes())
    numeric = cells.map(is_number).to_numpy(bool)
    if not numeric.any():
        raise FdejaxError("It holds no numbers.")
    counts = numeric[:, int(numeric[:, 1:].any()) :].sum(axis=1)  # some labels in the first column may be numbers
    rows = np.flatnonzero(counts > counts.max() / 2)
    body = cells.iloc[rows[0] : rows[-1] + 1]
    filled = (body != "").any()
    body, heading = body.loc[:, filled], cells.iloc[rows[0] - 1][filled].tolist() if rows[0] else []

    if _starts_with_labels(body, dimensions) or _is_headed_by_years(body, sizes):
        heading, body = body.iloc[0].tolist(), body.iloc[1:]
    is_headed = bool(heading) and _heads_labels(heading[0], dimensions)
    is_left_over = bool(heading) and not is_number(heading[0]) and body.shape[1] == len(body) + 1 > 2
    has_words = any(cell and not is_number(cell) and cell.casefold() not in MISSING for cell in body.iloc[:, 0])
    has_row_labels = body.shape[1] > 1 and (is_headed or is_left_over or has_words)
    if has_row_labels and len(body) not in sizes:
        body = body[[not words.mentions(label, words.TOTAL) for label in body.iloc[:, 0]]]
    values = body.iloc[:, int(has_row_labels) :]
    labels = [label for label in heading if label][-values.shape[1] :]
    table = pd.DataFrame(
        _numbers(values, separator if body.shape[1] > 1 else None),
        index=body.iloc[:, 0].tolist() if has_row_labels else None,
        columns=labels if len(labels) == values.shape[1] else None,
    )
    if has_row_labels and len(table) > 2:  # a total must not stand in for a group that the table lacks
        is_sum = np.isclose(2 * table, table.sum(), rtol=1e-3, atol=0).all(axis=1)
        table = table[~(is_sum & [words.mentions(label, words.TOTAL) for label in table.index])]
    is_total = [table.shape[1] - 1 in sizes and words.is_named(str(label), words.TOTAL) for label in table.columns]
    is_extra = len(table) in (1, table.shape[1] - 1)  # beside a vector or a square matrix
    return table.loc[:, ~(np.array(is_total) & is_extra)]


def _heads_labels(corner: str, dimensions: Mapping[str, Any]) -> bool:
    if any(corner in labels for labels in dimensions.values() if isinstance(labels, list)):
        return False
    return corner.casefold() in ["", *map(str.casefold, dimensions)] or words.is_named(corner, _HEADING)


def _is_headed_by_years(body: pd.DataFrame, sizes: list[Any]) -> bool:
    """Whether the first row is a heading of years: its label is unlike the others, or the table has a row too many."""
    corner, *first = body.iloc[0].tolist()
    if len(body) < 2 or not all(re.fullmatch(words.YEAR_NUMBER, cell) for cell in first or [corner]):
        return False
    has_digits = body.iloc[:, 0].str.contains(r"\d").to_numpy(bool)
    is_odd = bool(first) and not has_digits[0] and has_digits[1:].all() and len(body) not in sizes
    has_total = words.mentions(body.iat[-1, 0], words.TOTAL) or words.mentions(body.iat[1, 0], words.TOTAL)
    return is_odd or (len(body) - 1 - has_total in sizes and len(body) - has_total not in sizes)


def _starts_with_labels(body: pd.DataFrame, dimensions: Mapping[str, Any]) -> bool:
    """Whether the first row is a heading, though most of it is numbers."""
    (corner, *first), (rows, columns) = body.iloc[0].tolist(), body.shape
    if rows == 1 or columns == 1:
        return False
    if _heads_labels(corner, dimensions):
        return True
    if rows == columns + 1:  # the rows below form a square matrix with no row labels
        return [corner, *first] == list(map(str, range(columns))) or not all(map(is_number, first))
    return rows == columns > 2 and not is_number(corner) and body.iloc[1:, 0].map(is_number).any()


def _numbers(cells: pd.DataFrame, separator: str | None) -> np.ndarray:
    readings = {mark: cells.map(lambda cell, mark=mark: number(cell, mark)).to_numpy(float) for mark in MARKS}
    mark = min(MARKS, key=lambda mark: np.isnan(readings[mark]).sum())
    for row, column in np.argwhere(np.isnan(readings[mark])):
        cell = cells.iat[row, column]
        raise FdejaxError(f"Line {cells.index[row]} has {f'{cell!r:.60}' if cell else 'nothing'} in place of a number.")
    point, comma = readings.values()
    if separator in (";", "\t", "|") and not np.isnan(point + comma).any() and (point != comma).any():
        cell = cells.to_numpy()[point != comma][0]
        raise FdejaxError(f"The mark in {cell} may set off decimals or thousands. Save it with commas between cells.")
    return readings[mark]
